"""The law of one number at each of some points: its density, quantiles and score."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.tensors import ArrayLike, as_floating, like

_PAIRS = 2**20  # pairs of members that a CRPS holds in memory at a time
_SPARE_BISECTIONS = 4  # beyond one for each binary digit of the precision


@dataclass(frozen=True, eq=False)
class Marginal:
    """Scalar Gaussian mixtures, one for each point.

    Args:
        means: (member, *batch, point).
        deviations: The members' standard deviations, of the same shape.
        weights: In proportion to the members' probabilities; it may lack the later axes. By
            default all are equal.
    """

    means: Tensor
    deviations: Tensor
    weights: Tensor | None = None

    def __post_init__(self) -> None:
        if self.weights is not None:
            object.__setattr__(self, "weights", normalised_weights(self.weights, self.means))

    @property
    def mean(self) -> Tensor:
        """(*batch, point)"""
        return weighted_mean(self.means, self.weights)

    @property
    def variance(self) -> Tensor:
        """(*batch, point)"""
        squares = (self.means - self.mean).square() + self.deviations.square()
        return weighted_mean(squares, self.weights)

    def density(self, value: Tensor | float) -> Tensor:
        """The probability density at `value`.

        Args:
            value: A number, or a tensor that broadcasts against (*batch, point).

        Returns:
            (*batch, point)
        """
        heights = torch.exp(-0.5 * self._standardise(value).square()) / self._widths
        return self._average(heights) / math.sqrt(2 * math.pi)

    def cdf(self, value: Tensor | float) -> Tensor:
        """The probability of lying at or below `value`.

        Args:
            value: A number, or a tensor that broadcasts against (*batch, point).

        Returns:
            (*batch, point)
        """
        return self._average(torch.erfc(-self._standardise(value) / math.sqrt(2))) / 2

    def exceedance(self, value: Tensor | float) -> Tensor:
        """The probability of lying above `value`, accurate far into the tail.

        Args:
            value: A number, or a tensor that broadcasts against (*batch, point).

        Returns:
            (*batch, point)
        """
        return Marginal(-self.means, self.deviations, self.weights).cdf(-self._tensor(value))

    def quantile(self, probability: Tensor | float) -> Tensor:
        """The value whose `cdf` is `probability`, by bisection between the members' quantiles.

        Args:
            probability: Strictly between 0 and 1: a number, or a tensor that broadcasts against
                (*batch, point).

        Returns:
            (*batch, point)
        """
        level = self._tensor(probability)
        if not bool(((level > 0) & (level < 1)).all()):
            raise InputError("A quantile's probability must lie strictly between 0 and 1.")
        standard = torch.special.ndtri(level)[..., None]
        of_members = self.means.movedim(0, -1) + self._widths * standard
        low, high = of_members.aminmax(dim=-1)
        digits = -round(math.log2(torch.finfo(level.dtype).eps))
        for _ in range(digits + _SPARE_BISECTIONS):
            middle = (low + high) / 2
            below = self.cdf(middle) < level
            low, high = torch.where(below, middle, low), torch.where(below, high, middle)
        return (low + high) / 2

    def crps(self, value: Tensor | float) -> Tensor:
        """The continuous ranked probability score of `value`: E|X - value| - E|X - X'| / 2.

        Args:
            value: A number, or a tensor that broadcasts against (*batch, point).

        Returns:
            (*batch, point), in the unit of `value`. Lower is better.
        """
        means, widths = self.means.movedim(0, -1), self._widths
        means, widths = torch.broadcast_tensors(means, widths)

        def distance(centres: Tensor, spreads: Tensor) -> Tensor:
            """E|X - Y| for a Gaussian Y."""
            # For each member, X - Y is a Gaussian too.
            gaps = means - centres[..., None]
            deviations = torch.hypot(widths, spreads[..., None])
            return self._average(_mean_absolute(gaps, deviations))

        to_value = distance(self._tensor(value), self._tensor(0.0))
        at_once = max(1, _PAIRS // max(1, means.numel()))
        parts = (field.movedim(-1, 0).split(at_once) for field in (means, widths))
        to_members = torch.cat([distance(*part) for part in zip(*parts, strict=True)])
        return to_value - weighted_mean(to_members, self.weights) / 2

    def _average(self, values: Tensor) -> Tensor:
        """Over the members, which are on the last axis."""
        if self.weights is None:
            return values.mean(-1)
        return (values * self.weights.movedim(0, -1)).sum(-1)

    @property
    def _widths(self) -> Tensor:
        """The deviations with the members last, and never so small that 0 / 0 can arise."""
        return self.deviations.movedim(0, -1).clamp(min=torch.finfo(self.means.dtype).tiny ** 0.5)

    def _tensor(self, value: Tensor | float) -> Tensor:
        return torch.as_tensor(value, dtype=self.means.dtype, device=self.means.device)

    def _standardise(self, value: Tensor | float) -> Tensor:
        return (self._tensor(value)[..., None] - self.means.movedim(0, -1)) / self._widths


def weighted_mean(values: Tensor, weights: Tensor | None) -> Tensor:
    """Over the first axis, by `weights` that sum to one and may lack the later axes."""
    if weights is None:
        return values.mean(0)
    return (values * weights[(..., *(None,) * (values.ndim - weights.ndim))]).sum(0)


def normalised_weights(given: ArrayLike, members: Tensor) -> Tensor:
    """Weights that sum to one over the first axis, shaped like `members`."""
    weights = like(as_floating(given), members)
    sizes = zip(weights.shape, members.shape, strict=False)
    fits = weights.shape[:1] == members.shape[:1] and all(n in (1, m) for n, m in sizes)
    if not fits or weights.ndim > members.ndim or weights.is_complex():
        raise InputError(
            f"The weights must be real, of shape ({len(members)},) or {tuple(members.shape)}; not "
            f"{tuple(weights.shape)}."
        )
    total = weights.sum(0)
    if not bool((weights >= 0).all() & (total > 0).all() & total.isfinite().all()):
        raise InputError("The weights must be finite and not negative, and not all zero.")
    return (weights / total)[(..., *(None,) * (members.ndim - weights.ndim))].expand(members.shape)


def _mean_absolute(mean: Tensor, deviation: Tensor) -> Tensor:
    """E|X| for a Gaussian X."""
    z = mean / (math.sqrt(2) * deviation)
    return mean * torch.erf(z) + deviation * math.sqrt(2 / math.pi) * torch.exp(-z.square())
