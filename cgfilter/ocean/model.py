"""Eddies and a uniform current, observed by drifters that each keep their own clock."""

import math

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.covariance import CovarianceForm, DenseCovariance
from cgfilter.core.errors import InputError
from cgfilter.core.matrices import Packed
from cgfilter.core.noise import FullNoise
from cgfilter.core.observations import Observations, Step
from cgfilter.core.scheme import DENSE, Scheme
from cgfilter.core.tensors import ArrayLike, as_floating, to_real
from cgfilter.core.transition import Layout, Transition, diagonal_normaliser
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.ocean.legs import Legs
from cgfilter.ocean.sea import DAY, OceanCalibration
from cgfilter.qg.eigenmode import LinearDynamics, LinearEigenmodeLSM

_MOST_STEPS = 10**5
_MOST_SLOTS = 5 * 10**7
_FADING = 12  # empty steps that are kept after data; the rest of a gap is crossed in one


def kept_steps(legs: Legs) -> np.ndarray:
    """The steps that the filter takes: those with a leg, and the first few of each gap."""
    busy, counts = np.unique(legs.index, return_counts=True)
    steps = np.unique(np.minimum(busy[: _MOST_STEPS + 1, None] + np.arange(_FADING + 1), busy[-1]))
    if len(steps) > _MOST_STEPS or len(steps) * counts.max() > _MOST_SLOTS:
        raise InputError(
            f"The record passes the limit of {_MOST_STEPS:,} steps, or of {_MOST_SLOTS:,} steps "
            "times tracers. Raise ocean.step, or take a part with observations.window."
        )
    return steps


class _WithUniform(Modes):
    """The modes, after the wavenumber 0."""

    def __init__(self, radius: int) -> None:
        super().__init__(radius)
        self.kx, self.ky = (torch.cat([k.new_zeros(1), k]) for k in (self.kx, self.ky))


class DrifterLSM(LinearEigenmodeLSM):
    """The eigenmode model with the uniform current u + i v as the top layer's first coefficient.

    The state is the flow in the middle of each of `steps`. The observed increment over a step is
    dt times the velocity of each leg in it, (u 0, v 0, u 1, ...); `observations` holds them.

    A leg measures the mean velocity along its way. Averaging a wave along the chord d multiplies
    it by sin(k.d / 2) / (k.d / 2). Averaging over a time s longer than the step multiplies it by
    (1 - exp(-gamma s / 2)) / (gamma s / 2), and leaves a remainder that joins the noise. So does
    the flow beyond the modes, which legs a distance r apart share by exp(-radius r).
    """

    def __init__(
        self,
        calibration: OceanCalibration,
        flow: QGFlow,
        radius: int,
        box: float,
        legs: Legs,
        steps: np.ndarray,
        device: torch.device,
    ) -> None:
        self.length = box / (2 * math.pi)
        self.speed = self.length / DAY
        eddies = calibration.eddies(flow, Modes(radius), box)
        eye = torch.eye(eddies.layers, dtype=torch.float64, device="cpu")
        rate = DAY / calibration.current_time * eye.sum(0)
        # Two components, each of this rms. The slots of the deeper layers are never looked at.
        sigma = (4 * rate).sqrt() * calibration.current_speed / self.speed

        def joined(first: Tensor, rest: Tensor) -> Tensor:
            return torch.cat([first[None].to(rest.dtype), rest]).to(device)

        super().__init__(
            _WithUniform(radius),
            joined(eye, eddies.eigenvectors),
            joined(rate, eddies.gamma),
            joined(0 * eye[0], eddies.omega),
            joined(0 * eye[0], eddies.forcing),
            joined(sigma, eddies.sigma),
            correlation=None if eddies.correlation is None else joined(eye, eddies.correlation),
        )
        self.prior = self.stationary()
        self.top_variance = self.prior.variance[: len(self.modes)]
        self.inflation = calibration.inflation
        self._noise = calibration.noise / self.speed
        self._unresolved = calibration.unresolved_speed / self.speed
        self._k = torch.stack([self.modes.kx, self.modes.ky]).to(self.gamma)
        self._curl = 2j * torch.stack([-self._k[1], self._k[0]])
        self._curl[:, 0] = self._curl.new_tensor([1, -1j])
        self._legs = legs
        self._times = (np.append(steps, steps[-1] + 1) - steps[0]) * legs.step / DAY
        self._bounds = np.searchsorted(legs.index, np.stack([steps, steps + 1], -1))

    def observations(self) -> Observations:
        """The record of the legs. Row n + 1 is the increment over step n."""
        counts = np.diff(self._bounds)[:, 0]
        row = np.repeat(np.arange(len(counts)), counts)
        values = np.full((len(self._times), max(1, counts.max()), 2), np.nan)
        values[row + 1, np.arange(len(row)) - self._bounds[row, 0]] = (
            self._legs.velocity / self.speed * np.diff(self._times)[row, None]
        )
        return Observations(self._times, self._tensor(values).flatten(1))

    def waves(self, metres: np.ndarray) -> Tensor:
        """exp(i k.x) at (point, 2): complex (point, mode)."""
        return torch.exp(1j * (self._tensor(metres / self.length) @ self._k))

    def velocity_weights(self, metres: np.ndarray) -> Tensor:
        """w in (u, v) = Re(w . coefficients) at (point, 2): complex (point, 2, mode)."""
        return self.waves(metres)[:, None] * self._curl

    def observed_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        rows, _ = self._sense(float(t))
        velocity = to_real(self.by_layer(u2)[..., 0, :]) @ rows.T
        return torch.nn.functional.pad(velocity, (0, u1.shape[-1] - len(rows)))

    def observed_noise(self, u1: Tensor, t: Tensor) -> FullNoise:
        factor = self._sense(float(t))[1] * math.sqrt(np.diff(self._times)[self._place(float(t))])
        eye = torch.eye(u1.shape[-1], dtype=u1.dtype, device=u1.device)
        both = torch.kron(factor.contiguous(), eye[:2, :2].contiguous())
        return FullNoise(torch.block_diag(both, eye[len(both) :, len(both) :]))

    def increment(self, before: Tensor, after: Tensor) -> Tensor:
        return after

    def check(self, u1: ArrayLike, u2: ArrayLike, t: float = 0.0) -> None:
        self.by_layer(as_floating(u2))

    def discretise(self, step: Step, hidden: Tensor, scheme: Scheme = DENSE) -> Transition:
        rows, factor = self._sense(step.time)
        dynamics = LinearDynamics(self, step.dt, DENSE, hidden)
        return _LegTransition(rows, step.after[: len(rows)] / step.dt, factor, dynamics)

    def fast_covariance(self, u1: Tensor, hidden: Tensor, members: bool) -> CovarianceForm:
        return DenseCovariance()

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=self.gamma.dtype, device=self.gamma.device)

    def _place(self, time: float) -> int:
        return int(np.searchsorted(self._times, time + self._legs.step / DAY / 2)) - 1

    def _sense(self, time: float) -> tuple[Tensor, Tensor]:
        """From the real top layer to the velocities of a step's legs; and a factor (leg, leg)
        of the covariance of their errors, which is the same for u and v."""
        legs, now = self._legs, slice(*self._bounds[self._place(time)])
        along = torch.sinc(self._tensor(legs.chord[now] / self.length) @ self._k / (2 * math.pi))
        weights = self.velocity_weights(legs.middle[now]) * along[:, None]
        brevity = self._tensor(np.maximum(1, legs.step / legs.duration[now]))
        variance = self._noise**2 * brevity
        excess = (legs.duration[now] - legs.step) / DAY
        if (excess > 0.1 * legs.step / DAY).any():
            kept, rest = time_average(self._tensor(excess)[:, None] * self.gamma.mean(-1))
            power = weights.abs().square() * self.top_variance / 2
            variance = variance + (power.mean(1) * rest).sum(-1)
            weights = weights * kept[:, None]
        places = self._tensor((legs.middle[now] - legs.middle[now][:1]) / self.length)
        distance = torch.cdist(places, places, compute_mode="donot_use_mm_for_euclid_dist")
        shared = self._unresolved**2 * torch.exp(-self.modes.radius * distance)
        factor = torch.linalg.cholesky(shared + variance.diag())
        return to_real(weights.flatten(0, 1).conj()), factor


def time_average(decay: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of a unit Ornstein-Uhlenbeck process over `decay` decorrelation times.

    Returns its regression on the value in the middle, and the variance that is left.
    """
    x = decay.clamp(min=1e-4)
    kept = -torch.expm1(-x / 2) / (x / 2)
    return kept, 2 * (x + torch.expm1(-x)) / x**2 - kept**2


class _LegTransition(Transition):
    """velocity = rows x + `factor` times white noise, while the flow moves by `dynamics`."""

    def __init__(
        self, rows: Tensor, velocity: Tensor, factor: Tensor, dynamics: LinearDynamics
    ) -> None:
        self.layout, self._dynamics = Layout(dynamics.model.layers, True), dynamics
        self._factor = factor * dynamics.dt
        both = torch.cat([rows, velocity[:, None]], 1).unflatten(0, (len(factor), 2))
        white = torch.linalg.solve_triangular(factor, both.flatten(1), upper=False)
        white = white.reshape(both.shape).flatten(0, 1)
        self._rows, self._white = white[:, :-1], white[:, -1]

    def residual(self, state: Tensor) -> Tensor:
        return self._white - state[..., : self._rows.shape[1]] @ self._rows.T

    def adjoint(self, residual: Tensor) -> Tensor:
        deeper = (self.layout.entries - 1) * self._rows.shape[1]
        return torch.nn.functional.pad(residual @ self._rows, (0, deeper))

    def observation(self) -> Tensor:
        return self._rows

    def colour(self, whitened: Tensor) -> Tensor:
        return (self._factor @ whitened.unflatten(-1, (-1, 2))).flatten(-2)

    def log_normaliser(self) -> Tensor:
        return 2 * diagonal_normaliser(1 / self._factor.diagonal())

    def advance(self, state: Tensor) -> Tensor:
        return self._dynamics.advance(state)

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        return self._dynamics.dynamics(span)
