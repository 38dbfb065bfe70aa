"""Tracks from a file, a DataFrame or a Dataset, in whatever units they come."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cgfilter.core.errors import InputError, require_choice, require_number
from cgfilter.io.datasets import file_kind, intact, opened, optional, reading
from cgfilter.io.tracks import cells
from cgfilter.io.tracks.columns import Columns, Table, is_angle, require_few_fixes, select
from cgfilter.io.tracks.formats.cf import flatten, with_mesh
from cgfilter.io.tracks.formats.delimited import read_delimited

_METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1e3),
}
_FILL_VALUES = (-999.0, -9999.0, -99999.0, -999999.0)
_HUGE = 1e15  # fill values such as -1e34 and netCDF's 9.97e36
_DATES = (-8e9, 8e9)  # seconds since 1970: the years 1717 to 2223
_UNIX_TIMES = (6e8, 4e9)  # the years 1989 to 2096


@dataclass(frozen=True, eq=False)
class Tracks:
    """Fixes in order of tracer and time. `to_frame` shows them.

    With `units` "degrees" or "metres", times are seconds since 1970 in UTC. With "model" they and
    the positions are in the model's own units. `dropped` counts the fixes left out, by reason.
    """

    ids: tuple[str, ...] = field(repr=False)
    units: str
    tracer: np.ndarray = field(repr=False)
    time: np.ndarray = field(repr=False)
    position: np.ndarray = field(repr=False)
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.time)

    def to_frame(self) -> pd.DataFrame:
        """Columns id, time, and lon and lat or x and y."""
        x, y = ("lon", "lat") if self.units == "degrees" else ("x", "y")
        time = self.time if self.units == "model" else cells.as_dates(self.time)
        ids = np.array(self.ids, dtype=object)[self.tracer]
        east, north = self.position.T
        return pd.DataFrame({"id": ids, "time": time, x: east, y: north})

    @property
    def joined(self) -> np.ndarray:
        """(fix - 1,): whether a fix and the next are of one tracer."""
        return np.diff(self.tracer) == 0

    def without(self, unwanted: np.ndarray, reason: str) -> "Tracks":
        if not unwanted.any():
            return self
        kept, dropped = ~unwanted, Counter(self.dropped) + Counter({reason: int(unwanted.sum())})
        return replace(
            self,
            tracer=self.tracer[kept],
            time=self.time[kept],
            position=self.position[kept],
            dropped=dict(dropped),
        )

    def within(self, window: Sequence[Any] | None) -> "Tracks":
        """The fixes from the start to the end of `window`. Either may be None."""
        if window is None:
            return self
        if isinstance(window, str) or len(window) != 2:
            raise InputError("observations.window must be [start, end]; either may be null.")
        read = require_number if self.units == "model" else lambda n, v: cells.instant(v, n)
        start, end = (
            open_end if edge is None else read("Each end of observations.window", edge)
            for edge, open_end in zip(window, (-np.inf, np.inf), strict=True)
        )
        slack = 1e-9 * np.abs(self.time).max() if self.units == "model" else 1e-3
        outside = (self.time < start - slack) | (self.time > end + slack)
        if outside.all():
            first, last = self.to_frame()["time"].agg(["min", "max"])
            raise InputError(
                f"No fix is in observations.window. The record runs from {first} to {last}."
            )
        return self.without(outside, "outside observations.window")


def read_tracks(
    source: str | os.PathLike[str] | pd.DataFrame | xr.Dataset,
    *,
    columns: Mapping[str, str | None] | None = None,
    units: str | None = None,
    time_units: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> Tracks:
    """Read delimited text, Parquet, netCDF, zarr, a DataFrame or a Dataset.

    The options settle what the source leaves open. `columns` maps any of id, time, x and y to a
    name. `units` is "degrees", "metres", "km" or "model". `time_units` is as in CF, such as "days
    since 2020-01-01". `date_order` is "dmy", "mdy" or "ymd", and `decimal` is "point" or "comma".
    """
    for role in columns or {}:
        require_choice("Each key of columns", role, *vars(Columns()))
    given, reader = Columns(**(columns or {})), _Reader(units, time_units, date_order, decimal)
    if isinstance(source, pd.DataFrame):
        return reader.tracks(_frame_table(source, given, {}))
    if isinstance(source, xr.Dataset):
        return reader.tracks(flatten(source, given))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a path, a DataFrame or a Dataset, not {type(source).__name__}.")
    path = Path(source).expanduser()
    with reading(path, "observations.path"):
        return reader.tracks(_file_table(path, given))


def _file_table(path: Path, given: Columns) -> Table:
    kind = file_kind(path)
    if kind == "text":
        return read_delimited(path, given)
    if kind != "Parquet":
        with opened(path) as dataset:
            return flatten(dataset, given)
    with intact(kind), optional("pyarrow.parquet", "parquet").ParquetFile(path) as file:
        require_few_fixes(file.metadata.num_rows)
        schema = file.schema_arrow
        attributes = {column.name: _texts(column.metadata) for column in schema}
        table = _frame_table(file.read().to_pandas(), given, attributes)
    return with_mesh(table, _texts(schema.metadata).get("parcels_mesh", ""))


def _texts(metadata: Mapping[bytes, bytes] | None) -> dict[str, str]:
    return {key.decode(): value.decode(errors="replace") for key, value in (metadata or {}).items()}


def _frame_table(frame: pd.DataFrame, given: Columns, attributes: Mapping[str, Any]) -> Table:
    indexed = any(name is not None and name not in frame for name in frame.index.names)
    frame = frame.reset_index(drop=not indexed).rename(columns=str)
    return select(frame, {name: attributes.get(name, {}) for name in frame.columns}, given)


@dataclass(frozen=True)
class _Reader:
    """Gives the cells of a table their meaning."""

    units: str | None
    time_units: str | None
    date_order: str | None
    decimal: str | None

    def __post_init__(self) -> None:
        choices = {
            "units": ("degrees", "metres", "km", "model"),
            "date_order": ("dmy", "mdy", "ymd"),
            "decimal": ("point", "comma"),
        }
        for name, allowed in choices.items():
            if getattr(self, name) is not None:
                require_choice(f"observations.{name}", getattr(self, name), *allowed)
        if self.time_units is not None and cells.time_scale(self.time_units) is None:
            raise InputError(
                "observations.time_units must be like 'seconds' or 'days since 2020-01-31', not "
                f"{self.time_units!r}."
            )

    def tracks(self, table: Table) -> Tracks:
        rows, notes = table.rows, list(table.notes)
        if rows.empty:
            raise InputError("It has no rows.")
        counted = cells.is_numeric(rows["time"])
        units, factors = self._position_units(table, counted)
        mark = self._decimal_mark([rows[role] for role in ("x", "y", "time")[: 2 + counted]], units)
        position = np.stack(
            [cells.numbers(rows[role], getattr(table.names, role), mark) for role in "xy"], -1
        )
        if counted:
            time = cells.numbers(rows["time"], str(table.names.time), mark)
            if np.isin(time[time < 0], _FILL_VALUES).all():  # or else they are real times
                time = np.where(time < 0, np.nan, time)
            time = time if units == "model" else self._seconds(time, table, notes)
        elif rows["time"].dtype.kind == "m":
            time = rows["time"].dt.total_seconds().to_numpy(float)
        else:
            time = cells.dates(rows["time"], str(table.names.time), self.date_order)
        tracer, ids = _tracers(rows)
        if "id" not in rows:
            notes.append("No column holds an id, so all fixes are taken as one tracer's.")
        padding = np.isnan(position).all(-1) & np.isnan(time)
        tracks = Tracks(ids, units, tracer, time, position, notes=tuple(notes))
        tracks = replace(tracks.without(padding, ""), dropped={})
        tracks = _ordered(_valid(tracks))
        if units == "model" and self.units is None:
            _require_model_scale(tracks)
        return replace(tracks, position=tracks.position * factors)

    def _decimal_mark(self, columns: list[pd.Series], units: str) -> str:
        if self.decimal is not None:
            return "," if self.decimal == "comma" else "."
        try:
            return cells.decimal_mark(columns)
        except InputError:
            if units == "degrees":  # which do not run to thousands
                return ","
            raise

    def _position_units(self, table: Table, counted: bool) -> tuple[str, list[float]]:
        """The kind of units, and what x and y are to be multiplied by."""
        stated = [self.units or table.units[role].casefold() for role in "xy"]
        if all(unit in _METRES for unit in stated):
            return "metres", [_METRES[unit] for unit in stated]
        named = is_angle(str(table.names.x)) and is_angle(str(table.names.y))
        labelled = all("deg" in unit or "°" in unit for unit in stated)
        if labelled or (named and self.units is None and "rad" not in stated[0]):
            return "degrees", [1, 1]
        timed = not counted or cells.time_scale(self.time_units or table.units["time"])
        bare = not timed and set(stated) <= {"", "1", "-"}
        if counted and (bare or self.units == "model"):
            return "model", [1, 1]
        raise InputError(
            f"Nothing says what {table.names.x!r} and {table.names.y!r} are measured in. Set "
            f"observations.units=degrees, metres{', model' * counted} or km."
        )

    def _seconds(self, time: np.ndarray, table: Table, notes: list[str]) -> np.ndarray:
        scale = cells.time_scale(self.time_units or table.units["time"])
        if scale is None:
            typical = np.median(time[np.isfinite(time)]) if np.isfinite(time).any() else 0
            name = str(table.names.time).casefold()
            unix = any(word in name for word in ("stamp", "unix", "epoch"))
            units = [s for s in (1, 1e-3) if unix and _UNIX_TIMES[0] < typical * s < _UNIX_TIMES[1]]
            if not units:
                raise InputError(
                    f"The times in {table.names.time!r} are bare numbers. Say what they count with "
                    "observations.time_units, such as seconds or 'days since 2020-01-31'."
                )
            scale = (units[0], None)
        if scale[1] is None:
            notes.append("The times have no origin, so their dates count from 1 January 1970.")
        return time * scale[0] + (scale[1] or 0.0)


def _tracers(rows: pd.DataFrame) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's place among the ids, or -1. Ids are text, whatever type they are stored as."""
    if "id" not in rows:
        return np.zeros(len(rows), np.int64), ("0",)
    codes, values = pd.factorize(rows["id"])

    def text(value: object) -> str | None:
        if isinstance(value, float | np.floating) and float(value).is_integer():
            value = int(value)
        label = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        return " ".join(label.split()) or None

    places, ids = pd.factorize(np.array([*map(text, values), None], dtype=object), sort=True)
    return places[codes], tuple(ids)


def _valid(tracks: Tracks) -> Tracks:
    total = len(tracks)
    tracks = tracks.without(np.isnan(tracks.position).any(-1), "without a position")
    low, high = (-_HUGE, _HUGE) if tracks.units == "model" else _DATES
    tracks = tracks.without(~((tracks.time > low) & (tracks.time < high)), "without a time")
    tracks = tracks.without(tracks.tracer < 0, "without an id")
    position = tracks.position
    # In metres, one coordinate may really be -999.
    filled = np.isin(position, _FILL_VALUES).sum(-1) >= (2 if tracks.units == "metres" else 1)
    filled |= (np.abs(position) > _HUGE).any(-1)
    if tracks.units == "degrees":
        impossible = (np.abs(position) > (720, 90)).any(-1) & ~filled
        if 2 * impossible.sum() > (~filled).sum():
            x, y = position[impossible][0]
            raise InputError(
                f"Longitude {x:g}, latitude {y:g} is not on the globe. Check observations.columns, "
                "or set observations.units=metres."
            )
        filled |= impossible | (position == 0).all(-1)  # receivers log 0, 0 until they have a fix
    tracks = tracks.without(filled, "with a fill value for a position")
    if not len(tracks):
        raise InputError(f"None of its {total:,} rows has an id, a time and a position.")
    return tracks


def _ordered(tracks: Tracks) -> Tracks:
    """Sorted, with one fix for each tracer and time, whatever the order of the rows."""
    order = np.lexsort((tracks.time, tracks.tracer))
    position = tracks.position[order]
    if tracks.units == "degrees":
        position[:, 0] -= 360 * np.floor((position[:, 0] + 180) / 360)
    tracks = replace(
        tracks, tracer=tracks.tracer[order], time=tracks.time[order], position=position
    )
    repeat = np.append(False, tracks.joined & (np.diff(tracks.time) == 0))
    moved = repeat & np.append(False, (np.abs(np.diff(position, axis=0)) > 1e-9).any(-1))
    group = np.cumsum(~repeat)
    disputed = np.isin(group, group[moved])
    if disputed.mean() > 0.5:
        raise InputError(
            "Most fixes share their id and time with a fix elsewhere. Name the columns that tell "
            "them apart with observations.columns.id and observations.columns.time."
        )
    tracks = tracks.without(disputed, "at two places at one time")
    return tracks.without(repeat[~disputed], "repeated")


def _require_model_scale(tracks: Tracks) -> None:
    """Bare x and y are taken as the model's only if they look it."""
    intervals = np.diff(tracks.time)[tracks.joined]
    if np.median(np.abs(tracks.position)) > 100 or (len(intervals) and np.median(intervals) > 1):
        raise InputError(
            "Its positions and times have no units, and are too large for the model's. Set "
            "observations.units=degrees, metres or km with observations.time_units, or "
            "observations.units=model."
        )
