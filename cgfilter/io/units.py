"""Units as files spell them, in the notation of UDUNITS that CF names, converted by Pint."""

import math
import re
import tokenize
from functools import cache
from typing import TYPE_CHECKING

from cgfilter.io.dates import DAYS_IN_A_YEAR, unit_and_origin

if TYPE_CHECKING:
    import pint

MINUTE, HOUR, DAY = 60.0, 3600.0, 86400.0  # in seconds

# Spellings that Pint lacks, or takes for something that no sea is measured in.
_SPELLINGS = {
    **dict.fromkeys(("nm", "nmi", "nautical mile"), "nautical_mile"),
    **dict.fromkeys(("kt", "kts", "kn"), "knot"),
    **dict.fromkeys(("year", "years", "yr"), "31556925.9747 s"),  # the tropical one, as in CF
    **dict.fromkeys(("month", "months"), "2629743.831225 s"),
    "pa": "Pa",
    "meters squared per second": "m2 s-1",
}
_LONGEST = 64  # characters. Pint evaluates a unit as arithmetic, so it gets only short plain ones.
# A power of one digit after a name or a bracket: the ends of `m2`, `s-1`, `s**-1` and `s^(-1)`.
_POWER = re.compile(r"(?<=[^\W\d_]|\))(?:\^|\*\*)?(\()?([-+]?\d)(?(1)\))(?!\d|\.\d)")
_NUMBER = r"\d+\.?\d*(?:[eE][-+]?\d{1,2})?"
# All that Pint is given: a scale, then names with powers, multiplied or divided: `1e-2 m/(s^2)`.
_PLAIN = re.compile(rf"(?:{_NUMBER})?(?:(?:[^\W\d]+|\))(?:\^[-+]?\d)?|[ /(]|\*(?!\*))*+")
# No units at all: an empty text, `1`, `nondimensional`, `model units`.
_NONE = re.compile(r"(?i)1?|-|none|n/a|(non-?dim\w*|dimensionless|unitless|model)( units?)?")


def is_dimensionless(units: str) -> bool:
    """Whether `units` is empty, or says that there are none."""
    return bool(_NONE.fullmatch(units.strip()))


@cache
def factor(units: str, to: str) -> float | None:
    """How many of `to` make one of `units`; None if that is unknown or measures something else."""
    if units.strip() == to:
        return 1.0
    lower, wanted = units.strip().lower(), _quantity(to)
    for spelling in (units.strip(), lower, lower.removesuffix("s")):
        found = _quantity(_SPELLINGS.get(spelling, spelling))
        if found is not None and wanted is not None and found.is_compatible_with(wanted):
            ratio = float((found / wanted).m_as("dimensionless"))
            return ratio if 0 < ratio < math.inf else None
    return None


def factor_or_one(units: str, to: str) -> float | None:
    """As `factor`, where a quantity that states no units is taken to be in `to` already."""
    return factor(units, to) if units else 1.0


def seconds_in(units: str, calendar: str = "standard") -> float | None:
    """The length of CF's unit of time, such as `days since 2020-01-01`, or None if it is none."""
    unit, _ = unit_and_origin(units)
    months = {"month": 1, "year": 12, "yr": 12}.get(unit.lower().removesuffix("s"))
    if months and calendar.lower() in DAYS_IN_A_YEAR:
        return months / 12 * DAYS_IN_A_YEAR[calendar.lower()] * DAY
    return factor(unit, "s")


@cache
def _registry() -> "pint.UnitRegistry":
    import pint  # half a second's work, so when needed

    return pint.UnitRegistry()


def _quantity(units: str) -> "pint.Quantity | None":
    """One of these `units`, or None if they are not known."""
    import pint

    text = units.translate(str.maketrans("⁻¹²³·", "-123 ", "{}"))
    number = re.match(rf"\s*{_NUMBER}", text)
    scale, text = (number[0], text[number.end() :]) if number else ("", text)
    text = _POWER.sub(r"^\2", text)
    text = scale + re.sub(r"\.(?=[^\W\d])", " ", text)  # the dot of `m.s-1` is a product
    if not text or len(text) > _LONGEST or not _PLAIN.fullmatch(text):
        return None
    try:
        return _registry().Quantity(1.0) * _registry().parse_expression(text)
    except (pint.PintError, tokenize.TokenError, ArithmeticError, AssertionError, TypeError):
        return None
