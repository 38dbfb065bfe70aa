"""One step's tracer displacements, as whitened observations of the top layer."""

import math
from typing import Protocol

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.matrices import Blocks, Packed
from cgfilter.core.observations import Step
from cgfilter.core.tensors import Tables, like, to_complex, to_real
from cgfilter.core.transition import Layout, Transition, diagonal_normaliser
from cgfilter.flows.modes import Modes
from cgfilter.flows.tracers import PointVelocities, Tracers, Velocities, wrap

_PLENTY = 128  # tracers; with fewer, the gaps between them shape the covariance
_CLUSTERED = 3.0  # structure factor at large scales, which is 1 for a uniform random scatter


class Dynamics(Protocol):
    """The hidden half of a `Transition`."""

    def advance(self, state: Tensor) -> Tensor:
        """F x + f"""

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        """F and Q over `span` steps."""

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        """F and Q of one step, by mode."""


class TracerSensor:
    """`tracers` as an instrument that looks at the top one of `layers` layers on `modes`."""

    def __init__(self, tracers: Tracers, modes: Modes, layers: int) -> None:
        self.tracers, self.modes, self.layers = tracers, modes, layers
        self._tables = Tables()

    def at(self, positions: Tensor) -> PointVelocities:
        """The velocities at (*batch, 2 tracers)."""
        if positions.is_complex() or positions.shape[-1] % 2:
            raise InputError(
                "Tracer positions must be real and laid out as (x 0, y 0, x 1, y 1, ...), not "
                f"{positions.dtype} of shape {tuple(positions.shape)}."
            )
        field = self._tables.get(
            "field", positions, lambda: Velocities(self.tracers, self.modes, positions)
        )
        return field.at(positions)

    def evenly_spread(self, positions: Tensor) -> bool:
        """Whether there are enough tracers, and everywhere, for a per-mode covariance."""
        x, y = positions.unflatten(-1, (-1, 2)).unbind(-1)
        large = Modes(3)
        waves = torch.exp(
            1j * (x[..., None] * like(large.kx, x) + y[..., None] * like(large.ky, x))
        )
        count = (x + y).isfinite().sum(-1)
        structure = waves.nan_to_num(0).sum(-2).abs().square().mean(-1) / count
        plenty = count >= min(_PLENTY, len(self.modes) / 2)
        return bool((plenty & (structure < _CLUSTERED)).all())

    def information(self, other: Tensor) -> Tensor:
        """H^T H of one velocity component of unit noise, averaged over positions: k^2 on top."""

        def build() -> Tensor:
            corner = self.modes.k_squared.to(torch.complex128)[:, None, None]
            return like(torch.nn.functional.pad(corner, (0, self.layers - 1) * 2), other)

        return self._tables.get("information", other, build)


class TracerTransition(Transition):
    """Tracers observe the top layer, while the flow moves by `dynamics`.

    A tracer that is missing at either end of the step drops out of it.
    """

    def __init__(self, sensor: TracerSensor, step: Step, dynamics: Dynamics) -> None:
        self.layout = Layout(sensor.layers, True)
        self._sensor, self._dynamics, self._dt = sensor, dynamics, step.dt
        self._top = 2 * len(sensor.modes)
        positions, self._displacement = step.before, wrap(step.after - step.before)
        self._weights: Tensor | float = 1 / (sensor.tracers.noise * math.sqrt(step.dt))
        if not step.complete:
            present = self._displacement.unflatten(-1, (-1, 2)).isfinite().all(-1)
            self._weights = present.repeat_interleave(2, -1).to(positions.dtype) * self._weights
            positions, self._displacement = positions.nan_to_num(), self._displacement.nan_to_num()
        self._velocities = sensor.at(positions)

    @property
    def _row_weights(self) -> Tensor:
        return torch.ones_like(self._displacement) * self._weights

    def residual(self, state: Tensor) -> Tensor:
        velocity = self._velocities(to_complex(state[..., : self._top]))
        return self._displacement.add(velocity, alpha=-self._dt) * self._weights

    def adjoint(self, residual: Tensor) -> Tensor:
        pull = to_real(self._velocities.adjoint(residual * (self._weights * self._dt)))
        return torch.nn.functional.pad(pull, (0, (self._sensor.layers - 1) * self._top))

    def observation(self) -> Tensor:
        return self._velocities.matrix() * (self._row_weights * self._dt)[..., None]

    def block_information(self) -> Blocks:
        total = (self._row_weights * self._dt).square().sum(-1)
        return Blocks(total[..., None, None, None] * self._sensor.information(total))

    def colour(self, whitened: Tensor) -> Tensor:
        return whitened / self._weights

    def log_normaliser(self) -> Tensor:
        return diagonal_normaliser(self._row_weights)

    def advance(self, state: Tensor) -> Tensor:
        return self._dynamics.advance(state)

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        return self._dynamics.dynamics(span)

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        return self._dynamics.block_dynamics()
