"""The times of a gridded field, in any of CF's calendars, as seconds since 1970."""

import re
import warnings

import cftime
import numpy as np
import xarray as xr

from cgfilter.core.errors import InputError
from cgfilter.io.dates import DAYS_IN_A_YEAR, REAL_CALENDARS, has_origin, start_of_month
from cgfilter.io.fields.files import attribute
from cgfilter.io.units import DAY, HOUR, MINUTE, factor

_EPOCH = "seconds since 1970-01-01"
# These have dates that the real calendar lacks, such as 30 February.
_UNREAL_CALENDARS = ("360_day", "all_leap", "366_day")
_TIME_NAME = re.compile(r"(?i).*time.*|t|mt|date")  # `ocean_time`, `time_counter`, HYCOM's `MT`
# When a forecast began, or the ends of an average: `forecast_reference_time`, `time_bnds`.
_NOT_VALID_TIME = re.compile(r"(?i).*(reference|reftime|_run|bnds|bounds|offset).*")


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

    def preference(time: xr.DataArray) -> tuple[int, ...]:
        """Length counts most: GRIB's `valid_time` runs along the steps, beside a scalar `time`."""
        is_axis = time.name in variable.dims
        return time.size, _is_dated(time), time.name == "valid_time", is_axis, time.ndim

    return max(candidates, key=preference)


def _is_dated(variable: xr.DataArray) -> bool:
    if variable.dtype.kind == "O":
        return variable.size > 0 and isinstance(variable.values.flat[0], cftime.datetime)
    return variable.dtype.kind == "M" or has_origin(attribute(variable, "units"))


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
    """Seconds since 1970 of cftime's dates.

    A model's date becomes the real date of that name. In a calendar with dates that do not exist,
    it becomes the moment that is as far through the real year.
    """
    calendar = dates[0].calendar
    if calendar in REAL_CALENDARS:
        return np.asarray(cftime.date2num(dates, _EPOCH, calendar), float)
    parts = [(d.year, d.month, d.day, d.dayofyr, d.hour, d.minute, d.second) for d in dates]
    year, month, day, day_of_year, hour, minute, second = np.array(parts).T
    clock = HOUR * hour + MINUTE * minute + second
    if calendar not in _UNREAL_CALENDARS:
        return start_of_month(year, month) + (day - 1) * DAY + clock
    share = (day_of_year - 1 + clock / DAY) / DAYS_IN_A_YEAR[calendar]
    return (1 - share) * start_of_month(year, 1) + share * start_of_month(year + 1, 1)


def as_text(seconds: float) -> str:
    """A time to the minute, for messages."""
    return str(np.datetime64(round(seconds), "s").astype("datetime64[m]")).replace("T", " ")
