"""Noisy tracers on the top layer: how they move, and what their velocities say about it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.errors import require_choice, require_number, require_positive
from cgfilter.core.tensors import Tables, like, normal, take, threads_for
from cgfilter.flows.modes import Modes
from cgfilter.flows.transforms import Readings, Separable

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
        self._separable = Separable(modes, other)
        constants = [[-1.0, 1.0], [tracers.mean_flow, 0.0]] if physical else [[1.0, -1.0], [0, 0]]
        signs, self._uniform = like(modes.k_squared.new_tensor(constants), other)
        # u pairs the functions of x with the slopes in y, and v the other way round.
        phase, amplitude = self._separable.phase, self._separable.amplitude
        self._phase = torch.stack([phase, phase.flip(0)])[:, None]
        self._amplitude = torch.stack([amplitude, amplitude.flip(0) * signs[:, None]])[:, None]
        self._tables = Tables()

    def at(self, positions: Tensor) -> Readings:
        """The velocities (u 0, v 0, u 1, ...) at these positions, (*batch, 2 tracers)."""
        count = positions.shape[-1] // 2
        points = positions.unflatten(-1, (count, 2)).mT.contiguous()
        both = self._separable.waves(points, self._phase, self._amplitude).flatten(-3, -2)
        offset = self._tables.get(count, positions, lambda: self._uniform.repeat(count))
        along_x, along_y = both.unbind(-3)
        return Readings(self._separable, along_x, along_y, offset)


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
        with threads_for(positions):
            velocity = self._velocity(positions, psi)
            if self._heun:
                velocity = (velocity + self._velocity(shaken + self._dt * velocity, psi_next)) / 2
        return wrap(shaken + self._dt * velocity)

    def _velocity(self, positions: Tensor, psi: Tensor) -> Tensor:
        return self._velocities.at(positions)(take(psi, self._index) * self._present)
