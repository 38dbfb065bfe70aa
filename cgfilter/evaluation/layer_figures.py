"""A picture of each layer of a layered model: truth, estimate, error and spread."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cgfilter.evaluation import style
from cgfilter.evaluation.report import layer_name

_MOST_TIMES = 150  # with more, the waves of a chaotic model blur into noise
_MOST_COLUMNS = 1000
_MOST_ARROWS = 16  # along a side
_MOST_FIELDS = 4  # of one layer
_SPARSEST_GRID = 3  # nodes for each entry; beyond it the places are scattered, and no masked grid


def layers(posterior: xr.Dataset) -> Figure:
    """A row for each field: its last map if it has x and y, or else its places against time."""
    fields = _fields(posterior)
    figure, axes = style.panels(len(fields), 4, 3.1, 2.8, sharex="row", sharey="row")
    for row, (name, field) in zip(axes, fields.items(), strict=True):
        if "x" in field.coords and "y" in field.coords:
            field, draw = field.isel(time=-1), _map
        else:
            recent = {"time": slice(-_MOST_TIMES, None), "variable": slice(_MOST_COLUMNS)}
            field, draw = field.isel(recent), _against_time
        error = field.state_mean - field.state_truth
        state = _centred_scale(field.state_truth.values, float(field.state_truth.mean()))
        misses = _centred_scale(error.values, 0.0)
        spread = Normalize(0, float(field.state_std.max()) or 1.0)
        pictures = {
            "truth": (field.state_truth, ScalarMappable(state, style.DIVERGING)),
            "estimate": (field.state_mean, ScalarMappable(state, style.DIVERGING)),
            "error": (error, ScalarMappable(misses, style.DIVERGING)),
            "spread": (field.state_std, ScalarMappable(spread, style.SEQUENTIAL)),
        }
        for axis, (title, (values, colours)) in zip(row, pictures.items(), strict=True):
            draw(axis, values, colours)
            axis.set_title(f"{title}, {name}")
            if axis is not row[0]:
                axis.set_ylabel("")
            if title != "truth":
                figure.colorbar(colours, ax=axis, shrink=0.8)
    return figure


def flows(velocity: xr.Dataset) -> Figure:
    """A row for each layer: the speed and direction of the truth, the estimate and the error.

    Args:
        velocity: `truth` and `estimate` on (layer, y, x, component), and the model's number of
            `layers` as an attribute.
    """
    figure, axes = style.panels(velocity.sizes["layer"], 3, 3.6, 3.1, sharex=True, sharey=True)
    x, y = velocity.x.values, velocity.y.values
    sparse = slice(None, None, math.ceil(len(x) / _MOST_ARROWS))
    for layer, row in enumerate(axes):
        truth, estimate = velocity.truth.values[layer], velocity.estimate.values[layer]
        fastest = float(np.linalg.norm([truth, estimate], axis=-1).max()) or 1.0
        colours: dict[str, Any] = {"vmin": 0, "vmax": fastest, "cmap": style.SEQUENTIAL}
        # The fastest arrow just reaches the next one.
        arrows: dict[str, Any] = {"scale": fastest * _MOST_ARROWS, "color": "white", "angles": "xy"}
        fields = {"truth": truth, "estimate": estimate, "error": estimate - truth}
        for axis, (title, field) in zip(row, fields.items(), strict=True):
            speed = np.linalg.norm(field, axis=-1)
            mesh = axis.pcolormesh(x, y, speed, rasterized=True, **colours)
            u, v = np.moveaxis(field[sparse, sparse], -1, 0)
            axis.quiver(x[sparse], y[sparse], u, v, **arrows)
            axis.set(title=f"{title}, {layer_name(layer, velocity.layers)}", xlabel="x", ylabel="y")
            axis.label_outer()
        figure.colorbar(mesh, ax=row, label="speed", shrink=0.8)
    return figure


def _fields(posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """The layers by name. One with several entries at each place, such as u and v, is split."""
    count, fields = int(posterior.layer.max()) + 1, {}
    for layer in range(count):
        own = posterior.isel(variable=posterior.layer.values == layer)
        name = layer_name(layer, count)
        # An axis that the layer does not extend along, such as its depth, would make an empty map.
        own = own.drop_vars([axis for axis in "xy" if axis in own and not np.ptp(own[axis].values)])
        axes = [axis for axis in "xy" if axis in own]
        if not axes:
            fields[name] = own
            continue
        places = own.coords.to_dataset()[axes].drop_vars("layer").to_dataframe()
        repeat = places.groupby(axes).cumcount().to_numpy()  # the earlier entries at each's place
        if repeat.max() >= _MOST_FIELDS:  # places that tell the entries apart no better than this
            fields[name] = own.drop_vars(axes)
            continue
        for part in range(repeat.max() + 1):
            label = f"{name} ({part + 1})" if repeat.any() else name
            fields[label] = own.isel(variable=repeat == part)
    return fields


def _centred_scale(values: np.ndarray, centre: float) -> Normalize:
    reach = float(np.abs(values - centre).max()) or 1.0
    return Normalize(centre - reach, centre + reach)


def _against_time(axis: Axes, values: xr.DataArray, colours: ScalarMappable) -> None:
    place = next((name for name in "xy" if name in values.coords), "variable")
    values = values.sortby(place)
    if values.sizes["variable"] == 1:  # a mesh takes the width of a column from its neighbours
        halves = values[place].item() + np.array([-0.25, 0.25])
        values = values.isel(variable=[0, 0]).assign_coords({place: ("variable", halves)})
    scale: dict[str, Any] = {"norm": colours.norm, "cmap": colours.cmap}
    axis.pcolormesh(values[place], values.time, values, rasterized=True, **scale)
    axis.set(xlabel=place, ylabel="time")
    if place == "variable":
        axis.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def _map(axis: Axes, values: xr.DataArray, colours: ScalarMappable) -> None:
    x, column = np.unique(values.x, return_inverse=True)
    y, row = np.unique(values.y, return_inverse=True)
    scale: dict[str, Any] = {"norm": colours.norm, "cmap": colours.cmap}
    if len(x) * len(y) <= _SPARSEST_GRID * values.size:
        grid = np.full((len(y), len(x)), np.nan)
        grid[row, column] = values
        axis.pcolormesh(x, y, grid, rasterized=True, **scale)
    else:
        axis.scatter(values.x, values.y, c=values, **scale)
    axis.set(xlabel="x", ylabel="y")
