"""The ensemble Kalman filter: its settings, and the pieces that it plugs into the `Cycle`."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from cgfilter.core.errors import (
    InputError,
    NumericalError,
    require_count,
    require_number,
    require_positive,
)
from cgfilter.core.filter import Callback, Filter, FilterState, Prior
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.observations import Step
from cgfilter.core.tensors import ArrayLike, draw_seed, like, seeded, to_real
from cgfilter.filters.ensemble.belief import Ensembles, MemberBelief
from cgfilter.filters.ensemble.cycle import Cycle
from cgfilter.filters.ensemble.inflation import LearntInflation
from cgfilter.filters.ensemble.localiser import LearntTaper, Localiser, ObservationLayout
from cgfilter.filters.ensemble.members import (
    Ensemble,
    MemberForecast,
    first_members,
    with_failures_replaced,
)
from cgfilter.filters.ensemble.model_error import ModelError
from cgfilter.filters.ensemble.observations import (
    TracerFixes,
    Values,
    first_legs,
    legs_of,
    real_operator,
    require_fitting,
)
from cgfilter.filters.ensemble.smoother import JITTER
from cgfilter.models.layered import LayeredModel, Stepper, checked_state, layer_slices
from cgfilter.models.observing import Observe, TracerObserver, as_observer

_SHORTEST_HISTORY = 20  # times


class EnsembleKalmanFilter(Filter[Any]):
    """A localised square-root ensemble filter and smoother, for any model that can take a step.

    It needs no tuning: the inflation and the width of the localisation are learnt from the
    innovations. With `positions`, its cost is in proportion to the size of the state. The prior is
    that of the whole state before the first observation, which is used too.

    Args:
        model: Only its `step` is needed, which may be NumPy. Its `noise` is added to each member.
        observe: A function from states (*batch, size) to values (*batch, observed), real or
            complex; or `Tracers`, which ride on `model.velocity`. By default the top layer.
        error: Each value's standard deviation, a number or (observed,). It may be 0, the default.
            `Observations(error=)` takes its place.
        size: The number of members.
        lag: With one it is a smoother: each estimate has seen this much time beyond its own.
        dt: The longest step of the model. By default its `time_step`, or else one step from each
            observation to the next.
        history: States `dt` apart, (time, *batch, size). What `step` misses of them is
            added to each forecast, and without `positions` the localisation follows from them.
        start: The time of its first state.
        localisation: A fixed width for the Gaussian taper, in the units of `positions`; `math.inf`
            for no taper.
        inflation: A fixed factor on the variance after each analysis.
    """

    def __init__(
        self,
        model: LayeredModel,
        *,
        observe: Observe = None,
        error: ArrayLike | None = None,
        size: int = 40,
        lag: float | None = None,
        dt: float | None = None,
        history: ArrayLike | None = None,
        start: float = 0.0,
        localisation: float | None = None,
        inflation: float | None = None,
    ) -> None:
        layer_slices(model)
        self.model = model
        self._set_up(size, lag, localisation)
        dt = model.time_step if dt is None else dt
        self.dt = None if dt is None else require_positive("dt", dt)
        self.inflation = None if inflation is None else require_positive("inflation", inflation)
        self._observer = as_observer(model, observe, error)
        tracers = self._observer if isinstance(self._observer, TracerObserver) else None
        self.honours_error = tracers is None
        states = None if history is None else self._checked_history(history)
        self._localiser = Localiser(model, states, tracers)
        model_error = self._climate_variance = None
        if states is not None and self.dt is not None:
            model_error = ModelError.of(model, states, self.dt, require_number("start", start))
            self._climate_variance = to_real(states).var((0, 1))
        self._forecast = MemberForecast(Stepper(model), self.dt, model_error, tracers)

    def _set_up(self, size: int, lag: float | None, localisation: float | None) -> None:
        """The settings that every form of the filter has."""
        self.size = require_count("The ensemble's size", size, 2)
        self.lag = 0.0 if lag is None else require_positive("lag", lag, or_zero=True)
        if localisation not in (None, math.inf):
            require_positive("localisation", localisation)
        self.localisation = localisation

    @torch.no_grad()
    def initialise(
        self,
        time: float,
        observation: Tensor,
        prior: Prior,
        generator: torch.Generator | None,
        error: Tensor | None = None,
    ) -> Ensembles:
        if not isinstance(prior, Gaussian):
            raise InputError("The ensemble takes one Gaussian of the whole state as its prior.")
        mean = like(checked_state(self.model, prior.mean, "The prior's mean"), observation)
        seed = 0 if generator is None else draw_seed(generator)
        batch = observation.shape[:-1]
        draws = first_members(prior, mean, self.size, seeded(mean, seed))
        draws = draws.expand(*batch, -1, -1).reshape(-1, *draws.shape[-2:])
        observed = _by_record(observation, error)
        first_values, _ = observed[0]
        layout = self._layout(draws[0], first_values)
        records = []
        for members, (values, own) in zip(draws, observed, strict=True):
            if isinstance(self._observer, TracerObserver):  # one fix says nothing of the flow
                record = Ensemble(members, legs=first_legs(self._observer, values, self.size))
            else:
                cycle = self._cycle(_unmoved, values, own, layout, seeded(mean, seed, "first"))
                record, _ = cycle(Ensemble(members))
            records.append(record)
        return Ensembles(tuple(records), tuple(batch), layout, seed)

    @torch.no_grad()
    def assimilate(self, belief: Ensembles, step: Step) -> Ensembles:
        records = []
        observed = _by_record(step.after, step.error)
        for record, (values, error) in zip(belief.records, observed, strict=True):
            if isinstance(self._observer, TracerObserver):
                legs = legs_of(record).after(self._observer, values, step.dt)
                record = replace(record, legs=legs)
            generator = step.generator(belief.seed)  # the same for all, as if each were alone
            forecast = partial(self._checked_forecast, step=step, generator=generator)
            cycle = self._cycle(forecast, values, error, belief.layout, generator)
            records.append(cycle(record)[0])
        return replace(belief, records=tuple(records))

    def distribution(self, belief: MemberBelief) -> Gaussian:
        return belief.gaussian

    def settle(self, state: FilterState[MemberBelief], emit: Callback) -> MemberBelief:
        if not self.lag:
            return super().settle(state, emit)
        # An estimate is final once the next observation would be beyond its lag.
        until = state.time + state.dt - self._useful_lag(state.dt) * (1 + JITTER)
        return state.belief.remembering(state.index, state.time).released(until, emit)

    def flush(self, state: FilterState[MemberBelief], emit: Callback) -> MemberBelief:
        return state.belief.released(math.inf, emit)

    def remedy(self) -> str:
        return (
            "Give a shorter step dt, or more members, or the model's positions; and check that "
            "the prior and `error` are of the right size. If the state must stay positive, "
            "filter its logarithm."
        )

    def _cycle(
        self,
        forecast: Callable[[Ensemble], Ensemble],
        values: Tensor,
        error: Tensor | None,
        layout: ObservationLayout,
        generator: torch.Generator,
    ) -> Cycle:
        """For the `values` (observed,) of one record, which come at the end of `forecast`."""
        observer = self._observer
        return Cycle(
            forecast,
            TracerFixes(observer)
            if isinstance(observer, TracerObserver)
            else Values(observer, values, error),
            LearntTaper(self._localiser, layout, self.localisation),
            LearntInflation(self.inflation, self._climate_variance, generator),
        )

    def _useful_lag(self, dt: float) -> float:
        """How long an estimate waits, with observations `dt` apart."""
        return self.lag

    def _checked_forecast(
        self, record: Ensemble, step: Step, generator: torch.Generator
    ) -> Ensemble:
        record = self._forecast(record, step, generator)
        finite = record.members.sum(-1).isfinite()
        survivors = int(finite.sum())
        if survivors == self.size:
            return record
        if 2 * survivors < self.size:
            raise NumericalError(f"Most members blew up before t={step.end:g}. {self.remedy()}")
        warnings.warn(
            "The model's step was not finite for some members, so copies of others replace them. "
            "That is expected near a bound, as for a square root. Otherwise give a shorter dt.",
            stacklevel=2,
        )
        return with_failures_replaced(record, finite)

    def _layout(self, members: Tensor, values: Tensor) -> ObservationLayout:
        """For the first `members` (member, size), and observations like `values`."""
        observer = self._observer
        require_fitting(observer, members, values)
        operator = (
            None if isinstance(observer, TracerObserver) else real_operator(observer, members)
        )
        return self._localiser.layout(members, to_real(values).shape[-1], operator)

    def _checked_history(self, history: ArrayLike) -> Tensor:
        states = checked_state(self.model, history, "The history")
        if self.dt is None:
            raise InputError("With a history, give its interval dt too.")
        if states.ndim < 2 or len(states) < _SHORTEST_HISTORY:
            raise InputError(
                f"The history must be (time, *batch, size) with {_SHORTEST_HISTORY} times or more, "
                f"not {tuple(states.shape)}. Simulate for longer."
            )
        return states.reshape(len(states), -1, states.shape[-1])


def _by_record(values: Tensor, error: Tensor | None) -> list[tuple[Tensor, Tensor | None]]:
    """The values (*batch, observed) and their error, as one pair for each record."""
    rows = values.reshape(-1, values.shape[-1])
    errors = [None] * len(rows) if error is None else error.reshape(rows.shape)
    return list(zip(rows, errors, strict=True))


def _unmoved(ensemble: Ensemble) -> Ensemble:
    return ensemble
