"""The user's files behind a twin experiment, which must not change while it is unfinished.

A run goes on with the truth that it holds, so that truth would not reveal a change in them.
"""

import inspect
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from cgfilter.config.settings import Settings
from cgfilter.core.tensors import to_real
from cgfilter.io.store.cache import Cache
from cgfilter.io.store.checkpoint import ChangedError

PROBE_STEPS = 10
"""A simulation of this length shows an edit of the equations, and not yet their chaos."""

# What two processors may differ by, as a share of the largest value.
_READING_ROUNDING = 1e-9
_SIMULATION_ROUNDING = 1e-4
_BLOCK = 2**20  # bytes that are read at a time


def require_same_file(cache: Cache, path: Path, values: Tensor) -> None:
    """Refuse if the file or folder `path` has changed, and with it the `values` read from it."""
    files = sorted(file for file in (path, *path.rglob("*")) if file.is_file())
    if not _unchanged(cache, str(path), files, lambda: values, _READING_ROUNDING):
        raise _changed(path)


def require_same_code(cache: Cache, objects: Sequence[object], probe: Callable[[], Tensor]) -> None:
    """Refuse if the user's classes have been edited so that they give another truth.

    Args:
        cache: The run's own.
        objects: What simulates the truth or observes it.
        probe: Computes a few values with them. An edit that leaves these alone is accepted.
    """
    classes = {cls for one in objects for cls in type(one).__mro__}
    files = sorted({file for cls in classes if (file := _user_file(cls))})
    if files and not _unchanged(cache, "code", files, probe, _SIMULATION_ROUNDING):
        raise _changed(" or ".join(map(str, files)))


def edited_after(settings: Settings, checkpoint: Path) -> bool:
    """Whether the user's topography is newer than a released `checkpoint`.

    Such a run holds no copy of it, so the date is all that tells an edit from another processor.
    """
    if (path := settings.flow.topography_path) is None:
        return False
    return Path(path).expanduser().stat().st_mtime > checkpoint.stat().st_mtime


def _user_file(cls: type) -> Path | None:
    if cls.__module__.partition(".")[0] in ("cgfilter", "torch", "builtins", "abc", "typing"):
        return None
    file = getattr(inspect.getmodule(cls), "__file__", None)
    return Path(file) if file and Path(file).is_file() else None


def _unchanged(
    cache: Cache, name: str, files: list[Path], probe: Callable[[], Tensor], rounding: float
) -> bool:
    """Whether the `files`, or failing that the values of `probe`, are as when the run began."""

    def values() -> Tensor:
        return to_real(probe()).cpu().double().nan_to_num()

    content = sum(map(_file_checksum, files))
    first = cache.keep("input", {"name": name}, lambda: {"content": content, "values": values()})
    if first["content"] == content:
        return True
    before, now = first["values"], values()
    tolerance = rounding * float(before.abs().max())
    return before.shape == now.shape and torch.allclose(before, now, rtol=0, atol=tolerance)


def _file_checksum(path: Path) -> int:
    total = 0
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            total = zlib.crc32(block, total)
    return total


def _changed(source: object) -> ChangedError:
    return ChangedError(
        f"The observations have changed since this run began, because {source} has. Put the old "
        "one back, or start a new run."
    )
