"""Which columns hold the quantities along a track, by their names and CF's attributes."""

import re
from collections.abc import Mapping

from cgfilter.io.tracks.columns import (
    Attributes,
    Columns,
    named_column,
    stated_units,
    words,
)
from cgfilter.io.tracks.quality import ARGOS_NAMES

VECTORS = {"wind": ("wind_u", "wind_v"), "background": ("background_u", "background_v")}
"""The eastward and northward components of each velocity that tracks may carry."""
METERED = {"current": ("u", "v")}
"""The same for a current meter's reading."""

# The patterns match a whole name: its words run together in lower case, without its units.
_EAST, _NORTH = "(u|x|e|east|eastward|zonal)", "(v|y|n|north|northward|meridional)"
_FILLER = "(10m?|vel|velocity|speed|comp|component|current)*"
_WIND = "(era5?)?(winds?|wnd)"
_BACKGROUND = "(background|bg|bkg)"
_WATER = "(sea)?(water|cur|curr|current)?"
_POSITION = "(pos|position|positional|loc|location|gps|gnss|fix|horizontal|horiz|hor|h|argos)"
_ERROR = "(err|error|acc|accuracy|uncertainty|unc|sigma|std|sd|precision)"


def _component(vector: str, axis: str) -> str:
    """A pattern for a vector and an axis in either order: `wind_u`, `eastward wind speed`."""
    return f"{_FILLER}({vector}{_FILLER}{axis}|{axis}{_FILLER}{vector}){_FILLER}"


# For each role, in order of preference. Examples of the longer ones:
#   drogue: `has_drogue`, `drogue status`; then the date of its loss, `drogue_lost_date`
#   error: `GPS accuracy`; `error radius`; `err_lat`; Iridium's `CEP radius`; a bare `error`
_NAMES = {
    "depth": (
        "drogue?(cent(er|re))?depth|depth(of)?drogue?",
        "(park|parking|drift|float|drifter|buoy|particle|nominal|instrument|bin|cell)depth",
        "depths?|deph|dep|depthbelow(sea)?surface",
        "z",
    ),
    "pressure": (
        "(sea|water|seawater|park|parking|drift|float)?(p|pres|press|pressure)(adjusted)?",
    ),
    "drogue": (
        "(has|is|with)?(un|no)?drogue?d?(status|state|flag|on|off|attached|present|presence|lost)?",
        "(date|time)?(of)?(drogue?(lost|loss|off)|(lost|loss)(of)?drogue?)(date|time|datetime|at|on)?",
    ),
    "error": (
        f"(est|estimated)?{_POSITION}+{_ERROR}(radius|estimate)?|{_ERROR}{_POSITION}",
        "(argos)?errorradius|eph|ehpe|epe|accuracy",
        f"{_ERROR}(lat|latitude|y)|(lat|latitude|y){_ERROR}",
        "(iridium)?cep(radius)?",
        "err|error|uncertainty|sigma",
    ),
    "class": (ARGOS_NAMES,),
    "wind_u": (_component(_WIND, _EAST), "u10[mn]?|10u|wspe"),
    "wind_v": (_component(_WIND, _NORTH), "v10[mn]?|10v|wspn"),
    "wind speed": (f"{_WIND}(speed|spd)(10m?)?|wspd",),
    "wind direction": (f"{_WIND}(from|to)?(dir|direction)(from|to)?(10m?)?|wdir",),
    "background_u": (_component(_BACKGROUND, _EAST),),
    "background_v": (_component(_BACKGROUND, _NORTH),),
    "u": (_component(_WATER, _EAST), "uo|ewct|ve"),
    "v": (_component(_WATER, _NORTH), "vo|nsct|vn"),
    "current speed": (f"{_WATER}(speed|spd|magnitude)|hcsp|cspd",),
    "current direction": (f"{_WATER}(to)?(dir|direction)|hcdt|cdir",),
}
_STANDARD_NAMES = {
    "depth": ("depth",),
    "pressure": ("sea_water_pressure", "sea_water_pressure_due_to_sea_water"),
    "wind_u": ("eastward_wind", "x_wind"),
    "wind_v": ("northward_wind", "y_wind"),
    "wind speed": ("wind_speed",),
    "wind direction": ("wind_from_direction", "wind_to_direction"),
    "u": ("eastward_sea_water_velocity",),
    "v": ("northward_sea_water_velocity",),
    "current speed": ("sea_water_speed",),
    "current direction": ("sea_water_velocity_to_direction", "direction_of_sea_water_velocity"),
}
# A role that stands in for another has that one's key under `observations.columns`.
_KEYS = {
    "pressure": "depth",
    "class": "error",
    "wind speed": "wind_u",
    "wind direction": "wind_v",
    "current speed": "u",
    "current direction": "v",
}
# The end of `wind_u_m_s`, `speed kts` or `pres_dbar`.
_UNIT_SUFFIX = re.compile(
    r"(?i)[ _](c?m[ _/]?p?s(-?1)?|km[ _/]?p?h|kts?|kn|knots?|mph|d(eci)?bars?|db"
    r"|k?m|cm|ft|feet|met(er|re)s|deg(rees)?|utc)$"
)
# Depths and pressures that are not the buoy's own: `bottom_depth`, `air_pressure`.
_OF_SOMETHING_ELSE = re.compile(r"(?i)floor|bottom|bathym|sea.?bed|water.depth|\bair|air_|baro")


def key_of(role: str) -> str:
    """The key under `observations.columns` that names the column of `role`, or turns it off."""
    return _KEYS.get(role, role)


def quantity_columns(attributes: Attributes, given: Columns) -> dict[str, list[str]]:
    """The columns that could hold each quantity: the one that the user named, or by their names.

    Args:
        attributes: The free columns, with their CF attributes.
        given: The user's names. Only the quantities that it has a field for are looked for.

    Returns:
        For each role that has any, the names of the columns, likeliest first.
    """
    plain = {
        name: "".join(words(_UNIT_SUFFIX.sub("", name.strip())))
        for name, described in attributes.items()
        if not _OF_SOMETHING_ELSE.search(f"{name} {_description(described)}")
    }
    asked = {role: name for role, name in vars(given).items() if name and role in _NAMES}
    found = {role: [named_column(role, name, attributes)] for role, name in asked.items()}
    for role, patterns in _NAMES.items():
        if vars(given).get(key_of(role), "") is not None:  # named, turned off, or not asked for
            continue
        names = [name for usual in patterns for name in plain if re.fullmatch(usual, plain[name])]
        standard = _STANDARD_NAMES.get(role, ())
        names += [name for name in plain if attributes[name].get("standard_name") in standard]
        if names:
            found[role] = list(dict.fromkeys(names))
    return found


def quantity_units(name: str, attributes: Mapping[str, object]) -> str:
    """A column's units, also from a name such as `wind_u_kt` or `pres_dbar`; else empty."""
    suffix = _UNIT_SUFFIX.search(name.strip())
    return stated_units("", attributes) or (suffix[1] if suffix else stated_units(name, {}))


def _description(attributes: Mapping[str, object]) -> str:
    return f"{attributes.get('standard_name', '')} {attributes.get('long_name', '')}"
