"""Each job's share of the machine, so that a sweep overloads neither the cores nor one GPU."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import cycle
from pathlib import Path

import filelock
from omegaconf import DictConfig

_POLL_SECONDS = 0.1


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def share_of_cores(launcher: DictConfig, locks: Path, device: object = "auto") -> Iterator[None]:
    """Wait until cores are free for a job of this launcher, and keep PyTorch to them.

    Submitit's local mode starts every job at once, and joblib as many as it is told to, so the
    jobs take turns through files in `locks`. Slurm does its own queueing. A job whose `device`
    names no GPU in particular also gets one of this machine's, in turn.
    """
    target, cores = str(launcher["_target_"]), usable_cores()
    if target.endswith("JoblibLauncher"):
        jobs = launcher["n_jobs"]
        if jobs <= 0:  # joblib's -1 is all the cores, -2 all but one, and so on
            jobs += cores + 1
        threads = cores // max(jobs, 1)
    elif "submitit" in target:
        threads = launcher["cpus_per_task"] or 1
    else:
        threads = cores
    threads = min(max(threads, 1), cores)
    place = None
    with ExitStack() as stack:
        if target.endswith(("JoblibLauncher", "LocalLauncher")):
            place, lock = _take_turn(locks, cores // threads)
            stack.callback(lock.release)
        import torch  # only now: a job that waits should not hold its memory

        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(min(threads, torch.get_num_threads()))
        # Jobs that run at one time hold different places. On Slurm each is given its own GPU.
        gpus = torch.cuda.device_count()
        if place is not None and gpus > 1 and device in ("auto", "cuda"):
            torch.cuda.set_device(place % gpus)
        yield


def _take_turn(folder: Path, places: int) -> tuple[int, filelock.BaseFileLock]:
    """Wait for one of so many locks in `folder`, and return its number and the lock."""
    folder.mkdir(exist_ok=True)
    locks = cycle(enumerate(filelock.FileLock(folder / str(place)) for place in range(places)))
    while True:
        place, lock = next(locks)
        with suppress(filelock.Timeout):
            return place, lock.acquire(timeout=0).lock
        time.sleep(_POLL_SECONDS)
