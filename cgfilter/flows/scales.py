"""The speeds and rates of a flow's top layer, from which the errors of a tracer's leg follow."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.flows.modes import Modes

_EDGE = 0.85  # of the radius: the modes beyond this stand for the unresolved ones
# `diffusion` over the edge's velocity variance and the sweeping time. It is empirical, has no
# units, and serves every flow.
_MIXING = 4.0
_LEAST_ENERGY = 1e-100  # of a mode, so that a flow at rest has finite scales
_LONGEST_LAG = 20.0  # decorrelation times, at which `staleness` is capped against overflow


def edge(modes: Modes) -> Tensor:
    """Which modes are the smallest. They stand for those that are left out."""
    return modes.k_squared > _EDGE**2 * modes.k_squared.max()


class Scales(NamedTuple):
    """A few numbers, in the flow's own units."""

    velocity_variance: float
    """Of one component."""
    wavenumber: float
    """The rms of |k|, weighted by the kinetic energy."""
    decay: float
    """The rate at which the velocity at a point is forgotten."""
    sweeping: float
    """The rms speed times the largest wavenumber: the fastest rate of the resolved flow."""
    diffusion: float
    """The rate at which the unresolved modes add variance to a tracer's coordinate."""
    variance: float = math.inf
    """Of the stream function at a point, if it is known."""

    @classmethod
    def of(cls, modes: Modes, variance: Tensor, decay: Tensor) -> "Scales":
        """From each mode's variance and rate of decorrelation, float64 (mode,)."""
        # A mode and its mirror image add 2 k^2 variance to u^2 + v^2, so this much to each.
        energy = (modes.k_squared * variance).clamp(min=_LEAST_ENERGY)
        total = float(energy.sum())
        sweeping = math.sqrt(2 * total) * modes.radius
        return cls(
            velocity_variance=total,
            wavenumber=math.sqrt(float(energy @ modes.k_squared) / total),
            decay=float(energy @ decay) / total,
            sweeping=sweeping,
            diffusion=_MIXING * float(energy[edge(modes)].sum()) / sweeping,
            variance=2 * float(variance.sum()),  # each mode stands for its mirror image too
        )

    def staleness(self, before: Tensor, after: Tensor) -> Tensor:
        """The variance by which the velocity now differs from its mean over a leg.

        The leg began a time `before` ago, and ends a time `after` from now.

        For a Markov velocity that is V z to first order, with z the decay times
        2 E|s| - E|s - s'| over the times s, s' of the leg. It goes on as V (exp(z) - 1), since a
        long leg also keeps less and less of the signal.
        """
        length = before + after
        from_now = (before.square() + after.square()) / length  # 2 E|s|
        within_leg = length / 3  # E|s - s'|
        z = self.decay * (from_now - within_leg)
        return self.velocity_variance * torch.expm1(z.clamp(max=_LONGEST_LAG))
