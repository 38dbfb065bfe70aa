"""What the user says about a source, and what is found out about it."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from cgfilter.core.errors import InputError, require_choice
from cgfilter.io.tracks.calendars import COUNTS
from cgfilter.io.tracks.columns import listed
from cgfilter.io.tracks.zones import zone_of
from cgfilter.io.units import seconds_in

_CHOICES = {
    "units": ("degrees", "nmea", "metres", "km", "model"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma"),
    "positive": ("NE", "NW", "SE", "SW"),
}


@dataclass(frozen=True)
class Options:
    """What settles a source that is ambiguous. `read_tracks` explains each."""

    units: str | None = None
    time_units: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    time_zone: str | None = None
    positive: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in _CHOICES.items():
            if getattr(self, name) is not None:
                require_choice(f"observations.{name}", getattr(self, name), *allowed)
        counted = self.time_units
        if counted is not None and counted not in COUNTS and seconds_in(str(counted)) is None:
            raise InputError(
                "observations.time_units must be like 'seconds' or 'days since 2020-01-31', or one "
                f"of {', '.join(COUNTS)}; not {counted!r}."
            )
        if self.time_zone is not None and zone_of(str(self.time_zone)) is None:
            raise InputError(
                "observations.time_zone must be like UTC, UTC-4 or America/Halifax, not "
                f"{self.time_zone!r}."
            )


@dataclass
class ReadingLog:
    """How each part of a source was read, and the notes on what had to be assumed."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    said: dict[str, list[str]] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    """The columns that were read as quantities along the tracks."""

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
        self.warnings += [sentence] * (sentence not in self.warnings)

    def note(self, *sentences: str) -> None:
        """Add notes, each once."""
        self.notes += [sentence for sentence in sentences if sentence not in self.notes]

    def summary(self) -> dict[str, str]:
        """One line for each topic."""
        return {
            topic: "; ".join(texts[:6]) + "; ..." * (len(texts) > 6)
            for topic, texts in self.said.items()
        }
