"""One component of a velocity, on its own grid and in its own files.

Each component is interpolated from its own nodes, so a staggered grid needs nothing special.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from cgfilter.core.errors import InputError
from cgfilter.io.fields.coordinates import Dimensions, find_grid
from cgfilter.io.fields.files import FieldFile, attribute, lazily
from cgfilter.io.fields.grids import BilinearStencil, HorizontalGrid, stencil_at
from cgfilter.io.fields.levels import Levels, find_levels, find_wind_level, vertical_weights
from cgfilter.io.fields.names import to_metres_per_second
from cgfilter.io.fields.times import find_time

VALUES_AT_ONCE = 2**23
"""The numbers read in one block: 32 MB in single precision."""

_MASK_NAME = re.compile(r"(?i)mask(_(rho|u|v))?|[uvt]mask|wet(_[uv])?")  # all are 1 on water
# A point with less of its weight on wet nodes is land. The centre of a coastal cell has one wet
# face of two, so this is a half, less rounding.
_LEAST_WET_WEIGHT = 0.45
_FILL_VALUE = 999.0  # m/s: no speed, but a marker of missing values that the file does not declare


@dataclass(frozen=True, eq=False)
class VariableLayout:
    """How a variable is arranged, which must be the same in each of its files."""

    name: str
    grid: HorizontalGrid
    grid_dims: Dimensions
    levels: Levels
    level_dim: Hashable | None
    picked: dict[Hashable, int]
    """The index along each dimension that is not time, level, row or column."""
    mask: xr.DataArray | None
    """True on water, (row, column)."""

    @classmethod
    def of(cls, dataset: xr.Dataset, name: str, kind: str) -> "VariableLayout":
        """The layout of the variable `name`, which is a "current" or a "wind"."""
        # At one time, since joining files often gives the grid's variables a time dimension too.
        dataset = dataset.isel(dict.fromkeys(find_time(dataset, dataset[name]).dims, 0))
        variable = dataset[name]
        grid, grid_dims = find_grid(dataset, variable)
        others = [dim for dim in variable.dims if dim not in grid_dims]
        level_dim, mask = None, None
        picked: dict[Hashable, int] = {}
        if kind == "wind":
            levels, picked = find_wind_level(dataset, variable, others)
        else:
            levels, level_dim = find_levels(dataset, variable, others)
            mask = _find_mask(dataset, name, grid_dims)
        for dim in set(others) - {level_dim, *picked}:
            if variable.sizes[dim] > 1:
                raise InputError(
                    f"Its {name} has a dimension {dim} that is not time, depth or place. Select "
                    "one value of it, or give it a coordinate of depths in metres."
                )
            picked[dim] = 0
        return cls(name, grid, grid_dims, levels, level_dim, picked, mask)


def _find_mask(dataset: xr.Dataset, name: str, dims: Dimensions) -> xr.DataArray | None:
    masks = [
        dataset[mask]
        for mask in dataset.variables
        if _MASK_NAME.fullmatch(str(mask)) and set(dataset[mask].dims) == set(dims)
    ]
    if len(masks) > 1:  # NEMO's share their dimensions
        masks = [mask for mask in masks if name[0].lower() in str(mask.name).lower()]
    if not masks:
        return None
    meaning = attribute(masks[0], "standard_name") + attribute(masks[0], "flag_meanings")
    marked = masks[0].transpose(*dims).load() > 0.5
    # 1 is land in a `land_binary_mask`, and where the first of the flags, 0, means water.
    return ~marked if meaning.startswith(("land_binary", "water", "sea ", "ocean")) else marked


@dataclass(frozen=True, eq=False)
class Component:
    """A variable whose time number n is at `indices[n]` of `files[file_numbers[n]]`."""

    layout: VariableLayout
    files: list[FieldFile]
    file_numbers: np.ndarray
    indices: np.ndarray

    def read(
        self, times: np.ndarray, levels: np.ndarray, rows: slice, columns: list[slice]
    ) -> np.ndarray:
        """(time, level, row, column) in m/s, NaN on land; the runs of `columns` side by side."""
        layout, blocks = self.layout, []
        # Each file is opened once for a run of consecutive times in it.
        changes = np.flatnonzero(np.diff(self.file_numbers[times])) + 1
        for run in np.split(times, changes):
            with lazily(self.files[self.file_numbers[run[0]]]) as dataset:
                variable = dataset[layout.name]
                time_dim = next(iter(find_time(dataset, variable).dims), None)
                chosen = {time_dim: self.indices[run], layout.level_dim: levels}
                outer = {dim: _as_slice(index) for dim, index in chosen.items() if dim is not None}
                part = variable.variable.isel({**layout.picked, **outer, layout.grid_dims[0]: rows})
                pieces = [
                    part.isel({layout.grid_dims[1]: piece})
                    .load()
                    .transpose(*outer, *layout.grid_dims)
                    for piece in columns
                ]
                values = np.concatenate(pieces, -1, dtype=np.float32)
                values *= to_metres_per_second(variable)
            blocks.append(values.reshape(len(run), len(levels), *values.shape[-2:]))
        values = np.concatenate(blocks)
        values[np.abs(values) >= _FILL_VALUE] = np.nan
        if layout.mask is not None:
            wet = np.concatenate([layout.mask.values[rows, piece] for piece in columns], -1)
            values[..., ~wet] = np.nan
        return values


def _as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """netCDF reads a slice far faster than a list of the same indices."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


class Interpolator:
    """Reads a component at fixed positions and depths, from the smallest box that holds them.

    Args:
        component: The variable and its files.
        positions: (point, 2), in the grid's units.
        depths: (depth,), in metres.
    """

    def __init__(self, component: Component, positions: np.ndarray, depths: np.ndarray) -> None:
        self._component = component
        layout = component.layout
        self._rows, self._columns, self._stencil = _box(stencil_at(layout.grid, positions))
        above, below, self._share = vertical_weights(*layout.levels.at(positions), depths)
        self._levels = np.union1d(above, below)
        self._above, self._below = (np.searchsorted(self._levels, n) for n in (above, below))
        width = sum(run.stop - run.start for run in self._columns)
        self._values_per_level = max((self._rows.stop - self._rows.start) * width, len(positions))

    @property
    def values_per_time(self) -> int:
        """How many numbers one time takes on its way."""
        return self._values_per_level * max(len(self._levels), len(self._share))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """(time, depth, point) in m/s, at the component's times of these numbers."""
        at_once = max(1, VALUES_AT_ONCE // (len(times) * self._values_per_level))
        groups = np.split(self._levels, range(at_once, len(self._levels), at_once))
        on_levels = np.concatenate([self._on_levels(times, group) for group in groups], 1)
        upper = np.take_along_axis(on_levels, self._above[None], 1)
        lower = np.take_along_axis(on_levels, self._below[None], 1)
        return upper + self._share.astype(np.float32) * (lower - upper)

    def _on_levels(self, times: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(time, level, point), from the wet ones of each point's four nodes."""
        box = self._component.read(times, levels, self._rows, self._columns)
        total = np.zeros((*box.shape[:2], self._share.shape[1]), np.float32)
        wet_weight = np.zeros_like(total)
        for rows, columns, weights in zip(*self._stencil, strict=True):
            if weights.any():
                corner = box[..., rows, columns]
                wet = np.isfinite(corner)
                total += np.where(wet, corner, 0) * weights
                wet_weight += wet * weights
        return total / np.where(wet_weight >= _LEAST_WET_WEIGHT, wet_weight, np.nan)


def _box(stencil: BilinearStencil) -> tuple[slice, list[slice], BilinearStencil]:
    """The rows and the runs of columns that a stencil needs, and the stencil within them."""
    used = stencil.weights > 0
    rows = stencil.rows[used] if used.any() else np.zeros(1, int)
    columns = np.unique(stencil.columns[used]) if used.any() else np.zeros(1, int)
    # A region across the seam of a global grid lies at both ends of its rows.
    seam = np.flatnonzero(np.diff(columns) > np.ptp(columns) / 2 + 1) + 1
    runs = [slice(run[0], run[-1] + 1) for run in np.split(columns, seam)]
    kept = np.concatenate([np.arange(run.start, run.stop) for run in runs])
    within = BilinearStencil(
        np.where(used, stencil.rows - rows.min(), 0),
        np.where(used, np.searchsorted(kept, stencil.columns), 0),
        stencil.weights.astype(np.float32),
    )
    return slice(rows.min(), rows.max() + 1), runs, within
