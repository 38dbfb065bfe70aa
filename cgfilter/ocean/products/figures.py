"""The figures of a run on drifters."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from cgfilter.evaluation import style
from cgfilter.evaluation.report import layer_name
from cgfilter.evaluation.style import panels
from cgfilter.ocean.products.chart import LAND, Chart

_MOST_POINTS = 3000
_MOST_LAYERS = 6


def chosen_layers(maps: xr.Dataset) -> dict[int, str]:
    """Up to six layers, spread from the top to the deepest, and what to call each."""
    count, depths = maps.sizes["layer"], maps.depth.values
    chosen = np.unique(np.linspace(0, count - 1, _MOST_LAYERS).round().astype(int)).tolist()
    if np.isnan(depths).any():
        return {layer: layer_name(layer, count) for layer in chosen}
    return {layer: f"{depths[layer]:,.0f} m" for layer in chosen}


def currents(chart: Chart) -> Figure:
    """Tracks over the top layer's current at three times, and below that its error."""
    when = (np.array([0.15, 0.5, 0.85]) * chart.maps.sizes["time"]).astype(int)
    chosen, times = chart.maps.isel(layer=0, time=when), chart.area.legs.time
    speed, error = np.hypot(chosen.u, chosen.v), np.hypot(chosen.u_std, chosen.v_std)
    figure, axes = chart.panels(2, 3, 3.9)
    for n, (top, bottom) in enumerate(axes.T):
        now = chosen.isel(time=n)
        # The scales stop short of their darkest colours, on which arrows and tracks are lost.
        speed_mesh = chart.shade(top, speed[n], "Blues", float(speed.max()) * 1.2)
        error_mesh = chart.shade(bottom, error[n], "Greys", float(error.max()) * 1.4)
        chart.arrows(top, now, float(speed.max()))
        top.set_title(_date(now))
        age = pd.Timestamp(now.time.values).timestamp() - times
        for axis in (top, bottom):
            chart.tracks(axis, (age >= 0) & (age < np.ptp(times) / 8))
    figure.colorbar(speed_mesh, ax=axes[0], label="speed (m/s)", shrink=0.85)
    figure.colorbar(error_mesh, ax=axes[1], label="standard error (m/s)", shrink=0.85)
    return figure


def gradients(chart: Chart) -> Figure:
    """Vorticity, divergence and strain over their errors, in the middle of the record."""
    now, names = _midway(chart).isel(layer=0), ["vorticity", "divergence", "strain"]
    figure, axes = chart.panels(2, 3, 3.9)
    limit = float(abs(now[names + [f"{name}_std" for name in names]].to_array()).max())
    for (top, bottom), name in zip(axes.T, names, strict=True):
        mesh = chart.shade(top, now[name], style.DIVERGING, limit, -limit)
        error_mesh = chart.shade(bottom, now[f"{name}_std"], "Greys", limit)
        top.set_title(name)
    figure.colorbar(mesh, ax=axes[0], label="1/s", shrink=0.85)
    figure.colorbar(error_mesh, ax=axes[1], label="standard error (1/s)", shrink=0.85)
    figure.suptitle(_date(now))
    return figure


def informed(chart: Chart) -> Figure:
    """Where the tracks inform the estimate: at best, and on average."""
    figure, (axes,) = chart.panels(1, 2, 5)
    shares = chart.maps.informed.values
    views = {"at the best time": shares.max(0), "time mean": shares.mean(0)}
    for axis, (title, share) in zip(axes, views.items(), strict=True):
        mesh = chart.shade(axis, share, "Greens", 1.0)
        axis.set_title(title)
    chart.tracks(axes[1])
    figure.colorbar(mesh, ax=axes, label="0: only the prior, 1: known", shrink=0.85)
    return figure


def layers(chart: Chart) -> Figure:
    """The layers' currents and their errors, in the middle of the record."""
    now, names = _midway(chart), chosen_layers(chart.maps)
    figure, axes = chart.panels(len(names), 2, 5)
    for row, (layer, name) in zip(axes, names.items(), strict=True):
        one = now.isel(layer=layer)
        fields = {"speed": np.hypot(one.u, one.v), "error": np.hypot(one.u_std, one.v_std)}
        limit = 1.2 * max(float(field.max()) for field in fields.values())
        for axis, (title, field) in zip(row, fields.items(), strict=True):
            mesh = chart.shade(axis, field, "Blues", limit)
            axis.set_title(f"{title}, {name}" + " (not informed)" * (not one.layer_informed))
        chart.arrows(row[0], one, float(fields["speed"].max()))
        figure.colorbar(mesh, ax=row, label="m/s", shrink=0.85)
    figure.suptitle(_date(now))
    return figure


def sections(chart: Chart) -> Figure:
    """The current through two vertical sections, and its error, in the middle of the record.

    They run along the row and the column of the maps that the tracks inform best.
    """
    now = _midway(chart)
    shares = now.informed.fillna(0)
    cuts = {
        "v": now.isel(y=int(shares.sum("x").values.argmax())),
        "u": now.isel(x=int(shares.sum("y").values.argmax())),
    }
    depths = now.depth.values
    edges = np.concatenate(
        [[0], (depths[1:] + depths[:-1]) / 2, depths[-1:] * 1.5 - depths[-2] / 2]
    )
    limit = max(float(abs(cut[name]).fillna(0).max()) for name, cut in cuts.items()) or 1.0
    largest_error = max(float(cut[f"{name}_std"].fillna(0).max()) for name, cut in cuts.items())
    figure, axes = panels(2, 2, 5.5, 2.9, sharex="col", sharey=True)
    for along, (name, cut) in enumerate(cuts.items()):
        top, bottom = axes[:, along]
        places = chart.coordinates(np.stack(np.broadcast_arrays(cut.x.values, cut.y.values), -1))
        half = np.gradient(places[:, along]) / 2
        cells = np.append(places[:, along] - half, places[-1, along] + half[-1]), edges
        mesh = top.pcolormesh(*cells, cut[name], cmap=style.DIVERGING, vmin=-limit, vmax=limit)
        error = cut[f"{name}_std"]
        error_mesh = bottom.pcolormesh(*cells, error, cmap="Greys", vmin=0, vmax=largest_error)
        across = f"{chart.axis_labels[1 - along]} {np.median(places[:, 1 - along]):.2f}"
        top.set_title(f"{'eastward' if along else 'northward'} current at {across}")
        bottom.set_xlabel(chart.axis_labels[along])
    for axis in axes.flat:
        axis.set(facecolor=LAND, ylim=(edges[-1], 0))
    for axis in axes[:, 0]:
        axis.set_ylabel("depth (m)")
    figure.colorbar(mesh, ax=axes[0], label="m/s", shrink=0.85)
    figure.colorbar(error_mesh, ax=axes[1], label="standard error (m/s)", shrink=0.85)
    figure.suptitle(_date(now))
    return figure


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


def _midway(chart: Chart) -> xr.Dataset:
    return chart.maps.isel(time=chart.maps.sizes["time"] // 2)
