"""The report of a run on drifters: its map, scores, fitted parts and figures."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Final

import pandas as pd
import xarray as xr

from cgfilter.evaluation.report import Report, Table, cell
from cgfilter.evaluation.style import save_figure
from cgfilter.ocean.currents import Currents
from cgfilter.ocean.model.covariance import SeaCovariance
from cgfilter.ocean.model.parts import Slip
from cgfilter.ocean.model.sea import OceanCalibration
from cgfilter.ocean.products import drift_figure, figures
from cgfilter.ocean.products.chart import Chart
from cgfilter.ocean.products.notes import span
from cgfilter.ocean.products.skill import Skill, skill
from cgfilter.ocean.products.trials import ForecastSkill
from cgfilter.ocean.products.viewer import viewer

_MOST_ROWS = 12
_SCORES: Final = {
    "rmse": "error (m/s)",
    "nearest_rmse": "nearest buoy's error",
    "skill": "skill",
    "others_mean_skill": "skill of the others' mean",
    "coverage_90": "90% interval covers",
}
_CAPTIONS = {
    "drift": "The members' paths from each release point, and the regions where half and nine "
    "tenths of them end.",
    "currents": "The top layer's estimated current and its error, with the recent tracks.",
    "gradients": "Vorticity, divergence and strain, and below them their errors.",
    "informed": "Where the tracks inform the top layer. Where it is white, the map shows only the "
    "mean flow.",
    "held_out": "Left: the held-out tracer with the longest record. Right: all held-out tracers.",
    "layers": "The layers. Where the error is as dark as the speed, the estimate says little.",
    "sections": "The current through two vertical sections, and below that its error. The shade of "
    "land also marks what is under the sea floor.",
}
_ABOUT_SCORES = (
    "A buoy that is left out often has another beside it, so its score holds only near the buoys. "
    "Judge the rest of the map by the clusters' score, and drift past the last fix by the "
    "forecasts'. A skill is the share of the held-out velocities' variance that is predicted."
)


def _kilometres(metres: float) -> str:
    return f"{metres / 1e3:,.1f} km"


_PARAMETERS: dict[str, tuple[str, Callable[[float], str]]] = {
    "current_speed": ("uniform current, rms of a component", "{:.3f} m/s".format),
    "current_time": ("its decorrelation time", span),
    "eddy_speed": ("eddies, rms of a component", "{:.3f} m/s".format),
    "eddy_length": ("their length scale", _kilometres),
    "eddy_time": ("their decorrelation time", span),
    "slope": ("slope of their energy spectrum", "-{:.1f}".format),
    "unresolved_speed": ("finer flow than the maps resolve", "{:.3f} m/s".format),
    "noise": ("noise of a tracer's velocity", "{:.3f} m/s".format),
    "inflation": ("factor on those two variances, for errors that persist", "{:g}".format),
}


def report(
    found: Currents,
    clusters: Skill | None,
    forecast: ForecastSkill | None,
    paths: xr.Dataset | None,
    name: str,
    warnings: list[str],
    folder: Path,
) -> Report:
    """Draw the figures into `folder`, and return the page about the tracks called `name`."""
    chart = Chart(found.survey, found.maps)
    drawn = {} if paths is None else {"drift": drift_figure.drift(chart, paths)}
    drawn |= {
        "currents": figures.currents(chart),
        "gradients": figures.gradients(chart),
        "informed": figures.informed(chart),
        "held_out": figures.held_out(found.held_out),
        "layers": figures.layers(chart),
    }
    if found.maps.depth.count() > 1:
        drawn["sections"] = figures.sections(chart)
    for key, figure in drawn.items():
        save_figure(figure, folder, key, dpi=100)
    return Report(
        f"cgfilter: currents from {name}",
        [*found.notes, _ABOUT_SCORES],
        [
            _uses_table(found.scores, clusters, forecast),
            _skill_table(found),
            *_fitted_tables(found),
        ],
        {key: _CAPTIONS[key] for key in drawn},
        warnings,
        viewer(found.survey, found.maps, paths),
    )


def _uses_table(buoys: Skill, clusters: Skill | None, forecast: ForecastSkill | None) -> Table:
    """For each use of the maps, the score that applies to it, beside a plain alternative."""

    def row(
        use: str, test: str, scores: Skill | ForecastSkill, other: str, error: float | None
    ) -> list[str]:
        plain = "" if error is None else f"{cell(error)} ({other})"
        return [use, test, cell(scores["rmse"]), plain, cell(scores["coverage_90"])]

    rows = [row("near buoys", "buoys out", buoys, "nearest buoy", buoys["nearest_rmse"])]
    if clusters is not None:
        nearest = ("nearest buoy", clusters["nearest_rmse"])
        rows.append(row("far from them", "clusters out", clusters, *nearest))
    if forecast is not None:
        test, persistence = f"next {forecast['hours']:.3g} h", forecast["persistence_rmse"]
        rows.append(row("forecasts", test, forecast, "persistence", persistence))
    return Table(["use", "test", "error (m/s)", "against", "90% covers"], rows)


def _skill_table(found: Currents) -> Table:
    scores = [("all", found.scores)]
    if found.held_out["id"].nunique() <= _MOST_ROWS:
        scores += [(str(name), skill(rows)) for name, rows in found.held_out.groupby("id")]
    rows = [
        [name, f"{one['velocities']:,}", *(cell(dict(one)[key]) for key in _SCORES)]  # type: ignore[arg-type]
        for name, one in scores
    ]
    return Table(["held out", "legs", *_SCORES.values()], rows)


def _fitted_tables(found: Currents) -> list[Table]:
    sea = found.calibration.covariance
    if sea is None or found.survey.is_periodic(found.calibration):
        return [_periodic_table(found.calibration)]
    response = found.calibration.response
    coefficients = pd.DataFrame() if response is None else response.table()
    return ([_response_table(coefficients)] if len(coefficients) else []) + _sea_tables(sea)


def _response_table(coefficients: pd.DataFrame) -> Table:
    """How the current and each kind of buoy answer to the wind and the background."""
    rows = [
        [
            row["input"],
            row["kind"] or "the mapped current",
            f"{row['gain']:.4f} ± {row['gain_std']:.4f}",
            f"{row['angle']:.0f}",
            "" if math.isnan(row["lag"]) else f"{row['lag']:.1f}",
        ]
        for row in coefficients.to_dict("records")
    ]
    return Table(["input", "acts on", "coefficient", "angle (° clockwise)", "lag (h)"], rows)


def _periodic_table(calibration: OceanCalibration) -> Table:
    values = calibration.parameters()
    rows = [[text, show(values[key])] for key, (text, show) in _PARAMETERS.items() if key in values]
    return Table(["calibration", ""], rows)


def _sea_tables(sea: SeaCovariance) -> list[Table]:
    def row(name: str, speed: float, *rest: str) -> list[str]:
        return [name, f"{speed:.3f}", f"{speed**2 / float(sea.variance):.0%}", *rest]

    rows = []
    for part in sea.parts:
        a, b = part.stretch.tolist()
        ratio = math.hypot(a, b) + math.hypot(1, a, b)
        bearing = (90 - math.degrees(math.atan2(b, a)) / 2) % 180
        scales = (_kilometres(float(part.length)), span(float(part.time)))
        stretch = f"{ratio:.1f} times, along {bearing:.0f}°"
        rows.append(row(part.name, float(part.speed), *scales, stretch, part.character()))
    rows.append(row("a buoy's own", float(sea.own_speed), "", span(float(sea.own_time)), "", ""))
    rows.append(row("noise", float(sea.noise), "", "", "", ""))
    header = ["fitted part", "rms (m/s)", "of the variance", "length", "lasts", "stretched", ""]
    tables = [Table(header, rows)]
    for slip in (part for part in sea.parts if isinstance(part, Slip)):
        slips = (slip.speed * slip.factor().norm(dim=1)).tolist()
        own = (sea.kind_scale * sea.own_speed.hypot(sea.noise)).tolist()
        kinds = [[name, cell(slips[n]), cell(own[n])] for n, name in enumerate(sea.kinds)]
        tables.append(Table(["type of buoy", "slip (m/s)", "own error (m/s)"], kinds))
    return tables
