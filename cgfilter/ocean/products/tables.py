"""The tables of a report on drifters: the scores, and what was fitted."""

import math
from collections.abc import Callable

import pandas as pd

from cgfilter.evaluation.report import Table, cell
from cgfilter.ocean.currents import Currents
from cgfilter.ocean.model.covariance import SeaCovariance
from cgfilter.ocean.model.parts import Slip
from cgfilter.ocean.model.sea import OceanCalibration
from cgfilter.ocean.products.notes import duration_text
from cgfilter.ocean.products.skill import Skill, skill
from cgfilter.ocean.products.trials import ForecastSkill

_MOST_BUOY_ROWS = 12  # with more held-out buoys, only their joint score is listed


def _kilometres(metres: float) -> str:
    return f"{metres / 1e3:,.1f} km"


# For each parameter of a periodic sea: what to call it, and how to write its value.
_PARAMETERS: dict[str, tuple[str, Callable[[float], str]]] = {
    "current_speed": ("uniform current, rms of a component", "{:.3f} m/s".format),
    "current_time": ("its decorrelation time", duration_text),
    "eddy_speed": ("eddies, rms of a component", "{:.3f} m/s".format),
    "eddy_length": ("their length scale", _kilometres),
    "eddy_time": ("their decorrelation time", duration_text),
    "slope": ("slope of their energy spectrum", "-{:.1f}".format),
    "unresolved_speed": ("finer flow than the maps resolve", "{:.3f} m/s".format),
    "noise": ("noise of a tracer's velocity", "{:.3f} m/s".format),
    "inflation": ("factor on those two variances, for errors that persist", "{:g}".format),
}


def uses_table(buoys: Skill, clusters: Skill | None, forecast: ForecastSkill | None) -> Table:
    """For each use of the maps, the score that applies to it, beside a plain alternative.

    Args:
        buoys: The scores of buoys that were left out at random.
        clusters: Those of clusters that were left out whole, if there were enough legs.
        forecast: Those of forecasts, if the record was long enough.
    """

    def row(use: str, test: str, scores: Skill | ForecastSkill, against: str) -> list[str]:
        return [use, test, cell(scores["rmse"]), against, cell(scores["coverage_90"])]

    def nearest_buoy(scores: Skill) -> str:
        error = scores["nearest_rmse"]
        return "" if error is None else f"{cell(error)} (nearest buoy)"

    rows = [row("near buoys", "buoys out", buoys, nearest_buoy(buoys))]
    if clusters is not None:
        rows.append(row("far from them", "clusters out", clusters, nearest_buoy(clusters)))
    if forecast is not None:
        persistence = f"{cell(forecast['persistence_rmse'])} (persistence)"
        rows.append(row("forecasts", f"next {forecast['hours']:.3g} h", forecast, persistence))
    return Table(["use", "test", "error (m/s)", "against", "90% covers"], rows)


def skill_table(found: Currents) -> Table:
    """The scores of all held-out buoys together, and of each if they are few."""

    def row(name: str, scores: Skill) -> dict[str, str]:
        return {
            "held out": name,
            "legs": f"{scores['velocities']:,}",
            "error (m/s)": cell(scores["rmse"]),
            "nearest buoy's error": cell(scores["nearest_rmse"]),
            "skill": cell(scores["skill"]),
            "skill of the others' mean": cell(scores["others_mean_skill"]),
            "90% interval covers": cell(scores["coverage_90"]),
        }

    rows = [row("all", found.scores)]
    if found.held_out["id"].nunique() <= _MOST_BUOY_ROWS:
        rows += [row(str(name), skill(legs)) for name, legs in found.held_out.groupby("id")]
    return Table(list(rows[0]), [list(one.values()) for one in rows])


def fitted_tables(found: Currents) -> list[Table]:
    """The calibration: any response to the wind, the sea's parts, and the types of buoy."""
    sea, response = found.calibration.covariance, found.calibration.response
    if sea is None or found.survey.is_periodic(found.calibration):
        return [_periodic_table(found.calibration)]
    tables = []
    if response is not None and len(coefficients := response.table()):
        tables.append(_response_table(coefficients))
    tables.append(_parts_table(sea))
    return tables + [_slip_table(sea, part) for part in sea.parts if isinstance(part, Slip)]


def _response_table(coefficients: pd.DataFrame) -> Table:
    """How the current and each kind of buoy respond to the wind and the background."""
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


def _parts_table(sea: SeaCovariance) -> Table:
    def row(name: str, speed: float, *rest: str) -> list[str]:
        share_of_variance = speed**2 / float(sea.variance)
        return [name, f"{speed:.3f}", f"{share_of_variance:.0%}", *rest]

    rows = []
    for part in sea.parts:
        length = _kilometres(float(part.length))
        lifetime = duration_text(float(part.time))
        anisotropy = _anisotropy_text(*part.stretch.tolist())
        rows.append(
            row(part.name, float(part.speed), length, lifetime, anisotropy, part.character())
        )
    own_lifetime = duration_text(float(sea.own_time))
    rows.append(row("a buoy's own", float(sea.own_speed), "", own_lifetime, "", ""))
    rows.append(row("noise", float(sea.noise), "", "", "", ""))
    header = ["fitted part", "rms (m/s)", "of the variance", "length", "lasts", "stretched", ""]
    return Table(header, rows)


def _anisotropy_text(a: float, b: float) -> str:
    """A part's `stretch` (a, b) as the ratio of an ellipse's axes and the long one's bearing.

    The vector has the length sinh(log(ratio)), and twice the long axis's angle from x.
    """
    ratio = math.hypot(a, b) + math.hypot(1, a, b)
    degrees_from_x = math.degrees(math.atan2(b, a)) / 2
    bearing = (90 - degrees_from_x) % 180
    return f"{ratio:.1f} times, along {bearing:.0f}°"


def _slip_table(sea: SeaCovariance, slip: Slip) -> Table:
    slip_speeds = (slip.speed * slip.factor().norm(dim=1)).tolist()
    own_errors = (sea.kind_scale * sea.own_speed.hypot(sea.noise)).tolist()
    rows = [[name, cell(slip_speeds[n]), cell(own_errors[n])] for n, name in enumerate(sea.kinds)]
    return Table(["type of buoy", "slip (m/s)", "own error (m/s)"], rows)
