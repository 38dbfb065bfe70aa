"""Noisy tracers on the top layer: how they move, and what their velocities say about it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.errors import require_choice, require_number, require_positive
from cgfilter.core.tensors import like, normal, to_real
from cgfilter.flows.modes import Modes
from cgfilter.flows.transforms import Separable

_PAPER_WAVENUMBER = 15  # the authors move their tracers with |kx|, |ky| up to this


@dataclass(frozen=True)
class Tracers:
    """dx = velocity(x) dt + noise dW, for positions laid out as (x 0, y 0, x 1, y 1, ...).

    In the `physical` convention the velocity is (mean_flow - psi_y, psi_x). In the `paper`
    convention it is (psi_y, -psi_x): against the flow, and without the mean flow.
    """

    noise: float | Tensor = 0.1
    convention: str = "physical"
    mean_flow: float = 0.0

    def __post_init__(self) -> None:
        noise = self.noise.item() if isinstance(self.noise, Tensor) else self.noise
        require_positive("tracers.noise", noise)
        require_choice("tracers.convention", self.convention, "physical", "paper")
        require_number("mean_flow", self.mean_flow)


def wrap(positions: Tensor) -> Tensor:
    """The periodic image in [-pi, pi]; exact for what is already there."""
    return positions.add((positions * (0.5 / math.pi)).round(), alpha=-2 * math.pi)


class Velocities:
    """The map from the top layer's coefficients to velocities, for tensors like `other`."""

    def __init__(self, tracers: Tracers, modes: Modes, other: Tensor) -> None:
        physical = tracers.convention == "physical"
        self.separable = Separable(modes, other)
        constants = [[-1.0, 1.0], [tracers.mean_flow, 0.0]] if physical else [[1.0, -1.0], [0, 0]]
        signs, self.uniform = like(modes.k_squared.new_tensor(constants), other)
        self.signs = signs[:, None]

    def at(self, positions: Tensor) -> "PointVelocities":
        """The map at these positions, (*batch, 2 tracers)."""
        along_x, along_y = self.separable.basis(positions.unflatten(-1, (-1, 2)).movedim(-1, 0))
        # u pairs the functions of x with the slopes in y, and v the other way round.
        along_y = along_y.flip(-2) * self.signs
        return PointVelocities(self, along_x.flatten(-3, -2), along_y.flatten(-3, -2))


@dataclass(frozen=True, eq=False)
class PointVelocities:
    """Velocities (u 0, v 0, u 1, ...) at fixed points, as an affine function of psi."""

    _field: Velocities
    _along_x: Tensor
    _along_y: Tensor

    def __call__(self, psi: Tensor) -> Tensor:
        """Complex (*batch, mode) to real (*batch, 2 tracers)."""
        eddies = ((self._along_x @ self._field.separable.pack(psi)) * self._along_y).sum(-1)
        return (eddies.unflatten(-1, (-1, 2)) + self._field.uniform).flatten(-2)

    def adjoint(self, weights: Tensor) -> Tensor:
        """The transpose of the linear part, real (*batch, 2 tracers) to complex (*batch, mode)."""
        return self._field.separable.unpack(self._along_x.mT @ (self._along_y * weights[..., None]))

    def matrix(self) -> Tensor:
        """The linear part, real (*batch, 2 tracers, 2 mode)."""
        cells = self._along_x[..., :, None] * self._along_y[..., None, :]
        return to_real(self._field.separable.unpack(cells))


class TracerSolver:
    """Moves tracers through a flow that is known on `modes`, for tensors like `other`.

    Paper tracers take the authors' Euler step. Physical ones take Heun's, because Euler's flings
    tracers out of vortices, which a flow without divergence does not do.
    """

    def __init__(self, tracers: Tracers, modes: Modes, dt: float, other: Tensor) -> None:
        self._tracers, self._dt = tracers, dt
        self._heun = tracers.convention == "physical"
        felt = modes if self._heun else Modes(min(_PAPER_WAVENUMBER, modes.radius), square=True)
        index = modes.index(felt.kx, felt.ky)
        self._index, self._present = like(index.clamp(min=0), other), like(index >= 0, other)
        self._velocities = Velocities(tracers, felt, other)

    def step(
        self, positions: Tensor, psi: Tensor, psi_next: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Positions one step later, given the top layer's coefficients at both ends of the step."""
        noise = normal(positions.shape, positions, generator)
        shaken = positions + self._tracers.noise * math.sqrt(self._dt) * noise
        velocity = self._velocity(positions, psi)
        if self._heun:
            velocity = (velocity + self._velocity(shaken + self._dt * velocity, psi_next)) / 2
        return wrap(shaken + self._dt * velocity)

    def _velocity(self, positions: Tensor, psi: Tensor) -> Tensor:
        return self._velocities.at(positions)(psi[..., self._index] * self._present)
