"""The time that a run spends, and the memory and disk that it must find before it starts."""

import shutil
import time
from pathlib import Path

import psutil
import torch

from cgfilter.core.errors import InputError
from cgfilter.io.store.checkpoint import PATTERN

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
# For each layer: in the results, and in two passes' checkpoints and the one that replaces them.
_SNAPSHOT_BYTES = 5 * 2**20
_SCORE_BYTES = 4 * 28  # a step


def require_memory(size: int, to_lower: str, device: torch.device | None = None) -> None:
    """Refuse to start on `size` bytes if they are not free on `device`, by default the host."""
    if device is not None and (free := _free_gpu_memory(device)) is not None:
        if size > free:
            raise InputError(
                f"This needs about {_amount(size)} of GPU memory, and {_amount(free)} is free. "
                f"Lower {to_lower}, or use device=cpu."
            )
        return
    free = psutil.virtual_memory().available
    if _CONTAINER_LIMIT.is_file() and (limit := _CONTAINER_LIMIT.read_text().strip()).isdecimal():
        free = min(free, int(limit))
    if size > free:
        raise InputError(
            f"This needs about {_amount(size)} of memory, and {_amount(free)} is free. "
            f"Lower {to_lower}."
        )


def _free_gpu_memory(device: torch.device) -> int | None:
    """In bytes; None if `device` is no GPU, or its driver does not say."""
    if device.type != "cuda":
        return None
    try:
        unclaimed = torch.cuda.mem_get_info(device)[0]
    except (RuntimeError, AssertionError):
        return None
    # PyTorch keeps what it has freed for itself, and the driver counts that as taken.
    return unclaimed + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def require_disk(folder: Path, size: int, key: str = "cache") -> None:
    """Refuse to simulate `size` bytes into `folder`, which `key` sets, if they are not free."""
    if size > (free := _free_disk(folder)):
        raise InputError(
            f"The simulation needs about {_amount(size)} in {folder}, and {_amount(free)} is free. "
            f"Lower steps, radius or tracers.count, or choose another disk with {key}=."
        )


def require_output_disk(folder: Path, steps: int, layers: int) -> None:
    """Refuse to start a twin experiment whose checkpoints and results would not fit."""
    size = layers * (_SNAPSHOT_BYTES + steps * _SCORE_BYTES)
    size -= sum(path.stat().st_size for path in folder.glob(PATTERN))
    if size > (free := _free_disk(folder)):
        raise InputError(
            f"The results need about {_amount(size)} in {folder}, and {_amount(free)} is free. "
            "Lower steps, or choose another disk with out=."
        )


def same_disk(first: Path, second: Path) -> bool:
    """Whether two folders, which need not exist yet, are on one file system."""
    return _existing(first).stat().st_dev == _existing(second).stat().st_dev


def _free_disk(folder: Path) -> int:
    return shutil.disk_usage(_existing(folder)).free


def _existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.absolute().parents) if path.exists())


def _amount(size: int) -> str:
    return f"{size / 2**30:.1f} GB" if size >= 2**30 else f"{size / 2**20:.1f} MB"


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
