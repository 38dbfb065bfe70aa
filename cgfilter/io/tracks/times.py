"""The time of each row in UTC, from the one or more columns that hold it."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks import calendars, cells, zones
from cgfilter.io.tracks.calendars import COUNTS, DAY
from cgfilter.io.tracks.columns import is_yearday, listed
from cgfilter.io.tracks.companions import CLOCK
from cgfilter.io.tracks.options import Options, ReadingLog
from cgfilter.io.tracks.table import FILL_VALUES, SourceTable
from cgfilter.io.units import seconds_in

ROLES = (
    "time",
    "year",
    "month",
    "day",
    "clock",
    "hour",
    "minute",
    "second",
    "half",
    "zone",
    "fix clock",
)
_RECENT = (3e8, 4e9)  # seconds since 1970: the years 1979 to 2096
_CLOCK_SLACK = 3600.0  # seconds by which a message may seem to come before its fix
_LONGEST_DELAY = 6 * 3600.0  # half of that between two times of day that are unrelated
_DAYS_ROUNDING = 0.05  # seconds, in days with six decimals
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_ORDERS = {"dmy": r"dd\W?mm+\W?yy", "mdy": r"mm\W?dd\W?yy", "ymd": r"(?<!y)yy\W?mm\W?dd"}

Zoned = tuple[np.ndarray, pd.Categorical | str]
"""Seconds on some clock, with its zone for each row or for all; "" where none is named."""


def counts_time(table: SourceTable, options: Options) -> bool:
    """Whether the column `time` holds numbers that count time, as 20230424 does not."""
    if "time" not in table.rows or not cells.is_numeric(column := table.rows["time"]):
        return False
    units = options.time_units or table.units["time"]
    return bool(options.time_units or seconds_in(units)) or not cells.is_compact_date(column)


@dataclass(frozen=True)
class Times:
    """Reads the times of a table whose decimal mark is `mark`."""

    table: SourceTable
    options: Options
    mark: str
    findings: ReadingLog

    def bare(self) -> np.ndarray:
        """The numbers in `time`, without fill values."""
        values = self._numbers("time")
        if np.isin(values[values < 0], FILL_VALUES).all():  # or else they are real times
            return np.where(values < 0, np.nan, values)
        return values

    def in_utc(self) -> np.ndarray:
        """Seconds since 1970, and NaN for a row without a time."""
        rows = self.table.rows
        seconds, own = self._days()
        if "clock" in rows or "hour" in rows:
            within, of_clock = self._clock("hour" if "hour" in rows else "clock")
            # A day with a fraction may have been rounded across midnight.
            days = (
                np.round((seconds - within) / DAY) if (seconds % DAY > 0).any() else seconds / DAY
            )
            seconds = days * DAY + within
            own = own if isinstance(of_clock, str) else of_clock
        own = pd.Categorical([own]).repeat(len(rows)) if isinstance(own, str) else own
        local, seconds = seconds, self._from_zones(seconds, own)
        utc = self._from_zones(seconds, self._zones(), np.asarray(own == ""), last=True)
        return utc - self._delays(utc, local) if "fix clock" in rows else utc

    def _delays(self, utc: np.ndarray, local: np.ndarray) -> np.ndarray:
        """From each fix, of which only the time of day is given, to its message.

        That time of day is in UTC or in the message's zone, whichever makes the delays short.
        """
        within = self._clock("fix clock")[0]
        delays = [(sent - within + _CLOCK_SLACK) % DAY - _CLOCK_SLACK for sent in (utc, local)]
        usual = [float(pd.Series(delay).abs().median()) for delay in delays]
        if min(usual) < _LONGEST_DELAY:
            return delays[int(np.argmin(usual))]
        self.findings.warn(
            f"{self.table.names['fix clock']!r} is hours from the other time, so it is not taken "
            "as the fix's after all. If it is, name it with observations.columns.time."
        )
        return np.zeros(len(utc))

    def _numbers(self, role: str) -> np.ndarray:
        return cells.numbers(self.table.rows[role], self.table.names[role], self.mark)

    def _header(self, role: str) -> str:
        units = self.table.units[role]
        name = self.table.names[role]
        return name if units in name or calendars.has_origin(units) else f"{name} {units}"

    def _days(self) -> Zoned:
        rows, names = self.table.rows, self.table.names
        if "month" in rows:
            named = rows["month"].astype(str).str.strip().str[:3].str.lower()
            month = named.map(dict(zip(_MONTHS.split(), range(1, 13), strict=True)))
            month = month.to_numpy(float) if month.notna().any() else self._numbers("month")
            seconds = calendars.of_date(self._years(), month, self._numbers("day"))
            cells.require_readable(
                rows["day"], seconds, names["day"], "a day of its month. Mend it"
            )
            return _to_seconds(seconds), ""
        column = rows["time"]
        if column.dtype.kind == "m":
            self.findings.note(
                "The times have no origin, so their dates count from 1 January 1970."
            )
            return column.dt.total_seconds().to_numpy(float), "UTC"
        six_digits = "clock" in rows and cells.sample(column).str.fullmatch(r"[0-3]\d{5}").any()
        if six_digits and self.options.time_units is None:
            padded = column.astype(str).str.strip().str.zfill(6)
            column = padded.str.replace(r"^(\d\d)(\d\d)(\d\d)$", r"\1/\2/\3", regex=True)
        elif counts_time(self.table, self.options):
            seconds, zone = self._counted(self.bare())
            return np.round(seconds, 3), zone
        header = self._header("time").lower()
        stated = next((order for order, form in _ORDERS.items() if re.search(form, header)), None)
        return cells.dates(column, names["time"], self.options.date_order or stated)

    def _years(self) -> np.ndarray:
        years = self._numbers("year")
        if not self.table.rows["year"].astype(str).str.strip().str.match(r"0\d\d").any():
            years = years + np.select([years < 69, years < 100], [2000, 1900])  # POSIX's rule
        return years

    def _counted(self, values: np.ndarray) -> Zoned:
        units, calendar = self.options.time_units or self.table.units["time"], self.table.calendar
        if calendars.has_origin(units):
            self.findings.say("time", f"{units}, {calendar} calendar")
            if calendar not in calendars.USUAL:
                self.findings.note(
                    f"The first time keeps its date in the {calendar} calendar. The others keep "
                    "their intervals, so their dates are those of the usual calendar."
                )
            return calendars.since_1970(values, units, calendar)
        yearday = "year" in self.table.rows or is_yearday(self._header("time"))
        if yearday and self.options.time_units is None and not (values > 2e6).any():
            return self._yeardays(values), ""
        if known := units if units in COUNTS else self._recognised(values, seconds_in(units)):
            self.findings.say("time", COUNTS[known].title)
            return COUNTS[known].seconds(values), "" if COUNTS[known].unit == DAY else "UTC"
        self.findings.note("The times have no origin, so their dates count from 1 January 1970.")
        self.findings.say("time", f"in {units}")
        return values * (seconds_in(units) or np.nan), "UTC"

    def _yeardays(self, days: np.ndarray) -> np.ndarray:
        name, first = self.table.names["time"], 0 if (days < 1).any() else 1
        stated = re.search(r"(19|20)\d\d", self._header("time"))
        if "year" not in self.table.rows and not stated:
            raise InputError(
                f"{name!r} holds days of the year, but nothing says of which. If 1.0 is the start "
                "of 2021, set observations.time_units='days since 2020-12-31'."
            )
        years = np.full(len(days), float(stated[0])) if stated else self._years()
        if "report day" in self.table.rows:  # a fix of December may be sent in January
            years = years - (days - self._numbers("report day") > 366 / 2)
        self.findings.say("time", "days of the year")
        if (days % 1 > 0).any() or not first:
            self.findings.note(
                f"{name!r} is taken to be {first}.0 at the start of the year. If not, set "
                "observations.time_units='days since ...'."
            )
        new_year = calendars.of_date(years, *np.ones((2, len(days))))
        return _to_seconds(new_year + (days - first) * DAY)

    def _recognised(self, values: np.ndarray, unit: float | None) -> str | None:
        """The well-known count that both the name and the size point to. Without one, `unit`."""
        name, real = self.table.names["time"], values[np.isfinite(values)]
        typical = np.asarray(np.median(real) if len(real) else np.nan)
        fitting = [
            known
            for known, count in COUNTS.items()
            if unit in (None, count.unit) and _RECENT[0] < count.seconds(typical) < _RECENT[1]
        ]
        clues = f"{self._header('time')} {self.table.format}".lower()
        if "matlab" in fitting and (real % 1).any():  # nothing else is this large and this fine
            clues += " matlab"
        hinted = [known for known in fitting if re.search(COUNTS[known].hint, clues)]
        if hinted and self.options.time_units is None:
            if COUNTS[known := hinted[-1]].unit == DAY:
                self.findings.note(
                    f"The numbers in {name!r} are taken as {COUNTS[known].title}. If they are not, "
                    "set observations.time_units."
                )
            return known
        if unit is None:
            likely = "".join(f", or {known} for {COUNTS[known].title}" for known in fitting[:1])
            raise InputError(
                f"The times in {name!r} are bare numbers. Say what they count with "
                f"observations.time_units, such as seconds or 'days since 2020-01-31'{likely}."
            )
        return None

    def _clock(self, role: str) -> Zoned:
        """Seconds since midnight, from the column of `role` and those that complete it."""
        rows = self.table.rows
        zone: pd.Categorical | str = ""
        halved = "half" in rows and role != "fix clock"
        half = rows["half"].astype(str).str.strip().str[:1] if halved else None
        if role == "hour":
            hour, minute = self._numbers("hour"), self._numbers("minute")
            second = self._numbers("second") if "second" in rows else np.zeros(len(rows))
        elif cells.is_numeric(rows[role]):
            hour, minute, second = self._packed(self._numbers("clock"))
        elif rows[role].dtype.kind == "m":
            return rows[role].dt.total_seconds().to_numpy(float), ""
        else:
            codes, text = cells.distinct(rows[role])
            text, named = zones.split_zone(text)
            parts = text.str.extract(CLOCK + "$").fillna({2: "0"}).iloc[codes]
            numbers = (cells.plain_numbers(parts[n].str.replace(",", "."), ".") for n in range(3))
            hour, minute, second = numbers
            half = parts[3] if half is None else half
            zone = named[codes] if (named != "").any() else ""
        if half is not None:
            letter = half.fillna("").str.lower().to_numpy(str)
            hour = np.select([letter == "a", letter == "p"], [hour % 12, hour % 12 + 12], hour)
        seconds = hour * 3600 + minute * 60 + second
        valid = (np.minimum(minute, second) >= 0) & (minute < 60) & (second < 61)
        seconds = np.where(valid & (seconds >= 0) & (seconds <= DAY), seconds, np.nan)
        wanted = "a time of day. Write times as 13:45:00"
        cells.require_readable(rows[role], seconds, self.table.names[role], wanted)
        return np.round(seconds, 3), zone

    def _packed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Hours, minutes and seconds from 134500, 1345, 13.75 or a spreadsheet's 0.573."""
        header, zero = self._header("clock").lower(), np.zeros(len(values))
        texts, top = cells.sample(self.table.rows["clock"]), np.nanmax(values, initial=0)
        padded = int(
            texts.str.extract(r"^(0\d*)")[0].fillna("").str.len().to_numpy().max(initial=0)
        )
        if unit := seconds_in(self.options.time_units or self.table.units["clock"]):
            return values * unit / 3600, zero, zero
        if "hhmmss" in header or ("hhmm" not in header and (top > 2400 or padded > 4)):
            self.findings.say("time", "times of day as hhmmss")
            return values // 10000, values // 100 % 100, values % 100
        if "hhmm" in header or top > 24 or padded > 2:
            self.findings.say("time", "times of day as hhmm")
            return values // 100, values % 100, zero
        in_days = top <= 1 and not re.match(r"h(ou)?r|hh", header)
        self.findings.say("time", f"times of day in {'days' if in_days else 'hours'}")
        return values * (24 if in_days else 1), zero, zero

    def _zones(self) -> pd.Categorical:
        """The zone of the rows that name none: the option's, header's, zone column's or title's."""
        rows = self.table.rows
        roles = [role for role in ("clock", "hour", "time", "day") if role in rows]
        stated = next(filter(None, (zones.zone_in(self._header(role)) for role in roles)), "")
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
        seconds = seconds.copy()
        for code, zone in enumerate(named.categories):
            if not (rows := (named.codes == code) & among & ~np.isnan(seconds)).any():
                continue
            if zone:
                zone = zone if zones.zone_of(zone) else self.options.time_zone or zone
                seconds[rows] = zones.to_utc(seconds[rows], zone)
                self.findings.say("time zone", zone.strip())
            elif last:
                self.findings.say("time zone", "none is named, so UTC")
        return seconds


def _to_seconds(seconds: np.ndarray) -> np.ndarray:
    """Whole seconds, if all are that but for the rounding of a day's fraction."""
    whole = np.round(seconds)
    return seconds if (np.abs(seconds - whole) > _DAYS_ROUNDING).any() else whole


def described(table: SourceTable) -> str:
    """The columns that hold the time."""
    return listed(table.names[role] for role in ROLES if role in table.names)
