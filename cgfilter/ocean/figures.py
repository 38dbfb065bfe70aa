"""The figures of a run on drifters."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from cgfilter.evaluation import style
from cgfilter.evaluation.style import layer_name, panels

_MOST_LINES = 20000
_MOST_POINTS = 3000
_ARROWS = 16  # a side
_POLAR = 80.0  # degrees, beyond which longitude and latitude make poor axes


def currents(maps: xr.Dataset, lines: np.ndarray, times: np.ndarray) -> Figure:
    """Tracks over the top layer's current at three times, and below that its error.

    `lines` (leg, end, 2) are in degrees or km, as `in_degrees` says; `times` are their dates.
    """
    chosen = maps.isel(layer=0, time=(np.array([0.15, 0.5, 0.85]) * maps.sizes["time"]).astype(int))
    speed, error = np.hypot(chosen.u, chosen.v), np.hypot(chosen.u_std, chosen.v_std)
    figure, axes = panels(2, 3, 3.9, 3.5, sharex=True, sharey=True)
    tail = (times.max() - times.min()) / 8
    for n, (top, bottom) in enumerate(axes.T):
        now = chosen.isel(time=n)
        speed_mesh = _shade(top, now, speed[n], "Blues", float(speed.max()) * 1.2)
        _arrows(top, now, float(speed.max()))
        error_mesh = _shade(bottom, now, error[n], "Greys", float(error.max()) * 1.4)
        top.set_title(_date(now))
        recent = (times <= now.time.values) & (times > now.time.values - tail)
        for axis in (top, bottom):
            _tracks(axis, lines[recent])
    figure.colorbar(speed_mesh, ax=axes[0], label="speed (m/s)", shrink=0.85)
    figure.colorbar(error_mesh, ax=axes[1], label="standard error (m/s)", shrink=0.85)
    return figure


def informed(maps: xr.Dataset, lines: np.ndarray) -> Figure:
    """Where the tracks inform the estimate: at best, and on average."""
    figure, axes = panels(1, 2, 5, 4.3, sharex=True, sharey=True)
    shares = {
        "at the best time": maps.informed.max("time"),
        "time mean": maps.informed.mean("time"),
    }
    for axis, (title, share) in zip(axes[0], shares.items(), strict=True):
        mesh = _shade(axis, maps, share, "Greens", 1.0)
        axis.set_title(title)
    _tracks(axes[0, 1], lines)
    figure.colorbar(mesh, ax=axes[0], label="0: only the prior, 1: known", shrink=0.85)
    return figure


def layers(maps: xr.Dataset) -> Figure:
    """Every layer's current and its error, in the middle of the record."""
    now, count = maps.isel(time=maps.sizes["time"] // 2), maps.sizes["layer"]
    figure, axes = panels(count, 2, 5, 3.6, sharex=True, sharey=True)
    for layer, row in enumerate(axes):
        one, name = now.isel(layer=layer), layer_name(layer, count)
        speed, error = np.hypot(one.u, one.v), np.hypot(one.u_std, one.v_std)
        limit = 1.2 * float(max(speed.max(), error.max()))
        for axis, field, title in zip(
            row, (speed, error), ("speed", "standard error"), strict=True
        ):
            mesh = _shade(axis, one, field, "Blues", limit)
            axis.set_title(f"{title}, {name}")
        _arrows(row[0], one, float(speed.max()))
        figure.colorbar(mesh, ax=row, label="m/s", shrink=0.85)
    figure.suptitle(_date(now))
    return figure


def held_out(velocities: pd.DataFrame) -> Figure:
    """The longest held-out track against time, and all held-out velocities against predictions."""
    one = velocities[velocities["id"] == velocities["id"].value_counts().idxmax()]
    steps = one["time"].diff()
    breaks = one[steps > 4 * steps.median()][["time"]] - steps.median()
    one = pd.concat([one, breaks]).sort_values("time")
    some = velocities.iloc[:: 1 + len(velocities) // _MOST_POINTS]
    figure, axes = panels(2, 2, 5.5, 2.9, width_ratios=[3, 1], sharex="col")
    for (series, scatter), name, text in zip(axes, "uv", ("eastward", "northward"), strict=True):
        mean, band = one[f"{name}_predicted"], 2 * one[f"{name}_std"]
        shading = {"color": style.BLUE, "alpha": 0.2, "lw": 0, "label": "2 standard deviations"}
        series.fill_between(one["time"], mean - band, mean + band, **shading)
        for ending, colour, label in (
            ("_others", style.ORANGE, "mean of the others"),
            ("_predicted", style.BLUE, "predicted"),
            ("", style.BLACK, "observed"),
        ):
            series.plot(one["time"], one[name + ending], color=colour, lw=0.9, label=label)
        series.set_ylabel(f"{text} (m/s)")
        series.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
        scatter.plot(some[f"{name}_predicted"], some[name], ".", color=style.BLUE, ms=2, alpha=0.5)
        scatter.axline((0, 0), slope=1, color=style.BLACK, lw=0.8)
        scatter.set_ylabel("observed (m/s)")
    axes[1, 1].set_xlabel("predicted (m/s)")
    style.legend_above(figure, axes[0, 0])
    return figure


def in_degrees(maps: xr.Dataset) -> bool:
    """Whether the maps are drawn in longitude and latitude, and not in km."""
    return "lat" in maps.coords and float(abs(maps.lat).max()) < _POLAR


def _axes(maps: xr.Dataset) -> list[np.ndarray]:
    if in_degrees(maps):
        return [maps.lon.values, maps.lat.values]
    return list(np.meshgrid(maps.x / 1e3, maps.y / 1e3))


def _date(now: xr.Dataset) -> str:
    return f"{pd.Timestamp(now.time.values):%Y-%m-%d %H:%M} UTC"


def _shade(axis: Axes, maps: xr.Dataset, field: ArrayLike, colours: str, limit: float) -> QuadMesh:
    x, y = _axes(maps)
    mesh = axis.pcolormesh(x, y, field, cmap=colours, vmin=0, vmax=limit or 1, shading="gouraud")
    if in_degrees(maps):
        axis.set(xlabel="longitude", ylabel="latitude", aspect=1 / np.cos(np.radians(y.mean())))
    else:
        axis.set(xlabel="x (km)", ylabel="y (km)", aspect=1)
    axis.locator_params(nbins=5)
    axis.label_outer()
    return mesh


def _arrows(axis: Axes, now: xr.Dataset, fastest: float) -> None:
    if "lat" in now.coords and not in_degrees(now):
        return  # near a pole, east and north are not the directions of the axes
    stride = max(1, now.sizes["x"] // _ARROWS)
    parts = (part[::stride, ::stride] for part in (*_axes(now), now.u.values, now.v.values))
    axis.quiver(*parts, scale=_ARROWS * fastest or 1, scale_units="width", pivot="middle")


def _tracks(axis: Axes, lines: np.ndarray) -> None:
    some = lines[:: 1 + len(lines) // _MOST_LINES]
    width = 1.3 if len(some) < 2000 else 0.3
    axis.add_collection(LineCollection(list(some), colors=style.VERMILION, lw=width), autolim=False)
