"""Tracers that each member carries from fix to fix, and how far it misses the next one.

Positions are laid out as (x 0, y 0, x 1, y 1, ...).
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from cgfilter.core.storable import storable
from cgfilter.filters.ensemble.gain import MEMBER, Misfit

# The innovations that it takes to change the diffusion e-fold. At first it is only a guess, and
# they are few; later they are a share of all that were seen, up to a limit.
_PATIENCE = (150, 1000)
_PATIENCE_SHARE = 1 / 16
_SQUARE = (2 * math.pi, 2 * math.pi)  # the periods of the QG flow
_FEW = 10  # innovations, which may all be small by chance
_RUN_MEMORY = 0.9  # from leg to leg: a run is some twenty legs long
_OUTLIER = 5.0  # standard deviations
_LOST = 0.7 / (2 * math.pi)  # of the period: members so far apart say nothing linear of a leg


class TracerNoises(Protocol):
    """What an ensemble needs to know of the tracers."""

    @property
    def noise(self) -> float | Tensor:
        """The amplitude of their random walk."""

    @property
    def position_error(self) -> float:
        """The deviation of each coordinate of a fix."""


class Rows(NamedTuple):
    """Observations at points, beside an ensemble. Tensors are (*batch, row) unless stated."""

    misses: Tensor
    """(*batch, member, row): each member's value less the observed one."""
    weights: Tensor
    """One over the deviation of the error that no member shows; 0 where there is no value."""
    places: Tensor
    """(*batch, row, dimensions)"""

    def beside(self, other: "Rows") -> "Rows":
        """These rows, then the `other`'s."""
        pairs = zip(self, other, (-1, -1, -2), strict=True)
        return Rows(*(torch.cat([a, b], axis) for a, b, axis in pairs))

    def whitened(self, inflation: float = 1.0) -> Misfit:
        """In units of their errors, whose variance is first multiplied by `inflation`.

        A value that is wildly off is given the error that makes it just plausible.
        """
        weights = self.weights / math.sqrt(inflation)
        mean_miss = self.misses.mean(MEMBER)
        anomalies = (self.misses - mean_miss[..., None, :]) * weights[..., None, :]
        innovation = -mean_miss * weights
        # The R for which innovation^2 = _OUTLIER^2 (R + the members' variance).
        plausible_variance = innovation.square() / _OUTLIER**2 - anomalies.square().mean(MEMBER)
        scale = plausible_variance.clamp(min=1).rsqrt()
        return Misfit(anomalies * scale[..., None, :], innovation * scale, torch.ones_like(scale))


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
    periods: tuple[float, ...] = _SQUARE
    """Of each coordinate; infinite for one that does not wrap."""
    evidence: Tensor | float = math.inf
    """(*batch, 1): the number of innovations that `diffusion` was learnt from."""
    run: Tensor | float = math.nan
    """The running sum of `learnt_from_runs`; NaN until the first leg has ended."""

    @classmethod
    def starting(
        cls,
        tracers: TracerNoises,
        positions: Tensor,
        members: int,
        diffusion: float,
        periods: tuple[float, ...] = _SQUARE,
    ) -> "Legs":
        """From these first fixes."""
        start = _whole(positions, len(periods))
        zero = torch.zeros_like(positions)
        return cls(
            start=start,
            carried=start.nan_to_num()[..., None, :].expand(*start.shape[:-1], members, -1),
            variance=zero + tracers.position_error**2,
            fix=zero + torch.nan,
            age=zero,
            diffusion=zero.sum(-1, keepdim=True) + diffusion,
            periods=periods,
            evidence=0.0,
        )

    def after(self, tracers: TracerNoises, positions: Tensor, dt: float) -> "Legs":
        """A step later, with the fixes at its end. The members have yet to carry the tracers."""
        new = _whole(positions, len(self.periods)).isfinite()
        return replace(
            self,
            variance=self.variance + (tracers.noise**2 + self.diffusion) * dt,
            fix=torch.where(new, positions, self.fix),
            age=torch.where(new, 0, self.age + dt),
        )

    def rows(self, tracers: TracerNoises, carried: Tensor, goals: Tensor) -> Rows:
        """How far the members' tracers are from their `goals`: the fixes, carried to that time."""
        misses = carried - goals
        centre = misses.mean(MEMBER, keepdim=True)
        anomalies = misses - centre
        # Only the mean is wrapped, so that members on both sides of an edge stay together.
        mean_miss = self._shortest(centre)

        # A leg needs both its fixes, and members that have not lost the tracer.
        together = anomalies.square().mean(MEMBER) < (_LOST * min(self.periods)) ** 2
        ends = torch.where(together, self.start + self.fix, torch.nan)
        usable = _whole(ends, len(self.periods)).isfinite()
        weights = usable * (self.variance + tracers.position_error**2).rsqrt()

        # Its place is its middle.
        end = carried.mean(MEMBER) - torch.where(usable, mean_miss[..., 0, :], 0)
        middle = torch.where(usable, (self.start + end) / 2, end)
        return Rows(anomalies + mean_miss, weights, _places(middle, len(self.periods)))

    def restarted(
        self, tracers: TracerNoises, carried: Tensor, goals: Tensor, used: Tensor
    ) -> "Legs":
        """New legs from the waiting fixes, given where the corrected members have the tracers.

        The fix and the member each miss the true place by an error of their own, and where both
        were `used` they are weighed by those.
        """
        fix_variance = tracers.position_error**2
        has_fix = self.fix.isfinite()
        member_weight = used * fix_variance / (self.variance + fix_variance)
        merged = goals + member_weight[..., None, :] * self._shortest(carried - goals)
        return replace(
            self,
            start=torch.where(has_fix, self.fix, self.start),
            carried=torch.where(has_fix[..., None, :], merged, carried),
            variance=torch.where(has_fix, (1 - member_weight) * fix_variance, self.variance),
            fix=torch.full_like(self.fix, torch.nan),
        )

    def learnt_from_legs(
        self, tracers: TracerNoises, rows: Rows, share: float, bounds: tuple[float, float]
    ) -> "Legs":
        """With a `diffusion` nearer to that which explains the size of the innovations.

        Args:
            tracers: Their settings.
            rows: The legs' own.
            share: Of its diffusion in the long run, what the unresolved flow adds over one leg.
                It is under 1 if that flow lasts for longer than the leg.
            bounds: The least and the largest diffusion.
        """
        anomalies, innovation, _ = rows.whitened()
        expected = 1 + anomalies.square().mean(MEMBER)
        unseen = (1 - share) * self.learnt_share(tracers, rows)
        excess = (innovation.square() + unseen) / expected - 1
        return self._nudged(excess.clamp(max=_OUTLIER), rows.weights > 0, bounds)

    def learnt_from_runs(self, rows: Rows, bounds: tuple[float, float]) -> "Legs":
        """As `learnt_from_legs`, where it is not known how long the unresolved flow lasts.

        A lasting error is small in one leg, but adds up over a run of them. With z a tracer's
        innovation over its expected deviation, the diffusion is right if the running sum

            s' = a s + sqrt(1 - a^2) z

        has a variance of 1.
        """
        anomalies, innovation, _ = rows.whitened()
        expected = 1 + anomalies.square().mean(MEMBER)
        standardised = innovation / expected.sqrt()
        used = rows.weights > 0
        run = _RUN_MEMORY * self.run + math.sqrt(1 - _RUN_MEMORY**2) * standardised
        run = torch.where(run.isnan(), standardised, run)
        excess = run.square().clamp(max=_OUTLIER**2) - 1
        return replace(self._nudged(excess, used, bounds), run=torch.where(used, run, self.run))

    def learnt_share(self, tracers: TracerNoises, rows: Rows) -> Tensor:
        """The share of the variance of each row's error that is due to `diffusion`."""
        from_fixes = 2 * (tracers.position_error * rows.weights).square()  # one at each end
        walked = (1 - from_fixes).clamp(min=0)
        return walked * self.diffusion / (tracers.noise**2 + self.diffusion)

    def _nudged(self, excess: Tensor, used: Tensor, bounds: tuple[float, float]) -> "Legs":
        """With the `diffusion` moved by the relative `excess` of variance in the `used` rows."""
        total = (used * excess).sum(-1, keepdim=True)
        count = used.sum(-1, keepdim=True)
        # An excess is never under -1, however wrong the guess. Its logarithm shows how wrong.
        logarithmic = (count + _FEW) * (total / (count + _FEW)).log1p()
        evidence = count.to(total) + self.evidence
        patience = (_PATIENCE_SHARE * evidence).clamp(*_PATIENCE)
        change = torch.where(total < 0, logarithmic, total) / (count + patience)
        diffusion = (self.diffusion * change.exp()).clamp(*bounds)
        return replace(self, diffusion=diffusion, evidence=evidence)

    def _shortest(self, offsets: Tensor) -> Tensor:
        """`offsets` the short way round."""
        if len(set(self.periods)) == 1:
            return _wrapped(offsets, self.periods[0])
        axes = offsets.unflatten(-1, (-1, len(self.periods))).unbind(-1)
        return torch.stack(list(map(_wrapped, axes, self.periods)), -1).flatten(-2)


def _places(values: Tensor, dimensions: int) -> Tensor:
    """The position of the tracer that each value belongs to, (*batch, value, dimensions)."""
    points = values.unflatten(-1, (values.shape[-1] // dimensions, dimensions))
    return points.repeat_interleave(dimensions, -2)


def _whole(values: Tensor, dimensions: int) -> Tensor:
    """`values`, with NaN for all the coordinates of a tracer that lacks one."""
    return torch.where(_places(values, dimensions).isfinite().all(-1), values, torch.nan)


def _wrapped(offsets: Tensor, period: float) -> Tensor:
    return offsets if math.isinf(period) else offsets.sub((offsets / period).round(), alpha=period)
