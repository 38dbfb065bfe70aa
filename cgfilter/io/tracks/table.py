"""The table that every format is read as: the cells of each fix, as stored, by their roles."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.dates import has_origin
from cgfilter.io.tracks import cells
from cgfilter.io.tracks.along.names import quantity_columns, quantity_units
from cgfilter.io.tracks.choice import find_columns
from cgfilter.io.tracks.columns import Attributes, Columns, stated_units
from cgfilter.io.tracks.companions import angle_columns
from cgfilter.io.tracks.fix_time import time_of_fix
from cgfilter.io.tracks.identity import likely_ids
from cgfilter.io.tracks.pairs import split_pair
from cgfilter.io.tracks.quality import read_flags
from cgfilter.io.tracks.rivals import Precedence, precedence

MOST_FIXES = 10**7
MOST_COLUMNS = 500
_FRACTIONAL = r"[-+]?\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?"  # `12.5`, but not `12.0`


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
    """One row for each fix, in columns named by role; and what the source says about them.

    Attributes:
        rows: The cells, as stored. The package's docstring lists the roles.
        names: The source's name for each role.
        units: Those that it states for each role, or "".
        spare: The other columns that could be the id, if `rows` has none.
        unused: The names of the columns that have no role.
        calendar: CF's, of the time.
        title: What stands above the header.
        format: In words, for the log.
        source: The file or sheet, where there may be several. It is the id of fixes that have none.
        notes: What had to be assumed so far.
        quantities: The columns that may hold a depth, a wind and so on.
        flags: The columns of the provider's flags, whose reasons are in the role `flagged`.
        warnings: What could matter, and was not used or is not certain.
    """

    rows: pd.DataFrame
    names: dict[str, str]
    units: dict[str, str]
    spare: pd.DataFrame = field(default_factory=pd.DataFrame)
    unused: tuple[str, ...] = ()
    calendar: str = "standard"
    title: str = ""
    format: str = ""
    source: str = ""
    notes: tuple[str, ...] = ()
    quantities: tuple[Quantity, ...] = ()
    flags: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def numbers(self, role: str, mark: str) -> np.ndarray:
        """(row,): those of one role, whose decimal mark is `mark`, with NaN for what is missing."""
        return cells.numbers(self.rows[role], self.names[role], mark)

    def header(self, role: str) -> str:
        """A time's name and units, as a text in which to look for its layout, year or zone."""
        name, units = self.names[role], self.units[role]
        return name if units in name or has_origin(units) else f"{name} {units}"

    def require_readable(self, role: str, values: np.ndarray, wanted: str) -> None:
        """As `cells.require_readable`, for the column of one role."""
        cells.require_readable(self.rows[role], values, self.names[role], wanted)


def require_few_fixes(count: int) -> None:
    """Refuse a record that is past the limit."""
    if count > MOST_FIXES:
        raise InputError(
            f"It has room for {count:,} fixes, and the limit is {MOST_FIXES:,}. Cut it to the "
            "region and dates that you need."
        )


def select(frame: pd.DataFrame, given: Columns, described: Attributes | None = None) -> SourceTable:
    """Give a role to the columns of `frame` that say which tracer was where and when.

    Args:
        frame: The cells, with a row for each fix. A named index counts as a column.
        given: The columns that the user named.
        described: CF's attributes of any of the columns.

    Returns:
        Those columns, with the provider's flags and the columns that may hold further quantities.
    """
    require_few_fixes(len(frame))
    indexed = any(name is not None and name not in frame for name in frame.index.names)
    frame = frame.reset_index(drop=not indexed).rename(columns=str)
    attributes = {name: (described or {}).get(name, {}) for name in frame.columns}
    names = _main_columns(frame, attributes, given)
    frame = frame.set_axis(_distinct(frame.columns), axis=1)
    attributes = {name: attributes.get(name, {}) for name in frame.columns}

    order_warning = ""
    if (pair := names["x"]) == names["y"]:  # one column holds both coordinates
        halves, order_warning = split_pair(frame[pair], pair, _place_named(pair, given))
        frame = pd.concat([frame.drop(columns=pair), halves], axis=1)
        names["x"], names["y"] = halves.columns
        del attributes[pair]
        attributes |= {name: {"units": "degrees"} for name in halves.columns}

    def units_of(name: str) -> str:
        return stated_units(name, attributes.get(name, {}))

    names |= angle_columns(frame, names)
    time = time_of_fix(frame, names, units_of, given)
    names = {role: name for role, name in names.items() if role not in ("time", "date")} | time

    # The id is chosen among the spare columns later, once times and positions are known.
    unused = [name for name in frame.columns if name not in names.values()]
    id_is_settled = "id" in names or given.id == ""
    spare = [] if id_is_settled else [name for name in unused if _could_label(frame[name])]
    quantities = _quantities({name: attributes.get(name, {}) for name in unused}, given)
    labels = names | {quantity.label: quantity.name for quantity in quantities}
    rows = pd.DataFrame({label: frame[name] for label, name in labels.items()})

    subjects = [labels[role] for role in ("x", "y", "time") if role in labels]
    subjects += [quantity.name for quantity in quantities if quantity.role in ("u", "v")]
    flags = read_flags(frame, attributes, subjects, given)
    if flags.columns or (flags.reasons != "").any():
        rows["flagged"] = flags.reasons
    return SourceTable(
        rows,
        names,
        {role: units_of(name) for role, name in names.items()},
        frame[spare],
        tuple(unused),
        str(attributes.get(names.get("time", ""), {}).get("calendar", "standard")).lower(),
        quantities=quantities,
        flags=tuple(flags.columns),
        warnings=tuple(filter(None, (order_warning, *flags.warnings))),
    )


def _main_columns(frame: pd.DataFrame, attributes: Attributes, given: Columns) -> dict[str, str]:
    """The roles that names alone settle. An empty GPS position gives way to any other."""
    names = find_columns(attributes, given)
    if not (given.x or given.y) and _is_empty_gps(frame, names):
        empty = (names["x"], names["y"])
        others = {name: attrs for name, attrs in attributes.items() if name not in empty}
        with suppress(InputError):
            names = find_columns(others, given)
    for name in names.values():
        if list(frame.columns).count(name) > 1:
            raise InputError(f"Two columns are named {name!r}. Rename or remove one.")
    return names


def _is_empty_gps(frame: pd.DataFrame, names: Mapping[str, str]) -> bool:
    """Whether the position is a GPS fix that no row has, as on a beacon without a receiver."""
    if precedence(names["x"], "x") != Precedence.FIX:
        return False
    # By place, since a name may still stand for two columns.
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
    measured = cells.sample(column).str.fullmatch(_FRACTIONAL).any()
    return bool(likely_ids([str(column.name)])) or not (measured or column.dtype.kind in "mM")
