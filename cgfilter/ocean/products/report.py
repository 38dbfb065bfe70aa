"""The report of a run on drifters: its map, scores, fitted parts and figures."""

from pathlib import Path

import xarray as xr

from cgfilter.evaluation.report import Report
from cgfilter.evaluation.style import save_figure
from cgfilter.ocean.currents import Currents
from cgfilter.ocean.products import drift_figure, figures
from cgfilter.ocean.products.chart import Chart
from cgfilter.ocean.products.skill import Skill
from cgfilter.ocean.products.tables import fitted_tables, skill_table, uses_table
from cgfilter.ocean.products.trials import ForecastSkill
from cgfilter.ocean.products.viewer import viewer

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


def report(
    found: Currents,
    clusters: Skill | None,
    forecast: ForecastSkill | None,
    paths: xr.Dataset | None,
    name: str,
    warnings: list[str],
    folder: Path,
) -> Report:
    """Draw the figures, and return the page that shows them.

    Args:
        found: The estimate.
        clusters: Its `cluster_scores`, which a resumed run has from a checkpoint.
        forecast: Its `forecast_scores`, likewise.
        paths: From `Currents.drift`, if there was a release.
        name: What the title calls the tracks.
        warnings: For the top of the page.
        folder: The run's. The figures go into its `figures/`.
    """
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
        title=f"cgfilter: currents from {name}",
        notes=[*found.notes, _ABOUT_SCORES],
        tables=[
            uses_table(found.scores, clusters, forecast),
            skill_table(found),
            *fitted_tables(found),
        ],
        figures={key: _CAPTIONS[key] for key in drawn},
        warnings=warnings,
        lead=viewer(found.survey, found.maps, paths),
    )
