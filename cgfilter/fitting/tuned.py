"""A filter with the settings that `tune` found for it."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from cgfilter.core.composites import Scaled
from cgfilter.core.errors import InputError
from cgfilter.core.filter import Callback, Filter, FilterState, Prior
from cgfilter.core.gaussian import Gaussian, GaussianMixture
from cgfilter.core.kalman import KalmanFilter
from cgfilter.core.observations import Step
from cgfilter.core.posterior import Estimate
from cgfilter.core.storable import storable
from cgfilter.core.tensors import Tables, like
from cgfilter.filters.multi_step import MultiStepCGDA
from cgfilter.qg.ensemble import ExtendedFilter
from cgfilter.qg.forecast import ForecastErrors
from cgfilter.qg.nonlinear import NonlinearFilter


@storable("tuning")
@dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` fits. `cgfilter.save` stores it."""

    inflation: float
    """Of the observations' variance; in a multi-step filter, of the sampled paths'."""
    errors: ForecastErrors | None = None
    model_noise: float | None = None
    first: "Tuning | None" = None
    """That of a multi-step filter's first step."""
    spread: Tensor | None = None
    """(hidden,): the factor on each reported standard deviation, one value for each layer."""


def configured(method: Filter[Any], tuning: Tuning) -> Filter[Any]:
    """A copy of `method` with the settings of `tuning`, but for its `spread`."""
    needs = (NonlinearFilter, ExtendedFilter, MultiStepCGDA)
    has = (tuning.errors, tuning.model_noise, tuning.first)
    if any(isinstance(method, cls) == (part is None) for cls, part in zip(needs, has, strict=True)):
        raise InputError(f"This tuning was not made for a {type(method).__name__}.")
    result: Any = copy.copy(method)
    result.inflation = tuning.inflation
    if tuning.errors is not None:
        result._use(tuning.errors)
    if tuning.model_noise is not None:
        result.model_noise = tuning.model_noise
    if tuning.first is not None:
        result.first = configured(result.first, tuning.first)
        result._later = [configured(step, Tuning(tuning.inflation)) for step in result._later]
    return result


class TunedFilter(Filter[FilterState]):
    """`method` with the settings of `tuning`, whose estimates have the calibrated spread.

    Its attribute `method` is the tuned filter without that last factor: the one to smooth with, or
    to use as a first step.
    """

    def __init__(self, method: Filter[Any], tuning: Tuning) -> None:
        if not isinstance(method, KalmanFilter | MultiStepCGDA) or not isinstance(tuning, Tuning):
            raise InputError("TunedFilter takes one of cgfilter's filters, and a Tuning.")
        self.method, self.tuning, self._tables = configured(method, tuning), tuning, Tables()

    def _widened(self, estimate: Estimate) -> Estimate:
        spread, distribution = self.tuning.spread, estimate.distribution
        if spread is None:
            return estimate
        mixture = isinstance(distribution, GaussianMixture)
        gaussian: Any = distribution._members if mixture else distribution
        mean = gaussian.mean
        if len(spread) != mean.shape[-1]:
            raise InputError(f"The tuning is for {len(spread)} variables, not {mean.shape[-1]}.")
        width = 2 if mean.is_complex() else 1
        factors = self._tables.get(0, mean, lambda: like(spread, mean).repeat_interleave(width))
        wider = Gaussian(mean, Scaled(gaussian._matrix, factors))
        return Estimate(estimate.index, estimate.time, GaussianMixture(wider) if mixture else wider)

    def _start(
        self, time: float, observation: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> FilterState:
        state = self.method._start(time, observation, prior, generator)
        return replace(state, estimates=tuple(map(self._widened, state.estimates)))

    def _advance(self, state: FilterState, step: Step, emit: Callback) -> FilterState:
        return self.method._advance(state, step, lambda estimate: emit(self._widened(estimate)))

    def _flush(self, state: FilterState, emit: Callback) -> FilterState:
        return self.method._flush(state, lambda estimate: emit(self._widened(estimate)))

    def _verify(self, state: FilterState) -> None:
        self.method._verify(state)
