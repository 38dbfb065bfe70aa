"""The position of each row, in degrees, metres or the model's units."""

import re

import numpy as np

from cgfilter.core.errors import InputError
from cgfilter.io.tracks import cells, times
from cgfilter.io.tracks.angles import FARTHEST_LONGITUDE, AngleReader
from cgfilter.io.tracks.columns import is_angle, listed
from cgfilter.io.tracks.log import ReadingLog
from cgfilter.io.tracks.options import Options
from cgfilter.io.tracks.table import SourceTable
from cgfilter.io.units import factor, is_dimensionless, seconds_in

# The roles whose cells show the decimal mark.
_NUMBERS = ("x", "y", "x minutes", "y minutes", "x seconds", "y seconds")
_MAYBE_NUMBERS = ("time", "clock", "day", "minute", "second")


def units_of(table: SourceTable, options: Options) -> str:
    """Which of "degrees", "metres" and "model" the positions are in."""
    stated = [options.units or table.units[axis] for axis in "xy"]
    named = is_angle(table.names["x"]) and is_angle(table.names["y"])
    if named and options.units is None:
        # After `lat`, these are degrees and minutes, not decimetres or millimetres.
        stated = [re.sub(r"(?i)^(dm|dms|mm)$", "degrees", unit) for unit in stated]
    if all(factor(unit, "m") for unit in stated):
        return "metres"
    labelled = all(re.search("(?i)deg|°|nmea", unit) for unit in stated)
    if labelled or (named and options.units is None):
        return "degrees"
    # The model's units need a time that is a bare number, with no date.
    counted = times.counts_time(table, options) and not table.names.keys() & {"year", "clock"}
    timed = options.time_units or seconds_in(table.units.get("time", ""))
    if counted and (options.units == "model" or (not timed and all(map(is_dimensionless, stated)))):
        return "model"
    raise InputError(
        f"Nothing says what {table.names['x']!r} and {table.names['y']!r} are measured in. Set "
        f"observations.units=degrees, metres{', model' * counted} or km."
    )


def decimal_mark(table: SourceTable, options: Options, units: str) -> str:
    """The point or the comma."""
    if options.decimal is not None:
        return "," if options.decimal == "comma" else "."
    rows = table.rows
    roles = [role for role in _NUMBERS if role in rows]
    roles += [role for role in _MAYBE_NUMBERS if role in rows and cells.is_numeric(rows[role])]
    try:
        return cells.decimal_mark([rows[role] for role in roles])
    except InputError:
        if units == "degrees":  # which do not run to thousands
            return ","
        raise


def positions(
    table: SourceTable, options: Options, units: str, mark: str, log: ReadingLog
) -> np.ndarray:
    """(row, 2), with NaN for what is missing and infinity for a fill value."""
    for axis in "xy":
        roles = [
            role for role in table.names if role.split()[0] == axis and "candidate" not in role
        ]
        log.say(axis, listed(table.names[role] for role in roles))
    if units == "degrees":
        return _on_the_globe(AngleReader(table, options, mark, log).degrees())
    position = np.stack([table.numbers(axis, mark) for axis in "xy"], -1)
    # In metres, one coordinate may really be -999.
    position[_filled(position, 2 if units == "metres" else 1)] = np.inf
    if units == "metres":
        for place, axis in enumerate("xy"):
            stated = options.units or table.units[axis]
            log.say(axis, f"in {stated}")
            position[:, place] *= factor(stated, "m")
    return position


def _filled(position: np.ndarray, fewest: int) -> np.ndarray:
    """(row,): whether `fewest` of the coordinates are usual fill values, or either is huge."""
    filled = (np.isin(position, cells.FILL_VALUES).sum(-1) >= fewest) | (
        np.abs(position) > cells.HUGE
    ).any(-1)
    return filled & ~np.isnan(position).any(-1)


def _on_the_globe(position: np.ndarray) -> np.ndarray:
    """With longitudes from -180 to 180, and infinity in rows that cannot be positions."""
    known = ~np.isnan(position).any(-1)
    filled = _filled(-np.abs(position), 1)  # a hemisphere may have changed a fill value's sign
    impossible = (np.abs(position) > (FARTHEST_LONGITUDE, 90)).any(-1) & known & ~filled
    if 2 * impossible.sum() > (known & ~filled).sum():
        x, y = position[impossible][0]
        raise InputError(
            f"Longitude {x:g}, latitude {y:g} is not on the globe. Check observations.columns, "
            "or set observations.units=metres or nmea."
        )
    filled |= impossible | (position == 0).all(-1)  # receivers log 0, 0 until they have a fix
    position[filled] = 0  # so that no infinity enters the next line
    position[:, 0] -= 360 * np.floor((position[:, 0] + 180) / 360)
    position[filled] = np.inf
    return position
