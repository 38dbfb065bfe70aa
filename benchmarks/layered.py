"""The filters that `cg.calibrate` derives: their errors, spreads and times, on one thread.

    python -m benchmarks.layered [lorenz96 two_scale three_level shallow_water basin]
    python -m benchmarks.layered paper paper_grid

Each is scored on another run than its history, past the first fifth. Times are process time.
"""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import cgfilter as cg
from benchmarks.layered_models import Basin, PaperFlow, PaperFlowOnGrid

FILTERS = ("one_step", "multi_step", "constant_covariance")
MEMBERS, TIMED_STEPS = 40, 100  # of the plain ensemble filter


class Case(NamedTuple):
    model: cg.LayeredModel
    observe: Callable[[Tensor], Tensor] | cg.Tracers | None
    error: float | None
    spin_up: int = 1000
    history: int = 5000
    record: int = 1000


CASES = {
    "lorenz96": Case(cg.Lorenz96(), None, 1.0),
    "two_scale": Case(cg.TwoScaleLorenz96(), None, 0.5),
    "three_level": Case(cg.TwoScaleLorenz96(8, 4, 4), None, 0.5),
    "shallow_water": Case(cg.ShallowWater(), cg.Tracers(), None),
    "basin": Case(Basin(), Basin().gauges, 0.03, spin_up=6000, history=6000, record=1500),
}


def rms(values: Tensor) -> float:
    return float(values.abs().square().mean().sqrt())


def score(
    name: str, method: cg.Filter, setup: cg.Setup, record: cg.Observations, truth: Tensor
) -> None:
    """Print each layer's error over the time mean's, its spread over its error, and the time."""
    started = time.process_time()
    found = method.run(record, setup.prior)
    milliseconds = 1e3 * (time.process_time() - started) / len(record)
    series = (found.mean - truth, setup.prior.mean - truth, found.variance.sqrt())
    layers = (x[len(truth) // 5 :].split(list(setup.layer_sizes), -1) for x in series)
    cells = [
        f"{rms(error) / rms(anomaly):.3f} ({rms(spread) / rms(error):.2f})"
        for error, anomaly, spread in zip(*layers, strict=True)
    ]
    print(f"  {name:28}", *cells, f"{milliseconds:.2f} ms", flush=True)


def numpy_drift(model: cg.LayeredModel) -> Callable[[np.ndarray], np.ndarray] | None:
    """The two models that the times are compared on, in NumPy, for (member, size)."""

    def two_scale(state: np.ndarray) -> np.ndarray:
        x, y = state[:, :36], state[:, 36:]
        slow = (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 10
        fast = 100 * (np.roll(y, 1, 1) - np.roll(y, -2, 1)) * np.roll(y, -1, 1) - 10 * y
        return np.hstack([slow - y.reshape(-1, 36, 10).sum(2), fast + x.repeat(10, 1)])

    waves = np.fft.fftfreq(11, 1 / 11)
    slope = np.fft.ifft(1j * waves[:, None] * np.fft.fft(np.eye(11), axis=0), axis=0).real

    def shallow_water(state: np.ndarray) -> np.ndarray:
        u, v, h = fields = state.reshape(-1, 3, 11, 11).swapaxes(0, 1)
        vorticity, bernoulli = 2 + v @ slope.T - slope @ u, 4 * h + (u * u + v * v) / 2
        rates = [
            vorticity * v - bernoulli @ slope.T,
            -vorticity * u - slope @ bernoulli,
            -((1 + h) * u) @ slope.T - slope @ ((1 + h) * v),
        ]
        friction = 0.03 * (fields @ (slope @ slope) + (slope @ slope) @ fields) - 0.1 * fields
        return (np.stack(rates) + friction).swapaxes(0, 1).reshape(state.shape)

    return {(36, 360): two_scale, (242, 121): shallow_water}.get(tuple(model.layer_sizes))


def time_plain_ensemble(drift: Callable, members: np.ndarray, observed: int, dt: float) -> None:
    """A Runge-Kutta forecast and a perturbed-observation analysis, of the leading entries.

    It leaves out the model's noise and the tracers' velocities, so its time is a lower bound.
    """
    random, started = np.random.default_rng(0), time.process_time()
    for _ in range(TIMED_STEPS):
        first = drift(members)
        second = drift(members + dt / 2 * first)
        third = drift(members + dt / 2 * second)
        forecast = members + dt / 6 * (first + 2 * (second + third) + drift(members + dt * third))
        anomalies = (forecast - forecast.mean(0)) / np.sqrt(MEMBERS - 1)
        seen = anomalies[:, :observed]
        innovations = random.standard_normal(seen.shape) - forecast[:, :observed]
        weights = np.linalg.solve(seen.T @ seen + np.eye(observed), innovations.T).T
        forecast += weights @ (seen.T @ anomalies)
    milliseconds = 1e3 * (time.process_time() - started) / TIMED_STEPS
    print(f"  {'40 members in NumPy':28} {milliseconds:.2f} ms")


def run(case: Case) -> None:
    model, generator = case.model, torch.Generator().manual_seed(1)
    times = model.time_step * torch.arange(case.spin_up + case.history, dtype=torch.float64)
    starts = torch.stack([model.initial_state(generator) for _ in range(2)])
    history, truth = model.simulate(starts, times, generator)[case.spin_up :].unbind(1)
    seen, truth = {"observe": case.observe, "error": case.error}, truth[: case.record]
    record = cg.simulate_observations(model, truth, times[: case.record], generator, **seen)
    setup = cg.calibrate(model, history, **seen)
    for name in FILTERS:
        score(name, setup.filter(name), setup, record, truth)
    if drift := numpy_drift(model):
        members = history[:: len(history) // MEMBERS].numpy()
        time_plain_ensemble(drift, members, record.values.shape[1], model.time_step)


def paper(on_grid: bool) -> None:
    """The paper's flow and physical tracers as a plain model, beside the built-in filter."""
    twin, history = cg.simulate_twin(steps=2000), cg.simulate_twin(steps=10_000, training=True)
    in_modes, seen = PaperFlow(twin.modes), {"observe": cg.Tracers(), "count": 256}
    setup = plain = cg.calibrate(in_modes, history.truth, **seen)
    truth = twin.truth
    if on_grid:
        model = PaperFlowOnGrid(in_modes)
        plain, truth = (
            cg.calibrate(model, model.on_grid(history.truth), **seen),
            model.on_grid(truth),
        )
    derived, built_in = plain.filter("multi_step"), twin.filter("multi_step")
    score("multi_step, built in", built_in, setup, twin.observations, twin.truth)
    score("multi_step", derived, plain, twin.observations, truth)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for chosen in sys.argv[1:] or [*CASES, "paper", "paper_grid"]:
        print(chosen, flush=True)
        run(CASES[chosen]) if chosen in CASES else paper(on_grid=chosen == "paper_grid")
