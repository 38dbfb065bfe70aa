"""The inflation of the QG ensemble, which follows from the flow's climate and is not learnt."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core.tensors import to_complex, to_real
from cgfilter.filters.ensemble.gain import centred
from cgfilter.filters.ensemble.members import Ensemble
from cgfilter.filters.ensemble.smoother import PastEnsemble
from cgfilter.qg.ensemble_constants import CONSTANTS
from cgfilter.qg.localisation import FlowGain
from cgfilter.qg.members import ModelTables, shocks


@dataclass(frozen=True, eq=False)
class ClimateInflation:
    """Puts back the variance that spurious correlations remove, but none beyond a mode's climate.

    A little more comes as draws from the climate, which lead in directions that the members lack.
    """

    tables: ModelTables
    generator: torch.Generator

    def __call__(self, ensemble: Ensemble, gains: Sequence[FlowGain]) -> Ensemble:
        """The `ensemble` that these `gains` have corrected, and its past, inflated."""
        lost = torch.stack([gain.sampling_loss for gain in gains]).sum(0)
        past = []
        for earlier in ensemble.past:
            # It took only this share of the correction, and so its square of the loss.
            share = self.lag_taper(earlier, ensemble.past[-1])
            widening = (1 + share**2 * lost).sqrt()
            past.append(replace(earlier, anomalies=earlier.anomalies * widening))
        return replace(ensemble, members=self._restored(ensemble.members, lost), past=tuple(past))

    def lag_taper(self, earlier: PastEnsemble, newest: PastEnsemble) -> float:
        """Covariances are tapered in time as in space, since far ones are mostly sampling error."""
        age = (newest.times[0] - earlier.times[0]) * self.tables.model.scales.decay
        size = earlier.anomalies.shape[-2]
        # Spurious correlations fall as 1 / sqrt(size), so more members can reach farther back.
        fading = CONSTANTS.lag_fading * math.sqrt(size / CONSTANTS.usual_size)
        return math.exp(-age / fading)

    def _restored(self, members: Tensor, lost: Tensor) -> Tensor:
        """With the share `lost` (*batch, 1, 1) of their variance put back."""
        climate = self.tables.climate
        anomalies = self.tables.model.by_layer(to_complex(centred(members)))
        top = torch.view_as_real(anomalies[..., :1, :])  # (*batch, member, 1, mode, 2)
        top_variance = top.square().mean(-4, keepdim=True).sum(-1)
        climate_variance = climate.data[:, 0, 0].real.square()

        room = (1 - top_variance / climate_variance).clamp(min=0)
        widening = anomalies * (lost[..., None] / 2 * room)  # sqrt(1 + x) is about 1 + x / 2

        # `shocks` gives both the real and the imaginary part of a mode the climate's variance.
        relative_variance = top_variance.sum(-1) / (2 * climate_variance.sum())
        amplitude = (CONSTANTS.fresh_share * lost * relative_variance).sqrt()
        fresh = amplitude * shocks(climate, members, self.generator)
        return members + to_real(widening.flatten(-2)) + fresh
