"""The ensemble Kalman filter: its settings, and its cycle over a batch of records."""

import math
from dataclasses import dataclass, replace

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
from cgfilter.core.linalg.composites import LowRank
from cgfilter.core.observations import Step
from cgfilter.core.posterior import Estimate
from cgfilter.core.storable import storable
from cgfilter.core.tensors import (
    ArrayLike,
    draw_seed,
    like,
    seeded,
    to_real,
)
from cgfilter.filters.ensemble.analysis import EnsembleAnalysis
from cgfilter.filters.ensemble.gain import (
    MEMBER,
    centred,
)
from cgfilter.filters.ensemble.localiser import Localiser, ObservationLayout
from cgfilter.filters.ensemble.members import Ensemble, MemberForecast, first_members
from cgfilter.filters.ensemble.model_error import ModelError
from cgfilter.filters.ensemble.smoother import PastEnsemble, ensemble_gaussian, release
from cgfilter.models.layered import LayeredModel, Stepper, checked_state, layer_slices
from cgfilter.models.observing import Observe, TracerObserver, as_observer

_SHORTEST_HISTORY = 20


@storable("ensembles")
@dataclass(frozen=True, eq=False)
class Ensembles:
    """The belief of an `EnsembleKalmanFilter`: an ensemble for each record of a `batch`."""

    records: tuple[Ensemble, ...]
    batch: tuple[int, ...]
    layout: ObservationLayout
    seed: int

    @property
    def members(self) -> Tensor:
        """(*batch, member, size)"""
        return self.stacked([record.members for record in self.records])

    def stacked(self, parts: list[Tensor]) -> Tensor:
        """One tensor for each record, as one with the batch's shape in front."""
        return torch.stack(parts).view(*self.batch, *parts[0].shape) if self.batch else parts[0]


class EnsembleKalmanFilter(Filter[Ensembles]):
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
        self.size = require_count("The ensemble's size", size, 2)
        self.lag = 0.0 if lag is None else require_positive("lag", lag, or_zero=True)
        dt = model.time_step if dt is None else dt
        self.dt = None if dt is None else require_positive("dt", dt)
        if localisation not in (None, math.inf):
            require_positive("localisation", localisation)
        if inflation is not None:
            require_positive("inflation", inflation)
        observer = as_observer(model, observe, error)
        tracers = observer if isinstance(observer, TracerObserver) else None
        self.honours_error = tracers is None
        states = None if history is None else self._checked_history(history)
        localiser = Localiser(model, states, tracers)
        model_error = climate_variance = None
        if states is not None and self.dt is not None:
            model_error = ModelError.of(model, states, self.dt, require_number("start", start))
            climate_variance = to_real(states).var((0, 1))
        self._forecast = MemberForecast(Stepper(model), self.dt, model_error, tracers)
        self._analysis = EnsembleAnalysis(
            observer, localiser, localisation, inflation, climate_variance
        )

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
        seed, batch = 0 if generator is None else draw_seed(generator), observation.shape[:-1]
        draws = first_members(prior, mean, self.size, seeded(mean, seed))
        draws = draws.expand(*batch, -1, -1).reshape(-1, *draws.shape[-2:])
        observed = _by_record(observation, error)
        layout = self._analysis.layout(draws[0], observed[0][0])
        records = [
            self._analysis.first(members, values, own, layout, seeded(mean, seed, "first"))
            for members, (values, own) in zip(draws, observed, strict=True)
        ]
        return Ensembles(tuple(records), tuple(batch), layout, seed)

    @torch.no_grad()
    def assimilate(self, belief: Ensembles, step: Step) -> Ensembles:
        records = []
        observed = _by_record(step.after, step.error)
        for record, (values, error) in zip(belief.records, observed, strict=True):
            generator = step.generator(belief.seed)  # the same for all, as if each were alone
            record = self._forecast(record, step, generator)
            if not bool(record.members.sum().isfinite()):
                raise NumericalError(f"A member blew up before t={step.end:g}. {self.remedy()}")
            records.append(self._analysis(record, values, error, step.dt, belief.layout, generator))
        return replace(belief, records=tuple(records))

    def distribution(self, belief: Ensembles) -> Gaussian:
        members = belief.members
        return ensemble_gaussian(members.mean(MEMBER), centred(to_real(members)))

    def settle(self, state: FilterState[Ensembles], emit: Callback) -> Ensembles:
        if not self.lag:
            return super().settle(state, emit)
        records = []
        for record in state.belief.records:
            members = to_real(record.members)
            mean = members.mean(MEMBER, keepdim=True)
            newest = PastEnsemble(state.index, (state.time,), mean, members - mean)
            records.append(replace(record, past=(*record.past, newest)))
        # An estimate is final once the next observation would be beyond its lag.
        until = state.time + state.dt - self.lag * (1 + 1e-6)
        return _released(replace(state.belief, records=tuple(records)), until, emit)

    def flush(self, state: FilterState[Ensembles], emit: Callback) -> Ensembles:
        return _released(state.belief, math.inf, emit)

    def remedy(self) -> str:
        return (
            "Give a shorter step dt, or more members, or the model's positions; and check that "
            "the prior and `error` are of the right size."
        )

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
    rows = values.reshape(-1, values.shape[-1])
    errors = [None] * len(rows) if error is None else error.reshape(rows.shape)
    return list(zip(rows, errors, strict=True))


def _released(belief: Ensembles, until: float, emit: Callback) -> Ensembles:
    """`emit` the estimates before the time `until`, each with all the records of the batch."""
    is_complex = belief.records[0].members.is_complex()
    settled: list[list[Estimate]] = [[] for _ in belief.records]
    records = tuple(
        replace(record, past=release(record.past, until, own.append, is_complex))
        for record, own in zip(belief.records, settled, strict=True)
    )
    for estimates in zip(*settled, strict=True):
        mean = belief.stacked([estimate.mean for estimate in estimates])
        rows = [estimate.distribution.components.matrix.tensors()[0] for estimate in estimates]
        emit(replace(estimates[0], distribution=Gaussian(mean, LowRank(belief.stacked(rows)))))
    return replace(belief, records=records)
