"""The columns of the fix's own time, in a table that may have that of its message too."""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from cgfilter.io.dates import has_origin
from cgfilter.io.tracks import cells
from cgfilter.io.tracks.calendars import RECENT
from cgfilter.io.tracks.columns import Columns, ambiguous, is_yearday, words
from cgfilter.io.tracks.companions import holds_clocks, holds_days, time_columns
from cgfilter.io.tracks.rivals import Precedence, date_parts_of_fix, highest, precedence

_LIKE_A_TIME = r"\d:\d\d|\d[-/.]\w+[-/.]\d|\d{8}T"  # `12:00`, `24-Apr-2023`, `20230424T12`


def time_of_fix(
    frame: pd.DataFrame, names: Mapping[str, str], units_of: Callable[[str], str], given: Columns
) -> dict[str, str]:
    """The roles that make up the time, as for `time_columns`, and perhaps one of two more.

    `fix clock` is the fix's time of day, where only the message has a date. `report day` is the
    message's day of the year, where `time` is the fix's and `year` the message's.

    Args:
        frame: The cells.
        names: The columns that were found by name alone.
        units_of: The units of a column.
        given: The user's names, which stand.

    Returns:
        The column's name for each of those roles.
    """

    def with_time(name: str | None, *, named: bool) -> dict[str, str]:
        roles = {**names, "time": name} if name else names
        found = time_columns(frame, roles, units_of(name or ""), named=named)
        reported = [other for other in frame.columns if other != name and is_yearday(other)]
        if name and "year" in found and reported and precedence(name, "time") == Precedence.FIX:
            found["report day"] = reported[0]
        return found

    plain = names.get("time")
    if given.time or given.date:
        return with_time(plain, named=bool(given.time))
    if parts := date_parts_of_fix(frame.columns):
        if "minute" not in parts:  # a lone hour is the whole time of day, as 13 or 1345
            parts["clock"] = parts.pop("hour")
            parts.pop("second", None)
        return parts
    free = [name for name in frame.columns if name == plain or name not in names.values()]
    own = highest((name for name in free if _is_own_time(frame, name, units_of(name))), "time")
    if not own or plain in own:
        return with_time(plain, named=False)

    # The fix has a time of its own: whole, or as a day and a time of day, or as only the latter.
    clocks = [name for name in own if holds_clocks(frame[name])]
    days = [name for name in own if name not in clocks and holds_days(frame[name], name)]
    whole = [name for name in own if name not in clocks and name not in days]
    # A written date says more than a number beside it.
    whole = [name for name in whole if not cells.is_numeric(frame[name])] or whole
    if len(rivals := whole or clocks) > 1:
        raise ambiguous(rivals, "time", "time")
    if whole:
        return with_time(whole[0], named=True)
    if clocks and days:
        return time_columns(frame, {**names, "date": days[0], "time": clocks[0]}, "", named=True)
    found = with_time(plain, named=False)
    return found | {"fix clock": clocks[0]} if clocks and clocks[0] not in found.values() else found


def _is_own_time(frame: pd.DataFrame, name: str, units: str) -> bool:
    """Whether a column such as `GPS time` holds times, and not the seconds that a fix took."""
    of_fix = precedence(name, "time") > Precedence.PLAIN or words(name)[-1:] == ["fix"]
    if not of_fix or "local" in words(name, bracketed=True):
        return False
    column, texts = frame[name], cells.sample(frame[name])
    if texts.empty or column.dtype.kind == "m":
        return False
    if not cells.is_numeric(column):
        return bool(texts.str.contains(_LIKE_A_TIME).mean() > 0.5)
    if has_origin(units) or is_yearday(name) or cells.is_compact_date(column):
        return True
    typical = np.median(pd.to_numeric(texts.str.replace(",", "."), errors="coerce").fillna(0))
    unix = any(RECENT[0] < typical / unit < RECENT[1] for unit in (1, 1000))
    return unix and bool(re.search("(?i)stamp|unix|epoch|fix|pos", name))
