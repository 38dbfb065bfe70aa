"""The long runs against time: the stream function at one point, and the error."""

from statistics import NormalDist

import numpy as np
import xarray as xr

from cgfilter.evaluation import style
from cgfilter.evaluation.report import layer_name
from cgfilter.experiments.paper.study import COMPARED, METHODS, Study, StudyResult

_WINDOW = (0.375, 0.5)  # of the record: 150 < t < 200 at the paper's length
_MOST_POINTS = 2500
_BINS = 50


def trajectories(study: Study) -> StudyResult:
    """Truth and posterior means at scores.point, and their densities over the scored stretch."""
    series = {method: study.run(method).dataset("series") for method in COMPARED}
    curves = {"truth": (series["one_step"].point_truth, "truth", style.BLACK)} | {
        method: (own.point_mean, METHODS[method].title, METHODS[method].colour)
        for method, own in series.items()
    }
    scored = slice(series["one_step"].scored_from, None)
    figure, axes = style.panels(2, 2, 5, 2.6, sharex="col", sharey="row", width_ratios=(4, 1))
    metrics: dict[str, dict[str, list[float]]] = {n: {"std": [], "correlation": []} for n in curves}
    for layer, (path, density) in enumerate(axes):
        truth = curves["truth"][0].sel(layer=layer, time=scored)
        edges = np.histogram_bin_edges(truth, _BINS)
        centres = (edges[1:] + edges[:-1]) / 2
        for name, (values, title, colour) in curves.items():
            part, own = _window(values.sel(layer=layer)), values.sel(layer=layer, time=scored)
            path.plot(part.time, part, color=colour, lw=0.7)
            heights = np.histogram(own, edges)[0] / (len(own) * np.diff(edges))
            density.plot(np.ma.masked_equal(heights, 0), centres, color=colour, lw=1.2, label=title)
            metrics[name]["std"].append(float(own.std()))
            metrics[name]["correlation"].append(float(xr.corr(own, truth)))
        fit = NormalDist(float(truth.mean()), float(truth.std()))
        heights = np.array([fit.pdf(centre) for centre in centres])
        density.plot(heights, centres, "--", color=style.BLACK, lw=1, label="Gaussian fit to truth")
        density.set_xscale("log")
        path.set(ylabel=rf"$\psi_{layer + 1}$, {layer_name(layer, 2)}", xmargin=0)
    axes[1, 0].set_xlabel("time")
    axes[1, 1].set_xlabel("probability density")
    style.legend_above(figure, axes[0, 1])
    x, y = study.settings.scores.point
    caption = (
        f"The stream function at ({x:g}, {y:g}): truth and posterior means over part of the "
        "record, and their densities over all of the scored stretch."
    )
    return StudyResult({"point": [x, y], **metrics}, {"trajectories": (figure, caption)})


def rmse_series(study: Study) -> StudyResult:
    """The error of both filters against time."""
    series = {method: study.run(method).dataset("series") for method in COMPARED}
    curves = [(series["one_step"].climatology_rmse, "climatology", style.GREY)]
    curves += [(own.rmse, METHODS[m].title, METHODS[m].colour) for m, own in series.items()]
    figure, axes = style.panels(2, 1, 9, 2.5, sharex=True)
    for layer, axis in enumerate(axes[:, 0]):
        for values, title, colour in curves:
            part = _window(values.sel(layer=layer))
            axis.plot(part.time, part, color=colour, lw=0.8, label=title)
        axis.set(ylabel=rf"RMSE of $\psi_{layer + 1}$", ylim=(0, None), xmargin=0)
    axes[1, 0].set_xlabel("time")
    style.legend_above(figure, axes[0, 0])
    better = series["multi_step"].rmse < series["one_step"].rmse
    share = better.sel(time=slice(series["one_step"].scored_from, None)).mean("time")
    return StudyResult(
        {"share_of_times_multi_step_is_better": share.values.tolist()},
        {"rmse_series": (figure, "The error in each layer over part of the record.")},
    )


def _window(values: xr.DataArray) -> xr.DataArray:
    start, stop = (round(share * (values.sizes["time"] - 1)) for share in _WINDOW)
    return values.isel(time=slice(start, stop + 1, max(1, (stop - start) // _MOST_POINTS)))
