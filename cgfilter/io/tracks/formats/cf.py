"""netCDF, zarr and Datasets: multidimensional, ragged by trajectory or by time, or a table."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from cgfilter.core.errors import InputError
from cgfilter.io.datasets import Match, match_dataset, opened
from cgfilter.io.tracks.along.names import quantity_columns
from cgfilter.io.tracks.cells import HUGE
from cgfilter.io.tracks.choice import day_column, find_columns, find_position
from cgfilter.io.tracks.columns import (
    Attributes,
    Columns,
    NoTracksError,
    angle_part,
    date_parts,
    is_yearday,
)
from cgfilter.io.tracks.identity import likely_ids
from cgfilter.io.tracks.quality import flag_columns
from cgfilter.io.tracks.rivals import date_parts_of_fix, is_rival
from cgfilter.io.tracks.table import SourceTable, require_few_fixes, select, with_attributes

NAME = "netCDF, zarr, a Dataset"

_PLATFORM_ATTRIBUTES = ("platform_code", "wmo_platform_code", "platform_name")
_LAYOUT_MARKS = {"sample_dimension", "instance_dimension", "ragged_row_count"}


def recognise(source: object) -> Match:
    return Match.BY_CONTENT if isinstance(source, xr.Dataset) else match_dataset(source)


def read(source: Path | xr.Dataset, given: Columns) -> SourceTable:
    if isinstance(source, xr.Dataset):
        return _flatten(source, given)
    with opened(source) as dataset:
        return _flatten(dataset, given)


def _flatten(dataset: xr.Dataset, given: Columns) -> SourceTable:
    """One row for each fix. Only the variables that may matter are loaded."""
    variables = {str(name): _tidied(variable) for name, variable in dataset.variables.items()}
    position = find_position(_attributes(variables), given)
    merged = _on_one_axis(variables, position)
    variables = merged or variables
    names = _find_on_own_clock(variables, position, given)
    when = day_column(names, _attributes(variables))
    x, y, time = (variables[name] for name in (names["x"], names["y"], when))
    along = quantity_columns(_attributes(variables), given)
    if speeds := [variables[name] for name in along.get("u", along.get("current speed", []))]:
        # A meter stays in place while its readings run over times and depths.
        x = y = speeds[0]
    require_few_fixes(x.size)
    fixes = _Fixes(x, _layout(variables, x))
    if (x.ndim not in (1, 2) and not speeds) or set(x.dims) != set(y.dims) or not fixes.have(time):
        raise NoTracksError(
            f"It holds no trajectories: {names['x']} is on {x.dims}, {names['y']} on {y.dims} and "
            f"{when} on {time.dims}. A gridded flow goes in calibration.path."
        )

    # The tracers are told apart by the layout, by a variable of ids, or by both.
    ids = likely_ids(variables) if given.id is None else []
    ids = [names["id"]] if "id" in names else ids
    tracer, layout = (None, "of meters") if speeds else fixes.tracers(time)
    loose = [
        name for name in ids[:1] if variables[name].size > 1 and not fixes.have(variables[name])
    ]
    if loose and tracer is None:
        raise InputError(
            f"Nothing ties the fixes to the ids in {loose[0]}. Add CF's sample_dimension or "
            "instance_dimension attribute."
        )

    subjects = [names["x"], names["y"], when, *along.get("u", []), *along.get("v", [])]
    wanted = {*names.values(), *ids, *chain(*along.values())}
    wanted |= {*flag_columns(_attributes(variables), subjects, given)}
    wanted |= _companions(variables, with_text=x.ndim == 1)
    used = {n: _counted(v) for n, v in variables.items() if n in wanted and fixes.have(v)}
    frame = pd.DataFrame({name: fixes.spread(variable) for name, variable in used.items()})

    # `select` is told what is settled here, but for the time, which it chooses by the cells too.
    chosen = {role: name for role, name in names.items() if name in used and role != "time"}
    if tracer is not None:
        # The rest is padding, and slots that no trajectory has taken yet.
        placed = frame[[names["x"], names["y"]]].notna().any(axis=1).to_numpy()
        real = placed & ((tracer >= 0) | (frame[names["x"]].abs() < HUGE).to_numpy())
        frame, tracer = frame[real], tracer[real]
        fitting = (name for name in ids if name in used and _labels_tracers(frame[name], tracer))
        chosen["id"] = chosen.get("id") or next(fitting, "")
    elif given.id == "":
        chosen["id"] = ""
    described = {name: variable.attrs for name, variable in used.items()}
    settled: dict[str, Any] = {"id": None, "type": ""} | chosen
    table = select(frame, replace(given, **settled), described)

    # With no variable of ids, the trajectories' numbers or the platform's code stand in.
    rows = table.rows
    if tracer is not None and "id" not in rows and tracer.max(initial=0) > 0:
        rows = rows.assign(id=np.where(tracer < 0, np.nan, tracer))
    platforms = [str(dataset.attrs.get(key, "")).strip() for key in _PLATFORM_ATTRIBUTES]
    if merged and "id" not in rows and given.id is None and any(platforms):
        rows = rows.assign(id=next(filter(None, platforms)))
        table = replace(table, names=table.names | {"id": "the platform's code"})
    unused = tuple(name for name in variables if name not in table.names.values())
    table = replace(table, rows=rows, unused=unused, format=f"a dataset, {layout}")
    return with_attributes(table, {**dataset.attrs, **time.attrs})


def _companions(variables: dict[str, xr.Variable], *, with_text: bool) -> set[str]:
    """Those that may complete or replace the time or an angle. Text may be that, or an id."""
    found = {*date_parts(variables).values(), *date_parts_of_fix(variables).values()}
    for name, variable in variables.items():
        of_time = name == "date" or is_yearday(name)
        other_time = is_rival(name, "time") and variable.size > 1
        of_angle = angle_part(name, "x") or angle_part(name, "y")
        if of_time or other_time or of_angle or (with_text and _is_text(variable)):
            found.add(name)
    return found


def _attributes(variables: dict[str, xr.Variable]) -> Attributes:
    return {name: variable.attrs for name, variable in variables.items()}


def _tidied(variable: xr.Variable) -> xr.Variable:
    """With attributes in lower case, and a valid range that is unpacked as its values were."""
    tidied = variable.to_base_variable().copy(deep=False)
    tidied.attrs = {str(key).lower(): value for key, value in variable.attrs.items()}
    tidied.attrs |= {key: value for key, value in variable.attrs.items() if key in tidied.attrs}
    packing = variable.encoding
    for key in {"valid_min", "valid_max", "valid_range"} & tidied.attrs.keys():
        if (ends := np.asarray(tidied.attrs[key])).dtype.kind in "iu":
            tidied.attrs[key] = ends * packing.get("scale_factor", 1) + packing.get("add_offset", 0)
    return tidied


def _on_one_axis(
    variables: dict[str, xr.Variable], position: dict[str, str]
) -> dict[str, xr.Variable] | None:
    """Copernicus's layout, with an axis each for the time and both angles, as a plain table.

    None for any other, such as a grid, whose fields span the axes of both angles.
    """
    x, y = variables[position["x"]], variables[position["y"]]
    if not (x.ndim == y.ndim == 1 and x.size == y.size and x.dims != y.dims):
        return None
    if any({*x.dims, *y.dims} <= set(variable.dims) for variable in variables.values()):
        return None
    return {
        name: xr.Variable(x.dims, one.data, one.attrs) if one.shape == x.shape else one
        for name, one in variables.items()
    }


def _find_on_own_clock(
    variables: dict[str, xr.Variable], position: dict[str, str], given: Columns
) -> dict[str, str]:
    """The roles. A time that goes with the positions comes before that of another sensor."""
    x = variables[position["x"]]
    fixes = _Fixes(x, _layout(variables, x))
    with suppress(NoTracksError):
        clocked = {name: one for name, one in variables.items() if fixes.have(one) and one.size > 1}
        marked = {name: one for name, one in variables.items() if "cf_role" in one.attrs}
        return find_columns(_attributes(clocked | marked), given)
    return find_columns(_attributes(variables), given)


def _is_text(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "OSUT"


def _labels_tracers(labels: pd.Series, tracer: np.ndarray) -> bool:
    """Whether each trajectory has one of the labels, and no two the same."""
    pairs = (
        pd.DataFrame({"tracer": tracer, "label": labels})[tracer >= 0].drop_duplicates().dropna()
    )
    return bool(len(pairs) and pairs["tracer"].is_unique and pairs["label"].is_unique)


def _counted(variable: xr.Variable) -> xr.Variable:
    """Dates that xarray has decoded in a model's calendar, as numbers again."""
    dates = variable.values if variable.dtype == object else np.empty(0)
    real = np.array([isinstance(date, cftime.datetime) for date in dates.flat], bool)
    if not real.any():
        return variable
    first, seconds = dates.ravel()[real][0], np.full(dates.size, np.nan)
    seconds[real] = [(date - first).total_seconds() for date in dates.ravel()[real]]
    attributes = {**variable.attrs, "units": f"seconds since {first}", "calendar": first.calendar}
    return xr.Variable(variable.dims, seconds.reshape(dates.shape), attributes)


def _layout(variables: dict[str, xr.Variable], x: xr.Variable) -> xr.Variable | None:
    """The count or index variable of a ragged array. The Global Drifter Program's has no mark."""
    for name, variable in variables.items():
        usual = name.lower().replace("_", "") in ("rowsize", "particlecount")
        sampled = str(variable.attrs.get("sample_dimension", x.dims[0] if x.dims else ""))
        # Some files name the counts' own axis by mistake. Their sum then shows what they count.
        own_axis = "sample_dimension" in variable.attrs and variable.dims == (sampled,)
        misnamed = own_axis and np.nansum(variable.values) == x.size
        counts_x = sampled in x.dims or misnamed
        if x.ndim == 1 and counts_x and (usual or _LAYOUT_MARKS & variable.attrs.keys()):
            return variable
    return None


class _Fixes:
    """The elements of `x`. In a ragged array each has an owner: a trajectory, or a time.

    Args:
        x: The longitude or x, which has an element for each fix.
        layout: The count or index variable of a ragged array, or None.

    Attributes:
        owner: (fix,), the index of each one's owner, or -1; None if the array is not ragged.
        owners_on: The dimensions of the variables that have a value for each owner.
    """

    def __init__(self, x: xr.Variable, layout: xr.Variable | None) -> None:
        self.x = x
        self.owner: np.ndarray | None = None
        self.owners_on: tuple[Hashable, ...] | None = None
        if layout is None:
            return
        require_few_fixes(layout.size)
        values = np.nan_to_num(layout.values.astype(float).ravel(), nan=-1).clip(-1, 2**31)
        values = values.astype(np.int64)
        if "instance_dimension" in layout.attrs:
            self.owner, self.owners_on = values, (layout.attrs["instance_dimension"],)
            return
        counts = values.clip(0)
        if (spare := x.size - counts.sum()) < 0:
            raise InputError(
                f"Its row sizes add up to {counts.sum():,}, but it has {x.size:,} fixes."
            )
        self.owner = np.repeat([*range(len(counts)), -1], [*counts, spare])
        self.owners_on = layout.dims

    def have(self, variable: xr.Variable) -> bool:
        """Whether `variable` has a value for each fix."""
        on_x = set(variable.dims) <= set(self.x.dims)
        return on_x or variable.dims == self.owners_on or variable.size == 1

    def spread(self, variable: xr.Variable) -> np.ndarray:
        """(fix,): the values of a variable that the fixes `have`, repeated as need be."""
        if set(variable.dims) <= set(self.x.dims):
            return variable.to_base_variable().set_dims(dict(self.x.sizes)).values.ravel()
        if self.owner is None or variable.dims != self.owners_on:
            return np.repeat(variable.values.ravel(), self.x.size)
        require_few_fixes(variable.size)
        if self.owner.max(initial=0) >= variable.size:
            raise InputError("Its index variable points beyond its trajectories; CF counts from 0.")
        values = pd.Series(variable.values)
        exact = values.astype(object) if values.dtype.kind in "iu" else values  # not through floats
        return (exact if self.owner.min(initial=0) < 0 else values).reindex(self.owner).to_numpy()

    def tracers(self, time: xr.Variable) -> tuple[np.ndarray | None, str]:
        """The trajectory of each fix from 0, or -1, if the layout tells; and the layout's name."""
        if self.x.ndim == 2:
            # Trajectories lie along the dimension that time lacks, or is so named, or is first.
            across = next((dim for dim in self.x.dims if dim not in time.dims), None)
            across = across or next(
                (dim for dim in self.x.dims[::-1] if "traj" in str(dim).lower()), self.x.dims[0]
            )
            places = xr.Variable(across, np.arange(self.x.sizes[across]))
            return self.spread(places), "multidimensional"
        if self.owner is None:
            return None, "with a row for each fix"
        if time.dims == self.owners_on:
            return None, "ragged in time"
        return self.owner, "ragged"
