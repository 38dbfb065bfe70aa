"""Time zones, as a header, a cell or a title names them."""

import contextlib
import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError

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
_PLACE = (
    r"(?:Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Canada"
    r"|Etc)/[A-Za-z_/]+(?:[-+]\w+)*"
)
_OFFSET = r"(?:UTC|GMT|UT)? ?([-+]?) ?(\d\d?)(?:([.,]\d\d?)|[:H]?(\d\d))? ?H?"
_SPELLED_OFFSET = r"(?i:UTC|GMT)[ _]?[-+] ?\d[\d:.]*\d?|(?<![\w:])[-+]\d\d:?\d\d\b"
_VAGUE = (
    r"(?i)(?<![a-z])(local|ship|eastern|central|mountain|pacific|atlantic|solar|[ecmpl]t"
    r"|[abcil][sd]t|(utc|gmt)[_ ]?[mp]?\d+)(?![a-z])|(?-i:(?<![A-Za-z])(?!LAST)[A-Z]{1,2}[SD]T\b)"
)
_IN_A_CELL = (
    r"^(.*?(?:\d:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?|\dT\d{2,6})) *\(?"
    rf"(Z|(?:UTC|GMT)? ?[-+]\d\d?(?::?\d\d)?|[A-Z]{{1,4}}T|UTC|MES?Z|MSK|{_PLACE})\)?( \d{{4}})?$"
)
_FIX = "observations.time_zone, such as UTC-4 or America/Halifax"


def zone_of(text: str) -> tzinfo | None:
    """The zone that is exactly `text`: `UTC-4`, `+05:30`, `EDT` or `Europe/Oslo`. Else None."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if text.upper() in _HOURS:
        return timezone(timedelta(hours=_HOURS[text.upper()]))
    if offset := re.fullmatch(_OFFSET, text.upper().replace("_", "")):
        sign, whole, fraction, minutes = offset.groups("")
        hours = float(whole + fraction.replace(",", ".")) + int(minutes or 0) / 60
        valid = hours <= 14 and int(minutes or 0) in (0, 30, 45)
        return timezone(timedelta(hours=-hours if sign == "-" else hours)) if valid else None
    if re.fullmatch(_PLACE, text):
        with contextlib.suppress(KeyError, ValueError, OSError):
            return ZoneInfo(text)
    return None


def zone_in(text: str) -> str:
    """The words of a header or a title that speak of a zone, which may be too vague; or ""."""
    text = re.sub(r"(?i)[_ ]?(minus[_ ]?|[\N{MINUS SIGN}\N{EN DASH}])", "-", text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z]{2}|Local)", " ", re.sub(r"(?i)[_ ]?plus[_ ]?", "+", text))
    spelled = f"{_PLACE}|{_SPELLED_OFFSET}"
    named, rest = re.findall(spelled, text), re.sub(spelled, " ", text)
    vague = [match[0] for match in re.finditer(_VAGUE, rest) if match[0].upper() not in _HOURS]
    named += [word for word in re.findall("[A-Za-z]{2,}", rest) if word.upper() in _HOURS]
    zones = set(map(zone_of, named))
    if len(zones) == 1 and not (vague and zones == {zone_of("UTC")}):
        return named[0]
    return " or ".join(named + vague)


def zone_in_title(title: str) -> str:
    """The zone in a sentence such as `All times are EDT`. The time of an export does not count."""
    said = re.search(
        r"(?i)(time[ _]?zone|time(stamp)?s? (are|is|in|given)\b|all times|local time)[^\n;]*", title
    )
    return zone_in(re.sub(r"\b([Ww]est|wet)\b", "", said[0])) if said else ""


def split_zone(text: pd.Series) -> tuple[pd.Series, pd.Categorical]:
    """Dates or times of day without the zone that each ends with, and those zones or ""."""
    zoned = text.str.contains(r"[A-Z)]$|[A-Z] \d{4}$|[-+]\d\d?(?::?\d\d)?$|/[A-Z]")
    zones = pd.Series("", text.index, dtype=str)
    if zoned.any():
        zoned &= text.str.match(_IN_A_CELL)
        zones = zones.mask(zoned, text[zoned].str.replace(_IN_A_CELL, r"\2", regex=True))
        text = text.mask(zoned, text[zoned].str.replace(_IN_A_CELL, r"\1\3", regex=True))
    return text.str.replace(r"(?i)\s*(UTC|GMT)$", "", regex=True), pd.Categorical(zones)


def to_utc(seconds: np.ndarray, zone: str) -> np.ndarray:
    """From the clock of `zone`. The hour that summer time skips or repeats becomes NaN."""
    if (rule := zone_of(zone)) is None:
        raise InputError(f"Its times are in {zone!r}, which is not one zone. Give {_FIX}.")
    if (offset := rule.utcoffset(None)) is not None:
        return seconds - offset.total_seconds()
    whole = np.where(np.abs(seconds) < 8e9, np.floor(seconds), np.nan)
    clock = pd.DatetimeIndex(pd.to_datetime(whole, unit="s"))
    universal = clock.tz_localize(rule, ambiguous="NaT", nonexistent="NaT").tz_convert(None)
    return seconds + (universal - clock).total_seconds().to_numpy()
