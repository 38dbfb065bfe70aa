"""Lorenz's 1996 ring with fast small scales beneath each variable, and smaller ones if asked."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from cgfilter.core.errors import require_count
from cgfilter.models.layered import LayeredModel


@dataclass(eq=False)
class TwoScaleLorenz96(LayeredModel):
    """A slow ring x, a fast ring y with several entries beneath each x, and optionally z beneath y.

        dx_k/dt = (x_{k+1} - x_{k-2}) x_{k-1} - x_k + F - (h c / b) sum(y beneath x_k)
        dy_j/dt = c b (y_{j-1} - y_{j+2}) y_{j+1} - c y_j + (h c / b) (x above y_j)

    z obeys the equation of y with y above it, and drains y as y drains x.

    Args:
        slow: The number of x.
        fast: The number of y beneath each x.
        third: The number of z beneath each y; 0 for no third level.
        forcing: F.
        coupling: h.
        time_ratio: c, how much faster a lower level is.
        amplitude_ratio: b, how much weaker it is.
    """

    slow: int = 36
    fast: int = 10
    third: int = 0
    forcing: float = 10.0
    coupling: float = 1.0
    time_ratio: float = 10.0
    amplitude_ratio: float = 10.0

    time_step = 0.005

    def __post_init__(self) -> None:
        self.period = require_count("slow", self.slow, 4)
        middle = self.slow * require_count("fast", self.fast)
        bottom = middle * require_count("third", self.third, 0)
        self.layer_sizes = (self.slow, middle, bottom) if bottom else (self.slow, middle)

    def drift(self, state: Tensor, t: Tensor) -> Tensor:
        levels = state.split(list(self.layer_sizes), -1)
        exchange = self.coupling * self.time_ratio / self.amplitude_ratio
        x = levels[0]
        rates = [(x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.forcing]
        for above, y in pairwise(levels):
            advection = (y.roll(1, -1) - y.roll(-2, -1)) * y.roll(-1, -1)
            own = self.time_ratio * (self.amplitude_ratio * advection - y)
            groups = (above.shape[-1], -1)
            rates[-1] = rates[-1] - exchange * y.unflatten(-1, groups).sum(-1)
            rates.append((own.unflatten(-1, groups) + exchange * above[..., None]).flatten(-2))
        return torch.cat(rates, -1)

    def positions(self) -> Tensor:
        cells = [(torch.arange(n, dtype=torch.float64) + 0.5) / n for n in self.layer_sizes]
        return self.slow * torch.cat(cells)[:, None]

    def initial_state(self, generator: torch.Generator) -> Tensor:
        levels = [
            torch.randn(size, generator=generator, dtype=torch.float64) / self.amplitude_ratio**n
            for n, size in enumerate(self.layer_sizes)
        ]
        return torch.cat(levels)
