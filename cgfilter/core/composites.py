"""Covariances that estimates report, built from other parts. No filter advances them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.matrices import Matrix, Packed
from cgfilter.core.storable import storable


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
        if bool((factors == factors[0]).all()):
            return part.holding(part.data * factors[0].square())
        return Scaled(part, factors).packed()


def join(pieces: list[Tensor]) -> Tensor:
    """Concatenate along the last axis, broadcasting the others."""
    leading = torch.broadcast_tensors(*(piece[..., :1] for piece in pieces))[0].shape[:-1]
    return torch.cat([piece.expand(*leading, -1) for piece in pieces], -1)
