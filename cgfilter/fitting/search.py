"""Calibrating a filter on a stretch whose truth is known, by a proper score."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, NumericalError
from cgfilter.core.filter import Filter
from cgfilter.core.gaussian import Gaussian, Marginal
from cgfilter.core.kalman import KalmanFilter
from cgfilter.core.observations import Observations
from cgfilter.core.posterior import Estimate
from cgfilter.core.tensors import like
from cgfilter.evaluation.views import FieldView, VectorView, View
from cgfilter.filters.multi_step import MultiStepCGDA
from cgfilter.fitting.tuned import TunedFilter, Tuning, configured
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.ensemble import ExtendedFilter
from cgfilter.qg.forecast_errors import fit_closure, matching_errors
from cgfilter.qg.nonlinear import NonlinearFilter, first_guess

_SKIP = 0.25  # of the record, for the filter to forget its prior
_SCORED_TIMES = 100
_GAIN = 0.01  # the relative improvement that is worth another trial
_MOST_MOVES = 5
_ENSEMBLE_STEPS = 1000  # an ensemble is dear, and has few settings to fit

Knobs = dict[str, float]


@dataclass(frozen=True, eq=False)
class _Trial:
    score: float
    """The sum over layers of log CRPS, at the best spread."""
    tuning: Tuning
    misses: Tensor


@dataclass(frozen=True, eq=False)
class _Judge:
    observations: Observations
    truth: Tensor
    prior: Gaussian
    view: View
    sizes: Sequence[int]
    progress: Callable[[], object]

    def __call__(self, method: Filter[Any], tuning: Tuning) -> _Trial:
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
            return _Trial(math.inf, tuning, self.truth[:0])
        means, deviations = (
            torch.stack(part, 1) for part in zip(*map(_fields, marginals), strict=True)
        )
        values = torch.stack(actual)

        def crps(log_factor: Tensor) -> Tensor:
            factors = log_factor.exp().repeat_interleave(probes.shape[1])
            scores = Marginal(means, deviations * factors).crps(values)
            return scores.view(len(values), len(probes), -1).mean((0, 2))

        best = _minimise(
            crps, values.new_full((len(probes),), -3.0), values.new_full((len(probes),), 4.0)
        )
        spread = torch.cat([f.expand(size) for f, size in zip(best.exp(), self.sizes, strict=True)])
        return _Trial(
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


def _descend(trial: Callable[[Knobs], _Trial], knobs: Knobs, factors: Knobs) -> _Trial:
    """Multiply each knob in turn by its factor, or else divide it, for as long as that pays."""
    best = trial(knobs)
    for name, factor in factors.items():
        start = knobs[name]
        for step in (factor, 1 / factor):
            for _ in range(_MOST_MOVES):
                candidate = {**knobs, name: knobs[name] * step}
                result = trial(candidate)
                gain = best.score - result.score
                if gain > 0:
                    best, knobs = result, candidate
                if not gain > _GAIN:
                    break
            if knobs[name] != start:
                break
    if best.score == math.inf:
        raise NumericalError("The filter diverged in training with every setting tried.")
    return best


def _tune_forecast(method: NonlinearFilter, judge: _Judge) -> _Trial:
    """The closure is the regression plus some eddy viscosity; the gain is that of the errors."""
    fitted = fit_closure(method, judge.observations, judge.truth)
    viscosity = first_guess(method.model).closure
    ensemble = isinstance(method, ExtendedFilter)
    if ensemble:
        head = slice(_ENSEMBLE_STEPS)
        judge = replace(judge, observations=judge.observations[head], truth=judge.truth[head])
    best: _Trial | None = None

    def trial(knobs: Knobs) -> _Trial:
        nonlocal best
        errors = replace(fitted, closure=fitted.closure + knobs["damping"] * viscosity)
        tuning = Tuning(knobs["inflation"], errors, knobs.get("model_noise"))
        if best is not None:
            errors = matching_errors(configured(method, tuning), judge.observations, best.misses)  # type: ignore[arg-type]
        result = judge(method, replace(tuning, errors=errors))
        if result.score < (math.inf if best is None else best.score):
            best = result
        return result

    if ensemble:
        knobs = {"inflation": method.inflation, "damping": 0.1, "model_noise": 0.5}
        return _descend(trial, knobs, {"inflation": 0.5, "model_noise": 2})
    knobs = {"inflation": method.inflation, "damping": 0.5}
    for _ in range(2):  # the gain and the errors depend on each other
        trial(knobs)
    return _descend(trial, knobs, {"inflation": 0.5, "damping": 0.5})


def _tune(method: Filter[Any], judge: _Judge) -> _Trial:
    if isinstance(method, NonlinearFilter):
        return _tune_forecast(method, judge)
    first = None
    if isinstance(method, MultiStepCGDA):
        first = replace(_tune(method.first, judge).tuning, spread=None)
    knobs, factor = ({"inflation": 1.0}, 2) if first is None else ({"inflation": 16.0}, 4)
    return _descend(
        lambda k: judge(method, Tuning(k["inflation"], first=first)), knobs, {"inflation": factor}
    )


@torch.no_grad()
def tune(
    method: Filter[Any],
    observations: Observations,
    truth: Tensor,
    prior: Gaussian,
    *,
    progress: Callable[[], object] = lambda: None,
) -> TunedFilter:
    """`method`, calibrated by the CRPS of its estimates of `truth` (time, hidden).

    It fits the inflation of each step's observations, a forecast's closure, gain and model noise,
    and last a factor on each layer's spread. That takes about ten runs, and `progress` is called
    before each. Judge the result on another stretch than this one.
    """
    if not isinstance(method, KalmanFilter | MultiStepCGDA) or not isinstance(prior, Gaussian):
        raise InputError(
            "tune takes an untuned filter, and one Gaussian prior over all its layers."
        )
    if truth.shape != (len(observations), *prior.mean.shape) or truth.ndim != 2 or len(truth) < 20:
        raise InputError(
            f"The truth must have shape ({len(observations)}, {prior.mean.shape[-1]}), at 20 times "
            f"or more and without batch axes; not {tuple(truth.shape)}."
        )
    model = (method.first if isinstance(method, MultiStepCGDA) else method).model
    sizes = method._split(prior)[1] if isinstance(method, MultiStepCGDA) else truth.shape[1:]
    view: View = VectorView(sizes, truth.is_complex())
    if isinstance(model, LinearEigenmodeLSM):
        view, sizes = FieldView(model.modes, model.layers), (len(model.modes),) * model.layers
    judge = _Judge(observations, like(truth, observations.values), prior, view, sizes, progress)
    return TunedFilter(method, _tune(method, judge).tuning)
