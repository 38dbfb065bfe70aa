"""The depths of a model's levels: fixed ones, and ones that follow the bottom."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from cgfilter.core.errors import InputError
from cgfilter.io.fields.coordinates import find_grid
from cgfilter.io.fields.files import attribute
from cgfilter.io.fields.grids import HorizontalGrid, stencil_at
from cgfilter.io.units import factor_or_one

# Where levels that follow the bottom are read, in metres: closest near the top, as the shear is.
_STANDARD_DEPTHS = (0, 10, 20, 30, 50, 75, 100, 150, 200, 300, 500, 750, 1e3, 1500, 2e3, 3e3, 4e3)
_WIND_HEIGHT = 10.0  # metres: the height that winds are conventionally given at
_DEPTH_ROUNDING = 1e-6  # relative: depths in single precision are equal to within this
# `depthu`, `z_t`, `lev`, `st_ocean`, `height2`.
_DEPTH_NAME = re.compile(r"(?i)\w*depth\w*|z|z_?[tlc]|zlev|lev(el)?|st_ocean|nav_lev|height\w*")
_BOTTOM_FOLLOWING = re.compile(r"(?i)s_rho|s_w|sigma\w*")  # ROMS's dimensions, and sigma levels
_FLOOR_NAMES = ("h", "depth", "deptho", "bathymetry")


@dataclass(frozen=True, eq=False)
class FixedLevels:
    """Levels that are as deep everywhere: `level_depths` (level,) metres, in the file's order."""

    level_depths: np.ndarray
    summary: str

    @property
    def depths(self) -> np.ndarray:
        """The depths to read by default, rising."""
        return np.unique(self.level_depths)

    def at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The levels' depths (level, point), and the greatest depth that they tell of (point,)."""
        shape = (len(self.level_depths), len(positions))
        return np.broadcast_to(self.level_depths[:, None], shape), np.full(
            shape[1], self.depths[-1]
        )


@dataclass(frozen=True, eq=False)
class TerrainLevels:
    """Levels whose depths follow from the floor's, by one of CF's parametric coordinates.

    The surface is taken at rest, so that a depth is measured from the surface, as a drogue's is.
    """

    grid: HorizontalGrid
    floor: np.ndarray
    """(row, column), in metres."""
    standard_name: str
    terms: dict[str, xr.Variable]
    """The formula's terms but the floor and the surface: scalars, or along `level`."""
    summary: str
    guessed: bool
    """Whether the file lacks some terms, so that the depths are only roughly right."""

    @property
    def depths(self) -> np.ndarray:
        """The depths to read by default, rising."""
        return np.array([d for d in _STANDARD_DEPTHS if d < np.nanmax(self.floor)], float)

    def at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The levels' depths (level, point), and the floor's (point,)."""
        import cf_xarray  # noqa: F401  (it adds the accessor `cf`, and is slow to import)

        rows, columns, weights = stencil_at(self.grid, positions)
        corners = self.floor[rows, columns]
        weights = np.where(corners > 0, weights, 0.0)  # land has no depth to interpolate
        with np.errstate(invalid="ignore"):
            floor = (weights * np.nan_to_num(corners)).sum(0) / weights.sum(0)
        # cf_xarray knows CF's formulas. It is given one column of water for each point.
        terms = xr.Dataset(self.terms)
        terms["depth"] = ("point", floor, {"standard_name": "sea_floor_depth_below_geoid"})
        terms["eta"] = ("point", 0 * floor, {"standard_name": "sea_surface_height_above_geoid"})
        formula = " ".join(f"{name}: {name}" for name in terms.data_vars)
        attributes = {"standard_name": self.standard_name, "formula_terms": formula, "axis": "Z"}
        terms.coords["level"] = ("level", np.arange(terms.sizes["level"]), attributes)
        terms.cf.decode_vertical_coords(outnames={"level": "height"})
        return np.abs(terms["height"].transpose("level", "point").values), floor


Levels: TypeAlias = FixedLevels | TerrainLevels


def find_levels(
    dataset: xr.Dataset, variable: xr.DataArray, dims: list[Hashable]
) -> tuple[Levels, Hashable | None]:
    """The levels of a current and their dimension, if any, among its remaining `dims`."""
    for dim in dims:
        if attribute(dataset[dim], "formula_terms") or _BOTTOM_FOLLOWING.fullmatch(str(dim)):
            return _terrain_levels(dataset, dataset[dim]), dim
    coordinate = _vertical_coordinate(dataset, variable, dims)
    if coordinate is None:
        return FixedLevels(np.zeros(1), "one, taken as the surface"), None
    depths = np.abs(np.atleast_1d(_in_metres(coordinate)))
    listed = ", ".join(f"{depth:.4g}" for depth in np.sort(depths))
    levels = FixedLevels(depths, f"fixed, from {coordinate.name}: {listed} m")
    return levels, next(iter(coordinate.dims), None)


def find_wind_level(
    dataset: xr.Dataset, variable: xr.DataArray, dims: list[Hashable]
) -> tuple[Levels, dict[Hashable, int]]:
    """A wind's one level, and the index that picks the height nearest to 10 m."""
    coordinate = _vertical_coordinate(dataset, variable, dims)
    if coordinate is None or coordinate.size == 1:
        return FixedLevels(np.zeros(1), "one"), {}
    heights = _in_metres(coordinate)
    nearest = int(np.abs(heights - _WIND_HEIGHT).argmin())
    summary = f"the one at {heights[nearest]:g} m"
    return FixedLevels(np.zeros(1), summary), {coordinate.dims[0]: nearest}


def _vertical_coordinate(
    dataset: xr.Dataset, variable: xr.DataArray, dims: list[Hashable]
) -> xr.DataArray | None:
    candidates = [
        candidate
        for candidate in (dataset[name] for name in dataset.variables)
        if candidate.dtype.kind in "fiu"
        if (candidate.ndim == 1 and candidate.dims[0] in dims)
        or (candidate.ndim == 0 and candidate.name in variable.coords)
        if _DEPTH_NAME.fullmatch(str(candidate.name))
        or attribute(candidate, "standard_name") in ("depth", "height")
        or attribute(candidate, "axis") == "Z"
        or attribute(candidate, "positive")
    ]
    # The longest, and of those one in metres rather than a count of the levels.
    return max(candidates, key=lambda c: (c.size, bool(attribute(c, "units"))), default=None)


def _in_metres(variable: xr.DataArray) -> np.ndarray:
    units = attribute(variable, "units")
    scale = factor_or_one(units, "m")
    # 0, 1, 2, ... or 1, 2, 3, ... with no units are the levels' numbers, and not their depths.
    consecutive = variable.ndim == 1 and variable.size > 2 and (np.diff(variable) == 1).all()
    counts_levels = not units and consecutive and variable.values[0] in (0, 1)
    if scale is None or counts_levels:
        raise InputError(
            f"Its {variable.name} is in {units or 'no units'!r}, which gives no depths. Give the "
            "levels a coordinate in metres."
        )
    return scale * variable.values.astype(float)


def _terrain_levels(dataset: xr.Dataset, coordinate: xr.DataArray) -> TerrainLevels:
    """Levels along a parametric `coordinate`. If terms are missing, they are plain sigma levels."""
    standard_name, names = _formula(dataset, coordinate)
    floor_names = (names.get("depth", ""), *_FLOOR_NAMES)
    floor = next((dataset[name] for name in floor_names if name in dataset.variables), None)
    if floor is None or floor.ndim != 2 or not np.abs(coordinate.values).max() <= 1:
        raise InputError(
            f"Its levels {coordinate.name} follow the bottom, but it lacks their values or the "
            "floor's depth h. Add them, or list the model's grid file with the output."
        )
    wanted = {term: name for term, name in names.items() if term not in ("depth", "eta")}
    found = {term: _term(dataset, name, coordinate.size) for term, name in wanted.items()}
    terms = {term: value for term, value in found.items() if value is not None}
    summary = f"{coordinate.size} that follow the bottom ({standard_name})"
    if missing := [name for term, name in wanted.items() if term not in terms]:
        standard_name = "ocean_sigma_coordinate"
        terms = {"sigma": xr.Variable("level", -np.abs(coordinate.values))}
        summary += f"; it lacks {' and '.join(missing)}, so they are taken as unstretched"
    grid, dims = find_grid(dataset, floor)
    depths = np.abs(_in_metres(floor.transpose(*dims)))
    levels = TerrainLevels(grid, depths, standard_name, terms, summary, guessed=bool(missing))
    try:
        levels.at(grid.bounds())  # a trial, so that an unknown formula is refused on opening
    except (KeyError, ValueError, TypeError, NotImplementedError):
        raise InputError(
            f"Its levels {coordinate.name} ({standard_name or 'no standard name'}) are not "
            "understood. Interpolate the output to fixed depths."
        ) from None
    return levels


def _formula(dataset: xr.Dataset, coordinate: xr.DataArray) -> tuple[str, dict[str, str]]:
    """The standard name of a parametric coordinate, and the variable for each of its terms."""
    # `formula_terms` reads like `s: s_rho C: Cs_r eta: zeta depth: h depth_c: hc`.
    if names := dict(re.findall(r"(\w+):\s*(\S+)", attribute(coordinate, "formula_terms"))):
        return attribute(coordinate, "standard_name"), names
    if str(coordinate.name).lower().startswith("sigma"):
        return "ocean_sigma_coordinate", {"sigma": str(coordinate.name)}
    transform = 1 if np.array_equal(dataset.get("Vtransform", 2), 1) else 2  # ROMS's own names
    return f"ocean_s_coordinate_g{transform}", {"s": "s_rho", "C": "Cs_r", "depth_c": "hc"}


def _term(dataset: xr.Dataset, name: str, levels: int) -> xr.Variable | None:
    """A term of the formula, from a variable or a global attribute; None if there is none."""
    value = dataset[name].values if name in dataset.variables else dataset.attrs.get(name)
    if value is None or np.size(value) not in (1, levels):
        return None
    if np.shape(value) == (levels,):
        return xr.Variable("level", value)
    return xr.Variable((), np.ravel(value)[0])


def vertical_weights(
    level_depths: np.ndarray, deepest: np.ndarray, depths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Linear interpolation from levels to depths, with the outer levels held to the top and floor.

    Args:
        level_depths: The levels' depths, (level, point), in any order.
        deepest: The greatest depth that has a value, (point,).
        depths: Where values are wanted, (depth,).

    Returns:
        The level above, the level below, and the weight of the one below, which is NaN under
        `deepest`. Each is (depth, point).
    """
    order = np.argsort(level_depths, axis=0)
    ordered = np.take_along_axis(level_depths, order, 0)
    wanted, last = depths[:, None], len(ordered) - 1
    # A depth on a level takes that level twice, so that a dry neighbour cannot spoil it.
    rounding = _DEPTH_ROUNDING * (1 + wanted)
    above = ((ordered[:, None] <= wanted + rounding).sum(0) - 1).clip(0, last)
    below = (ordered[:, None] < wanted - rounding).sum(0).clip(0, last)
    top, bottom = (np.take_along_axis(ordered, index, 0) for index in (above, below))
    share = (wanted - top) / np.where(bottom > top, bottom - top, np.inf)
    share = np.where(wanted <= deepest + rounding, share, np.nan)
    return np.take_along_axis(order, above, 0), np.take_along_axis(order, below, 0), share
