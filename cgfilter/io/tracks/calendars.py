"""Times that are counted: CF's `days since ...` in any calendar, and programs' day numbers."""

import re
import warnings
from datetime import timedelta
from typing import NamedTuple

import cftime
import numpy as np

from cgfilter.core.errors import InputError
from cgfilter.io.units import DAY, seconds_in

CENTURY = 36525 * DAY
USUAL = ("standard", "gregorian", "proleptic_gregorian")

_ORIGIN = re.compile(
    r"(\d{3,4}|\d(?=-))(?:[-/](\d\d?)(?:[-/](\d\d?)"
    r"(?:[ T_]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?)?)?(?:(?=[-+Z ]) *(.+))?"
)


class Count(NamedTuple):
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
COUNTS = {
    "unix": Count(1, 0, _UNIX, "Unix time"),
    "unix_ms": Count(1e-3, 0, _UNIX, "Unix time in milliseconds"),
    "matlab": Count(DAY, 719529, "date|matlab|mtime|serial", "MATLAB's day numbers"),
    "excel": Count(DAY, 25569, "date|excel|serial", "Excel's day numbers"),
    "julian": Count(DAY, 2440587.5, "jd|jul", "Julian dates"),
    "mjd": Count(DAY, 40587, "mjd|modified", "modified Julian dates"),
}


def has_origin(units: str) -> bool:
    """Whether the units say what they count from."""
    return bool(re.search(r"(?i)\bsince\b", units))


def since_1970(values: np.ndarray, units: str, calendar: str) -> tuple[np.ndarray, str]:
    """Seconds, on the clock of the origin in `units`; and that origin's zone, or "".

    The first time keeps its date, and every interval keeps its length. In a model's calendar the
    two cannot both hold for later times, and it is the intervals that velocities come from.
    """
    unit, origin = seconds_in(units, calendar), re.split(r"(?i)\bsince\b", units)[-1].strip()
    if unit is not None and re.match(r"0+-0?[01]-0+\b", origin):
        return COUNTS["matlab"].seconds(values * unit / DAY), ""
    parts = _ORIGIN.fullmatch(re.sub(r"^(\d{4})(\d\d)(\d\d)\b", r"\1-\2-\3", origin))
    if unit is None or parts is None or (unit > 27 * DAY and calendar in USUAL):
        raise _unreadable(units, calendar)
    year, month, day = (int(part or 1) for part in parts.groups()[:3])
    hour, minute, second = (float(part or 0) for part in parts.groups()[3:6])
    elapsed = values * unit + (hour * 3600 + minute * 60 + second)
    real = elapsed[np.abs(elapsed) < 100 * CENTURY]
    if not len(real):
        return np.full(len(values), np.nan), ""
    middle = np.quantile(real, 0.5, method="lower")
    days = real[real > middle - CENTURY / 2].min() // DAY  # a stray zero is not the first time
    try:
        with warnings.catch_warnings(action="error", category=cftime.CFWarning):
            first = cftime.datetime(year, month, day, calendar=calendar) + timedelta(days)
    except (ValueError, cftime.CFWarning):
        raise _unreadable(units, calendar) from None
    start = of_date(*np.array([[first.year], [first.month], [1]], float)) + (first.day - 1) * DAY
    return elapsed + (start - days * DAY), parts[7] or ""


def of_date(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Seconds since 1970, and NaN where there is no such date. The day may have a fraction."""
    valid = (year >= 0) & (year <= 9999) & (year == np.floor(year)) & np.isin(month, range(1, 13))
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    start, end = (
        (months + later).astype("datetime64[M]").astype("datetime64[D]").astype(float)
        for later in (0, 1)
    )
    return np.where(valid & (day >= 1) & (start + day - 1 < end), (start + day - 1) * DAY, np.nan)


def _unreadable(units: str, calendar: str) -> InputError:
    return InputError(
        f"The time units {units!r} give no date in the {calendar} calendar. Give "
        "observations.time_units, such as 'hours since 2020-01-31' or matlab."
    )
