"""Lorenz's 1996 ring of variables, the usual first test of a filter."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.errors import require_count
from cgfilter.models.layered import LayeredModel


@dataclass(eq=False)
class Lorenz96(LayeredModel):
    """dx_k/dt = (x_{k+1} - x_{k-2}) x_{k-1} - x_k + F, on a ring. It has one layer.

    Args:
        size: The number of variables.
        forcing: F. At 8 the ring is chaotic.
    """

    size: int = 40
    forcing: float = 8.0

    time_step = 0.05

    def __post_init__(self) -> None:
        self.layer_sizes = (require_count("size", self.size, 4),)
        self.period = self.size

    def drift(self, state: Tensor, t: Tensor) -> Tensor:
        advection = (state.roll(-1, -1) - state.roll(2, -1)) * state.roll(1, -1)
        return advection - state + self.forcing

    def positions(self) -> Tensor:
        return torch.arange(self.size, dtype=torch.float64)[:, None]

    def initial_state(self, generator: torch.Generator) -> Tensor:
        return torch.randn(self.size, generator=generator, dtype=torch.float64)
