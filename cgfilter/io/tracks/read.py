"""Tracks from a file, a DataFrame or a Dataset, in whatever units they come."""

import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import xarray as xr

from cgfilter.core.errors import require_choice
from cgfilter.io.datasets import reading
from cgfilter.io.tracks.columns import Columns
from cgfilter.io.tracks.formats import read_table
from cgfilter.io.tracks.interpret import Interpreter
from cgfilter.io.tracks.record import Tracks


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

    The options settle what the source leaves open. `columns` maps any of id, time, x, y and
    type to a name. `units` is "degrees", "metres", "km" or "model". `time_units` is as in CF, such
    as "days since 2020-01-01". `date_order` is "dmy", "mdy" or "ymd", and `decimal` is "point" or
    "comma".
    """
    for role in columns or {}:
        require_choice("Each key of columns", role, *vars(Columns()))
    given = Columns(**(columns or {}))
    interpreter = Interpreter(units, time_units, date_order, decimal)
    if not isinstance(source, str | os.PathLike):
        return interpreter.tracks(read_table(source, given))
    path = Path(source).expanduser()
    with reading(path, "observations.path"):
        return interpreter.tracks(read_table(path, given))
