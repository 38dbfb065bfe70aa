"""The posterior of a real sea: the smoother's estimate, corrected by the legs nearby.

The smoother sees the whole record, but only what its nodes hold. At any place and time, the
velocity is the mean flow, plus that estimate, plus what the nearest legs say of that estimate's
error there. That last step uses the sea's whole covariance, and gives the error of the result.
With b the mean flow plus the smoother's estimate, and w the velocities of those legs,

    estimate = b + k^T K^-1 (w - b at the legs),    covariance = scale (prior - k^T K^-1 k).

`local.Patch` gives K, which discounts outliers, and the scale.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey, kind_indices
from cgfilter.ocean.model import local
from cgfilter.ocean.model.constants import CONDITIONING
from cgfilter.ocean.model.flow import Keep, MapFields, Points, Prediction, Velocities
from cgfilter.ocean.model.mean_flow import LocalMean, MeanFlow
from cgfilter.ocean.model.neighbours import Neighbours
from cgfilter.ocean.model.node_smoother import SmoothedFlow, smooth_nodes
from cgfilter.ocean.model.nodes import NodeBasis
from cgfilter.ocean.model.random_fields import RandomFields
from cgfilter.ocean.model.sea import OceanCalibration
from cgfilter.ocean.model.sites import Sites
from cgfilter.ocean.model.smoother import kept_steps
from cgfilter.ocean.model.tiles import MapTiles
from cgfilter.ocean.products.grid import MapGrid

_PAIRS = 2**17  # of sites at once, which stay in the processor's cache
_MAPS_AT_ONCE = 32  # between checkpoints
_LEGS_AT_ONCE = 2048  # at which the smoother's estimate is read
_BATCHES_PER_SEARCH = 64  # for neighbours, which is quicker for many groups at once
_DISTANCE_TOLERANCE = 0.2  # relative, of that to the nearest leg


class RegionalFlow:
    """A `Flow` given some legs. The smoother runs once.

    Args:
        area: The survey, with its wind and background.
        calibration: Of a real sea.
        legs: Those of the survey's that the flow is conditioned on.
        device: To work on.
    """

    def __init__(
        self, area: Survey, calibration: OceanCalibration, legs: BuoyLegs, device: torch.device
    ) -> None:
        assert calibration.covariance is not None
        self._area, self._legs, self._device = area, legs, device
        self._sea, self._inflation = calibration.covariance, calibration.inflation
        self._sites = area.leg_sites(legs, self._sea.kinds, device)
        self._mean = MeanFlow(area, legs, calibration.response, self._sea.kinds)
        self._anomaly = self._tensor(self._mean.anomaly)
        self._coriolis = float(self._sites.coriolis.mean())
        self._neighbours, self._visited = Neighbours(legs), KDTree(legs.middle)
        most = CONDITIONING.nodes_per_buoy * len(np.unique(legs.tracer))
        wanted = CONDITIONING.least_nodes + int(CONDITIONING.nodes_per_mode * area.ocean.radius**2)
        count = min(most, wanted)
        self._basis = NodeBasis(self._sea, self._sites, legs.step, count)

    def buoys(self, points: Points) -> Prediction:
        """See `Flow`."""
        places = points.places[:, None]
        kinds = kind_indices(points.types, self._sea.kinds)
        sites = self._at(places, points.times, kinds)
        mean_at = self._mean.reader(points)
        found = []
        for rows, near in self._batches(places, points.times, CONDITIONING.neighbours):
            correction = self._correction(near, sites[rows])
            mean = mean_at(places[rows], points.times[rows], kinds[rows])
            smoothed = self._smoothed_flow(sites[rows])
            found.append(self._prediction(correction, near, sites[rows], smoothed, mean))
        return Prediction(*(np.concatenate(part)[:, 0] for part in zip(*found, strict=True)))

    def members(
        self, points: Points, delays: np.ndarray, count: int, generator: np.random.Generator
    ) -> Velocities:
        """See `Flow`. A member is the mean, plus the error that the estimate would make of a
        random field. The members of one point share their neighbours."""
        kinds = kind_indices(points.types, self._sea.kinds)
        start = float(self._legs.time[0])
        draws = RandomFields(self._sea, count, self._coriolis, start, generator, self._device)
        far_draws = generator.normal(size=(count, 2))  # of the mean flow, far from the legs
        mean_at = self._mean.reader(points)
        mean_draws = self._mean.draws(count, generator)

        def velocities(places: np.ndarray, times: np.ndarray) -> np.ndarray:
            sites, found = self._at(places, times, kinds), []
            for rows, near in self._batches(places, times, CONDITIONING.shared_neighbours):
                here = sites[rows]
                correction = self._correction(near, here)
                error = self._drawn_error(draws, correction, near, here)
                anomaly = (self._smoothed_flow(here) + correction.mean + error).numpy(force=True)
                mean = mean_at(places[rows], times[rows], kinds[rows])
                weights = correction.weights.numpy(force=True)
                mean_error = mean.error(near, weights, times[rows], mean_draws)
                _, far_variance = self._far_off(here, correction.informed)
                far_error = np.sqrt(far_variance)[..., None] * far_draws
                found.append(mean.velocity + anomaly + mean_error + far_error)
            return np.concatenate(found)

        return velocities

    def fields(self, grid: MapGrid, keep: Keep, advance: Callable[[int], None]) -> MapFields:
        """See `Flow`. The stream function is left at zero, for `map_dataset` to derive."""
        steps, tiles = kept_steps(grid.area.legs), MapTiles(grid)
        if "_smoothed_flow" not in vars(self):  # else the smoother has run already
            states = keep("smoothed_nodes", lambda: self._states(steps, advance))
            self._smoothed_flow = self._between(steps, states)
        # The prior is the same everywhere, so one tile serves for all.
        tile = self._at(tiles.places[:1], np.zeros(1))
        eddies = replace(self._sea, parts=list(self._sea.eddies))
        prior = tiles.prior(self._sea.current(tile, tile))
        eddy_prior = tiles.prior(eddies.current(tile, tile))

        def maps_at(times: np.ndarray) -> list[np.ndarray]:
            maps = [self._map(tiles, time, prior, advance) for time in times]
            return [np.stack(part).astype("f4") for part in zip(*maps, strict=True)]

        times = self._legs.time_of(grid.steps)
        chunks = [
            keep(f"maps_{n}", partial(maps_at, times[n : n + _MAPS_AT_ONCE]))
            for n in range(0, len(times), _MAPS_AT_ONCE)
        ]
        mean, variance, informed, uniform = map(np.concatenate, zip(*chunks, strict=True))
        # Add a stream function of zero as the first quantity, and an axis for the one layer.
        mean, variance = (np.insert(values, 0, 0, axis=1)[:, None] for values in (mean, variance))
        # Eddies wider than the map are part of its uniform current, which `psi` leaves out.
        widest = max(np.ptp(grid.x), np.ptp(grid.y)) / 2
        psi_prior = sum(float(p.stream_variance) for p in self._sea.eddies if p.length < widest)
        return MapFields(mean, variance, informed, uniform, np.append(psi_prior, eddy_prior))

    def _map(
        self, tiles: MapTiles, time: float, prior: np.ndarray, advance: Callable[[int], None]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """One map, as `MapTiles.joined` gives it. `prior` (6,) is from `MapTiles.prior`."""
        times = np.full(len(tiles.places), time)
        sites = self._at(tiles.places, times)
        # Tiles overlap, so the smoother is read once at each point and then shared out.
        every_point = self._at(tiles.points[None], times[:1])
        smoothed = self._smoothed_flow(every_point)[0, tiles.index]
        mean_at = self._mean.reader()
        no_kind = np.full(len(times), -1)
        velocity_prior = self._sea.current(sites[:1, :1], sites[:1, :1])
        gradient_prior = prior[2:]
        found = []
        for rows, near in self._batches(tiles.places, times, CONDITIONING.shared_neighbours):
            patch = local.Patch(self._sea, self._sites[near], self._anomaly[near])
            cross = self._sea.current(self._sites[near], sites[rows]).double()
            correction = patch.estimate(self._residual[near], cross, velocity_prior)
            mean = mean_at(tiles.places[rows], times[rows], no_kind[rows])
            velocity = self._prediction(correction, near, sites[rows], smoothed[rows], mean)
            scale = tiles.inner(correction.scale.numpy(force=True)[..., None])
            variance = (gradient_prior - tiles.explained(correction.weights, cross)) * scale
            found.append((*velocity, variance))
        *parts, variance = map(np.concatenate, zip(*found, strict=True))
        advance(1)
        return tiles.joined(Prediction(*parts), variance)

    def _states(self, steps: np.ndarray, advance: Callable[[int], None]) -> Tensor:
        """The smoother's mean of the nodes at each of `steps`."""
        data = (self._legs, self._sites, self._anomaly)
        smoothed = smooth_nodes(self._sea, self._basis, *data, steps, self._inflation, advance)
        return torch.stack([belief.mean for _, belief in smoothed][::-1])

    def _between(self, steps: np.ndarray, states: Tensor) -> SmoothedFlow:
        return SmoothedFlow(self._basis, self._tensor(self._legs.time_of(steps)), states)

    @cached_property
    def _smoothed_flow(self) -> SmoothedFlow:
        steps = np.unique(self._legs.index)
        return self._between(steps, self._states(steps, lambda _: None))

    @cached_property
    def _residual(self) -> Tensor:
        """(leg, 2): what the smoother leaves of the legs' velocities."""
        starts = range(0, len(self._legs), _LEGS_AT_ONCE)
        batches = (self._sites[start : start + _LEGS_AT_ONCE, None] for start in starts)
        parts = [self._smoothed_flow(sites) for sites in batches]
        return self._anomaly - torch.cat(parts)[:, 0]

    def _batches(
        self, places: np.ndarray, times: np.ndarray, count: int
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Some groups of `places` (group, n, 2) at a time, with the indices of their neighbours."""
        size = max(1, _PAIRS // (count * max(count, places.shape[1])))
        for first in range(0, len(places), _BATCHES_PER_SEARCH * size):
            many = slice(first, first + _BATCHES_PER_SEARCH * size)
            near = self._neighbours.of(places[many], times[many], count)
            for start in range(0, len(near), size):
                yield slice(first + start, first + start + size), near[start : start + size]

    def _correction(self, near: np.ndarray, targets: Sites) -> local.LocalEstimate:
        """What the legs `near` say of the smoother's error, for buoys at `targets`."""
        data = (self._sites[near], self._anomaly[near], self._residual[near])
        return local.predict(self._sea, *data, targets)

    def _drawn_error(
        self, draws: RandomFields, correction: local.LocalEstimate, near: np.ndarray, sites: Sites
    ) -> Tensor:
        """A draw (point, member, 2) of the estimate's error at `sites` (point, member).

        Each random field is estimated from its values at the legs `near`, with the weights of the
        real estimate. What that misses has the posterior's covariance.
        """
        used, where = np.unique(near, return_inverse=True)
        at_legs = draws(self._sites[used[None]])[:, where.reshape(near.shape)].flatten(2)
        weights = correction.weights.unflatten(-1, (-1, 2))
        estimated = torch.einsum("pnmc,mpn->pmc", weights, at_legs)
        at_sites = draws(sites.changed(torch.t)).transpose(0, 1)
        return (at_sites - estimated) * correction.scale.sqrt()[..., None]

    def _prediction(
        self,
        correction: local.LocalEstimate,
        near: np.ndarray,
        sites: Sites,
        smoothed: Tensor,
        mean: LocalMean,
    ) -> Prediction:
        """The mean flow, plus the smoother's estimate, plus its `correction` by the legs `near`."""
        covariance = (correction.covariance * correction.scale[..., None, None]).numpy(force=True)
        covariance = covariance + mean.covariance(near, correction.weights.numpy(force=True))
        informed, far_variance = self._far_off(sites, correction.informed)
        covariance = covariance + far_variance[..., None, None] * np.eye(2)
        velocity = mean.velocity + (smoothed + correction.mean).numpy(force=True)
        return Prediction(velocity, covariance, informed)

    def _far_off(self, sites: Sites, informed: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Far outside the region and the dates of the legs, the fit and the mean flow say nothing.

        They count by exp(-away^2 - late^2), where `away` is the distance to the nearest leg in
        sizes of the region, and `late` the time outside the record in lengths of the record.

        Returns:
            What is left of `informed` at `sites`, and the variance of the mean flow there.
        """
        x, y, time, share = (v.numpy(force=True) for v in (sites.x, sites.y, sites.time, informed))
        first, last = self._legs.time[[0, -1]]
        size = np.hypot(*(self._visited.maxes - self._visited.mins)) + 1  # metres, and never 0
        distance, _ = self._visited.query(np.stack([x, y], -1), eps=_DISTANCE_TOLERANCE)
        away = distance / size
        late = (time - time.clip(first, last)) / (last - first + self._legs.step)
        relevance = np.exp(-(away**2) - late**2)
        mean_variance = np.mean(self._mean.uniform**2) * (1 - relevance) * (1 - share)
        return share * relevance, mean_variance

    def _at(self, places: np.ndarray, times: np.ndarray, kinds: np.ndarray | None = None) -> Sites:
        """A new buoy for each group of `places` (group, n, 2), at `times` (group,)."""
        x, y = self._tensor(places).unbind(-1)
        count = len(places)

        def by_group(values: np.ndarray) -> Tensor:
            return self._tensor(values)[:, None].expand_as(x)

        return Sites(
            x,
            y,
            time=by_group(times),
            coriolis=by_group(np.full(count, self._coriolis)),
            excess=by_group(np.zeros(count)),
            tracer=by_group(-1 - np.arange(count)),  # negative, so none is a buoy of the record
            kind=by_group(np.zeros(count, int) if kinds is None else kinds),
        )

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self._device)
