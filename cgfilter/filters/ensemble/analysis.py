"""The analysis of one record at one time: correction, inflation, and what is learnt."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core.errors import (
    InputError,
)
from cgfilter.core.tensors import (
    from_real,
    like,
    to_real,
)
from cgfilter.filters.ensemble.adaptation import Adaptation, cross_layer_trust, log_inflation
from cgfilter.filters.ensemble.gain import (
    MEMBER,
    centred,
    misfit_of,
    random_turn,
    turned,
    with_correction,
)
from cgfilter.filters.ensemble.localisation import LocalGain
from cgfilter.filters.ensemble.localiser import Localiser, ObservationLayout
from cgfilter.filters.ensemble.members import Ensemble
from cgfilter.filters.ensemble.places import tracer_periods
from cgfilter.filters.ensemble.tracers import Legs
from cgfilter.models.observing import Observer, TracerObserver, ValueObserver

_DIFFUSION_BOUNDS = (0.03, 1e4)  # of the tracers' unresolved motion, over that of their own noise


@dataclass(frozen=True, eq=False)
class EnsembleAnalysis:
    """Corrects an ensemble by what `observer` saw."""

    observer: Observer
    localiser: Localiser
    localisation: float | None
    """A fixed width of the taper, in place of the learnt one."""
    inflation: float | None
    """A fixed factor on the variance, in place of the learnt ones."""
    climate_variance: Tensor | None
    """Of each real variable, beyond which none is inflated."""

    def layout(self, members: Tensor, values: Tensor) -> ObservationLayout:
        """For the first `members` (member, size), and observations like `values`."""
        count, predict = values.shape[-1], None
        if isinstance(self.observer, ValueObserver):
            predicted, predict = self.observer(members), self._predictor(members)
            if (predicted.shape[-1], predicted.is_complex()) != (count, values.is_complex()):
                raise InputError(
                    f"observe gives {predicted.shape[-1]} values of {predicted.dtype}, but the "
                    f"observations have {count} of {values.dtype}."
                )
        elif count % len(self.observer.extent) or values.is_complex():
            raise InputError(
                f"Tracers need real (x 0, y 0, x 1, ...); not {count} of {values.dtype}."
            )
        return self.localiser.layout(members, to_real(values).shape[-1], predict)

    def first(
        self,
        members: Tensor,
        values: Tensor,
        error: Tensor | None,
        layout: ObservationLayout,
        generator: torch.Generator,
    ) -> Ensemble:
        """The ensemble of these `members`, given the first observation."""
        tracers = self.observer
        if not isinstance(tracers, TracerObserver):
            record = Ensemble(members, Adaptation())
            return self._given_values(record, values, error, layout, generator)
        diffusion = _DIFFUSION_BOUNDS[0] * tracers.noise**2
        legs = Legs.starting(tracers, values, len(members), diffusion, tracer_periods(tracers))
        return Ensemble(members, Adaptation(), legs)

    def __call__(
        self,
        record: Ensemble,
        values: Tensor,
        error: Tensor | None,
        dt: float,
        layout: ObservationLayout,
        generator: torch.Generator,
    ) -> Ensemble:
        """The forecast `record` given `values` (observed,), which came `dt` after the last."""
        if isinstance(self.observer, TracerObserver):
            return self._given_fixes(record, values, dt, layout, generator)
        return self._given_values(record, values, error, layout, generator)

    def _given_values(
        self,
        record: Ensemble,
        values: Tensor,
        error: Tensor | None,
        layout: ObservationLayout,
        generator: torch.Generator,
    ) -> Ensemble:
        """After the analysis of `values` of the function `observe`."""
        assert isinstance(self.observer, ValueObserver)
        missing = values.isnan()
        if bool(missing.all()):
            return record
        error = like(self.observer.error, values) if error is None else error
        misfit = misfit_of(self.observer(record.members), values, error)
        predict = self._predictor(record.members, missing)
        width = self._width(record, layout)
        gain = self.localiser.gain(record.members, misfit, layout, width, predict)
        return self._analysed(record, gain, generator)

    def _given_fixes(
        self,
        record: Ensemble,
        fixes: Tensor,
        dt: float,
        layout: ObservationLayout,
        generator: torch.Generator,
    ) -> Ensemble:
        """After the analysis of the legs that end at these `fixes`, `dt` after the last time."""
        tracers = self.observer
        assert isinstance(tracers, TracerObserver) and record.legs is not None
        legs = record.legs.after(tracers, fixes, dt)
        goals = legs.fix.nan_to_num()[None]
        rows, carried = legs.rows(tracers, legs.carried, goals), legs.carried
        used = rows.weights > 0
        if not bool(used.any()):
            return replace(record, legs=legs.restarted(tracers, carried, goals, used))
        is_complex, misfit = record.members.is_complex(), rows.whitened()
        middles = rows.places[:: len(legs.periods)].flatten()

        def predict(states: Tensor) -> Tensor:
            """A leg as the velocity at its middle, times the duration that fits the members."""
            speeds = centred(tracers.velocity(record.members, middles))
            factor = (speeds * misfit.anomalies).sum(0) / speeds.square().sum(0)
            return tracers.velocity(from_real(states, is_complex), middles) * factor

        width = self._width(record, layout)
        gain = self.localiser.gain(record.members, misfit, layout, width, predict, rows.places)
        if tracers.position_error or not bool(legs.fix.isfinite().all()):
            carried = with_correction(carried, gain.of_values(centred(carried)))
        least, most = (bound * tracers.noise**2 for bound in _DIFFUSION_BOUNDS)
        legs = legs.learnt(tracers, rows, 1.0, (least, most))
        record = replace(record, legs=legs.restarted(tracers, carried, goals, used))
        return self._analysed(record, gain, generator)

    def _analysed(self, record: Ensemble, gain: LocalGain, generator: torch.Generator) -> Ensemble:
        """With the members and their past corrected by `gain`, inflated and turned."""
        members, size = to_real(record.members), len(record.members)
        mean = members.mean(MEMBER)
        anomalies = members - mean
        correction = gain.correction(anomalies)
        sampling_share = gain.nearby_signal() / size
        removed = 1 - _power(anomalies + correction[1:]) / _power(anomalies)
        removed = removed.nan_to_num(0, 0, 0).clamp(min=0)
        reach = (removed / gain.evidence.usual_signal()).nan_to_num(0, 0, 0).clamp(max=1)
        trust = cross_layer_trust(
            removed, sampling_share, reach, self.localiser.layer_sizes(members)
        )
        correction = trust * correction
        anomalies = anomalies + correction[1:]
        if self.inflation is None:
            excess = gain.by_variable(gain.evidence.excess(size))
            exponent = log_inflation(record.adaptation.inflation, excess, sampling_share, reach)
            widening = (self._within_climate(exponent, anomalies) / 2).exp()
        else:
            widening = torch.full_like(mean, math.sqrt(self.inflation))
        turn = random_turn(size, members, generator)
        members = mean + correction[0] + turned(anomalies * widening, *turn)
        past = []
        for earlier in record.past:
            earlier = earlier.corrected(earlier.taper * trust * gain.correction(earlier.anomalies))
            taper = earlier.taper / float(widening.mean())
            past.append(replace(earlier, anomalies=turned(earlier.anomalies, *turn), taper=taper))
        legs = record.legs
        if legs is not None:
            centre = legs.carried.mean(MEMBER)
            legs = replace(legs, carried=centre + turned(legs.carried - centre, *turn))
        members = from_real(members, record.members.is_complex())
        return Ensemble(members, record.adaptation.after(gain.evidence, size), legs, tuple(past))

    def _within_climate(self, exponent: Tensor, anomalies: Tensor) -> Tensor:
        if self.climate_variance is None:
            return exponent
        variance = _power(anomalies) / (len(anomalies) - 1)
        room = (like(self.climate_variance, variance) / variance).log().nan_to_num(0, 0, 0)
        return torch.minimum(exponent, room.clamp(min=0))

    def _width(self, record: Ensemble, layout: ObservationLayout) -> float:
        if self.localisation is not None:
            return min(self.localisation, 1e9 * layout.width)
        return layout.width * math.exp(record.adaptation.width)

    def _predictor(
        self, members: Tensor, missing: Tensor | None = None
    ) -> Callable[[Tensor], Tensor]:
        """`observe` from real states to real values, with 0 for the `missing` ones."""

        def predict(states: Tensor) -> Tensor:
            assert isinstance(self.observer, ValueObserver)
            values = self.observer(from_real(states, members.is_complex()))
            return to_real(values if missing is None else torch.where(missing, 0, values))

        return predict


def _power(anomalies: Tensor) -> Tensor:
    return anomalies.square().sum(MEMBER)
