"""The two ways to take a time step: the discrete Kalman filter's, and the paper's explicit one."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.kalman.riccati import safe_share
from cgfilter.core.kalman.smoother import residual_covariance, smoothing_gain
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.linalg.matrices import Packed, propagate


@dataclass(frozen=True)
class Scheme:
    """Linear dynamics are integrated exactly, and the filter conditions before it predicts."""

    matrix_free: bool = False
    """Whether matrices are wanted so seldom that the mean should move without them."""
    exact: ClassVar[bool] = True

    def integrate(
        self, drift: Tensor, diffusion: Tensor, dt: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For dx = drift x dt + noise: the propagator, its integral and the noise of a step."""
        return linalg.integrate_linear(drift, diffusion, dt)

    def exponential(self, rate: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """exp(rate dt) and its integral over the step, entry by entry."""
        return torch.exp(rate * dt), torch.expm1(rate * dt) / rate

    def exact_part(self, operator: Tensor) -> Tensor:
        """What a splitting method takes out of its Euler step, to integrate it exactly."""
        return operator

    def limit(self, correction: Tensor, adjoint: Tensor, innovation: Tensor) -> Tensor:
        """The `correction` of an approximate covariance, shortened by its `safe_share`."""
        misfit = torch.linalg.vecdot(innovation, innovation)
        return correction * safe_share(misfit, adjoint, correction)

    def predict(self, transition: Transition, mean: Tensor, correction: Tensor) -> Tensor:
        """F (m + K r) + f"""
        return transition.advance(mean + correction)

    def backward_covariance(self, analysis: Packed, forecast: Packed) -> Packed:
        """Which of a step's two covariances its `backward_kernel` is made from."""
        return analysis

    def backward_offset(self, transition: Transition, analysis: Tensor, forecast: Tensor) -> Tensor:
        """The mean at the start of a step, given that the state at its end is the `forecast`."""
        return analysis

    def backward_kernel(
        self, covariance: Packed, propagator: Packed, noise: Packed
    ) -> tuple[Tensor, Tensor]:
        """The gain G of a step back, and the covariance that it leaves."""
        R, F, Q = covariance.data, *(m.shaped_as(covariance).data for m in (propagator, noise))
        gain = smoothing_gain(R, F, propagate(propagator, covariance, noise).data)
        return gain, residual_covariance(gain, R, F, Q)

    def positive(self, covariance: Packed) -> Packed:
        """One of this scheme's covariances, fit to be sampled from."""
        return covariance


@dataclass(frozen=True)
class ExplicitScheme(Scheme):
    """One Euler step of the paper's differential equations, forward and backward."""

    exact: ClassVar[bool] = False

    def integrate(
        self, drift: Tensor, diffusion: Tensor, dt: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        eye = linalg.identity(drift)
        return eye + drift * dt, eye * dt, diffusion * dt

    def exponential(self, rate: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        return 1 + rate * dt, torch.full_like(rate, dt)

    def exact_part(self, operator: Tensor) -> Tensor:
        return torch.zeros_like(operator)

    def limit(self, correction: Tensor, adjoint: Tensor, innovation: Tensor) -> Tensor:
        return correction

    def predict(self, transition: Transition, mean: Tensor, correction: Tensor) -> Tensor:
        """F m + f + K r"""
        return transition.advance(mean) + correction

    def backward_covariance(self, analysis: Packed, forecast: Packed) -> Packed:
        return forecast

    def backward_offset(self, transition: Transition, analysis: Tensor, forecast: Tensor) -> Tensor:
        return 2 * forecast - transition.advance(forecast)

    def backward_kernel(
        self, covariance: Packed, propagator: Packed, noise: Packed
    ) -> tuple[Tensor, Tensor]:
        """G = I - a1 dt - Q R^-1, with the noise Q."""
        R, F, Q = covariance.data, *(m.shaped_as(covariance).data for m in (propagator, noise))
        reversed_propagator = 2 * linalg.identity(R) - F  # I - a1 dt, since F = I + a1 dt
        relaxation = torch.linalg.solve_ex(R, Q.expand_as(R)).result.mH  # Q R^-1
        return reversed_propagator - relaxation, Q

    def positive(self, covariance: Packed) -> Packed:
        clipped = linalg.clip_positive(covariance.data)
        return covariance.holding(linalg.lift_(clipped, clipped.abs().amax(-1)))


DENSE, MATRIX_FREE, EXPLICIT = Scheme(), Scheme(matrix_free=True), ExplicitScheme()
