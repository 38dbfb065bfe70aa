"""Finding the horizontal grid of a variable among a file's coordinates."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pyproj
import xarray as xr

from cgfilter.core.errors import InputError
from cgfilter.io.fields.files import attribute
from cgfilter.io.fields.grids import CurvilinearGrid, HorizontalGrid, RectilinearGrid, wrapped
from cgfilter.io.units import factor_or_one


class _AxisSigns(NamedTuple):
    """What marks a variable as a longitude or a latitude. The last two are patterns."""

    standard_name: str
    units: str
    names: str


# Names such as `lon`, ROMS's `lon_rho`, NEMO's `nav_lon` and `glamu`, MOM's `geolon`, `ULONG`.
_LONGITUDE = _AxisSigns(
    "longitude", r"degrees?_?e(ast)?", r"(nav_|geo|[utx])?lon(g|gitude)?(_\w+)?|glam."
)
_LATITUDE = _AxisSigns(
    "latitude", r"degrees?_?n(orth)?", r"(nav_|geo|[utx])?lat(itude)?(_\w+)?|gphi."
)
# Dimensions such as `x`, `xi_rho` or `nlon`. A last letter is the place on a staggered grid: `XG`.
_X_DIMENSION = re.compile(r"(?i)(x|xi|i|n?lon|rlon|longitude|west_east)(_\w+|[cghqtu])?")
_Y_DIMENSION = re.compile(r"(?i)(y|eta|j|n?lat|rlat|latitude|south_north)(_\w+|[cghqtv])?")

Dimensions = tuple[Hashable, Hashable]


def find_grid(dataset: xr.Dataset, variable: xr.DataArray) -> tuple[HorizontalGrid, Dimensions]:
    """The grid that `variable` lies on, and its dimensions along the rows and the columns.

    It is the first of these that the file has: axes of longitude and latitude; both at each node;
    ROMS's cell centres; axes x and y, with or without a map projection.
    """
    lon, lat = (_coordinate(dataset, variable, axis) for axis in (_LONGITUDE, _LATITUDE))
    if lon is not None and lat is not None and lon.ndim == lat.ndim == 1:
        if lon.dims == lat.dims:
            raise InputError(
                f"Its {variable.name} is on a mesh or at stations, not on a grid. Interpolate it "
                "to longitude and latitude first."
            )
        return RectilinearGrid(_axis(lon, period=360), _axis(lat)), (lat.dims[0], lon.dims[0])
    if lon is not None and lat is not None and set(lon.dims) == set(lat.dims):
        dims = _rows_and_columns(dataset, lon)
        lon, lat = lon.transpose(*dims), lat.transpose(*dims)
        return _from_nodes(lon.values, lat.values, _falls(dataset, dims[1])), dims
    dims = _rows_and_columns(dataset, variable)
    grid = _between_centres(dataset, variable, dims) or _from_axes(dataset, variable, dims)
    if grid is None:
        raise InputError(
            f"Its {variable.name} has no longitude and latitude. Add them as coordinates, or list "
            "the model's grid file with the output."
        )
    return grid, dims


def _is_axis(candidate: xr.DataArray, axis: _AxisSigns) -> bool:
    standard_name = attribute(candidate, "standard_name")
    # `grid_longitude` is in degrees too, but about a rotated pole.
    if standard_name.startswith(("grid_", "projection_")) or candidate.dtype.kind not in "fiu":
        return False
    by_units = re.fullmatch(axis.units, attribute(candidate, "units").lower())
    by_name = re.fullmatch(axis.names, str(candidate.name).lower())
    return bool(standard_name == axis.standard_name or by_units or by_name)


def _coordinate(
    dataset: xr.Dataset, variable: xr.DataArray, axis: _AxisSigns
) -> xr.DataArray | None:
    """The longitude or latitude on the variable's dimensions; of several, the one that it names."""
    named = attribute(variable, "coordinates").split()
    candidates = [
        candidate
        for candidate in (dataset[name] for name in dataset.variables)
        if candidate.ndim in (1, 2) and set(candidate.dims) <= set(variable.dims)
        if _is_axis(candidate, axis)
    ]
    return max(candidates, key=lambda c: (c.name in named, c.ndim), default=None)


def _rows_and_columns(dataset: xr.Dataset, variable: xr.DataArray) -> Dimensions:
    """The dimensions that are marked or named as y and x, or else the last two."""

    def marked(letter: str, names: re.Pattern[str]) -> list[Hashable]:
        return [
            dim
            for dim in variable.dims
            if attribute(dataset[dim], "axis") == letter or names.fullmatch(str(dim))
        ]

    rows, columns = marked("Y", _Y_DIMENSION), marked("X", _X_DIMENSION)
    return (rows[0], columns[0]) if rows and columns else (variable.dims[-2], variable.dims[-1])


def _falls(dataset: xr.Dataset, dim: Hashable) -> bool:
    return bool(dataset[dim].values[0] > dataset[dim].values[-1])


def _axis(coordinate: xr.DataArray, period: float | None = None) -> np.ndarray:
    values = coordinate.values.astype(float)
    if period:
        values = np.unwrap(values, period=period)
    steps = np.diff(values)
    if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(f"Its {coordinate.name} must have two or more values, in order.")
    return values


def _from_nodes(lon: np.ndarray, lat: np.ndarray, x_falls: bool = False) -> HorizontalGrid:
    """The grid with these positions (row, column), which is rectilinear if they allow it."""
    # Models that skip blocks of land leave one number, such as 0 or -1, in both coordinates there.
    filler = (lon == lat) & np.isin(lon, (0, -1))
    missing = ~(np.abs(lat) <= 90)
    if filler.sum() > 2:  # a real grid may have one node at (0, 0) and one at (-1, -1)
        missing |= filler
    lon, lat = np.where(missing, np.nan, lon), np.where(missing, np.nan, lat)
    if min(lon.shape) < 2 or missing.all():
        raise InputError("Its grid must have two or more rows and columns with positions.")
    if (lon == lon[:1]).all() and (lat == lat[:, :1]).all():
        x, y = xr.DataArray(lon[0], name="longitude"), xr.DataArray(lat[:, 0], name="latitude")
        return RectilinearGrid(_axis(x, period=360), _axis(y))
    return CurvilinearGrid(lon, lat, x_falls)


def _between_centres(
    dataset: xr.Dataset, variable: xr.DataArray, dims: Dimensions
) -> HorizontalGrid | None:
    """The faces of ROMS's cells, in a file that keeps only the positions of their centres."""
    if "lon_rho" not in dataset.variables or "lat_rho" not in dataset.variables:
        return None
    lon, lat = dataset["lon_rho"].values, dataset["lat_rho"].values
    # u has one column fewer than the centres, and v one row fewer.
    fewer = tuple(np.subtract(lon.shape, [variable.sizes[dim] for dim in dims]))
    if fewer not in ((0, 1), (1, 0)):
        return None
    before, after = (np.s_[:-1], np.s_[1:]) if fewer[0] else (np.s_[:, :-1], np.s_[:, 1:])
    half_way = wrapped(lon[after] - lon[before], 0) / 2
    return _from_nodes(lon[before] + half_way, (lat[before] + lat[after]) / 2)


def _from_axes(
    dataset: xr.Dataset, variable: xr.DataArray, dims: Dimensions
) -> HorizontalGrid | None:
    """The grid of axes y and x: on the globe if there is a grid mapping, else on a plane."""
    if not all(dim in dataset.variables for dim in dims):
        return None
    y, x = (dataset[dim] for dim in dims)
    units = attribute(x, "units")
    to_metres = factor_or_one(units, "m")
    mapping = attribute(variable, "grid_mapping")
    if mapping not in dataset.variables:
        if units.startswith("degree") and not attribute(x, "standard_name").startswith("grid_"):
            return RectilinearGrid(_axis(x, period=360), _axis(y))
        if to_metres is None:
            return None
        return RectilinearGrid(to_metres * _axis(x), to_metres * _axis(y), in_degrees=False)
    projection = _projection(dataset[mapping])
    scale = 1.0 if projection.is_geographic else to_metres
    if scale is None:
        return None
    to_globe = pyproj.Transformer.from_crs(projection, "EPSG:4326", always_xy=True)
    lon, lat = to_globe.transform(*np.meshgrid(scale * _axis(x), scale * _axis(y)))
    return _from_nodes(lon, lat, x_falls=_falls(dataset, dims[1]))


def _projection(mapping: xr.DataArray) -> pyproj.CRS:
    """PROJ's own string goes first, since CF's attributes often leave out the Earth's shape."""
    text = next(filter(None, (attribute(mapping, n) for n in ("proj4", "proj4_string"))), "")
    try:
        return pyproj.CRS(text) if text else pyproj.CRS.from_cf(mapping.attrs)
    except (pyproj.exceptions.CRSError, KeyError):
        raise InputError(
            f"Its grid mapping {mapping.name} is not understood. Add longitude and latitude."
        ) from None
