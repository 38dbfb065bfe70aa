"""Which columns of a table or dataset hold the id, the time and the position."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from cgfilter.core.errors import InputError

Attributes = Mapping[str, Mapping[str, object]]
"""Each column's name, with its CF attributes."""

_LONGITUDES, _LATITUDES = "longitude lon long lng londeg", "latitude lat latdeg"
# For each role, in order of preference: whole names, then words within a name.
_NAMES = {
    "id": (
        "id trajectoryid trajectory traj particleid drifterid buoyid tracerid trackid platformid "
        "platformcode drifter buoy particle tracer float track platform instrument device imei wmo "
        "name",
        "id drifter buoy particle tracer trajectory platform instrument device serial number",
    ),
    "type": (
        "type buoytype typebuoy driftertype platformtype instrumenttype devicetype floattype kind "
        "buoymodel driftermodel drifterdesign",
        "",
    ),
    "time": ("datetime timestamp time date t utc juld epoch", "datetime timestamp time date"),
    "x": (f"{_LONGITUDES} x easting", f"{_LONGITUDES} x"),
    "y": (f"{_LATITUDES} y northing", f"{_LATITUDES} y"),
}
_STANDARD_NAMES = {
    "id": ("platform_id",),
    "type": (),
    "time": ("time",),
    "x": ("longitude", "projection_x_coordinate"),
    "y": ("latitude", "projection_y_coordinate"),
}
_ROLES = {"id": "id", "type": "type", "time": "time", "x": "longitude or x", "y": "latitude or y"}
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")


@dataclass(frozen=True)
class Columns:
    """The names of the columns. None stands for one that is to be found, or is absent."""

    id: str | None = None
    time: str | None = None
    x: str | None = None
    y: str | None = None
    type: str | None = None


def words(name: str) -> list[str]:
    """A name in lower case words, without what it has in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _BRACKETS.sub(" ", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def is_angle(name: str) -> bool:
    """Whether the name is that of a longitude or a latitude."""
    return bool({*words(name), _key(name)} & {*_LONGITUDES.split(), *_LATITUDES.split()})


def stated_units(name: str, attributes: Mapping[str, object]) -> str:
    """From the attributes, or from a name such as `x (km)` or `time_s`; else empty."""
    bracket, suffix = _BRACKETS.search(name), "".join(words(name)[1:][-1:])
    known = suffix in ("m", "km", "deg", "s", "sec", "seconds", "hours", "days")
    angle = attributes.get("standard_name") in ("longitude", "latitude")
    named = bracket[1] if bracket else suffix if known else "degrees" * angle
    return str(attributes.get("units") or attributes.get("unit") or named).strip()


def find_columns(attributes: Attributes, given: Columns) -> Columns:
    """Complete `given` by usual names and CF attributes. The id and the type may stay absent."""
    found: dict[str, str | None] = {}
    for role in ("x", "y", "time", "type", "id"):
        free = {name: attrs for name, attrs in attributes.items() if name not in found.values()}
        chosen = getattr(given, role)
        if chosen is None:
            free = {name: attrs for name, attrs in free.items() if name not in vars(given).values()}
        matches = _candidates(role, free) if chosen is None else _named(chosen, free)
        option = f"observations.columns.{role}"
        if len(matches) > 1:
            raise InputError(
                f"Each of {_listed(matches)} could be the {_ROLES[role]}. Name one with {option}."
            )
        if not matches and (role not in ("id", "type") or chosen is not None):
            wanted = f"for the {_ROLES[role]}" if chosen is None else repr(chosen)
            raise InputError(
                f"There is no column {wanted} among {_listed(list(attributes))}. Name it with "
                f"{option}."
            )
        found[role] = matches[0] if matches else None
    return Columns(**found)


def _key(name: str) -> str:
    return "".join(words(name))


def _named(chosen: str, attributes: Attributes) -> list[str]:
    if chosen in attributes:
        return [chosen]
    return [name for name in attributes if name.strip().casefold() == chosen.strip().casefold()]


def _candidates(role: str, attributes: Attributes) -> list[str]:
    """The columns that match the most telling sign that any matches."""
    if role == "id":
        attributes = {
            name: attrs for name, attrs in attributes.items() if "type" not in words(name)
        }
    whole, parts = (text.split() for text in _NAMES[role])

    def having(key: str, *values: str) -> list[str]:
        return [name for name, attrs in attributes.items() if str(attrs.get(key)) in values]

    signs = [
        having("cf_role", "trajectory_id") if role == "id" else [],
        *([name for name in attributes if _key(name) == usual] for usual in whole),
        having("standard_name", *_STANDARD_NAMES[role]),
        having("axis", "T" if role == "time" else role.upper()),
        *([name for name in attributes if word in words(name)] for word in parts),
    ]
    return next((names for names in signs if names), [])


def _listed(names: list[str]) -> str:
    return ", ".join(repr(name[:30]) for name in names[:12]) + ", ..." * (len(names) > 12)
