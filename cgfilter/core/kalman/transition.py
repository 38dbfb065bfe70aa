"""One time step of a conditional Gaussian model, as a linear Gaussian system."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.linalg.matrices import Blocks, Dense, Packed
from cgfilter.core.observations import Step
from cgfilter.core.tensors import normal, to_real


class Layout(NamedTuple):
    """How a hidden state divides into modes."""

    entries: int
    """The entries of each mode."""
    is_complex: bool


class RowGroup(NamedTuple):
    """Consecutive rows of an observation that come from one instrument."""

    size: int
    present: Tensor
    """How many of them are not missing, (*batch)."""
    information: Blocks
    """Their part of H^T H, by mode."""
    interval: float | Tensor
    """The time between two values of one row: a number, or (*batch, 1)."""


class Transition(ABC):
    """y = H x + e and x' = F x + f + w, with e ~ N(0, I) and w ~ N(0, Q) independent.

    x is the hidden state at the start of the step, as a real vector. y is the observed increment,
    less its known part and whitened by its noise; the rows of missing values are zero. Noise that
    the two equations share has been moved into F and f.

    The mean needs only `residual`, `adjoint` and `advance`, which need no matrices. The rest is
    asked for when a covariance is refreshed.
    """

    layout: Layout

    @abstractmethod
    def residual(self, state: Tensor) -> Tensor:
        """The innovation y - H x.

        Args:
            state: x, real (*batch, hidden).

        Returns:
            Whitened, (*batch, observed).
        """

    @abstractmethod
    def adjoint(self, residual: Tensor) -> Tensor:
        """H^T r: the transpose of the observation operator, applied to an innovation.

        Args:
            residual: r, whitened (*batch, observed).

        Returns:
            Real (*batch, hidden).
        """

    @abstractmethod
    def advance(self, state: Tensor) -> Tensor:
        """The forecast F x + f, without noise.

        Args:
            state: x, real (*batch, hidden).

        Returns:
            The state at the end of the step, of the same shape.
        """

    @abstractmethod
    def observation(self) -> Tensor:
        """H, dense (*batch, observed, hidden). Trailing columns of zeros may be left off."""

    @abstractmethod
    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        """The hidden state's dynamics over several steps with these coefficients.

        Args:
            span: The number of steps.

        Returns:
            The propagator F and the noise's covariance Q over all of them.
        """

    @abstractmethod
    def colour(self, whitened: Tensor) -> Tensor:
        """Undo the whitening of an increment."""

    @abstractmethod
    def log_normaliser(self) -> Tensor:
        """log det(2 pi V) / 2 for the noise covariance V of the increments that are present."""

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        """F and Q of one step, without what couples different modes."""
        propagator, noise = self.dynamics(1)
        return propagator.blocks(*self.layout), noise.blocks(*self.layout)

    def block_information(self) -> Blocks:
        """H^T H, without what couples different modes."""
        columns = self.observation().mT
        return Dense(linalg.symmetric_product(columns, columns)).blocks(*self.layout)

    def present(self, step: Step) -> Tensor:
        """How many rows of y are not missing, (*batch)."""
        return to_real(step.after - step.before).isfinite().sum(-1)

    def row_groups(self, step: Step) -> list[RowGroup]:
        """The rows of y by instrument. By default all are of one."""
        size = to_real(step.after).shape[-1]
        return [RowGroup(size, self.present(step), self.block_information(), step.dt)]

    def draw(self, state: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """A random increment and next state, from a transition built with a zero increment."""
        residual = self.residual(state)
        increment = normal(residual.shape, state, generator) - residual
        shock = self.noise().colour(normal(state.shape, state, generator))
        return self.colour(increment), self.advance(state) + self.carry(increment) + shock

    def noise(self) -> Packed:
        """Q of one step."""
        return self.dynamics(1)[1]

    def carry(self, whitened: Tensor) -> Tensor | float:
        """The change of f with the increment, through shared noise."""
        return 0.0


def diagonal_normaliser(weights: Tensor) -> Tensor:
    """`log_normaliser` for whitening by `weights`, which are zero where a value is missing."""
    unit = math.sqrt(2 * math.pi)
    return -torch.where(weights > 0, weights / unit, 1.0).log().sum(-1)


class Inflated(Transition):
    """Another transition over `step`, with its observation noise's variance times `factor`."""

    def __init__(self, inner: Transition, step: Step, factor: float) -> None:
        self._inner, self._step, self._scale = inner, step, factor**-0.5
        self.layout = inner.layout

    def residual(self, state: Tensor) -> Tensor:
        return self._inner.residual(state) * self._scale

    def adjoint(self, residual: Tensor) -> Tensor:
        return self._inner.adjoint(residual * self._scale)

    def advance(self, state: Tensor) -> Tensor:
        return self._inner.advance(state)

    def observation(self) -> Tensor:
        return self._inner.observation() * self._scale

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        return self._inner.dynamics(span)

    def colour(self, whitened: Tensor) -> Tensor:
        return self._inner.colour(whitened / self._scale)

    def log_normaliser(self) -> Tensor:
        normaliser = self._inner.log_normaliser()
        rows = self._inner.present(self._step).to(normaliser.dtype)
        return normaliser - rows * math.log(self._scale)

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        return self._inner.block_dynamics()

    def block_information(self) -> Blocks:
        return Blocks(self._inner.block_information().data * self._scale**2)

    def row_groups(self, step: Step) -> list[RowGroup]:
        return [
            group._replace(information=Blocks(group.information.data * self._scale**2))
            for group in self._inner.row_groups(step)
        ]

    def noise(self) -> Packed:
        return self._inner.noise()
