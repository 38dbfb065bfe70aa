"""The posterior of the daily mean flow, read at any place, depth and time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cgfilter.io.plane import Plane
from cgfilter.io.units import DAY
from cgfilter.ocean.model.depth.conditioning import DailyFlow
from cgfilter.ocean.model.depth.mesh import Mesh


class DailyMoments(NamedTuple):
    """Of velocities (..., 2), east and north."""

    mean: np.ndarray
    variance: np.ndarray
    prior: np.ndarray
    """The variance given no data."""


@dataclass(frozen=True, eq=False)
class WaterColumn:
    """`flow` on `mesh`, for places on `plane`. Its eddies have `length` metres and `time` s."""

    mesh: Mesh
    plane: Plane
    flow: DailyFlow
    length: float
    time: float

    @property
    def depths(self) -> np.ndarray:
        """Of the levels, in metres."""
        return self.mesh.depths

    @property
    def lon(self) -> np.ndarray:
        """Of the mesh."""
        return self.mesh.lon

    @property
    def lat(self) -> np.ndarray:
        """Of the mesh."""
        return self.mesh.lat

    @property
    def wet(self) -> np.ndarray:
        """(depth, lat, lon)"""
        return self.mesh.wet

    def wet_at(self, places: np.ndarray, depths: np.ndarray | float) -> np.ndarray:
        """Whether each of `places` (..., 2) has water at its depth, for all the output knows."""
        return ~self.mesh.is_dry(self.plane.from_metres(places), np.nan_to_num(depths))

    def at(self, places: np.ndarray, times: np.ndarray, depths: np.ndarray) -> DailyMoments:
        """The moments (..., n, 2) at `places` (n, 2) and `depths` (n,), at `times` (..., n or 1).

        Beyond the mesh the flow at its edge fades out over an eddy's length, and the error grows
        by as much as is lost.
        """
        flow, lon_lat = self.flow, self.plane.from_metres(places)
        cells, weights = self.mesh.stencil(lon_lat, depths)
        cells = np.where(weights > 0, cells, 0)  # a level of no weight may not have been kept

        def interpolated(days: np.ndarray, values: np.ndarray) -> np.ndarray:
            before, share = _bracket(days, times)
            early, late = (values[row[..., None], cells] for row in (before, before + 1))
            corners = early + share[..., None, None] * (late - early)
            return np.einsum("nk,...nkc->...nc", weights, corners)

        mean = interpolated(flow.days, flow.mean)
        prior = np.einsum("nk,nkc->nc", weights, flow.prior[cells])
        unexplained = interpolated(flow.error_days, flow.unexplained)
        kept = np.exp(-self.mesh.beyond(lon_lat) / self.length)[:, None]
        lost = (1 - kept) * mean
        explained = kept * (1 - unexplained)
        return DailyMoments(mean - lost, prior * (1 - explained) + lost**2, prior)

    def on_grid(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance (time, depth, lat, lon, 2) at `times` (time,)."""
        flow, shape = self.flow, (len(times), *self.wet.shape, 2)
        mean = _in_time(flow.days, flow.mean, times)
        variance = _in_time(flow.error_days, flow.unexplained, times)
        variance *= flow.prior
        return mean.reshape(shape), variance.reshape(shape)


def _bracket(days: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row of `days` whose noon precedes each of `times`, and the share of the way on."""
    position = np.interp(times / DAY - 0.5, days, np.arange(len(days)))
    before = np.minimum(position.astype(int), len(days) - 2)
    return before, position - before


def _in_time(days: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """From `values` (day, ...) to (time, ...)."""
    found = np.empty((len(times), *values.shape[1:]), "f4")
    for row, (before, share) in enumerate(zip(*_bracket(days, times), strict=True)):
        found[row] = (1 - share) * values[before] + share * values[before + 1]
    return found
