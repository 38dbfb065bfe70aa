"""The time of each row in UTC, from the one or more columns that hold it."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.dates import REAL_CALENDARS, has_origin
from cgfilter.io.tracks import calendars, cells, zones
from cgfilter.io.tracks.calendars import RECENT, TIME_SCALES
from cgfilter.io.tracks.clocks import Zoned, seconds_since_midnight
from cgfilter.io.tracks.columns import is_yearday, listed
from cgfilter.io.tracks.log import ReadingLog
from cgfilter.io.tracks.options import Options
from cgfilter.io.tracks.table import SourceTable
from cgfilter.io.tracks.written_dates import parse_dates
from cgfilter.io.units import DAY, HOUR, seconds_in

_DAY_ROLES = ("time", "year", "month", "day")
_CLOCK_ROLES = ("clock", "hour", "minute", "second", "half", "zone", "fix clock")
_CLOCK_SLACK = HOUR  # by which a message may seem to come before its fix
_LONGEST_DELAY = 6 * HOUR  # half of that between two times of day that are unrelated
_DAYS_ROUNDING = 0.05  # seconds, in days with six decimals
_JULIAN_DATES = 2e6  # a `Julian day` above this is the astronomers' count, not a day of the year
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
# In a header such as `Date (dd/mm/yyyy)`.
_ORDERS = {"dmy": r"dd\W?mm+\W?yy", "mdy": r"mm\W?dd\W?yy", "ymd": r"(?<!y)yy\W?mm\W?dd"}
_NO_ORIGIN = "The times have no origin, so their dates count from 1 January 1970."


def counts_time(table: SourceTable, options: Options) -> bool:
    """Whether the column `time` holds numbers that count time, as 20230424 does not."""
    if "time" not in table.rows or not cells.is_numeric(column := table.rows["time"]):
        return False
    units = options.time_units or table.units["time"]
    return bool(options.time_units or seconds_in(units)) or not cells.is_compact_date(column)


@dataclass(frozen=True)
class TimeReader:
    """Reads the times of a table: first the day, then the time of day, then the zone.

    Attributes:
        table: The cells.
        options: What the user said of them.
        mark: The decimal mark.
        log: Where to say how they were read.
    """

    table: SourceTable
    options: Options
    mark: str
    log: ReadingLog

    def as_numbers(self) -> np.ndarray:
        """The numbers in `time`, without fill values."""
        values = self._numbers("time")
        if np.isin(values[values < 0], cells.FILL_VALUES).all():  # or else they are real times
            return np.where(values < 0, np.nan, values)
        return values

    def in_utc(self) -> np.ndarray:
        """Seconds since 1970, and NaN for a row without a time."""
        rows = self.table.rows
        local, zone = self._days()
        if "clock" in rows or "hour" in rows:
            of_day, clock_zone = self._time_of_day("hour" if "hour" in rows else "clock")
            # A day with a fraction may have been rounded across midnight.
            has_fraction = (local % DAY > 0).any()
            days = np.round((local - of_day) / DAY) if has_fraction else local / DAY
            local = days * DAY + of_day
            if not isinstance(clock_zone, str):
                zone = clock_zone
        if isinstance(zone, str):
            zone = pd.Categorical([zone]).repeat(len(rows))
        # A zone in the cell itself goes first. The other rows take the table's.
        utc = self._from_zones(local, zone)
        utc = self._from_zones(utc, self._zones(), np.asarray(zone == ""), last=True)
        return utc - self._delays(utc, local) if "fix clock" in rows else utc

    def _delays(self, utc: np.ndarray, local: np.ndarray) -> np.ndarray:
        """From each fix, of which only the time of day is given, to its message.

        That time of day is in UTC or in the message's zone, whichever makes the delays short.
        """
        of_day, _ = self._time_of_day("fix clock")
        delays = [(sent - of_day + _CLOCK_SLACK) % DAY - _CLOCK_SLACK for sent in (utc, local)]
        usual = [float(pd.Series(delay).abs().median()) for delay in delays]
        if min(usual) < _LONGEST_DELAY:
            return delays[int(np.argmin(usual))]
        self.log.warn(
            f"{self.table.names['fix clock']!r} is hours from the other time, so it is not taken "
            "as the fix's after all. If it is, name it with observations.columns.time."
        )
        return np.zeros(len(utc))

    def _numbers(self, role: str) -> np.ndarray:
        return self.table.numbers(role, self.mark)

    def _time_of_day(self, role: str) -> Zoned:
        units = self.options.time_units
        return seconds_since_midnight(self.table, role, units, self.mark, self.log)

    def _days(self) -> Zoned:
        """From the year, month and day, or else from `time`, which may hold the time of day too."""
        rows, names = self.table.rows, self.table.names
        if "month" in rows:
            named = rows["month"].astype(str).str.strip().str[:3].str.lower()
            month = named.map(dict(zip(_MONTHS.split(), range(1, 13), strict=True)))
            month = month.to_numpy(float) if month.notna().any() else self._numbers("month")
            seconds = calendars.of_date(self._years(), month, self._numbers("day"))
            self.table.require_readable("day", seconds, "a day of its month. Mend it")
            return _whole_seconds(seconds), ""
        column = rows["time"]
        if column.dtype.kind == "m":
            self.log.note(_NO_ORIGIN)
            return column.dt.total_seconds().to_numpy(float), "UTC"
        # Beside a time of day, 240423 is a date as NMEA writes it. It is read as 24/04/23.
        six_digits = "clock" in rows and cells.sample(column).str.fullmatch(r"[0-3]\d{5}").any()
        if six_digits and self.options.time_units is None:
            padded = column.astype(str).str.strip().str.zfill(6)
            column = padded.str.replace(r"^(\d\d)(\d\d)(\d\d)$", r"\1/\2/\3", regex=True)
        elif counts_time(self.table, self.options):
            seconds, zone = self._counted(self.as_numbers())
            return np.round(seconds, 3), zone
        header = self.table.header("time").lower()
        stated = next((order for order, form in _ORDERS.items() if re.search(form, header)), None)
        return parse_dates(column, names["time"], self.options.date_order or stated)

    def _years(self) -> np.ndarray:
        years = self._numbers("year")
        # A model's year 0021 is meant as it stands. Two digits follow POSIX: 1969 to 2068.
        if not self.table.rows["year"].astype(str).str.strip().str.match(r"0\d\d").any():
            years = years + np.select([years < 69, years < 100], [2000, 1900])
        return years

    def _counted(self, values: np.ndarray) -> Zoned:
        """From numbers: since CF's origin, in the year, on a well-known scale, or just elapsed."""
        units, calendar = self.options.time_units or self.table.units["time"], self.table.calendar
        if has_origin(units):
            self.log.say("time", f"{units}, {calendar} calendar")
            if calendar not in REAL_CALENDARS:
                self.log.note(
                    f"The first time keeps its date in the {calendar} calendar. The others keep "
                    "their intervals, so their dates are those of the usual calendar."
                )
            return calendars.since_1970(values, units, calendar)
        yearday = "year" in self.table.rows or is_yearday(self.table.header("time"))
        if yearday and self.options.time_units is None and not (values > _JULIAN_DATES).any():
            return self._yeardays(values), ""
        known = units if units in TIME_SCALES else self._recognised(values, seconds_in(units))
        if known:
            scale = TIME_SCALES[known]
            self.log.say("time", scale.title)
            # Unix time is in UTC. Day numbers are on whatever clock their writer kept.
            return scale.seconds(values), "" if scale.unit == DAY else "UTC"
        self.log.note(_NO_ORIGIN)
        self.log.say("time", f"in {units}")
        return values * (seconds_in(units) or np.nan), "UTC"

    def _yeardays(self, days: np.ndarray) -> np.ndarray:
        """Seconds since 1970 from days of the year, which count from 1 unless some are less."""
        name = self.table.names["time"]
        first = 0 if (days < 1).any() else 1
        stated = re.search(r"(19|20)\d\d", self.table.header("time"))
        if "year" not in self.table.rows and not stated:
            raise InputError(
                f"{name!r} holds days of the year, but nothing says of which. If 1.0 is the start "
                "of 2021, set observations.time_units='days since 2020-12-31'."
            )
        years = np.full(len(days), float(stated[0])) if stated else self._years()
        if "report day" in self.table.rows:  # a fix of December may be sent in January
            years = years - (days - self._numbers("report day") > 366 / 2)
        self.log.say("time", "days of the year")
        if (days % 1 > 0).any() or not first:
            self.log.note(
                f"{name!r} is taken to be {first}.0 at the start of the year. If not, set "
                "observations.time_units='days since ...'."
            )
        new_year = calendars.of_date(years, *np.ones((2, len(days))))
        return _whole_seconds(new_year + (days - first) * DAY)

    def _recognised(self, values: np.ndarray, unit: float | None) -> str | None:
        """The key of `TIME_SCALES` that both the column's name and its numbers' size point to.

        If there is none, the result is None for times with a `unit`, and those without are refused.
        """
        name, real = self.table.names["time"], values[np.isfinite(values)]
        typical = np.asarray(np.median(real) if len(real) else np.nan)
        fitting = [
            known
            for known, scale in TIME_SCALES.items()
            if unit in (None, scale.unit) and RECENT[0] < scale.seconds(typical) < RECENT[1]
        ]
        clues = f"{self.table.header('time')} {self.table.format}".lower()
        if "matlab" in fitting and (real % 1).any():  # nothing else is this large and this fine
            clues += " matlab"
        hinted = [known for known in fitting if re.search(TIME_SCALES[known].hint, clues)]
        if hinted and self.options.time_units is None:
            known = hinted[-1]
            scale = TIME_SCALES[known]
            if scale.unit == DAY:  # several programs number days, each from its own origin
                self.log.note(
                    f"The numbers in {name!r} are taken as {scale.title}. If they are not, set "
                    "observations.time_units."
                )
            return known
        if unit is None:
            likely = "".join(
                f", or {known} for {TIME_SCALES[known].title}" for known in fitting[:1]
            )
            raise InputError(
                f"The times in {name!r} are bare numbers. Say what they count with "
                f"observations.time_units, such as seconds or 'days since 2020-01-31'{likely}."
            )
        return None

    def _zones(self) -> pd.Categorical:
        """The zone of the rows that name none: the option's, header's, zone column's or title's."""
        rows = self.table.rows
        roles = [role for role in ("clock", "hour", "time", "day") if role in rows]
        stated = next(filter(None, (zones.zone_in(self.table.header(role)) for role in roles)), "")
        stated = self.options.time_zone or stated
        if "zone" in rows and zones.zone_of(stated) is None:
            codes, text = cells.distinct(rows["zone"])
            return pd.Categorical(text.mask(cells.is_missing(text), stated))[codes]
        return pd.Categorical([stated or zones.zone_in_title(self.table.title)]).repeat(len(rows))

    def _from_zones(
        self,
        seconds: np.ndarray,
        named: pd.Categorical,
        among: np.ndarray | bool = True,
        *,
        last: bool = False,
    ) -> np.ndarray:
        """With the rows `among` taken from their `named` zones to UTC.

        A row whose zone is "" stays as it is. If this is the `last` pass, it counts as in UTC.
        """
        seconds = seconds.copy()
        for code, zone in enumerate(named.categories):
            if not (rows := (named.codes == code) & among & ~np.isnan(seconds)).any():
                continue
            if zone:
                zone = zone if zones.zone_of(zone) else self.options.time_zone or zone
                seconds[rows] = zones.to_utc(seconds[rows], zone)
                self.log.say("time zone", zone.strip())
            elif last:
                self.log.say("time zone", "none is named, so UTC")
        return seconds


def _whole_seconds(seconds: np.ndarray) -> np.ndarray:
    """Whole seconds, if all are that but for the rounding of a day's fraction."""
    whole = np.round(seconds)
    return seconds if (np.abs(seconds - whole) > _DAYS_ROUNDING).any() else whole


def described(table: SourceTable) -> str:
    """The columns that hold the time."""
    return listed(table.names[role] for role in _DAY_ROLES + _CLOCK_ROLES if role in table.names)
