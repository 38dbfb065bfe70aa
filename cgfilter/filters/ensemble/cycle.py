"""The cycle of every ensemble filter and smoother here, and the four pieces that plug into it.

| Piece | For any model | For the QG flow, in `cgfilter.qg` |
|---|---|---|
| forecast | `members.MemberForecast` | `members.FlowForecast` |
| observations | `observations.Values` and `TracerFixes` | `window.WindowObservations` |
| localiser | `localiser.LearntTaper` | `localisation.Taper` |
| inflation | `inflation.LearntInflation` | `inflation.ClimateInflation` |
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

from torch import Tensor

from cgfilter.core.tensors import from_real, to_real
from cgfilter.filters.ensemble.gain import EnsembleGain, with_correction
from cgfilter.filters.ensemble.members import Ensemble
from cgfilter.filters.ensemble.observations import Comparison
from cgfilter.filters.ensemble.smoother import PastEnsemble

G = TypeVar("G", bound=EnsembleGain)
G_contra = TypeVar("G_contra", bound=EnsembleGain, contravariant=True)


class Inflation(Protocol[G_contra]):
    """Makes up for the sampling error of a small ensemble."""

    def __call__(self, ensemble: Ensemble, gains: Sequence[G_contra]) -> Ensemble:
        """The `ensemble` that these `gains` have corrected, with the spread that it should have."""

    def lag_taper(self, earlier: PastEnsemble, newest: PastEnsemble) -> float:
        """The share of its correction that an `earlier` estimate takes."""


@dataclass(frozen=True, eq=False)
class Cycle(Generic[G]):
    """Takes an ensemble from one analysis to the next.

    Over a long interval the values are far from linear in the state. They are then used in several
    passes, each at that many times their variance (Emerick and Reynolds). All but the last correct
    the members at the start of the interval, which then run again.

    Args:
        forecast: Runs the members to the end of the interval, with the same noise at every call.
        observations: Sets what was observed beside the members, given those at the start and at
            the end, and the number of passes.
        localiser: Builds the gain that corrects these members by that comparison.
        inflation: Restores the spread afterwards.
        passes: Their number.
    """

    forecast: Callable[[Ensemble], Ensemble]
    observations: Callable[[Ensemble, Ensemble, int], Comparison]
    localiser: Callable[[Ensemble, Comparison], G]
    inflation: Inflation[G]
    passes: int = 1

    def __call__(self, ensemble: Ensemble) -> tuple[Ensemble, Tensor]:
        """The ensemble after the analysis, and the members as they were forecast without it."""
        gains: list[G] = []
        for remaining in reversed(range(self.passes)):
            forecast = self.forecast(ensemble)
            comparison = self.observations(ensemble, forecast, self.passes)
            if comparison.is_empty:
                return comparison.restarted(forecast), forecast.members
            if not remaining:  # the last pass corrects the end of the interval, and not its start
                ensemble = forecast
            if not gains:  # later innovations have been fitted once, and would look too small
                first, first_forecast = comparison, forecast.members
            gain = self.localiser(ensemble, comparison)
            ensemble = comparison.corrected(ensemble, gain)
            ensemble = self._smoothed(_analysed(ensemble, gain), gain)
            gains.append(gain)
        ensemble = comparison.restarted(first.learnt(ensemble))
        return self.inflation(ensemble, gains), first_forecast

    def _smoothed(self, ensemble: Ensemble, gain: G) -> Ensemble:
        """Each past estimate is corrected too, by its covariance with the present values."""
        past = []
        for earlier in ensemble.past:
            taper = self.inflation.lag_taper(earlier, ensemble.past[-1])
            past.append(earlier.corrected(taper * gain.of_states(earlier.anomalies)))
        return replace(ensemble, past=tuple(past))


def _analysed(ensemble: Ensemble, gain: EnsembleGain) -> Ensemble:
    members = with_correction(to_real(ensemble.members), gain.correction)
    return replace(ensemble, members=from_real(members, ensemble.members.is_complex()))
