"""The record of how a source was read, which the user sees beside the tracks."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from cgfilter.io.tracks.columns import listed

_MOST_SHOWN = 6  # texts for one topic: a folder's files may each add their own


@dataclass
class ReadingLog:
    """How each part of a source was read.

    Attributes:
        notes: What had to be assumed.
        warnings: What could matter, and was not used or is not certain.
        said: For each topic, such as "time" or "id", how it was understood.
        used: The columns that were read as quantities along the tracks.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    said: dict[str, list[str]] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)

    def say(self, topic: str, text: str) -> None:
        """Add to what is known of `topic`."""
        if text not in self.said.setdefault(topic, []):
            self.said[topic].append(text)

    def use(self, topic: str, name: str, rivals: Iterable[str]) -> None:
        """Say that the column `name` was read as `topic`, and over which others it was chosen."""
        self.used.add(name)
        self.say(topic, repr(name))
        self.prefer(topic, name, rivals)

    def prefer(self, topic: str, name: str, rivals: Iterable[str]) -> None:
        """Say that the column `name` was chosen over its `rivals`, if it has any."""
        if others := listed(rivals):
            self.say(topic, f"chosen over {others}")
            self.note(f"For {topic}, the column {name!r} was chosen over {others}.")

    def warn(self, sentence: str) -> None:
        """Add a warning, once."""
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    def note(self, *sentences: str) -> None:
        """Add notes, each once."""
        self.notes += [sentence for sentence in sentences if sentence not in self.notes]

    def summary(self) -> dict[str, str]:
        """One line for each topic."""
        return {
            topic: "; ".join(texts[:_MOST_SHOWN]) + ("; ..." if len(texts) > _MOST_SHOWN else "")
            for topic, texts in self.said.items()
        }
