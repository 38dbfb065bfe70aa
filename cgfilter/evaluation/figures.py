"""The figures of a run's report."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cgfilter.evaluation import style
from cgfilter.evaluation.report import layer_name
from cgfilter.evaluation.style import panels

_MOST_POINTS = 4000  # of a curve
_MOST_VARIABLES = 6
_SPREAD_HEADROOM = 1.2  # the end of its colour scale, over the largest spread
# The axis of the errors ends a little above this quantile, so that a transient at the start does
# not flatten the rest.
_TOP_QUANTILE, _TOP_HEADROOM = 0.95, 1.25


def maps(posterior: xr.Dataset) -> Figure:
    """Truth, estimate, error and spread of each layer at the last time."""
    last, layers = posterior.isel(time=-1), posterior.sizes["layer"]
    fields = {"estimate": last.psi_mean, "spread": last.psi_std}
    if "psi_truth" in last:
        error = last.psi_mean - last.psi_truth
        fields = {"truth": last.psi_truth, "estimate": last.psi_mean, "error": error, **fields}
    figure, axes = panels(layers, len(fields), 3.1, 2.8, sharex=True, sharey=True)
    scale_down, length = (1e3, " (km)") if last.x.attrs.get("units") == "m" else (1, "")
    x, y = last.x / scale_down, last.y / scale_down
    psi = rf"$\psi${_units(last.psi_mean)}"
    for layer, row in enumerate(axes):
        limit = max(float(abs(field[layer]).max()) for field in fields.values()) or 1.0
        for axis, (name, field) in zip(row, fields.items(), strict=True):
            scale = {"cmap": style.DIVERGING, "vmin": -limit, "vmax": limit}
            if name == "spread":
                top = _SPREAD_HEADROOM * float(field[layer].max()) or 1
                scale = {"cmap": style.SEQUENTIAL, "vmin": 0, "vmax": top}
            mesh = axis.pcolormesh(x, y, field[layer], rasterized=True, **scale)
            axis.set(title=f"{name}, {layer_name(layer, layers)}", aspect="equal")
            axis.set(xlabel=f"x{length}", ylabel=f"y{length}")
            axis.label_outer()
            if name == list(fields)[-2]:  # the last of those that share a colour scale
                figure.colorbar(mesh, ax=row[:-1], label=psi, shrink=0.8, pad=0.01)
        figure.colorbar(mesh, ax=row[-1], label=f"standard deviation of {psi}", shrink=0.8)
    figure.suptitle(f"Stream function at {_moment(last.time.values)}")
    return figure


def _units(variable: xr.DataArray) -> str:
    return f" ({variable.attrs['units']})" if "units" in variable.attrs else ""


def _moment(time: np.ndarray) -> str:
    if time.dtype.kind == "M":
        return f"{str(time.astype('datetime64[m]')).replace('T', ' ')} UTC"
    return f"t = {float(time):g}"


def variables(posterior: xr.Dataset) -> Figure:
    """A few hidden variables against time, with two standard deviations about the estimate."""
    count = posterior.sizes["variable"]
    chosen = np.linspace(0, count - 1, min(count, _MOST_VARIABLES)).round().astype(int)
    figure, axes = panels(len(chosen), 1, 9, 2.2, sharex=True)
    for axis, index in zip(axes[:, 0], chosen, strict=True):
        one = posterior.isel(variable=index)
        band = (one.state_mean - 2 * one.state_std, one.state_mean + 2 * one.state_std)
        axis.fill_between(
            one.time, *band, color=style.BLUE, alpha=0.25, lw=0, label="2 standard deviations"
        )
        axis.plot(one.time, one.state_truth, color=style.BLACK, lw=0.8, label="truth")
        axis.plot(one.time, one.state_mean, color=style.BLUE, lw=1.2, label="estimate")
        axis.set_ylabel(f"variable {index}")
    axes[-1, 0].set_xlabel("time")
    style.legend_above(figure, axes[0, 0])
    return figure


def errors(series: xr.Dataset, label: str, others: Mapping[str, xr.Dataset]) -> Figure:
    """Error and spread against time, beside climatology and the errors of the `others`."""
    layers = series.sizes["layer"]
    colours = dict(zip(others, cycle(style.CYCLE[1:])))
    curves = [
        (series, "climatology_rmse", "climatology", style.GREY, "-"),
        *((others[name], "rmse", name, colours[name], "-") for name in others),
        (series, "rmse", label, style.BLUE, "-"),
        (series, "spread", f"spread of {label}", style.BLUE, "--"),
    ]
    figure, axes = panels(layers, 1, 9, 2.5, sharex=True)
    for layer, axis in enumerate(axes[:, 0]):
        unscored = np.array([series.time.values[0], series.scored_from], series.time.dtype)
        axis.axvspan(*unscored, color="0.92", label="not scored")
        for source, name, text, colour, line in curves:
            if name in source:
                curve = source[name][:: max(1, source.sizes["time"] // _MOST_POINTS), layer]
                axis.plot(curve.time, curve, line, color=colour, lw=1.2, label=text)
        usual = max(np.quantile(line.get_ydata(), _TOP_QUANTILE) for line in axis.lines)
        top = _TOP_HEADROOM * usual or 1.0
        name = f"rms{_units(series.spread)}, {layer_name(layer, layers)}"
        axis.set(ylabel=name, ylim=(0, top), xmargin=0)
    axes[-1, 0].set_xlabel("time")
    style.legend_above(figure, axes[0, 0])
    return figure


def ranks(histogram: Sequence[Sequence[float]]) -> Figure:
    """Where the truth falls in the posterior. Honest error bars make it flat."""
    figure, axes = panels(1, len(histogram), 4, 2.6, sharey=True)
    for layer, (axis, shares) in enumerate(zip(axes[0], histogram, strict=True)):
        axis.stairs(shares, np.linspace(0, 1, len(shares) + 1), fill=True, color=style.BLUE)
        axis.axhline(1 / len(shares), color=style.BLACK, ls="--", lw=1)
        axis.set(
            title=layer_name(layer, len(histogram)), xlabel="posterior probability below the truth"
        )
    axes[0, 0].set_ylabel("share of cases")
    return figure
