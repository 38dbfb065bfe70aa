"""What an ensemble has been shown since its last analysis, and how its members compare with it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.observations import Step
from cgfilter.core.storable import storable
from cgfilter.core.tensors import to_complex
from cgfilter.flows.tracers import Tracers, wrap
from cgfilter.qg.forecast import ForecastErrors
from cgfilter.qg.network import Network

_PATIENCE = 1000  # innovations that it takes to change the diffusion e-fold
_BOUNDS = (0.01, 10.0)
_WILD = 5.0  # deviations
_LOST = 0.7  # the members' rms distance in a coordinate, beyond which a leg says nothing linear


class Rows(NamedTuple):
    """Observations as an ensemble sees them. Tensors are (*batch, row) unless stated."""

    misses: Tensor
    """(*batch, member, row): each member's value less the observed one."""
    weights: Tensor
    """One over the deviation of the error that no member shows; 0 where there is no value."""
    places: Tensor
    """(*batch, row, 2)"""

    def beside(self, other: "Rows") -> "Rows":
        """These rows, then the `other`'s."""
        pairs = zip(self, other, (-1, -1, -2), strict=True)
        return Rows(*(torch.cat([a, b], axis) for a, b, axis in pairs))

    def whitened(self, inflation: float) -> tuple[Tensor, Tensor]:
        """The members' anomalies and the mean's innovation, with the error's variance inflated.

        A value that is wildly off is given the error that makes it just plausible.
        """
        weights, centre = self.weights / math.sqrt(inflation), self.misses.mean(-2)
        seen = (self.misses - centre[..., None, :]) * weights[..., None, :]
        innovation = -centre * weights
        doubt = (innovation.square() / _WILD**2 - seen.square().mean(-2)).clamp(min=1).rsqrt()
        return seen * doubt[..., None, :], innovation * doubt


@storable("ensemble_legs")
@dataclass(frozen=True, eq=False)
class Legs:
    """Each tracer's way from its last used fix. Tensors are (*batch, 2 tracers) unless stated."""

    start: Tensor
    """That fix; NaN if there has been none."""
    carried: Tensor
    """(*batch, member, 2 tracers): where each member has carried it, not wrapped."""
    variance: Tensor
    """Of what the members do not show of that place: the fix's error, and diffusion since."""
    fix: Tensor
    """Its newest fix that waits to be used; NaN if there is none."""
    age: Tensor
    """The time since that one."""
    diffusion: Tensor
    """(*batch, 1): the rate at which the unresolved flow adds to `variance`, as learnt so far."""

    @classmethod
    def starting(
        cls, tracers: Tracers, positions: Tensor, members: int, diffusion: float
    ) -> "Legs":
        """From these first fixes."""
        start, zero = tracers.whole(positions), torch.zeros_like(positions)
        carried = start.nan_to_num()[..., None, :].expand(*start.shape[:-1], members, -1)
        variance, rate = zero + tracers.position_error**2, zero.sum(-1, keepdim=True) + diffusion
        return cls(start, carried, variance, zero + torch.nan, zero, rate)

    def after(self, tracers: Tracers, positions: Tensor, dt: float) -> "Legs":
        """A step later, with the fixes at its end. The members have yet to carry the tracers."""
        new = tracers.whole(positions).isfinite()
        return replace(
            self,
            variance=self.variance + (tracers.noise**2 + self.diffusion) * dt,
            fix=torch.where(new, positions, self.fix),
            age=torch.where(new, 0, self.age + dt),
        )

    def rows(self, tracers: Tracers, carried: Tensor, goals: Tensor) -> Rows:
        """How far the members' tracers are from their `goals`: the fixes, carried to that time."""
        apart = carried - goals
        centre = apart.mean(-2, keepdim=True)
        spread = (apart - centre).square().mean(-2)
        usable = tracers.whole(torch.where(spread < _LOST**2, self.start + self.fix, torch.nan))
        weights = usable.isfinite() * (self.variance + tracers.position_error**2).rsqrt()
        end = carried.mean(-2) - torch.where(weights > 0, wrap(centre[..., 0, :]), 0)
        middle = torch.where(weights > 0, (self.start + end) / 2, end)
        return Rows(apart - centre + wrap(centre), weights, tracers.places(middle))

    def restarted(self, tracers: Tracers, carried: Tensor, goals: Tensor, used: Tensor) -> "Legs":
        """New legs from the waiting fixes, given where the corrected members have the tracers.

        The fix and the member each miss the true place by an error of their own, and where both
        were `used` they are weighed by those.
        """
        error, fixed = tracers.position_error**2, self.fix.isfinite()
        trust = used * error / (self.variance + error)
        merged = goals + trust[..., None, :] * wrap(carried - goals)
        return Legs(
            torch.where(fixed, self.fix, self.start),
            torch.where(fixed[..., None, :], merged, carried),
            torch.where(fixed, (1 - trust) * error, self.variance),
            torch.full_like(self.fix, torch.nan),
            self.age,
            self.diffusion,
        )

    def learnt(self, tracers: Tracers, rows: Rows, shown: float, errors: ForecastErrors) -> "Legs":
        """With a `diffusion` nearer to that which explains the size of the innovations.

        The unresolved flow changes slowly, so one leg shows only the share `shown` of what it adds
        in the long run. The estimate stays within bounds about that of `errors`.
        """
        seen, innovation = rows.whitened(1.0)
        expected, used = 1 + seen.square().mean(-2), rows.weights > 0
        walked = (1 - 2 * (tracers.position_error * rows.weights).square()).clamp(min=0)
        hidden = (1 - shown) * walked * self.diffusion / (tracers.noise**2 + self.diffusion)
        excess = (used * ((innovation.square() + hidden) / expected - 1)).clamp(max=_WILD)
        change = excess.sum(-1, keepdim=True) / (used.sum(-1, keepdim=True) + _PATIENCE)
        lowest, highest = ((errors.diffusion or 0.0) * factor for factor in _BOUNDS)
        diffusion = (self.diffusion * change.exp()).clamp(lowest, highest)
        return replace(self, diffusion=diffusion.clamp(min=errors.least_diffusion))


@storable("ensemble_window")
@dataclass(frozen=True, eq=False)
class Window:
    """The `span` of time since an analysis, whose real `mean` is kept."""

    mean: Tensor
    legs: Legs
    precision: Tensor
    """Of each value of the fixed instruments, summed over the steps."""
    total: Tensor
    """Their values, as of the window's start, summed with those weights."""
    span: float = 0.0

    @classmethod
    def opening(cls, mean: Tensor, legs: Legs, observation: Tensor) -> "Window":
        """An empty one, for observations like this."""
        nothing = torch.zeros_like(observation[..., legs.fix.shape[-1] :])
        return cls(mean, legs, nothing, nothing)

    def after(self, network: Network, tracers: Tracers, step: Step, drift: Tensor) -> "Window":
        """With one more `step`, by whose start the mean's top layer has changed by `drift`."""
        size, precision, total = self.legs.fix.shape[-1], self.precision, self.total
        if precision.shape[-1]:
            fixed = replace(step, before=step.before[..., size:], after=step.after[..., size:])
            measured, readings = network.fixed.measure(fixed)
            change = readings(to_complex(drift)) - readings(to_complex(0 * drift))
            precision = precision + measured.weights.square()
            total = total + measured.weights.square() * (measured.values - change)
        legs = self.legs.after(tracers, step.after[..., :size], step.dt)
        return Window(self.mean, legs, precision, total, self.span + step.dt)

    def gauged(self, network: Network, observation: Tensor, top: Tensor) -> Rows:
        """The fixed instruments' rows, for members whose real top layer began as `top`."""
        values = observation[..., self.legs.fix.shape[-1] :].nan_to_num()
        expected = network.fixed.readings(values[..., None, :])(to_complex(top))
        observed = (self.total / self.precision).nan_to_num()
        places = network.fixed.places(values)
        return Rows(expected - observed[..., None, :], self.precision.sqrt(), places)
