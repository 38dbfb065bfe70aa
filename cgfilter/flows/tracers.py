"""Noisy tracers on the top layer: how they move, and what their velocities say about it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.errors import require_choice, require_number, require_positive
from cgfilter.core.observations import Step
from cgfilter.core.tensors import Tables, like, normal, take
from cgfilter.flows.instrument import Instrument, Measurement
from cgfilter.flows.modes import Modes
from cgfilter.flows.readings import Operator, PointReadings
from cgfilter.flows.transforms import Separable

_ITERATIONS = 30
_PAPER_WAVENUMBER = 15  # the authors move their tracers with |kx|, |ky| up to this


@dataclass(frozen=True)
class Tracers(Instrument):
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

    @property
    def size(self) -> None:
        return None

    def places(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (values.shape[-1] // 2, 2)).repeat_interleave(2, -2)

    def summary(self, size: int) -> str:
        return f"{size // 2} {self.convention} tracers"

    def operator(self, modes: Modes, other: Tensor) -> "Velocities":
        return Velocities(self, modes, other)

    def measurement(self, before: Tensor, after: Tensor, step: Step) -> Measurement:
        """A displacement measures the velocity, with noise of variance sigma^2 / dt.

        A tracer that is missing at either end of the step drops out of it.
        """
        velocity = wrap(after - before) / step.dt
        weights = torch.ones_like(before) * (math.sqrt(step.dt) / self.noise)
        if step.complete:
            return Measurement(velocity, weights, step.dt)
        present = self.places(velocity).isfinite().all(-1)
        return Measurement(velocity.nan_to_num(), weights * present, step.dt)

    def information(self, modes: Modes) -> Tensor:
        return modes.k_squared

    def scatter_inflation(
        self, modes: Modes, values: Tensor, variance: Tensor, diffusion: Tensor
    ) -> float:
        """For as long as a tracer stays in one place relative to the filter's error, the error of
        all the other modes is more noise to it. This is the factor at which that is consistent."""
        count = float(values.isfinite().sum(-1).double().mean()) / 2
        noise = float(torch.as_tensor(self.noise, device="cpu").detach()) ** 2
        k_squared, damping = modes.k_squared, (diffusion / (2 * variance)).nan_to_num(1.0)
        sweeping = (k_squared * (k_squared * variance).sum()).sqrt()
        factor = 1.0
        for _ in range(_ITERATIONS):
            rate = (damping**2 + diffusion * k_squared * count / (factor * noise)).sqrt()
            error = diffusion / (rate + damping)  # the steady solution of the Riccati equation
            factor = 1 + float((k_squared * error / (rate + sweeping)).sum()) / noise
        return factor

    def simulate(
        self, modes: Modes, psi: Tensor, positions: Tensor, generator: torch.Generator
    ) -> Tensor:
        return positions


def wrap(positions: Tensor) -> Tensor:
    """The periodic image in [-pi, pi]; exact for what is already there."""
    return positions.add((positions * (0.5 / math.pi)).round(), alpha=-2 * math.pi)


class Velocities(Operator):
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

    def at(self, positions: Tensor) -> PointReadings:
        """The velocities (u 0, v 0, u 1, ...) at these positions, (*batch, 2 tracers)."""
        count = positions.shape[-1] // 2
        points = positions.unflatten(-1, (count, 2)).mT.contiguous()
        both = self._separable.waves(points, self._phase, self._amplitude).flatten(-3, -2)
        offset = self._tables.get(count, positions, lambda: self._uniform.repeat(count))
        along_x, along_y = both.unbind(-3)
        return PointReadings(self._separable, along_x, along_y, offset)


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
        return self._velocities.at(positions)(take(psi, self._index) * self._present)
