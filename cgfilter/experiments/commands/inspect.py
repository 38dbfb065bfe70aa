"""How a file of tracks is understood, in words and in a picture, before anything is run on it."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
from matplotlib.figure import Figure

from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError
from cgfilter.evaluation.report import Report, Table
from cgfilter.evaluation.style import CYCLE, panels, save_figure
from cgfilter.experiments.commands.inspect_fields import describe_fields
from cgfilter.io.console import duration, print_facts, print_table
from cgfilter.io.tracks.cells import as_dates
from cgfilter.io.tracks.model_tracks import read_authors_file
from cgfilter.io.tracks.record import Tracks
from cgfilter.io.units import DAY

_MOST_LISTED = 10  # tracers in the table
_MOST_DRAWN, _MOST_FIXES = 300, 2000  # tracers in the figure, and fixes of each
_MOST_NAMED, _LONGEST_NAME = 25, 20  # tracers on its axis, and characters of each
_MOST_LEGS = 10**5  # that the median interval and speed are taken from
_POLAR = 80  # degrees: the figure is stretched no more than at this latitude
_CAPTION = "Left: the tracks, each with a dot at its first fix. Right: the times of the fixes."


def run(settings: Settings, folder: Path) -> dict[str, object]:
    """Print what was read, and write it with the picture."""
    for key in settings.experiment.keys() - {"name"}:
        raise InputError(f"There is no setting experiment.{key} for experiment=inspect.")
    if settings.observations.path is None and (fields := describe_fields(settings, None)):
        Report("cgfilter: gridded files", [], _printed(fields)).write(folder)
        return {"fields": fields}
    tracks = _read(settings)
    fields = describe_fields(settings, tracks)
    facts, tracers = [*tracks.understood.items(), *_extent(tracks)], _tracers(tracks)
    facts += [("dropped", f"{count:,} {reason}") for reason, count in tracks.dropped.items()]
    remarks = [
        *(("warning", text) for text in tracks.warnings),
        *(("note", text) for text in tracks.notes),
    ]
    print_facts([*facts, *remarks])
    print_table(*tracers)
    save_figure(_figure(tracks), folder, "tracks")
    title, tables = f"cgfilter: {settings.observations.name}", [Table(("", ""), facts), tracers]
    tables += _printed(fields)
    Report(title, [text for _, text in remarks], tables, {"tracks": _CAPTION}).write(folder)
    return {
        "tracers": len(np.unique(tracks.tracer)),
        "fixes": len(tracks),
        "units": tracks.units,
        "understood": dict(tracks.understood),
        "dropped": dict(tracks.dropped),
        "notes": list(tracks.notes),
        "warnings": list(tracks.warnings),
        "fields": fields,
    }


def _printed(fields: dict[str, dict[str, str]]) -> list[Table]:
    """Print how each gridded file was understood, and return the same as tables."""
    for key, facts in fields.items():
        print_facts([("setting", key), *facts.items()])
    return [Table((key, ""), list(facts.items())) for key, facts in fields.items()]


def _read(settings: Settings) -> Tracks:
    options = settings.observations
    if options.path is None:
        raise InputError("Name the file to inspect with observations.path or calibration.path.")
    if not options.is_authors_file:
        return options.tracks()
    file = read_authors_file(Path(options.path).expanduser(), options.dt or settings.dt)
    time, values = file.observations.times.numpy(), file.observations.values.numpy()
    position = values.reshape(len(time), -1, 2).swapaxes(0, 1)
    tracer, step = np.nonzero(np.isfinite(position).all(-1))
    ids, said = tuple(map(str, range(len(position)))), {"format": "the authors' xt and yt"}
    tracks = Tracks(ids, "model", tracer, time[step], position[tracer, step], understood=said)
    return tracks.within(options.window)


def _when(tracks: Tracks, time: float) -> str:
    if tracks.units == "model":
        return f"{time:g}"
    return str(as_dates(np.round([time]))[0])[:19].replace("T", " ")


def _where(tracks: Tracks, value: float, axis: int) -> str:
    if tracks.units != "degrees":
        return f"{value:.7g}" + " m" * (tracks.units == "metres")
    value = (value + 180) % 360 - 180
    positive, negative = ("N", "S") if axis else ("E", "W")
    return f"{abs(value):.4f}°{negative if value < 0 else positive}"


def _unwrapped(tracks: Tracks) -> np.ndarray:
    """The positions, with longitudes that do not jump where the tracks cross the date line."""
    position = tracks.position.copy()
    if tracks.units == "degrees" and np.ptp(position[:, 0] % 360) < np.ptp(position[:, 0]) - 1:
        position[:, 0] %= 360
    return position


def _extent(tracks: Tracks) -> list[tuple[str, str]]:
    """What shows a misreading at a glance: how many, when, where, how often and how fast."""
    model, position = tracks.units == "model", _unwrapped(tracks)
    ends = (position.min(0), position.max(0))
    where = (" to ".join(_where(tracks, end[axis], axis) for end in ends) for axis in (0, 1))
    when = " to ".join(_when(tracks, time) for time in (tracks.time.min(), tracks.time.max()))
    facts = [
        ("tracers", f"{len(np.unique(tracks.tracer)):,}, with {len(tracks):,} fixes"),
        ("when", when + (", in the model's units" if model else " UTC")),
        ("where", ", ".join(where)),
    ]
    if not len(legs := np.flatnonzero(tracks.joined)):
        return facts
    legs = legs[:: len(legs) // _MOST_LEGS + 1]
    start, end, intervals = position[legs], position[legs + 1], np.diff(tracks.time)[legs]
    if tracks.units == "degrees":
        lengths = pyproj.Geod(ellps="WGS84").inv(*start.T.tolist(), *end.T.tolist())[2]
    else:
        lengths = np.hypot(*(end - start).T)
    interval, speed = float(np.median(intervals)), np.median(lengths / intervals)
    return [
        *facts,
        ("median interval", f"{interval:g}" if model or interval < 1 else duration(interval)),
        ("median speed", f"{speed:.3g}" + " m/s" * (not model)),
    ]


def _tracers(tracks: Tracks) -> Table:
    numbers, firsts, counts = np.unique(tracks.tracer, return_index=True, return_counts=True)
    rows = []
    for number, first, count in list(zip(numbers, firsts, counts, strict=True))[:_MOST_LISTED]:
        kind = f" ({tracks.types[number]})" if tracks.types and tracks.types[number] else ""
        place = " ".join(_where(tracks, tracks.position[first, axis], axis) for axis in (0, 1))
        rows.append(
            [tracks.ids[number] + kind, f"{count:,}", _when(tracks, tracks.time[first]), place]
        )
    if len(numbers) > _MOST_LISTED:
        rows.append([f"{len(numbers) - _MOST_LISTED:,} more", "", "", ""])
    return Table(["id", "fixes", "first fix", "at"], rows)


def _figure(tracks: Tracks) -> Figure:
    figure, ((plan, timeline),) = panels(1, 2, 5.5, 4.5)
    position, model = _unwrapped(tracks), tracks.units == "model"
    elapsed = (tracks.time - tracks.time.min()) / (1 if model else DAY)
    by_tracer = list(pd.Series(tracks.tracer).groupby(tracks.tracer).indices.values())
    drawn = by_tracer[:: math.ceil(len(by_tracer) / _MOST_DRAWN)]
    for place, fixes in enumerate(drawn):
        fixes = fixes[:: len(fixes) // _MOST_FIXES + 1]
        colour = CYCLE[place % len(CYCLE)]
        line = {"ls": "", "marker": ","} if model else {"lw": 0.8}  # the model's tracks wrap around
        plan.plot(*position[fixes].T, color=colour, **line)
        plan.plot(*position[fixes[0]], "o", color=colour, ms=3)
        timeline.plot(elapsed[fixes], np.full(len(fixes), place), ".", color=colour, ms=2)
    labels = {"degrees": ("longitude (°E)", "latitude (°N)"), "metres": ("x (m)", "y (m)")}
    x, y = labels.get(tracks.units, ("x", "y"))
    plan.set(xlabel=x, ylabel=y, title=f"{len(drawn):,} of {len(by_tracer):,} tracers")
    latitude = min(_POLAR, abs(np.median(position[:, 1]))) if tracks.units == "degrees" else 0
    plan.set_aspect(1 / np.cos(np.radians(latitude)), adjustable="datalim")
    named = range(0, len(drawn), len(drawn) // _MOST_NAMED + 1)
    names = [tracks.ids[tracks.tracer[drawn[place][0]]][:_LONGEST_NAME] for place in named]
    timeline.set_yticks(named, names, parse_math=False, fontsize=8)
    timeline.set_xlabel(f"{'time' if model else 'days'} since {_when(tracks, tracks.time.min())}")
    timeline.invert_yaxis()
    return figure
