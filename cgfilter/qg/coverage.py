"""Where a filter's error is large and where it is small, from where its instruments are.

A covariance with one block for each mode gives the top layer's error one variance V for the whole
square, and says how the error at x goes with that of a reading at x_i: by a covariance C(x - x_i).
A reading whose error has the variance S, and whose noise has N, removes C^2 / (S + N) of the
variance at x. So the place x is covered to the degree

    n(x) = sum_i C(x - x_i)^2 / (S + N),   scaled to a mean of 1.

Precisions add. With the climate's variance V0, the variance at x is therefore

    v(x) = V0 / (1 + a n(x)),

and a is the one number that gives v the mean V. The reach of an instrument and the contrast between
gaps and crowds thus both follow from the filter's own covariance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.observations import Sightings
from cgfilter.core.tensors import like
from cgfilter.flows.instrument import Instrument
from cgfilter.flows.modulated import shared_grid
from cgfilter.qg.network import Network

_NEWTON_STEPS = 4  # for a; they start below it and rise to it, since the mean of v is convex in a
_TINY = 1e-30


class Coverage(NamedTuple):
    """The instruments at one time. The arguments of `modulation` that are not the filter's."""

    network: Network
    observation: Tensor
    """Their values, (*batch, observed), with NaN where there is none."""
    seen: Sightings | None
    """Their last values and the ages of those, if some are missing."""
    dt: float
    """The length of a step."""
    climate: float
    """V0"""
    lifetime: float
    """The time in which the flow at a point is forgotten."""


@torch.no_grad()
def modulation(coverage: Coverage, variance: Tensor, contrast: Tensor) -> Tensor:
    """The coefficients of v(x) / V - 1, as `Modulated` takes them.

    Args:
        coverage: The instruments, and the flow that they are in.
        variance: Of the real part of each mode of the top layer's error, (*batch, mode).
        contrast: A factor on the result, at most 1, (*batch, 1).

    Returns:
        Complex (*batch, mode).
    """
    network, modes = coverage.network, coverage.network.modes
    grid = shared_grid(modes.radius, modes.square, variance.device, variance.dtype)
    values, ages = coverage.seen or (coverage.observation, torch.zeros_like(coverage.observation))
    # A reading's correlation with the present decays, and what it removes with the square of that.
    weights = torch.exp(like(ages, variance) * (-2 / coverage.lifetime)) * values.isfinite()
    pairs = zip(network.split(like(values, variance)), network.split(weights), strict=True)
    removed = [
        _removed(coverage, instrument, own_values, own_weights, variance)
        for (instrument, own_values), (_, own_weights) in pairs
        if own_values.shape[-1]
    ]
    mean, waves = (torch.stack(part).sum(0) for part in zip(*removed, strict=True))
    covered = (1 + grid.values(waves / mean.clamp(min=_TINY))).clamp(min=0)  # n(x)
    left = share_left(coverage, variance)[..., None, None]
    relative = _relative_variance(covered, left)

    # Waves at the radius would alias on the grid. Without the shorter ones v can dip below zero
    # beside a crowd, and the whole pattern is then weakened to prevent that.
    inside = like(modes.k_squared < modes.k_squared.max(), variance)
    coefficients = grid.coefficients(relative) * (contrast * inside)
    deepest = -grid.values(coefficients).amin((-2, -1))
    return coefficients / deepest.clamp(min=1)[..., None]


def share_left(coverage: Coverage, variance: Tensor) -> Tensor:
    """V / V0, (*batch), for the `variance` of `modulation`."""
    total = 4 * variance.sum(-1)  # a mode and its conjugate each have a real and an imaginary part
    return (total / max(coverage.climate, _TINY)).clamp(torch.finfo(total.dtype).eps, 1)


def _removed(
    coverage: Coverage, instrument: Instrument, values: Tensor, weights: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """An instrument's sum of C^2 / (S + N): its mean (*batch, 1) and coefficients (*batch, mode).

    Each of its `values` counts with its entry of `weights`. One that has no place counts as if it
    were everywhere.
    """
    network, modes = coverage.network, coverage.network.modes
    grid = shared_grid(modes.radius, modes.square, variance.device, variance.dtype)
    fields, information = network.footprint(instrument, variance)
    signal = 2 * (variance @ information)  # S
    noise = instrument.averaged_noise(coverage.lifetime, coverage.dt)  # N
    covariance = grid.values(2 * variance[..., None, :] * fields)  # C, for each field that it reads
    kernel = covariance.square().mean(-3) / (signal + noise)[..., None, None]

    # The sum over its places is the kernel convolved with their density: a product, by mode.
    density = network.density(instrument.places(values), weights)
    mean = kernel.mean((-2, -1)) * weights.sum(-1)
    return mean[..., None], grid.coefficients(kernel) * density


def _relative_variance(covered: Tensor, left: Tensor) -> Tensor:
    """v / V on the grid, from n there and the share V / V0 of the climate that is `left`."""
    strength = 1 / left - 1  # a, if the coverage were even
    for _ in range(_NEWTON_STEPS):
        share = (1 + strength * covered).reciprocal()
        slope = (covered * share.square()).mean((-2, -1), keepdim=True)
        excess = share.mean((-2, -1), keepdim=True) - left
        strength = strength + excess / slope.clamp(min=_TINY)
    share = (1 + strength * covered).reciprocal()
    return share / share.mean((-2, -1), keepdim=True)
