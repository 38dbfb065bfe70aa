"""Which rows are fixes: not flagged, complete, and one for each tracer and time."""

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks.calendars import CENTURY, FARTHEST
from cgfilter.io.tracks.cells import HUGE
from cgfilter.io.tracks.record import Tracks

_MODEL_DATES = (-62167219200, 253402300800)  # seconds since 1970: the years 0 to 9999
_SAME_PLACE = 1e-9  # in the positions' units: a smaller difference is rounding


def unflagged(tracks: Tracks, reasons: pd.Categorical) -> Tracks:
    """Without the rows that their provider gives a reason against."""
    codes = reasons.codes
    if len(codes) and (codes >= 0).all():
        raise InputError(
            f"Every row is {reasons[0]}. To use them anyway, set observations.columns.quality=''."
        )
    for code, reason in enumerate(reasons.categories):
        tracks, codes = tracks.without(codes == code, reason), codes[codes != code]
    return tracks


def complete(tracks: Tracks) -> Tracks:
    """The rows that have an id, a time and a position."""
    total = len(tracks)
    tracks = tracks.without(np.isnan(tracks.position).any(-1), "without a position")
    timed = np.abs(tracks.time) < HUGE if tracks.units == "model" else _dated(tracks.time)
    tracks = tracks.without(~timed, "without a time")
    tracks = tracks.without(tracks.tracer < 0, "without an id")
    tracks = tracks.without(np.isinf(tracks.position).any(-1), "with a fill value for a position")
    if not len(tracks):
        raise InputError(f"None of its {total:,} rows has an id, a time and a position.")
    return tracks


def _dated(time: np.ndarray) -> np.ndarray:
    """A date in our centuries is real. So is one in any other, if most of the record is there."""
    dated = np.abs(time) < FARTHEST
    possible = (time >= _MODEL_DATES[0]) & (time < _MODEL_DATES[1])
    if (possible & ~dated).any():
        middle = np.quantile(np.unique(time[possible]), 0.5, method="higher")
        dated |= possible & (np.abs(time - middle) < CENTURY)
    return dated


def in_order(tracks: Tracks) -> Tracks:
    """Sorted, with one fix for each tracer and time, whatever the order of the rows."""
    tracks = tracks.take(np.lexsort((tracks.time, tracks.tracer)))
    position = tracks.position
    repeat = np.append(False, tracks.joined & (np.diff(tracks.time) == 0))
    moved = repeat & np.append(False, (np.abs(np.diff(position, axis=0)) > _SAME_PLACE).any(-1))
    # If the rows of one tracer and time disagree, none of them can be trusted.
    group = np.cumsum(~repeat)
    disputed = np.isin(group, group[moved])
    if disputed.mean() > 0.5:
        raise InputError(
            "Most fixes share their id and time with a fix elsewhere. Name the columns that tell "
            "them apart with observations.columns.id and observations.columns.time."
        )
    tracks = tracks.without(disputed, "at two places at one time")
    return tracks.without(repeat[~disputed], "repeated")
