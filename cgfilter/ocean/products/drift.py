"""Ensembles of paths through an estimated flow."""

import math

import numpy as np
import xarray as xr

from cgfilter.core.errors import InputError, NumericalError, require_count, require_number
from cgfilter.io.tracks.cells import as_dates
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.flow import Flow, Points
from cgfilter.ocean.products.maps import LATITUDE, LONGITUDE, TIME_ENCODING, X, Y, flags

_HOUR = 3600.0
_LONGEST_STEP = 3 * _HOUR
_MOST_HOURS, _MOST_MEMBERS, _MOST_POSITIONS = 24 * 366, 10_000, 2 * 10**7


def require_ensemble(hours: float, members: int, prefix: str = "") -> None:
    """Refuse a length or a size that is past the limits."""
    if not 0 < abs(require_number(f"{prefix}hours", hours)) <= _MOST_HOURS:
        raise InputError(f"{prefix}hours must be from -{_MOST_HOURS} to {_MOST_HOURS}, and not 0.")
    if require_count(f"{prefix}members", members) > _MOST_MEMBERS:
        raise InputError(f"{prefix}members is limited to {_MOST_MEMBERS:,}, not {members:,}.")


def drift_delays(step: float, points: int, hours: float, members: int) -> np.ndarray:
    """Seconds from the start to the ends and the middles of the paths' steps, in turn."""
    require_ensemble(hours, members)
    count = math.ceil(abs(hours) * _HOUR / min(step, _LONGEST_STEP) * (1 - 1e-6))
    if (size := points * members * (count + 1)) > _MOST_POSITIONS:
        raise InputError(
            f"The paths would hold {size:,} positions, and the limit is {_MOST_POSITIONS:,}. "
            "Use fewer points, members or hours."
        )
    return np.linspace(0, hours * _HOUR, 2 * count + 1)


def drift(
    area: Survey,
    flow: Flow,
    points: Points,
    delays: np.ndarray,
    members: int,
    generator: np.random.Generator,
) -> xr.Dataset:
    """Move each member by the midpoint rule. One whose next step would meet land stops for good."""
    velocities, dt = flow.members(points, delays, members, generator), delays[2]
    places = np.repeat(points.places[:, None], members, 1)
    stranded = np.repeat(area.land.inland(points.places)[:, None], members, 1)
    paths, stops = [places], [stranded]
    for start, middle in delays[:-1].reshape(-1, 2):
        halfway = places + dt / 2 * velocities(places, points.times + start)
        end = places + dt * velocities(halfway, points.times + middle)
        if not np.isfinite(end).all():
            raise NumericalError("The paths are not finite. Check the points' places and times.")
        stranded = stranded.copy()
        stranded[~stranded] = area.land.between(places[~stranded], end[~stranded])
        places = np.where(stranded[..., None], places, end)
        paths.append(places)
        stops.append(stranded)
    dims, where = ("point", "member", "elapsed"), area.plane.from_metres(np.stack(paths, 2))
    axes = {"x": X, "y": Y} if area.plane.origin is None else {"lon": LONGITUDE, "lat": LATITUDE}
    return xr.Dataset(
        {
            **{name: (dims, where[..., n], axes[name]) for n, name in enumerate(axes)},
            "stranded": (dims, np.stack(stops, 2), {"long_name": "stopped by the coast"}),
        },
        {
            "point": np.arange(len(places)),
            "member": np.arange(members),
            "elapsed": ("elapsed", delays[::2] / _HOUR, {"long_name": "hours since the release"}),
            "time": (("point", "elapsed"), as_dates(points.times[:, None] + delays[::2])),
        },
    )


def as_trajectories(paths: xr.Dataset) -> xr.Dataset:
    """What `drift` gives, in CF's layout: a trajectory for each member, in order of time."""
    paths = paths.sortby("elapsed")
    flat = paths.assign_coords(time=paths.time.broadcast_like(paths.stranded))
    count, members, dims = paths.sizes["point"], paths.sizes["member"], ("trajectory", "obs")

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
    dataset.time.encoding = dict(TIME_ENCODING)
    return dataset
