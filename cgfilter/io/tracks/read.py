"""Tracks from files, a DataFrame or a Dataset, in whatever units they come."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from cgfilter.core.errors import InputError, require_choice
from cgfilter.io.datasets import naming, require_file
from cgfilter.io.tracks.columns import Columns, MeterColumns
from cgfilter.io.tracks.containers import Unpacker, matching
from cgfilter.io.tracks.formats import read_tables
from cgfilter.io.tracks.interpret import points_in, readings_in, tracks_in
from cgfilter.io.tracks.options import Options
from cgfilter.io.tracks.record import Tracks
from cgfilter.io.tracks.table import SourceTable

Place = str | os.PathLike[str]
Source: TypeAlias = Place | Sequence[Place] | pd.DataFrame | xr.Dataset


def read_tracks(
    source: Source,
    *,
    columns: Mapping[str, Any] | None = None,
    units: str | None = None,
    time_units: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    time_zone: str | None = None,
    positive: str | None = None,
) -> Tracks:
    """Read the fixes of some tracers. What the source leaves open is refused, never guessed.

    Args:
        source: A DataFrame, a Dataset or a path: of delimited text, Excel, MATLAB, Parquet, netCDF,
            zarr, JSON, GeoJSON, GPX or KML; or of a folder or an archive of those; or a pattern or
            a list of paths.
        columns: Maps any of id, time, date, x, y, type, depth, drogue, error, quality, wind_u,
            wind_v, background_u and background_v to a name, or to "" if there is none. For text
            without a header, it maps names to a list of the columns' names from the left.
        units: "degrees", "nmea" (ddmm.mmm), "metres", "km" or "model".
        time_units: As in CF, such as "days since 2020-01-01", or "unix", "matlab" or "excel".
        date_order: "dmy", "mdy" or "ymd".
        decimal: "point" or "comma".
        time_zone: That of times that name none, such as "UTC-4" or "America/Halifax".
        positive: "NE", "NW", "SE" or "SW": the hemispheres in which the angles are positive.

    Returns:
        The valid fixes in order of tracer and time, with how the source was understood.
    """
    for role in columns or {}:
        require_choice("Each key of columns", role, *vars(Columns()))
    options = Options(units, time_units, date_order, decimal, time_zone, positive)
    with _tables(source, Columns(**(columns or {})), "observations.path") as tables:
        return tracks_in(tables, options)


def read_points(source: Source, *, units: str | None = None, key: str = "its path") -> Tracks:
    """Read times and places at which something is wanted. No row is dropped or moved.

    Args:
        source: As for `read_tracks`.
        units: Of the positions, if the source does not say.
        key: The setting that gave `source`, for messages.

    Returns:
        A tracer for each row, in order, with ids "0", "1" and so on.
    """
    with _tables(source, Columns(id="", drogue="", error="", quality=""), key) as tables:
        return points_in(tables, Options(units))


def read_meters(source: Source, *, units: str | None = None) -> Tracks:
    """The velocities that moorings and ADCPs measured.

    Args:
        source: As for `read_tracks`, with a time, a position, a depth, and u and v.
        units: Of the positions, if the source does not say.

    Returns:
        A tracer for each complete reading. `along` has its `depth` in metres, and `u` and `v` in
        m/s eastward and northward.
    """
    given = MeterColumns(id="", type="", drogue="", error="")
    with _tables(source, given, "ocean.meters") as tables:
        return readings_in(tables, Options(units))


@contextmanager
def _tables(source: Source, given: Columns, key: str) -> Iterator[list[SourceTable]]:
    """The tables in `source`, which is named in every complaint meanwhile."""
    places = source if isinstance(source, list | tuple) else [source]
    if not places:
        raise InputError(f"The list of files is empty. Check {key}.")
    if not all(isinstance(place, str | os.PathLike) for place in places):
        yield read_tables(source, given)
        return
    asked = [Path(place).expanduser() for place in places if isinstance(place, str | os.PathLike)]
    paths = list(dict.fromkeys(path for pattern in asked for path in matching(pattern)))
    for path in paths:
        require_file(path, key)
    # If there may be several files, each one's name is kept, for messages and as an id.
    several = paths != asked[:1] or isinstance(source, list | tuple)
    with naming(str(asked[0]) if len(asked) == 1 else ""), TemporaryDirectory() as scratch:
        yield Unpacker(Path(scratch), given).tables(paths, several=several)
