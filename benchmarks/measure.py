"""One case, timed in a process of its own beside the unit M."""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import torch

from benchmarks.cases import Work
from benchmarks.problem import Problem
from cgfilter.cli.jobs import keep_freed_memory


class Cost(NamedTuple):
    """The best of several tries, since a noisy machine only ever adds time."""

    seconds: float
    """For a step."""
    unit: float
    """The seconds of M: a product of two 796-square complex128 matrices on one CPU thread."""
    peak: int
    """The bytes of the whole process at its largest, or on a GPU of its tensors."""


def measure(
    case: Callable[[Problem], Work], problem: Problem, threads: int, tries: int
) -> list[Cost]:
    """The cost on each number of threads up to `threads`, in a fresh process for its own peak."""
    context = multiprocessing.get_context("forkserver")
    # What is preloaded must compute nothing: OpenMP's threads do not survive a fork.
    context.set_forkserver_preload(["benchmarks.measure"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_measure, case, problem, threads, tries).result()


@torch.inference_mode()
def _measure(
    case: Callable[[Problem], Work], problem: Problem, threads: int, tries: int
) -> list[Cost]:
    if hasattr(os, "sched_setaffinity"):  # JAX has no setting for its threads
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:threads])
    on_gpu = problem.device != "cpu"

    def seconds(call: Callable[[], object], threads: int) -> float:
        torch.set_num_threads(threads)
        began = time.perf_counter()
        call()
        if on_gpu:
            torch.cuda.synchronize(problem.device)
        return time.perf_counter() - began

    keep_freed_memory()
    torch.set_num_threads(1)
    call, steps = case(problem)
    seconds(call, threads)  # builds tables, and compiles
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    peak = torch.cuda.max_memory_allocated(problem.device) if on_gpu else peak
    matrix = torch.ones(796, 796, dtype=torch.complex128)
    rounds = [
        [seconds(lambda: matrix @ matrix, 1), *(seconds(call, n + 1) for n in range(threads))]
        for _ in range(tries)
    ]
    unit, *best = map(min, zip(*rounds, strict=True))
    return [Cost(total / steps, unit, peak) for total in best]
