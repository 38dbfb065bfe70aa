"""Interchangeable representations of one real matrix: dense, or mode by mode.

Each acts on real vectors (see `to_real`), whatever it stores.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.storable import storable
from cgfilter.core.tensors import like

_STRIP = 96  # rows
_COMPACT = 128  # dense matrices up to this size are cheap enough to keep for every time


class Matrix(ABC):
    """A real square matrix, with leading batch axes."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of rows."""

    @abstractmethod
    def apply(self, vector: Tensor) -> Tensor:
        """The product with real (..., size)."""

    @abstractmethod
    def dense(self) -> Tensor:
        """All entries, (..., size, size)."""

    @abstractmethod
    def diagonal(self) -> Tensor:
        """The diagonal, (..., size)."""

    @abstractmethod
    def colour(self, noise: Tensor) -> Tensor:
        """Give standard normals (..., size) this covariance."""

    @abstractmethod
    def tensors(self) -> list[Tensor]:
        """What it holds in memory."""

    def quadratic(self, vector: Tensor) -> Tensor:
        """x^T M x for real x (..., size), as (...)."""
        return (self.apply(vector) * vector).sum(-1)

    def select(self, start: int, stop: int) -> "Packed":
        """Rows and columns `start` to `stop`."""
        return Dense(self.dense()[..., start:stop, start:stop].clone())

    def packed(self) -> "Packed":
        """This matrix, held in one tensor."""
        return Dense(self.dense())


@dataclass(frozen=True, eq=False)
class Packed(Matrix):
    """A matrix held as one stack of matrices, so that `linalg` serves every structure alike."""

    data: Tensor

    def packed(self) -> Self:
        return self

    def tensors(self) -> list[Tensor]:
        return [self.data]

    def holding(self, data: Tensor) -> Self:
        """A matrix of the same structure."""
        return type(self)(data)

    def like(self, other: Tensor) -> Self:
        """This matrix on the device and at the precision of `other`."""
        return self.holding(like(self.data, other))

    def root(self) -> Self:
        """A factor L of this covariance, such that it equals L L^T."""
        return self.holding(linalg.root(self.data))

    def colour(self, noise: Tensor) -> Tensor:
        return self.root().apply(noise)

    @abstractmethod
    def blocks(self, count: int, is_complex: bool) -> "Blocks":
        """The nearest matrix that couples only the `count` entries of each mode."""

    def compact(self, count: int, is_complex: bool) -> "Packed":
        """This matrix if it is small, and otherwise its `blocks`."""
        return self if self.size <= _COMPACT else self.blocks(count, is_complex)

    def shaped_as(self, other: "Packed") -> "Packed":
        """This matrix in the structure of `other`."""
        if isinstance(other, Blocks):
            return self.blocks(other.data.shape[-1], other.data.is_complex())
        return Dense(self.dense())


@storable("dense")
@dataclass(frozen=True, eq=False)
class Dense(Packed):
    """Every entry: `data` is real (..., size, size)."""

    @property
    def size(self) -> int:
        return self.data.shape[-1]

    def apply(self, vector: Tensor) -> Tensor:
        return linalg.matvec(self.data, vector)

    def dense(self) -> Tensor:
        return self.data

    def diagonal(self) -> Tensor:
        return linalg.diagonal(self.data)

    def blocks(self, count: int, is_complex: bool) -> "Blocks":
        axes = (count, -1, 2 if is_complex else 1)
        split = self.data.unflatten(-1, axes).unflatten(-4, axes)
        part = split.diagonal(dim1=-5, dim2=-2).movedim(-1, -5)  # (mode, row, part, column, part)
        if not is_complex:
            return Blocks(part[..., 0, :, 0].clone())
        real = part[..., 0, :, 0] + part[..., 1, :, 1]
        imaginary = part[..., 1, :, 0] - part[..., 0, :, 1]
        return Blocks(torch.complex(real, imaginary) / 2)


@storable("blocks")
@dataclass(frozen=True, eq=False)
class Blocks(Packed):
    """One small matrix for each mode: `data` is (..., mode, count, count).

    It acts on a state laid out as (count, mode), such as layers of Fourier coefficients, and is
    complex for a complex state. As a covariance it is that of the real parts: half of E[c c^H].
    """

    @property
    def size(self) -> int:
        return self.data.shape[-3] * self.data.shape[-1] * (2 if self.data.is_complex() else 1)

    @cached_property
    def _columns(self) -> tuple[Tensor, ...]:
        return self.data.transpose(-3, -1).resolve_conj().contiguous().unbind(-3)

    def mix(self, layers: Tensor, plus: Tensor | None = None) -> Tensor:
        """The product with a state (..., column, mode) in its own dtype, `plus` another."""
        count = len(self._columns)
        parts = [layers] if count == 1 else layers.split_with_sizes([1] * count, -2)
        return self.combine(parts, plus)

    def combine(self, parts: Sequence[Tensor], plus: Tensor | None = None) -> Tensor:
        """`mix` of a state given as one (..., 1, mode) for each column, `plus` another."""
        for column, part in zip(self._columns, parts, strict=True):
            plus = column * part if plus is None else torch.addcmul(plus, column, part)
        assert plus is not None
        return plus

    def apply(self, vector: Tensor) -> Tensor:
        modes, _, count = self.data.shape[-3:]
        if not self.data.is_complex():
            return self.mix(vector.unflatten(-1, (count, -1))).flatten(-2)
        pairs = vector.contiguous().view(*vector.shape[:-1], count, modes, 2)
        return torch.view_as_real(self.mix(torch.view_as_complex(pairs))).flatten(-3)

    def _real_parts(self) -> Tensor:
        """Each entry as a real matrix, (..., mode, row, column, width, width)."""
        return real_blocks(self.data) if self.data.is_complex() else self.data[..., None, None]

    def times(self, matrix: Tensor) -> Tensor:
        """The product with a dense (..., size, n), without transposing that."""
        parts = self._real_parts()
        rows, columns, width = parts.shape[-4:-1]
        by_mode = matrix.unflatten(-2, (columns, -1, width)).transpose(-4, -3).flatten(-3, -2)
        result = parts.transpose(-3, -2).flatten(-2).flatten(-3, -2) @ by_mode
        return result.unflatten(-2, (rows, width)).transpose(-4, -3).flatten(-4, -2)

    def add_to_(self, matrix: Tensor) -> Tensor:
        """Add this matrix to a dense one, in place."""
        parts = self._real_parts()
        rows, columns, width = parts.shape[-4:-1]
        split = matrix.unflatten(-1, (columns, -1, width)).unflatten(-4, (rows, -1, width))
        split.diagonal(dim1=-5, dim2=-2).add_(parts.transpose(-3, -2).movedim(-5, -1))
        return matrix

    def dense(self) -> Tensor:
        rows = self.size // self.data.shape[-1] * self.data.shape[-2]
        return self.add_to_(self.data.real.new_zeros((*self.data.shape[:-3], rows, self.size)))

    def diagonal(self) -> Tensor:
        entries = linalg.diagonal(self.data).mT.flatten(-2)
        return entries.repeat_interleave(2, -1) if self.data.is_complex() else entries

    def select(self, start: int, stop: int) -> Packed:
        count = self.data.shape[-1]
        layer, entry = self.size // count, 2 if self.data.is_complex() else 1
        if start % layer == stop % layer == 0:
            chosen = slice(start // layer, stop // layer)
            return Blocks(self.data[..., chosen, chosen])
        if count == 1:
            return Blocks(self.data[..., start // entry : stop // entry, :, :])
        return super().select(start, stop)

    def blocks(self, count: int, is_complex: bool) -> "Blocks":
        if self.data.is_complex() == is_complex:
            if self.data.shape[-1] == count:
                return self
            if self.data.shape[-1] == 1:
                return Blocks(self.data[..., 0, 0].unflatten(-1, (count, -1)).mT.diag_embed())
        return Dense(self.dense()).blocks(count, is_complex)


def real_blocks(factor: Tensor) -> Tensor:
    """Multiplication by each complex entry as a real 2 by 2 matrix: (...) to (..., 2, 2)."""
    re, im = factor.real, factor.imag
    return torch.stack([re, -im, im, re], -1).unflatten(-1, (2, 2))


def real_matrix(matrix: Tensor) -> Tensor:
    """A complex (..., m, n) matrix as the real (..., 2 m, 2 n) one that acts on `to_real`."""
    return real_blocks(matrix).transpose(-3, -2).flatten(-2).flatten(-3, -2)


def times_transpose(matrix: Tensor, other: Packed) -> Tensor:
    """A dense matrix times the transpose of `other`."""
    if isinstance(other, Dense):
        return linalg.product(matrix, other.data)
    return other.apply(matrix.movedim(-2, 0)).movedim(0, -2)


def _between_blocks(blocks: Blocks, matrix: Tensor) -> Tensor:
    """F R F^T for a symmetric R. A large one goes by strips, which stay in the cache."""
    if blocks.data.ndim > 3 or blocks.data.requires_grad or not linalg.is_large(matrix):
        return blocks.times(times_transpose(matrix, blocks))
    for _ in range(2):
        source, matrix = matrix, linalg.large_empty(matrix.shape, matrix)
        for strip, out in zip(source.split(_STRIP, -2), matrix.split(_STRIP, -1), strict=True):
            out.copy_(blocks.apply(strip).mT)
    return matrix


def propagate(propagator: Packed, covariance: Packed, noise: Packed) -> Packed:
    """F R F^T + Q, in the structure of R."""
    if isinstance(covariance, Dense) and isinstance(propagator, Blocks):
        result = linalg.symmetrise_(_between_blocks(propagator, covariance.data))
        linalg.lift_(result, linalg.diagonal(result).clone())
    else:
        result = linalg.sandwich(propagator.shaped_as(covariance).data, covariance.data)
    if isinstance(covariance, Dense) and isinstance(noise, Blocks):
        return Dense(noise.add_to_(result))
    return covariance.holding(result + noise.shaped_as(covariance).data)
