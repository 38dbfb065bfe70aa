"""Ensembles of paths through an estimated flow."""

import math

import numpy as np
import xarray as xr

from cgfilter.core.errors import InputError, require_count, require_number
from cgfilter.io.tracks.cells import as_dates
from cgfilter.io.units import HOUR
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.depth.flow import LayerFlow
from cgfilter.ocean.model.flow import Points
from cgfilter.ocean.products.cf import DEPTH, LATITUDE, LONGITUDE, TIME_ENCODING, X, Y, flags
from cgfilter.ocean.products.paths import between_knots, follow, knot_delays

_LONGEST_STEP = 3 * HOUR  # between the positions that are given
MOST_HOURS = 24 * 366
"""A year: the longest drift, and the longest forecast."""
_MOST_MEMBERS = 10_000
_MOST_POSITIONS = 2 * 10**7  # of all paths together, which are 320 MB


def require_ensemble(hours: float, members: int, prefix: str = "") -> None:
    """Refuse a length or a size that is past the limits. Errors put `prefix` before each name."""
    if not 0 < abs(require_number(f"{prefix}hours", hours)) <= MOST_HOURS:
        raise InputError(f"{prefix}hours must be from -{MOST_HOURS} to {MOST_HOURS}, and not 0.")
    if require_count(f"{prefix}members", members) > _MOST_MEMBERS:
        raise InputError(f"{prefix}members is limited to {_MOST_MEMBERS:,}, not {members:,}.")


def drift_delays(step: float, points: int, hours: float, members: int) -> np.ndarray:
    """Seconds from the release to the ends and the middles of the paths' steps, in turn.

    Args:
        step: The survey's, in seconds.
        points: The number of releases.
        hours: The length of the paths; negative to go back in time.
        members: The number of paths from each release.

    Raises:
        InputError: If the paths would be too many or too long.
    """
    require_ensemble(hours, members)
    intervals = abs(hours) * HOUR / min(step, _LONGEST_STEP)
    count = math.ceil(intervals * (1 - 1e-6))  # rounding must not add a step to an exact fit
    if (size := points * members * (count + 1)) > _MOST_POSITIONS:
        raise InputError(
            f"The paths would hold {size:,} positions, and the limit is {_MOST_POSITIONS:,}. "
            "Use fewer points, members or hours."
        )
    return np.linspace(0, hours * HOUR, 2 * count + 1)


def drift(
    area: Survey,
    flow: LayerFlow,
    points: Points,
    delays: np.ndarray,
    members: int,
    generator: np.random.Generator,
) -> xr.Dataset:
    """The paths of `members` possible flows from each of `points`.

    Args:
        area: The plane, the land and the step.
        flow: The posterior that the members are drawn from.
        points: The releases.
        delays: From `drift_delays`. The paths are given at every other one.
        members: The number of flows.
        generator: Draws them.

    Returns:
        The dataset of `Currents.drift`.
    """
    elapsed = delays[::2]
    knots = knot_delays(area.legs.step, elapsed)
    knots_and_middles = np.linspace(knots[0], knots[-1], 2 * len(knots) - 1)
    velocities = flow.members(points, knots_and_middles, members, generator)
    start = np.repeat(points.places[:, None], members, 1)
    at_knots = follow(velocities, start, points.times, knots)
    paths = between_knots(knots, at_knots, elapsed, generator)
    stranded = _strand(area, flow, points, paths)
    dims = ("point", "member", "elapsed")
    where = area.plane.from_metres(np.moveaxis(paths, 0, 2))
    axes = {"x": X, "y": Y} if area.plane.origin is None else {"lon": LONGITUDE, "lat": LATITUDE}
    depth = {} if points.depths is None else {"depth": ("point", _depths(flow, points), DEPTH)}
    return xr.Dataset(
        {
            **{name: (dims, where[..., n], axes[name]) for n, name in enumerate(axes)},
            "stranded": (
                dims,
                np.moveaxis(stranded, 0, 2),
                {"long_name": "stopped by the coast or the sea floor"},
            ),
        },
        {
            "point": np.arange(len(start)),
            "member": np.arange(members),
            "elapsed": ("elapsed", elapsed / HOUR, {"long_name": "hours since the release"}),
            "time": (("point", "elapsed"), as_dates(points.times[:, None] + elapsed)),
            **depth,
        },
    )


def _depths(flow: LayerFlow, points: Points) -> np.ndarray:
    """(point,): the depth that each path keeps."""
    given = np.full(len(points.times), np.nan) if points.depths is None else points.depths
    return np.nan_to_num(given, nan=flow.layer.top)


def _strand(area: Survey, flow: LayerFlow, points: Points, paths: np.ndarray) -> np.ndarray:
    """Stop for good, in place, each of `paths` (time, point, member, 2) before it meets land.

    Under the mapped layer, the sea floor stops a path as land does.

    Returns:
        Whether each has stopped, (time, point, member).
    """
    stranded = np.zeros(paths.shape[:-1], bool)
    # A release at the shore gets the benefit of the raster's error.
    stranded[0] = (area.land.inland(points.places) | flow.aground(points))[:, None]
    depths = np.broadcast_to(_depths(flow, points)[:, None], stranded.shape[1:])
    deep = flow.layer.distance(depths) > 0
    for now in range(1, len(paths)):
        afloat = ~stranded[now - 1]
        stranded[now] = ~afloat
        stranded[now, afloat] = area.land.between(paths[now - 1, afloat], paths[now, afloat])
        if flow.column is not None and deep.any():
            stranded[now, deep] |= ~flow.column.wet_at(paths[now, deep], depths[deep])
        paths[now, stranded[now]] = paths[now - 1, stranded[now]]
    return stranded


def as_trajectories(paths: xr.Dataset) -> xr.Dataset:
    """What `drift` gives, in CF's layout: a trajectory for each member, in order of time."""
    paths = paths.sortby("elapsed")
    flat = paths.assign_coords(time=paths.time.broadcast_like(paths.stranded))
    count, members = paths.sizes["point"], paths.sizes["member"]
    dims = ("trajectory", "obs")

    def rows(name: str) -> np.ndarray:
        return flat[name].transpose(*paths.stranded.dims).values.reshape(count * members, -1)

    numbers = np.arange(count * members, dtype="i4")
    places = [str(name) for name in paths.data_vars if name != "stranded"]
    dataset = xr.Dataset(
        {
            "stranded": (dims, rows("stranded").astype("i1"), flags("stranded", "afloat stranded")),
            "point": (dims[0], numbers // members, {"long_name": "row of the release points"}),
            "member": (dims[0], numbers % members, {"long_name": "member of the ensemble"}),
        },
        {
            dims[0]: (dims[0], numbers, {"cf_role": "trajectory_id", "long_name": "trajectory"}),
            "time": (dims, rows("time"), {"standard_name": "time"}),
            **{name: (dims, rows(name), paths[name].attrs) for name in places},
        },
        {
            "Conventions": "CF-1.10",
            "featureType": "trajectory",
            "title": "Drift through currents estimated from drifters",
        },
    )
    if "depth" in paths.coords:
        dataset.coords["depth"] = (dims[0], paths.depth.values.repeat(members), DEPTH)
    dataset.time.encoding = dict(TIME_ENCODING)
    return dataset
