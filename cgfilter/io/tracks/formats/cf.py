"""netCDF, zarr and Datasets, in CF's layouts: multidimensional, contiguous or indexed ragged."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cgfilter.core.errors import InputError
from cgfilter.io.datasets import Match, match_dataset, opened
from cgfilter.io.tracks.columns import Columns, find_columns, stated_units
from cgfilter.io.tracks.table import Table, require_few_fixes, with_mesh

NAME = "netCDF, zarr, a Dataset"

_USUAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def recognise(source: object) -> Match:
    return Match.BY_CONTENT if isinstance(source, xr.Dataset) else match_dataset(source)


def read(source: Path | xr.Dataset, given: Columns) -> Table:
    if isinstance(source, xr.Dataset):
        return _flatten(source, given)
    with opened(source) as dataset:
        return _flatten(dataset, given)


def _flatten(dataset: xr.Dataset, given: Columns) -> Table:
    """One row for each fix. Only the four variables that matter are loaded."""
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    layout = _layout_variable(variables)
    attributes = {name: v.attrs for name, v in variables.items() if name != layout}
    names = find_columns(attributes, given)
    x, y, time = (variables[str(name)] for name in (names.x, names.y, names.time))
    if x.ndim not in (1, 2) or set(x.dims) != set(y.dims) or not set(time.dims) <= set(x.dims):
        raise InputError(
            f"It holds no trajectories: {names.x} is on {x.dims}, {names.y} on {y.dims} and "
            f"{names.time} on {time.dims}. A gridded flow goes in calibration.path."
        )
    require_few_fixes(x.size)
    ids = None if names.id is None else variables[names.id]
    if x.ndim == 1 and layout is not None:
        tracer = _owners(variables[layout], x.size)
        labels = tracer if ids is None else _labels(ids, tracer, x)
    elif ids is not None and set(ids.dims) <= set(x.dims):
        labels = _spread(ids, x)
    elif x.ndim == 2:
        across = next((dim for dim in x.dims if dim not in time.dims), x.dims[0])
        labels = _spread(xr.Variable(across, np.arange(x.sizes[across])), x)
    elif ids is None or ids.size == 1:
        labels = None
    else:
        raise InputError(
            f"Nothing ties the fixes to the ids in {names.id}. Add CF's sample_dimension or "
            "instance_dimension attribute."
        )
    columns = {"time": _spread(time, x), "x": _spread(x, x), "y": _spread(y, x)}
    rows = pd.DataFrame(columns if labels is None else {"id": labels, **columns})
    if names.type is not None:
        kinds = variables[names.type]
        if set(kinds.dims) <= set(x.dims):
            rows["type"] = _spread(kinds, x)
        elif x.ndim == 1 and layout is not None:
            rows["type"] = _labels(kinds, tracer, x)
    if x.ndim == 2:  # padding, before a tracer's release and after its loss
        rows = rows.dropna(subset=["x", "y"], how="all")
    units = {
        role: stated_units(vars(names)[role], attributes[vars(names)[role]]) for role in columns
    }
    table = Table(rows, names, units)
    if (calendar := str(time.attrs.get("calendar", "standard"))).lower() not in _USUAL_CALENDARS:
        table.notes.append(f"Times in the {calendar} calendar are counted on in the usual one.")
    return with_mesh(table, str(dataset.attrs.get("parcels_mesh")))


def _layout_variable(variables: dict[str, xr.Variable]) -> str | None:
    """The count or index variable of a ragged array. The Global Drifter Program's has no mark."""
    for name, variable in variables.items():
        marked = {"sample_dimension", "instance_dimension"} & variable.attrs.keys()
        if marked or name.lower().replace("_", "") == "rowsize":
            return name
    return None


def _owners(layout: xr.Variable, fixes: int) -> np.ndarray:
    """The trajectory of each fix, counted from 0; -1 for none."""
    require_few_fixes(layout.size)
    values = np.nan_to_num(layout.values.astype(float), nan=-1).astype(np.int64)
    if "instance_dimension" in layout.attrs:
        return values
    counts = values.clip(0)
    if counts.sum() != fixes:
        raise InputError(f"Its row sizes add up to {counts.sum():,}, but it has {fixes:,} fixes.")
    return np.repeat(np.arange(len(counts)), counts)


def _labels(ids: xr.Variable, tracer: np.ndarray, x: xr.Variable) -> np.ndarray:
    if ids.dims == x.dims:
        return ids.values
    require_few_fixes(ids.size)
    if tracer.max(initial=0) >= ids.size:
        raise InputError("Its index variable points beyond its trajectories; CF counts from 0.")
    return np.append(ids.values.ravel().astype(object), [None])[tracer.clip(-1)]


def _spread(variable: xr.Variable, like: xr.Variable) -> np.ndarray:
    """The value at each element of `like`."""
    return variable.to_base_variable().set_dims(dict(like.sizes)).values.ravel()
