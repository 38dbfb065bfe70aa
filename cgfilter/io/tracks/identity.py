"""Which tracer each fix belongs to. A name only suggests the id: the tracks must bear it out."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks.columns import words
from cgfilter.io.tracks.log import ReadingLog

# Whole names, run together, likeliest first.
_USUAL = (
    "id trajectoryid trajectory traj particleid drifterid buoyid tracerid trackid platformid "
    "platformcode drifter buoy particle tracer float track platform instrument device imei wmo "
    "name ids names"
)
# Words within a name: what is tracked, what labels it, and what else may be numbered.
_TRACERS = "drifter buoy particle tracer trajectory platform instrument device float tag unit asset"
_SURE_LABELS = "id name serial imei esn wmo ptt"
_LABELS = f"{_SURE_LABELS} sn number no nr num code label identifier index"
_OTHER_THINGS = "row record message msg fix obs observation line point sample event type file"

# Fixes of several tracers that are taken as one's zigzag between them, so the right id is the
# column that makes the steps from fix to fix short.
_MOST_COMPARED = 20_000  # rows, which keeps the test quick
_CLEARLY_SHORTER = 3  # times: so much must a column shorten the steps to overrule a name
_AS_SHORT = 1.5  # times the shortest steps: within this, the likelier name wins
_DISTINCT_SHARE = 0.9  # a column with more different values than this numbers the rows
_FEWEST_ROWS = 10  # for that share to mean anything; in fewer, only 1, 2, 3, ... is a count


def likely_ids(names: Iterable[str]) -> list[str]:
    """The names that an id may have, likeliest first. `ueast_drifter` is not one."""
    usual, things, labels = _USUAL.split(), set(_TRACERS.split()), _LABELS.split()

    def rank(name: str) -> int | None:
        said = words(name)
        if "".join(said) in usual:
            return usual.index("".join(said))
        if not said or set(said) & set(_OTHER_THINGS.split()):
            return None
        if things & set(said) and set(said) <= {*things, *labels}:  # `buoy number`
            return len(usual)
        # `serial no` and `p_index`, but not `cycle number`.
        numbered = (
            said[-1] in labels and len(said) == 2 and (len(said[0]) == 1 or said[0] in labels)
        )
        return len(usual) + 1 if numbered or said[-1] in _SURE_LABELS.split() else None

    ranks = {name: place for name in names if (place := rank(name)) is not None}
    return sorted(ranks, key=ranks.__getitem__)


def as_labels(column: pd.Series) -> pd.Categorical:
    """The cells as text, whatever type they are stored as, with NaN for the blank ones."""
    codes, values = pd.factorize(column)

    def text(value: object) -> str | None:
        if isinstance(value, float | np.floating) and float(value).is_integer():
            value = int(value)
        label = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        return " ".join(label.split()) or None

    places, labels = pd.factorize(np.array([*map(text, values), None], dtype=object), sort=True)
    return pd.Categorical.from_codes(places[codes], pd.Index(labels, dtype=object))


def choose_id(
    spare: pd.DataFrame, time: np.ndarray, position: np.ndarray, log: ReadingLog
) -> str | None:
    """The column that names the tracers: the likeliest by name, unless the tracks zigzag with it.

    Args:
        spare: The columns that could be the id.
        time: (row,).
        position: (row, 2).
        log: Where to say why a likely name was passed over.

    Returns:
        Its name, or None if all the rows are of one tracer.
    """
    some = _middle_rows(time, position)
    groups = {name: _codes(spare[name].iloc[some]) for name in spare.columns}
    named = [name for name in likely_ids(groups) if (groups[name] >= 0).any()]
    for name in [name for name in named if _counts_rows(spare[name])]:
        log.note(f"{name!r} differs in every row, so it is not the id.")
        named.remove(name)
    chosen = named[0] if named else None
    others = {name: groups[name] for name in (*named, *groups) if name != chosen}
    current = None if chosen is None else groups[chosen]
    better = _better_grouping(current, others, time[some], position[some])
    if better is None:
        return chosen
    if better not in named and not re.search(_TRACERS.replace(" ", "|"), better.lower()):
        raise InputError(
            f"The tracks zigzag unless {better!r} tells the tracers apart. Say which column does "
            "with observations.columns.id, which is '' for a single tracer."
        )
    if chosen is not None:
        log.note(f"{better!r} is taken as the id, since the tracks zigzag with {chosen!r}.")
    return better


def across_files(
    ids: pd.Categorical,
    files: pd.Categorical,
    time: np.ndarray,
    position: np.ndarray,
    log: ReadingLog,
) -> pd.Categorical:
    """`ids`, unless they mean other tracers in each file: then the files' names come into them."""
    pairs, distinct = pd.factorize(files.codes.astype(np.int64) * len(ids.categories) + ids.codes)
    some = _middle_rows(time, position)
    choices = {"file": files.codes[some], "both": pairs[some]}
    better = _better_grouping(ids.codes[some], choices, time[some], position[some])
    if better is None:
        return ids
    log.note("The same ids stand for other tracers in each file, so the files name them.")
    if len(distinct) == len(files.categories) or better == "file":
        return files
    return as_labels(pd.Series(files).astype(str) + "/" + pd.Series(ids).astype(object))


def _codes(column: pd.Series) -> np.ndarray:
    return as_labels(column).codes.astype(np.int64)


def _counts_rows(column: pd.Series) -> bool:
    values = column.iloc[:_MOST_COMPARED].dropna()
    if len(values) >= _FEWEST_ROWS:
        return bool(values.nunique() > _DISTINCT_SHARE * len(values))
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
    return len(values) >= 3 and bool((np.diff(numbers) == 1).all())


def _middle_rows(time: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The rows of the fixes in the middle of the record, in order of time."""
    rows = np.flatnonzero(np.isfinite(time) & np.isfinite(position).all(-1))
    if (start := (len(rows) - _MOST_COMPARED) // 2) > 0:
        stop = start + _MOST_COMPARED
        rows = rows[np.argpartition(time[rows], (start, stop))[start:stop]]
    return rows[np.argsort(time[rows], kind="stable")]


def _typical_step(groups: np.ndarray, time: np.ndarray, position: np.ndarray) -> float:
    """The median move from one fix of a group to its next. It is NaN if few have a next."""
    order = np.argsort(groups, kind="stable")
    joined = (np.diff(groups[order]) == 0) & (groups[order][1:] >= 0)
    steps = np.hypot(*np.diff(position[order], axis=0).T)
    at_once = np.diff(time[order]) == 0
    # Two places at one time are the worst of steps. A repeated row is no step at all.
    steps = np.where(at_once, np.inf, steps)[joined & ~(at_once & (steps == 0))]
    enough = len(steps) and joined.sum() >= len(groups) / 2
    return float(np.quantile(steps, 0.5, method="higher")) if enough else np.nan


def _better_grouping(
    current: np.ndarray | None,
    others: Mapping[str, np.ndarray],
    time: np.ndarray,
    position: np.ndarray,
) -> str | None:
    """The first of the groupings that make much shorter steps than the `current` one, if any."""
    before = _typical_step(np.zeros(len(time)) if current is None else current, time, position)
    steps = {name: _typical_step(groups, time, position) for name, groups in others.items()}
    shorter = {name: step for name, step in steps.items() if 0 < _CLEARLY_SHORTER * step < before}
    best = min(shorter.values(), default=0)
    return next((name for name, step in shorter.items() if step < _AS_SHORT * best), None)
