"""Eulerian observations: the top layer measured at fixed points."""

import math
from typing import Any

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, require_choice, require_count, require_positive
from cgfilter.core.tensors import ArrayLike, like
from cgfilter.flows.instrument import Instrument
from cgfilter.flows.modes import Modes
from cgfilter.flows.readings import PointReadings
from cgfilter.flows.tracers import Tracers, Velocities
from cgfilter.flows.transforms import Separable

_MOST_POINTS = 2**16


class Gauges(Instrument):
    """Instruments that measure the top layer at fixed points, at every time.

    NaN marks a value that is missing.

    Args:
        x: The points' eastward coordinates, (point,).
        y: Their northward ones.
        quantity: "stream_function" gives one value a point, and "velocity" two:
            (mean_flow - psi_y, psi_x).
        noise: The standard deviation of each value.
        mean_flow: The top layer's U.
        missing: The share of the values that a twin experiment loses.
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        quantity: str = "stream_function",
        noise: float = 0.1,
        mean_flow: float = 0.0,
        missing: float = 0.0,
    ) -> None:
        require_choice("gauges.quantity", quantity, "stream_function", "velocity")
        if not 0 <= missing < 1:
            raise InputError(f"gauges.missing is a share, from 0 to below 1; not {missing}.")
        self.quantity, self.mean_flow, self.missing = quantity, mean_flow, missing
        self.noise = require_positive("gauges.noise", noise)
        x, y = (torch.as_tensor(v, dtype=torch.float64, device="cpu").flatten() for v in (x, y))
        if not 0 < len(x) == len(y) <= _MOST_POINTS or not bool((x + y).isfinite().all()):
            raise InputError(f"Gauges need as many x as y, all finite, from 1 to {_MOST_POINTS:,}.")
        self.points = torch.stack([x, y], -1)
        """(point, 2)"""

    @classmethod
    def on_grid(cls, side: int, **options: Any) -> "Gauges":
        """A gauge at each point of `Modes.to_grid(..., side)`, in its flattened order.

        Args:
            side: The number of points along x and along y.
            **options: The other arguments of `Gauges`.
        """
        if require_count("gauges.grid", side) ** 2 > _MOST_POINTS:
            raise InputError(f"A grid of gauges is limited to 256 a side, not {side}.")
        spacing = 2 * math.pi / side
        axis = torch.arange(side, dtype=torch.float64, device="cpu") * spacing - math.pi
        return cls(axis.repeat(side), axis.repeat_interleave(side), **options)

    @property
    def size(self) -> int:
        """The number of values at one time."""
        return len(self.points) * (2 if self.quantity == "velocity" else 1)

    def measure(self, modes: Modes, psi: Tensor, generator: torch.Generator) -> Tensor:
        """What they read in a known flow, with their noise.

        Args:
            modes: Those of `psi`.
            psi: The top layer's coefficients, complex (..., mode).
            generator: For the noise.

        Returns:
            (..., size).
        """
        return super().simulate(modes, psi, psi.real, generator)

    def simulate(
        self, modes: Modes, psi: Tensor, positions: Tensor, generator: torch.Generator
    ) -> Tensor:
        values = self.measure(modes, psi, generator)
        lost = torch.rand(values.shape, generator=generator, device=psi.device) < self.missing
        return values.masked_fill(lost, torch.nan)

    def places(self, values: Tensor) -> Tensor:
        points = like(self.points, values).repeat_interleave(self.size // len(self.points), 0)
        return points.expand(*values.shape, 2)

    def summary(self, size: int) -> str:
        return f"{len(self.points)} gauges of {self.quantity.replace('_', ' ')}"

    def information(self, modes: Modes) -> Tensor:
        velocity = self.quantity == "velocity"
        return modes.k_squared if velocity else torch.full_like(modes.k_squared, 2)

    def fields(self, modes: Modes) -> Tensor:
        return Tracers().fields(modes) if self.quantity == "velocity" else super().fields(modes)

    def operator(self, modes: Modes, other: Tensor) -> PointReadings:
        points = like(self.points, other)
        if self.quantity == "velocity":
            return Velocities(Tracers(mean_flow=self.mean_flow), modes, other).at(points.flatten())
        factors = like(self.fields(modes), other)
        no_offset = points.new_zeros(1, 1)
        return PointReadings.of(Separable(modes, other), factors, no_offset, points)
