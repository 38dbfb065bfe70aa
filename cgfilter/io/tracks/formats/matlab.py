"""MATLAB's .mat files: vectors, matrices with a row or column for each buoy, cells and structs."""

import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io

from cgfilter.core.errors import InputError
from cgfilter.io.datasets import MOST_UNPACKED, Match, intact, match_file, too_large
from cgfilter.io.tracks.choice import day_column, find_columns
from cgfilter.io.tracks.columns import Columns, NoTracksError, without_attributes
from cgfilter.io.tracks.identity import likely_ids
from cgfilter.io.tracks.table import SourceTable, require_few_fixes, select

NAME = "MATLAB"

_HEADER = 128  # bytes, of which the last two show the byte order
_COMPRESSED = 15  # the type in the tag of a variable that zlib has packed
_BLOCK = 2**14  # bytes unpacked at once, which zlib can swell to about 16 MB
_SAVE_AGAIN = "Save plain arrays, with times from datenum, by save(name, '-v7')."

Record = Mapping[str, object]


def recognise(source: object) -> Match:
    return match_file(source, (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"), (".mat",))


def read(source: Path, given: Columns) -> list[SourceTable]:
    if match_file(source, (b"MATLAB 7.3",)):
        raise InputError(f"It is in MATLAB's format 7.3. {_SAVE_AGAIN}")
    with intact("a MATLAB file"):
        _require_small(source)
        try:
            content = scipy.io.loadmat(source, appendmat=False, simplify_cells=True)
        except scipy.io.matlab.MatReadError as error:
            raise ValueError from error
    opaque = "__function_workspace__" in content
    content = {name: value for name, value in content.items() if not name.startswith("__")}
    records = dict(_records(content, "", given))
    if not records and opaque:
        raise InputError(f"It holds a table or a datetime, which only MATLAB reads. {_SAVE_AGAIN}")
    if not records:
        find_columns(without_attributes(content), given)  # which raises, naming what is missing
    tables = [select(_frame(record, given), given) for record in records.values()]
    if len(tables) == 1:  # its name is then no buoy's
        return tables
    return [replace(table, source=name) for name, table in zip(records, tables, strict=True)]


def _require_small(path: Path) -> None:
    """Refuse a file that unpacks past the limit. Each variable is a tag of 8 bytes, then data."""
    if (total := path.stat().st_size) > MOST_UNPACKED:
        raise too_large()
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            data = file.read(min(size, MOST_UNPACKED))
            if kind != _COMPRESSED:
                continue
            stream = zlib.decompressobj()
            for start in range(0, len(data), _BLOCK):
                total += len(stream.decompress(data[start : start + _BLOCK]))
                if total > MOST_UNPACKED:
                    raise too_large()


def _records(value: object, name: str, given: Columns) -> Iterator[tuple[str, Record]]:
    """Each struct or set of cells that has a time and a position, with its name."""
    if isinstance(value, list) or _is_cell(value):
        for number, item in enumerate(np.asarray(value, dtype=object).ravel(), 1):
            yield from _records(item, f"{name}{number}", given)
    elif isinstance(value, dict):
        try:
            x = value[find_columns(without_attributes(value), given)["x"]]
        except NoTracksError:
            for key, item in value.items():
                yield from _records(item, key, given)
            return
        if not (_is_cell(x) and any(np.ndim(item) for item in x.flat)):
            yield name, value
            return
        # x is a cell array with a track in each cell, and so is every other field of its size.
        for place in range(x.size):
            own = {k: v.flat[place] if _is_each(v, x) else v for k, v in value.items()}
            yield f"{name}{place + 1}", own


def _is_cell(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _is_each(value: object, cells: np.ndarray) -> bool:
    return isinstance(value, np.ndarray) and value.size == cells.size


def _frame(record: Record, given: Columns) -> pd.DataFrame:
    """A row for each element of x, with every array that fits it along one side or both."""
    arrays = {k: np.asarray(v) for k, v in record.items() if not isinstance(v, dict | list)}
    arrays = {name: array for name, array in arrays.items() if not array.dtype.names}
    names = find_columns(without_attributes(record), given)
    when = day_column(names, without_attributes(record))
    if not {when, names["x"], names["y"]} <= arrays.keys():
        raise InputError(f"Its {when} or its positions are objects. {_SAVE_AGAIN}")
    x, time = np.atleast_1d(arrays[names["x"]]), np.atleast_1d(arrays[when])
    require_few_fixes(x.size)
    along = _time_axis(x, time, when) if x.ndim == 2 else 0
    columns = {}
    for name, array in arrays.items():
        if x.ndim == 2 and array.ndim == 1 and len(array) in x.shape:
            # A vector has a value for each time or for each buoy, and is repeated along the other.
            of_times = name == when or len(array) != x.shape[1 - along]
            array = np.expand_dims(array, 1 - along if of_times else along)
        elif array.shape not in ((), x.shape):
            continue
        columns[name] = np.broadcast_to(array, x.shape).ravel()
    if x.ndim > 2 or not {when, names["y"]} <= columns.keys():
        shapes = ", ".join(f"{n} {arrays[n].shape}" for n in (when, names["x"], names["y"]))
        raise InputError(f"The sizes of its arrays do not fit: {shapes}.")
    if x.ndim == 2 and not given.id:
        named = [name for name in likely_ids(columns) if arrays[name].ndim]
        columns["id"] = columns[named[0]] if named else np.indices(x.shape)[1 - along].ravel() + 1
    frame = pd.DataFrame(columns)
    return frame.dropna(subset=[names["x"], names["y"]], how="all") if x.ndim == 2 else frame


def _time_axis(x: np.ndarray, time: np.ndarray, name: str) -> int:
    """Whether time runs along axis 0 or 1 of the matrix `x`."""
    if time.shape == x.shape and time.dtype.kind in "fiu":  # the one along which it always grows
        steps = [np.diff(time.astype(float), axis=axis) for axis in (0, 1)]
        growing = [(step > 0).sum() / max(1, np.isfinite(step).sum()) for step in steps]
        if growing[0] != growing[1]:
            return int(np.argmax(growing))
        return int(np.nanmedian(steps[1]) > np.nanmedian(steps[0]))
    if x.shape[0] == x.shape[1]:
        raise InputError(
            f"Its positions are square, so {name} fits their rows and their columns. Save the "
            "times as a matrix too."
        )
    return int(len(time) == x.shape[1])
