"""One step's tracer displacements and gauge values, as whitened observations of the top layer."""

import math
from typing import Protocol

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.matrices import Blocks, Packed
from cgfilter.core.observations import Step
from cgfilter.core.tensors import Tables, like, to_complex, to_real
from cgfilter.core.transition import Layout, Transition, diagonal_normaliser
from cgfilter.flows.gauges import Gauges
from cgfilter.flows.modes import Modes
from cgfilter.flows.tracers import Tracers, Velocities, wrap
from cgfilter.flows.transforms import Readings

_PLENTY = 128  # points; with fewer, the gaps between them shape the covariance
_CLUSTERED = 3.0  # structure factor at large scales, which is 1 for a uniform random scatter
_ITERATIONS = 30


class Dynamics(Protocol):
    """The hidden half of a `Transition`."""

    def advance(self, state: Tensor) -> Tensor:
        """F x + f"""

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        """F and Q over `span` steps."""

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        """F and Q of one step, by mode."""


class Surface:
    """What looks at the top one of `layers` layers. An observation is the tracers' positions,
    followed by the values of the gauges if there are any."""

    def __init__(self, tracers: Tracers, gauges: Gauges | None, modes: Modes, layers: int) -> None:
        self.tracers, self.gauges, self.modes, self.layers = tracers, gauges, modes, layers
        self._tables = Tables()

    def split(self, observation: Tensor) -> tuple[Tensor, ...]:
        """The positions and the gauges' values."""
        extra = self.gauges.size if self.gauges else 0
        return observation.split_with_sizes([observation.shape[-1] - extra, extra], -1)

    def check(self, observation: Tensor) -> None:
        """Refuse an observation of the wrong kind."""
        extra = self.gauges.size if self.gauges else 0
        count = observation.shape[-1] - extra
        if observation.is_complex() or count < 0 or count % 2:
            raise InputError(
                "An observation must be real: the tracers' (x 0, y 0, x 1, y 1, ...)"
                f"{f', then the {extra} values of the gauges' * bool(extra)}. It is "
                f"{observation.dtype} of shape {tuple(observation.shape)}."
            )

    def weights(self, positions: Tensor, dt: float) -> Tensor:
        """One over the noise of the tracers' velocities over a step."""

        def build() -> Tensor:
            return torch.ones_like(positions) * (math.sqrt(dt) / self.tracers.noise)

        if isinstance(self.tracers.noise, Tensor):  # it may be being fitted
            return build()
        return self._tables.get((dt, positions.shape), positions, build)

    def readings(self, positions: Tensor) -> Readings:
        """The tracers' velocities at (*batch, 2 tracers), then what the gauges measure."""
        gauges, modes = self.gauges, self.modes
        field = self._tables.get(
            "field", positions, lambda: Velocities(self.tracers, modes, positions)
        )
        if gauges is None:
            return field.at(positions)
        fixed = self._tables.get("gauges", positions, lambda: gauges._readings(modes, positions))
        return field.at(positions).then(fixed) if positions.shape[-1] else fixed

    def places(self, observation: Tensor) -> Tensor:
        """Where each entry of an observation is taken, (*batch, observed, 2)."""
        positions, values = self.split(observation)
        places = positions.unflatten(-1, (positions.shape[-1] // 2, 2)).repeat_interleave(2, -2)
        if self.gauges is None:
            return places
        points = like(self.gauges.points, values)
        points = points.repeat_interleave(self.gauges.size // len(points), 0)
        return torch.cat([places, points.expand(*values.shape, 2)], -2)

    def evenly_spread(self, observation: Tensor) -> bool:
        """Whether enough is observed, and everywhere, for a per-mode covariance."""
        x, y = self.places(observation).unbind(-1)
        large, present = Modes(3), (x + y + observation).isfinite()
        phase = x[..., None] * like(large.kx, x) + y[..., None] * like(large.ky, x)
        waves = torch.where(present[..., None], torch.exp(1j * phase), 0)
        count = present.sum(-1) / 2  # most points have two entries
        structure = (waves.sum(-2) / 2).abs().square().mean(-1) / count
        plenty = count >= min(_PLENTY, len(self.modes) / 2)
        return bool((plenty & (structure < _CLUSTERED)).all())

    def scatter_inflation(self, observation: Tensor, variance: Tensor, diffusion: Tensor) -> float:
        """How much less randomly scattered tracers tell than their average `information` says.

        For as long as a tracer stays in one place relative to the filter's error, the error of all
        the other modes is more noise to it. This finds the factor on the noise at which that is
        consistent, for top-layer modes of this climatological `variance` and `diffusion` (mode,).
        """
        if self.gauges is not None:  # they are placed by design
            return 1.0
        count = float(observation.isfinite().sum(-1).double().mean()) / 2
        noise = float(torch.as_tensor(self.tracers.noise, device="cpu").detach()) ** 2
        k_squared, damping = self.modes.k_squared, (diffusion / (2 * variance)).nan_to_num(1.0)
        sweeping = (k_squared * (k_squared * variance).sum()).sqrt()
        factor = 1.0
        for _ in range(_ITERATIONS):
            rate = (damping**2 + diffusion * k_squared * count / (factor * noise)).sqrt()
            error = diffusion / (rate + damping)  # the steady solution of the Riccati equation
            factor = 1 + float((k_squared * error / (rate + sweeping)).sum()) / noise
        return factor

    def information(self, precision: Tensor) -> Blocks:
        """H^T H by mode for entries of this `precision`, averaged over where they might be."""

        def build() -> Tensor:
            k_squared = self.modes.k_squared
            direct = self.gauges is not None and self.gauges.quantity == "stream_function"
            top = torch.stack([k_squared, 2 + 0 * k_squared if direct else k_squared])
            corner = top.to(torch.complex128)[..., None, None]
            return like(torch.nn.functional.pad(corner, (0, self.layers - 1) * 2), precision)

        per_tracer, per_gauge = self._tables.get("information", precision, build)
        tracers, gauges = (part.sum(-1)[..., None, None, None] for part in self.split(precision))
        return Blocks(tracers * per_tracer + gauges * per_gauge)


class SurfaceTransition(Transition):
    """The `surface` is observed, while the flow moves by `dynamics`.

    A tracer that is missing at either end of the step drops out of it. A gauge counts with its
    value at the start of the step.
    """

    def __init__(self, surface: Surface, step: Step, dynamics: Dynamics) -> None:
        self.layout = Layout(surface.layers, True)
        self._surface, self._dynamics, self._dt = surface, dynamics, step.dt
        self._top = 2 * len(surface.modes)
        positions, values = surface.split(step.before)
        # A displacement measures the velocity, with noise of variance sigma^2 / dt.
        self._values = wrap(surface.split(step.after)[0] - positions) / step.dt
        self._weights = surface.weights(positions, step.dt)
        if not step.complete:
            present = self._values.unflatten(-1, (positions.shape[-1] // 2, 2)).isfinite().all(-1)
            self._weights = self._weights * present.repeat_interleave(2, -1)
            positions = positions.nan_to_num()
        if surface.gauges is not None:
            self._values = torch.cat([self._values, values], -1)
            weights = values.isfinite().to(values.dtype) / surface.gauges.noise
            self._weights = torch.cat([self._weights, weights], -1)
        if not step.complete:
            self._values = self._values.nan_to_num()
        self._readings = surface.readings(positions)

    def residual(self, state: Tensor) -> Tensor:
        return (self._values - self._readings(to_complex(state[..., : self._top]))) * self._weights

    def adjoint(self, residual: Tensor) -> Tensor:
        pull = to_real(self._readings.adjoint(residual * self._weights))
        return torch.nn.functional.pad(pull, (0, (self._surface.layers - 1) * self._top))

    def observation(self) -> Tensor:
        return self._readings.matrix() * self._weights[..., None]

    def block_information(self) -> Blocks:
        return self._surface.information(self._weights.square())

    def colour(self, whitened: Tensor) -> Tensor:
        return whitened / self._weights * self._dt

    def log_normaliser(self) -> Tensor:
        tracers, gauges = self._surface.split(self._weights)
        return diagonal_normaliser(tracers / self._dt) + diagonal_normaliser(gauges)

    def present(self, step: Step) -> Tensor:
        return (self._weights > 0).sum(-1)

    def advance(self, state: Tensor) -> Tensor:
        return self._dynamics.advance(state)

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        return self._dynamics.dynamics(span)

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        return self._dynamics.block_dynamics()

    def noise(self) -> Packed:
        return self.block_dynamics()[1]
