"""From a user's files to a `FieldSource`: which file holds which component at which times."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import xarray as xr

from cgfilter.core.errors import InputError, require_choice
from cgfilter.io.fields.component import Component, VariableLayout
from cgfilter.io.fields.files import FieldFile, FieldInput, attribute, lazily, list_files
from cgfilter.io.fields.names import (
    VOCABULARIES,
    find_components,
    points_east,
    to_metres_per_second,
)
from cgfilter.io.fields.source import FieldSource
from cgfilter.io.fields.times import find_time, seconds_of

_TIME_MEAN = re.compile(r"time\w*: *(\w+: *)*mean")
_MOST_GRID_FILES = 4  # a pattern may match a whole series of files with other variables


def open_field(source: FieldInput, kind: str = "current", option: str = "the path") -> FieldSource:
    """Understand a gridded velocity from its names and coordinates.

    Args:
        source: A netCDF file, a zarr store, a pattern, a folder, a Dataset, or a list of those.
            Files may divide the times and the two components among them, and one may hold the
            grid alone.
        kind: "current" or "wind".
        option: The setting that gave `source`, for messages.
    """
    require_choice("kind", kind, *VOCABULARIES)
    files = list_files(source, option)
    name = str(files[0]) if isinstance(files[0], Path) else f"The Dataset of the {kind}"
    name += f" and {len(files) - 1} more" if len(files) > 1 else ""
    holders, variables = _variables_in(files)
    names = find_components(variables.values(), kind)
    if names is None:
        usual = ", ".join("/".join(pair) for pair in VOCABULARIES[kind].usual[:4])
        raise InputError(
            f"{name}: It has no {kind} among {', '.join(list(variables)[:12]) or 'its variables'}. "
            f"Give the components CF's standard names, or names such as {usual}."
        )
    with_velocity = {*holders[names[0]], *holders[names[1]]}
    grid_files = [file for number, file in enumerate(files) if number not in with_velocity]
    own_files = [[files[number] for number in holders[variable]] for variable in names]
    layouts = [
        _layout(own[0], grid_files, n, kind) for own, n in zip(own_files, names, strict=True)
    ]
    clocks = [_clock(own, layout) for own, layout in zip(own_files, layouts, strict=True)]
    times, *shared = np.intersect1d(clocks[0][0], clocks[1][0], return_indices=True)
    if not len(times):
        raise InputError(f"{name}: Its {' and '.join(names)} have no time in common.")
    first, second = (
        Component(layouts[n], own_files[n], clocks[n][1][shared[n]], clocks[n][2][shared[n]])
        for n in (0, 1)
    )
    variable = variables[names[0]]
    units = attribute(variable, "units") or "m/s, for want of units"
    methods = attribute(variable, "cell_methods")
    return FieldSource(
        name,
        kind,
        times,
        (first, second),
        along_grid=not points_east(variable),
        is_mean=bool(_TIME_MEAN.search(methods)),
        variables=f"{' and '.join(names)}, in {units}",
    )


def _variables_in(files: list[FieldFile]) -> tuple[dict[str, list[int]], dict[str, xr.DataArray]]:
    """For each variable, the numbers of the files that hold it, and the first one's, unread."""
    holders: dict[str, list[int]] = {}
    variables: dict[str, xr.DataArray] = {}
    for number, file in enumerate(files):
        with lazily(file) as dataset:
            for name in map(str, dataset.data_vars):
                holders.setdefault(name, []).append(number)
                variables.setdefault(name, dataset[name])
    return holders, variables


def _layout(file: FieldFile, grid_files: list[FieldFile], name: str, kind: str) -> VariableLayout:
    """The layout of a variable, with what its file lacks taken from those that hold the grid."""
    with ExitStack() as stack:
        others = [stack.enter_context(lazily(other)) for other in grid_files[:_MOST_GRID_FILES]]
        dataset = stack.enter_context(lazily(file))
        for other in others:
            lacking = {
                key: value
                for key, value in other.variables.items()
                if key not in dataset.variables
                if all(dataset.sizes.get(dim, size) == size for dim, size in value.sizes.items())
            }
            dataset = dataset.assign(lacking)
        return VariableLayout.of(dataset, name, kind)


def _clock(
    files: list[FieldFile], layout: VariableLayout
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A variable's times, and the file and the index of each. The last file's go first.

    A repeated time is read from its first place here, so the later of two forecasts wins.
    """
    seconds, first_nodes = [], None
    for file in files:
        with lazily(file) as dataset:
            variable = dataset[layout.name]
            to_metres_per_second(variable)
            seconds.append(seconds_of(find_time(dataset, variable)))
            nodes = _fingerprint(variable, layout)
            first_nodes = first_nodes or nodes
            if nodes != first_nodes:
                raise InputError(
                    f"Its {layout.name} is on another grid than in the first file. Give files of "
                    "one grid."
                )
    numbers = np.repeat(np.arange(len(files)), [len(part) for part in seconds])
    indices = np.concatenate([np.arange(len(part)) for part in seconds])
    return np.concatenate(seconds)[::-1], numbers[::-1], indices[::-1]


def _fingerprint(variable: xr.DataArray, layout: VariableLayout) -> list[object]:
    """The sizes of a variable's grid and levels, and the first values of their coordinates."""
    dims = {*layout.grid_dims, layout.level_dim} - {None}
    coordinates = [c for c in variable.coords.values() if c.dims and set(c.dims) <= dims]
    corners = {
        c.name: f"{c[(0,) * c.ndim].item():.5g}" for c in coordinates if c.dtype.kind in "fiu"
    }
    return [{dim: variable.sizes.get(dim) for dim in dims}, corners]
