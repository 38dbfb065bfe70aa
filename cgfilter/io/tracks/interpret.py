"""From the cells of tables to tracks: their units, their ids, and which rows are fixes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from cgfilter.core.errors import InputError
from cgfilter.io.datasets import naming
from cgfilter.io.tracks import identity, times
from cgfilter.io.tracks.along.names import VECTORS
from cgfilter.io.tracks.along.values import QuantityReader
from cgfilter.io.tracks.columns import listed
from cgfilter.io.tracks.log import ReadingLog
from cgfilter.io.tracks.options import Options
from cgfilter.io.tracks.positions import decimal_mark, positions, units_of
from cgfilter.io.tracks.record import Tracks
from cgfilter.io.tracks.rivals import is_rival
from cgfilter.io.tracks.table import Quantity, SourceTable, joined
from cgfilter.io.tracks.validity import complete, in_order, unflagged

_LABELS = ("id", "type", "source", "flagged")
# The model's square is 2 pi wide and its steps are short. Unlabelled tracks whose median coordinate
# or interval is above these are more likely in metres, degrees or seconds.
_LARGEST_MODEL_COORDINATE = 100
_LONGEST_MODEL_INTERVAL = 1


def tracks_in(tables: Sequence[SourceTable], options: Options) -> Tracks:
    """The valid fixes of all the tables, in order."""
    log = ReadingLog()
    units, fixes = _all_fixes(tables, options, log, tracked=True)
    time, position = fixes["time"].to_numpy(), fixes[["x", "y"]].to_numpy()
    ids, files = fixes["id"].array, fixes["source"].array
    if len(files.categories) > 1:
        ids = identity.across_files(ids, files, time, position, log)
    tracer, count = ids.codes.astype(np.int64), len(ids.categories)
    types = _types(fixes["type"].array, tracer, count, log)
    tracks = Tracks(
        tuple(ids.categories),
        units,
        tracer,
        time,
        position,
        notes=tuple(log.notes),
        types=types,
        understood=log.summary(),
        along=_along(fixes),
        warnings=tuple(log.warnings),
    )
    # Rows with neither a time nor a position only fill out an array, and are not counted as lost.
    padding = np.isnan(position).all(-1) & np.isnan(time)
    tracks = unflagged(tracks.take(~padding), fixes["flagged"].array[~padding])
    tracks = _without_blank_quantities(in_order(complete(tracks)))
    if units == "model" and options.units is None:
        _require_model_scale(tracks)
    kept, tracer = np.unique(tracks.tracer, return_inverse=True)  # a row of totals is no tracer
    types = types and tuple(types[number] for number in kept)
    return replace(tracks, ids=tuple(tracks.ids[n] for n in kept), tracer=tracer, types=types)


def points_in(tables: Sequence[SourceTable], options: Options) -> Tracks:
    """Each row as a tracer of its own, with one fix."""
    log = ReadingLog()
    units, fixes = _all_fixes(tables, options, log, tracked=False)
    values, rows = fixes[["time", "x", "y"]].to_numpy(), np.arange(len(fixes))
    if len(invalid := rows[~np.isfinite(values).all(-1)]):
        raise InputError(f"Row {invalid[0] + 1} has no valid time or position. Mend or remove it.")
    types = _types(fixes["type"].array, rows, len(rows), log)
    ids, time, position = tuple(map(str, rows)), values[:, 0], values[:, 1:]
    return Tracks(ids, units, rows, time, position, types=types, along=_along(fixes))


def readings_in(tables: Sequence[SourceTable], options: Options) -> Tracks:
    """Each row of current meters that has a depth and a velocity, as a tracer of its own."""
    log = ReadingLog()
    units, fixes = _all_fixes(tables, options, log, tracked=False)
    along, rows = _along(fixes), np.arange(len(fixes))
    if missing := [name for name in ("depth", "u", "v") if name not in along]:
        raise InputError(
            f"It has no values for {listed(missing)}. Meters need the columns time, lon, lat, "
            "depth, u and v."
        )
    time, position = fixes["time"].to_numpy(), fixes[["x", "y"]].to_numpy()
    readings = Tracks(
        (),
        units,
        rows,
        time,
        position,
        notes=tuple(log.notes),
        understood=log.summary(),
        along=along,
        warnings=tuple(log.warnings),
    )
    readings = unflagged(readings, fixes["flagged"].array)
    speed = np.hypot(readings.along["u"], readings.along["v"])
    readings = readings.without(np.isnan(speed), "without a velocity")
    readings = complete(readings.without(np.isnan(readings.along["depth"]), "without a depth"))
    rows = np.arange(len(readings))
    return replace(readings, ids=tuple(map(str, rows)), tracer=rows)


def _without_blank_quantities(tracks: Tracks) -> Tracks:
    """A quantity may have had values only in rows that were no fixes, as Argo's pressure has."""
    blank = {name for name, values in tracks.along.items() if np.isnan(values).all()}
    blank |= {name for pair in VECTORS.values() if blank & {*pair} for name in pair}
    return replace(tracks, along={k: v for k, v in tracks.along.items() if k not in blank})


def _along(fixes: pd.DataFrame) -> dict[str, np.ndarray]:
    names = [name for name in fixes if name not in ("time", "x", "y", *_LABELS)]
    return {name: fixes[name].to_numpy() for name in names}


def _all_fixes(
    tables: Sequence[SourceTable], options: Options, log: ReadingLog, *, tracked: bool
) -> tuple[str, pd.DataFrame]:
    """The units, and a row for each row: its time, x and y, its labels and its quantities.

    The rows are `tracked` if they follow tracers, and are not points or readings.
    """
    parts, units = [], {}
    for table in joined(table for table in tables if len(table.rows)):
        files = listed(table.rows["source"].cat.categories[:3]) if table.source else ""
        with naming(files):
            kind = units_of(table, options)
            parts.append(_fixes(table, kind, options, log, tracked=tracked))
        units[kind] = table.source
    if not parts:
        raise InputError("It has no rows.")
    if len(units) > 1:
        (first, one), (second, other), *_ = units.items()
        raise InputError(f"{one} is in {first}, but {other} in {second}. Convert one of them.")
    fixes = pd.concat([part.drop(columns=list(_LABELS)) for part in parts], ignore_index=True)
    for role in _LABELS:
        fixes[role] = union_categoricals([part[role] for part in parts], sort_categories=True)
    return kind, fixes


def _fixes(
    table: SourceTable, units: str, options: Options, log: ReadingLog, *, tracked: bool
) -> pd.DataFrame:
    """The rows of one table, as `_all_fixes` gives them."""
    rows, names = table.rows, dict(table.names)
    log.note(*table.notes)
    for warning in table.warnings:
        log.warn(warning)
    log.say("format", table.format)
    log.say("time", times.described(table))

    mark = decimal_mark(table, options, units)
    reader = times.TimeReader(table, options, mark, log)
    time = reader.as_numbers() if units == "model" else reader.in_utc()
    position = positions(table, options, units, mark, log)
    _say_choices(table, log)

    if "id" not in rows and (name := identity.choose_id(table.spare, time, position, log)):
        rows, names["id"] = rows.assign(id=table.spare[name]), name
    if "id" in rows:
        log.say("id", repr(names["id"]) if "id" in names else "the order of the trajectories")
    elif table.source:
        log.say("id", "the name of each file, sheet or structure")
    elif tracked:
        log.note("No column holds an id, so all fixes are taken as one tracer's.")
    if "type" in rows:
        log.say("type", repr(names["type"]))

    fixes = pd.DataFrame({"time": time, "x": position[:, 0], "y": position[:, 1]})
    for role, default in (("id", "0"), ("type", ""), ("source", ""), ("flagged", "")):
        column = rows.get(role, rows["source"] if role == "id" and table.source else None)
        if column is None:
            column = pd.Series(pd.Categorical([default]).repeat(len(rows)))
        fixes[role] = identity.as_labels(column)
    dates = partial(_other_dates, table, options, mark)
    along = QuantityReader(table, mark, log, fixes if tracked else None, dates).read()
    used = {names.get("id"), *log.used, *table.flags}
    if unused := [name for name in table.unused if name not in used and name.strip()]:
        log.say("not used", listed(unused))
    return fixes.assign(**along)


def _say_choices(table: SourceTable, log: ReadingLog) -> None:
    """Which time and position were chosen over which, and which flags were read."""
    for role in ("time", "x", "y"):
        roles = ("fix clock", "time", "day") if role == "time" else (role,)
        chosen = next(table.names[one] for one in roles if one in table.names)
        passed = [*table.unused, *filter(None, [table.names.get("report day")])]
        rivals = [name for name in passed if is_rival(name, role) and "drog" not in name.lower()]
        log.prefer(role, chosen, rivals)
    if table.flags:
        log.say("quality", listed(table.flags))


def _other_dates(
    table: SourceTable, options: Options, mark: str, column: Quantity, values: pd.Series
) -> np.ndarray:
    """A further column of dates, in seconds since 1970. It is read as the fixes' times are."""
    units = column.units or table.units.get("time", "")
    rows = pd.DataFrame({"time": values})
    alone = replace(table, rows=rows, names={"time": column.name}, units={"time": units})
    return times.TimeReader(alone, options, mark, ReadingLog()).in_utc()


def _types(
    kinds: pd.Categorical, tracer: np.ndarray, count: int, log: ReadingLog
) -> tuple[str, ...] | None:
    """Each tracer's kind. A column that changes along a track says something else."""
    known = (kinds.codes >= 0) & (tracer >= 0)
    own = np.full(count, -1)
    own[tracer[known]] = kinds.codes[known]
    if (own[tracer[known]] != kinds.codes[known]).any():
        log.note("The type changes along a track, so it is not taken as a kind of buoy.")
        return None
    return tuple(np.append(kinds.categories, "")[own]) if known.any() else None


def _require_model_scale(tracks: Tracks) -> None:
    """Bare x and y are taken as the model's only if they look it."""
    intervals = np.diff(tracks.time)[tracks.joined]
    too_far = np.median(np.abs(tracks.position)) > _LARGEST_MODEL_COORDINATE
    too_slow = len(intervals) and np.median(intervals) > _LONGEST_MODEL_INTERVAL
    if too_far or too_slow:
        raise InputError(
            "Its positions and times have no units, and are too large for the model's. Set "
            "observations.units=degrees, metres or km with observations.time_units, or "
            "observations.units=model."
        )
