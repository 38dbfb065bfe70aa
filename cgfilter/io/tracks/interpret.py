"""From the cells of a table to tracks: their units, their times, and which rows are fixes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError, require_choice
from cgfilter.io.tracks import cells
from cgfilter.io.tracks.columns import is_angle
from cgfilter.io.tracks.record import Tracks
from cgfilter.io.tracks.table import Table

_METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1e3),
}
_FILL_VALUES = (-999.0, -9999.0, -99999.0, -999999.0)
_HUGE = 1e15  # fill values such as -1e34 and netCDF's 9.97e36
_DATES = (-8e9, 8e9)  # seconds since 1970: the years 1717 to 2223
_UNIX_TIMES = (6e8, 4e9)  # the years 1989 to 2096


@dataclass(frozen=True)
class Interpreter:
    """Gives the cells of a table their meaning. The fields are the options of `read_tracks`."""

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
        """The valid fixes, in order."""
        rows, notes = table.rows, list(table.notes)
        if rows.empty:
            raise InputError("It has no rows.")
        numeric_time = cells.is_numeric(rows["time"])
        units, factors = self._position_units(table, numeric_time)
        mark = self._decimal_mark(
            [rows[role] for role in ("x", "y", "time")[: 2 + numeric_time]], units
        )
        position = np.stack(
            [cells.numbers(rows[role], getattr(table.names, role), mark) for role in "xy"], -1
        )
        if numeric_time:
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
        types = _types(table, tracer, len(ids), notes)
        padding = np.isnan(position).all(-1) & np.isnan(time)
        tracks = Tracks(ids, units, tracer, time, position, notes=tuple(notes), types=types)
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

    def _position_units(self, table: Table, numeric_time: bool) -> tuple[str, list[float]]:
        """The kind of units, and what x and y are to be multiplied by."""
        stated = [self.units or table.units[role].casefold() for role in "xy"]
        if all(unit in _METRES for unit in stated):
            return "metres", [_METRES[unit] for unit in stated]
        named = is_angle(str(table.names.x)) and is_angle(str(table.names.y))
        labelled = all("deg" in unit or "°" in unit for unit in stated)
        if labelled or (named and self.units is None and "rad" not in stated[0]):
            return "degrees", [1, 1]
        timed = not numeric_time or cells.time_scale(self.time_units or table.units["time"])
        bare = not timed and set(stated) <= {"", "1", "-"}
        if numeric_time and (bare or self.units == "model"):
            return "model", [1, 1]
        raise InputError(
            f"Nothing says what {table.names.x!r} and {table.names.y!r} are measured in. Set "
            f"observations.units=degrees, metres{', model' * numeric_time} or km."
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
    return _labels(rows["id"])


def _types(
    table: Table, tracer: np.ndarray, count: int, notes: list[str]
) -> tuple[str, ...] | None:
    """Each tracer's kind. A column that changes along a track says something else."""
    if "type" not in table.rows:
        return None
    codes, kinds = _labels(table.rows["type"])
    known = (codes >= 0) & (tracer >= 0)
    own = np.full(count, -1)
    own[tracer[known]] = codes[known]
    if (own[tracer[known]] != codes[known]).any():
        notes.append(f"{table.names.type!r} changes along a track, so it is not a kind of buoy.")
        return None
    return tuple((*kinds, "")[code] for code in own) if kinds else None


def _labels(column: pd.Series) -> tuple[np.ndarray, tuple[str, ...]]:
    codes, values = pd.factorize(column)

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
