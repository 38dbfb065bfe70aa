"""A run on tracks in physical units: maps of the current, and their report."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Final

import numpy as np

from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError
from cgfilter.evaluation.report import Report, Table, cell
from cgfilter.evaluation.style import save_figure
from cgfilter.io.console import print_table, progress_bar, say
from cgfilter.io.resources import Stopwatch
from cgfilter.io.store.objects import save
from cgfilter.io.store.results import write_dataset
from cgfilter.io.tracks.cells import as_dates
from cgfilter.io.tracks.record import Tracks
from cgfilter.ocean import figures as current_figures
from cgfilter.ocean.currents import Currents, estimate
from cgfilter.ocean.model import kept_steps
from cgfilter.ocean.notes import span
from cgfilter.ocean.skill import skill

_MOST_ROWS = 12
_SCORES: Final = ("skill", "others_mean_skill", "rmse", "coverage_90")
_CAPTIONS = {
    "currents": "The top layer's estimated current and its error, with the recent tracks.",
    "informed": "Where the tracks inform the eddies of the top layer. Where it is white, the map "
    "shows only the prior and the uniform current.",
    "held_out": "Left: the held-out tracer with the longest record. Right: all held-out tracers.",
    "layers": "Every layer. Where the error is as dark as the speed, the estimate says little.",
}
_PARAMETERS: dict[str, tuple[str, Callable[[float], str]]] = {
    "current_speed": ("uniform current, rms of a component", "{:.3f} m/s".format),
    "current_time": ("its decorrelation time", span),
    "eddy_speed": ("eddies, rms of a component", "{:.3f} m/s".format),
    "eddy_length": ("their length scale", lambda metres: f"{metres / 1e3:,.1f} km"),
    "eddy_time": ("their decorrelation time", span),
    "slope": ("slope of their energy spectrum", "-{:.1f}".format),
    "unresolved_speed": ("finer flow than the maps resolve", "{:.3f} m/s".format),
    "noise": ("noise of a tracer's velocity", "{:.3f} m/s".format),
    "inflation": ("factor on those two variances, for errors that persist", "{:g}".format),
}


def run(settings: Settings, tracks: Tracks, folder: Path) -> dict[str, object]:
    """Fill `folder`, and return the metrics."""
    if settings.flow.topography_path is not None:
        raise InputError(
            "flow.topography_path is for flows in the model's units. For these tracks a bottom "
            "counts through model output that has it: give that as calibration.path."
        )
    watch = Stopwatch()

    @contextmanager
    def phase(description: str, total: int) -> Iterator[Callable[[int], None]]:
        with progress_bar(description, total) as advance:
            yield advance
        watch.lap(description.lower())

    holdout, source = settings.observations.holdout, settings.calibration.path
    device = settings.torch_device()
    found = estimate(tracks, settings.ocean, holdout, source, settings.seed, device, phase)
    write_dataset(folder / "posterior.nc", found.maps)
    save(found.calibration, folder / "calibration.npz")
    report = _report(found, Path(str(settings.observations.path)).name, folder)
    report.write(folder)
    for note in report.notes:
        say(note)
    print_table(report.tables[0].header, report.tables[0].rows[:1])
    legs = found.survey.legs
    return {
        "steps": len(kept_steps(legs)),
        "seconds": watch.seconds,
        "holdout_skill": found.scores["skill"],
        "holdout": found.scores,
        "tracers": len(np.unique(legs.tracer)),
        "step_seconds": legs.step,
        "dropped": found.dropped,
        "calibration": found.calibration.parameters(),
        "warnings": found.warnings,
    }


def _report(found: Currents, name: str, folder: Path) -> Report:
    legs = found.survey.legs
    lines, times = _lines(found), as_dates(legs.origin + legs.index * legs.step)
    drawn = {
        "currents": current_figures.currents(found.maps, lines, times),
        "informed": current_figures.informed(found.maps, lines),
        "held_out": current_figures.held_out(found.held_out),
        "layers": current_figures.layers(found.maps),
    }
    for key, figure in drawn.items():
        save_figure(figure, folder, key)
    values = found.calibration.parameters()
    fitted = [
        [text, show(values[key])] for key, (text, show) in _PARAMETERS.items() if key in values
    ]
    notes = [*(f"Warning: {warning}" for warning in found.warnings), *found.notes]
    notes.append("A skill is the share of the held-out velocities' variance that is predicted.")
    tables = [_skill_table(found), Table(["calibration", ""], fitted)]
    return Report(f"cgfilter: currents from {name}", notes, tables, _CAPTIONS)


def _lines(found: Currents) -> np.ndarray:
    """Each leg's two ends, in the coordinates of the figures."""
    area = found.survey
    ends = area.legs.middle[:, None] + area.legs.chord[:, None] * [[-0.5], [0.5]]
    if area.plane.origin is None or not current_figures.in_degrees(found.maps):
        return ends / 1e3
    return area.plane.from_metres(ends)


def _skill_table(found: Currents) -> Table:
    scores = [("all", found.scores)]
    if found.held_out["id"].nunique() <= _MOST_ROWS:
        scores += [(str(name), skill(rows)) for name, rows in found.held_out.groupby("id")]
    rows = [
        [name, f"{one['velocities']:,}", *(cell(one[key]) for key in _SCORES)]
        for name, one in scores
    ]
    header = ["held out", "velocities", "skill", "skill of the others' mean", "error (m/s)"]
    return Table([*header, "90% interval covers"], rows)
