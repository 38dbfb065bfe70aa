"""Observation operators: numbers that are read off a field, linearly in its coefficients."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.linalg.composites import join
from cgfilter.core.tensors import like, to_complex, to_real
from cgfilter.flows.transforms import Separable


class Operator(ABC):
    """What an instrument reads off a field, which may depend on where the instrument is."""

    @abstractmethod
    def at(self, values: Tensor) -> "Readings":
        """The readings over a step that starts with the instrument's `values`, (*batch, size)."""


class Readings(Operator):
    """An affine map from a field's coefficients to real rows. As an `Operator` it stands still."""

    def at(self, values: Tensor) -> "Readings":
        return self

    @abstractmethod
    def __call__(self, psi: Tensor) -> Tensor:
        """Complex (*batch, mode) to real (*batch, row)."""

    @abstractmethod
    def adjoint(self, weights: Tensor) -> Tensor:
        """The transpose of the linear part, real (*batch, row) to complex (*batch, mode)."""

    @abstractmethod
    def matrix(self) -> Tensor:
        """The linear part, real (*batch, row, 2 mode)."""


class DenseReadings(Readings):
    """Row r is Re(sum_k weights[r, k] psi[k]), for tensors like `other`."""

    def __init__(self, weights: Tensor, other: Tensor) -> None:
        self._matrix = like(to_real(weights.to(torch.complex128).conj()), other)

    def __call__(self, psi: Tensor) -> Tensor:
        return to_real(psi) @ self._matrix.T

    def adjoint(self, weights: Tensor) -> Tensor:
        return to_complex(weights @ self._matrix)

    def matrix(self) -> Tensor:
        return self._matrix


@dataclass(frozen=True, eq=False)
class PointReadings(Readings):
    """Some fields at each of some points, point by point, plus an `offset` for each field."""

    separable: Separable
    factors: Tensor
    """(field, mode): each field's coefficients over those of psi."""
    offset: Tensor
    """(field, 1)"""
    along_x: Tensor
    along_y: Tensor
    """(*batch, width, point): the basis at the points."""

    @classmethod
    def of(
        cls, separable: Separable, factors: Tensor, offset: Tensor, points: Tensor
    ) -> "PointReadings":
        """At `points`, (*batch, point, 2)."""
        return cls(separable, factors, offset, *separable.basis(points.mT.contiguous()).unbind(-3))

    def __call__(self, psi: Tensor) -> Tensor:
        # sum_ab X_a(x) C_ab Y_b(y): over b by one product for all fields, and then over a.
        cells = self.separable.pack(psi[..., None, :] * self.factors)
        over_y = (cells.flatten(-3, -2) @ self.along_y).unflatten(-2, cells.shape[-3:-1])
        values = (over_y * self.along_x[..., None, :, :]).sum(-2)  # (*batch, field, point)
        return (values + self.offset).mT.flatten(-2)

    def adjoint(self, weights: Tensor) -> Tensor:
        points, fields = self.along_x.shape[-1], len(self.factors)
        by_field = weights.unflatten(-1, (points, fields)).mT.contiguous()
        weighted = self.along_x[..., None, :, :] * by_field[..., None, :]
        cells = (weighted.flatten(-3, -2) @ self.along_y.mT).unflatten(-2, weighted.shape[-3:-1])
        return torch.linalg.vecdot(self.factors, self.separable.unpack(cells), dim=-2)

    def matrix(self) -> Tensor:
        along_x, along_y = self.along_x.mT.contiguous(), self.along_y.mT.contiguous()
        waves = self.separable.unpack(along_x[..., :, None] * along_y[..., None, :])
        return to_real(waves[..., None, :] * self.factors.conj()).flatten(-3, -2)


@dataclass(frozen=True, eq=False)
class StackedReadings(Readings):
    """The rows of several `parts`, of these `sizes`, one after another."""

    parts: list[Readings]
    sizes: list[int]

    def __call__(self, psi: Tensor) -> Tensor:
        return join([part(psi) for part in self.parts])

    def adjoint(self, weights: Tensor) -> Tensor:
        pairs = zip(self.parts, weights.split(self.sizes, -1), strict=True)
        return torch.stack([part.adjoint(own) for part, own in pairs]).sum(0)

    def matrix(self) -> Tensor:
        return join([part.matrix().mT for part in self.parts]).mT
