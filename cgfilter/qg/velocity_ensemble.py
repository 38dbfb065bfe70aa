"""The QG ensemble of `adaptive=False`, which is kept for results that were made with it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.observations import Step
from cgfilter.core.tensors import like, to_complex, to_real
from cgfilter.filters.ensemble.gain import MEMBER, Misfit, with_correction
from cgfilter.filters.ensemble.members import Ensemble
from cgfilter.filters.ensemble.observations import Comparison
from cgfilter.flows.transforms import MatrixGrid
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.ensemble_belief import EnsembleBelief
from cgfilter.qg.forecast import Forecast
from cgfilter.qg.localisation import Taper
from cgfilter.qg.members import shocks

_WIDTH = 4.3  # of the taper, times the largest wavenumber
_GAIN_SHARE = 0.5  # for the anomalies: the deterministic update to first order
SEARCH_START = {"damping": 0.1, "model_noise": 0.5}
"""Of its tuning, which fits a closure too."""


@dataclass(frozen=True, eq=False)
class DisplacementsAsVelocities:
    """An analysis at the start of every step, by the linear operator of the other filters."""

    model: LinearEigenmodeLSM
    forecaster: Forecast
    grid: MatrixGrid
    localisation: float | None
    model_noise: float

    def __call__(
        self, belief: EnsembleBelief, step: Step, linear: Transition
    ) -> tuple[EnsembleBelief, Tensor, Tensor]:
        """The belief after `step`, and the real mean as analysed at its start and as forecast."""
        mean, modes = to_real(belief.mean), self.model.modes
        top_anomalies = belief.anomalies[..., : 2 * len(modes)]
        predicted = linalg.product(top_anomalies, linear.observation())
        innovation = linear.residual(mean)
        comparison = Comparison(
            misfit=Misfit(predicted, innovation, torch.ones_like(innovation)),
            places=self.model.network.places(step.before).nan_to_num(),
        )
        width = self.localisation or _WIDTH / modes.radius
        no_emphasis = like(torch.ones_like(modes.k_squared), mean)
        taper = Taper(self.grid, width, no_emphasis, _GAIN_SHARE)
        members = mean[..., None, :] + belief.anomalies
        gain = taper(Ensemble(members), comparison)
        members = with_correction(members, gain.correction)

        forecast = self.forecaster.over(step.dt, mean)
        noise = shocks(forecast.shock, members, step.generator(belief.seed))
        ends = forecast.advance(members).add(noise, alpha=math.sqrt(self.model_noise))
        expected = ends.mean(MEMBER)
        after = replace(belief, mean=to_complex(expected), anomalies=ends - expected[..., None, :])
        return after, members.mean(MEMBER), expected
