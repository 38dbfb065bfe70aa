"""The inflation for any model, which is learnt from the innovations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core.tensors import from_real, like, to_real
from cgfilter.filters.ensemble.adaptation import Adaptation, log_inflation
from cgfilter.filters.ensemble.gain import MEMBER, random_rotation, rotated
from cgfilter.filters.ensemble.localiser import TrustedGain
from cgfilter.filters.ensemble.members import Ensemble
from cgfilter.filters.ensemble.smoother import PastEnsemble


@dataclass(frozen=True, eq=False)
class LearntInflation:
    """Widens each variable as `adaptation` says, mixes the members, and goes on learning.

    Args:
        fixed: A factor on the variance, in place of the learnt ones.
        climate_variance: Of each real variable, beyond which none is inflated.
        generator: For the mixing.
    """

    fixed: float | None
    climate_variance: Tensor | None
    generator: torch.Generator

    def __call__(self, ensemble: Ensemble, gains: Sequence[TrustedGain]) -> Ensemble:
        """The `ensemble` that these `gains` have corrected, inflated and mixed."""
        members = to_real(ensemble.members)
        size = len(members)
        mean = members.mean(MEMBER)
        anomalies = members - mean
        widening = self._widening(anomalies, ensemble.adaptation, gains[-1])
        # One rotation serves all that is correlated with the members.
        rotation = random_rotation(size, members, self.generator)
        members = mean + rotated(anomalies * widening, *rotation)
        past = []
        for earlier in ensemble.past:
            taper = earlier.taper / float(widening.mean())
            past.append(
                replace(earlier, anomalies=rotated(earlier.anomalies, *rotation), taper=taper)
            )
        legs = ensemble.legs
        if legs is not None:
            centre = legs.carried.mean(MEMBER)
            legs = replace(legs, carried=centre + rotated(legs.carried - centre, *rotation))
        adaptation = ensemble.adaptation.after(gains[-1].evidence, size)
        members = from_real(members, ensemble.members.is_complex())
        return Ensemble(members, adaptation, legs, tuple(past))

    def lag_taper(self, earlier: PastEnsemble, newest: PastEnsemble) -> float:
        """It undoes the inflation since, which added nothing that the past could know of."""
        return earlier.taper

    def _widening(self, anomalies: Tensor, learnt: Adaptation, gain: TrustedGain) -> Tensor:
        """The factor on each variable's anomalies."""
        if self.fixed is not None:
            return anomalies.new_full((), math.sqrt(self.fixed))
        excess = gain.local.by_variable(gain.evidence.excess(len(anomalies)))
        asked = gain.known_share * learnt.asked(excess)
        signal = gain.evidence.usual_signal()
        exponent = log_inflation(asked, gain.sampling_share, gain.reach, signal)
        if self.climate_variance is not None:
            variance = anomalies.square().sum(MEMBER) / (len(anomalies) - 1)
            room = (like(self.climate_variance, variance) / variance).log().nan_to_num(0, 0, 0)
            exponent = torch.minimum(exponent, room.clamp(min=0))
        return (exponent / 2).exp()  # from the variance to the anomalies
