"""The linear stochastic model of a flow's eigenmodes, observed by tracers."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.errors import InputError
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.covariance import CovarianceForm, DenseCovariance
from cgfilter.core.kalman.scheme import DENSE, EXPLICIT, Scheme
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.linalg.matrices import Blocks, Matrix
from cgfilter.core.model import SMALL, ConditionalGaussianModel
from cgfilter.core.noise import FullNoise, Noise
from cgfilter.core.observations import Observations, Sightings, Step
from cgfilter.core.tensors import ArrayLike, Tables, as_floating, cast, like, to_real, trainable
from cgfilter.evaluation.views import FieldView, View, view_of
from cgfilter.flows.instrument import Instrument
from cgfilter.flows.modes import Modes
from cgfilter.flows.scales import Scales
from cgfilter.flows.tracers import Tracers, wrap
from cgfilter.qg.covariance_choice import CovarianceChoice
from cgfilter.qg.effective_noise import crosstalk
from cgfilter.qg.error_map import EvenSpread, LocalSpread
from cgfilter.qg.network import Network
from cgfilter.qg.network_transition import NetworkTransition
from cgfilter.qg.ou import OUProcess


class LinearEigenmodeLSM(ConditionalGaussianModel):
    """Each eigenmode of each wavenumber is a complex Ornstein-Uhlenbeck process:

        da = ((-gamma + i omega) a + forcing) dt + sigma dW,    psi = eigenvectors a

    This is the linear stochastic model of arXiv:2412.11042 (section 3b, equation 23).
    `Calibration.linear_model` fits it.

    The observed state is the tracers' positions (x 0, y 0, x 1, ...), then the gauges' values. The
    hidden state is psi, the layers' coefficients one after another: complex (*batch, layer * mode).

    Args:
        modes: The wavenumbers.
        eigenvectors: Complex (mode, layer, eigenmode).
        gamma: The damping rates, positive (mode, eigenmode).
        omega: The frequencies, (mode, eigenmode).
        forcing: Complex (mode, eigenmode).
        sigma: The noise amplitudes, (mode, eigenmode).
        correlation: Of the noises (appendix B), Hermitian (mode, eigenmode, eigenmode).
        tracers: Their noise and convention. The observations say how many there are, if any.
        gauges: One fixed instrument of any kind, or several.
    """

    climate: Tensor | None = None
    """(mode, layer, layer): the flow's own E[psi psi^H] about its mean, if it was calibrated."""
    covariance_choice = CovarianceChoice()
    """What `numerics=fast` picks for it."""
    error_map: EvenSpread = LocalSpread()
    """How an estimate reports a covariance that the filter holds by mode."""

    def __init__(
        self,
        modes: Modes,
        eigenvectors: ArrayLike,
        gamma: ArrayLike,
        omega: ArrayLike,
        forcing: ArrayLike,
        sigma: ArrayLike,
        *,
        correlation: ArrayLike | None = None,
        tracers: Tracers | None = None,
        gauges: Instrument | Sequence[Instrument] | None = None,
    ) -> None:
        self.modes, self.tracers, self.gauges = modes, tracers or Tracers(), gauges
        self.eigenvectors = as_floating(eigenvectors)
        self.layers = self.eigenvectors.shape[-1]
        self.gamma, self.omega, self.forcing, self.sigma = map(
            as_floating, (gamma, omega, forcing, sigma)
        )
        self.correlation = None if correlation is None else as_floating(correlation)
        self._check_parameters()
        parameters = (self.eigenvectors, self.gamma, self.omega, self.forcing, self.sigma)
        self._tables = Tables(not trainable(self, *parameters, self.correlation))
        if not isinstance(gauges, Sequence):
            gauges = [] if gauges is None else [gauges]
        self.network = Network([self.tracers, *gauges], modes, self.layers)

    def _check_parameters(self) -> None:
        shape = (len(self.modes), self.layers)
        for name in ("eigenvectors", "gamma", "omega", "forcing", "sigma", "correlation"):
            value = getattr(self, name)
            wanted = (*shape, self.layers) if name in ("eigenvectors", "correlation") else shape
            if value is not None and (value.shape != wanted or not bool(value.isfinite().all())):
                raise InputError(
                    f"{name} must be finite, of shape {wanted}; it has {tuple(value.shape)}."
                )
        if not bool((self.gamma > 0).all() & (self.sigma >= 0).all()):
            raise InputError("Every gamma must be positive, and no sigma negative.")

    def observed_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        self._require_tracers_only()
        return self.network.readings(u1)(self.by_layer(u2)[..., 0, :])

    def hidden_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        drift, forcing, _ = self.continuous(u2)
        return (drift.mix(self.by_layer(u2)) + forcing).flatten(-2)

    def observed_noise(self, u1: Tensor, t: Tensor) -> Noise:
        return torch.ones_like(u1) * self.tracers.noise

    def hidden_noise(self, u1: Tensor, t: Tensor) -> FullNoise:
        return FullNoise(self._tables.get("noise", u1, lambda: layered(self.continuous(u1)[2])))

    def increment(self, before: Tensor, after: Tensor) -> Tensor:
        return wrap(after - before)

    def check(self, u1: ArrayLike, u2: ArrayLike, t: float = 0.0) -> None:
        self.network.check(as_floating(u1))
        self.by_layer(as_floating(u2))
        if type(self).discretise is not LinearEigenmodeLSM.discretise:
            super().check(u1, u2, t)

    def simulate(
        self, u1: ArrayLike, u2: ArrayLike, times: ArrayLike, generator: torch.Generator
    ) -> tuple[Observations, Tensor]:
        self._require_tracers_only()
        return super().simulate(u1, u2, times, generator)

    def _require_tracers_only(self) -> None:
        if self.gauges:
            raise InputError(
                "Gauges give values, not increments, so they have no drift. Use the model without "
                "them here, and Gauges.measure for their values."
            )

    def stationary(self) -> Gaussian:
        """The model's own climatology, a natural prior."""
        vectors, process = self.eigenmode_process()
        mean, covariance = process.stationary()
        mean = like(linalg.matvec(vectors, mean).T.flatten(), self.gamma)
        of_real_parts = linalg.sandwich(vectors, covariance) / 2
        return Gaussian(mean, Blocks(of_real_parts).like(mean))

    def host_climate(self) -> Tensor:
        """`climate`, or without one the model's own, as complex128 on the host."""
        own = 2 * self.stationary().matrix.packed().data if self.climate is None else self.climate
        return own.detach().to("cpu", torch.complex128)

    @property
    def scales(self) -> Scales:
        """The speeds and rates of the top layer. They follow the parameters, with no gradient."""
        return self._tables.get("scales", self.gamma, self._scales)

    @torch.no_grad()
    def _scales(self) -> Scales:
        decay = self.gamma.to("cpu", torch.float64).mean(-1)
        return Scales.of(self.modes, self.host_climate()[:, 0, 0].real, decay)

    def by_layer(self, psi: Tensor) -> Tensor:
        """A hidden state as (..., layer, mode)."""
        return split_layers(psi, self.layers, self.modes)

    def eigenmode_process(self) -> tuple[Tensor, OUProcess]:
        """The eigenvectors and their processes, in double precision."""
        vectors, gamma, omega, forcing, sigma = (
            _complex_double(value)
            for value in (self.eigenvectors, self.gamma, self.omega, self.forcing, self.sigma)
        )
        if self.correlation is None:
            correlation = linalg.identity(sigma)
        else:
            correlation = _complex_double(self.correlation)
        diffusion = sigma[:, :, None] * correlation * sigma[:, None, :]
        return vectors, OUProcess(1j * omega - gamma, forcing, diffusion)

    def _in_layers(
        self, factor: Tensor, offset: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """An affine map of the eigenmodes, and its noise covariance, as those of the layers.

        With V the eigenvectors, they are V diag(factor) V^-1, V offset and V noise V^H.
        """
        vectors = _complex_double(self.eigenvectors)
        matrix = torch.linalg.solve(vectors, vectors * factor[:, None, :], left=False)
        return matrix, linalg.matvec(vectors, offset).T, linalg.sandwich(vectors, noise)

    def continuous(self, other: Tensor) -> tuple[Blocks, Tensor, Tensor]:
        """The layers' drift matrix and forcing, and a lower triangular factor of their noise."""

        def build() -> tuple[Blocks, Tensor, Tensor]:
            process = self.eigenmode_process()[1]
            drift, forcing, noise = self._in_layers(
                process.rate, process.forcing, process.diffusion
            )
            return (
                Blocks(drift).like(other),
                like(forcing, other),
                like(linalg.cholesky(noise), other),
            )

        return self._tables.get("continuous", other, build)

    def discrete(self, dt: float, scheme: Scheme, other: Tensor) -> tuple[Blocks, Tensor, Blocks]:
        """F, real f and Q of a step."""

        def build() -> tuple[Blocks, Tensor, Blocks]:
            process = self.eigenmode_process()[1]
            matrix, offset, noise = self._in_layers(*process.step(dt, scheme))
            propagator = Blocks(matrix).like(other)
            covariance = Blocks(noise / 2).like(other)  # of the real parts
            return propagator, like(to_real(offset.flatten()), other), covariance

        return self._tables.get((dt, scheme), other, build)

    def discretise(self, step: Step, hidden: Tensor, scheme: Scheme = DENSE) -> Transition:
        dynamics = LinearDynamics(self, step.dt, scheme, hidden)
        scales = None if scheme == EXPLICIT else self.scales
        return NetworkTransition(self.network, step, dynamics, scales)

    def fast_covariance(self, u1: Tensor, hidden: Tensor, members: bool) -> CovarianceForm:
        if 2 * hidden.shape[-1] <= SMALL:
            return DenseCovariance()
        return self.covariance_choice.form(self, u1)

    def reported_covariance(
        self, matrix: Matrix, u1: Tensor, seen: Sightings | None, dt: float, *, causal: bool
    ) -> Matrix:
        return self.error_map.reported(self, matrix, u1, seen, dt, causal=causal)

    def with_noisier_tracers(self, factor: float) -> Self:
        """A copy whose tracers' noise and position error have `factor` times the variance."""
        tracers, scale = self.tracers, math.sqrt(factor)
        other = copy.copy(self)
        other.tracers = replace(
            tracers, noise=tracers.noise * scale, position_error=tracers.position_error * scale
        )
        instruments = [other.tracers, *self.network.fixed.instruments]
        other.network = Network(instruments, self.modes, self.layers)
        return other

    def crosstalk(self) -> tuple[float, ...]:
        """The `crosstalk` of each of its fixed instruments, in its own climate."""

        def build() -> tuple[float, ...]:
            climate = self.host_climate()[:, 0, 0].real
            instruments = self.network.fixed.instruments
            return tuple(crosstalk(one, self.modes, climate) for one in instruments)

        return self._tables.get("crosstalk", self.gamma, build) if self.gauges else ()


@view_of.register
def _field_view(model: LinearEigenmodeLSM, sizes: Sequence[int], is_complex: bool) -> View:
    return FieldView(model.modes, model.layers)


@dataclass(frozen=True, eq=False)
class LinearDynamics:
    """The `Dynamics` of the eigenmode model over a step `dt`, for tensors like `other`."""

    model: LinearEigenmodeLSM
    dt: float
    scheme: Scheme
    other: Tensor

    @cached_property
    def _single(self) -> tuple[Blocks, Tensor, Blocks]:
        return self.model.discrete(self.dt, self.scheme, self.other)

    def advance(self, state: Tensor) -> Tensor:
        propagator, offset, _ = self._single
        return propagator.apply(state) + offset

    def dynamics(self, span: int) -> tuple[Blocks, Blocks]:
        whole = span * self.dt
        terms = self._single if span == 1 else self.model.discrete(whole, self.scheme, self.other)
        propagator, _, noise = terms
        return propagator, noise

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        return self.dynamics(1)


def split_layers(psi: Tensor, layers: int, modes: Modes) -> Tensor:
    """(..., layer * mode) as (..., layer, mode), or an error that says what was expected."""
    if not psi.is_complex() or psi.shape[-1] != layers * len(modes):
        raise InputError(
            f"Expected {layers} x {len(modes)} complex coefficients (layers x modes of radius "
            f"{modes.radius}) on the last axis, not {psi.shape[-1]} of {psi.dtype}."
        )
    return psi.unflatten(-1, (layers, -1))


def require_whole(step: Step) -> None:
    """Refuse a gap in observed layers."""
    if not step.complete:
        raise InputError(
            f"The observed layers are incomplete at t={step.time:g}, and the coefficients need all "
            "their modes. Leave that time out; steps may be uneven."
        )


def layered(blocks: Tensor) -> Tensor:
    """Complex (mode, row, column) as one (row * mode, column * mode) matrix."""
    return blocks.permute(1, 2, 0).diag_embed(dim1=1, dim2=3).flatten(2).flatten(0, 1)


def _complex_double(value: Tensor) -> Tensor:
    return cast(value, value.device, torch.float64).to(torch.complex128)
