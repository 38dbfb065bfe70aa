"""Times that are counted: CF's `days since ...` in any calendar, and programs' day numbers."""

import re
import warnings
from datetime import timedelta
from typing import NamedTuple

import cftime
import numpy as np

from cgfilter.core.errors import InputError
from cgfilter.io.dates import REAL_CALENDARS, start_of_month, unit_and_origin
from cgfilter.io.units import DAY, seconds_in

CENTURY = 36525 * DAY

RECENT = (3e8, 4e9)
"""Seconds since 1970 of the years 1979 to 2096. A bare number is only taken for a date in them."""

FARTHEST = 8e9
"""Seconds either side of 1970, the years 1716 to 2223: within what pandas holds in nanoseconds."""

# The groups are the year, month, day, hour, minute, second and zone, and all but the year may be
# missing: `1950`, `1-1-1 00:00:0.0`, `2020-01-31T12:00Z`, `1990/1/1 0:0:0 -6:00`.
_ORIGIN = re.compile(
    r"(\d{3,4}|\d(?=-))(?:[-/](\d\d?)(?:[-/](\d\d?)"
    r"(?:[ T_]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?)?)?(?:(?=[-+Z ]) *(.+))?"
)
_DAY_ZERO = re.compile(r"0+-0?[01]-0+\b")  # `0000-01-00`, which MATLAB's day numbers count from
_UNDER_A_MONTH = 27 * DAY  # real months and years vary in length, so they are no units


class TimeScale(NamedTuple):
    """A well-known count of time: its unit in seconds, and its value on 1 January 1970."""

    unit: float
    in_1970: float
    hint: str
    """Matches the names of the columns that hold it."""
    title: str

    def seconds(self, values: np.ndarray) -> np.ndarray:
        """Since 1970."""
        return (values - self.in_1970) * self.unit


_UNIX = "stamp|unix|epoch|pos|fix|json"
TIME_SCALES = {
    "unix": TimeScale(1, 0, _UNIX, "Unix time"),
    "unix_ms": TimeScale(1e-3, 0, _UNIX, "Unix time in milliseconds"),
    "matlab": TimeScale(DAY, 719529, "date|matlab|mtime|serial", "MATLAB's day numbers"),
    "excel": TimeScale(DAY, 25569, "date|excel|serial", "Excel's day numbers"),
    "julian": TimeScale(DAY, 2440587.5, "jd|jul", "Julian dates"),
    "mjd": TimeScale(DAY, 40587, "mjd|modified", "modified Julian dates"),
}


def since_1970(values: np.ndarray, units: str, calendar: str) -> tuple[np.ndarray, str]:
    """Seconds, on the clock of the origin in `units`; and that origin's zone, or "".

    The first time keeps its date, and every interval keeps its length. In a model's calendar the
    two cannot both hold for later times, and it is the intervals that velocities come from.
    """
    unit = seconds_in(units, calendar)
    _, origin = unit_and_origin(units)
    if unit is not None and _DAY_ZERO.match(origin):
        return TIME_SCALES["matlab"].seconds(values * unit / DAY), ""
    origin = re.sub(r"^(\d{4})(\d\d)(\d\d)\b", r"\1-\2-\3", origin)  # as in 20200131
    parts = _ORIGIN.fullmatch(origin)
    if unit is None or parts is None or (unit > _UNDER_A_MONTH and calendar in REAL_CALENDARS):
        raise _unreadable(units, calendar)
    year, month, day = (int(part or 1) for part in parts.groups()[:3])
    hour, minute, second = (float(part or 0) for part in parts.groups()[3:6])
    elapsed = values * unit + (hour * 3600 + minute * 60 + second)
    real = elapsed[np.abs(elapsed) < 100 * CENTURY]  # the rest are fill values
    if not len(real):
        return np.full(len(values), np.nan), ""
    middle = np.quantile(real, 0.5, method="lower")
    days = real[real > middle - CENTURY / 2].min() // DAY  # a stray zero is not the first time
    try:
        with warnings.catch_warnings(action="error", category=cftime.CFWarning):
            first = cftime.datetime(year, month, day, calendar=calendar) + timedelta(days)
    except (ValueError, cftime.CFWarning):
        raise _unreadable(units, calendar) from None
    # By way of the month's first day, since a model's date may be 30 February.
    month_start = of_date(np.array([first.year]), np.array([first.month]), np.ones(1))
    start = month_start + (first.day - 1) * DAY
    return elapsed + (start - days * DAY), parts[7] or ""


def of_date(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Seconds since 1970, and NaN where there is no such date. The day may have a fraction."""
    valid = (year >= 0) & (year <= 9999) & (year == np.floor(year)) & np.isin(month, range(1, 13))
    year, month = np.where(valid, year, 1970), np.where(valid, month, 1)
    start = start_of_month(year, month) / DAY
    end = start_of_month(year, month + 1) / DAY
    days = start + day - 1
    return np.where(valid & (day >= 1) & (days < end), days * DAY, np.nan)


def _unreadable(units: str, calendar: str) -> InputError:
    return InputError(
        f"The time units {units!r} give no date in the {calendar} calendar. Give "
        "observations.time_units, such as 'hours since 2020-01-31' or matlab."
    )
