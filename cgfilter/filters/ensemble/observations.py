"""What was observed, set beside the members: values of a function, or the fixes of tracers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.tensors import from_real, like, to_real
from cgfilter.filters.ensemble.gain import EnsembleGain, Misfit, centred, misfit_of, with_correction
from cgfilter.filters.ensemble.members import Ensemble
from cgfilter.filters.ensemble.places import tracer_periods
from cgfilter.filters.ensemble.tracers import Legs, Rows, TracerNoises
from cgfilter.models.observing import Observer, TracerObserver, ValueObserver

_DIFFUSION_BOUNDS = (0.03, 1e4)  # of the tracers' unresolved motion, over that of their own noise


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """Observed values beside an ensemble. The methods serve instruments that the members carry."""

    misfit: Misfit
    places: Tensor | None = None
    """(*batch, value, dimensions), unless they follow from `operator`."""
    operator: Callable[[Tensor], Tensor] | None = None
    """From real states to the values, up to a constant; 0 for a missing one."""
    is_empty: bool = False
    """Whether every value is missing."""
    known_share: float = 1.0
    """Of the variance of the values' errors. The rest is a white stand-in for errors that last,
    and overstates them at any one time."""

    def corrected(self, ensemble: Ensemble, gain: EnsembleGain) -> Ensemble:
        """With the members' instruments corrected by `gain`."""
        return ensemble

    def learnt(self, ensemble: Ensemble) -> Ensemble:
        """With what the innovations say of the instruments' errors."""
        return ensemble

    def restarted(self, ensemble: Ensemble) -> Ensemble:
        """With the instruments ready for the next forecast."""
        return ensemble


@dataclass(frozen=True, eq=False, kw_only=True)
class LegComparison(Comparison):
    """Its first values are the ends of the tracers' legs."""

    tracers: TracerNoises
    rows: Rows
    """Those values."""
    goals: Tensor
    """The fixes, carried to the time of the analysis; (*batch, 1, 2 tracers)."""
    all_replaced: bool
    """Whether every tracer goes on from an exact fix, wherever the members have it."""
    learn: Callable[[Legs], Legs]
    """Adapts their diffusion to these rows."""

    def corrected(self, ensemble: Ensemble, gain: EnsembleGain) -> Ensemble:
        if self.all_replaced:
            return ensemble
        legs = legs_of(ensemble)
        carried = with_correction(legs.carried, gain.of_values(centred(legs.carried)))
        return replace(ensemble, legs=replace(legs, carried=carried))

    def learnt(self, ensemble: Ensemble) -> Ensemble:
        return replace(ensemble, legs=self.learn(legs_of(ensemble)))

    def restarted(self, ensemble: Ensemble) -> Ensemble:
        legs, used = legs_of(ensemble), self.rows.weights > 0
        return replace(ensemble, legs=legs.restarted(self.tracers, legs.carried, self.goals, used))


def legs_of(ensemble: Ensemble) -> Legs:
    """Those of an ensemble that carries tracers."""
    assert ensemble.legs is not None
    return ensemble.legs


@dataclass(frozen=True, eq=False)
class Values:
    """The `values` (observed,) of a function of the state, with their own `error` if given."""

    observer: ValueObserver
    values: Tensor
    error: Tensor | None

    def __call__(self, start: Ensemble, end: Ensemble, passes: int) -> Comparison:
        """Beside the members at the `end` of their forecast."""
        error = like(self.observer.error, self.values) if self.error is None else self.error
        missing = self.values.isnan()
        return Comparison(
            misfit=misfit_of(self.observer(end.members), self.values, error * passes**0.5),
            operator=real_operator(self.observer, end.members, missing),
            is_empty=bool(missing.all()),
        )


@dataclass(frozen=True, eq=False)
class TracerFixes:
    """The fixes that wait in the members' `Legs`."""

    tracers: TracerObserver

    def __call__(self, start: Ensemble, end: Ensemble, passes: int) -> Comparison:
        """Beside where the members have carried the tracers by the `end` of their forecast."""
        tracers, legs = self.tracers, legs_of(end)
        goals = legs.fix.nan_to_num()[None]
        rows = legs.rows(tracers, legs.carried, goals)
        misfit = rows.whitened(passes)
        middles = rows.places[:: len(legs.periods)].flatten()  # each coordinate repeats the place

        def operator(states: Tensor) -> Tensor:
            """A leg as the velocity at its middle, times the duration that fits the members."""
            speeds = centred(tracers.velocity(end.members, middles))
            duration = (speeds * misfit.anomalies).sum(0) / speeds.square().sum(0)
            return tracers.velocity(from_real(states, end.members.is_complex()), middles) * duration

        least, most = (bound * tracers.noise**2 for bound in _DIFFUSION_BOUNDS)
        learnt_shares = legs.learnt_share(tracers, rows)[rows.weights > 0]
        return LegComparison(
            misfit=misfit,
            places=rows.places,
            operator=operator,
            is_empty=not len(learnt_shares),
            known_share=1 - float(learnt_shares.mean()),
            tracers=tracers,
            rows=rows,
            goals=goals,
            all_replaced=not tracers.position_error and bool(legs.fix.isfinite().all()),
            learn=lambda later: later.learnt_from_runs(rows, (least, most)),
        )


def first_legs(tracers: TracerObserver, positions: Tensor, size: int) -> Legs:
    """From the first fixes, for `size` members."""
    diffusion = _DIFFUSION_BOUNDS[0] * tracers.noise**2
    return Legs.starting(tracers, positions, size, diffusion, tracer_periods(tracers))


def real_operator(
    observer: ValueObserver, members: Tensor, missing: Tensor | None = None
) -> Callable[[Tensor], Tensor]:
    """From states like `members` to their values, both as real; 0 for the `missing` ones."""

    def operator(states: Tensor) -> Tensor:
        values = observer(from_real(states, members.is_complex()))
        return to_real(values if missing is None else torch.where(missing, 0, values))

    return operator


def require_fitting(observer: Observer, members: Tensor, values: Tensor) -> None:
    """Refuse `values` (observed,) that `observer` could not have seen of these `members`."""
    count = values.shape[-1]
    if isinstance(observer, ValueObserver):
        predicted = observer(members)
        if (predicted.shape[-1], predicted.is_complex()) != (count, values.is_complex()):
            raise InputError(
                f"observe gives {predicted.shape[-1]} values of {predicted.dtype}, but the "
                f"observations have {count} of {values.dtype}."
            )
    elif count % len(observer.extent) or values.is_complex():
        raise InputError(f"Tracers need real (x 0, y 0, x 1, ...); not {count} of {values.dtype}.")
