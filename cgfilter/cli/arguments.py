"""The command's arguments, before Hydra sees them."""

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from cgfilter.config.schema import escaped

_PATH_KEY = re.compile(
    r"\+{0,2}(out|resume|cache|[\w.]+[._]path|ocean\.(release|wind|background|meters))"
)
_LIST_KEYS = ("observations.path", "ocean.wind", "ocean.background")
CONFIG_PATH = ("--config-path", "-cp")
CONFIG_DIR = ("--config-dir", "-cd")
CONFIG_NAME = ("--config-name", "-cn")
MULTIRUN = ("--multirun", "-m")
_FOLDER_FLAGS = (*CONFIG_PATH, *CONFIG_DIR)
_WITH_VALUE = {"--cfg", "-c", "--package", "-p", *_FOLDER_FLAGS, *CONFIG_NAME}


@dataclass(frozen=True)
class Arguments:
    """`flags` are Hydra's own; `overrides` are (key, value) as typed."""

    flags: list[str]
    overrides: list[tuple[str, str | None]]

    @classmethod
    def split(cls, words: list[str]) -> "Arguments":
        """Sort the words of a command line. Hydra wants all the overrides together."""
        flags: list[str] = []
        overrides: list[tuple[str, str | None]] = []
        for before, word in zip(["", *words], words, strict=False):
            # The value of --info is optional, so an override may follow it instead.
            is_topic = before in ("--info", "-i") and "=" not in word
            if word.startswith("-") or before in _WITH_VALUE or is_topic:
                flags.append(_with_absolute_folder(before, word))
            else:
                key, equals, value = word.partition("=")
                overrides.append((key, value if equals else None))
        return cls(flags, overrides)

    def has(self, *names: str) -> bool:
        """Whether one of these flags is given."""
        return any(flag.partition("=")[0] in names for flag in self.flags)

    def flag(self, *names: str) -> str | None:
        """The last value given to one of these flags."""
        values = [word for before, word in pairwise(self._flag_words()) if before in names]
        return values[-1] if values else None

    def flags_without(self, *names: str) -> list[str]:
        """The flags, less these and their values."""
        pairs = pairwise(["", *self._flag_words()])
        return [
            word
            for before, word in pairs
            if word not in names and not (before in names and before in _WITH_VALUE)
        ]

    def _flag_words(self) -> list[str]:
        """The flags, with --name=value as two words."""
        words = []
        for flag in self.flags:
            words += flag.split("=", 1) if flag.startswith("-") else [flag]
        return words

    @property
    def sweep(self) -> bool:
        """Whether the command line itself asks for a sweep. A config file can, too."""
        return self.has(*MULTIRUN) or self.value("hydra.mode") == "MULTIRUN"

    def value(self, key: str) -> str | None:
        """The last value given to `key`, without quotes."""
        values = [value for name, value in self.overrides if name.lstrip("+") == key]
        last = values[-1] if values else None
        return _unquoted(last) if last and last != "null" else None

    def words(self) -> list[str]:
        """The overrides in Hydra's grammar, with paths quoted so that they arrive as typed."""
        return [
            key if value is None else f"{key}={self._grammar(key, value)}"
            for key, value in self.overrides
        ]

    def _grammar(self, key: str, value: str) -> str:
        if not _PATH_KEY.fullmatch(key) or value == "null":
            return value
        is_input = key.endswith("path") or "ocean." in key
        several = self.sweep and is_input and not Path(value).expanduser().exists()
        # A sweep's values are parted by the commas that are not within brackets.
        parts = re.split(r",(?![^\[]*\])", value) if several else [value]
        return ",".join(_as_path(part, key.endswith(_LIST_KEYS)) for part in parts)


def _as_path(value: str, may_be_list: bool) -> str:
    if may_be_list and re.fullmatch(r"\[.*\]", value) and not Path(value).exists():
        return f"[{','.join(quoted(_unquoted(item.strip())) for item in value[1:-1].split(','))}]"
    return quoted(_unquoted(value))


def _with_absolute_folder(before: str, word: str) -> str:
    """A flag's folder as seen from here, so that a stored sweep finds it from anywhere."""
    flag, equals, value = word.partition("=")
    if equals and flag in _FOLDER_FLAGS:
        return f"{flag}={_with_absolute_folder(flag, value)}"
    is_folder = before in _FOLDER_FLAGS and "://" not in word
    return str(Path(word).expanduser().absolute()) if is_folder else word


def _unquoted(text: str) -> str:
    wrapped = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    return text[1:-1] if wrapped else text


def quoted(text: str) -> str:
    """`text` as a Hydra string that nothing is interpolated into."""
    literal = str(escaped(text))
    # Hydra reads a backslash as an escape only before a quote, so there it is doubled.
    literal = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), literal)
    return f"'{literal}'"
