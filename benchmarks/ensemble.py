"""The ensemble Kalman filter for any model, with its default settings, beside tuned rivals.

    python -m benchmarks.ensemble [case ...] [--dapper path/to/python]

DAPPER pins its own libraries, so give the Python of an environment that has it. Times are process
times on one thread; compare them only within one run.
"""

import argparse
import resource
import subprocess
import time
from itertools import product

import torch
from torch import Tensor

import cgfilter as cg
from benchmarks.layered_flows import Basin, TruncatedFlow
from cgfilter.models.layered import layer_slices

_DAPPER = """
import time
import dapper
from dapper.da_methods import LETKF
from dapper.mods.Lorenz96.sakov2008 import HMM
dapper.set_seed(3000)
HMM.tseq.Ko = 500
truth, values = HMM.simulate()
for size, inflation, radius in ((40, 1.01, 12), (10, 1.03, 5)):
    method = LETKF(N=size, rot=True, infl=inflation, loc_rad=radius)
    start = time.process_time()
    method.assimilate(HMM, truth, values)
    seconds = (time.process_time() - start) / len(values)
    print(f"DAPPER's LETKF, {size} members: {1e3 * seconds:.2f} ms a step")
"""


class Experiment:
    """A spun-up model, a history of it, and a later truth with what is seen of that."""

    def __init__(self, model, spin_up, history, steps, **seeing):
        generator = torch.Generator().manual_seed(5)
        times = model.time_step * torch.arange(spin_up + history + steps, dtype=torch.float64)
        path = model.simulate(model.initial_state(generator), times, generator)
        self.model, self.seeing = model, seeing
        self.history, self.truth = path[spin_up:-steps], path[-steps:]
        self.seen = cg.simulate_observations(model, self.truth, times[:steps], generator, **seeing)

    def report(self, label: str, size: int = 40) -> float:
        """Print the scores of the default filter, and return its seconds with calibration."""
        start = time.process_time()
        setup = cg.calibrate(self.model, self.history, dt=self.model.time_step, **self.seeing)
        self.posterior = setup.filter("ensemble", ensemble=size).run(self.seen, setup.prior)
        seconds = time.process_time() - start
        layers = layer_slices(self.model)
        scores = _scores(self.posterior, self.truth, self.history.mean(0), layers)
        print(f"{label}: {scores}; {1e3 * seconds / len(self.truth):.2f} ms a step", flush=True)
        return seconds


def _rms(values: Tensor) -> float:
    """Over all but the first third of the times."""
    return float(values[len(values) // 3 :].abs().square().mean().sqrt())


def _scores(posterior: cg.Posterior, truth: Tensor, mean: Tensor, layers: list[slice]) -> str:
    """For each layer: the time mean of the RMSE, as in DAPPER, and two ratios of rms values."""
    parts = []
    for layer in layers:
        misses, spread = (posterior.mean - truth)[:, layer], posterior.variance[:, layer].sqrt()
        rmse = float(misses[len(misses) // 3 :].abs().square().mean(1).sqrt().mean())
        relative = _rms(misses) / _rms((truth - mean)[:, layer])
        honesty = _rms(spread) / _rms(misses)
        parts.append(f"RMSE {rmse:.4f} ({relative:.3f} of the mean's), spread/error {honesty:.2f}")
    return " | ".join(parts)


def lorenz96(dapper: str | None = None) -> None:
    """40 variables, all seen every 0.05 with an error of 1."""
    experiment = Experiment(cg.Lorenz96(), 200, 1000, 6000, error=1)
    for size in (40, 10):
        experiment.report(f"Lorenz-96, {size} members", size)
    if dapper:
        subprocess.run([dapper, "-c", _DAPPER], check=True, stderr=subprocess.DEVNULL)


def scaling() -> None:
    """The same with 4,000 and 40,000 variables."""
    small, large = (
        Experiment(cg.Lorenz96(size), 100, 200, 30, error=1).report(f"{size:,} variables")
        for size in (4000, 40_000)
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"Ten times the size takes {large / small:.1f} times as long; the peak is {peak:.2f} GB.")


def shipped() -> None:
    """The other shipped models."""
    Experiment(cg.TwoScaleLorenz96(), 1000, 2000, 600, error=0.5).report("Two-scale")
    Experiment(cg.TwoScaleLorenz96(), 1000, 2000, 600, error=0).report("Two-scale, exact top")
    three = cg.TwoScaleLorenz96(slow=8, fast=8, third=8)
    Experiment(three, 1000, 2000, 600, error=0.5).report("Three levels")
    Experiment(cg.ShallowWater(), 500, 2000, 400, observe=cg.Tracers(0.1)).report("Shallow water")


def _by_hand(model: Basin, history: Tensor, values: Tensor, error, width, inflation) -> Tensor:
    """The means of a textbook deterministic ensemble filter, with a Gaussian taper."""
    members, positions = history[:: len(history) // 40][:40], model.positions()
    taper = (-torch.cdist(model.gauges(positions.T).T, positions).square() / width**2 / 2).exp()
    means = []
    for value in values:
        mean = members.mean(0)
        anomalies = inflation * (members - mean)
        seen = model.gauges(anomalies)
        cross = seen.T @ anomalies / (len(members) - 1) * taper
        gain = torch.linalg.solve(model.gauges(cross) + error**2 * torch.eye(len(value)), cross)
        means.append(mean + (value - model.gauges(mean)) @ gain)
        members = means[-1] + anomalies - seen @ gain / 2
        members = model.step(members, torch.zeros(()), model.time_step)
    return torch.stack(means)


def basin() -> None:
    """Two layers with walls and no noise, seen by 49 gauges. The rival is tuned on this record."""
    model, error = Basin(), 0.01
    experiment = Experiment(model, 2000, 1200, 360, observe=model.gauges, error=error)
    experiment.report("Basin")
    rivals = {}
    for settings in product((0.11, 0.17, 0.25), (1.0, 1.007, 1.015)):
        means = _by_hand(model, experiment.history, experiment.seen.values, error, *settings)
        rivals[settings] = _rms((means - experiment.truth).nan_to_num(1.0))
    best = min(rivals, key=rivals.get)
    ratio = _rms(experiment.posterior.mean - experiment.truth) / rivals[best]
    print(f"That is {ratio:.2f} times the error of the best width and inflation by hand, {best}.")


def paper(steps: int = 750) -> None:
    """The paper's flow and tracers as a plain model, beside the built-in ensemble."""
    twin = cg.simulate_twin(steps=steps)
    history, model = cg.simulate_twin(training=True).truth, TruncatedFlow(twin)
    plain = cg.EnsembleKalmanFilter(model, observe=cg.Tracers(), size=64, dt=0.002, history=history)
    prior = twin.calibration.climatology()
    for label, method in (("Built in", twin.filter("ensemble", ensemble=64)), ("Plain", plain)):
        start = time.process_time()
        posterior = method.run(twin.observations, prior)
        seconds = time.process_time() - start
        scores = _scores(posterior, twin.truth, prior.mean, layer_slices(model))
        print(f"{label}: {scores}; {1e3 * seconds / steps:.1f} ms a step", flush=True)


def main() -> None:
    """Run the cases that are named, or all."""
    cases = {case.__name__: case for case in (lorenz96, scaling, shipped, basin, paper)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(cases)}")
    parser.add_argument("--dapper", help="a Python that has DAPPER")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.cases or cases:
        cases[name](*[arguments.dapper] * (name == "lorenz96"))


if __name__ == "__main__":
    main()
