"""The quantities along a track in SI units, from the columns that may hold them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks import cells
from cgfilter.io.tracks.along.names import METERED, VECTORS, key_of
from cgfilter.io.tracks.along.sea_floor import resembles_sea_floor
from cgfilter.io.tracks.columns import is_angle, listed, words
from cgfilter.io.tracks.log import ReadingLog
from cgfilter.io.tracks.quality import NO, YES, argos_errors
from cgfilter.io.tracks.table import Quantity, SourceTable
from cgfilter.io.units import factor, factor_or_one

_METRES_PER_DECIBAR = 0.9926  # 1e4 Pa over (1027 kg/m3 times 9.81 m/s2)
_METRES_PER_DEGREE = 111.2e3
_AIR_PRESSURES = (870.0, 1090.0)  # hPa
# Beyond these a value is a fill value, such as 999.9. They are in metres and m/s.
_LARGEST = {"depth": 11e3, "error": 1e6, "wind": 90.0, "background": 9.0, "current": 9.0}
_HIGHEST = 1.0  # metres above the surface that still count as on it
# As they end a column's name, where `ms` and `m_s` are speeds.
_UNIT_SPELLINGS = {
    r"m[ _]?p?s(-?1)?": "m/s",
    r"cm[ _]?p?s(-?1)?": "cm/s",
    r"km[ _]?p?h|kph": "km/h",
    r"kts?|kn": "knot",
    r"mph": "mile/hour",
    r"db|d(eci)?bars?": "dbar",
}
_NUMBER_AND_UNIT = r"^\s*([-+]?[\d.,]+)\s*([A-Za-z][A-Za-z/]*)\s*$"  # `15 m`, `3.2m/s`
# The state of a drogue, in words.
_ON = r"(drogue.?)?(on|attached|present|ok|intact)|drogued"
_OFF = r"(drogue.?)?(off|lost|detached|absent|missing|gone)|(un|not?.?)drogued?"


@dataclass
class QuantityReader:
    """Reads the quantities of one table.

    A column that was only found, and cannot be used, is left out with a warning. One that the user
    named is an error then, as is any among points and meters.

    Attributes:
        table: The cells.
        mark: The decimal mark.
        log: Where to say how each column was read.
        fixes: For each row its time, x, y and id; or None if the rows are not tracks.
        read_dates: Turns a column of dates into seconds since 1970.
    """

    table: SourceTable
    mark: str
    log: ReadingLog
    fixes: pd.DataFrame | None
    read_dates: Callable[[Quantity, pd.Series], np.ndarray]

    def read(self) -> dict[str, np.ndarray]:
        """The quantities that the table has, each (row,), as `Tracks.along` describes them."""
        found = {
            "depth": self._first(self._depth, "depth", "pressure"),
            "error": self._first(self._error, "error", "class"),
            "drogued": self._first(self._drogued, "drogue"),
        }
        if found["drogued"] is None and found["depth"] is not None:
            found["drogued"] = self._drogued_by_depth(found["depth"])
        for vector, (east, north) in (VECTORS | METERED).items():
            found[east], found[north] = self._vector(vector, east, north)
        return {name: values for name, values in found.items() if values is not None}

    def _columns(self, *roles: str) -> list[Quantity]:
        return [column for role in roles for column in self.table.quantities if column.role == role]

    def _first(
        self, read: Callable[[Quantity], np.ndarray | None], *roles: str
    ) -> np.ndarray | None:
        """The values of the likeliest column of `roles` that has any."""
        columns = self._columns(*roles)
        for column in columns:
            key = f"observations.columns.{key_of(column.role)}"
            try:
                values = read(column)
            except InputError as error:
                if column.named or self.fixes is None:
                    raise
                self.log.warn(f"{column.name!r} is not used. {error} {key}='' turns it off.")
                continue
            if values is not None and np.isfinite(values).any():
                rivals = [other.name for other in columns if other.name != column.name]
                self.log.use(key_of(column.role), column.name, rivals)
                return values
        return None

    def _numbers(self, column: Quantity) -> tuple[np.ndarray, str]:
        """The numbers, and their units. Those may follow each number, as in `15 m`."""
        texts, units = self.table.rows[column.label], column.units
        if texts.dtype.kind not in "fiu":
            codes, texts = cells.distinct(texts)
            parts = texts.str.extract(_NUMBER_AND_UNIT)
            if parts[1].nunique() == 1:
                texts, units = parts[0].fillna(texts), parts[1].dropna().iloc[0]
            texts = texts.iloc[codes]
        values = cells.numbers(texts, column.name, self.mark)
        values[np.isin(np.trunc(values), cells.FILL_VALUES)] = np.nan
        for spelling, meaning in _UNIT_SPELLINGS.items():
            units = meaning if re.fullmatch(spelling, units, re.IGNORECASE) else units
        return values, units

    def _depth(self, column: Quantity) -> np.ndarray | None:
        """Metres downward, from a depth or a pressure. None if the column is something else."""
        values, units = self._numbers(column)
        pressure_unit = factor(units, "dbar")
        if column.role == "pressure" and not column.named and pressure_unit != 1:
            in_air = _AIR_PRESSURES[0] < _median(values) < _AIR_PRESSURES[1]
            if units or in_air or words(column.name) == ["p"]:
                return None  # a barometer's
            raise InputError("If it is the water's pressure, put (dbar) in its name.")
        if pressure_unit:
            values *= pressure_unit * _METRES_PER_DECIBAR
        else:
            values *= _scale(column, units, "m")
        if self.fixes is None and (np.abs(_within(values, cells.HUGE)) > _LARGEST["depth"]).any():
            raise InputError(f"{column.name!r} is deeper than any sea. Give it in metres.")
        values = _within(values, _LARGEST["depth"])
        if not np.isfinite(values).any():
            return None
        # Files count depth upward or downward, whatever their names say, but water is below.
        if -np.nanmin(values) > np.nanmax(values):
            values = -values
        elif column.upward and np.nanmax(values) > _HIGHEST:
            raise InputError(f"{column.name!r} is a height above the sea.")
        if (values < -_HIGHEST).mean() > cells.UNREADABLE_SHARE:
            raise InputError(f"{column.name!r} has both signs, as a receiver's altitude has.")
        depth = np.abs(values.clip(0))
        certain = column.named or pressure_unit or re.search("(?i)drog|park", column.name)
        if self.fixes is not None and not certain and resembles_sea_floor(depth, self.fixes):
            raise InputError(
                f"It looks like the sea floor's depth ({np.nanmin(depth):,.0f} to "
                f"{np.nanmax(depth):,.0f} m). If it is the buoys' own, name it with "
                "observations.columns.depth."
            )
        return depth

    def _error(self, column: Quantity) -> np.ndarray | None:
        """Metres, from an Argos class, a length or an angle. None if it is something else."""
        texts = self.table.rows[column.label]
        if (errors := argos_errors(texts, column.name)) is not None:
            return errors
        if column.role == "class":
            return None
        said = words(column.name)
        vague = said[0] in ("err", "error", "sigma") and len(said) == 1 and not column.named
        if vague and not cells.is_numeric(texts):
            return None
        values, units = self._numbers(column)
        if "cep" in said:  # Iridium's, in km, and not that of a GPS fix beside it
            if not column.named and any(map(is_angle, self.table.unused)):
                return None
            units = units or "km"
        if re.match("(?i)deg|°", units) or (not units and is_angle(column.name)):
            # With no units, an `err_lat` under 1 is in degrees, and a larger one in metres.
            if units or _median(values) < 1:
                values *= _METRES_PER_DEGREE
        else:
            values *= _scale(column, units, "m")
        if not _median(values) > 0 and vague:  # a code that says all is well
            return None
        return _within(np.where(values > 0, values, np.nan), _LARGEST["error"])

    def _drogued(self, column: Quantity) -> np.ndarray | None:
        """1 while the drogue is on and 0 after, from its state or from the date of its loss."""
        if self.fixes is None:
            return None
        texts = self.table.rows[column.label]
        codes, spellings = cells.distinct(texts)
        spellings = spellings.str.lower()
        yes, no, on, off = (
            spellings.str.fullmatch(pattern).to_numpy(bool)[codes]
            for pattern in (YES, NO, _ON, _OFF)
        )
        of_loss = bool(re.search(r"(?i)lost|loss|off|(un|no.?)drog", column.name))
        known = yes | no | on | off
        if known.sum() > (~cells.is_missing(texts)).sum() / 2:
            attached = on | (no if of_loss else yes)
            status = np.where(known, attached, np.nan)
            # Where the name leaves open what 1 means, the record tells: no drogue comes back.
            change = self._changes(status)
            vague = (yes | no).any() and re.search("(?i)stat|flag|drogue?$", column.name)
            regained = (change > 0).any() and not (change < 0).any()
            return 1 - status if vague and regained else status
        if cells.is_missing(texts).all():
            return None
        if not (of_loss or column.named):
            raise InputError("It is neither on and off, nor 1 and 0, nor the date of a loss.")
        loss = pd.Series(self.read_dates(column, texts))
        loss = loss.groupby(self.fixes["id"].array.codes).transform("min").to_numpy()
        return np.where(self.fixes["time"].to_numpy() >= loss, 0.0, 1.0)

    def _drogued_by_depth(self, depth: np.ndarray) -> np.ndarray | None:
        """A drogue's depth that falls to 0 along a track says that the drogue was lost."""
        if self.fixes is None or not any("drog" in c.name.lower() for c in self._columns("depth")):
            return None
        deepest = pd.Series(depth).groupby(self.fixes["id"].array.codes).transform("max")
        lost = (depth == 0) & (deepest.to_numpy() > 0)
        return np.where(lost, 0.0, 1.0) if lost.any() else None

    def _changes(self, values: np.ndarray) -> np.ndarray:
        """The last of each tracer's values less its first."""
        assert self.fixes is not None
        in_order = self.fixes.assign(value=values).sort_values("time")
        by_tracer = in_order.groupby("id", observed=True)["value"]
        return (by_tracer.last() - by_tracer.first()).to_numpy()

    def _vector(
        self, vector: str, east: str, north: str
    ) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
        """From two components, or else from a speed and a direction."""
        in_metres_a_second = partial(self._speed, _LARGEST[vector])
        if self._columns(east) and self._columns(north):
            u, v = self._first(in_metres_a_second, east), self._first(in_metres_a_second, north)
            return (None, None) if u is None or v is None else (u, v)
        if self._columns(f"{vector} speed") and self._columns(f"{vector} direction"):
            speed = self._first(in_metres_a_second, f"{vector} speed")
            heading = self._first(self._heading, f"{vector} direction")
            if speed is not None and heading is not None:
                return speed * np.sin(heading), speed * np.cos(heading)
        elif alone := [column.name for column in self._columns(east, north)]:
            self.log.warn(f"{listed(alone)} is not used, since the other component is missing.")
        return None, None

    def _speed(self, largest: float, column: Quantity) -> np.ndarray:
        values, units = self._numbers(column)
        values *= _scale(column, units, "m/s")
        plausible = _within(values, largest)
        # A few different values beyond the limit are fill values. Many are in other units.
        if len(np.unique(values[np.isnan(plausible) & np.isfinite(values)])) > len(
            cells.FILL_VALUES
        ):
            raise InputError(
                f"{column.name!r} passes {largest:g} m/s. Put its units in its name, as in (cm/s)."
            )
        return plausible

    def _heading(self, column: Quantity) -> np.ndarray:
        """Radians clockwise from north. A wind is named for where it comes from."""
        values, units = self._numbers(column)
        angle = _within(values if units.startswith("rad") else np.radians(values), 2 * np.pi)
        towards = column.role != "wind direction" or "to" in words(column.described, bracketed=True)
        return angle if towards else angle + np.pi


def _scale(column: Quantity, units: str, wanted: str) -> float:
    """The factor from `units` to those that are `wanted`, which a column without units is in."""
    scale = factor_or_one(units, wanted)
    if scale is None:
        raise InputError(f"The units of {column.name!r}, {units!r}, are not like {wanted}.")
    return scale


def _within(values: np.ndarray, largest: float) -> np.ndarray:
    return np.where(np.abs(values) <= largest, values, np.nan)


def _median(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan
