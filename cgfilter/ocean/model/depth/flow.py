"""Flows that can be asked at any depth: the mapper's alone, or with the output's parts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from cgfilter.io.units import DAY
from cgfilter.ocean.inputs.depths import MappedLayer
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.depth import constants
from cgfilter.ocean.model.depth.column import WaterColumn
from cgfilter.ocean.model.depth.errors import UnitErrors, gradient_moments, tidal_variance
from cgfilter.ocean.model.flow import (
    VELOCITY,
    Flow,
    Keep,
    MapFields,
    Points,
    Prediction,
    Velocities,
    unkept,
)
from cgfilter.ocean.model.sea import OceanCalibration
from cgfilter.ocean.products.grid import MapGrid


class LayerFlow:
    """The mapper's flow `top` in `layer`. Elsewhere the water is at rest, with a wide error.

    Attributes:
        unseen_variance: Of one component, at a depth that nothing informs. It is the tracks' whole
            mean square along their faster axis, since tides and the mean flow may reach the bottom.
    """

    column: WaterColumn | None = None

    def __init__(
        self, top: Flow, area: Survey, layer: MappedLayer, calibration: OceanCalibration
    ) -> None:
        self.top, self.area, self.layer = top, area, layer
        velocity = area.legs.velocity
        along_faster_axis = np.linalg.eigvalsh(velocity.T @ velocity)[-1]
        self.unseen_variance = float(along_faster_axis / len(velocity))
        self._error_length = float(calibration.eddy_length or area.box / area.ocean.radius)
        self._error_time = float(calibration.eddy_time or DAY)

    def unseen(self, points: Points) -> np.ndarray:
        """(point,): whether nothing informs its depth."""
        return self.layer.distance(self._depths(points)) > 0

    def aground(self, points: Points) -> np.ndarray:
        """(point,): whether it is known to be under the sea floor, though not on land."""
        return np.zeros(len(points.times), bool)

    def buoys(self, points: Points) -> Prediction:
        """See `Flow`."""
        found = self._seen_buoys(points)
        unseen = self.unseen(points) | self.aground(points)
        return Prediction(
            np.where(unseen[:, None], 0, found.mean),
            np.where(unseen[:, None, None], self.unseen_variance * np.eye(2), found.covariance),
            np.where(unseen, 0, found.informed),
        )

    def members(
        self, points: Points, delays: np.ndarray, count: int, generator: np.random.Generator
    ) -> Velocities:
        """See `Flow`."""
        seen = self._seen_members(points, delays, count, generator)
        unseen = self.unseen(points)
        if not unseen.any():
            return seen
        errors = UnitErrors(count, self._error_length, self._error_time, generator)

        def velocities(places: np.ndarray, times: np.ndarray) -> np.ndarray:
            unknown = np.sqrt(self.unseen_variance) * errors(places, times)
            return np.where(unseen[:, None, None], unknown, seen(places, times))

        return velocities

    def fields(self, grid: MapGrid, keep: Keep, advance: Callable[[int], None]) -> MapFields:
        """See `Flow`."""
        return self.top.fields(grid, keep, advance)

    def _seen_buoys(self, points: Points) -> Prediction:
        return self.top.buoys(points)

    def _seen_members(
        self, points: Points, delays: np.ndarray, count: int, generator: np.random.Generator
    ) -> Velocities:
        return self.top.members(points, delays, count, generator)

    def _depths(self, points: Points) -> np.ndarray:
        """(point,): the top of the layer where none is given."""
        depths = np.full(len(points.times), np.nan) if points.depths is None else points.depths
        return np.nan_to_num(depths, nan=self.layer.top)


class DepthFlow(LayerFlow):
    """The daily flow of `column`, plus the mapper's flow `top` of the `residual` legs.

    The mapper's part fades out over one thickness of its layer. The fast motion that is thereby
    left out counts as error: the tides at every depth, and the rest for a few thicknesses.
    """

    column: WaterColumn

    def __init__(
        self,
        top: Flow,
        area: Survey,
        layer: MappedLayer,
        calibration: OceanCalibration,
        column: WaterColumn,
        residual: BuoyLegs,
    ) -> None:
        super().__init__(top, area, layer, calibration)
        self.column = column
        self._error_length, self._error_time = column.length, column.time
        self._fast_variance = float(np.mean(residual.velocity**2))
        self._tidal_variance = min(tidal_variance(calibration, area), self._fast_variance)
        self._top_maps: dict[int, np.ndarray] = {}

    def unseen(self, points: Points) -> np.ndarray:
        """(point,): whether it is below the output's levels, and outside the mapped layer."""
        return super().unseen(points) & self.column.mesh.too_deep(self._depths(points))

    def aground(self, points: Points) -> np.ndarray:
        """See `LayerFlow`."""
        dry = ~self.column.wet_at(points.places, self._depths(points))
        return dry & self.column.wet_at(points.places, 0.0) & super().unseen(points)

    def fields(self, grid: MapGrid, keep: Keep, advance: Callable[[int], None]) -> MapFields:
        """See `Flow`. There is a layer for each of the output's depths."""
        top = self._top_fields(grid, keep, advance)
        depths = self.column.depths
        places = grid.points.reshape(-1, 2)
        times = self.area.legs.time_of(grid.steps)
        shape = (len(times), len(depths), *top.mean.shape[2:])
        mean, variance = np.zeros(shape, "f4"), np.zeros(shape, "f4")
        to_plane = np.linalg.inv(grid.compass)
        uniform, informed = top.uniform, top.informed
        shares, left_outs = self._fast_shares(depths)
        for level, depth in enumerate(depths):
            share, left_out = shares[level], left_outs[level]
            daily = self.column.at(places, times[:, None], np.full(len(places), depth))
            east_north = daily.mean.reshape(-1, *grid.points.shape)
            error = daily.variance.reshape(east_north.shape)
            on_plane = (to_plane @ east_north[..., None])[..., 0]
            slopes, slope_errors = gradient_moments(
                on_plane, error, grid.spacing, self.column.length
            )
            # All the quantities but the stream function, which is derived from the velocity later.
            mean[:, level, 1:] = np.concatenate([np.moveaxis(east_north, -1, 1), slopes], 1)
            errors = [np.moveaxis(error + left_out, -1, 1), slope_errors]
            variance[:, level, 1:] = np.concatenate(errors, 1)
            mean[:, level] += share * top.mean[:, 0]
            variance[:, level] += share**2 * top.variance[:, 0]
            if level == 0:
                sea = ~grid.land | grid.land.all()
                uniform = share * uniform + on_plane[:, sea].mean(1)
                prior = daily.prior.mean(-1).reshape(grid.land.shape) + self._fast_variance
                informed = (1 - variance[:, 0, VELOCITY].mean(1) / prior).clip(0, 1)
        return top._replace(mean=mean, variance=variance, informed=informed, uniform=uniform)

    def gridded(self, grid: MapGrid) -> tuple[np.ndarray, np.ndarray]:
        """The flow on the output's own mesh, at the steps of the maps' `grid`.

        Returns:
            The mean and the variance (time, depth, lat, lon, 2), east and north, NaN where dry.
        """
        column, steps = self.column, grid.steps
        missing = steps[~np.isin(steps, list(self._top_maps))]
        if len(missing):
            self._top_fields(replace(grid, steps=missing), unkept, lambda _: None)
        mean, variance = column.on_grid(self.area.legs.time_of(steps))
        shares, left_out = (part[:, None, None, None] for part in self._fast_shares(column.depths))
        resample = _Resampling(grid, self.area.plane.to_metres(column.mesh.lon_lat))
        # Beyond the maps their edge fades out, and its error becomes all of the fast motion.
        kept = np.exp(-resample.beyond / column.length).reshape(*column.mesh.shape, 1)
        for row, step in enumerate(steps):
            moments = resample(self._top_maps[int(step)]).T.reshape(*column.mesh.shape, 4)
            fast_mean, fast_variance = moments[..., :2], moments[..., 2:]
            fast_error = kept * fast_variance + (1 - kept) * self._fast_variance
            mean[row] += shares * (kept * fast_mean)
            variance[row] += shares**2 * fast_error + left_out
        mean[:, ~column.wet] = variance[:, ~column.wet] = np.nan
        return mean, variance

    def _top_fields(self, grid: MapGrid, keep: Keep, advance: Callable[[int], None]) -> MapFields:
        """The mapper's maps. Their velocities and variances (4, y, x) are kept for `gridded`."""
        top = self.top.fields(grid, keep, advance)
        moments = np.concatenate([top.mean[:, 0, VELOCITY], top.variance[:, 0, VELOCITY]], 1)
        self._top_maps.update(zip(grid.steps.tolist(), moments, strict=True))
        return top

    def _seen_buoys(self, points: Points) -> Prediction:
        depths = self._depths(points)
        share, left_out = self._fast_shares(depths)
        daily = self.column.at(points.places, points.times, depths)
        error = (daily.variance + left_out[:, None])[..., None] * np.eye(2)
        informed = (1 - daily.variance.sum(1) / daily.prior.sum(1)).clip(min=0)
        to_plane = np.linalg.inv(self.area.plane.to_compass(points.places))
        slow = Prediction(daily.mean, error, informed).turned(to_plane)
        if not share.any():
            return slow
        fast = self.top.buoys(points)
        return Prediction(
            slow.mean + share[:, None] * fast.mean,
            slow.covariance + share[:, None, None] ** 2 * fast.covariance,
            np.maximum(informed, (share == 1) * fast.informed),
        )

    def _seen_members(
        self, points: Points, delays: np.ndarray, count: int, generator: np.random.Generator
    ) -> Velocities:
        depths = self._depths(points)
        share, left_out = (part[:, None, None] for part in self._fast_shares(depths))
        fast = self.top.members(points, delays, count, generator) if share.any() else None
        errors = UnitErrors(count, self._error_length, self._error_time, generator)
        tides = UnitErrors(count, np.inf, constants.TIDAL_MEMORY, generator)

        def velocities(places: np.ndarray, times: np.ndarray) -> np.ndarray:
            each = places.shape[1]
            daily = self.column.at(places.reshape(-1, 2), times.repeat(each), depths.repeat(each))
            mean, variance = daily.mean.reshape(places.shape), daily.variance.reshape(places.shape)
            east_north = mean + np.sqrt(variance) * errors(places, times)
            east_north += np.sqrt(left_out) * tides(places, times)
            # The members of one point stay close enough to share its compass.
            to_plane = np.linalg.inv(self.area.plane.to_compass(places.mean(1)))
            total = east_north @ to_plane.swapaxes(1, 2)
            return total if fast is None else total + share * fast(places, times)

        return velocities

    def _fast_shares(self, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each of `depths`, the factor on the mapper's flow and the variance left out.

        The tides are as strong at every depth, and the rest of the fast motion has the amplitude
        `reach`. What is left out of each is its variance there less the `share`^2 that is mapped.
        """
        thicknesses = self.layer.distance(depths) / self.area.ocean.surface_depth
        share = (1 - thicknesses).clip(min=0)
        reach = (1 - thicknesses / constants.FAST_REACH).clip(min=0)
        shallow = self._fast_variance - self._tidal_variance
        return share, (1 - share**2) * self._tidal_variance + (reach**2 - share**2) * shallow


class _Resampling:
    """Linear interpolation from the sea of `grid` to `places` (n, 2), `beyond` metres outside."""

    def __init__(self, grid: MapGrid, places: np.ndarray) -> None:
        indices = ((places - [grid.x[0], grid.y[0]]) / grid.spacing)[:, ::-1]
        inside = indices.clip(0, np.array(grid.land.shape) - 1)
        self.beyond = np.linalg.norm(indices - inside, axis=1) * grid.spacing
        self._indices = inside.T
        self._rows, self._columns = ndimage.distance_transform_edt(
            grid.land & ~grid.land.all(), return_distances=False, return_indices=True
        )

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        """From (k, y, x) to (k, n)."""
        filled = maps[:, self._rows, self._columns]
        return np.stack(
            [ndimage.map_coordinates(one, self._indices, order=1, mode="nearest") for one in filled]
        )
