"""An estimate of the bottom and the scalars, set beside the truth."""

import math
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from matplotlib.figure import Figure

from cgfilter.core.gaussian import Gaussian
from cgfilter.core.tensors import to_real
from cgfilter.evaluation import style
from cgfilter.evaluation.report import Report, Table, cell
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.io.console import print_table
from cgfilter.io.store.results import write_dataset
from cgfilter.qg.topography.parameters import ParameterEstimate

_POINTS = 64  # along a side of the maps
_MOST_LABELS = 40  # of wavenumbers
_INTERVAL = 1.753  # Student's 95th percentile, for a jackknife over 16 blocks
_ROWS = {
    "pattern_correlation": "pattern correlation",
    "rms": "rms of the true bottom",
    "rmse": "rms error",
    "standard_error": "rms standard error",
    "coverage_90": "90% intervals cover",
}
_CAPTIONS = {
    "topography": "The bottom. The error has its own colour scale.",
    "coefficients": "The error of each real and imaginary part, with its 90% interval.",
}


def write(
    folder: Path,
    estimate: ParameterEstimate,
    radius: int,
    truth: QGFlow,
    guess: QGFlow,
    notes: list[str],
) -> dict[str, object]:
    """Write topography.nc, the figures and the report, and return the scores.

    Args:
        folder: The run's.
        estimate: What was found.
        radius: The largest wavenumber of the bottom that was estimated.
        truth: The flow that was observed.
        guess: The one that the search began with.
        notes: For the top of the report.
    """
    report = Report("cgfilter: topography", notes)
    flows = {"truth": truth, "first_guess": guess, "estimate": estimate.flow}
    scalars = {
        name: {key: float(getattr(flow, name)) for key, flow in flows.items()}
        | {"standard_error": error}
        for name, error in estimate.standard_errors.items()
    }
    metrics: dict[str, object] = {"converged": estimate.converged, "parameters": scalars}
    metrics["replicas"] = estimate.replicas
    if estimate.topography is not None:
        bottom = Gaussian(
            estimate.topography.mean.to("cpu", torch.complex128),
            estimate.topography.covariance.to("cpu", torch.float64),
        )
        fields = _fields(bottom, Modes(radius), truth)
        errors = to_real(bottom.mean - truth.topography.on(Modes(radius))).numpy()
        widths = _INTERVAL * bottom.covariance.diagonal().sqrt().numpy()
        scores = _scores(fields) | {"coverage_90": float(np.mean(abs(errors) <= widths))}
        metrics |= scores
        write_dataset(folder / "topography.nc", fields)
        style.save_figure(_maps(fields), folder, "topography")
        style.save_figure(_coefficients(errors, widths, Modes(radius)), folder, "coefficients")
        rows = [[_ROWS[key], cell(value, 4)] for key, value in scores.items()]
        report.tables.append(Table(["bottom", ""], rows))
        report.figures |= _CAPTIONS
    if scalars:
        rows = [[name, *(f"{v:.3f}" for v in row.values())] for name, row in scalars.items()]
        header = ["", "truth", "first guess", "estimate", "standard error"]
        report.tables.append(Table(header, rows))
    report.write(folder)
    for table in report.tables:
        print_table(*table)
    return metrics


def _fields(bottom: Gaussian, modes: Modes, truth: QGFlow) -> xr.Dataset:
    """The true bottom goes in with all that the grid resolves, estimated or not."""
    axis = torch.arange(_POINTS, dtype=torch.float64) * (2 * math.pi / _POINTS) - math.pi
    y, x = torch.meshgrid(axis, axis, indexing="ij")
    values = bottom.marginal(modes.point_weights(x, y))
    resolved = Modes(_POINTS // 2 - 1, square=True)
    fields = {
        "h_mean": (values.means, "estimated topography"),
        "h_std": (values.deviations, "standard error of the estimated topography"),
        "h_truth": (resolved.to_grid(truth.topography.on(resolved), _POINTS), "true topography"),
    }
    variables = {
        name: (("y", "x"), field.reshape(_POINTS, _POINTS).numpy(), {"long_name": text})
        for name, (field, text) in fields.items()
    }
    return xr.Dataset(variables, {"y": axis.numpy(), "x": axis.numpy()})


def _scores(fields: xr.Dataset) -> dict[str, float | None]:
    """A flat bottom has no pattern, and so no correlation."""
    mean, std, truth = (fields[f"h_{name}"].to_numpy() for name in ("mean", "std", "truth"))

    def rms(field: np.ndarray) -> float:
        return math.sqrt(np.mean(field**2))

    norms = rms(truth) * rms(mean)
    return {
        "pattern_correlation": float(np.mean(mean * truth)) / norms if norms else None,
        "rms": rms(truth),
        "rmse": rms(mean - truth),
        "standard_error": rms(std),
    }


def _maps(fields: xr.Dataset) -> Figure:
    error = fields.h_mean - fields.h_truth
    height = float(max(abs(fields.h_truth).max(), abs(fields.h_mean).max()))
    largest_error, spread = float(abs(error).max()), float(fields.h_std.max())
    maps = {
        "truth": (fields.h_truth, style.DIVERGING, -height, height),
        "estimate": (fields.h_mean, style.DIVERGING, -height, height),
        "error": (error, style.DIVERGING, -largest_error, largest_error),
        "standard error": (fields.h_std, style.SEQUENTIAL, 0, spread),
    }
    figure, axes = style.panels(1, len(maps), 3.3, 2.9, sharey=True)
    for axis, (title, (field, colours, low, high)) in zip(axes[0], maps.items(), strict=True):
        mesh = axis.pcolormesh(fields.x, fields.y, field, cmap=colours, vmin=low, vmax=high)
        axis.set(title=title, aspect="equal", xlabel="x", ylabel="y")
        axis.label_outer()
        figure.colorbar(mesh, ax=axis, shrink=0.8)
    return figure


def _coefficients(errors: np.ndarray, widths: np.ndarray, modes: Modes) -> Figure:
    figure, axes = style.panels(1, 1, 9, 3.2)
    axis, places = axes[0, 0], np.arange(len(modes))
    for part, (name, colour) in enumerate((("real", style.BLUE), ("imaginary", style.VERMILION))):
        x = places + 0.3 * part - 0.15  # side by side
        axis.errorbar(x, errors[part::2], widths[part::2], fmt=".", color=colour, label=name)
    axis.axhline(0, color=style.BLACK, lw=0.8)
    labelled = places[:: 1 + len(modes) // _MOST_LABELS]
    axis.set_xticks(labelled, [f"{modes.kx[n]}, {modes.ky[n]}" for n in labelled], rotation=90)
    axis.set(xlabel="wavenumber", ylabel="estimate less truth")
    style.legend_above(figure, axis)
    return figure
