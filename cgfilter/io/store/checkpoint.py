"""The one way in which unfinished work is stored, and found again after a stop."""

import itertools
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.storable import Tree, from_tree, to_tree
from cgfilter.io.console import say
from cgfilter.io.store.archive import read_archive, write_archive

T = TypeVar("T")

PATTERN = "checkpoint_*.npz"
"""The checkpoints in a run's folder."""


class ChangedError(InputError):
    """Work that was stopped cannot go on, because what it was given is no longer the same."""


def checksum(*tensors: Tensor, start: int = 0) -> int:
    """A number that changes with any entry. `start` is the checksum of what came before."""
    for tensor in tensors:
        start = zlib.crc32(tensor.nan_to_num().numpy(force=True).tobytes(), start)
    return start


def set_aside(path: Path) -> None:
    """Keep, under another name, a released run's work on a truth that cannot be had again."""
    names = (f"old_{path.name}" if n == 1 else f"old{n}_{path.name}" for n in itertools.count(1))
    kept = next(other for other in map(path.with_name, names) if not other.exists())
    path.rename(kept)
    say(
        f"{path} was made on a simulated truth that does not come out the same here. It is kept "
        f"as {kept.name}, and that work runs again from the start."
    )


class Checkpoint:
    """One file of unfinished work, which is replaced whole each time.

    Args:
        path: The file.
        kind: What its header calls it. This is part of the file format.
        seconds: How long after the last `write` the next is `due`.
        clock: Tells the time in seconds.
    """

    def __init__(
        self,
        path: Path,
        kind: str = "checkpoint",
        seconds: float = 0.0,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.path = path
        self._kind, self._seconds, self._clock = kind, seconds, clock
        self._written = clock()

    @classmethod
    def named(cls, folder: Path, name: str, kind: str = "checkpoint") -> "Checkpoint":
        """That of the part `name` of the run in `folder`."""
        return cls(folder / PATTERN.replace("*", name), kind)

    def every(self, seconds: float, clock: Callable[[], float]) -> "Checkpoint":
        """The same file, `due` every `seconds` from now on."""
        return Checkpoint(self.path, self._kind, seconds, clock)

    @property
    def due(self) -> bool:
        """Whether it is time to write again."""
        return self._clock() - self._written >= self._seconds

    def write(self, tree: Tree) -> None:
        """Replace the file."""
        write_archive(self.path, self._kind, tree)
        self._written = self._clock()

    def read(self, device: torch.device | str = "cpu", *, ours: bool = True) -> Tree:
        """What was last written, on `device`; or None if the work must start from the beginning.

        A damaged file counts as none if the path is `ours`. One that a user chose is refused
        instead, since it may be another file of theirs, which must not be overwritten.
        """
        if not self.path.exists():
            return None
        try:
            return read_archive(self.path, self._kind, device)
        except InputError as error:
            if not ours:
                raise InputError(f"{error} Delete it to start from the beginning.") from None
            say(f"{error} That work runs again from the start.")
            return None

    def changed(self, what: str = "observations") -> ChangedError:
        """The refusal to go on with other inputs, `what`, than the file was written for."""
        return ChangedError(
            f"The {what} have changed since {self.path} was written. Put the old ones back, or "
            "delete the checkpoints to start from the beginning."
        )


@dataclass(frozen=True)
class Stages:
    """A checkpoint for each finished stage of the work on a user's observations.

    Args:
        folder: The run's folder.
        record: The checksum of those observations.
        device: Where stored tensors are put.
    """

    folder: Path
    record: int
    device: torch.device

    def __call__(self, name: str, build: Callable[[], T]) -> T:
        """What `build` returns, or what it returned under this `name` before the run stopped."""
        checkpoint = Checkpoint.named(self.folder, name)
        if (tree := checkpoint.read(self.device)) is None:
            value = build()
            checkpoint.write({"record": self.record, "value": to_tree(value)})
            return value
        if tree["record"] != self.record:
            raise checkpoint.changed()
        stored: T = from_tree(tree["value"])
        return stored
