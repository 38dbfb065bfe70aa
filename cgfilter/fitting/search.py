"""Calibrating a filter on a stretch whose truth is known, by a proper score."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import singledispatch

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, NumericalError, require_positive
from cgfilter.core.filter import Filter
from cgfilter.core.gaussian import Gaussian, Marginal
from cgfilter.core.observations import Observations
from cgfilter.core.posterior import Estimate
from cgfilter.core.tensors import like
from cgfilter.evaluation.views import View, view_of
from cgfilter.filters.multi_step.method import MultiStepCGDA
from cgfilter.fitting.tuned import TunedFilter, Tuning, configured

_SKIP = 0.25  # of the record, for the filter to forget its prior
_SCORED_TIMES = 100
_GAIN = 0.01  # the relative improvement that is worth another trial
_MOST_MOVES = 5

Settings = dict[str, float]


@dataclass(frozen=True, eq=False)
class Trial:
    """One run of a filter on the training stretch."""

    score: float
    """The sum over layers of log CRPS, at the best spread."""
    tuning: Tuning
    misses: Tensor
    """Its errors, (time, hidden)."""


@dataclass(frozen=True, eq=False)
class Judge:
    """Scores a filter against the `truth`."""

    observations: Observations
    truth: Tensor
    prior: Gaussian
    view: View
    progress: Callable[[], object]

    def __call__(self, method: Filter, tuning: Tuning) -> Trial:
        """Run the filter, and find each layer's best factor on its spread."""
        length, probes = len(self.truth), like(self.view.probes(), self.truth)
        weights = probes.flatten(0, 1).to(self.truth.dtype)
        first, marginals, actual, misses = round(_SKIP * length), [], [], []

        def watch(estimate: Estimate) -> None:
            truth, scored = self.truth[estimate.index], estimate.index - first
            if scored >= 0 and scored % 2 == 0:
                misses.append(estimate.mean - truth)
            if scored >= 0 and scored % max(1, (length - first) // _SCORED_TIMES) == 0:
                marginals.append(estimate.distribution.marginal(weights))
                actual.append((weights @ truth).real)

        self.progress()
        try:
            configured(method, tuning).run(
                self.observations, self.prior, every=length, callback=watch
            )
        except NumericalError:
            return Trial(math.inf, tuning, self.truth[:0])
        means, deviations = (
            torch.stack(part, 1) for part in zip(*map(_fields, marginals), strict=True)
        )
        values, shares = (
            torch.stack(actual),
            [m.weights for m in marginals if m.weights is not None],
        )
        share = torch.stack(shares, 1) if shares else None

        def crps(log_factor: Tensor) -> Tensor:
            factors = log_factor.exp().repeat_interleave(probes.shape[1])
            scores = Marginal(means, deviations * factors, share).crps(values)
            return scores.view(len(values), len(probes), -1).mean((0, 2))

        best = _minimise(
            crps, values.new_full((len(probes),), -3.0), values.new_full((len(probes),), 4.0)
        )
        spread = torch.cat(
            [f.expand(size) for f, size in zip(best.exp(), self.view.sizes, strict=True)]
        )
        return Trial(
            float(crps(best).log().sum()), replace(tuning, spread=spread), torch.stack(misses)
        )


def _fields(marginal: Marginal) -> tuple[Tensor, Tensor]:
    return marginal.means, marginal.deviations


def _minimise(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """The minimum of each entry of `function` between two bounds, by bisection on its slope."""
    for _ in range(9):
        middle = (low + high) / 2
        falling = function(middle + 0.01) < function(middle - 0.01)
        low, high = torch.where(falling, middle, low), torch.where(falling, high, middle)
    return (low + high) / 2


def descend(trial: Callable[[Settings], Trial], settings: Settings, factors: Settings) -> Trial:
    """Multiply each setting in turn by its factor, or else divide it, for as long as that pays."""
    best = trial(settings)
    for name, factor in factors.items():
        start = settings[name]
        for step in (factor, 1 / factor):
            for _ in range(_MOST_MOVES):
                candidate = {**settings, name: settings[name] * step}
                result = trial(candidate)
                gain = best.score - result.score
                if gain > 0:
                    best, settings = result, candidate
                if not gain > _GAIN:
                    break
            if settings[name] != start:
                break
    if best.score == math.inf:
        raise NumericalError("The filter diverged in training with every setting tried.")
    return best


@singledispatch
def search(method: Filter, judge: Judge) -> Trial:
    """The best values of the `tunable` attributes. A kind of filter may register its own search."""
    start = {
        name: require_positive(f"The tunable attribute {name}", getattr(method, name, None))
        for name in method.tunable
    }
    return descend(lambda own: judge(method, Tuning.of(own)), start, dict.fromkeys(start, 2))


@search.register
def _search_layers(method: MultiStepCGDA, judge: Judge) -> Trial:
    first = replace(search(method.first, judge).tuning, spread=None)

    def trial(own: Settings) -> Trial:
        return judge(method, replace(Tuning.of(own, first), published=method.published))

    return descend(trial, {"inflation": 16.0 if method.published else 1.0}, {"inflation": 4})


@torch.no_grad()
def tune(
    method: Filter,
    observations: Observations,
    truth: Tensor,
    prior: Gaussian,
    *,
    progress: Callable[[], object] = lambda: None,
) -> TunedFilter:
    """Calibrate a filter against a known truth, by the continuous ranked probability score.

    It fits the filter's `tunable` attributes, such as the inflation of each step's observations and
    a forecast's closure, and last a factor on each layer's spread. That takes about ten runs. Judge
    the result on another stretch than this one.

    Args:
        method: The filter, which is left as it is.
        observations: A record of 20 times or more, without batch axes.
        truth: The hidden state at those times, (time, hidden).
        prior: One Gaussian over all layers, at the first time.
        progress: Called before each run.

    Returns:
        The tuned filter. `save` stores its `tuning`.
    """
    if not isinstance(method, Filter) or not isinstance(prior, Gaussian):
        raise InputError("tune takes a Filter, and one Gaussian prior over all its layers.")
    if truth.shape != (len(observations), *prior.mean.shape) or truth.ndim != 2 or len(truth) < 20:
        raise InputError(
            f"The truth must have shape ({len(observations)}, {prior.mean.shape[-1]}), at 20 times "
            f"or more and without batch axes; not {tuple(truth.shape)}."
        )
    top, sizes = method, tuple(truth.shape[1:])
    if isinstance(method, MultiStepCGDA):
        top, sizes = method.first, method.split(prior)[1]
    view = view_of(getattr(top, "model", None), sizes, truth.is_complex())
    judge = Judge(observations, like(truth, observations.values), prior, view, progress)
    return TunedFilter(method, search(method, judge).tuning)
