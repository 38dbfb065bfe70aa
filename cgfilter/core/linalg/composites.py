"""Covariances that are built from other parts."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.linalg.matrices import Blocks, Dense, Matrix, Packed
from cgfilter.core.storable import storable
from cgfilter.core.tensors import like


@storable("independent")
@dataclass(frozen=True, eq=False)
class Independent(Matrix):
    """The covariance of consecutive parts of a state that are independent of one another."""

    parts: tuple[Matrix, ...]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def apply(self, vector: Tensor) -> Tensor:
        pieces = vector.split([part.size for part in self.parts], -1)
        return join([part.apply(x) for part, x in zip(self.parts, pieces, strict=True)])

    def quadratic(self, vector: Tensor) -> Tensor:
        pieces = vector.split([part.size for part in self.parts], -1)
        first, *others = (part.quadratic(x) for part, x in zip(self.parts, pieces, strict=True))
        return sum(others, first)

    def dense(self) -> Tensor:
        columns, start = [], 0
        for part in self.parts:
            padding = (0, 0, start, self.size - start - part.size)
            columns.append(torch.nn.functional.pad(part.dense(), padding))
            start += part.size
        return join(columns)

    def diagonal(self) -> Tensor:
        return join([part.diagonal() for part in self.parts])

    def tensors(self) -> list[Tensor]:
        return [tensor for part in self.parts for tensor in part.tensors()]

    def select(self, start: int, stop: int) -> Packed:
        offset = 0
        for part in self.parts:
            if offset <= start and stop <= offset + part.size:
                return part.select(start - offset, stop - offset)
            offset += part.size
        return super().select(start, stop)

    def colour(self, noise: Tensor) -> Tensor:
        pieces = noise.split([part.size for part in self.parts], -1)
        return join([part.colour(x) for part, x in zip(self.parts, pieces, strict=True)])


@storable("low_rank")
@dataclass(frozen=True, eq=False)
class LowRank(Matrix):
    """The covariance X^T X of a few `rows` X, (*batch, member, size)."""

    rows: Tensor

    @property
    def size(self) -> int:
        return self.rows.shape[-1]

    def apply(self, vector: Tensor) -> Tensor:
        return linalg.matvec(self.rows.mT, linalg.matvec(self.rows, vector))

    def dense(self) -> Tensor:
        return linalg.lift_(linalg.symmetric_product(self.rows.mT, self.rows.mT), self.diagonal())

    def diagonal(self) -> Tensor:
        return self.rows.square().sum(-2)

    def tensors(self) -> list[Tensor]:
        return [self.rows]

    def colour(self, noise: Tensor) -> Tensor:
        return self.packed().colour(noise)

    def select(self, start: int, stop: int) -> Packed:
        return LowRank(self.rows[..., start:stop]).packed()


@storable("scaled")
@dataclass(frozen=True, eq=False)
class Scaled(Matrix):
    """The covariance D R D, where the diagonal D of `factors` is constant within each layer."""

    inner: Matrix
    factors: Tensor

    @property
    def size(self) -> int:
        return self.inner.size

    def apply(self, vector: Tensor) -> Tensor:
        return self.factors * self.inner.apply(self.factors * vector)

    def quadratic(self, vector: Tensor) -> Tensor:
        return self.inner.quadratic(self.factors * vector)

    def dense(self) -> Tensor:
        return self.inner.dense() * torch.outer(self.factors, self.factors)

    def diagonal(self) -> Tensor:
        return self.inner.diagonal() * self.factors.square()

    def tensors(self) -> list[Tensor]:
        return self.inner.tensors()

    def colour(self, noise: Tensor) -> Tensor:
        return self.factors * self.inner.colour(noise)

    def select(self, start: int, stop: int) -> Packed:
        part, factors = self.inner.select(start, stop), self.factors[start:stop]
        if type(part) in (Dense, Blocks) and bool((factors == factors[0]).all()):
            return part.holding(part.data * factors[0].square())
        return Scaled(part, factors).packed()


@storable("by_scale")
@dataclass(frozen=True, eq=False)
class ByScale(Packed):
    """For layers of complex modes: every entry among the leading modes, and blocks for the rest.

    `data` is the dense part, itself laid out as (layer, mode).
    """

    small: Blocks

    @classmethod
    def of(cls, matrix: Packed, layers: int, large: int) -> "ByScale":
        """`matrix`, with its first `large` modes dense."""
        if isinstance(matrix, cls):
            return matrix
        blocks = matrix.blocks(layers, True).data
        return cls(Blocks(blocks[..., :large, :, :]).dense(), Blocks(blocks[..., large:, :, :]))

    @property
    def _layers(self) -> int:
        return self.small.data.shape[-1]

    @property
    def size(self) -> int:
        return self.data.shape[-1] + self.small.size

    def _merge(self, *parts: Tensor) -> Tensor:
        return join([part.unflatten(-1, (self._layers, -1)) for part in parts]).flatten(-2)

    def apply(self, vector: Tensor) -> Tensor:
        layers = vector.unflatten(-1, (self._layers, -1))
        large, small = layers.tensor_split([self.data.shape[-1] // self._layers], -1)
        return self._merge(
            linalg.matvec(self.data, large.flatten(-2)), self.small.apply(small.flatten(-2))
        )

    def dense(self) -> Tensor:
        eye = torch.eye(self.size, dtype=self.data.dtype, device=self.data.device)
        return self.apply(eye.view(self.size, *[1] * (self.data.ndim - 2), -1)).movedim(0, -1)

    def diagonal(self) -> Tensor:
        return self._merge(linalg.diagonal(self.data), self.small.diagonal())

    def tensors(self) -> list[Tensor]:
        return [self.data, self.small.data]

    def select(self, start: int, stop: int) -> Packed:
        layer, width = self.size // self._layers, self.data.shape[-1] // self._layers
        if start % layer or stop % layer:
            return super().select(start, stop)
        low, high = start // layer, stop // layer
        rows = slice(low * width, high * width)
        return ByScale(self.data[..., rows, rows], Blocks(self.small.data[..., low:high, low:high]))

    def blocks(self, count: int, is_complex: bool) -> Blocks:
        layers = self._layers
        parts = (Dense(self.data).blocks(layers, True), self.small)
        entries = join([part.data.flatten(-3) for part in parts])
        return Blocks(entries.unflatten(-1, (-1, layers, layers))).blocks(count, is_complex)

    def like(self, other: Tensor) -> Self:
        return type(self)(like(self.data, other), self.small.like(other))

    def root(self) -> Self:
        return type(self)(linalg.cholesky(self.data), self.small.root())


def join(pieces: list[Tensor]) -> Tensor:
    """Concatenate along the last axis, broadcasting the others."""
    leading = torch.broadcast_tensors(*(piece[..., :1] for piece in pieces))[0].shape[:-1]
    return torch.cat([piece.expand(*leading, -1) for piece in pieces], -1)
