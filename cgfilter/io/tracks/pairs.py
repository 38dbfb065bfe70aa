"""Both coordinates in one cell: `41.3,-63.1`, `41.3N 63.1W`, `POINT (-63.1 41.3)`."""

import re

import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks import cells
from cgfilter.io.tracks.columns import STEMS, words

# A whole name, run together: `Position`, `GPS location`, `the_geom`.
_USUAL_NAMES = (
    r"(gps|gnss|geo|fix|the)?(pos(ition)?|loc(ation)?|coord(inate)?s?|geom(etry)?)|wkt|gps"
)
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
# The ways to write two angles, and perhaps a height after them. The first that fits most is taken.
_FORMS = (
    r"^([^;/|]+?) *[;/|] *([^;/|]+)",  # 41.3 / -63.1
    r"^([-+]?\d+,\d+),? +([-+]?\d+,\d+)$",  # 41,3 -63,1
    r"^([^,]+?) *, *([^,]+)(?:,[^,]*)?$",  # 41.3, -63.1
    r"^(\d[^NSEW]*[NSEW]) *(\d[^NSEW]*[NSEW])$",  # 41 18.0N 63 06.0W
    r"^([NSEW][^NSEW]+?) *([NSEW][^NSEW]+)$",  # N41 18.0 W63 06.0
    r"^(\S+) +(\S+)(?: +\S+)?$",  # 41.3 -63.1
    rf"^({_NUMBER})([-+][\d.]+)(?:[-+][\d.]+)?/?$",  # +41.3-063.1/, as in ISO 6709
)
_WELL_KNOWN_TEXT = r"(?i)^(?:SRID=4326;)?POINT ?Z?"  # in which the longitude is always first


def names_both(name: str) -> bool:
    """Whether the name has both angles in it, as `Lat/Lng` has."""
    said = "".join(words(name, bracketed=True))
    x, y = STEMS["x"], STEMS["y"]
    return bool(re.search(f"({x})(and)?({y})|({y})(and)?({x})", said))


def is_pair(name: str) -> bool:
    """Whether the name is that of a whole position."""
    return names_both(name) or bool(re.fullmatch(_USUAL_NAMES, "".join(words(name))))


def split_pair(column: pd.Series, name: str, place: int | None) -> tuple[pd.DataFrame, str]:
    """The longitudes and the latitudes of a column of positions.

    Args:
        column: The cells.
        name: The column's name.
        place: 1 or 2, if the user has said which of the two is the longitude.

    Returns:
        The two as text, in columns `name.1` or `name.2`, longitude first. And a warning, if their
        order had to be assumed; else "".
    """
    text = column.astype(str).str.strip().mask(cells.is_missing(column), "")
    well_known = text.str.match(_WELL_KNOWN_TEXT).any()
    is_array = text.str.startswith("[").any()
    text = text.str.replace(_WELL_KNOWN_TEXT, "", regex=True).str.strip("()[]{} ")
    some = cells.sample(text)
    form = next((form for form in _FORMS if some.str.match(form).mean() > 0.5), None)
    if form is None or not some.str.contains(r"\d").any():
        raise InputError(
            f"{name!r} does not hold both coordinates. Name their columns with "
            "observations.columns.x and observations.columns.y."
        )
    # A cell that cannot be split stays whole, and counts as unreadable later.
    halves = text.str.extract(form).apply(lambda half: half.fillna(text))
    place = place or (1 if well_known else _place_of_longitude(halves, name))
    warning = ""
    if place is None:
        settle = f"observations.columns.x='{name}.1' if it is first, or '{name}.2'"
        # Arrays and `coordinates` come in both orders, so they give no ground for a guess.
        if is_array or not re.search("(?i)pos|loc", name):
            raise InputError(f"Nothing says where the longitude is in {name!r}. Set {settle}.")
        place = 2  # as ISO 6709 has it
        warning = f"The longitude is taken to be second in {name!r}. To be sure, set {settle}."
    halves.columns = pd.Index([f"{name}.1", f"{name}.2"])
    return halves if place == 1 else halves.iloc[:, ::-1], warning


def _place_of_longitude(halves: pd.DataFrame, name: str) -> int | None:
    """From hemispheres in the cells, the order in the name, or numbers too large for a latitude."""
    samples = [cells.sample(halves[half]) for half in halves]
    for place, some in enumerate(samples, 1):
        if some.str.contains("^[EW]|[EW]$").mean() > 0.5:
            return place
    if names_both(name):
        said = "".join(words(name, bracketed=True))
        return 1 if re.search(f"({STEMS['x']})(and)?({STEMS['y']})", said) else 2
    sizes = (pd.to_numeric(some.str.extract(r"(\d+)")[0]) for some in samples)
    beyond_the_pole = [size.between(91, 360).mean() > 0.5 for size in sizes]
    return beyond_the_pole.index(True) + 1 if sum(beyond_the_pole) == 1 else None
