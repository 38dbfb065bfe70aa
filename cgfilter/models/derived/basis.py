"""Each layer's leading empirical orthogonal functions (EOFs), as the coordinates of a filter.

They make the method blind to how a model is written: on a grid or in modes, with walls or none.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.linalg.matrices import Matrix
from cgfilter.core.storable import storable
from cgfilter.core.tensors import from_real, like, to_real
from cgfilter.models.derived.statistics import best_shrinkage, shrunk_covariance, split_in_time
from cgfilter.models.derived.waves import likeliest_waves

_WHOLE_LAYER = 64  # real variables: so few cost too little to be worth truncating
# From this shrinkage on the history adds little to the waves. They then serve as they are, so that
# the layers have the same patterns and `columns.py` can pair them.
_MOSTLY_WAVES = 0.5
_LOST_VARIANCE = 3e-4  # of an entry's, on average: under 2% of its deviation


def slices(sizes: Sequence[int]) -> list[slice]:
    """Consecutive parts of these sizes."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def applied(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix` in float64, worked out at the precision of `matrix`.

    Coordinates and covariances are in float64. A product that only stands for a part of the model
    needs no more digits than the model has, and in float32 it takes half the time.
    """
    return (rows.to(matrix.dtype) @ matrix).double()


@storable("layer_basis")
@dataclass(frozen=True, eq=False)
class Basis:
    """state = mean + z patterns, layer by layer. The coordinates z have unit variance."""

    mean: Tensor
    """The time mean, (size,), of the dtype of the model's states."""
    patterns: tuple[Tensor, ...]
    """For each layer, orthogonal rows (rank, real entries) in float64."""
    remainder: Tensor
    """The variance of each real entry that they leave out."""

    @classmethod
    def of(cls, states: Tensor, sizes: Sequence[int], rank: int, whole_top: bool) -> "Basis":
        """From `states` (row, size), with at most `rank` patterns in each layer."""
        mean, patterns, remainders = states.mean(0), [], []
        # A whole layer still loses the patterns that are no more than the history's rounding.
        rounding = (10 * torch.finfo(states.dtype).eps) ** 0.75
        for index, layer in enumerate(slices(sizes)):
            rows = to_real(states[:, layer] - mean[layer]).double()
            whole = rows.shape[1] <= _WHOLE_LAYER or (whole_top and index == 0)
            kept, remainder = _leading(rows, rank, rounding if whole else _LOST_VARIANCE)
            patterns.append(kept)
            remainders.append(remainder)
        return cls(mean, tuple(patterns), torch.cat(remainders))

    @cached_property
    def coordinates(self) -> list[slice]:
        """Where each layer lies in z."""
        return slices([len(rows) for rows in self.patterns])

    @cached_property
    def entries(self) -> list[slice]:
        """Where each layer lies in the real view of a state."""
        return slices([rows.shape[1] for rows in self.patterns])

    @property
    def rank(self) -> int:
        """The length of z."""
        return self.coordinates[-1].stop

    @cached_property
    def duals(self) -> list[Tensor]:
        """For each layer, the columns (real entries, rank) that give its coordinates."""
        return [(rows / rows.square().sum(1, keepdim=True)).T for rows in self.patterns]

    @cached_property
    def matrix(self) -> Tensor:
        """All the patterns, (rank, real size)."""
        matrix: Tensor = torch.block_diag(*self.patterns)
        return matrix

    @cached_property
    def _rounded(self) -> list[tuple[Tensor, Tensor]]:
        """Each layer's patterns and duals at the precision of the model."""
        pairs = zip(self.patterns, self.duals, strict=True)
        return [(like(rows, self.mean), like(dual, self.mean)) for rows, dual in pairs]

    def lift(self, layer: int, z: Tensor) -> Tensor:
        """One layer's real departure from the mean, at its coordinates `z`."""
        return applied(z, self._rounded[layer][0])

    def identity(self) -> Tensor:
        """One unit of each coordinate, (rank, rank)."""
        return torch.eye(self.rank, dtype=torch.float64, device=self.mean.device)

    def anomaly(self, z: Tensor) -> Tensor:
        """The real departure from the mean, (..., real size). Missing last layers count as 0."""
        parts = [
            self.lift(n, z[..., own])
            for n, own in enumerate(self.coordinates)
            if own.start < z.shape[-1]
        ]
        given = torch.cat(parts, -1)
        return torch.nn.functional.pad(given, (0, len(self.remainder) - given.shape[-1]))

    def displaced(self, anomaly: Tensor) -> Tensor:
        """The model's state at this real departure from the mean."""
        return self.mean + from_real(like(anomaly, self.mean), self.mean.is_complex())

    def state(self, z: Tensor) -> Tensor:
        """The model's state at z, (..., size)."""
        return self.displaced(self.anomaly(z))

    def project(self, change: Tensor) -> Tensor:
        """The change of z for a change of the state, (..., size) or its real view."""
        real, pairs = to_real(change), zip(self.entries, self._rounded, strict=True)
        return torch.cat([applied(real[..., own], dual) for own, (_, dual) in pairs], -1)

    def project_adjoint(self, weights: Tensor) -> Tensor:
        """The transpose of `project`, for weights on the leading layers, as (row, real size)."""
        pairs = zip(self.coordinates, self._rounded, strict=True)
        parts = [
            applied(weights[:, own], dual.T)
            for own, (_, dual) in pairs
            if own.stop <= weights.shape[1]
        ]
        given = torch.cat(parts, -1)
        return torch.nn.functional.pad(given, (0, len(self.remainder) - given.shape[-1]))

    def anomaly_adjoint(self, gradient: Tensor, first: int) -> Tensor:
        """The transpose of `anomaly`, for the layers from `first` on. It takes (row, real size)."""
        pairs = zip(self.entries[first:], self._rounded[first:], strict=True)
        return torch.cat([applied(gradient[:, own], rows.T) for own, (rows, _) in pairs], -1)


def _directions(rows: Tensor) -> Tensor:
    """A layer's EOFs as columns, largest first.

    Its covariance is shrunk towards one in which the entries are independent, or else the waves.
    """
    waves = likeliest_waves(rows) if rows.shape[1] > _WHOLE_LAYER else None
    amplitudes = rows if waves is None else rows @ waves
    share = best_shrinkage(*split_in_time(amplitudes)).share
    if waves is not None and share >= _MOSTLY_WAVES:
        share = 1.0
    covariance = shrunk_covariance(amplitudes, share=share)
    directions: Tensor = torch.linalg.eigh(covariance).eigenvectors.flip(1)
    return directions if waves is None else waves @ directions


def _leading(rows: Tensor, rank: int, tolerance: float) -> tuple[Tensor, Tensor]:
    """The fewest patterns that leave entries a mean share `tolerance` of their own variance."""
    directions = _directions(rows)
    variances = (rows @ directions).square().mean(0)
    entry_variances = rows.square().mean(0)
    # Each entry is judged in its own units. One that never varies, as on a wall, has no say.
    varies = entry_variances > torch.finfo(rows.dtype).eps ** 1.5 * entry_variances.max()
    shares = (directions[varies].square() / entry_variances[varies, None]).mean(0) * variances
    lost = shares.flip(0).cumsum(0).flip(0)
    kept = (lost > tolerance) & (variances > torch.finfo(rows.dtype).eps * variances.max())
    chosen = kept.nonzero()[:rank, 0]
    directions = directions[:, chosen]
    remainder = (rows - rows @ directions @ directions.T).square().mean(0)
    return (directions * variances[chosen].sqrt()).T.contiguous(), remainder


@storable("lifted")
@dataclass(frozen=True, eq=False)
class Lifted(Matrix):
    """D (B^T R B + diag(remainder)) D: a covariance R of coordinates, as one of the state.

    B is `patterns`, and the diagonal D is `scale`, which has the state's precision.
    """

    patterns: Tensor
    covariance: Tensor
    remainder: Tensor
    scale: Tensor
    variances: Tensor
    """The diagonal without D."""

    @property
    def size(self) -> int:
        return self.patterns.shape[1]

    def apply(self, vector: Tensor) -> Tensor:
        scaled = (self.scale * vector).double()
        resolved = linalg.matvec(self.covariance, scaled @ self.patterns.T) @ self.patterns
        return self.scale * like(resolved + self.remainder * scaled, self.scale)

    def dense(self) -> Tensor:
        whole = self.patterns.T @ self.covariance @ self.patterns + self.remainder.diag_embed()
        return like(whole, self.scale) * self.scale[..., None] * self.scale[..., None, :]

    def diagonal(self) -> Tensor:
        return self.scale.square() * like(self.variances, self.scale)

    def colour(self, noise: Tensor) -> Tensor:
        return self.packed().colour(noise)

    def tensors(self) -> list[Tensor]:
        return [self.patterns, self.covariance, self.scale, self.variances]
