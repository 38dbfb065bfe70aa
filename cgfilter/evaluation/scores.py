"""Scores that accumulate as a filter runs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.gaussian import Distribution
from cgfilter.core.posterior import Estimate
from cgfilter.core.storable import Tree
from cgfilter.core.tensors import like
from cgfilter.evaluation.views import View

_VERIFICATIONS = 200  # times at which the whole distribution is scored
_BLOCKS = 10  # for the standard error of a time mean
_RANK_BINS = 10
_BATCH = 50  # estimates that are scored together
_LARGEST_WAITING = 2**20  # bytes of a covariance; a larger one is scored at once, and let go


class Verification(NamedTuple):
    """What some consecutive estimates are scored against, which the filter does not see."""

    truth: Tensor | None = None
    """(time, hidden)"""
    unresolved: Tensor | None = None
    """(time, layer): the rms of what the state leaves out."""
    holdout: Callable[[Tensor], Tensor] | None = None
    """From the means (time, hidden), the sums that `holdout_skill` needs: see `velocity_sums`."""


def velocity_sums(observed: Tensor, predicted: Tensor, noise_variance: Tensor) -> Tensor:
    """The sums over held-out tracers from which `holdout_skill` follows.

    Args:
        observed: Their velocities (time, 2 tracers), NaN in gaps.
        predicted: The filter's, of the same shape.
        noise_variance: That of each observed value.

    Returns:
        (time, 6): the number of values; the sums of their noise variances, squares and squared
        errors; and the sums of the eastward and of the northward ones.
    """
    tracer_present = observed.isfinite().unflatten(-1, (-1, 2)).all(-1)
    present = tracer_present.repeat_interleave(2, -1)
    velocity = torch.where(present, observed, 0)
    error = torch.where(present, observed - predicted, 0)
    count = present.sum(-1).to(observed.dtype)
    noise = (present * noise_variance).sum(-1)
    squares = velocity.square().sum(-1)
    squared_errors = error.square().sum(-1)
    east, north = velocity.unflatten(-1, (-1, 2)).sum(-2).unbind(-1)
    return torch.stack([count, noise, squares, squared_errors, east, north], -1)


def holdout_skill(sums: Tensor) -> float | None:
    """1 - (squared error - noise) / (variance - noise), from `velocity_sums` (time, 6).

    It is the share of the velocities' variance, net of noise, that was predicted. It is None if
    the noise explains all the variance.
    """
    count, noise, squares, squared_errors, east, north = sums.double().sum(0).tolist()
    # Each component has its own mean, over half of the values.
    squared_means = 2 * (east**2 + north**2) / max(count, 1)
    signal = squares - squared_means - noise
    return 1 - (squared_errors - noise) / signal if signal > 0 else None


def block_error(series: Tensor) -> Tensor:
    """The standard error of the time mean of (time, ...), from the means of ten blocks."""
    blocks = torch.stack([b.mean(0) for b in series.tensor_split(min(_BLOCKS, len(series)))])
    return (blocks.var(0, correction=0) / max(len(blocks) - 1, 1)).sqrt()


class Scorer:
    """A filter's callback. `tallies` holds all it has gathered, so that a checkpoint can.

    Args:
        view: How a state is seen.
        steps: The length of the record. Estimates come in order, `steps + 1` of them.
        skip: The share of the record, at its start, that `summary` leaves out.
        climatology: The time mean (hidden,), whose error is scored beside the filter's.
        reference: `reference(first, count)` gives what so many estimates are scored against.
    """

    def __init__(
        self,
        view: View,
        steps: int,
        skip: float,
        climatology: Tensor,
        reference: Callable[[int, int], Verification],
    ) -> None:
        self.view, self._steps, self._reference = view, steps, reference
        self._climatology, self._probes = climatology, like(view.probes(), climatology)
        self.first_scored = min(round(skip * steps), steps)
        self._snapshot_every = max(1, steps // view.snapshots)
        self._verify_every = max(1, (steps - self.first_scored) // _VERIFICATIONS)
        self.tallies: dict[str, Tensor] = {}
        self.count = 0
        """The estimates seen so far."""
        self.waiting: list[Estimate] = []

    def __call__(self, estimate: Estimate) -> None:
        self.waiting.append(estimate)
        self.count += 1
        covariance = estimate.distribution.components.matrix
        large = sum(part.nbytes for part in covariance.tensors()) > _LARGEST_WAITING
        if large or (estimate.index + 1) % _BATCH == 0:
            self.flush()

    def flush(self) -> None:
        """Score the estimates that are waiting to be scored together."""
        estimates, self.waiting = self.waiting, []
        if not estimates:
            return
        first, view = estimates[0].index, self.view
        mean = torch.stack([estimate.mean for estimate in estimates])
        variance = torch.stack([estimate.variance for estimate in estimates])
        truth, unresolved, holdout = self._reference(first, len(estimates))
        rows = {
            "time": torch.tensor([e.time for e in estimates], dtype=torch.float64),
            "spread": view.layer_mean(variance).clamp(min=0).sqrt(),
            "point_mean": self._at_point(mean),
        }
        if truth is not None:
            rows["rmse"] = view.rms(mean - truth)
            rows["point_truth"] = self._at_point(truth)
            rows["climatology_rmse"] = view.rms(self._climatology - truth)
        if unresolved is not None:
            rows["unresolved_rms"] = unresolved
        if holdout is not None:
            rows["holdout"] = holdout(mean)
        for name, values in rows.items():
            self._store(name, self._steps + 1, first, values)
        for n, estimate in enumerate(estimates):
            actual = None if truth is None else truth[n]
            if estimate.index % self._snapshot_every == 0 or estimate.index == self._steps:
                self._snapshot(estimate, actual)
            position, between = divmod(estimate.index - self.first_scored, self._verify_every)
            if actual is not None and position >= 0 and not between:
                self._verify(estimate.distribution, actual, position)

    def _at_point(self, states: Tensor) -> Tensor:
        """(time, layer): the values of `states` (time, hidden) at the first of the probes."""
        weights = like(self._probes[:, 0], states).to(states.dtype)
        return (states @ weights.T).real

    def _store(self, name: str, length: int, first: int, rows: Tensor) -> None:
        """Put `rows` into the tally `name`, from its row `first` on. It has `length` in all."""
        if name not in self.tallies:
            self.tallies[name] = rows.new_zeros((length, *rows.shape[1:]), device="cpu")
        self.tallies[name][first : first + len(rows)] = rows

    def _snapshot(self, estimate: Estimate, truth: Tensor | None) -> None:
        rows = {
            "index": torch.tensor(estimate.index),
            "mean": estimate.mean,
            "std": self.view.deviation(estimate.distribution).float(),
            **({} if truth is None else {"truth": truth}),
        }
        # Rounded up, so that the last time has a place of its own between two regular ones.
        position = math.ceil(estimate.index / self._snapshot_every)
        length = math.ceil(self._steps / self._snapshot_every) + 1
        for name, value in rows.items():
            self._store(f"snapshot_{name}", length, position, value[None])

    def _verify(self, distribution: Distribution, truth: Tensor, position: int) -> None:
        """Store the CRPS at each probe, and the truth's rank: the probability of less than it."""
        weights = like(self._probes, distribution.mean).flatten(0, 1)
        marginal = distribution.marginal(weights)
        actual = (weights.to(distribution.mean.dtype) @ truth.to(distribution.mean.dtype)).real
        length = (self._steps - self.first_scored) // self._verify_every + 1
        for name, values in (("crps", marginal.crps(actual)), ("rank", marginal.cdf(actual))):
            self._store(name, length, position, values.view(1, self.view.layers, -1))

    def summary(self) -> dict[str, Tree]:
        """The time means over the scored stretch, each a list by layer."""
        self.flush()
        names = ("rmse", "spread", "climatology_rmse", "unresolved_rms")
        scored = {
            n: self.tallies[n][self.first_scored :].double() for n in names if n in self.tallies
        }
        summary: dict[str, Tree] = {name: series.mean(0) for name, series in scored.items()}
        if "rmse" in scored:
            rank = self.tallies["rank"].double().transpose(0, 1).flatten(1)  # (layer, case)
            counts = torch.stack([layer.histc(_RANK_BINS, 0, 1) for layer in rank])
            summary |= {
                "rmse_standard_error": block_error(scored["rmse"]),
                "spread_error_ratio": self.view.spread_over_error(scored["spread"], scored["rmse"]),
                "crps": self.tallies["crps"].double().mean((0, 2)),
                "coverage_90": ((rank > 0.05) & (rank < 0.95)).double().mean(1),
                "rank_histogram": counts / rank.shape[1],
            }
        summary = {name: values.tolist() for name, values in summary.items()}
        if "holdout" in self.tallies:
            skill = holdout_skill(self.tallies["holdout"][self.first_scored :])
            summary |= {"holdout_skill": skill, "holdout_skill_net_of_noise": skill}
        return summary
