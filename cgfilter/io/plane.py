"""The flat map that stands for a region of the globe."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyproj

_ROTATION = 7.2921e-5  # the Earth's, in radians a second
_EARTH_RADIUS = 6.371e6  # metres


@dataclass(frozen=True)
class Plane:
    """Metres east and north on the stereographic plane that touches the globe at `origin`.

    That projection keeps angles, so a flow without divergence stays one. With no origin, the
    positions are in metres already.
    """

    origin: tuple[float, float] | None

    @classmethod
    def amid(cls, lon_lat: np.ndarray) -> "Plane":
        """The plane at the median of these positions, across the date line or a pole too."""
        lon, lat = np.radians(lon_lat.T)
        ring = np.cos(lat)
        x, y, z = np.median([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], axis=1)
        return cls((math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y)))))

    @cached_property
    def _projection(self) -> pyproj.Proj:
        assert self.origin is not None
        return pyproj.Proj(proj="stere", lon_0=self.origin[0], lat_0=self.origin[1], ellps="WGS84")

    def to_metres(self, positions: np.ndarray) -> np.ndarray:
        """From (..., 2) in the tracks' units."""
        if self.origin is None:
            return positions
        metres = np.stack(self._projection(positions[..., 0], positions[..., 1]), -1)
        return metres.clip(-1e12, 1e12)  # the antipode is at infinity

    def from_metres(self, metres: np.ndarray) -> np.ndarray:
        """The inverse of `to_metres`, with longitudes that do not jump at the date line."""
        if self.origin is None:
            return metres
        lon, lat = self._projection(metres[..., 0], metres[..., 1], inverse=True)
        return np.stack([(lon - self.origin[0] + 180) % 360 - 180 + self.origin[0], lat], -1)

    def to_compass(self, metres: np.ndarray) -> np.ndarray:
        """Matrices (point, 2, 2) that turn velocities on the plane into eastward and northward."""
        if self.origin is None:
            return np.broadcast_to(np.eye(2), (len(metres), 2, 2))
        factors = self._projection.get_factors(*self.from_metres(metres).T)
        angle = np.radians(factors.meridian_convergence)
        cos, sin = np.cos(angle), np.sin(angle)
        return np.moveaxis(np.array([[cos, sin], [-sin, cos]]) / factors.meridional_scale, -1, 0)

    def grid_mapping(self) -> dict[str, object]:
        """CF's description of the projection."""
        return self._projection.crs.to_cf()


def coriolis_at(latitude: np.ndarray) -> np.ndarray:
    """The Coriolis parameter, in 1 / s."""
    return 2 * _ROTATION * np.sin(np.radians(latitude))


def beta_at(latitude: float) -> float:
    """The northward gradient of the Coriolis parameter, in 1 / (m s)."""
    return 2 * _ROTATION * math.cos(math.radians(latitude)) / _EARTH_RADIUS
