"""Eulerian observations: the top layer measured at fixed points."""

import math
from typing import Any

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, require_choice, require_count, require_positive
from cgfilter.core.tensors import like, normal
from cgfilter.flows.modes import Modes
from cgfilter.flows.tracers import Tracers, Velocities
from cgfilter.flows.transforms import Readings, Separable

_MOST_POINTS = 2**16


class Gauges:
    """Instruments at the points (x, y) that measure the top layer's `quantity` at every time.

    "stream_function" gives one value a point, and "velocity" two: (mean_flow - psi_y, psi_x).
    `noise` is the standard deviation of each value. NaN marks a value that is missing.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        quantity: str = "stream_function",
        noise: float = 0.1,
        mean_flow: float = 0.0,
    ) -> None:
        require_choice("gauges.quantity", quantity, "stream_function", "velocity")
        self.quantity, self.mean_flow = quantity, mean_flow
        self.noise = require_positive("gauges.noise", noise)
        x, y = (torch.as_tensor(v, dtype=torch.float64, device="cpu").flatten() for v in (x, y))
        if not 0 < len(x) == len(y) <= _MOST_POINTS or not bool((x + y).isfinite().all()):
            raise InputError(f"Gauges need as many x as y, all finite, from 1 to {_MOST_POINTS:,}.")
        self.points = torch.stack([x, y], -1)
        """(point, 2)"""

    @classmethod
    def on_grid(cls, side: int, **options: Any) -> "Gauges":
        """A gauge at each point of `Modes.to_grid(..., side)`, in its flattened order."""
        if require_count("gauges.grid", side) ** 2 > _MOST_POINTS:
            raise InputError(f"A grid of gauges is limited to 256 a side, not {side}.")
        axis = (
            torch.arange(side, dtype=torch.float64, device="cpu") * (2 * math.pi / side) - math.pi
        )
        return cls(axis.repeat(side), axis.repeat_interleave(side), **options)

    @property
    def size(self) -> int:
        """The number of values at one time."""
        return len(self.points) * (2 if self.quantity == "velocity" else 1)

    def measure(self, modes: Modes, psi: Tensor, generator: torch.Generator) -> Tensor:
        """Noisy values (..., size) of the top layer's coefficients (..., mode)."""
        values = self._readings(modes, psi)(psi)
        return values + self.noise * normal(values.shape, values, generator)

    def _readings(self, modes: Modes, other: Tensor) -> Readings:
        points = like(self.points, other)
        if self.quantity == "velocity":
            return Velocities(Tracers(mean_flow=self.mean_flow), modes, other).at(points.flatten())
        separable = Separable(modes, other)
        along_x, along_y = separable.basis(points.T)[..., 0, :]
        return Readings(separable, along_x, along_y, torch.zeros_like(points[:, 0]))
