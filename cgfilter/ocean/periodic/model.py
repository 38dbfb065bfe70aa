"""Periodic eddies and a uniform current, observed by drifters that each keep their own clock."""

import math

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.inputs import ArrayLike, as_floating
from cgfilter.core.kalman.covariance import CovarianceForm, DenseCovariance
from cgfilter.core.kalman.scheme import DENSE, Scheme
from cgfilter.core.kalman.transition import Layout, Transition
from cgfilter.core.noise import FullNoise
from cgfilter.core.observations import Step
from cgfilter.core.tensors import to_real
from cgfilter.flows.modes import Modes
from cgfilter.io.units import DAY
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.sea import OceanCalibration
from cgfilter.ocean.model.smoother import LegModel, LegRecord, LegTransition
from cgfilter.qg.eigenmode import LinearDynamics, LinearEigenmodeLSM

_NEGLIGIBLE_EXCESS = 0.1  # of a step: a leg that is longer by no more counts as one step
_LEAST_DECAY = 1e-4  # decorrelation times, below which the formulas of a time mean cancel badly


class _WithUniform(Modes):
    """The modes, after the wavenumber 0."""

    def __init__(self, radius: int) -> None:
        super().__init__(radius)
        self.kx, self.ky = (torch.cat([k.new_zeros(1), k]) for k in (self.kx, self.ky))


class DrifterLSM(LinearEigenmodeLSM, LegModel):
    """The eigenmode model with the uniform current u + i v as the top layer's first coefficient.

    A leg measures the mean velocity along its way. Averaging a wave along the chord d multiplies
    it by sin(k.d / 2) / (k.d / 2). Averaging over a time s longer than the step multiplies it by
    (1 - exp(-gamma s / 2)) / (gamma s / 2), and leaves a remainder that joins the noise. So does
    the flow beyond the modes, which legs a distance r apart share by exp(-radius r).

    Inside the model the box's side is 2 pi, and the unit of time is a day.

    Args:
        area: The box, the layers and the modes.
        calibration: The statistics of the flow and of the buoys' errors.
        legs: The observations.
        steps: Those that the filter stops at, in order.
        device: Of the model's tensors.

    Attributes:
        length: The model's unit of length, in metres.
        speed: Its unit of speed, in m/s.
        top_variance: (mode,), the prior variance of the top layer's coefficients.
    """

    def __init__(
        self,
        area: Survey,
        calibration: OceanCalibration,
        legs: BuoyLegs,
        steps: np.ndarray,
        device: torch.device,
    ) -> None:
        radius = area.ocean.radius
        self.length = area.box / (2 * math.pi)
        self.speed = self.length / DAY
        eddies = calibration.eddies(area.flow, Modes(radius), area.box)
        eye = torch.eye(eddies.layers, dtype=torch.float64, device="cpu")
        ones, zeros = torch.ones_like(eye[0]), torch.zeros_like(eye[0])
        rate = DAY / calibration.current_time * ones
        # Two components, each of this rms. The slots of the deeper layers are never looked at.
        sigma = (4 * rate).sqrt() * calibration.current_speed / self.speed

        def joined(first: Tensor, rest: Tensor) -> Tensor:
            """The uniform current's entry, and then the eddies'."""
            return torch.cat([first[None].to(rest.dtype), rest]).to(device)

        super().__init__(
            _WithUniform(radius),
            joined(eye, eddies.eigenvectors),
            joined(rate, eddies.gamma),
            joined(zeros, eddies.omega),
            joined(zeros, eddies.forcing),
            joined(sigma, eddies.sigma),
            correlation=None if eddies.correlation is None else joined(eye, eddies.correlation),
        )
        self.prior = self.stationary()
        self.top_variance = self.prior.variance[: len(self.modes)]
        self.inflation = calibration.inflation
        self._noise = calibration.noise / self.speed
        self._unresolved = calibration.unresolved_speed / self.speed
        self._k = torch.stack([self.modes.kx, self.modes.ky]).to(self.gamma)
        # (u, v) = (-dpsi/dy, dpsi/dx), doubled because each mode stands for its conjugate too.
        self._curl = 2j * torch.stack([-self._k[1], self._k[0]])
        self._curl[:, 0] = self._curl.new_tensor([1, -1j])  # u and v from u + i v
        self.record = LegRecord(legs, steps, self._tensor(legs.velocity / self.speed))

    def waves(self, metres: np.ndarray) -> Tensor:
        """exp(i k.x) at (point, 2): complex (point, mode)."""
        return torch.exp(1j * (self._tensor(metres / self.length) @ self._k))

    def velocity_weights(self, metres: np.ndarray) -> Tensor:
        """w in (u, v) = Re(w . coefficients) at (point, 2): complex (point, 2, mode)."""
        return self.waves(metres)[:, None] * self._curl

    def observed_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        rows, _ = self._observation(float(t))
        velocity = to_real(self.by_layer(u2)[..., 0, :]) @ rows.T
        return torch.nn.functional.pad(velocity, (0, u1.shape[-1] - len(rows)))

    def observed_noise(self, u1: Tensor, t: Tensor) -> FullNoise:
        eye = torch.eye(2, dtype=u1.dtype, device=u1.device)
        _, of_legs = self._observation(float(t))
        factor = torch.kron(of_legs.contiguous(), eye)
        return self.record.noise(factor, float(t), u1.shape[-1])

    def increment(self, before: Tensor, after: Tensor) -> Tensor:
        return after

    def check(self, u1: ArrayLike, u2: ArrayLike, t: float = 0.0) -> None:
        self.by_layer(as_floating(u2))

    def discretise(self, step: Step, hidden: Tensor, scheme: Scheme = DENSE) -> Transition:
        dynamics = LinearDynamics(self, step.dt, DENSE, hidden)
        return LegTransition(
            *self._observation(step.time), step, dynamics, Layout(self.layers, True)
        )

    def fast_covariance(self, u1: Tensor, hidden: Tensor, members: bool) -> CovarianceForm:
        return DenseCovariance()

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=self.gamma.dtype, device=self.gamma.device)

    def _observation(self, time: float) -> tuple[Tensor, Tensor]:
        """How the legs of the step at `time` see the flow.

        Returns:
            The matrix (2 leg, 2 mode) from the real top layer to their velocities, and a factor
            (leg, leg) of the covariance of their errors, which is the same for u and v.
        """
        legs, now = self.record.legs, self.record.during(time)
        phase_change = self._tensor(legs.chord[now] / self.length) @ self._k
        chord_mean = torch.sinc(phase_change / (2 * math.pi))
        weights = self.velocity_weights(legs.middle[now]) * chord_mean[:, None]
        # A leg that is shorter than the step averages less of the white noise away.
        noise_factor = self._tensor(np.maximum(1, legs.step / legs.duration[now]))
        variance = self._noise**2 * noise_factor
        # A longer one sees the modes damped by its time mean, and the rest of that mean as error.
        excess = (legs.duration[now] - legs.step) / DAY
        if (excess > _NEGLIGIBLE_EXCESS * legs.step / DAY).any():
            decay = self._tensor(excess)[:, None] * self.gamma.mean(-1)
            kept, rest = time_average(decay)
            power = weights.abs().square() * self.top_variance / 2
            variance = variance + (power.mean(1) * rest).sum(-1)
            weights = weights * kept[:, None]
        # The flow beyond the modes is an error that neighbours share.
        places = self._tensor((legs.middle[now] - legs.middle[now][:1]) / self.length)
        distance = torch.cdist(places, places, compute_mode="donot_use_mm_for_euclid_dist")
        shared = self._unresolved**2 * torch.exp(-self.modes.radius * distance)
        factor = torch.linalg.cholesky(shared + variance.diag())
        return to_real(weights.flatten(0, 1).conj()), factor


def time_average(decay: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of a unit Ornstein-Uhlenbeck process over `decay` decorrelation times.

    With x = `decay`, the mean has the variance 2 (x - 1 + exp(-x)) / x^2, and its covariance with
    the value in the middle is (1 - exp(-x / 2)) / (x / 2).

    Returns:
        Its regression on the value in the middle, and the variance that is left.
    """
    x = decay.clamp(min=_LEAST_DECAY)
    kept = -torch.expm1(-x / 2) / (x / 2)
    variance = 2 * (x + torch.expm1(-x)) / x**2
    return kept, variance - kept**2
