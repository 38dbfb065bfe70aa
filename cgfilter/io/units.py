"""Units as files spell them, converted by UDUNITS, the library that CF names."""

import re

import cf_units

# Spellings that UDUNITS lacks, or takes for a nanometre and a nanomile.
_SPELLINGS = {
    **dict.fromkeys(("nm", "nmi", "nautical mile"), "nautical_mile"),
    "meters squared per second": "m2 s-1",
}
_NONE = re.compile(r"(?i)1?|-|none|n/a|(non-?dim\w*|dimensionless|unitless|model)( units?)?")
_DAYS_IN_A_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}


def is_dimensionless(units: str) -> bool:
    """Whether `units` is empty, or says that there are none."""
    return bool(_NONE.fullmatch(units.strip()))


def factor(units: str, to: str) -> float | None:
    """How many of `to` make one of `units`; None if that is unknown or measures something else."""
    lower = units.strip().lower()
    for spelling in (units.strip(), lower, lower.removesuffix("s")):
        try:
            with cf_units.suppress_errors():
                unit = cf_units.Unit(_SPELLINGS.get(spelling, spelling))
                if (unit / cf_units.Unit(to)).is_dimensionless():  # it would convert Hz to s too
                    return float(unit.convert(1.0, to))
        except ValueError:
            continue
    return None


def seconds_in(units: str, calendar: str = "standard") -> float | None:
    """The length of CF's unit of time, such as `days since 2020-01-01`, or None if it is none."""
    unit = re.split(r"(?i)\bsince\b", units)[0].strip()
    months = {"month": 1, "year": 12, "yr": 12}.get(unit.lower().removesuffix("s"))
    if months and calendar.lower() in _DAYS_IN_A_YEAR:
        return months / 12 * _DAYS_IN_A_YEAR[calendar.lower()] * 86400
    return factor(unit, "s")
