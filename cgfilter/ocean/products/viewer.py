"""The report's map: the current and the tracks under a time slider, with its data in the page."""

import base64
import math
from importlib.resources import files

import contourpy
import jinja2
import numpy as np
import pandas as pd
import xarray as xr
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from cgfilter.io.units import HOUR
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.products.cf import seconds_of
from cgfilter.ocean.products.chart import corners, path_places
from cgfilter.ocean.products.figures import chosen_layers

# These bound the size of the page.
_MOST_FRAMES, _MOST_LEGS, _MOST_PATHS, _MOST_PATH_POINTS = 400, 60_000, 600, 200
_MOST_DEEP_FRAMES = 50  # of each depth under the top, where the flow changes slowly
_COAST_POINTS = 501  # along each side of the raster that the coast is traced on
_GRATICULE_STRIDE = 10  # among those points
_GRATICULE_INTERVALS = 8  # along each axis, at most
_AROUND_A_POLE = 300  # degrees of longitude in one map
_ON_EDGE = 0.01  # cells from the map's edge, within which a line of the graticule gets a label
_LARGEST_INT16 = 32767


def viewer(area: Survey, maps: xr.Dataset, paths: xr.Dataset | None) -> Markup:
    """A piece of HTML that needs no other file.

    Lengths in it are in cells from the maps' corner, and times in hours from the first map.

    Args:
        area: Gives the plane, the coasts and the tracks.
        maps: `Currents.maps`.
        paths: From `Currents.drift`, if there was a release.
    """
    frames = maps.isel(time=slice(None, None, _stride(maps.sizes["time"], _MOST_FRAMES)))
    spacing = float(maps.x[1] - maps.x[0])
    seconds = seconds_of(frames.time)
    low, high = corners(maps)

    def cells(metres: np.ndarray) -> np.ndarray:
        return (metres - low) / spacing

    points, land = area.land.raster(low, high, _COAST_POINTS)
    coarse = points[::_GRATICULE_STRIDE, ::_GRATICULE_STRIDE]
    legs = area.legs[:: _stride(len(area.legs), _MOST_LEGS)]
    leg_hours = (legs.time - seconds[0]) / HOUR
    leg_ends = cells(legs.ends).reshape(-1, 4)
    centres = np.stack(np.meshgrid(maps.x, maps.y), -1).reshape(-1, 2)
    compass = area.plane.to_compass(centres)
    angle_of_east = np.arctan2(compass[:, 0, 1], compass[:, 0, 0])  # from x, to turn the arrows by
    data = {
        "columns": maps.sizes["x"],
        "rows": maps.sizes["y"],
        "km": spacing / 1e3,
        "dates": pd.DatetimeIndex(frames.time.values).strftime("%Y-%m-%d %H:%M UTC").tolist(),
        "hours": ((seconds - seconds[0]) / HOUR).tolist(),
        "layers": _layers(frames),
        "informed": _quantised(frames.informed.values),
        "east": _encoded(angle_of_east, "<f4"),
        "legs": _encoded(np.column_stack([leg_hours, leg_ends]), "<f4"),
        "coast": [ring.round(2).tolist() for ring in _coastlines(cells(points), land)],
        "graticule": _graticule(area, coarse, cells(coarse)),
        "paths": [],
    }
    if paths is not None:
        lines, starts = _released(area, paths, seconds[-1])
        data["paths"] = cells(lines).round(2).tolist()
        data["starts"] = ((starts - seconds[0]) / HOUR).tolist()
    source = files("cgfilter.ocean.products").joinpath("viewer.html").read_text(encoding="utf-8")
    return Markup(jinja2.Template(source, autoescape=True).render(data=data))


def _stride(count: int, most: int) -> int:
    """The least stride that leaves at `most` so many of `count` items."""
    return math.ceil(count / most)


def _coastlines(points: np.ndarray, land: np.ndarray) -> list[np.ndarray]:
    """Closed rings (n, 2) around the `land` (y, x) at `points` (y, x, 2), and around its lakes."""
    x, y = np.moveaxis(points, -1, 0)
    contours = contourpy.contour_generator(x, y, land.astype(float), fill_type="OuterOffset")
    polygons = zip(*contours.filled(0.5, 2), strict=True)  # where the mask is over a half
    return [ring for vertices, offsets in polygons for ring in np.split(vertices, offsets[1:-1])]


def _layers(frames: xr.Dataset) -> list[dict[str, object]]:
    """For each depth that can be chosen: its name, and its fields at every `stride` frames."""
    layers = []
    for layer, name in chosen_layers(frames).items():
        if frames.layer_informed[layer]:
            stride = _stride(frames.sizes["time"], _MOST_DEEP_FRAMES) if layer else 1
            one = frames.isel(layer=layer, time=slice(None, None, stride))
            fields = {key: one[key] for key in ("u", "v", "vorticity", "divergence", "strain")}
            fields["error"] = np.sqrt((one.u_std**2 + one.v_std**2) / 2)
            packed = {key: _quantised(values.values) for key, values in fields.items()}
            layers.append({"name": name, "stride": stride, "fields": packed})
    return layers


def _released(area: Survey, paths: xr.Dataset, last_frame: float) -> tuple[np.ndarray, np.ndarray]:
    """Some of the paths (path, n, 2) in metres, and the second from which each is shown."""
    lines = path_places(area, paths)
    starts = seconds_of(paths.time).min(1).repeat(lines.shape[1])
    # The last frame stands for the rest of the record, so it shows a release at the last fix.
    starts = np.where(starts <= area.tracks.time.max(), starts.clip(max=last_frame), starts)
    lines = lines.reshape(-1, *lines.shape[2:])
    some = slice(None, None, _stride(len(lines), _MOST_PATHS))
    return lines[some, :: _stride(lines.shape[1], _MOST_PATH_POINTS)], starts[some]


def _graticule(area: Survey, metres: np.ndarray, cells: np.ndarray) -> list[dict[str, object]]:
    """Lines of round longitudes and latitudes, or of round x and y, with their labels."""
    values, labels = area.plane.from_metres(metres), ("{:g}°E", "{:g}°N")
    if area.plane.origin is None:
        values, labels = metres / 1e3, ("x {:g} km", "y {:g} km")
    lines = []
    for axis, label in enumerate(labels):
        field = values[..., axis]
        if area.plane.origin is not None and np.ptp(field) > _AROUND_A_POLE:
            continue  # longitudes jump there
        contours = contourpy.contour_generator(cells[..., 0], cells[..., 1], field)
        round_numbers = MaxNLocator(_GRATICULE_INTERVALS, steps=[1, 2, 5, 10])
        along = 1 - axis  # the axis that its lines run along
        for level in round_numbers.tick_values(field.min(), field.max()):
            text = label.format(round(level, 6))
            if text.startswith("-"):
                text = text[1:].replace("E", "W").replace("N", "S")
            for line in map(np.asarray, contours.lines(level)):
                # The page writes a label at its line's first point: at the bottom, or on the left.
                line = line if line[0, along] < line[-1, along] else line[::-1]
                on_edge = line[0, along] < _ON_EDGE
                lines.append({"label": text if on_edge else "", "points": line.round(2).tolist()})
    return lines


def _quantised(values: np.ndarray) -> dict[str, object]:
    """Two bytes for each value, as a multiple of `unit`. Land is the lowest number."""
    unit = float(np.abs(np.nan_to_num(values)).max()) / _LARGEST_INT16 or 1.0
    whole = np.nan_to_num((values / unit).round(), nan=-_LARGEST_INT16 - 1)
    return {"unit": unit, "values": _encoded(whole, "<i2")}


def _encoded(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()
