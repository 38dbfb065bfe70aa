"""Times of day, in columns apart from the date: `13:45:00`, `1:45 PM`, 1345, hours and minutes."""

import re

import numpy as np
import pandas as pd

from cgfilter.io.tracks import cells
from cgfilter.io.tracks.columns import words
from cgfilter.io.tracks.log import ReadingLog
from cgfilter.io.tracks.table import SourceTable
from cgfilter.io.tracks.zones import split_zone
from cgfilter.io.units import DAY, HOUR, MINUTE, seconds_in

Zoned = tuple[np.ndarray, pd.Categorical | str]
"""Seconds on some clock, with its zone for each row or for all; "" where none is named."""


def seconds_since_midnight(
    table: SourceTable, role: str, time_units: str | None, mark: str, log: ReadingLog
) -> Zoned:
    """Read a time of day, from the column of `role` and those that complete it.

    Args:
        table: The cells.
        role: "clock", "fix clock", or "hour", which goes with "minute" and perhaps "second".
        time_units: What the user says that numbers count, if anything.
        mark: The decimal mark.
        log: Where to say how numbers were understood.

    Returns:
        (row,) to the millisecond, NaN where it is missing; and the zones that the cells name.
    """
    rows = table.rows
    zone: pd.Categorical | str = ""
    has_am_pm = "half" in rows and role != "fix clock"  # that column is the message's
    am_pm = rows["half"].astype(str).str.strip().str[:1] if has_am_pm else None
    if role == "hour":
        hour, minute = table.numbers("hour", mark), table.numbers("minute", mark)
        second = table.numbers("second", mark) if "second" in rows else np.zeros(len(rows))
    elif cells.is_numeric(rows[role]):
        hour, minute, second = _from_numbers(table, role, time_units, mark, log)
    elif rows[role].dtype.kind == "m":
        return rows[role].dt.total_seconds().to_numpy(float), ""
    else:
        codes, text = cells.distinct(rows[role])
        text, zones = split_zone(text)
        parts = text.str.extract(cells.CLOCK + "$").fillna({2: "0"}).iloc[codes]
        numbers = (cells.plain_numbers(parts[n].str.replace(",", "."), ".") for n in range(3))
        hour, minute, second = numbers
        am_pm = parts[3] if am_pm is None else am_pm
        zone = zones[codes] if (zones != "").any() else ""
    if am_pm is not None:
        letter = am_pm.fillna("").str.lower().to_numpy(str)
        hour = np.select([letter == "a", letter == "p"], [hour % 12, hour % 12 + 12], hour)
    seconds = hour * HOUR + minute * MINUTE + second
    # A leap second is written as 60, and the end of a day as 24:00.
    valid = (np.minimum(minute, second) >= 0) & (minute < 60) & (second < 61)
    seconds = np.where(valid & (seconds >= 0) & (seconds <= DAY), seconds, np.nan)
    table.require_readable(role, seconds, "a time of day. Write times as 13:45:00")
    return np.round(seconds, 3), zone


def _from_numbers(
    table: SourceTable, role: str, time_units: str | None, mark: str, log: ReadingLog
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Hours, minutes and seconds from 134500, 1345, 13.75 or a spreadsheet's 0.573.

    The units or the header say which. Failing those, it is the shortest form that holds the largest
    number, and the widest one that has leading zeros.
    """
    values = table.numbers(role, mark)
    zero = np.zeros(len(values))
    if unit := seconds_in(time_units or table.units[role]):
        return values * unit / HOUR, zero, zero
    header = table.header(role).lower()
    largest = np.nanmax(values, initial=0)
    padded = cells.sample(table.rows[role]).str.extract(r"^(0\d*)")[0].fillna("")
    width = int(padded.str.len().to_numpy().max(initial=0))
    if "hhmmss" in header or ("hhmm" not in header and (largest > 2400 or width > len("hhmm"))):
        log.say("time", "times of day as hhmmss")
        return values // 10000, values // 100 % 100, values % 100
    if "hhmm" in header or largest > 24 or width > len("hh"):
        log.say("time", "times of day as hhmm")
        return values // 100, values % 100, zero
    named_hours = any(re.match(r"h(ou)?r|hh", word) for word in words(table.names[role]))
    in_days = largest <= 1 and not named_hours
    log.say("time", f"times of day in {'days' if in_days else 'hours'}")
    return values * (24 if in_days else 1), zero, zero
