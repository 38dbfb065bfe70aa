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

# Of a trial.
_FEWEST_TIMES = 20
_SKIP = 0.25  # of the record, for the filter to forget its prior
_SCORED_TIMES = 100  # about
_MISS_STRIDE = 2  # steps between two errors that are kept

# Of the factor on a layer's spread. All but the count are in its logarithm.
_SPREAD_BOUNDS = (-3.0, 4.0)
_SPREAD_NUDGE = 0.01  # on each side of a point, to find the slope there
_BISECTIONS = 9  # which leave the factor within 1%

# Of the search.
_GAIN = 0.01  # the relative improvement that is worth another trial
_MOST_MOVES = 5  # of one setting
_FACTOR = 2  # by which a setting is moved
_PATH_FACTOR = 4  # likewise, for the inflation of sampled paths
_PUBLISHED_INFLATION = 16.0  # where that starts, since the paper has no allowance for rough paths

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
        length = len(self.truth)
        first = round(_SKIP * length)
        stride = max(1, (length - first) // _SCORED_TIMES)
        probes = like(self.view.probes(), self.truth)  # (layer, probe, hidden)
        weights = probes.flatten(0, 1).to(self.truth.dtype)
        marginals, actual, misses = [], [], []

        def watch(estimate: Estimate) -> None:
            truth, scored = self.truth[estimate.index], estimate.index - first
            if scored >= 0 and scored % _MISS_STRIDE == 0:
                misses.append(estimate.mean - truth)
            if scored >= 0 and scored % stride == 0:
                marginals.append(estimate.distribution.marginal(weights))
                actual.append((weights @ truth).real)

        self.progress()
        try:
            configured(method, tuning).run(
                self.observations, self.prior, every=length, callback=watch
            )
        except NumericalError:
            return Trial(math.inf, tuning, self.truth[:0])

        log_factors, scores = _best_spread(marginals, torch.stack(actual), len(probes))
        by_layer = zip(log_factors.exp(), self.view.sizes, strict=True)
        spread = torch.cat([factor.expand(size) for factor, size in by_layer])
        return Trial(float(scores.log().sum()), replace(tuning, spread=spread), torch.stack(misses))


def _best_spread(marginals: list[Marginal], actual: Tensor, layers: int) -> tuple[Tensor, Tensor]:
    """The logarithm of the best factor on each layer's deviations, and the mean CRPS with it.

    Args:
        marginals: The estimate of the probes at each scored time.
        actual: Their true values, (time, layer * probe).
        layers: The number of layers.
    """
    means = torch.stack([one.means for one in marginals], 1)
    deviations = torch.stack([one.deviations for one in marginals], 1)
    all_weights = [one.weights for one in marginals if one.weights is not None]
    weights = torch.stack(all_weights, 1) if all_weights else None

    def crps(log_factors: Tensor) -> Tensor:
        factors = log_factors.exp().repeat_interleave(actual.shape[1] // layers)
        scores = Marginal(means, deviations * factors, weights).crps(actual)
        return scores.view(len(actual), layers, -1).mean((0, 2))

    # Each layer's score depends on its own factor alone, so all bisect on their slopes at once.
    low, high = (actual.new_full((layers,), bound) for bound in _SPREAD_BOUNDS)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        falling = crps(middle + _SPREAD_NUDGE) < crps(middle - _SPREAD_NUDGE)
        low, high = torch.where(falling, middle, low), torch.where(falling, high, middle)
    best = (low + high) / 2
    return best, crps(best)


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
            if settings[name] != start:  # this direction paid, so the other cannot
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
    factors: Settings = dict.fromkeys(start, _FACTOR)
    return descend(lambda own: judge(method, Tuning.of(own)), start, factors)


@search.register
def _search_layers(method: MultiStepCGDA, judge: Judge) -> Trial:
    first = replace(search(method.first, judge).tuning, spread=None)

    def trial(own: Settings) -> Trial:
        return judge(method, replace(Tuning.of(own, first), published=method.published))

    start = _PUBLISHED_INFLATION if method.published else 1.0
    return descend(trial, {"inflation": start}, {"inflation": _PATH_FACTOR})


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
    matches = truth.shape == (len(observations), *prior.mean.shape)
    if not matches or truth.ndim != 2 or len(truth) < _FEWEST_TIMES:
        raise InputError(
            f"The truth must have shape ({len(observations)}, {prior.mean.shape[-1]}), at "
            f"{_FEWEST_TIMES} times or more and without batch axes; not {tuple(truth.shape)}."
        )
    top, sizes = method, tuple(truth.shape[1:])
    if isinstance(method, MultiStepCGDA):
        top, sizes = method.first, method.split(prior)[1]
    view = view_of(getattr(top, "model", None), sizes, truth.is_complex())
    judge = Judge(observations, like(truth, observations.values), prior, view, progress)
    return TunedFilter(method, search(method, judge).tuning)
