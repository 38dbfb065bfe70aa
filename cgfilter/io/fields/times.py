"""The times of a gridded field, in any of CF's calendars, as seconds since 1970."""

import re
import warnings

import cftime
import numpy as np
import xarray as xr

from cgfilter.core.errors import InputError
from cgfilter.io.fields.files import attribute
from cgfilter.io.units import factor

_EPOCH = "seconds since 1970-01-01"
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_DAYS_IN_A_YEAR = {"360_day": 360, "all_leap": 366, "366_day": 366}  # with dates that do not exist
_TIME_NAME = re.compile(r"(?i).*time.*|t|mt|date")
_NOT_VALID_TIME = re.compile(r"(?i).*(reference|reftime|_run|bnds|bounds|offset).*")
_DAY = 86400.0


def find_time(dataset: xr.Dataset, variable: xr.DataArray) -> xr.DataArray:
    """The variable that holds the times of `variable`: along one of its dimensions, or a scalar."""
    candidates = [
        candidate
        for candidate in (dataset[name] for name in dataset.variables)
        if candidate.ndim <= 1 and set(candidate.dims) <= set(variable.dims)
        if _is_dated(candidate) or _TIME_NAME.fullmatch(str(candidate.name))
        if not _NOT_VALID_TIME.fullmatch(str(candidate.name))
    ]
    if not candidates:
        raise InputError(
            f"Its {variable.name} has no times. Give it a coordinate `time`, with units such as "
            "'hours since 2020-01-31'."
        )

    def merit(time: xr.DataArray) -> tuple[int, ...]:
        is_axis = time.name in variable.dims
        return time.size, _is_dated(time), time.name == "valid_time", is_axis, time.ndim

    return max(candidates, key=merit)


def _is_dated(variable: xr.DataArray) -> bool:
    if variable.dtype.kind == "O":
        return variable.size > 0 and isinstance(variable.values.flat[0], cftime.datetime)
    return variable.dtype.kind == "M" or " since " in attribute(variable, "units").lower()


def seconds_of(time: xr.DataArray) -> np.ndarray:
    """Whole seconds since 1970, (time,). Times with no origin count from 1970."""
    values, units = np.atleast_1d(time.values), attribute(time, "units")
    if not values.size or time.isnull().any():
        raise InputError(f"Its {time.name} is empty or has missing values. Drop those times.")
    if values.dtype.kind == "M":
        return np.round((values - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    if values.dtype.kind in "fiu" and not _is_dated(time) and (unit := factor(units, "s")):
        return np.round(values.astype(float) * unit)
    calendar = attribute(time, "calendar").lower() or "standard"
    try:
        with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
            if values.dtype.kind != "O":
                values = cftime.num2date(values, units, calendar)
            return np.round(_real_seconds(values))
    except (ValueError, OverflowError, TypeError, AttributeError):
        raise InputError(
            f"Its {time.name} has the units {units!r}, which give no dates in the {calendar} "
            "calendar. Give it units such as 'hours since 2020-01-31'."
        ) from None


def _real_seconds(dates: np.ndarray) -> np.ndarray:
    """A model's date is the real one of that name, or else the one as far through its year."""
    calendar = dates[0].calendar
    if calendar in _REAL_CALENDARS:
        return np.asarray(cftime.date2num(dates, _EPOCH, calendar), float)
    parts = [(d.year, d.month, d.day, d.dayofyr, d.hour, d.minute, d.second) for d in dates]
    year, month, day, day_of_year, hour, minute, second = np.array(parts).T
    clock = 3600.0 * hour + 60 * minute + second
    if calendar not in _DAYS_IN_A_YEAR:
        return _start_of(year, month) + (day - 1) * _DAY + clock
    share = (day_of_year - 1 + clock / _DAY) / _DAYS_IN_A_YEAR[calendar]
    return (1 - share) * _start_of(year, 1) + share * _start_of(year + 1, 1)


def _start_of(year: np.ndarray, month: np.ndarray | int) -> np.ndarray:
    months = (year - 1970) * 12 + month - 1
    return months.astype("datetime64[M]").astype("datetime64[s]").astype(float)


def as_text(seconds: float) -> str:
    """A time to the minute, for messages."""
    return str(np.datetime64(round(seconds), "s").astype("datetime64[m]")).replace("T", " ")
