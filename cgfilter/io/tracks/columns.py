"""What the names of a table's columns say: their words, their units, and parts of a date."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from cgfilter.core.errors import InputError

Attributes = Mapping[str, Mapping[str, object]]
"""Each column's name, with its CF attributes."""

FIX_ROLES = ("id", "time", "x", "y", "type", "date")
"""The keys of `Columns` that say which tracer was where and when."""

LONGITUDES = "longitude lon long lng londeg longdeg lond lonw lone lons longitudes"
LATITUDES = "latitude lat latdeg latd latn lats latitudes"
STEMS = {"x": "longitude|long|lon|lng", "y": "latitude|lat"}
"""Patterns for the word in a name that says which angle it is."""

# The next two match a whole name, in lower case with its words run together. For a part of an
# angle, that is the name without its stem: `min` of `lat_min`, `ns` of `Latitude N/S`.
_ANGLE_PARTS = {
    "minutes": r"(dec(imal)?)?(mm?|mn|mins?|minutes?)(x?1e\d)?",
    "seconds": r"ss?|secs?|seconds?",
    "side": r"h|hem\w*|dir\w*|ref\w*|sign|ind\w*|card\w*|quad\w*|ns|nors|ew|eorw|we",
}
_DATE_PARTS = {
    "year": r"years?|yr|yy|yyyy",
    "month": r"months?|mon?|mth|mm",
    "day": r"days?|dd|dy|dayofmonth",
    "hour": r"hours?|hrs?|hh?|hhmm(ss)?",
    "minute": r"minutes?|mins?|mn|mi|mm",
    "second": r"seconds?|secs?|ss",
    "half": r"ampm|meridiem",
    "zone": r"tz|timezone|(tz|timezone|zone)?offset|zone",
}
# Within a name that is run together: `POS_DOY`, `Day of 2021`, `Julian day`.
_YEARDAY = re.compile(
    r"yearday|yday|^yd$|doy|dayof(the)?year|dayof\d{4}|^jday|julianday|decimalday"
)
CLOCK_WORDS = {"utc", "gmt", "ut", "z", "local", "gps"}
"""Words that only say which clock was read, as in `hour_utc`."""

# Units that may end a name, as in `x_km`.
_SUFFIXES = (
    "m km cm mm ft feet mi miles nm nmi meters metres kilometers kilometres deg rad radians "
    "ms s sec secs seconds min mins minutes h hr hrs hours d days"
)
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")


class NoTracksError(InputError):
    """The source holds something other than tracks, as a README among a folder's files does."""


class EmptyError(NoTracksError):
    """The source has no rows, like the file of a buoy that never reported."""


@dataclass(frozen=True)
class Columns:
    """The names that the user gives. None is to be found; "" says that there is none."""

    id: str | None = None
    time: str | None = None
    x: str | None = None
    y: str | None = None
    type: str | None = None
    date: str | None = None
    depth: str | None = None
    drogue: str | None = None
    error: str | None = None
    wind_u: str | None = None
    wind_v: str | None = None
    background_u: str | None = None
    background_v: str | None = None
    quality: str | None = None
    names: list[str] | None = None
    """Those of all the columns from the left, for text without a header."""


@dataclass(frozen=True)
class MeterColumns(Columns):
    """Those of current meters, whose rows also have a velocity."""

    u: str | None = None
    v: str | None = None


def words(name: str, *, bracketed: bool = False) -> list[str]:
    """A name in lower case words, without what it has in brackets unless that is asked for."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name if bracketed else _BRACKETS.sub(" ", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def is_angle(name: str) -> bool:
    """Whether the name is that of a longitude or a latitude."""
    said = {re.sub(r"^(gps|gnss)|\d$", "", word) for word in (*words(name), run_together(name))}
    return bool(said & {*LONGITUDES.split(), *LATITUDES.split()})


def is_yearday(name: str) -> bool:
    """Whether the name is that of the day of the year."""
    return bool(_YEARDAY.search("".join(words(name, bracketed=True))))


def angle_part(name: str, axis: str) -> str | None:
    """Which of the minutes, the seconds and the side of x or y a name such as `lat_min` is."""
    rest, named = re.subn(STEMS[axis], "", "".join(words(name, bracketed=True)), count=1)
    return bare_angle_part(rest.removeprefix("gps")) if named else None


def bare_angle_part(name: str) -> str | None:
    """The same for a name that does not say of which angle, such as `Minutes`."""
    key = "".join(words(name, bracketed=True))
    return next((part for part, usual in _ANGLE_PARTS.items() if re.fullmatch(usual, key)), None)


def date_parts(names: Iterable[str]) -> dict[str, str]:
    """The columns for the year, the month and so on. The first `mm` is the month."""
    found: dict[str, str] = {}
    for name in names:
        key = run_together(name, CLOCK_WORDS)
        parts = [part for part, usual in _DATE_PARTS.items() if re.fullmatch(usual, key)]
        if run_together(name) == "offset":  # of something else than the time
            continue
        # Only `mm` fits two parts. After the hour it is the minute.
        if parts := [part for part in parts if part not in found]:
            found[parts[-1 if "hour" in found else 0]] = name
    return found


def stated_units(name: str, attributes: Mapping[str, object]) -> str:
    """From the attributes, or from a name such as `x (km)` or `time_s`; else empty."""
    if stated := attributes.get("units") or attributes.get("unit"):
        return str(stated).strip()
    if bracket := _BRACKETS.search(name):
        return bracket[1].strip()
    if since := re.search(r"(?i)[a-z]+[ _]since[ _].*", name):  # `days_since_2020-01-01`
        return since[0].replace("_", " ").strip()
    suffix = "".join(words(name)[1:][-1:])
    # In `lat_s` and `lon_d` the letters mean south and degrees, not seconds and days.
    if suffix in _SUFFIXES.split() and not (is_angle(name) and suffix in ("s", "d")):
        return suffix
    return "degrees" if attributes.get("standard_name") in ("longitude", "latitude") else ""


def listed(names: Iterable[str]) -> str:
    """The first few, in quotes."""
    names = list(names)
    return ", ".join(repr(name[:30]) for name in names[:12]) + ", ..." * (len(names) > 12)


def run_together(name: str, without: Iterable[str] = ()) -> str:
    """The words of a name as one, leaving out those in `without` if there are others."""
    return "".join(word for word in words(name) if word not in without) or "".join(words(name))


def without_attributes(names: Iterable[str]) -> Attributes:
    """Columns of which only the names are known."""
    return {name: {} for name in names}


def named_column(role: str, chosen: str, attributes: Attributes) -> str:
    """The column that the user means by `chosen`, in any case."""
    alike = [name for name in attributes if name.strip().casefold() == chosen.strip().casefold()]
    if chosen not in attributes and len(alike) != 1:
        raise NoTracksError(absent(repr(chosen), role, attributes))
    return chosen if chosen in attributes else alike[0]


def ambiguous(names: Iterable[str], wanted: str, role: str) -> InputError:
    """The refusal to choose among several columns that could each be what is `wanted`."""
    return InputError(
        f"Each of {listed(names)} could be the {wanted}. Name one with observations.columns.{role}."
    )


def absent(wanted: str, role: str, attributes: Attributes) -> str:
    """The complaint about a column that is not there."""
    return (
        f"There is no column {wanted} among {listed(attributes)}. Name it with "
        f"observations.columns.{role}."
    )
