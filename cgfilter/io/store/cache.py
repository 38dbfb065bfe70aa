"""Results that are slow to compute, stored under their parameters and shared between processes."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path

import filelock
import platformdirs

from cgfilter.core.errors import InputError
from cgfilter.core.storable import Tree
from cgfilter.io.store.archive import read_archive, write_archive

SHIPPED = Path(__file__).parents[2] / "data"
"""Entries for the standard flows that come with the package."""

_REVISION = 1  # raise it when a change to the numerics outdates stored entries


def default_folder() -> Path:
    """$CGFILTER_CACHE, or the user's cache folder."""
    return Path(os.environ.get("CGFILTER_CACHE") or platformdirs.user_cache_dir("cgfilter"))


def entry_name(kind: str, key: Mapping[str, object]) -> str:
    """The file name of the entry with these parameters."""
    text = json.dumps([_REVISION, key], sort_keys=True)
    return f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:20]}.npz"


class Cache:
    """A folder of archives. Any of them may be deleted at any time; it is then built again."""

    def __init__(self, folder: str | Path | None = None, *, shipped: bool = True) -> None:
        self.folder = Path(folder or default_folder()).expanduser()
        self._sources = [SHIPPED, self.folder] if shipped else [self.folder]

    def has(self, kind: str, key: Mapping[str, object]) -> bool:
        """Whether a file for the entry exists. It may yet prove damaged."""
        return any((folder / entry_name(kind, key)).is_file() for folder in self._sources)

    def find(self, kind: str, key: Mapping[str, object]) -> Tree:
        """The stored tree, on the CPU; None if it is absent or damaged."""
        for folder in self._sources:
            try:
                return read_archive(folder / entry_name(kind, key), kind)
            except InputError:
                continue
        return None

    def get(self, kind: str, key: Mapping[str, object], build: Callable[[], Tree]) -> Tree:
        """The stored tree, built first if need be. Other processes wait, and do not build it."""
        if (tree := self.find(kind, key)) is not None:
            return tree
        path = self.folder / entry_name(kind, key)
        (self.folder / "locks").mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(self.folder / "locks" / path.stem):
            if (tree := self.find(kind, key)) is not None:
                return tree
            write_archive(path, kind, build(), locked=True)
        return read_archive(path, kind)
