"""python -m benchmarks.small_models [steps=100000] [released=FOLDER]

A user's own model in microseconds a step, on one thread, beside a NumPy loop and dynamax. With
`released`, a checkout of another version of cgfilter is timed too, in a process of its own.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # NumPy reads this as it loads

import json
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from omegaconf import OmegaConf

import cgfilter as cg

DT = 0.01
SIZES = (1, 3, 8, 200)
TRIES = 3


class Ring(cg.ConditionalGaussianModel):
    """One observed variable that exchanges energy with a ring of hidden ones, and turns it."""

    def __init__(self, size: int) -> None:
        self.coupling = torch.tensor(1.2, dtype=torch.float64)
        self.share = 1 / size

    def observed_drift(self, u1, u2, t):
        return (self.coupling * self.share * u2.sum(-1, keepdim=True) - 0.8) * u1 + 1

    def hidden_drift(self, u1, u2, t):
        return -0.8 * u2 + 0.3 * u1 * (u2.roll(1, -1) - u2) - self.coupling * u1**2 + 1

    def observed_noise(self, u1, t):
        return 0.5

    def hidden_noise(self, u1, t):
        return 2.0


def record(steps: int) -> cg.Observations:
    """A rough path of about the model's size. The cost does not depend on its values."""
    times = np.arange(steps + 1) * DT
    values = 1 + 0.7 * np.sin(times) + 0.05 * np.random.default_rng(0).normal(size=steps + 1)
    return cg.Observations(times, values[:, None])


def numpy_loop(path: np.ndarray, size: int) -> np.ndarray:
    """The paper's explicit filter for `Ring`, as a student would write it."""
    eye, turn = np.eye(size), np.roll(np.eye(size), 1, 0) - np.eye(size)
    mean, R, means = np.zeros(size), np.eye(size), np.empty((len(path) - 1, size))
    for n in range(len(path) - 1):
        u = path[n]
        A1, a1 = np.full(size, 1.2 * u / size), 0.3 * u * turn - 0.8 * eye
        gain = R @ A1 / 0.25
        innovation = path[n + 1] - u - (1 - 0.8 * u + A1 @ mean) * DT
        mean = mean + (a1 @ mean + 1 - 1.2 * u**2) * DT + gain * innovation
        R = R + (a1 @ R + R @ a1.T + 4 * eye - 0.25 * np.outer(gain, gain)) * DT
        means[n] = mean
    return means


def dynamax_filter(path: np.ndarray, size: int) -> Callable[[], object]:
    """The same first-order system in float64, with its matrices handed over ready made."""
    import jax
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    jax.config.update("jax_enable_x64", True)
    u, eye = path[:-1, None, None], np.eye(size)
    F = eye + (0.3 * u * (np.roll(eye, 1, 0) - eye) - 0.8 * eye) * DT
    H, y = 1.2 * DT * u * np.full(size, 1 / size), np.diff(path)[:, None] - (1 - 0.8 * u[:, 0]) * DT
    forcing = (1 - 1.2 * u[:, 0] ** 2) * DT * np.ones(size)
    arrays = map(jax.numpy.asarray, (np.zeros(size), eye, F, 4 * DT * eye, H, [[0.25 * DT]]))
    parameters = make_lgssm_params(*arrays, dynamics_bias=jax.numpy.asarray(forcing))
    run = jax.jit(lambda parameters, y: lgssm_filter(parameters, y).filtered_means)
    return lambda: run(parameters, y).block_until_ready()


def microseconds(call: Callable[[], object], steps: int, tries: int = TRIES) -> float:
    """Processor time a step, the best of several tries."""
    seconds = []
    for _ in range(tries):
        began = time.process_time()
        call()
        seconds.append(time.process_time() - began)
    return 1e6 * min(seconds) / steps


def ours(size: int, steps: int) -> dict[str, float]:
    """The costs of the cgfilter that is imported."""
    model, short = Ring(size), min(steps, 200)
    method, observations = cg.OneStepCGDA(model), record(steps)
    prior = cg.Gaussian.diagonal(torch.zeros(size, dtype=torch.float64), 1.0)

    def gradient() -> None:
        model.coupling = model.coupling.detach().requires_grad_()
        method.log_likelihood(observations, prior).backward()
        model.coupling = model.coupling.detach()

    def stream() -> None:
        state = method.start(0.0, observations.values[0], prior)
        for n in range(1, short + 1):
            state = method.step(state, n * DT, observations.values[n])

    def simulate() -> None:
        times, generator = observations.times[: short + 1], torch.Generator().manual_seed(0)
        model.simulate(observations.values[0], prior.mean, times, generator)

    costs = {"run": microseconds(lambda: method.run(observations, prior), steps)}
    if size < SIZES[-1]:
        costs["smooth"] = microseconds(lambda: method.smooth(observations, prior), steps)
        costs["likelihood and gradient"] = microseconds(gradient, steps)
    return costs | {
        "stream": microseconds(stream, short),
        "simulate": microseconds(simulate, short),
    }


def rivals(size: int, steps: int) -> dict[str, float]:
    path = record(steps).values[:, 0].numpy()
    costs = {"NumPy loop": microseconds(lambda: numpy_loop(path, size), steps, 1)}
    try:
        call = dynamax_filter(path, size)
    except ImportError:
        return costs
    costs["dynamax, with compiling"] = microseconds(call, steps, 1)
    return costs | {"dynamax": microseconds(call, steps)}


def other_version(folder: str, size: int, steps: int) -> dict[str, float]:
    """`ours` for the cgfilter in `folder`, over few steps: its cost a step is constant."""
    command = [sys.executable, __file__, f"alone={size}", f"steps={min(steps, 200)}"]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(Path(folder))})
    return {f"{name}, released": cost for name, cost in json.loads(output).items()}


@dataclass
class Options:
    steps: int = 100_000
    released: str | None = None
    alone: int | None = None


def main() -> None:
    options = OmegaConf.to_object(OmegaConf.merge(Options, OmegaConf.from_cli()))
    torch.set_num_threads(1)
    if options.alone:
        print(json.dumps(ours(options.alone, options.steps)))
        return
    if hasattr(os, "sched_setaffinity"):  # JAX has no setting for its threads
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    columns = []
    for size in SIZES:
        steps = options.steps if size < SIZES[-1] else 20
        columns.append(ours(size, steps) | (rivals(size, steps) if size < SIZES[-1] else {}))
        if options.released:
            columns[-1] |= other_version(options.released, size, steps)
    print("| Hidden variables | " + " | ".join(map(str, SIZES)) + " |\n" + "|---" * 5 + "|")
    for name in columns[0]:
        cells = (f"{column[name]:.3g}" if name in column else "" for column in columns)
        print(f"| {name} | " + " | ".join(cells) + " |")


if __name__ == "__main__":
    main()
