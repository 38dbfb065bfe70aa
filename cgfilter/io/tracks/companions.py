"""The columns that complete a time or an angle: a time of day, minutes of arc, a hemisphere."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks import cells
from cgfilter.io.tracks.calendars import has_origin
from cgfilter.io.tracks.columns import (
    angle_part,
    bare_angle_part,
    date_parts,
    is_yearday,
    listed,
    words,
)
from cgfilter.io.tracks.rivals import Standing, highest, standing
from cgfilter.io.tracks.zones import zone_in, zone_of

CLOCK = (
    r"(?i)^(?:(?:1899-12-3[01]|19(?:00|04|70)-01-01)[ T]|0 days )?(\d\d?)[:h](\d\d)"
    r"(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
)
"""A time of day, which a spreadsheet may have put on its day zero."""

_SIDES = {"x": r"(?i)[NS]?[EW]|east|west", "y": r"(?i)[NS][EW]?|north|south"}
_HEMISPHERE = r"(?i)hem|quadrant|north.*south|east.*west|(^|[\W_])(n.?s|e.?w|w.?e)($|[\W_])"
_BEARINGS = r"(?i)wind|wave|swell|current|head|course|bearing|cog|compass|stat|flag|qual"


def angle_columns(frame: pd.DataFrame, names: Mapping[str, str]) -> dict[str, str]:
    """Roles such as `x minutes`, `x seconds` and `x side`.

    `x candidate` is a column that looks like the hemisphere, but whose name does not say so.
    """
    found: dict[str, str] = {}
    order = list(frame.columns)
    free = [name for name in order if name not in names.values()]
    for axis in "xy":
        sided = [name for name in free if _holds_sides(frame[name], axis)]
        parts = {part: name for name in free[::-1] if (part := angle_part(name, axis))}
        for name in order[order.index(names[axis]) + 1 :]:  # `Latitude, Minutes, Direction`
            part = angle_part(name, axis) or (bare_angle_part(name) if words(name) else "side")
            if part is None or name not in free or (part == "side" and name not in sided):
                break
            parts.setdefault(part, name)
        whole = cells.sample(frame[names[axis]]).str.fullmatch(r"\D*\d+([.,]0*)?\D*").all()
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
    """The roles that make up the time. `units` are those of `names["time"]`, which may be `named`.

    The day is `time`, or `year`, `month` and `day`, or `year` and its day in `time`. Within it come
    `clock`, or `hour`, `minute` and `second`; and perhaps `half`, for AM and PM, and `zone`.
    """
    free = [name for name in frame.columns if name not in names.values()]
    parts, main = date_parts(free), names.get("time")
    if "zone" in parts and words(parts["zone"]) == ["zone"]:  # or UTM's
        texts = cells.sample(frame[parts["zone"]])
        if not (texts.str.contains("[-+A-Za-z]").all() and all(map(zone_of, texts.unique()))):
            del parts["zone"]
    extras = {role: parts[role] for role in ("zone", "half") if role in parts}
    year = {role: parts[role] for role in ("year",) if role in parts}
    dated = _day_in_parts(parts, free)
    if main is None or "date" in names:
        day = {"time": names["date"]} if "date" in names else dated or _only_days(parts)
        return day | ({"clock": main} if main else _clock(frame, free, parts, day)) | extras
    if holds_clocks(frame[main]):
        day = _date_beside(main, free) or dated
        if not day and frame[main].dtype.kind != "m":
            raise InputError(
                f"{main!r} holds times of day, but nothing holds the date. Name that with "
                "observations.columns.date."
            )
        return (day | {"clock": main} if day else {"time": main}) | extras
    day = {"time": main} | (year if is_yearday(f"{main} {units}") else {})
    # Beside the day of the fix, with its fraction, the hour and the minute are the message's.
    of_fix = standing(main, "time") == Standing.FIX
    to_the_minute = len(day) > 1 and {"hour", "minute"} <= parts.keys() and not of_fix
    if to_the_minute or holds_days(frame[main], f"{main} {units}"):
        return day | _clock(frame, free, parts, day) | extras
    if cells.is_numeric(frame[main]) and not has_origin(units) and len(day) == 1:
        if dated and "hour" in parts and not named:
            return dated | _clock(frame, free, parts, dated) | extras
        beside = _date_beside(main, free) or dated
        if beside and _counts_within_days(frame, main, beside):
            return beside | {"clock": main} | extras
    return day | extras


def _holds_sides(column: pd.Series, axis: str) -> bool:
    if column.dtype.kind != "O":
        return False
    sides = cells.sample(column).str.fullmatch(_SIDES[axis])
    return bool(len(sides) and sides.mean() > 0.9)


def holds_clocks(column: pd.Series) -> bool:
    """Whether the column has times of day, and no dates."""
    if column.dtype.kind in "fiub":
        return False
    if column.dtype.kind == "m":
        return bool(column.max() < pd.Timedelta(days=1))
    texts = cells.sample(column)
    if column.dtype.kind == "M" or texts.str.startswith("19").all():
        texts = texts[texts.str.match(r"1899|190") | ~texts.str.match(r"\d{4}-")]
    return bool(len(texts) and texts.str.match(CLOCK).mean() > 0.5)


def holds_days(column: pd.Series, name: str) -> bool:
    """Whether the column has no time of day."""
    texts = cells.sample(column)
    if cells.is_numeric(column):
        counts_days = "date" in words(name) or is_yearday(name) or cells.is_compact_date(column)
        return counts_days and bool(texts.str.fullmatch(r"\d{1,8}([.,]0*)?").all())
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


def _rest(name: str) -> set[str]:
    return set(words(name, bracketed=True)) - {"date", "time"}


def _date_beside(clock: str, free: list[str]) -> dict[str, str]:
    """The column of dates that goes with one of times: `GPS date` with `GPS time`."""
    dates = [name for name in free if "date" in words(name)]
    matching = [name for name in dates if _rest(name) == _rest(clock)]
    dates = matching or [name for name in dates if words(name) == ["date"]] or dates
    dates = highest(dates, "time")
    if len(dates) > 1:
        raise InputError(
            f"Each of {listed(dates)} could be the date. Name one with observations.columns.date."
        )
    return {"time": dates[0]} if dates else {}


def _clock(
    frame: pd.DataFrame, free: list[str], parts: Mapping[str, str], day: Mapping[str, str]
) -> dict[str, str]:
    if {"hour", "minute"} <= parts.keys():
        return {role: parts[role] for role in ("hour", "minute", "second") if role in parts}
    clocks = [name for name in free if name == parts.get("hour") or holds_clocks(frame[name])]
    zone = zone_in(day.get("time", ""))
    clocks = highest([name for name in clocks if zone_in(name) == zone] or clocks, "time")
    if len(clocks) > 1:
        raise InputError(
            f"Each of {listed(clocks)} could be the time of day. Name one with "
            "observations.columns.time."
        )
    return {"clock": clocks[0]} if clocks else {}


def _counts_within_days(frame: pd.DataFrame, name: str, day: Mapping[str, str]) -> bool:
    """Whether numbers beside a date are times of day, and not a count that runs on through it."""
    if "time" in day and not holds_days(frame[day["time"]], f"{day['time']} date"):
        return False
    values = pd.Series(cells.plain_numbers(frame[name], ","), frame.index)
    values = values.fillna(pd.Series(cells.plain_numbers(frame[name], "."), frame.index))
    if not values.median() <= 240000:
        return False
    spans = values.groupby([frame[column] for column in day.values()]).agg(["min", "max"]).dropna()
    first, last = spans.sort_values("min").to_numpy().T
    in_turn = len(spans) > 1 and (first[1:] > last[:-1]).all()
    return not (in_turn and np.all(np.diff(values.dropna().to_numpy()[:2000]) >= 0))
