"""The QG ensemble of `adaptive=False`, which is kept for results that were made with it."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.observations import Step
from cgfilter.core.tensors import like, to_complex, to_real
from cgfilter.filters.ensemble.gain import MEMBER, Misfit
from cgfilter.qg.ensemble_cycle import EnsembleBelief, EnsembleCycle
from cgfilter.qg.forecast import ForecastErrors
from cgfilter.qg.localisation import FlowGain, Taper, corrected
from cgfilter.qg.members import shocks

_WIDTH = 4.3  # of the taper, times the largest wavenumber
_GAIN_SHARE = 0.5  # for the anomalies: the deterministic update to first order
SEARCH_START = {"damping": 0.1, "model_noise": 0.5}
"""Of its tuning, which fits a closure too."""


def was_tuned_for_velocities(errors: ForecastErrors) -> bool:
    """Whether these errors are of this cycle. A stored tuning tells so only by lacking a field."""
    return errors.diffusion is None


class DisplacementsAsVelocities(EnsembleCycle):
    """An analysis at the start of every step, by the linear operator of the other filters."""

    def __call__(
        self, belief: EnsembleBelief, step: Step, transition: Callable[[], Transition]
    ) -> tuple[EnsembleBelief, Tensor, Tensor]:
        linear, mean, modes = transition(), to_real(belief.mean), self.model.modes
        seen = linalg.product(self._top(belief.anomalies), linear.observation())
        innovation = linear.residual(mean)
        misfit = Misfit(seen, innovation, torch.ones_like(innovation))
        width = self.localisation or _WIDTH / modes.radius
        taper = Taper(self._grid(mean), width, like(torch.ones_like(modes.k_squared), mean))
        places = self.model.network.places(step.before).nan_to_num()
        gain = FlowGain(taper, places, misfit, _GAIN_SHARE)
        members = corrected(mean[..., None, :] + belief.anomalies, gain.of_flows)
        forecast = self.forecaster.over(step.dt, mean)
        noise = shocks(forecast.shock, members, step.generator(belief.seed))
        ends = forecast.advance(members).add(noise, alpha=math.sqrt(self.model_noise))
        expected = ends.mean(MEMBER)
        after = replace(belief, mean=to_complex(expected), anomalies=ends - expected[..., None, :])
        return after, members.mean(MEMBER), expected
