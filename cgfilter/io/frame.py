"""Where the model's square and clock lie in the world."""

import math
from dataclasses import dataclass

import numpy as np

from cgfilter.io.plane import Plane


@dataclass(frozen=True, eq=False)
class Frame:
    """The model's point (x, y) is `length` (x, y) metres, give or take whole sides of the square.

    Its time t is `start + time t` seconds since 1970. `x` and `y` are the axes of a map, in metres.
    """

    length: float
    time: float
    start: float
    x: np.ndarray
    y: np.ndarray
    plane: Plane
    middle: tuple[float, float]
    """Where the origin of `plane` is on those axes."""

    @property
    def side(self) -> float:
        """Of the square, in metres."""
        return 2 * math.pi * self.length

    @property
    def speed(self) -> float:
        """The model's unit of speed, in m/s."""
        return self.length / self.time

    def to_metres(self, positions: np.ndarray) -> np.ndarray:
        """From (..., 2) in the tracks' units."""
        return (
            positions
            if self.plane.origin is None
            else self.plane.to_metres(positions) + self.middle
        )

    def lon_lat(self) -> np.ndarray:
        """(2, y, x), for a frame that is placed on the globe."""
        points = np.stack(np.meshgrid(self.x, self.y), -1) - self.middle
        return np.moveaxis(self.plane.from_metres(points), -1, 0)
