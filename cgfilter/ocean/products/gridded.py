"""The estimated current on a regular grid, as drift models such as OpenDrift read it."""

import math
import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

from cgfilter.core.errors import InputError, require_positive
from cgfilter.io.fields.grids import METRES_PER_DEGREE, RectilinearGrid, stencil_at
from cgfilter.io.fields.times import as_text
from cgfilter.io.units import HOUR
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.depth.flow import DepthFlow, LayerFlow
from cgfilter.ocean.model.flow import VELOCITY, Points, unkept
from cgfilter.ocean.products import cf
from cgfilter.ocean.products.drift import MOST_HOURS
from cgfilter.ocean.products.grid import MapGrid

_MOST_LATER_MAPS = 400  # a longer forecast has its maps further apart
_NAMES = ("u", "v", "u_std", "v_std")


def require_hours(hours: float, name: str = "hours") -> None:
    """Refuse a forecast of a negative length, or of over a year."""
    if require_positive(name, hours, or_zero=True) > MOST_HOURS:
        raise InputError(f"{name} is limited to {MOST_HOURS:,}, not {hours:g}.")


def grid_of(area: Survey, maps: xr.Dataset) -> MapGrid:
    """The places and times of `maps`."""
    return MapGrid(area, maps.x.values, maps.y.values, area.legs.step_of(cf.seconds_of(maps.time)))


def later_grid(grid: MapGrid, hours: float) -> MapGrid:
    """The times that carry `grid` on at its pace until `hours` past the last fix; none for 0."""
    require_hours(hours)
    area, last = grid.area, grid.steps[-1]
    end = area.tracks.time.max() + hours * HOUR
    remaining_steps = (end - area.legs.time_of(last)) / area.legs.step if hours else 0
    stride = int(np.diff(grid.steps).min()) if len(grid.steps) > 1 else 1
    stride *= max(1, math.ceil(remaining_steps / stride / _MOST_LATER_MAPS))
    count = math.ceil(remaining_steps / stride)
    return replace(grid, steps=last + stride * np.arange(1, count + 1))


def warn_of_ended_inputs(later: MapGrid) -> None:
    """Warn the caller of `Currents.gridded` if the wind or the background ends within `later`."""
    area, times = later.area, later.area.legs.time_of(later.steps)
    if not len(times):
        return
    last_buoy = np.tile(area.legs.middle[-1], (len(times), 1))
    points = Points(last_buoy, times, np.full(len(times), "", object))
    for trouble, chosen in area.forcing.lacking(points).items():
        if chosen.any():
            first = as_text(times[chosen][0])
            warnings.warn(f"{trouble} (the maps from {first} UTC).", stacklevel=4)


def gridded(flow: LayerFlow, maps: xr.Dataset, grid: MapGrid, later: MapGrid) -> xr.Dataset:
    """The dataset of `Currents.gridded`.

    Args:
        flow: The posterior.
        maps: `Currents.maps`, whose values are used again where they can be.
        grid: Their places and times, from `grid_of`.
        later: The times of the forecast, from `later_grid`.

    Returns:
        u, v, u_std and v_std on (time, depth, lat, lon); or on y and x for tracks in metres.
    """
    area = grid.area
    steps = np.concatenate([grid.steps, later.steps])
    if isinstance(flow, DepthFlow):
        mean, variance = flow.gridded(replace(grid, steps=steps))
        deviation = np.sqrt(variance, out=variance)
        values = [*np.moveaxis(mean, -1, 0), *np.moveaxis(deviation, -1, 0)]
        x, y = flow.column.lon, flow.column.lat
    else:
        top = _top_layer(flow, maps, later)
        x, y = grid.x, grid.y
        if area.plane.origin is not None:
            x, y = _axes_in_degrees(grid)
            top = _regridded(top, grid, x, y)
        values = list(top[:, :, None])  # with one depth
    depths = maps.depth.values[: values[0].shape[1]]
    dataset = _dataset(area, values, area.legs.time_of(steps), depths, y, x)
    return dataset.assign_attrs(comment=maps.attrs.get("comment", ""))


def _top_layer(flow: LayerFlow, maps: xr.Dataset, later: MapGrid) -> np.ndarray:
    """u, v and their errors (4, time, y, x): the maps', and then those of the `later` times."""
    values = np.stack([maps[name].values[:, 0] for name in _NAMES])
    if not len(later.steps):
        return values
    fields = flow.fields(later, unkept, lambda _: None)
    moments = [fields.mean[:, 0, VELOCITY], np.sqrt(fields.variance[:, 0, VELOCITY])]
    forecast = np.where(later.land, np.nan, np.concatenate(moments, 1).swapaxes(0, 1))
    return np.concatenate([values, forecast], 1)


def _axes_in_degrees(grid: MapGrid) -> tuple[np.ndarray, np.ndarray]:
    """Even longitudes and latitudes that span the maps, about as far apart as their cells."""
    nodes = grid.area.plane.from_metres(grid.points).reshape(-1, 2)
    low, high = nodes.min(0), nodes.max(0)
    lat_step = grid.spacing / METRES_PER_DEGREE
    middle_lat = (low[1] + high[1]) / 2
    lon_step = lat_step / math.cos(math.radians(middle_lat))
    counts = np.ceil((high - low) / [lon_step, lat_step]).astype(int) + 1
    lon, lat = (np.linspace(low[n], high[n], counts[n]) for n in (0, 1))
    return lon, lat


def _regridded(values: np.ndarray, grid: MapGrid, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """From (..., y, x) to (..., lat, lon), linearly between the cells at sea; NaN on land."""
    places = grid.area.plane.to_metres(np.stack(np.meshgrid(lon, lat), -1)).reshape(-1, 2)
    rows, columns, weights = stencil_at(RectilinearGrid(grid.x, grid.y, in_degrees=False), places)
    # Cells on land get no weight, and the others share theirs. With none left, the value is NaN.
    weights = weights * ~grid.land[rows, columns] * ~grid.area.land.at(places)
    weights = (weights / np.where(weights.any(0), weights.sum(0), np.nan)).astype("f4")
    values = np.nan_to_num(values)
    total = np.zeros((*values.shape[:-2], len(places)), "f4")
    for row, column, weight in zip(rows, columns, weights, strict=True):
        total += values[..., row, column] * weight
    return total.reshape(*values.shape[:-2], len(lat), len(lon))


def _dataset(
    area: Survey,
    values: list[np.ndarray],
    times: np.ndarray,
    depths: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
) -> xr.Dataset:
    """From u, v and their errors, each (time, depth, y, x)."""
    axes = {"y": (y, cf.Y), "x": (x, cf.X)}
    if area.plane.origin is not None:
        # Drift models take longitudes from -180 to 180, or from 0 to 360.
        lon = x + 360 if x[0] < -180 else x
        axes = {"lat": (y, cf.LATITUDE), "lon": (lon, cf.LONGITUDE)}
    dims, attributes = ("time", "depth", *axes), cf.field_attributes()
    variables = zip(_NAMES, values, strict=True)
    dataset = xr.Dataset(
        {name: (dims, array, attributes[name]) for name, array in variables},
        {"time": cf.time_axis(times), "depth": ("depth", depths, cf.DEPTH | {"axis": "Z"})},
        cf.TITLE,
    )
    for letter, (name, (nodes, meaning)) in zip("YX", axes.items(), strict=True):
        dataset.coords[name] = (name, nodes, meaning | {"axis": letter})
    dataset.time.attrs["axis"] = "T"
    return dataset
