"""The report's map: the current and the tracks under a time slider, with its data in the page."""

import base64
from importlib.resources import files

import contourpy
import jinja2
import numpy as np
import pandas as pd
import xarray as xr
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from cgfilter.ocean.inputs.survey import Survey

_MOST_FRAMES, _MOST_LEGS, _MOST_PATHS = 400, 60_000, 600
_COAST_POINTS = 501  # a side


def corners(maps: xr.Dataset) -> np.ndarray:
    """The lowest and the highest (x, y) of the maps' cells."""
    half = float(maps.x[1] - maps.x[0]) / 2
    return np.stack([maps.x.values[[0, -1]], maps.y.values[[0, -1]]], -1) + np.array(
        [[-half], [half]]
    )


def viewer(area: Survey, maps: xr.Dataset, paths: xr.Dataset | None) -> Markup:
    """A piece of HTML that needs no other file. Lengths in it are in cells, from the corner."""
    top = maps.isel(layer=0, time=slice(None, None, -(-maps.sizes["time"] // _MOST_FRAMES)))
    spacing = float(maps.x[1] - maps.x[0])
    low, high = corners(maps)
    seconds = (top.time.values - np.datetime64(0, "s")) / np.timedelta64(1, "s")

    def cells(metres: np.ndarray) -> np.ndarray:
        return (metres - low) / spacing

    points, land = area.land.raster(low, high, _COAST_POINTS)
    x, y = np.moveaxis(cells(points), -1, 0)
    filled = contourpy.contour_generator(x, y, land * 1.0, fill_type="OuterOffset").filled(0.5, 2)
    rings = [ring for xy, ends in zip(*filled, strict=True) for ring in np.split(xy, ends[1:-1])]
    legs = area.legs[:: -(-len(area.legs) // _MOST_LEGS)]
    ends = cells(legs.middle[:, None] + legs.chord[:, None] * [[-0.5], [0.5]]).reshape(-1, 4)
    compass = area.plane.to_compass(np.stack(np.meshgrid(maps.x, maps.y), -1).reshape(-1, 2))
    fields = {name: top[name] for name in ("u", "v", "vorticity", "divergence", "strain")}
    fields |= {"error": np.hypot(top.u_std, top.v_std) / 2**0.5, "informed": top.informed}
    data = {
        "columns": maps.sizes["x"],
        "rows": maps.sizes["y"],
        "km": spacing / 1e3,
        "dates": pd.DatetimeIndex(top.time.values).strftime("%Y-%m-%d %H:%M UTC").tolist(),
        "hours": ((seconds - seconds[0]) / 3600).tolist(),
        "fields": {name: _quantised(np.asarray(values)) for name, values in fields.items()},
        "east": _encoded(np.arctan2(compass[:, 0, 1], compass[:, 0, 0]), "<f4"),
        "legs": _encoded(np.column_stack([(legs.time - seconds[0]) / 3600, ends]), "<f4"),
        "coast": [ring.round(2).tolist() for ring in rings],
        "graticule": _graticule(area, points[::10, ::10], cells(points[::10, ::10])),
        "paths": [],
    }
    if paths is not None:
        names = ("x", "y") if area.plane.origin is None else ("lon", "lat")
        lines = np.stack([paths[name].values for name in names], -1)
        lines = lines.reshape(-1, *lines.shape[2:])
        some = lines[:: -(-len(lines) // _MOST_PATHS), :: -(-lines.shape[1] // 200)]
        data["paths"] = cells(area.plane.to_metres(some)).round(2).tolist()
    source = files("cgfilter.ocean.products").joinpath("viewer.html").read_text(encoding="utf-8")
    return Markup(jinja2.Template(source, autoescape=True).render(data=data))


def _graticule(area: Survey, metres: np.ndarray, cells: np.ndarray) -> list[dict[str, object]]:
    """Lines of round longitudes and latitudes, or of round x and y, with their labels."""
    values, labels = area.plane.from_metres(metres), ("{:g}°E", "{:g}°N")
    if area.plane.origin is None:
        values, labels = metres / 1e3, ("x {:g} km", "y {:g} km")
    lines = []
    for axis, label in enumerate(labels):
        field = values[..., axis]
        if area.plane.origin is not None and np.ptp(field) > 300:
            continue  # about a pole, where longitudes jump
        contours = contourpy.contour_generator(cells[..., 0], cells[..., 1], field)
        for level in MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(field.min(), field.max()):
            text = label.format(round(level, 6))
            if text.startswith("-"):
                text = text[1:].replace("E", "W").replace("N", "S")
            for line in map(np.asarray, contours.lines(level)):
                line = line if line[0, 1 - axis] < line[-1, 1 - axis] else line[::-1]
                on_edge = line[0, 1 - axis] < 0.01
                lines.append({"label": text if on_edge else "", "points": line.round(2).tolist()})
    return lines


def _quantised(values: np.ndarray) -> dict[str, object]:
    """Two bytes for each value, as a multiple of `unit`. Land is the lowest number."""
    unit = float(np.abs(np.nan_to_num(values)).max()) / 32767 or 1.0
    whole = np.nan_to_num((values / unit).round(), nan=-32768)
    return {"unit": unit, "values": _encoded(whole, "<i2")}


def _encoded(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()
