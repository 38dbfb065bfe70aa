"""From a user's files to a `FieldSource`: which file holds which component at which times."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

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

# In CF's `cell_methods`: `time: mean`, or `time_counter: area: mean`.
_TIME_MEAN = re.compile(r"time\w*: *(\w+: *)*mean")
_MOST_GRID_FILES = 4  # a pattern may match a whole series of files with other variables


class _TimeIndex(NamedTuple):
    """Where each of a variable's times is stored. All are (time,)."""

    seconds: np.ndarray
    file_numbers: np.ndarray
    indices: np.ndarray
    """Along the time dimension of that file."""


def open_field(source: FieldInput, kind: str = "current", option: str = "the path") -> FieldSource:
    """Understand a gridded velocity from its names and coordinates.

    Args:
        source: A netCDF file, a zarr store, a pattern, a folder, a Dataset, or a list of those.
            Files may divide the times and the two components among them, and one may hold the
            grid alone.
        kind: "current" or "wind".
        option: The setting that gave `source`, for messages.

    Returns:
        The field's times, grid and levels, with the means to read any part of it.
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
        _layout(own[0], grid_files, variable, kind)
        for own, variable in zip(own_files, names, strict=True)
    ]
    stored = [_time_index(own, layout) for own, layout in zip(own_files, layouts, strict=True)]
    times, *shared = np.intersect1d(stored[0].seconds, stored[1].seconds, return_indices=True)
    if not len(times):
        raise InputError(f"{name}: Its {' and '.join(names)} have no time in common.")
    first, second = (
        Component(layout, own, index.file_numbers[kept], index.indices[kept])
        for layout, own, index, kept in zip(layouts, own_files, stored, shared, strict=True)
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


def _time_index(files: list[FieldFile], layout: VariableLayout) -> _TimeIndex:
    """A variable's times in all its files, the last file's first.

    A repeated time is read from its first place here, so the later of two forecasts wins.
    """
    seconds, first_nodes = [], None
    for file in files:
        with lazily(file) as dataset:
            variable = dataset[layout.name]
            to_metres_per_second(variable)  # to refuse unknown units before any work starts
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
    return _TimeIndex(np.concatenate(seconds)[::-1], numbers[::-1], indices[::-1])


def _fingerprint(variable: xr.DataArray, layout: VariableLayout) -> list[object]:
    """The sizes of a variable's grid and levels, and the first values of their coordinates."""
    dims = {*layout.grid_dims, layout.level_dim} - {None}
    coordinates = [c for c in variable.coords.values() if c.dims and set(c.dims) <= dims]
    # Five digits, so that files in single and in double precision agree.
    corners = {
        c.name: f"{c[(0,) * c.ndim].item():.5g}" for c in coordinates if c.dtype.kind in "fiu"
    }
    return [{dim: variable.sizes.get(dim) for dim in dims}, corners]
