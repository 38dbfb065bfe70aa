"""Names for the columns of text that has no header line."""

import re

# `% column 2: date`, `# 3-4: lat and lon`. The groups are the number, a second one, and the name.
_NUMBERED = re.compile(
    r"(?i)[\s#%!*/;]*(?:(?:col(?:umn)?s?|field)\.? ?#?)?[(\[]?(\d{1,3})"
    r"(?: ?(?:-|,|and) ?(\d{1,3}))?[)\]]?(?:\s*[:=.-]\s*|\s+)([^\W\d].*)"
)
# `# Columns: id, time, lat, lon`, `% Data format = id time lat lon`. The group is the list.
_LISTED = re.compile(
    r"(?i)[\s#%!*/;]*(?:[a-z]+ )?(?:columns?|fields|format|variables)\b[^:=]*[:=](.+)"
)
_DRIFTER_PROGRAM = ("id", "month", "day", "year", "lat", "lon")
_DRIFTER_PROGRAM_WIDTH = 13
_DRIFTER_PROGRAM_MISSING = 999  # it writes 999.999 for a position that it lacks

FEWEST_COLUMNS = 3
"""A time and two coordinates."""


def names_in_comments(comments: list[str]) -> list[str]:
    """From lines such as `% column 2: date`, or one such as `# Columns: id, time, lat, lon`."""
    numbered: dict[int, str] = {}
    for found in filter(None, map(_NUMBERED.fullmatch, comments)):
        first, name = int(found[1]), found[3].strip()
        names = re.split(r" and |, |/", name, maxsplit=1) if found[2] else [name]
        numbered |= dict(enumerate(names, first))
    if len(numbered) >= FEWEST_COLUMNS:
        places = range(min(1, *numbered), max(numbered) + 1)  # they may count from 0
        return [_without_remark(numbered.get(place, f"column {place}")) for place in places]
    for found in filter(None, map(_LISTED.fullmatch, comments[::-1])):
        delimited = re.search(r"[,;|]", found[1])
        # Units in brackets stay with their name.
        names = re.split(r"[,;|](?![^(]*\))" if delimited else r"\s+(?![(\[])", found[1].strip())
        if len(names) >= FEWEST_COLUMNS:
            return [name.strip() for name in names]
    for number, line in enumerate(comments):  # a heading, and then a name on each line
        if re.fullmatch(r"(?i)\W*(columns?|fields|variables)\W*", line):
            names = [below.lstrip("#%!*/;- \t") for below in comments[number + 1 :]]
            return [_without_remark(name) for name in names if name]
    return []


def _without_remark(name: str) -> str:
    """`latitude, degrees north` as `latitude (degrees north)`."""
    return re.sub(r"^([^(\[]+?)(?:, | - | in |: |\s{2,})([^(\[]+)$", r"\1 (\2)", name)


def names_by_layout(rows: list[list[str]]) -> list[str]:
    """Those of the Global Drifter Program's `buoydata.dat`, if these first rows are like its."""
    try:
        numbers = [[float(cell) for cell in row] for row in rows]
    except ValueError:
        return []
    if not numbers or any(len(row) != _DRIFTER_PROGRAM_WIDTH for row in numbers):
        return []
    for buoy, month, day, year, lat, lon, *_ in numbers:
        whole = buoy.is_integer() and month.is_integer() and year.is_integer()
        dated = 1 <= month <= 12 and 1 <= day < 32 and 1979 <= year <= 2100
        placed = (abs(lat) <= 90 and 0 <= lon <= 360) or lat > _DRIFTER_PROGRAM_MISSING
        if not (whole and dated and placed):
            return []
    return list(_DRIFTER_PROGRAM)
