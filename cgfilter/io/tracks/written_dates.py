"""Dates that are written out, in any spelling. An open order of day and month is refused."""

import re
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from cgfilter.core.errors import InputError
from cgfilter.io.tracks.cells import distinct, is_missing, require_readable
from cgfilter.io.tracks.zones import split_zone

_EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
_YEAR_FIRST = r"\d{4}([-/.]\d{1,2}[-/.]\d|\d{4})"  # `2023-04-24`, `2023/4/24`, `20230424`
_THREE_NUMBERS = r"^(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d\d)\b,?"  # `24/04/2023`, `4.24.23`
_MOST_SPELLINGS = 12  # tried in one column, so that one of no dates at all is soon refused


def parse_dates(
    column: pd.Series, name: str, order: str | None
) -> tuple[np.ndarray, pd.Categorical]:
    """Read a column of dates, which may have times of day and zones.

    Args:
        column: The cells.
        name: The column's, for messages.
        order: "dmy", "mdy" or "ymd", which settles 03/04/2023; or None to let the cells tell.

    Returns:
        Seconds since 1970 on each cell's own clock, or NaN; and the zone that it names, or "".
    """
    if column.dtype.kind == "M":
        zone = pd.Categorical(["" if column.dt.tz is None else "UTC"]).repeat(len(column))
        return _since_epoch(pd.to_datetime(column, utc=True)), zone
    codes, text = distinct(column)
    text, zones = split_zone(text)
    text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)  # 12:00:00,5
    text = _year_first(text, order)
    text = text.str.replace(r"^(\d{8,14})\.0$", r"\1", regex=True)  # 20230424.0
    text = text.str.replace(r"^(\d{8})_?((\d\d){1,3})$", r"\1T\2", regex=True)  # 202304241200
    values = np.full(len(text), np.nan)
    iso = text.str.match(_YEAR_FIRST).to_numpy(bool)
    values[iso] = _parse(text[iso], "ISO8601")
    # For the rest, such as `24 Apr 2023`, the format of the first unread cell is tried on all.
    untried = np.isnan(values) & ~is_missing(text).to_numpy(bool)
    for _ in range(_MOST_SPELLINGS):
        if not untried.any():
            break
        first = int(untried.argmax())
        if pattern := _pattern(text.iloc[first]):
            values[untried] = _parse(text[untried], pattern)
        untried &= np.isnan(values)
        untried[first] = False
    require_readable(column, values[codes], name, "a date. Write dates as 2023-04-24 12:00")
    return values[codes], zones[codes]


def _year_first(text: pd.Series, order: str | None) -> pd.Series:
    """Rewrite dates such as 24/04/2023, all in one order of day and month."""
    numeric = text.str.match(_THREE_NUMBERS)
    if not numeric.any():
        return text
    days = pd.Series(text[numeric].str.replace(r"[ T,]+\d+:.*", "", regex=True).unique())
    parts = days.str.extract(_THREE_NUMBERS)
    short = bool((parts[2].str.len() == 2).any())  # then 23/04/24 may begin with its year too
    if order is None:
        first, second = parts[0].astype(int), parts[1].astype(int)
        day_first, month_first = bool((first > 12).any()), bool((second > 12).any())
        if short or (day_first == month_first and (first != second).any()):
            raise InputError(
                f"Nothing settles the order of day, month and year in {days.iloc[0]!r}. Say which "
                f"with observations.date_order=dmy{', ymd' * short} or mdy."
            )
        order = "mdy" if month_first else "dmy"
    layout = {"dmy": r"\3-\2-\1", "mdy": r"\3-\1-\2", "ymd": r"\1-\2-\3"}[order]
    text = text.str.replace(_THREE_NUMBERS, layout, regex=True)
    if short:  # POSIX's rule for the century
        text = text.str.replace(r"^([0-5]\d|6[0-8])-(\d)", r"20\1-\2", regex=True)
        text = text.str.replace(r"^(\d\d)-(\d)", r"19\1-\2", regex=True)
    return text


def _pattern(example: str) -> str | None:
    """The format of one date, if it has a year, a month and a day."""
    # pandas guesses best from a morning's hour of two digits, and a year of four.
    example = re.sub(r"\b\d{1,2}(?=:\d\d(:\d\d)? ?[AaPp][Mm])", "10", example, count=1)
    example = re.sub(r"(?i)\b[ap]m\b", "AM", example)
    padded = re.sub(r"^(\d{1,2}[- ][A-Za-z]{3}[- ])(\d\d)\b", r"\g<1>20\2", example)  # 24-Apr-23
    with warnings.catch_warnings(action="ignore"):
        pattern = guess_datetime_format(padded.title() if "AM" not in padded else padded) or ""
    # The order of a day and a month in numbers is for `_year_first` to settle, and never guessed.
    if not ("%Y" in pattern and "%d" in pattern) or re.search("%d.%m|%m.%d.%Y", pattern):
        return None
    return pattern if padded == example else pattern.replace("%Y", "%y")


def _parse(text: pd.Series, pattern: str) -> np.ndarray:
    return _since_epoch(pd.to_datetime(text, format=pattern, utc=True, errors="coerce"))


def _since_epoch(times: pd.Series) -> np.ndarray:
    return (times - _EPOCH).dt.total_seconds().to_numpy(float, na_value=np.nan)
