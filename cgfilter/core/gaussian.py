"""Gaussians and mixtures of them, over real or complex states."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, require_count
from cgfilter.core.gaussian_checks import checked_covariance, checked_mean
from cgfilter.core.linalg.matrices import Blocks, Dense, Matrix
from cgfilter.core.marginal import Marginal, normalised_weights, weighted_mean
from cgfilter.core.storable import storable
from cgfilter.core.tensors import ArrayLike, as_floating, from_real, like, normal, to_real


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

    def marginal(self, weights: Tensor) -> Marginal:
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
            self._mean = checked_mean(mean)
            self.matrix = checked_covariance(self._mean, as_floating(covariance))

    @classmethod
    def diagonal(cls, mean: ArrayLike, variance: ArrayLike) -> "Gaussian":
        """A Gaussian whose entries are independent.

        Args:
            mean: (*batch, n).
            variance: E|c - mean|^2: a number, or (*batch, n).
        """
        mean = checked_mean(mean)
        variance = torch.as_tensor(variance, dtype=mean.dtype.to_real(), device=mean.device)
        if variance.shape[-1:] not in ((), (1,), mean.shape[-1:]):
            raise InputError(f"The variance needs {mean.shape[-1]} entries, as the mean has.")
        if not bool((variance.isfinite() & (variance >= 0)).all()):
            raise InputError("A variance must be finite and not negative.")
        variance = variance.expand(*variance.shape[:-1], mean.shape[-1]).to(mean.dtype)
        parts = 2 if mean.is_complex() else 1  # real and imaginary, which share the variance
        return cls(mean, Blocks(variance[..., None, None] / parts))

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
        self.weights = (
            None if weights is None else normalised_weights(weights, components.mean[..., 0])
        )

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


def _project(law: Gaussian, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of each functional, (*batch, point)."""
    weights = like(as_floating(weights), law.mean)
    if weights.ndim != 2 or weights.shape[1] != law.mean.shape[-1]:
        raise InputError(
            f"weights must have shape (point, {law.mean.shape[-1]}), not {tuple(weights.shape)}."
        )
    # Re(w c) is the dot product of the real vectors of conj(w) and c.
    rows = to_real(weights.to(law.mean.dtype).conj() if law.mean.is_complex() else weights)
    means = to_real(law.mean) @ rows.real.T
    rows = rows.real.reshape(len(rows), *(1,) * (law.mean.ndim - 1), -1)
    variances = law.matrix.quadratic(rows).movedim(0, -1)
    return means, variances.clamp(min=0).sqrt().expand_as(means)
