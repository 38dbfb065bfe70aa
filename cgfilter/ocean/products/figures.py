"""The figures of a run on drifters."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from cgfilter.evaluation import style
from cgfilter.evaluation.report import layer_name
from cgfilter.evaluation.style import panels
from cgfilter.ocean.products.chart import LAND, Chart

_MOST_POINTS = 3000  # of a scatter plot
_MOST_LAYERS = 6
_DIRECTIONS = {"u": "eastward", "v": "northward"}
_SHOWN_TIMES = np.array([0.15, 0.5, 0.85])  # of the maps of the current, as shares of the record
_TAIL = 1 / 8  # the share of the record for which a track trails behind its buoy
# A colour scale ends at this multiple of the largest value: arrows and tracks would be lost on
# its darkest colours.
_SPEED_HEADROOM, _ERROR_HEADROOM = 1.2, 1.4
_GAP = 4  # usual intervals without a leg, across which a line is not drawn
_BAR_LENGTH = 0.85  # of a colour bar, over the height of its panels


def chosen_layers(maps: xr.Dataset) -> dict[int, str]:
    """Up to six layers, spread from the top to the deepest, and what to call each."""
    count, depths = maps.sizes["layer"], maps.depth.values
    chosen = np.unique(np.linspace(0, count - 1, _MOST_LAYERS).round().astype(int)).tolist()
    if np.isnan(depths).any():
        return {layer: layer_name(layer, count) for layer in chosen}
    return {layer: f"{depths[layer]:,.0f} m" for layer in chosen}


def currents(chart: Chart) -> Figure:
    """Tracks over the top layer's current at three times, and below that its error."""
    frames = (_SHOWN_TIMES * chart.maps.sizes["time"]).astype(int)
    maps = chart.maps.isel(layer=0, time=frames)
    speed = np.hypot(maps.u, maps.v)
    error = np.hypot(maps.u_std, maps.v_std)
    fastest, largest_error = float(speed.max()), float(error.max())
    leg_times = chart.area.legs.time
    figure, axes = chart.panels(2, len(frames), width=3.9)
    for n, (top, bottom) in enumerate(axes.T):
        now = maps.isel(time=n)
        speed_mesh = chart.shade(top, speed[n], "Blues", _SPEED_HEADROOM * fastest)
        error_mesh = chart.shade(bottom, error[n], "Greys", _ERROR_HEADROOM * largest_error)
        chart.arrows(top, now, fastest)
        top.set_title(_date(now))
        age = pd.Timestamp(now.time.values).timestamp() - leg_times
        recent = (age >= 0) & (age < _TAIL * np.ptp(leg_times))
        chart.tracks(top, recent)
        chart.tracks(bottom, recent)
    figure.colorbar(speed_mesh, ax=axes[0], label="speed (m/s)", shrink=_BAR_LENGTH)
    figure.colorbar(error_mesh, ax=axes[1], label="standard error (m/s)", shrink=_BAR_LENGTH)
    return figure


def gradients(chart: Chart) -> Figure:
    """Vorticity, divergence and strain over their errors, in the middle of the record."""
    now = _midway(chart).isel(layer=0)
    names = ["vorticity", "divergence", "strain"]
    errors = [f"{name}_std" for name in names]
    limit = float(abs(now[names + errors].to_array()).max())  # one scale, so that they compare
    figure, axes = chart.panels(2, len(names), width=3.9)
    for (top, bottom), name in zip(axes.T, names, strict=True):
        mesh = chart.shade(top, now[name], style.DIVERGING, limit, -limit)
        error_mesh = chart.shade(bottom, now[f"{name}_std"], "Greys", limit)
        top.set_title(name)
    figure.colorbar(mesh, ax=axes[0], label="1/s", shrink=_BAR_LENGTH)
    figure.colorbar(error_mesh, ax=axes[1], label="standard error (1/s)", shrink=_BAR_LENGTH)
    figure.suptitle(_date(now))
    return figure


def informed(chart: Chart) -> Figure:
    """Where the tracks inform the estimate: at best, and on average."""
    figure, (axes,) = chart.panels(1, 2, width=5)
    shares = chart.maps.informed.values
    views = {"at the best time": shares.max(0), "time mean": shares.mean(0)}
    for axis, (title, share) in zip(axes, views.items(), strict=True):
        mesh = chart.shade(axis, share, "Greens", 1.0)
        axis.set_title(title)
    chart.tracks(axes[1])
    figure.colorbar(mesh, ax=axes, label="0: only the prior, 1: known", shrink=_BAR_LENGTH)
    return figure


def layers(chart: Chart) -> Figure:
    """The layers' currents and their errors, in the middle of the record."""
    now, names = _midway(chart), chosen_layers(chart.maps)
    figure, axes = chart.panels(len(names), 2, width=5)
    for row, (layer, name) in zip(axes, names.items(), strict=True):
        one = now.isel(layer=layer)
        fields = {"speed": np.hypot(one.u, one.v), "error": np.hypot(one.u_std, one.v_std)}
        limit = _SPEED_HEADROOM * max(float(field.max()) for field in fields.values())
        caveat = "" if one.layer_informed else " (not informed)"
        for axis, (title, field) in zip(row, fields.items(), strict=True):
            mesh = chart.shade(axis, field, "Blues", limit)
            axis.set_title(f"{title}, {name}{caveat}")
        chart.arrows(row[0], one, float(fields["speed"].max()))
        figure.colorbar(mesh, ax=row, label="m/s", shrink=_BAR_LENGTH)
    figure.suptitle(_date(now))
    return figure


def sections(chart: Chart) -> Figure:
    """The current through two vertical sections, and its error, in the middle of the record.

    They run along the row and the column of the maps that the tracks inform best.
    """
    now = _midway(chart)
    shares = now.informed.fillna(0)
    best_row = int(shares.sum("x").values.argmax())
    best_column = int(shares.sum("y").values.argmax())
    # Each section shows the component that crosses it.
    cuts = {"v": now.isel(y=best_row), "u": now.isel(x=best_column)}
    depth_edges = _depth_edges(now.depth.values)
    limit = max(float(abs(cut[name]).fillna(0).max()) for name, cut in cuts.items()) or 1.0
    largest_error = max(float(cut[f"{name}_std"].fillna(0).max()) for name, cut in cuts.items())
    figure, axes = panels(2, 2, width=5.5, height=2.9, sharex="col", sharey=True)
    for along, (name, cut) in enumerate(cuts.items()):  # along x, then along y
        top, bottom = axes[:, along]
        across = 1 - along
        metres = np.stack(np.broadcast_arrays(cut.x.values, cut.y.values), -1)
        places = chart.coordinates(metres)
        edges = _cell_edges(places[:, along]), depth_edges
        mesh = top.pcolormesh(*edges, cut[name], cmap=style.DIVERGING, vmin=-limit, vmax=limit)
        error = cut[f"{name}_std"]
        error_mesh = bottom.pcolormesh(*edges, error, cmap="Greys", vmin=0, vmax=largest_error)
        position = f"{chart.axis_labels[across]} {np.median(places[:, across]):.2f}"
        top.set_title(f"{_DIRECTIONS[name]} current at {position}")
        bottom.set_xlabel(chart.axis_labels[along])
    for axis in axes.flat:
        axis.set(facecolor=LAND, ylim=(depth_edges[-1], 0))
    for axis in axes[:, 0]:
        axis.set_ylabel("depth (m)")
    figure.colorbar(mesh, ax=axes[0], label="m/s", shrink=_BAR_LENGTH)
    figure.colorbar(error_mesh, ax=axes[1], label="standard error (m/s)", shrink=_BAR_LENGTH)
    figure.suptitle(_date(now))
    return figure


def _depth_edges(depths: np.ndarray) -> np.ndarray:
    """The surface, the midpoints between the levels, and half a spacing below the last."""
    midpoints = (depths[1:] + depths[:-1]) / 2
    bottom = depths[-1] + (depths[-1] - depths[-2]) / 2
    return np.concatenate([[0], midpoints, [bottom]])


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    half_widths = np.gradient(centres) / 2
    return np.append(centres - half_widths, centres[-1] + half_widths[-1])


def held_out(velocities: pd.DataFrame) -> Figure:
    """The longest held-out track against time, and all held-out velocities against predictions.

    Args:
        velocities: `Currents.held_out`, with a row for each leg.
    """
    longest = velocities["id"].value_counts().idxmax()
    track = _with_breaks(velocities[velocities["id"] == longest])
    start = track["time"].min()
    # Matplotlib has no dates for a model's years.
    days = (track["time"] - start) / pd.Timedelta(days=1)
    sample = velocities.iloc[:: 1 + len(velocities) // _MOST_POINTS]
    figure, axes = panels(2, 2, width=5.5, height=2.9, width_ratios=[3, 1], sharex="col")
    for (series, scatter), (name, direction) in zip(axes, _DIRECTIONS.items(), strict=True):
        mean, band = track[f"{name}_predicted"], 2 * track[f"{name}_std"]
        shading = {"color": style.BLUE, "alpha": 0.2, "lw": 0, "label": "2 standard deviations"}
        series.fill_between(days, mean - band, mean + band, **shading)
        for suffix, colour, label in (
            ("_nearest", style.ORANGE, "the nearest buoy"),
            ("_predicted", style.BLUE, "predicted"),
            ("", style.BLACK, "observed"),
        ):
            series.plot(days, track[name + suffix], color=colour, lw=0.9, label=label)
        series.set_ylabel(f"{direction} (m/s)")
        predicted, observed = sample[f"{name}_predicted"], sample[name]
        scatter.plot(predicted, observed, ".", color=style.BLUE, ms=2, alpha=0.5)
        scatter.axline((0, 0), slope=1, color=style.BLACK, lw=0.8)
        scatter.set_ylabel("observed (m/s)")
    axes[1, 0].set_xlabel(f"days since {start:%Y-%m-%d %H:%M} UTC")
    axes[1, 1].set_xlabel("predicted (m/s)")
    style.legend_above(figure, axes[0, 0])
    return figure


def _with_breaks(track: pd.DataFrame) -> pd.DataFrame:
    """`track` with a row of NaN in each gap, where a plotted line then stops."""
    intervals = track["time"].diff()
    usual = intervals.median()
    breaks = track[intervals > _GAP * usual][["time"]] - usual
    return pd.concat([track, breaks]).sort_values("time")


def _date(now: xr.Dataset) -> str:
    return f"{pd.Timestamp(now.time.values):%Y-%m-%d %H:%M} UTC"


def _midway(chart: Chart) -> xr.Dataset:
    return chart.maps.isel(time=chart.maps.sizes["time"] // 2)
