"""The grid of a model's output: its water, and interpolation within it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cgfilter.ocean.inputs.land import Land

_DEGREE = 111.2e3  # metres
_DEPTH_SLACK = 1.1  # the deepest level stands for depths down to this multiple of its own
_DRY_WEIGHT = 1e-6  # so that a place among dry nodes alone takes the nearest water's value


class Stencil(NamedTuple):
    """Linear interpolation: the value at a point is the sum of `weights` times those of `cells`."""

    cells: np.ndarray
    """(point, 8): indices into a flattened (depth, lat, lon)."""
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Mesh:
    """Regular in longitude and latitude. A column is a flattened (lat, lon), and a cell a
    flattened (depth, lat, lon)."""

    lon: np.ndarray
    lat: np.ndarray
    depths: np.ndarray
    wet: np.ndarray
    """(depth, lat, lon)"""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of latitudes and longitudes."""
        return len(self.lat), len(self.lon)

    @property
    def columns(self) -> int:
        """Their number, dry ones included."""
        return len(self.lat) * len(self.lon)

    @cached_property
    def spacing(self) -> np.ndarray:
        """(2,): metres between nodes to the east and to the north, at the middle latitude."""
        east = (self.lon[1] - self.lon[0]) * np.cos(np.radians(self.lat.mean()))
        return _DEGREE * np.array([east, self.lat[1] - self.lat[0]])

    @cached_property
    def places(self) -> np.ndarray:
        """(column, 2): metres east and north of the first node, by `spacing`."""
        north, east = np.indices(self.shape).reshape(2, -1)
        return np.column_stack([east, north]) * self.spacing

    @cached_property
    def lon_lat(self) -> np.ndarray:
        """(column, 2)"""
        return np.stack(np.meshgrid(self.lon, self.lat), -1).reshape(-1, 2)

    def indices(self, lon_lat: np.ndarray) -> np.ndarray:
        """The fractional indices (..., 2), east and north, of (..., 2) in any convention."""
        middle = self.lon.mean()
        lon = (lon_lat[..., 0] - middle + 180) % 360 - 180 + middle
        east = (lon - self.lon[0]) / (self.lon[1] - self.lon[0])
        north = (lon_lat[..., 1] - self.lat[0]) / (self.lat[1] - self.lat[0])
        return np.stack([east, north], -1)

    def level(self, depths: np.ndarray) -> np.ndarray:
        """The fractional index of each of `depths`, held at the first and the last level."""
        return np.interp(depths, self.depths, np.arange(len(self.depths)))

    def beyond(self, lon_lat: np.ndarray) -> np.ndarray:
        """The metres by which each of (..., 2) lies outside the outermost cells."""
        indices = self.indices(lon_lat)
        inside = indices.clip(-0.5, np.array(self.shape[::-1]) - 0.5)
        return np.linalg.norm((indices - inside) * self.spacing, axis=-1)

    def too_deep(self, depths: np.ndarray) -> np.ndarray:
        """Whether each of `depths` is below all that the output speaks of."""
        return depths > _DEPTH_SLACK * self.depths[-1]

    def is_dry(self, lon_lat: np.ndarray, depths: np.ndarray | float = 0.0) -> np.ndarray:
        """Whether the nearest node to each of (..., 2) is land or sea floor. False outside."""
        east, north = np.moveaxis(self._held(lon_lat).round().astype(int), -1, 0)
        level = self.level(np.asarray(depths)).round().astype(int)
        return ~self.wet[level, north, east] & (self.beyond(lon_lat) == 0)

    def stencil(self, lon_lat: np.ndarray, depths: np.ndarray) -> Stencil:
        """Interpolation from the wet nodes about `lon_lat` (point, 2) and `depths` (point,)."""
        east, north = self._held(lon_lat).T
        cells, weights = np.zeros((len(east), 1), int), np.ones((len(east), 1))
        # Each axis in turn doubles the corners, and adds its digit to their flat indices.
        for index, size in zip((self.level(depths), north, east), self.wet.shape, strict=True):
            low = index.astype(int)
            pair = np.column_stack([low, np.minimum(low + 1, size - 1)])
            shares = np.column_stack([1 - (index - low), index - low])
            width = 2 * cells.shape[1]
            cells = (cells[:, :, None] * size + pair[:, None]).reshape(-1, width)
            weights = (weights[:, :, None] * shares[:, None]).reshape(-1, width)
        weights = weights * (self.wet.ravel()[cells] + _DRY_WEIGHT)
        return Stencil(self.nearest_wet[cells], weights / weights.sum(1, keepdims=True))

    @cached_property
    def nearest_wet(self) -> np.ndarray:
        """(cell,): the nearest wet cell of the same level."""
        found = []
        for level, wet in enumerate(self.wet):
            north, east = ndimage.distance_transform_edt(
                ~wet, return_distances=False, return_indices=True
            )
            found.append(np.ravel_multi_index((level, north, east), self.wet.shape))
        return np.ravel(found)

    def smoothed(self, values: np.ndarray, width: float) -> np.ndarray:
        """Gaussian means of `values` (depth, lat, lon) over `width` metres of water."""
        widths = (0, *(width / self.spacing[::-1]))
        total = ndimage.gaussian_filter(values * self.wet, widths)
        water = ndimage.gaussian_filter(self.wet.astype(float), widths)
        return self.wet * total / np.maximum(water, _DRY_WEIGHT)

    def _held(self, lon_lat: np.ndarray) -> np.ndarray:
        return self.indices(lon_lat).clip(0, np.array(self.shape[::-1]) - 1)


@dataclass(frozen=True)
class OutputLand(Land):
    """The land of the output's own mask, and beyond its region that of the shoreline."""

    mesh: Mesh
    shoreline: Land

    def at(self, metres: np.ndarray) -> np.ndarray:
        """Whether each of (..., 2) is on land."""
        lon_lat = self.plane.from_metres(metres)
        land, outside = np.array(self.mesh.is_dry(lon_lat)), self.mesh.beyond(lon_lat) > 0
        if outside.any():
            land[outside] = self.shoreline.at(metres[outside])
        return land
