"""A causal filter whose forecast is the whole truncated quasi-geostrophic model."""

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.covariance import PerModeCovariance
from cgfilter.core.errors import InputError
from cgfilter.core.kalman import KalmanFilter
from cgfilter.core.observations import Step
from cgfilter.core.transition import Transition
from cgfilter.flows.qg import QGFlow
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.forecast import Forecast, ForecastErrors
from cgfilter.qg.surface import SurfaceTransition


class NonlinearFilter(KalmanFilter):
    """The mean follows `flow`, truncated to the modes of `model`, and a per-mode gain corrects it.

    `model` says what is observed, and gives a first guess of the forecast's errors; pass the
    filter to `cgfilter.tune` to fit them and the `inflation` of the observation variance. The gain
    is a Kalman gain for those errors, shortened wherever it would overshoot, so it cannot blow up.
    """

    model: LinearEigenmodeLSM

    def __init__(
        self,
        model: LinearEigenmodeLSM,
        flow: QGFlow,
        *,
        inflation: float = 4.0,
    ) -> None:
        if not isinstance(model, LinearEigenmodeLSM) or model.layers != flow.layers:
            raise InputError(
                f"{type(self).__name__} needs a LinearEigenmodeLSM with the flow's layers."
            )
        super().__init__(model, covariance=PerModeCovariance(refresh=32), inflation=inflation)
        self.flow = flow
        self._use(first_guess(model))

    def _use(self, errors: ForecastErrors) -> None:
        if errors.growth.shape != self.model.eigenvectors.shape:
            raise InputError("The tuning was made for other modes or layers than the model's.")
        self._errors, self._forecast = errors, Forecast(self.flow, self.model.modes, errors)

    def _discretise(self, step: Step, mean: Tensor, scheme: str) -> Transition:
        return SurfaceTransition(self.model._surface, step, self._forecast.over(step.dt, mean))


def first_guess(model: LinearEigenmodeLSM) -> ForecastErrors:
    """Errors that grow to the climate's size in its decorrelation time, and an eddy viscosity."""
    climate = model.stationary()
    covariance, mean = 2 * climate._matrix.packed().data, climate.mean.view(model.layers, -1)
    decay = model.gamma.mean(-1)
    k_squared = model.modes.k_squared.to(decay)
    viscosity = decay.median() * k_squared / k_squared.max()
    damping = -viscosity[:, None, None] * linalg.identity(covariance)
    closure = torch.cat([damping, -damping @ mean.T[..., None]], -1)
    growth = 2 * decay[:, None, None] * covariance
    power = 2 * (k_squared * covariance[:, 0, 0].real).sum()
    fastest = float(power.sqrt()) * model.modes.radius  # the rms speed, at the largest wavenumber
    return ForecastErrors(
        closure, 0.01 * growth, decay[:, None].repeat(1, 2), growth, 0.3 / fastest
    )
