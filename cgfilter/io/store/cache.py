"""Results that are slow to compute, stored under their parameters and shared between processes."""

import filecmp
import hashlib
import json
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

import filelock
import platformdirs
import torch

from cgfilter.core.errors import InputError
from cgfilter.core.storable import Tree
from cgfilter.io.store.archive import read_archive, whole_file, write_archive
from cgfilter.io.store.folder import TRUTH

SHIPPED = Path(__file__).parents[2] / "data"
"""Entries for the standard flows that come with the package."""

Key = Mapping[str, object]
Device = torch.device | str

_REVISION = 1  # raise it when a change to the numerics outdates stored entries


def default_folder() -> Path:
    """$CGFILTER_CACHE, or the user's cache folder."""
    return Path(os.environ.get("CGFILTER_CACHE") or platformdirs.user_cache_dir("cgfilter"))


def entry_name(kind: str, key: Key) -> str:
    """The file name of the entry with these parameters."""
    text = json.dumps([_REVISION, key], sort_keys=True)
    return f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:20]}.npz"


class Cache:
    """A folder of archives. Any of them may be deleted at any time; it is then built again.

    An entry has a `kind`, and a `key` of all the parameters that it depends on.

    Args:
        folder: Where entries are stored; `default_folder()` if None.
        shipped: Whether to look among the package's own entries first.
    """

    def __init__(self, folder: str | Path | None = None, *, shipped: bool = True) -> None:
        self.folder = Path(folder or default_folder()).expanduser()
        self._sources = [SHIPPED, self.folder] if shipped else [self.folder]

    def holds(self, kind: str, key: Key) -> bool:
        """Whether `find` has a file for the entry. It may yet prove damaged."""
        return any((folder / entry_name(kind, key)).is_file() for folder in self._sources)

    def has(self, kind: str, key: Key) -> bool:
        """Whether `get` is likely to do without building the entry."""
        return self.holds(kind, key)

    def find(self, kind: str, key: Key) -> Tree:
        """The stored tree, on the CPU; None if it is absent or damaged."""
        for folder in self._sources:
            try:
                return read_archive(folder / entry_name(kind, key), kind)
            except InputError:
                continue
        return None

    def get(self, kind: str, key: Key, build: Callable[[], Tree], after: str | None = None) -> Tree:
        """The stored tree, built first if need be. Other processes wait, and do not build it.

        `after` is the `entry_name` of the entry that `build` continues, if there is one.
        """
        if (tree := self.find(kind, key)) is not None:
            return tree
        path = self.folder / entry_name(kind, key)
        (self.folder / "locks").mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(self.folder / "locks" / path.stem):
            # Another process may have built it while this one waited.
            if (tree := self.find(kind, key)) is not None:
                return tree
            write_archive(path, kind, build(), locked=True)
        return read_archive(path, kind)

    def keep(self, kind: str, key: Key, build: Callable[[], Tree], device: Device = "cpu") -> Tree:
        """As `get`, for what no other run may use. Only a `RunCache` stores it.

        `device` is the one that `build` makes its tensors on.
        """
        return build()

    def update(self, kind: str, key: Key, tree: Tree) -> None:
        """Replace what `keep` stored."""

    def bytes_held(self, kind: str) -> int:
        """The size of the entries of one kind in `folder`."""
        return sum(path.stat().st_size for path in self.folder.glob(f"{kind}-*.npz"))


class RunCache(Cache):
    """The entries that one run has used, held in its own folder until it is complete.

    A chaotic simulation comes out differently on another processor or device, so a stopped run
    cannot count on making its truth again. Entries come from the `shared` cache as hard links,
    which take no space, or as copies if that is on another file system.
    """

    def __init__(self, run: Path, shared: Cache) -> None:
        super().__init__(run / TRUTH)
        self.shared = shared

    def has(self, kind: str, key: Key) -> bool:
        return self.holds(kind, key) or self.shared.has(kind, key)

    def get(self, kind: str, key: Key, build: Callable[[], Tree], after: str | None = None) -> Tree:
        if (tree := self.find(kind, key)) is not None:
            return tree
        if after is not None and self._differs(after):  # the shared one continues another history
            return self.keep(kind, key, build)
        tree = self.shared.get(kind, key, build)
        self._hold(entry_name(kind, key))
        return tree

    def keep(self, kind: str, key: Key, build: Callable[[], Tree], device: Device = "cpu") -> Tree:
        return _on_device(super().get(kind, key, build), device)

    def update(self, kind: str, key: Key, tree: Tree) -> None:
        write_archive(self.folder / entry_name(kind, key), kind, tree, locked=True)

    def forget(self, kind: str) -> None:
        """Delete the run's entries of one kind."""
        for path in self.folder.glob(f"{kind}-*.npz"):
            path.unlink()

    def _differs(self, name: str) -> bool:
        """Whether the run holds an entry that the shared cache lacks, or has with other content."""
        own, shared = self.folder / name, self.shared.folder / name
        if not own.is_file():
            return False
        return not (shared.is_file() and (own.samefile(shared) or filecmp.cmp(own, shared, False)))

    def _hold(self, name: str) -> None:
        own, shared = self.folder / name, self.shared.folder / name
        self.folder.mkdir(parents=True, exist_ok=True)
        own.unlink(missing_ok=True)  # a damaged one
        try:
            own.hardlink_to(shared)
        except OSError:
            with whole_file(own, locked=True) as temporary:
                shutil.copyfile(shared, temporary)


def _on_device(tree: Tree, device: Device) -> Tree:
    if isinstance(tree, dict):
        return {name: _on_device(value, device) for name, value in tree.items()}
    if isinstance(tree, list):
        return [_on_device(item, device) for item in tree]
    return tree.to(device) if isinstance(tree, torch.Tensor) else tree
