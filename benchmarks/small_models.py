"""python -m benchmarks.small_models [rows=[run3,stream]] [scale=1] [peers=false]

The exact filter of a user's own model, as its time over that of a NumPy Kalman loop which is handed
first-order matrices ready made. statsmodels and dynamax get the same matrices, if they are
installed. All run warm on one thread, in turns, and the best processor time of each counts.
`scale` multiplies the length of every record.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # read on import

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from omegaconf import OmegaConf

import cgfilter as cg

DT = 0.01
SIGMA1, SIGMA2 = 0.5, 2.0
LOOP_STEPS = 5000  # the loop's cost a step is constant, so it need not take a whole long record

Call = Callable[[], object]
Timed = tuple[Call, int]
"""A call, and the number of steps that it takes."""


class Ring(cg.ConditionalGaussianModel):
    """One observed variable that exchanges energy with a ring of hidden ones, and turns it."""

    def __init__(self, size: int) -> None:
        self.coupling = torch.tensor(1.2, dtype=torch.float64)
        self.size = size

    def exchange(self, u1, u2):
        return u1 * (u2.roll(1, -1) - u2)

    def observed_drift(self, u1, u2, t):
        return (self.coupling * u2.mean(-1, keepdim=True) - 0.8) * u1 + 1

    def hidden_drift(self, u1, u2, t):
        return -0.8 * u2 + 0.3 * self.exchange(u1, u2) - self.coupling * u1**2 + 1

    def observed_noise(self, u1, t):
        return SIGMA1

    def hidden_noise(self, u1, t):
        return SIGMA2


class Dense(Ring):
    """Every hidden variable exchanges with every other, at a rate that varies."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        draws = np.random.default_rng(0).normal(size=(size, size))
        self.mixing = torch.from_numpy((draws - draws.T) / np.sqrt(2 * size))

    def exchange(self, u1, u2):
        return u1 * (u2 @ self.mixing)


class Constant(Dense):
    """The hidden matrix is dense and constant. The observed one still varies."""

    def exchange(self, u1, u2):
        return u2 @ self.mixing


class FirstOrder(NamedTuple):
    """y = H x + e and x' = F x + f + w, with time first on all but Q."""

    F: np.ndarray
    f: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    y: np.ndarray


def numpy_loop(system: FirstOrder, steps: int) -> np.ndarray:
    """The textbook's Kalman filter, which keeps each time's mean and variance."""
    F, f, Q, H, y = system
    mean, R, noise = np.zeros(len(Q)), np.eye(len(Q)), np.array([[SIGMA1**2 * DT]])
    kept = np.empty((steps, 2, len(Q)))
    for n in range(steps):
        cross = H[n] @ R
        gain = np.linalg.solve(cross @ H[n].T + noise, cross).T
        mean = F[n] @ (mean + gain @ (y[n] - H[n] @ mean)) + f[n]
        R = F[n] @ (R - gain @ cross) @ F[n].T + Q
        kept[n, 0], kept[n, 1] = mean, R.diagonal()
    return kept


def statsmodels_filter(system: FirstOrder) -> Call:
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    F, f, Q, H, y = system
    method = KalmanFilter(k_endog=1, k_states=len(Q))
    method.bind(y.copy())
    for name, values in {"transition": F, "state_intercept": f, "design": H}.items():
        method[name] = np.asfortranarray(np.moveaxis(values, 0, -1))
    method["obs_cov"], method["state_cov"] = [[SIGMA1**2 * DT]], Q
    method["selection"] = np.eye(len(Q))
    method.initialize_known(np.zeros(len(Q)), np.eye(len(Q)))
    return method.filter


def dynamax_filter(system: FirstOrder) -> Call:
    import jax
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    jax.config.update("jax_enable_x64", True)
    F, f, Q, H, y = map(jax.numpy.asarray, system)
    start = jax.numpy.zeros(len(Q)), jax.numpy.eye(len(Q))
    noise = jax.numpy.asarray([[SIGMA1**2 * DT]])
    parameters = make_lgssm_params(*start, F, Q, H, noise, dynamics_bias=f)
    run = jax.jit(lgssm_filter)
    return lambda: jax.block_until_ready(run(parameters, y))


class Problem:
    """A model, a record and a prior, and the calls that are timed on them."""

    def __init__(self, model: Ring, steps: int) -> None:
        self.model, self.steps, self.method = model, steps, cg.OneStepCGDA(model)
        self.prior = cg.Gaussian.diagonal(torch.zeros(model.size, dtype=torch.float64), 1.0)
        # A path of about the model's size and roughness. The cost does not depend on its values.
        times = np.arange(steps + 1) * DT
        roughness = SIGMA1 * np.sqrt(DT / 2) * np.random.default_rng(0).normal(size=steps + 1)
        self.observations = cg.Observations(times, (1 + 0.7 * np.sin(times) + roughness)[:, None])

    @cached_property
    def first_order(self) -> FirstOrder:
        model, path = self.model, self.observations.values
        u1, eye = path[:-1, None], torch.eye(model.size, dtype=torch.float64)
        points = torch.cat([0 * eye[:1], eye])
        hidden = model.hidden_drift(u1, points, None)
        observed = model.observed_drift(u1, points, None)
        F = eye + (hidden[:, 1:] - hidden[:, :1]).mT * DT
        H = (observed[:, 1:] - observed[:, :1]).mT * DT
        y = path.diff(dim=0) - observed[:, 0] * DT
        parts = F, hidden[:, 0] * DT, SIGMA2**2 * DT * eye, H, y
        return FirstOrder(*(part.contiguous().numpy() for part in parts))

    def run(self) -> None:
        self.method.run(self.observations, self.prior)

    def smooth(self) -> None:
        self.method.smooth(self.observations, self.prior)

    def gradient(self) -> None:
        self.model.coupling = self.model.coupling.detach().requires_grad_()
        self.method.log_likelihood(self.observations, self.prior).backward()
        self.model.coupling = self.model.coupling.detach()

    def stream(self) -> None:
        first, *later = self.observations.values
        state = self.method.start(0.0, first, self.prior)
        for n, value in enumerate(later, 1):
            state = self.method.step(state, n * DT, value)

    def simulate(self) -> None:
        first, generator = self.observations.values[0], torch.Generator().manual_seed(0)
        self.model.simulate(first, self.prior.mean, self.observations.times, generator)


class Row(NamedTuple):
    title: str
    model: type[Ring]
    size: int
    steps: int
    call: str = "run"
    over: str = "loop"


ROWS = {
    "run3": Row("`run`, 3 hidden", Ring, 3, 100_000),
    "run8": Row("`run`, 8 hidden", Ring, 8, 20_000),
    "run16": Row("`run`, 16 hidden", Ring, 16, 10_000),
    "ring200": Row("`run`, 200 hidden, a banded matrix that varies", Ring, 200, 100),
    "dense200": Row("`run`, 200 hidden, a dense matrix that varies", Dense, 200, 100),
    "constant600": Row("`run`, 600 hidden, a constant hidden matrix", Constant, 600, 60),
    "stream": Row("A stream's `step`, 3 hidden", Ring, 3, 2000, "stream"),
    "simulate": Row("A step of `simulate`, 3 hidden", Ring, 3, 2000, "simulate"),
}
for _size in (3, 8, 16):
    for _call, _title in {"smooth": "`smooth`", "gradient": "Likelihood and gradient"}.items():
        ROWS[f"{_call}{_size}"] = ROWS[f"run{_size}"]._replace(
            title=f"{_title}, {_size} hidden, over `run`", call=_call, over="run"
        )
PEERS = {"statsmodels": statsmodels_filter, "dynamax": dynamax_filter}


def seconds(call: Call) -> float:
    began = time.process_time()
    call()
    return time.process_time() - began


def microseconds(calls: dict[str, Timed], tries: int) -> dict[str, float]:
    """Each call's best time a step. They take turns, after one round that warms them up."""
    rounds = [{name: seconds(call) for name, (call, _) in calls.items()} for _ in range(tries + 1)]
    return {
        name: 1e6 * min(times[name] for times in rounds[1:]) / steps
        for name, (_, steps) in calls.items()
    }


def measure(row: Row, options: "Options") -> list[str]:
    """The cells of a row."""
    steps = max(round(row.steps * options.scale), 2)
    problem = Problem(row.model(row.size), steps)
    calls = {"ours": (getattr(problem, row.call), steps), "base": (problem.run, steps)}
    if row.over == "loop":
        short = min(steps, LOOP_STEPS)
        calls["base"] = (partial(numpy_loop, problem.first_order, short), short)
    if row.call == "run" and options.peers:
        for name, prepare in PEERS.items():
            with suppress(ImportError):
                calls[name] = (prepare(problem.first_order), steps)
    costs = microseconds(calls, options.tries)
    ratios = (f"{costs[n] / costs['base']:.3g}" if n in costs else "" for n in ("ours", *PEERS))
    return [row.title, *ratios, f"{costs['ours']:.4g}", f"{costs['base']:.4g}"]


def first_calls() -> str:
    """The seconds of each call's first use in this process."""
    problem = Problem(Ring(3), 100)
    names = ("run", "smooth", "gradient", "stream", "simulate")
    return ", ".join(f"{name} {seconds(getattr(problem, name)):.2f}" for name in names)


def report_compiling() -> None:
    """Time the first calls in two new processes that share caches, which start empty."""
    command = [sys.executable, "-c", f"import {__spec__.name} as b; print(b.first_calls())"]
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"CGFILTER_CACHE": folder, "NUMBA_CACHE_DIR": folder}
        for cache in ("empty", "filled"):
            output = subprocess.check_output(command, env=environment, text=True)
            print(f"\nSeconds of the first calls, with the cache {cache}: {output.strip()}")


@dataclass
class Options:
    rows: list[str] = field(default_factory=lambda: [*ROWS, "compile"])
    scale: float = 1.0
    tries: int = 3
    peers: bool = True


def main() -> None:
    options = OmegaConf.to_object(OmegaConf.merge(Options, OmegaConf.from_cli()))
    if not set(options.rows) <= set(Options().rows):
        sys.exit(f"rows must list some of {', '.join(Options().rows)}.")
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "The record does not suit")  # it is made up
    if options.peers and hasattr(os, "sched_setaffinity"):  # JAX has no setting for its threads
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    header = ["Time over the NumPy loop", "cgfilter", *PEERS, "Our µs a step", "The base's"]
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for name in options.rows:
        if name in ROWS:
            print("| " + " | ".join(measure(ROWS[name], options)) + " |", flush=True)
    if "compile" in options.rows:
        report_compiling()


if __name__ == "__main__":
    main()
