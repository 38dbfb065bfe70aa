"""The figures of a run on drifters."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from cgfilter.evaluation import style
from cgfilter.evaluation.report import layer_name
from cgfilter.evaluation.style import panels
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.products.viewer import corners

_MOST_LINES = 20000
_MOST_POINTS = 3000
_COAST_POINTS = 250  # a side
_ARROWS = 16  # a side
_POLAR = 80.0  # degrees, beyond which longitude and latitude make poor axes
_LAND, _COAST = "#e6dfc8", "#7a7258"


class Chart:
    """Draws `maps` with the coasts and the tracks of `area`: in degrees, or near a pole in km."""

    def __init__(self, area: Survey, maps: xr.Dataset) -> None:
        self._area, self._maps = area, maps
        self._in_degrees = "lat" in maps.coords and float(abs(maps.lat).max()) < _POLAR
        metres = np.stack(np.meshgrid(maps.x, maps.y), -1)
        self._cells = np.moveaxis(self._shown(metres), -1, 0)
        self._compass = area.plane.to_compass(metres.reshape(-1, 2)).reshape(*metres.shape, 2)
        self._coast = self._coast_within(*corners(maps))
        legs = area.legs
        self._lines = self._shown(legs.middle[:, None] + legs.chord[:, None] * [[-0.5], [0.5]])
        self._height = float(np.clip(maps.sizes["y"] / maps.sizes["x"], 0.45, 1.2))

    def currents(self) -> Figure:
        """Tracks over the top layer's current at three times, and below that its error."""
        when = (np.array([0.15, 0.5, 0.85]) * self._maps.sizes["time"]).astype(int)
        chosen, times = self._maps.isel(layer=0, time=when), self._area.legs.time
        speed, error = np.hypot(chosen.u, chosen.v), np.hypot(chosen.u_std, chosen.v_std)
        figure, axes = self._panels(2, 3, 3.9)
        for n, (top, bottom) in enumerate(axes.T):
            now = chosen.isel(time=n)
            speed_mesh = self._shade(top, speed[n], "Blues", float(speed.max()) * 1.2)
            self._arrows(top, now, float(speed.max()))
            error_mesh = self._shade(bottom, error[n], "Greys", float(error.max()) * 1.4)
            top.set_title(_date(now))
            age = pd.Timestamp(now.time.values).timestamp() - times
            for axis in (top, bottom):
                _tracks(axis, self._lines[(age >= 0) & (age < np.ptp(times) / 8)])
        figure.colorbar(speed_mesh, ax=axes[0], label="speed (m/s)", shrink=0.85)
        figure.colorbar(error_mesh, ax=axes[1], label="standard error (m/s)", shrink=0.85)
        return figure

    def gradients(self) -> Figure:
        """Vorticity, divergence and strain over their errors, in the middle of the record."""
        now = self._maps.isel(layer=0, time=self._maps.sizes["time"] // 2)
        names, (figure, axes) = ["vorticity", "divergence", "strain"], self._panels(2, 3, 3.9)
        limit = float(abs(now[names + [f"{name}_std" for name in names]].to_array()).max())
        for (top, bottom), name in zip(axes.T, names, strict=True):
            mesh = self._shade(top, now[name], style.DIVERGING, limit, -limit)
            error_mesh = self._shade(bottom, now[f"{name}_std"], "Greys", limit)
            top.set_title(name)
        figure.colorbar(mesh, ax=axes[0], label="1/s", shrink=0.85)
        figure.colorbar(error_mesh, ax=axes[1], label="standard error (1/s)", shrink=0.85)
        figure.suptitle(_date(now))
        return figure

    def informed(self) -> Figure:
        """Where the tracks inform the estimate: at best, and on average."""
        (figure, axes), shares = self._panels(1, 2, 5), self._maps.informed.values
        views = {"at the best time": shares.max(0), "time mean": shares.mean(0)}
        for axis, (title, share) in zip(axes[0], views.items(), strict=True):
            mesh = self._shade(axis, share, "Greens", 1.0)
            axis.set_title(title)
        _tracks(axes[0, 1], self._lines)
        figure.colorbar(mesh, ax=axes[0], label="0: only the prior, 1: known", shrink=0.85)
        return figure

    def layers(self) -> Figure:
        """Every layer's current and its error, in the middle of the record."""
        now, count = self._maps.isel(time=self._maps.sizes["time"] // 2), self._maps.sizes["layer"]
        figure, axes = self._panels(count, 2, 5)
        for layer, row in enumerate(axes):
            one = now.isel(layer=layer)
            name = layer_name(layer, count) + " (not informed)" * (not one.layer_informed)
            fields = {"speed": np.hypot(one.u, one.v), "error": np.hypot(one.u_std, one.v_std)}
            limit = 1.2 * max(float(field.max()) for field in fields.values())
            for axis, (title, field) in zip(row, fields.items(), strict=True):
                mesh = self._shade(axis, field, "Blues", limit)
                axis.set_title(f"{title}, {name}")
            self._arrows(row[0], one, float(fields["speed"].max()))
            figure.colorbar(mesh, ax=row, label="m/s", shrink=0.85)
        figure.suptitle(_date(now))
        return figure

    def drift(self, paths: xr.Dataset) -> Figure:
        """The members of `Currents.drift`, in a colour for each point."""
        figure, ((axis,),) = self._panels(1, 1, 8)
        names = ("lon", "lat") if "lon" in paths else ("x", "y")
        places = np.stack([paths[name].values for name in names], -1)
        places = places[:, : max(1, _MOST_POINTS // len(places))]
        metres = self._area.plane.to_metres(places)
        lines, low, high = self._shown(metres), metres.min((0, 1, 2)), metres.max((0, 1, 2))
        margin = 0.2 * (high - low).max() + 0.03 * np.ptp(self._maps.x.values)
        colours = np.repeat(np.resize(style.CYCLE[:-1], len(lines)), lines.shape[1]).tolist()
        lines = lines.reshape(-1, *lines.shape[2:])
        self._frame(axis, self._coast_within(low - 2 * margin, high + 2 * margin))
        axis.add_collection(LineCollection(list(lines), colors=colours, lw=0.5, alpha=0.3))
        axis.scatter(*lines[:, -1].T, 6, colours, lw=0, zorder=3)
        axis.plot(*lines[:, 0].T, "o", color=style.BLACK, ms=4, zorder=4)
        view = self._shown(np.array([low - margin, high + margin]))
        xlim, ylim = zip(
            np.minimum(view.min(0), lines.min((0, 1))),
            np.maximum(view.max(0), lines.max((0, 1))),
            strict=True,
        )
        axis.set(xlim=xlim, ylim=ylim, title=f"Drift over {float(paths.elapsed[-1]):g} hours")
        return figure

    def _shown(self, metres: np.ndarray) -> np.ndarray:
        return self._area.plane.from_metres(metres) if self._in_degrees else metres / 1e3

    def _panels(self, rows: int, columns: int, width: float) -> tuple[Figure, np.ndarray]:
        height = 0.8 * width * self._height + 0.9
        return panels(rows, columns, width, height, sharex=True, sharey=True)

    def _shade(
        self, axis: Axes, field: ArrayLike, colours: str, high: float, low: float = 0.0
    ) -> QuadMesh:
        mesh = axis.pcolormesh(*self._cells, field, cmap=colours, vmin=low, vmax=high or 1)
        self._frame(axis, self._coast)
        return mesh

    def _coast_within(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """(3, n, n): the two coordinates of points all over a rectangle, and 1 on land."""
        points, land = self._area.land.raster(low, high, _COAST_POINTS)
        return np.stack([*np.moveaxis(self._shown(points), -1, 0), land])

    def _frame(self, axis: Axes, coast: np.ndarray) -> None:
        """The land and the axes."""
        if coast[2].any():
            axis.contourf(*coast, [0.5, 2], colors=_LAND)
            axis.contour(*coast, [0.5], colors=_COAST, linewidths=0.6)
        if self._in_degrees:
            aspect = 1 / np.cos(np.radians(self._cells[1].mean()))
            axis.set(xlabel="longitude", ylabel="latitude", aspect=aspect)
        else:
            axis.set(xlabel="x (km)", ylabel="y (km)", aspect=1)
        axis.locator_params(nbins=5)
        axis.label_outer()

    def _arrows(self, axis: Axes, now: xr.Dataset, fastest: float) -> None:
        velocity = np.stack([now.u, now.v])
        if not self._in_degrees:  # east and north are then not the directions of the axes
            velocity = np.einsum("yxij,iyx->jyx", self._compass, velocity)
        stride = max(1, now.sizes["x"] // _ARROWS)
        parts = (part[::stride, ::stride] for part in (*self._cells, *velocity))
        axis.quiver(*parts, scale=_ARROWS * fastest or 1, scale_units="width", pivot="middle")


def held_out(velocities: pd.DataFrame) -> Figure:
    """The longest held-out track against time, and all held-out velocities against predictions."""
    one = velocities[velocities["id"] == velocities["id"].value_counts().idxmax()]
    steps = one["time"].diff()
    breaks = one[steps > 4 * steps.median()][["time"]] - steps.median()
    one = pd.concat([one, breaks]).sort_values("time")
    start = one["time"].min()
    days = (one["time"] - start) / pd.Timedelta(days=1)  # Matplotlib has no dates for model years
    some = velocities.iloc[:: 1 + len(velocities) // _MOST_POINTS]
    figure, axes = panels(2, 2, 5.5, 2.9, width_ratios=[3, 1], sharex="col")
    for (series, scatter), name, text in zip(axes, "uv", ("eastward", "northward"), strict=True):
        mean, band = one[f"{name}_predicted"], 2 * one[f"{name}_std"]
        shading = {"color": style.BLUE, "alpha": 0.2, "lw": 0, "label": "2 standard deviations"}
        series.fill_between(days, mean - band, mean + band, **shading)
        for ending, colour, label in (
            ("_nearest", style.ORANGE, "the nearest buoy"),
            ("_predicted", style.BLUE, "predicted"),
            ("", style.BLACK, "observed"),
        ):
            series.plot(days, one[name + ending], color=colour, lw=0.9, label=label)
        series.set_ylabel(f"{text} (m/s)")
        scatter.plot(some[f"{name}_predicted"], some[name], ".", color=style.BLUE, ms=2, alpha=0.5)
        scatter.axline((0, 0), slope=1, color=style.BLACK, lw=0.8)
        scatter.set_ylabel("observed (m/s)")
    axes[1, 0].set_xlabel(f"days since {start:%Y-%m-%d %H:%M} UTC")
    axes[1, 1].set_xlabel("predicted (m/s)")
    style.legend_above(figure, axes[0, 0])
    return figure


def _date(now: xr.Dataset) -> str:
    return f"{pd.Timestamp(now.time.values):%Y-%m-%d %H:%M} UTC"


def _tracks(axis: Axes, lines: np.ndarray) -> None:
    some = lines[:: 1 + len(lines) // _MOST_LINES]
    width = 1.3 if len(some) < 2000 else 0.3
    axis.add_collection(LineCollection(list(some), colors=style.VERMILION, lw=width), autolim=False)
