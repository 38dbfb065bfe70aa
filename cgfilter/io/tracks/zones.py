"""Time zones, as a header, a cell or a title names them."""

import contextlib
import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks.calendars import FARTHEST

# Only those with one meaning: CST, AST, IST and BST each stand for several zones.
_HOURS = {
    name: hours
    for hours, names in {
        -10: "HST",
        -9: "AKST",
        -8: "PST AKDT",
        -7: "MST PDT",
        -6: "MDT",
        -5: "EST",
        -4: "EDT",
        -3.5: "NST",
        -3: "ADT BRT",
        -2.5: "NDT",
        0: "UTC GMT UT Z ZULU WET",
        1: "CET MEZ WEST",
        2: "CEST MESZ EET SAST",
        3: "EEST MSK",
        8: "AWST HKT SGT",
        9: "JST KST",
        9.5: "ACST",
        10: "AEST",
        10.5: "ACDT",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
    }.items()
    for name in names.split()
}
# A zone of the IANA database: `America/Halifax`, `Etc/GMT+4`.
_PLACE = (
    r"(?:Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Canada"
    r"|Etc)/[A-Za-z_/]+(?:[-+]\w+)*"
)
# A whole text, in upper case: `UTC-4`, `+05:30`, `-3.5`, `GMT+5H30`. The groups are the sign, the
# hours, their fraction and the minutes.
_OFFSET = r"(?:UTC|GMT|UT)? ?([-+]?) ?(\d\d?)(?:([.,]\d\d?)|[:H]?(\d\d))? ?H?"
_LARGEST_OFFSET, _OFFSET_MINUTES = 14, (0, 30, 45)  # no zone in use has any other
# An offset within a longer text: `Time (UTC-4)`, `Date +02:00`.
_SPELLED_OFFSET = r"(?i:UTC|GMT)[ _]?[-+] ?\d[\d:.]*\d?|(?<![\w:])[-+]\d\d:?\d\d\b"
# Words that say that there is a zone, but not which: `local`, `Eastern`, `CST`, `utc_4`.
_VAGUE = (
    r"(?i)(?<![a-z])(local|ship|eastern|central|mountain|pacific|atlantic|solar|[ecmpl]t"
    r"|[abcil][sd]t|(utc|gmt)[_ ]?[mp]?\d+)(?![a-z])|(?-i:(?<![A-Za-z])(?!LAST)[A-Z]{1,2}[SD]T\b)"
)
# A time that ends with its zone: `2023-04-24T12:00Z`, `3:45 PM (EDT)`, `Apr 24 12:00 EDT 2023`.
# The groups are what comes before the zone, the zone, and a year after it.
_IN_A_CELL = (
    r"^(.*?(?:\d:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?|\dT\d{2,6})) *\(?"
    rf"(Z|(?:UTC|GMT)? ?[-+]\d\d?(?::?\d\d)?|[A-Z]{{1,4}}T|UTC|MES?Z|MSK|{_PLACE})\)?( \d{{4}})?$"
)
# A quick test for cells that might match that.
_ENDS_LIKE_A_ZONE = r"[A-Z)]$|[A-Z] \d{4}$|[-+]\d\d?(?::?\d\d)?$|/[A-Z]"
_OPTION = "observations.time_zone, such as UTC-4 or America/Halifax"


def zone_of(text: str) -> tzinfo | None:
    """The zone that is exactly `text`: `UTC-4`, `+05:30`, `EDT` or `Europe/Oslo`. Else None."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if text.upper() in _HOURS:
        return timezone(timedelta(hours=_HOURS[text.upper()]))
    if offset := re.fullmatch(_OFFSET, text.upper().replace("_", "")):
        sign, whole, fraction, minutes = offset.groups("")
        hours = float(whole + fraction.replace(",", ".")) + int(minutes or 0) / 60
        valid = hours <= _LARGEST_OFFSET and int(minutes or 0) in _OFFSET_MINUTES
        return timezone(timedelta(hours=-hours if sign == "-" else hours)) if valid else None
    if re.fullmatch(_PLACE, text):
        with contextlib.suppress(KeyError, ValueError, OSError):
            return ZoneInfo(text)
    return None


def zone_in(text: str) -> str:
    """The words of a header or a title that speak of a zone, which may be too vague; or ""."""
    # `utc_minus_4` becomes `utc-4`, and `timeUTC` becomes `time UTC`.
    text = re.sub(r"(?i)[_ ]?(minus[_ ]?|[\N{MINUS SIGN}\N{EN DASH}])", "-", text)
    text = re.sub(r"(?i)[_ ]?plus[_ ]?", "+", text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z]{2}|Local)", " ", text)
    spelled = f"{_PLACE}|{_SPELLED_OFFSET}"
    named = re.findall(spelled, text)
    rest = re.sub(spelled, " ", text)
    vague = [match[0] for match in re.finditer(_VAGUE, rest) if match[0].upper() not in _HOURS]
    named += [word for word in re.findall("[A-Za-z]{2,}", rest) if word.upper() in _HOURS]
    zones = set(map(zone_of, named))
    # `Local (UTC-4)` is clear. `Local (UTC)` is not, as its offset may have been lost.
    if len(zones) == 1 and not (vague and zones == {zone_of("UTC")}):
        return named[0]
    return " or ".join(named + vague)


def zone_in_title(title: str) -> str:
    """The zone in a sentence such as `All times are EDT`. The time of an export does not count."""
    said = re.search(
        r"(?i)(time[ _]?zone|time(stamp)?s? (are|is|in|given)\b|all times|local time)[^\n;]*", title
    )
    # In a sentence these are plain words, and not the zones WEST and WET.
    return zone_in(re.sub(r"\b([Ww]est|wet)\b", "", said[0])) if said else ""


def split_zone(text: pd.Series) -> tuple[pd.Series, pd.Categorical]:
    """Dates or times of day without the zone that each ends with, and those zones or ""."""
    zoned = text.str.contains(_ENDS_LIKE_A_ZONE)
    zones = pd.Series("", text.index, dtype=str)
    if zoned.any():
        zoned &= text.str.match(_IN_A_CELL)
        zones = zones.mask(zoned, text[zoned].str.replace(_IN_A_CELL, r"\2", regex=True))
        text = text.mask(zoned, text[zoned].str.replace(_IN_A_CELL, r"\1\3", regex=True))
    return text.str.replace(r"(?i)\s*(UTC|GMT)$", "", regex=True), pd.Categorical(zones)


def to_utc(seconds: np.ndarray, zone: str) -> np.ndarray:
    """From the clock of `zone`. The hour that summer time skips or repeats becomes NaN."""
    if (rule := zone_of(zone)) is None:
        raise InputError(f"Its times are in {zone!r}, which is not one zone. Give {_OPTION}.")
    if (offset := rule.utcoffset(None)) is not None:
        return seconds - offset.total_seconds()
    whole = np.where(np.abs(seconds) < FARTHEST, np.floor(seconds), np.nan)
    clock = pd.DatetimeIndex(pd.to_datetime(whole, unit="s"))
    universal = clock.tz_localize(rule, ambiguous="NaT", nonexistent="NaT").tz_convert(None)
    return seconds + (universal - clock).total_seconds().to_numpy()
