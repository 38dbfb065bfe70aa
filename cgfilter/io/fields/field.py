"""A velocity field in memory, on a regular grid."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cgfilter.core.storable import storable
from cgfilter.io.fields.grids import RectilinearGrid, neighbours, stencil_at, wrapped


@storable("vector_field")
@dataclass(frozen=True, eq=False)
class VectorField:
    """Eastward and northward velocities in m/s, NaN on land and under the floor.

    Attributes:
        times: Seconds since 1970, rising.
        depths: Metres below the surface, rising.
        lat: Degrees north, rising.
        lon: Degrees east, rising; they may pass 180.
        values: (time, depth, lat, lon, 2).
        in_degrees: False for a field on a plane, whose `lon` and `lat` are x and y in metres.
    """

    times: np.ndarray
    depths: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    values: np.ndarray
    in_degrees: bool = True

    @cached_property
    def wet(self) -> np.ndarray:
        """Where there is a velocity at some time, (depth, lat, lon)."""
        return np.isfinite(self.values[..., 0]).any(0)

    @cached_property
    def _grid(self) -> RectilinearGrid:
        return RectilinearGrid(self.lon, self.lat, self.in_degrees)

    def sample(
        self,
        seconds: np.ndarray,
        lon_lat: np.ndarray,
        depth: np.ndarray | float | None = None,
        hold: bool = False,
    ) -> np.ndarray:
        """The velocity at points, linear in time, depth and space between the wet nodes.

        Args:
            seconds: Since 1970, (point,).
            lon_lat: (point, 2).
            depth: In metres, one or (point,). The top level holds above it, and by default.
            hold: Whether the outermost times, depths and nodes hold beyond the field's ends.

        Returns:
            (point, 2) in m/s; NaN outside the field, and where no node around the point is wet.
        """
        count = len(lon_lat)
        depth = np.maximum(0.0 if depth is None else depth, self.depths[0])
        in_time = _linear(self.times, np.broadcast_to(seconds, count), hold)
        in_depth = _linear(self.depths, np.broadcast_to(depth, count), hold)
        stencil = stencil_at(self._grid, self._within(lon_lat) if hold else lon_lat)
        total, wet_weight = np.zeros((count, 2)), np.zeros(count)
        corners = itertools.product(in_time, in_depth, zip(*stencil, strict=True))
        for (time, time_weight), (level, level_weight), (row, column, weight) in corners:
            corner = self.values[time, level, row, column]
            wet = np.isfinite(corner[:, 0])
            weight = weight * time_weight * level_weight * wet
            total += weight[:, None] * np.where(wet[:, None], corner, 0)
            wet_weight += weight
        return total / np.where(wet_weight > 0, wet_weight, np.nan)[:, None]

    def _within(self, lon_lat: np.ndarray) -> np.ndarray:
        """The positions (point, 2), moved to the nearest edge of the grid if they are outside."""
        lon, lat = lon_lat.T
        if self.in_degrees:
            lon = wrapped(lon, (self.lon[0] + self.lon[-1]) / 2)
        return np.stack([lon, lat], -1).clip(*self._grid.bounds())


def _linear(
    axis: np.ndarray, values: np.ndarray, hold: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The (index, weight) pairs of linear interpolation, less one that no value needs."""
    beyond = None if hold else np.nan
    indices, weights = neighbours(np.interp(values, axis, np.arange(len(axis)), beyond, beyond))
    return [pair for pair in zip(indices, weights, strict=True) if pair[1].any()]
