"""Dates as seconds since 1970, and what the readers share about CF's calendars."""

import re

import numpy as np

REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
"""CF's names for the calendar in everyday use."""

DAYS_IN_A_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
"""The calendars of models, in which every year is as long."""

_SINCE = re.compile(r"(?i)\bsince\b")


def has_origin(units: str) -> bool:
    """Whether units of time say what they count from, as `days since 2020-01-31` does."""
    return bool(_SINCE.search(units))


def unit_and_origin(units: str) -> tuple[str, str]:
    """`days` and `2020-01-31` from `days since 2020-01-31`. The origin is "" if there is none."""
    unit, *origins = _SINCE.split(units)
    return unit.strip(), origins[-1].strip() if origins else ""


def start_of_month(year: np.ndarray, month: np.ndarray | int) -> np.ndarray:
    """Seconds since 1970. January is month 1, and month 13 is the next January."""
    months = np.asarray((year - 1970) * 12 + month - 1).astype(np.int64)
    return months.astype("datetime64[M]").astype("datetime64[s]").astype(float)
