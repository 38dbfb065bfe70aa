"""The table that every format is read as: the cells of each fix, as stored, by their roles."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks import cells
from cgfilter.io.tracks.along.names import quantity_columns, quantity_units
from cgfilter.io.tracks.choice import find_columns
from cgfilter.io.tracks.columns import Attributes, Columns, stated_units
from cgfilter.io.tracks.companions import angle_columns
from cgfilter.io.tracks.fix_time import time_of_fix
from cgfilter.io.tracks.identity import likely_ids
from cgfilter.io.tracks.pairs import split_pair
from cgfilter.io.tracks.quality import judge
from cgfilter.io.tracks.rivals import Standing, standing

MOST_FIXES = 10**7
MOST_COLUMNS = 500
FILL_VALUES = (-999.0, -9999.0, -99999.0, -999999.0)


@dataclass(frozen=True)
class Quantity:
    """A column that may hold a quantity along the tracks. Its values decide whether it does."""

    role: str
    name: str
    units: str
    described: str
    """Its name and its standard name."""
    upward: bool
    """Whether its attributes say that it is positive upward."""
    named: bool
    """Whether the user chose it."""

    @property
    def label(self) -> str:
        """Its name among the table's rows."""
        return f"{self.role}: {self.name}"


@dataclass(frozen=True, eq=False)
class SourceTable:
    """One row for each fix, in columns named by role; and what the source says about them."""

    rows: pd.DataFrame
    names: dict[str, str]
    """The source's name for each role."""
    units: dict[str, str]
    spare: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The other columns that could be the id, if `rows` has none."""
    unused: tuple[str, ...] = ()
    calendar: str = "standard"
    title: str = ""
    """What stands above the header."""
    format: str = ""
    source: str = ""
    """The file or sheet, where there may be several. It is the id of fixes that have none."""
    notes: tuple[str, ...] = ()
    quantities: tuple[Quantity, ...] = ()
    flags: tuple[str, ...] = ()
    """The columns of the provider's flags. The role `flagged` has their reason against a row."""
    warnings: tuple[str, ...] = ()


def require_few_fixes(count: int) -> None:
    """Refuse a record that is past the limit."""
    if count > MOST_FIXES:
        raise InputError(
            f"It has room for {count:,} fixes, and the limit is {MOST_FIXES:,}. Cut it to the "
            "region and dates that you need."
        )


def select(frame: pd.DataFrame, given: Columns, described: Attributes | None = None) -> SourceTable:
    """The columns of `frame` that say which tracer was where and when."""
    require_few_fixes(len(frame))
    indexed = any(name is not None and name not in frame for name in frame.index.names)
    frame = frame.reset_index(drop=not indexed).rename(columns=str)
    attributes = {name: (described or {}).get(name, {}) for name in frame.columns}
    names = find_columns(attributes, given)
    if not (given.x or given.y) and _is_vacant_gps(frame, names):
        others = {
            name: attrs
            for name, attrs in attributes.items()
            if name not in (names["x"], names["y"])
        }
        with suppress(InputError):
            names = find_columns(others, given)
    for name in names.values():
        if list(frame.columns).count(name) > 1:
            raise InputError(f"Two columns are named {name!r}. Rename or remove one.")
    frame = frame.set_axis(_distinct(frame.columns), axis=1)
    attributes = {name: attributes.get(name, {}) for name in frame.columns}
    assumed = ""
    if (pair := names["x"]) == names["y"]:
        halves, assumed = split_pair(frame[pair], pair, _place_named(pair, given))
        frame = pd.concat([frame.drop(columns=pair), halves], axis=1)
        names["x"], names["y"] = halves.columns
        del attributes[pair]
        attributes |= {name: {"units": "degrees"} for name in halves.columns}

    def units_of(name: str) -> str:
        return stated_units(name, attributes.get(name, {}))

    names |= angle_columns(frame, names)
    time = time_of_fix(frame, names, units_of, given)
    names = {role: name for role, name in names.items() if role not in ("time", "date")} | time
    unused = [name for name in frame.columns if name not in names.values()]
    spare = [] if "id" in names or given.id == "" else [n for n in unused if _could_label(frame[n])]
    quantities = _quantities({name: attributes.get(name, {}) for name in unused}, given)
    labels = names | {quantity.label: quantity.name for quantity in quantities}
    rows = pd.DataFrame({label: frame[name] for label, name in labels.items()})
    subjects = [labels[role] for role in ("x", "y", "time") if role in labels]
    subjects += [quantity.name for quantity in quantities if quantity.role in ("u", "v")]
    verdicts = judge(frame, attributes, subjects, given)
    if verdicts.columns or (verdicts.reasons != "").any():
        rows["flagged"] = verdicts.reasons
    return SourceTable(
        rows,
        names,
        {role: units_of(name) for role, name in names.items()},
        frame[spare],
        tuple(unused),
        str(attributes.get(names.get("time", ""), {}).get("calendar", "standard")).lower(),
        quantities=quantities,
        flags=tuple(verdicts.columns),
        warnings=tuple(filter(None, (assumed, *verdicts.warnings))),
    )


def _is_vacant_gps(frame: pd.DataFrame, names: Mapping[str, str]) -> bool:
    """Whether the position is a GPS fix that no row has, as on a beacon without a receiver."""
    if standing(names["x"], "x") != Standing.FIX:
        return False
    columns = (frame.iloc[:, list(frame.columns).index(names[axis])] for axis in "xy")
    return any(cells.is_missing(column).all() for column in columns)


def _place_named(pair: str, given: Columns) -> int | None:
    """Which half of the column `pair` the user names as the longitude."""
    for place, other in ((1, 2), (2, 1)):
        if given.x == f"{pair}.{place}" or given.y == f"{pair}.{other}":
            return place
    return None


def _quantities(free: Attributes, given: Columns) -> tuple[Quantity, ...]:
    return tuple(
        Quantity(
            role,
            name,
            quantity_units(name, free[name]),
            f"{name} {free[name].get('standard_name', '')}",
            upward=str(free[name].get("positive")).lower() == "up",
            named=bool(vars(given).get(role)),
        )
        for role, names in quantity_columns(free, given).items()
        for name in names
    )


def with_attributes(table: SourceTable, attributes: Mapping[str, object]) -> SourceTable:
    """What a whole file's attributes say: its time zone, and the mesh of a run of Parcels.

    On a flat mesh Parcels labels its positions as degrees, though they are metres.
    """
    zones = [value for key, value in attributes.items() if key.lower() in ("time_zone", "timezone")]
    table = replace(table, title="".join(f"time zone {zone}\n" for zone in zones))
    mesh = str(attributes.get("parcels_grid_mesh", attributes.get("parcels_mesh"))).lower()
    unit = "m" if "flat" in mesh else "degrees" if "spherical" in mesh else None
    return table if unit is None else replace(table, units={**table.units, "x": unit, "y": unit})


def joined(tables: Iterable[SourceTable]) -> list[SourceTable]:
    """Tables of one form as one, with a role `source`: a date in one settles those in another."""
    forms: dict[str, list[SourceTable]] = {}
    for table in tables:
        types = [*table.rows.dtypes.items(), *table.spare.dtypes.items()]
        form = (table.names, table.units, table.calendar, table.title, table.format, types)
        forms.setdefault(repr((form, table.quantities, table.flags)), []).append(table)
    return [
        replace(
            same[0],
            rows=pd.concat([t.rows for t in same], ignore_index=True).assign(
                source=pd.Categorical([t.source for t in same]).repeat([len(t.rows) for t in same])
            ),
            spare=pd.concat([t.spare for t in same], ignore_index=True),
            notes=tuple(note for table in same for note in table.notes),
            warnings=tuple(warning for table in same for warning in table.warnings),
        )
        for same in forms.values()
    ]


def _distinct(names: Iterable[str]) -> list[str]:
    """A name that comes again, as `Hemisphere` may, gets a space more each time."""
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        distinct.append(name + " " * seen[name])
        seen[name] += 1
    return distinct


def _could_label(column: pd.Series) -> bool:
    """Text and whole numbers could. Measurements could not, unless their name says so."""
    if column.dtype == object and not all(map(pd.api.types.is_scalar, column.iloc[:100])):
        return False
    measured = cells.sample(column).str.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?").any()
    return bool(likely_ids([str(column.name)])) or not (measured or column.dtype.kind in "mM")
