"""The table that every format is read as: an id, a time and a position in each row."""

from dataclasses import dataclass, field, replace

import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks.columns import Attributes, Columns, find_columns, stated_units, words

MOST_FIXES = 10**7


@dataclass(frozen=True, eq=False)
class Table:
    """One row for each fix, as stored, in columns named by role; and the units that are stated."""

    rows: pd.DataFrame
    names: Columns
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def require_few_fixes(count: int) -> None:
    """Refuse a record that is past the limit."""
    if count > MOST_FIXES:
        raise InputError(
            f"It has room for {count:,} fixes, and the limit is {MOST_FIXES:,}. Cut it to the "
            "region and dates that you need."
        )


def select(frame: pd.DataFrame, given: Columns, described: Attributes | None = None) -> Table:
    """The four columns of `frame`. A date and a time of day in two columns are joined."""
    require_few_fixes(len(frame))
    indexed = any(name is not None and name not in frame for name in frame.index.names)
    frame = frame.reset_index(drop=not indexed).rename(columns=str)
    attributes = {name: (described or {}).get(name, {}) for name in frame.columns}
    names = find_columns(attributes, given)
    used = {role: name for role, name in vars(names).items() if name is not None}
    for name in used.values():
        if list(frame.columns).count(name) > 1:
            raise InputError(f"Two columns are named {name!r}. Rename or remove one.")
    rows = pd.DataFrame({role: frame[name] for role, name in used.items()})
    dates = [name for name in attributes if "date" in words(name) and name != names.time]
    sample = rows["time"].head(100).astype(str)
    if len(dates) == 1 and sample.str.fullmatch(r"\d{1,2}:\d\d(:[\d.,]+)?\s*\w*").any():
        rows["time"] = frame[dates[0]].astype(str) + " " + rows["time"].astype(str)
    units = {role: stated_units(name, attributes[name]) for role, name in used.items()}
    return Table(rows, names, units)


def with_mesh(table: Table, mesh: str) -> Table:
    """On a flat mesh Parcels labels its positions as degrees, though they are metres."""
    unit = {"flat": "m", "spherical": "degrees"}.get(mesh)
    return table if unit is None else replace(table, units={**table.units, "x": unit, "y": unit})
