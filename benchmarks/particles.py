"""ParticleCGDA beside two ensemble filters at equal cost: python benchmarks/particles.py

Each rival gets as many members as take the CPU time of ParticleCGDA. The score is the CRPS of the
hidden variables at each observation. `--records 1 --particles 1000` times a single record.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import cgfilter as cg

SKIPPED = 4  # observations that the prior still affects


class Case(NamedTuple):
    """A model with its time step, seen at every `every`-th with an `error`."""

    model: cg.ConditionalGaussianModel
    hidden: list[float]
    dt: float
    every: int
    error: float


CASES = [
    *(Case(cg.Dyad(), [0.0], 0.01, 50, error) for error in (0.3, 0.03, 0.003)),
    *(Case(cg.Lorenz63(), [1.0, 25.0], 0.005, 50, error) for error in (2.0, 0.2, 0.02)),
]


class Ensemble(cg.Filter):
    """Members (u1, u2), each (member, record, variable), and their weights."""

    honours_error = True

    def __init__(self, case: Case, size: int) -> None:
        self.case, self.size = case, size

    def initialise(self, time, observation, prior, generator, error=None):
        u1 = observation + error * torch.randn(self.size, *observation.shape, generator=generator)
        return u1, prior.sample(self.size, generator), torch.ones(u1.shape[:2]) / self.size

    def forecast(self, u1, u2, generator):
        """The steps of `simulate`, which hold u1 in the coefficients, by the midpoint rule."""
        model, dt, t = self.case.model, self.case.dt, torch.zeros(())
        for _ in range(self.case.every):
            first, second = (torch.randn(u.shape, generator=generator) for u in (u1, u2))
            kick = second.mul_(model.hidden_noise(u1, t) * dt**0.5)
            middle = u2.add(kick.add(model.hidden_drift(u1, u2, t), alpha=dt), alpha=0.5)
            u2 = kick.add_(u2).add_(model.hidden_drift(u1, middle, t), alpha=dt)
            first.mul_(model.observed_noise(u1, t) * dt**0.5)
            u1 = first.add_(u1).add_(model.observed_drift(u1, middle, t), alpha=dt)
        return u1, u2

    def distribution(self, belief):
        return cg.GaussianMixture(cg.Gaussian.diagonal(belief[1], 0.0), belief[2])


class Bootstrap(Ensemble):
    """The bootstrap particle filter, with systematic resampling below half the members."""

    def assimilate(self, belief, step):
        (u1, u2, weights), generator = belief, step.generator(1)
        due, own = weights.square().sum(0) > 2 / self.size, torch.arange(self.size)
        levels = (own + torch.rand(len(due), 1, generator=generator)) / self.size
        index = torch.searchsorted(weights.T.cumsum(1), levels).clamp(max=self.size - 1)
        index = torch.where(due, index.T, own[:, None])[..., None]
        u1, u2 = self.forecast(u1.take_along_dim(index, 0), u2.take_along_dim(index, 0), generator)
        misfit = ((u1 - step.after) / step.error).square().sum(-1) / 2
        return u1, u2, (torch.where(due, 0, weights.log()) - misfit).softmax(0)


class EnKF(Ensemble):
    """The square-root ensemble Kalman filter, for one observed variable."""

    def assimilate(self, belief, step):
        u1, u2 = self.forecast(*belief[:2], step.generator(1))
        anomaly = u1 - u1.mean(0)
        variance = anomaly.square().sum(0) / (self.size - 1) + step.error.square()
        misfit = step.after - u1.mean(0) - anomaly / (1 + step.error / variance.sqrt())
        gains = ((anomaly * u).sum(0) / (self.size - 1) / variance for u in (anomaly, u2))
        return u1 + next(gains) * misfit, u2 + next(gains) * misfit, belief[2]


def sample_crps(members: Tensor, weights: Tensor, truth: Tensor) -> Tensor:
    """Of weighted points (member, record, variable), by sorting: there are too many for pairs."""
    members, order = members.double().sort(0)
    weights = weights.double()[..., None].take_along_dim(order, 0)
    rank = 2 * weights.cumsum(0) - weights - 1
    return (weights * ((members - truth).abs() - members * rank)).sum(0)


def crps(law: cg.Distribution, truth: Tensor) -> Tensor:
    """(record,), averaged over the hidden variables."""
    if not law.components.variance.any():
        return sample_crps(law.components.mean, law.weights, truth).mean(-1)
    return law.marginal(torch.eye(truth.shape[-1])).crps(truth).mean(-1).double()


def twin(case: Case, records: int, fixes: int, seed: int):
    """Observations, the hidden truth at their times, and the prior that it started from."""
    generator = torch.Generator().manual_seed(seed)
    prior = cg.Gaussian.diagonal(torch.tensor(case.hidden).expand(records, -1), 1.0)
    times = torch.arange(fixes * case.every + 1, dtype=torch.float64) * case.dt
    path, hidden = case.model.simulate([1.0], prior.sample(1, generator)[0], times, generator)
    path, hidden = path[:: case.every], hidden[:: case.every]
    values = path.values + case.error * torch.randn(path.values.shape, generator=generator)
    return cg.Observations(path.times, values, error=case.error), hidden, prior


def race(methods: list[cg.Filter], observations: cg.Observations, prior: cg.Gaussian, truth=None):
    """Seconds (method, time) and scores (method, time, record). They take turns, for fair times."""
    generator, error = torch.Generator().manual_seed(0), observations.error
    states = [m.start(0, observations.values[0], prior, generator, error=error[0]) for m in methods]
    seconds = torch.zeros(len(methods), len(observations) - 1)
    scores = torch.zeros(*seconds.shape, len(prior.mean), dtype=torch.float64)
    for n in range(1, len(observations)):
        for k, method in enumerate(methods):
            began, now = time.process_time(), observations.times[n]
            states[k] = method.step(states[k], now, observations.values[n], error=error[n])
            seconds[k, n - 1] = time.process_time() - began
            if truth is not None:
                scores[k, n - 1] = crps(states[k].estimate.distribution, truth[n])
    return seconds, scores


def equal_cost(
    rival: Callable[[int], Ensemble], ours: cg.ParticleCGDA, observations, prior
) -> Ensemble:
    """The rival at the size that takes as long as `ours`."""
    size = 20 * ours.particles
    for fixes in (2, 3, 8):
        mine, theirs = race([ours, rival(size)], observations[: fixes + 1], prior)[0].sum(1)
        size = max(2, round(size * float(mine / theirs)))
    return rival(size)


def measure(case: Case, records: int, particles: int, fixes: int, seed: int) -> str:
    """One row of the table."""
    observations, truth, prior = twin(case, records, fixes, seed)
    ours = cg.ParticleCGDA(case.model, particles, case.dt)
    rivals = [equal_cost(partial(c, case), ours, observations, prior) for c in (Bootstrap, EnKF)]
    seconds, scores = race([ours, *rivals], observations, prior, truth)
    scores, states = scores[:, SKIPPED:], truth[SKIPPED + 1 :].flatten(0, 1)
    ranks = torch.linspace(-1, 1, len(states))[:, None]
    climate = (states.sort(0).values * ranks).mean()  # E|X - X'| / 2
    cells = [f"{type(case.model).__name__}, error {case.error}", f"{scores[0].mean():.4f}"]
    for k, rival in enumerate(rivals, 1):
        excess = (scores[k] - scores[0]).T.flatten() / scores[0].mean()
        blocks = torch.stack([block.mean() for block in excess.tensor_split(16)])
        cells.append(
            f"{excess.mean():+.1%} +- {blocks.std() / 4:.1%} "
            f"({rival.size} members, {seconds[k].sum() / seconds[0].sum():.2f} of the time)"
        )
    cells += [f"{climate:.3f}", f"{1000 * seconds[0].mean() / case.every:.2f}"]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"records": 16, "particles": 256, "fixes": 64, "seed": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = vars(parser.parse_args())
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "The weights collapsed")
    print(
        "| Case | ParticleCGDA | Bootstrap | EnKF | Climatology | ms a step |\n" + "|---" * 6 + "|"
    )
    for case in CASES:
        print(measure(case, **options), flush=True)


if __name__ == "__main__":
    main()
