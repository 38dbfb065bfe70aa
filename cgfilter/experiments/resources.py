"""The time that a run spends, and the memory and disk that it must find before it starts."""

import shutil
import time
from pathlib import Path

import psutil

from cgfilter.core.errors import InputError

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def require_memory(size: int, to_lower: str) -> None:
    """Refuse to start on `size` bytes if they are not free."""
    free = psutil.virtual_memory().available
    if _CONTAINER_LIMIT.is_file() and (limit := _CONTAINER_LIMIT.read_text().strip()).isdecimal():
        free = min(free, int(limit))
    if size > free:
        raise InputError(
            f"This needs about {size / 2**30:.1f} GB of memory, and {free / 2**30:.1f} GB is free. "
            f"Lower {to_lower}."
        )


def require_disk(folder: Path, size: int) -> None:
    """Refuse to start on `size` bytes of cache in `folder` if they are not free."""
    free = shutil.disk_usage(
        next(p for p in (folder, *folder.absolute().parents) if p.exists())
    ).free
    if size > free:
        raise InputError(
            f"The simulation needs about {size / 2**30:.1f} GB in {folder}, and "
            f"{free / 2**30:.1f} GB is free. Lower steps, radius or tracers.count, or choose "
            "another disk with cache=."
        )


class Stopwatch:
    """The seconds spent in each phase of a run."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(("simulate", "calibrate", "assimilate"), 0.0)
        self._last = time.perf_counter()

    def lap(self, phase: str) -> None:
        """Charge the time since the last lap to `phase`."""
        now = time.perf_counter()
        self.seconds[phase] = self.seconds.get(phase, 0.0) + now - self._last
        self._last = now
