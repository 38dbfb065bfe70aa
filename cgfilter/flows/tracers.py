"""Noisy tracers on the top layer: how they move, and what their velocities say about it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.errors import require_choice, require_count, require_number, require_positive
from cgfilter.core.tensors import like, normal, take
from cgfilter.flows.instrument import Instrument, Look, Measurement
from cgfilter.flows.modes import Modes
from cgfilter.flows.readings import Operator, PointReadings
from cgfilter.flows.scales import Scales
from cgfilter.flows.transforms import Separable

CONVENTIONS = ("physical", "paper", "reversed")

_SHORT = 1 / 3  # radians that the smallest wave is swept through in a leg that is always short
PAPER_WAVENUMBER = 15  # the authors move their tracers with |kx|, |ky| up to this


@dataclass(frozen=True)
class Tracers(Instrument):
    """dx = velocity(x) dt + noise dW, for positions laid out as (x 0, y 0, x 1, y 1, ...).

    NaN marks a time at which a tracer has no fix. A leg is its way from one fix to the next.

    Args:
        noise: The amplitude of each coordinate's random walk.
        convention: With "physical" the velocity is (mean_flow - psi_y, psi_x). With "paper" it is
            (psi_y, -psi_x): against the flow, and without the mean flow. "reversed" is that too,
            but a twin experiment moves them with all modes and not just those up to 15.
        mean_flow: The top layer's U.
        position_error: The standard deviation of each coordinate of a fix.
        every: A twin experiment takes a fix at every so many steps.
        long_legs: Whether the filters allow in every leg for the flow's change during it. If
            false they do so only where that outweighs the noise. The default is `every > 1`.
    """

    noise: float | Tensor = 0.1
    convention: str = "physical"
    mean_flow: float = 0.0
    position_error: float = 0.0
    every: int = 1
    long_legs: bool | None = None

    def __post_init__(self) -> None:
        noise = self.noise.item() if isinstance(self.noise, Tensor) else self.noise
        require_positive("tracers.noise", noise)
        require_choice("tracers.convention", self.convention, *CONVENTIONS)
        require_number("mean_flow", self.mean_flow)
        require_positive("tracers.position_error", self.position_error, or_zero=True)
        require_count("tracers.every", self.every)

    @property
    def size(self) -> None:
        return None

    @property
    def all_legs_long(self) -> bool:
        """`long_legs`, with its default resolved."""
        return self.every > 1 if self.long_legs is None else self.long_legs

    def places(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (values.shape[-1] // 2, 2)).repeat_interleave(2, -2)

    def whole(self, values: Tensor) -> Tensor:
        """`values`, with NaN for both coordinates of a tracer that lacks one."""
        return torch.where(self.places(values).isfinite().all(-1), values, torch.nan)

    def summary(self, size: int) -> str:
        rare = f", seen every {self.every} steps" * (self.every > 1)
        error = f", with a position error of {self.position_error:g}" * bool(self.position_error)
        return f"{size // 2} {self.convention} tracers{rare}{error}"

    def operator(self, modes: Modes, other: Tensor) -> "Velocities":
        return Velocities(self, modes, other)

    def measurement(self, look: Look) -> Measurement:
        """A leg's displacement over its length T measures the velocity, with variance sigma^2 / T.

        A leg runs from a tracer's last fix to one at the end of the step. The errors of its two
        ends add 2 e^2 / T^2, less where those of consecutive legs cancel before the flow has moved.
        A long leg is read at its middle, and has the errors of `Scales` too.
        """
        step, scales = look.step, look.scales
        if step.complete and not (self.position_error or self.is_long(step.dt, scales)):
            weights = torch.ones_like(step.before) * (math.sqrt(step.dt) / self.noise)
            return Measurement(wrap(step.after - step.before) / step.dt, weights, step.dt)

        start, age = step.seen or (step.before, torch.zeros_like(step.before))
        # Two coordinates that were last seen at different times are no fix.
        unpaired = self.places(age).diff()[..., 0] != 0
        leg = self.whole(wrap(step.after - start).masked_fill(unpaired, torch.nan))
        present = leg.isfinite()
        leg = leg.nan_to_num()
        age = like(age, leg)
        length = age + step.dt

        where = start.nan_to_num()
        variance = self.noise**2 / length
        from_fixes = 2 * (self.position_error / length).square()
        if scales is not None:
            is_long = self._outweighed(length, scales)
            stale = scales.staleness(age + look.delay, length - age - look.delay)
            variance = variance + is_long * (stale + scales.diffusion / length)
            uncancelled = -torch.expm1(-scales.sweeping * length)
            from_fixes = from_fixes * uncancelled
            where = where + is_long * leg / 2
        weights = present * (variance + from_fixes).rsqrt()
        return Measurement(leg / length, weights, length, where)

    def is_long(self, dt: float, scales: Scales | None) -> bool:
        """Whether the flow changes enough in a step to matter beside the tracers' own noise."""
        if scales is None or (not self.all_legs_long and dt * scales.sweeping <= _SHORT):
            return False
        return bool(self._outweighed(dt, scales))

    def _outweighed(self, length: float | Tensor, scales: Scales) -> bool | Tensor:
        """Whether, in legs of this `length`, the flow's change outweighs the tracers' noise."""
        if self.all_legs_long:
            return length > 0
        noise = float(torch.as_tensor(self.noise, device="cpu").detach()) ** 2
        # `Scales.staleness` to first order, times the length: a diffusion, as the other two are.
        stale = 2 / 3 * scales.velocity_variance * scales.decay * length**2
        return (length * scales.sweeping > _SHORT) & (stale + scales.diffusion > noise)

    def information(self, modes: Modes) -> Tensor:
        return modes.k_squared

    def fields(self, modes: Modes) -> Tensor:
        sign = 1 if self.convention == "physical" else -1
        return sign * 1j * torch.stack([-modes.ky, modes.kx]).double()

    def averaged_noise(self, duration: float, dt: float) -> float | Tensor:
        leg = max(duration, dt)
        return self.noise**2 / leg + 2 * (self.position_error / leg) ** 2

    def simulate(
        self, modes: Modes, psi: Tensor, positions: Tensor, generator: torch.Generator
    ) -> Tensor:
        if not self.position_error:
            return positions
        return wrap(positions + self.position_error * normal(positions.shape, positions, generator))


def wrap(positions: Tensor) -> Tensor:
    """The periodic image in [-pi, pi]; exact for what is already there."""
    turns = (positions * (0.5 / math.pi)).round()
    return positions.add(turns, alpha=-2 * math.pi)


class Velocities(Operator):
    """The map from the top layer's coefficients to velocities, for tensors like `other`."""

    def __init__(self, tracers: Tracers, modes: Modes, other: Tensor) -> None:
        physical = tracers.convention == "physical"
        uniform = modes.k_squared.new_tensor([[tracers.mean_flow if physical else 0.0], [0.0]])
        self._parts = (
            Separable(modes, other),
            like(tracers.fields(modes), other),
            like(uniform, other),
        )

    def at(self, positions: Tensor) -> PointReadings:
        """The velocities (u 0, v 0, u 1, ...) at these positions, (*batch, 2 tracers)."""
        points = positions.unflatten(-1, (positions.shape[-1] // 2, 2))
        return PointReadings.of(*self._parts, points)


class TracerSolver:
    """Moves tracers through a flow that is known on `modes`, for tensors like `other`.

    Physical tracers take Heun's step, because Euler's flings tracers out of vortices, which a flow
    without divergence does not do. The others take Euler's, as the authors' do.
    """

    def __init__(self, tracers: Tracers, modes: Modes, dt: float, other: Tensor) -> None:
        self._tracers, self._dt = tracers, dt
        self._heun = tracers.convention == "physical"
        felt = modes  # the modes that move the tracers
        if tracers.convention == "paper":
            felt = Modes(min(PAPER_WAVENUMBER, modes.radius), square=True)
        index = modes.index(felt.kx, felt.ky)
        self._index, self._present = like(index.clamp(min=0), other), like(index >= 0, other)
        self._velocities = Velocities(tracers, felt, other)

    def step(
        self, positions: Tensor, psi: Tensor, psi_next: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Positions one step later, given the top layer's coefficients at both ends of the step."""
        noise = normal(positions.shape, positions, generator)
        diffused = positions + self._tracers.noise * math.sqrt(self._dt) * noise
        velocity = self._velocity(positions, psi)
        if self._heun:
            predicted = diffused + self._dt * velocity
            velocity = (velocity + self._velocity(predicted, psi_next)) / 2
        return wrap(diffused + self._dt * velocity)

    def _velocity(self, positions: Tensor, psi: Tensor) -> Tensor:
        return self._velocities.at(positions)(take(psi, self._index) * self._present)
