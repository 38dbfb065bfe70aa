"""python -m benchmarks [device=cuda] [parts=[paths,peers,scaling]] [tries=3] [radius=16]

Prints Markdown tables. Every time is for one step, in ms and in units of M.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # NumPy reads this as it loads

import platform
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cache

import torch
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from benchmarks import cases, peers
from benchmarks.measure import Cost, measure
from benchmarks.problem import Problem

Case = Callable[[Problem], cases.Work]

PATHS = {
    "One-step, `fast`": cases.one_step,
    "First step with 64 tracers": cases.few_tracers,
    "Constant covariance": cases.constant_covariance,
    "Multi-step, `fast`": cases.multi_step,
    "Nonlinear": cases.nonlinear,
    "Ensemble": cases.ensemble,
    "One-step, `exact`": cases.one_step_exact,
    "Second step, `exact`, per member": cases.second_step_exact,
    "True flow with tracers": cases.true_flow,
}
PEERS = {
    cases.one_step_exact: [cases.numpy_one_step, peers.torch_kf_one_step, peers.dynamax_one_step],
    cases.second_step_exact: [
        cases.numpy_second_step,
        peers.torch_kf_second_step,
        peers.dynamax_second_step,
    ],
    cases.right_hand_side: [peers.pyqg_jax_128, peers.pyqg_jax_192],
}
SCALING = {
    "radius": (cases.multi_step, [8, 16, 24, 32, 48]),
    "members": (cases.multi_step, [1, 4, 16, 64, 256]),
    "tracers": (cases.one_step, [16, 64, 256, 1024, 4096]),
}
THREADS = ["ms, 1 thread", "M", "ms, 2 threads", "M", "Peak MB"]


@dataclass
class Options:
    device: str = "cpu"
    parts: list[str] = field(default_factory=lambda: ["paths", "peers", "scaling"])
    tries: int = 3
    radius: int = 16


class Benchmark:
    """Each public method prints the tables of one part."""

    def __init__(self, options: Options) -> None:
        self._problem = Problem(options.radius, device=options.device)
        self._measure = cache(
            lambda case, size, threads: measure(case, size, threads, options.tries)
        )

    def paths(self) -> None:
        rows = ([name, *self._both(case, self._problem)] for name, case in PATHS.items())
        _table(["Path", *THREADS], rows)

    def peers(self) -> None:
        rows = (
            self._peer(peer, ours) for ours, others in PEERS.items() for peer in [ours, *others]
        )
        _table(["Code", "ms", "M", "Times ours"], rows)
        first, second, ours = (
            _in_units(self._single(case))
            for case in (cases.numpy_one_step, cases.numpy_second_step, cases.multi_step)
        )
        theirs = first + self._problem.members * second
        print(f"Multi-step in NumPy: {theirs:.1f} M, {theirs / ours:.0f} times `fast`.\n")

    def scaling(self) -> None:
        for name, (case, values) in SCALING.items():
            rows = (
                [str(n), *self._both(case, replace(self._problem, **{name: n}))] for n in values
            )
            _table([f"{case.__name__}: {name}", *THREADS], rows)

    def _both(self, case: Case, problem: Problem) -> list[str]:
        one, two = self._measure(case, problem, 2)
        return [*_times(one), *_times(two), f"{one.peak / 2**20:.0f}"]

    def _single(self, case: Case) -> Cost:
        """On one thread. A path that has a row of its own is not measured again."""
        return self._measure(case, self._problem, 2 if case in PATHS.values() else 1)[0]

    def _peer(self, case: Case, ours: Case) -> list[str]:
        try:
            cost = self._single(case)
        except ImportError as error:
            return [case.__name__, "", "", f"no {error.name}: pip install -e '.[benchmarks]'"]
        ratio = _in_units(cost) / _in_units(self._single(ours))
        return [case.__name__, *_times(cost), f"{ratio:.1f}"]


def _in_units(cost: Cost) -> float:
    return cost.seconds / cost.unit


def _times(cost: Cost) -> list[str]:
    return [f"{1000 * cost.seconds:.3g}", f"{_in_units(cost):.3g}"]


def _table(header: list[str], rows: Iterable[list[str]]) -> None:
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def main() -> None:
    try:
        options = OmegaConf.to_object(OmegaConf.merge(Options, OmegaConf.from_cli()))
    except OmegaConfBaseException as error:
        sys.exit(f"{str(error).splitlines()[0]}\n{__doc__}")
    if not set(options.parts) <= set(Options().parts) or min(options.tries, options.radius) < 1:
        sys.exit(__doc__)
    if options.device != "cpu" and not (options.device[:4] == "cuda" and torch.cuda.is_available()):
        sys.exit(f"PyTorch finds no device {options.device} here. Use device=cpu.")
    kind = torch.backends.cpu.get_cpu_capability()
    print(f"{platform.machine()}, {kind}, PyTorch {torch.__version__}, device={options.device}")
    print("As in the command, the threads are set and the allocator keeps freed memory.\n")
    benchmark = Benchmark(options)
    for part in options.parts:
        getattr(benchmark, part)()


if __name__ == "__main__":
    main()
