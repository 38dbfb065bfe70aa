"""Choosing the columns of the time and the position by their names and CF's attributes."""

import re

from cgfilter.io.tracks.columns import (
    CLOCK_WORDS,
    FIX_ROLES,
    LATITUDES,
    LONGITUDES,
    STEMS,
    Attributes,
    Columns,
    NoTracksError,
    absent,
    ambiguous,
    angle_part,
    date_parts,
    is_yearday,
    named_column,
    run_together,
    words,
)
from cgfilter.io.tracks.pairs import is_pair, names_both
from cgfilter.io.tracks.rivals import Precedence, date_parts_of_fix, highest, is_rival, precedence

# For each role, in order of preference: whole names, then words within a name.
_NAMES = {
    "x": (f"{LONGITUDES} x easting", f"{LONGITUDES} x"),
    "y": (f"{LATITUDES} y northing", f"{LATITUDES} y"),
    "time": (
        "datetime timestamp time date t utc gmt juld epoch datenum mtime unixtime jd mjd "
        "recordedat measuredat observedat",
        "datetime timestamp time date datenum",
    ),
    "type": (
        "type buoytype typebuoy driftertype platformtype instrumenttype devicetype floattype kind "
        "buoymodel driftermodel drifterdesign",
        "",
    ),
}
_STANDARD_NAMES = {
    "time": ("time",),
    "x": ("longitude", "projection_x_coordinate"),
    "y": ("latitude", "projection_y_coordinate"),
}
_ROLES = {"time": "time", "x": "longitude or x", "y": "latitude or y"}


def find_columns(attributes: Attributes, given: Columns) -> dict[str, str]:
    """The name for each role: `given`, or else found by usual names and CF attributes.

    There is always an x and a y, and a time unless the date is in parts. The id is only here if it
    is certain: a name is not enough to tell.

    Args:
        attributes: The name of every column, with its CF attributes.
        given: The columns that the user named.
    """
    asked = {role: getattr(given, role) for role in FIX_ROLES if role not in STEMS}
    found = {role: named_column(role, name, attributes) for role, name in asked.items() if name}
    found |= find_position(_without(attributes, found), given)
    free = _without(attributes, found)
    if "time" not in found:
        dated = "date" in found or "day" in date_parts(free) or date_parts_of_fix(free)
        if time := _only(_time_candidates(free, dated=bool(dated)), "time"):
            found["time"] = time
        elif not dated:
            raise NoTracksError(absent("for the time", "time", attributes))
    if given.type is None and (kinds := _candidates("type", _without(attributes, found))):
        found["type"] = kinds[0]
    marked = [name for name, attrs in attributes.items() if attrs.get("cf_role") == "trajectory_id"]
    return found | ({"id": marked[0]} if marked and given.id is None else {})


def day_column(found: dict[str, str], attributes: Attributes) -> str:
    """A column that tells each fix's day, given the roles `found` by `find_columns`."""
    if name := found.get("time") or found.get("date"):
        return name
    return date_parts(attributes).get("day") or date_parts_of_fix(attributes)["day"]


def find_position(attributes: Attributes, given: Columns) -> dict[str, str]:
    """The names for x and y. They are the same if one column holds both."""
    found = {}
    for axis in STEMS:
        if name := getattr(given, axis):
            whole, half = name[:-2], name[-2:]  # `position.1` is the first half of `position`
            if half in (".1", ".2") and name not in attributes and whole in attributes:
                return dict.fromkeys(STEMS, whole)
            found[axis] = named_column(axis, name, attributes)
    for axis in (axis for axis in STEMS if axis not in found):
        free = _without(attributes, found)
        single = {name: attrs for name, attrs in free.items() if not names_both(name)}
        if name := _only(_position_candidates(axis, single), axis):
            found[axis] = name
        elif pairs := [name for name in found.values() or attributes if is_pair(name)]:
            return dict.fromkeys(STEMS, next(filter(names_both, pairs), pairs[0]))
        else:
            raise NoTracksError(absent(f"for the {_ROLES[axis]}", axis, attributes))
    return found if given.x or given.y else _of_one_position(found, attributes)


def _of_one_position(found: dict[str, str], attributes: Attributes) -> dict[str, str]:
    """A GPS latitude without its longitude must not be paired with Iridium's."""
    worse = min(precedence(name, axis) for axis, name in found.items())
    for axis, name in found.items():
        alike = [n for n in attributes if is_rival(n, axis) and precedence(n, axis) == worse]
        if alike and precedence(name, axis) > worse:
            return found | {axis: alike[0]}
    return found


def _without(attributes: Attributes, found: dict[str, str]) -> Attributes:
    return {name: attrs for name, attrs in attributes.items() if name not in found.values()}


def _only(names: list[str], role: str) -> str | None:
    """The one of `names` with the highest precedence. If that is shared, the choice is open."""
    if len(best := highest(names, role)) > 1:
        raise ambiguous(best, _ROLES[role], role)
    return best[0] if best else None


def _position_candidates(axis: str, attributes: Attributes) -> list[str]:
    """A GPS position goes first, then a plain one, and then any other, such as Iridium's."""
    rivals = [name for name in attributes if is_rival(name, axis)]
    if gps := [name for name in rivals if precedence(name, axis) == Precedence.FIX]:
        return gps
    plain = {n: attrs for n, attrs in attributes.items() if precedence(n, axis) == Precedence.PLAIN}
    return _candidates(axis, plain) or rivals or _candidates(axis, attributes)


def _time_candidates(attributes: Attributes, *, dated: bool) -> list[str]:
    """The plainest times. Whether a `GPS time` replaces them depends on its cells."""
    own = {n: attrs for n, attrs in attributes.items() if precedence(n, "time") >= Precedence.PLAIN}
    found = _candidates("time", own) or [n for n in own if precedence(n, "time") > Precedence.PLAIN]
    if found or (dated and "hour" in date_parts(own)):
        return found
    counted = [name for name in own if " since " in str(own[name].get("units"))]
    return _candidates("time", attributes) or counted


def _candidates(role: str, attributes: Attributes) -> list[str]:
    """The columns that match the most telling sign that any matches."""
    whole, parts = (text.split() for text in _NAMES[role])
    names = [name for name in attributes if role != "time" or "zone" not in words(name)]
    ignored = CLOCK_WORDS - {"gps"} if role == "time" else ()

    def having(key: str, *values: str) -> list[str]:
        return [name for name in names if str(attributes[name].get(key)) in values]

    signs = [
        *([name for name in names if run_together(name, ignored) == usual] for usual in whole),
        having("standard_name", *_STANDARD_NAMES.get(role, ())),
        having("axis", "T" if role == "time" else role.upper()),
        *([name for name in names if word in words(name)] for word in parts),
        [name for name in names if role == "time" and is_yearday(name)],
    ]
    if role in STEMS:
        # `lat_min` is only taken for the latitude if nothing else could be.
        signs = [[name for name in sign if not angle_part(name, role)] for sign in signs] + signs
    best = next((sign for sign in signs if sign), [])
    # Of two times, the one in UTC is taken. `UTC-4` is not that.
    universal = [name for name in best if re.search(r"(?i)(utc|gmt)(?!\s*[-+_]?\s*\d)", name)]
    return universal if role == "time" and universal else best
