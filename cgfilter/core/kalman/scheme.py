"""The two ways to take a time step: the discrete Kalman filter's, and the paper's explicit one."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from cgfilter.core import linalg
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
        """Shorten the correction R H^T r of an approximate covariance where it would overshoot.

        The true gain has r^T H R+ H^T r <= r^T r, so this leaves it alone. Any other is scaled to
        meet that bound (Polyak's step), under which a correction cannot increase a noiseless error.

        Args:
            correction: R H^T r, (*batch, hidden).
            adjoint: H^T r, (*batch, hidden).
            innovation: r, whitened (*batch, observed).
        """
        misfit = torch.linalg.vecdot(innovation, innovation) + torch.finfo(innovation.dtype).tiny
        scale = misfit / torch.maximum(misfit, torch.linalg.vecdot(adjoint, correction))
        return correction * scale.unsqueeze(-1)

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
        """G = R+ F^T (F R+ F^T + Q)^-1, and in Joseph's form the covariance that it leaves."""
        R, F, Q = covariance.data, *(m.shaped_as(covariance).data for m in (propagator, noise))
        eye = linalg.identity(R)
        factor = linalg.cholesky(propagate(propagator, covariance, noise).data)
        inverse = linalg.divide(eye.expand_as(factor), factor)
        gain = linalg.product(linalg.divide(linalg.product(R, F), factor), inverse)
        # (I - G F) R+ (I - G F)^T + G Q G^T is a sum of positive terms, whatever the rounding.
        rest = linalg.sandwich(eye - linalg.product(gain, F.mH), R)
        return gain, rest + linalg.sandwich(gain, Q)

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
