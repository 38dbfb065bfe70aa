"""The columns that complete a time or an angle: a time of day, minutes of arc, a hemisphere."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.dates import has_origin
from cgfilter.io.tracks import cells
from cgfilter.io.tracks.columns import (
    ambiguous,
    angle_part,
    bare_angle_part,
    date_parts,
    is_yearday,
    words,
)
from cgfilter.io.tracks.rivals import Precedence, highest, precedence
from cgfilter.io.tracks.zones import zone_in, zone_of

# The cells of a column of hemispheres. One column may serve both angles, with `NW`.
_SIDES = {"x": r"(?i)[NS]?[EW]|east|west", "y": r"(?i)[NS][EW]?|north|south"}
_SIDES_SHARE = 0.9  # of the cells, which leaves room for strays such as a repeated header
# The name of such a column: `Hemisphere`, `N/S`, `lon_ew`.
_HEMISPHERE = r"(?i)hem|quadrant|north.*south|east.*west|(^|[\W_])(n.?s|e.?w|w.?e)($|[\W_])"
# Names that give another reason for such letters: `Wind direction`, `Status`.
_BEARINGS = r"(?i)wind|wave|swell|current|head|course|bearing|cog|compass|stat|flag|qual"
_WHOLE_DEGREES = r"\D*\d+([.,]0*)?\D*"  # `48`, `-48.0`, `48°N`
_LARGEST_CLOCK = 240000  # midnight as hhmmss
_ROWS_COMPARED = 2000  # to see whether numbers only ever rise


def angle_columns(frame: pd.DataFrame, names: Mapping[str, str]) -> dict[str, str]:
    """Roles such as `x minutes`, `x seconds` and `x side`.

    `x candidate` is a column that looks like the hemisphere, but whose name does not say so.
    """
    found: dict[str, str] = {}
    order = list(frame.columns)
    free = [name for name in order if name not in names.values()]
    for axis in "xy":
        sided = [name for name in free if _holds_sides(frame[name], axis)]
        # Parts that name their angle, as `lat_min` does. Of two alike, the first is kept.
        parts = {part: name for name in free[::-1] if (part := angle_part(name, axis))}
        # Parts that only follow it, as in `Latitude, Minutes, Direction`.
        for name in order[order.index(names[axis]) + 1 :]:
            part = angle_part(name, axis) or (bare_angle_part(name) if words(name) else "side")
            if part is None or name not in free or (part == "side" and name not in sided):
                break
            parts.setdefault(part, name)
        whole = cells.sample(frame[names[axis]]).str.fullmatch(_WHOLE_DEGREES).all()
        if not (whole and "minutes" in parts):  # decimal degrees are complete
            parts = {part: name for part, name in parts.items() if part == "side"}
        named = [name for name in sided if re.search(_HEMISPHERE, name)]
        unexplained = [name for name in sided if not re.search(_BEARINGS, name)]
        if "side" not in parts and (named or unexplained):
            parts["side" if named else "candidate"] = (named or unexplained)[0]
        found |= {f"{axis} {part}": name for part, name in parts.items()}
    return found


def time_columns(
    frame: pd.DataFrame, names: Mapping[str, str], units: str, *, named: bool
) -> dict[str, str]:
    """The roles that make up the time, each with its column's name.

    The day is `time`, or `year`, `month` and `day`, or `year` and its day in `time`. Within it come
    `clock`, or `hour`, `minute` and `second`; and perhaps `half`, for AM and PM, and `zone`.

    Args:
        frame: The cells.
        names: The roles that are known. `time` among them is the main column here.
        units: Those of the main column.
        named: Whether it was chosen for certain, so that a date in parts does not replace it.
    """
    free = [name for name in frame.columns if name not in names.values()]
    parts = date_parts(free)
    main = names.get("time")
    if "zone" in parts and words(parts["zone"]) == ["zone"]:  # or UTM's
        texts = cells.sample(frame[parts["zone"]])
        if not (texts.str.contains("[-+A-Za-z]").all() and all(map(zone_of, texts.unique()))):
            del parts["zone"]
    extras = {role: parts[role] for role in ("zone", "half") if role in parts}
    year = {role: parts[role] for role in ("year",) if role in parts}
    day_parts = _day_in_parts(parts, free)
    # The day is elsewhere, and the main column, if there is one, has the time of day.
    if main is None or "date" in names:
        day = {"time": names["date"]} if "date" in names else day_parts or _only_days(parts)
        return day | ({"clock": main} if main else _clock_columns(frame, free, parts, day)) | extras
    # The main column has times of day, so the day must be found.
    if holds_clocks(frame[main]):
        day = _date_beside(main, free) or day_parts
        if not day and frame[main].dtype.kind != "m":
            raise InputError(
                f"{main!r} holds times of day, but nothing holds the date. Name that with "
                "observations.columns.date."
            )
        return (day | {"clock": main} if day else {"time": main}) | extras
    # The main column has the day, and perhaps no more.
    day = {"time": main} | (year if is_yearday(f"{main} {units}") else {})
    # Beside the day of the fix, with its fraction, the hour and the minute are the message's.
    of_fix = precedence(main, "time") == Precedence.FIX
    to_the_minute = len(day) > 1 and {"hour", "minute"} <= parts.keys() and not of_fix
    if to_the_minute or holds_days(frame[main], f"{main} {units}"):
        return day | _clock_columns(frame, free, parts, day) | extras
    # The main column has bare numbers, which a date beside them may replace or explain.
    if cells.is_numeric(frame[main]) and not has_origin(units) and len(day) == 1:
        if day_parts and "hour" in parts and not named:
            return day_parts | _clock_columns(frame, free, parts, day_parts) | extras
        beside = _date_beside(main, free) or day_parts
        if beside and _counts_within_days(frame, main, beside):
            return beside | {"clock": main} | extras
    return day | extras


def _holds_sides(column: pd.Series, axis: str) -> bool:
    if column.dtype.kind != "O":
        return False
    sides = cells.sample(column).str.fullmatch(_SIDES[axis])
    return bool(len(sides) and sides.mean() > _SIDES_SHARE)


def holds_clocks(column: pd.Series) -> bool:
    """Whether the column has times of day, and no dates."""
    if column.dtype.kind in "fiub":
        return False
    if column.dtype.kind == "m":
        return bool(column.max() < pd.Timedelta(days=1))
    texts = cells.sample(column)
    if column.dtype.kind == "M" or texts.str.startswith("19").all():
        # Of whole dates, only a spreadsheet's day zero counts. 1970-01-01 may be a real day.
        texts = texts[texts.str.match(r"1899|190") | ~texts.str.match(r"\d{4}-")]
    return bool(len(texts) and texts.str.match(cells.CLOCK).mean() > 0.5)


def holds_days(column: pd.Series, name: str) -> bool:
    """Whether the column has no time of day."""
    texts = cells.sample(column)
    if cells.is_numeric(column):
        counts_days = "date" in words(name) or is_yearday(name) or cells.is_compact_date(column)
        return counts_days and bool(texts.str.fullmatch(r"\d{1,8}([.,]0*)?").all())
    # Midnight does not count, since spreadsheets add it to a plain date.
    timed = texts.str.replace(r"[ T]0?0:00(:00)?.*", "", regex=True).str.contains(r"\d[:T]\d")
    return column.dtype.kind != "m" and not timed.any()


def _day_in_parts(parts: Mapping[str, str], free: list[str]) -> dict[str, str]:
    if {"year", "month", "day"} <= parts.keys():
        return {role: parts[role] for role in ("year", "month", "day")}
    days = [name for name in free if is_yearday(name) or name == parts.get("day")]
    if "year" in parts and "month" not in parts and days:
        return {"year": parts["year"], "time": days[0]}
    return {}


def _only_days(parts: Mapping[str, str]) -> dict[str, str]:
    if "month" in parts:
        raise InputError("It has months and days, but no year. Add a column named year.")
    return {"time": parts["day"]}


def _qualifiers(name: str) -> set[str]:
    """The words that tell one date or time from another: `gps` of `GPS date`."""
    return set(words(name, bracketed=True)) - {"date", "time"}


def _date_beside(clock: str, free: list[str]) -> dict[str, str]:
    """The column of dates that goes with one of times: `GPS date` with `GPS time`."""
    dates = [name for name in free if "date" in words(name)]
    matching = [name for name in dates if _qualifiers(name) == _qualifiers(clock)]
    dates = matching or [name for name in dates if words(name) == ["date"]] or dates
    dates = highest(dates, "time")
    if len(dates) > 1:
        raise ambiguous(dates, "date", "date")
    return {"time": dates[0]} if dates else {}


def _clock_columns(
    frame: pd.DataFrame, free: list[str], parts: Mapping[str, str], day: Mapping[str, str]
) -> dict[str, str]:
    """The roles of the time of day that goes with the roles `day`; none if there is none."""
    if {"hour", "minute"} <= parts.keys():
        return {role: parts[role] for role in ("hour", "minute", "second") if role in parts}
    clocks = [name for name in free if name == parts.get("hour") or holds_clocks(frame[name])]
    # Beside `Date (UTC)`, `Time (UTC)` goes before `Time (local)`.
    zone = zone_in(day.get("time", ""))
    clocks = highest([name for name in clocks if zone_in(name) == zone] or clocks, "time")
    if len(clocks) > 1:
        raise ambiguous(clocks, "time of day", "time")
    return {"clock": clocks[0]} if clocks else {}


def _counts_within_days(frame: pd.DataFrame, name: str, day: Mapping[str, str]) -> bool:
    """Whether numbers beside a date are times of day, and not a count that runs on through it."""
    if "time" in day and not holds_days(frame[day["time"]], f"{day['time']} date"):
        return False
    values = pd.Series(cells.plain_numbers(frame[name], ","), frame.index)
    values = values.fillna(pd.Series(cells.plain_numbers(frame[name], "."), frame.index))
    if not values.median() <= _LARGEST_CLOCK:
        return False
    # A running count rises from row to row, and each day's values lie above the last day's.
    spans = values.groupby([frame[column] for column in day.values()]).agg(["min", "max"]).dropna()
    first, last = spans.sort_values("min").to_numpy().T
    in_turn = len(spans) > 1 and (first[1:] > last[:-1]).all()
    return not (in_turn and np.all(np.diff(values.dropna().to_numpy()[:_ROWS_COMPARED]) >= 0))
