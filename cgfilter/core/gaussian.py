"""Gaussians and mixtures of them, over real or complex states."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.errors import InputError, require_count
from cgfilter.core.linalg.matrices import Blocks, Dense, Matrix, real_matrix
from cgfilter.core.storable import storable
from cgfilter.core.tensors import ArrayLike, as_floating, from_real, like, normal, to_real

_PAIRS = 2**20  # pairs of members that a CRPS holds in memory at a time


class Distribution(ABC):
    """What a filter knows about the hidden state at one time."""

    weights: Tensor | None = None
    """The probability of each of the `components`, (member, *batch); None if all are equal."""

    @property
    @abstractmethod
    def mean(self) -> Tensor:
        """(*batch, hidden)"""

    @property
    @abstractmethod
    def variance(self) -> Tensor:
        """E|c - mean|^2 for each entry, real (*batch, hidden)."""

    @property
    @abstractmethod
    def components(self) -> "Gaussian":
        """Its Gaussian components, along a leading axis."""

    @abstractmethod
    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Independent draws.

        Args:
            count: How many.
            generator: The source of their randomness.

        Returns:
            (count, *batch, hidden).
        """

    def average(self, values: Tensor) -> Tensor:
        """The mean over the components, by their `weights`.

        Args:
            values: One for each component, (member, *batch, ...).

        Returns:
            (*batch, ...)
        """
        return weighted_mean(values, self.weights)

    def marginal(self, weights: Tensor) -> "Marginal":
        """The law of Re(sum_j weights[p, j] state[j]) for each point p.

        Args:
            weights: (point, hidden). `Modes.point_weights` gives the rows that evaluate a field.

        Returns:
            One scalar mixture for each point, (*batch, point).
        """
        shares = None if self.weights is None else self.weights[..., None]
        return Marginal(*_project(self.components, weights), shares)


@storable("gaussian", mean="mean", covariance="matrix")
class Gaussian(Distribution):
    """A Gaussian over a real or complex state. It may be singular, even certain.

    Args:
        mean: (*batch, n).
        covariance: (*batch, n, n). For a complex mean it is either the real (*batch, 2 n, 2 n)
            covariance of (re 0, im 0, re 1, ...), or the Hermitian (*batch, n, n) matrix E[c c^H]
            of a circular Gaussian.
    """

    def __init__(self, mean: ArrayLike, covariance: ArrayLike | Matrix) -> None:
        if isinstance(covariance, Matrix):
            self._mean = as_floating(mean)
            self.matrix = covariance
            """The covariance in the structure in which it is held."""
        else:
            self._mean = _checked_mean(mean)
            self.matrix = _checked_covariance(self._mean, as_floating(covariance))

    @classmethod
    def diagonal(cls, mean: ArrayLike, variance: ArrayLike) -> "Gaussian":
        """A Gaussian whose entries are independent.

        Args:
            mean: (*batch, n).
            variance: E|c - mean|^2: a number, or (*batch, n).
        """
        mean = _checked_mean(mean)
        variance = torch.as_tensor(variance, dtype=mean.dtype.to_real(), device=mean.device)
        if variance.shape[-1:] not in ((), (1,), mean.shape[-1:]):
            raise InputError(f"The variance needs {mean.shape[-1]} entries, as the mean has.")
        if not bool((variance.isfinite() & (variance >= 0)).all()):
            raise InputError("A variance must be finite and not negative.")
        variance = variance.expand(*variance.shape[:-1], mean.shape[-1]).to(mean.dtype)
        return cls(mean, Blocks(variance[..., None, None] / (2 if mean.is_complex() else 1)))

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def covariance(self) -> Tensor:
        """The dense real covariance: (*batch, n, n), or (*batch, 2 n, 2 n) for a complex state."""
        return self.matrix.dense().expand(*self.mean.shape[:-1], -1, -1)

    @property
    def variance(self) -> Tensor:
        entries = self.matrix.diagonal()
        if self.mean.is_complex():
            entries = entries[..., 0::2] + entries[..., 1::2]
        return torch.broadcast_tensors(entries, self.mean)[0]

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        centre = to_real(self.mean)
        noise = normal((require_count("count", count), *centre.shape), centre, generator)
        return from_real(centre + self.matrix.colour(noise), self.mean.is_complex())

    @property
    def components(self) -> "Gaussian":
        return Gaussian(self.mean[None], self.matrix)

    def part(self, start: int, stop: int) -> "Gaussian":
        """The marginal of some consecutive entries.

        Args:
            start: The first of them.
            stop: One past the last.

        Returns:
            A Gaussian with mean (*batch, stop - start).
        """
        width = 2 if self.mean.is_complex() else 1
        matrix = self.matrix.select(width * start, width * stop)
        return Gaussian(self.mean[..., start:stop], matrix)


@storable("gaussian_mixture", components="components", weights="weights")
class GaussianMixture(Distribution):
    """A mixture of Gaussians, its members.

    Args:
        components: One Gaussian with mean (member, *batch, n).
        weights: In proportion to the members' probabilities, (member,) or (member, *batch). By
            default all are equal.
    """

    def __init__(self, components: Gaussian, weights: ArrayLike | None = None) -> None:
        if components.mean.ndim < 2:
            raise InputError("The components of a mixture need a leading axis of members.")
        self._components = components
        self.weights = None if weights is None else _shares(weights, components.mean[..., 0])

    @cached_property
    def mean(self) -> Tensor:
        return self.average(self.components.mean)

    @property
    def variance(self) -> Tensor:
        offsets = self.components.mean - self.mean
        return self.average((offsets * offsets.conj()).real + self.components.variance)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        if self.weights is not None:
            return self._sample_by_weight(self.weights, require_count("count", count), generator)
        draws = self.components.sample(count, generator)
        shape = (count, 1, *draws.shape[2:-1], 1)
        member = torch.randint(draws.shape[1], shape, generator=generator, device=generator.device)
        return draws.take_along_dim(member.to(draws.device), 1).squeeze(1)

    def _sample_by_weight(self, weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Members are chosen before anything is drawn, since there may be thousands."""
        rows = weights.reshape(len(weights), -1).T.to(generator.device)
        member = torch.multinomial(rows, count, replacement=True, generator=generator)
        member = member.T.reshape(count, *weights.shape[1:], 1).to(weights.device)
        mean = self.components.mean.take_along_dim(member, 0)
        covariance = self.components.covariance.take_along_dim(member[..., None], 0)
        return Gaussian(mean, Dense(covariance)).sample(1, generator)[0]

    @property
    def components(self) -> Gaussian:
        return self._components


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
            object.__setattr__(self, "weights", _shares(self.weights, self.means))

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
        own = self.means.movedim(0, -1) + self._widths * torch.special.ndtri(level)[..., None]
        low, high = own.aminmax(dim=-1)
        for _ in range(4 - round(math.log2(torch.finfo(level.dtype).eps))):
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
            gaps, joint = means - centres[..., None], torch.hypot(widths, spreads[..., None])
            return self._average(_mean_absolute(gaps, joint))

        rows = max(1, _PAIRS // max(1, means.numel()))
        parts = (field.movedim(-1, 0).split(rows) for field in (means, widths))
        pairs = torch.cat([distance(*part) for part in zip(*parts, strict=True)])
        return (
            distance(self._tensor(value), self._tensor(0.0))
            - weighted_mean(pairs, self.weights) / 2
        )

    def _average(self, values: Tensor) -> Tensor:
        """Over the members, which are on the last axis."""
        if self.weights is None:
            return values.mean(-1)
        return (values * self.weights.movedim(0, -1)).sum(-1)

    @property
    def _widths(self) -> Tensor:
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


def _shares(given: ArrayLike, members: Tensor) -> Tensor:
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


def _project(law: Gaussian, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of each functional, (*batch, point)."""
    weights = like(as_floating(weights), law.mean)
    if weights.ndim != 2 or weights.shape[1] != law.mean.shape[-1]:
        raise InputError(
            f"weights must have shape (point, {law.mean.shape[-1]}), not {tuple(weights.shape)}."
        )
    rows = to_real(weights.to(law.mean.dtype).conj() if law.mean.is_complex() else weights)
    means = to_real(law.mean) @ rows.real.T
    rows = rows.real.reshape(len(rows), *(1,) * (law.mean.ndim - 1), -1)
    variances = law.matrix.quadratic(rows).movedim(0, -1)
    return means, variances.clamp(min=0).sqrt().expand_as(means)


def _mean_absolute(mean: Tensor, deviation: Tensor) -> Tensor:
    """E|X| for a Gaussian X."""
    z = mean / (math.sqrt(2) * deviation)
    return mean * torch.erf(z) + deviation * math.sqrt(2 / math.pi) * torch.exp(-z.square())


def _checked_mean(values: ArrayLike) -> Tensor:
    mean = as_floating(values)
    if mean.ndim == 0 or mean.shape[-1] == 0:
        raise InputError("A mean needs a last axis for the state: write [0.0] for one variable.")
    if not bool(mean.isfinite().all()):
        raise InputError("The mean holds NaN or infinity.")
    return mean


def _checked_covariance(mean: Tensor, given: Tensor) -> Dense:
    size, real_size = mean.shape[-1], to_real(mean).shape[-1]
    data = like(given, mean)
    if mean.is_complex() and data.shape[-2:] == (size, size):
        data = real_matrix(data.to(mean.dtype)) / 2
    if data.shape[-2:] != (real_size, real_size) or data.is_complex():
        raise InputError(
            f"A mean of {size} entries needs a real ({real_size}, {real_size}) covariance, not "
            f"{tuple(given.shape)}. For variances alone use Gaussian.diagonal(mean, variance)."
        )
    if not bool(data.isfinite().all()):
        raise InputError("The covariance holds NaN or infinity.")
    return Dense(_positive(data, max(torch.finfo(t.dtype).eps for t in (given, mean))))


def _positive(covariance: Tensor, eps: float) -> Tensor:
    """`covariance` without its rounding errors of relative size `eps`; any other fault is refused.

    It is judged by its correlations, which do not depend on the units of any variable.
    """
    covariance = _without_remainders(covariance, eps)
    values = covariance.detach()
    if bool((linalg.diagonal(values) < 0).any()):
        raise InputError(
            "The covariance has a negative variance, and so a negative eigenvalue. If that is a "
            "rounding error, set its row and column to zero."
        )
    deviations = linalg.diagonal(values).sqrt()
    units = deviations[..., :, None] * deviations[..., None, :]
    divisor = torch.where(units > 0, units, 1.0)
    correlation = values / divisor
    # A covariance that was computed as a difference has lost digits: allow for half of them.
    slack = max(100 * values.shape[-1] * eps, math.sqrt(eps))
    if bool(((values - values.mT).abs() > slack * units).any()):
        raise InputError("The covariance is not symmetric.")
    beyond_one = bool((values.abs() > (1 + slack) * units).any())
    if beyond_one or torch.linalg.eigvalsh(correlation).min() < -slack:
        raise InputError("The covariance has a negative eigenvalue; it must be positive or zero.")
    if bool(linalg.cholesky(values).isnan().any()):  # singular, and negative by rounding
        clipped = linalg.clip_positive(covariance / divisor)
        return linalg.lift_(clipped, correlation.abs().amax(-1)) * units
    return linalg.hermitian(covariance)


def _without_remainders(covariance: Tensor, eps: float) -> Tensor:
    """Zero what R - K H R leaves of a variable that is known exactly, with a warning.

    No test that is free of units can tell such a row from a mistake, so it is never done silently.
    """
    variances = linalg.diagonal(covariance.detach())
    largest = torch.maximum(covariance.abs().amax(-1), covariance.abs().amax(-2))
    rounding = 16 * eps * variances.amax(-1, keepdim=True).clamp(max=1)
    kept = (variances > 0) | (largest == 0) | (largest > rounding)
    if bool(kept.all()):
        return covariance
    warnings.warn(
        "A variance that is not positive, in a row of the size of rounding errors, is taken for "
        "zero. Set that row and column of the covariance to zero if this is meant.",
        RuntimeWarning,
        stacklevel=5,
    )
    return covariance * (kept[..., :, None] & kept[..., None, :])
