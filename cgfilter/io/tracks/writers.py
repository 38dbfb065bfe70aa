"""Simulated tracks and flows as CF datasets, and those as files."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from cgfilter.flows.qg import QGFlow
from cgfilter.io.datasets import optional
from cgfilter.io.plane import Plane
from cgfilter.io.store.archive import whole_file
from cgfilter.io.store.results import FORMAT, write_dataset
from cgfilter.io.tracks.cells import as_dates, instant

SUFFIXES = {"csv": ".csv", "parquet": ".parquet", "netcdf": ".nc", "zarr": ".zarr"}
LAYOUTS = ("multidimensional", "contiguous", "indexed")
_START = "2020-01-01"


@dataclass(frozen=True)
class ExportUnits:
    """The model's units of length and time in metres and seconds, and where its box lies."""

    length: float
    time: float
    plane: Plane


def require_format(kind: str) -> None:
    """Refuse a format whose library is not installed."""
    if kind in ("parquet", "zarr"):
        optional({"parquet": "pyarrow"}.get(kind, kind), kind)


def track_dataset(
    times: np.ndarray, positions: np.ndarray, scales: ExportUnits | None
) -> xr.Dataset:
    """Simulated tracks as CF's multidimensional trajectories.

    Args:
        times: (time,), in the model's units.
        positions: (time, tracer, 2), in the model's units.
        scales: What to convert both with; None leaves them as they are.
    """
    axes = {name: _length(name, scales) for name in "xy"}
    if scales is not None:
        positions = scales.plane.from_metres(positions * scales.length)
        if scales.plane.origin is not None:
            positions[..., 0] = (positions[..., 0] + 180) % 360 - 180
            axes = {
                "lon": {"units": "degrees_east", "standard_name": "longitude"},
                "lat": {"units": "degrees_north", "standard_name": "latitude"},
            }
    labels = {"cf_role": "trajectory_id", "long_name": "number of the tracer"}
    ids = ("trajectory", np.arange(positions.shape[1]), labels)
    variables = {
        name: (("trajectory", "time"), values, attributes)
        for (name, attributes), values in zip(axes.items(), positions.T, strict=True)
    }
    attributes = {**_about("Simulated tracers", scales), "featureType": "trajectory"}
    return xr.Dataset(variables, {"id": ids, "time": _time(times, scales)}, attributes)


def flow_dataset(
    times: np.ndarray, psi: np.ndarray, bottom: np.ndarray, flow: QGFlow, scales: ExportUnits | None
) -> xr.Dataset:
    """A simulated flow, with the parameters that a filter needs to run on it.

    Args:
        times: (time,), in the model's units.
        psi: The stream function (time, layer, y, x), on the grid of `Modes.to_grid`.
        bottom: The topography h (y, x), on that grid.
        flow: The model, whose parameters become attributes.
        scales: What to convert all these with; None leaves them as they are.
    """
    length, time = (1.0, 1.0) if scales is None else (scales.length, scales.time)
    axis = (np.arange(psi.shape[-1]) / psi.shape[-1] - 0.5) * 2 * math.pi * length
    area = "1" if scales is None else "m2 s-1"
    attributes = {
        **_about("A simulated quasi-geostrophic flow", scales),
        "beta": float(flow.beta) / (length * time),
        "rd": length / float(flow.kd),
        "drag": float(flow.drag) / time,
        "depths": flow.depths,
        "reduced_gravities": flow.reduced_gravities,
        "mean_flows": flow.mean_flows.numpy() * length / time,
    }
    if flow.layers == 2:
        attributes["delta"] = flow.depths[0] / flow.depths[1]
    if scales is not None and scales.plane.origin is not None:
        attributes["centre_longitude"], attributes["centre_latitude"] = scales.plane.origin
    described = {"units": area, "long_name": "stream function, without the mean flow"}
    coordinates = {n: (n, axis, {**_length(n, scales), "axis": n.upper()}) for n in "yx"}
    levels = {"long_name": "layer, from the top", "units": "1", "axis": "Z", "positive": "down"}
    coordinates["layer"] = ("layer", np.arange(flow.layers), levels)
    fields = {"psi": xr.Variable(("time", "layer", "y", "x"), psi * (length**2 / time), described)}
    if bottom.any():
        rate = "1" if scales is None else "s-1"
        described = {"units": rate, "long_name": "topography, as potential vorticity"}
        fields["h"] = xr.Variable(("y", "x"), bottom / time, described)
    return xr.Dataset(fields, {"time": _time(times, scales), **coordinates}, attributes)


def write_tracks(folder: Path, tracks: xr.Dataset, kind: str, layout: str) -> Path:
    """Write a `track_dataset` as `tracks` with the suffix of `kind`."""
    if kind in ("netcdf", "zarr"):
        return write(folder / "tracks", _in_layout(tracks, layout), kind)
    path, (x, y) = folder / f"tracks{SUFFIXES[kind]}", tracks.data_vars
    table = tracks.to_dataframe(["trajectory", "time"]).reset_index()[["id", "time", x, y]]
    if tracks[x].units == "m":
        table = table.rename(columns={x: "x_m", y: "y_m"})
    with whole_file(path) as temporary:
        if kind == "csv":
            table.to_csv(temporary, index=False)
        else:
            table.attrs = {"format": FORMAT, "source": "cgfilter"}
            table.to_parquet(temporary, index=False)
    return path


def write(stem: Path, dataset: xr.Dataset, kind: str) -> Path:
    """Write netCDF or zarr, whole or not at all."""
    path = stem.with_suffix(SUFFIXES[kind])
    if kind == "netcdf":
        write_dataset(path, dataset)
        return path
    unfinished = stem.with_suffix(".unfinished")
    stamped = dataset.assign_attrs(format=FORMAT, source="cgfilter")
    stamped.to_zarr(unfinished, mode="w", consolidated=False)
    shutil.rmtree(path, ignore_errors=True)  # left by this run before it was stopped
    return unfinished.rename(path)


def _about(title: str, scales: ExportUnits | None) -> dict[str, object]:
    """CF's time must have a date, so a file in the model's units does not claim to follow it."""
    about: dict[str, object] = {"title": title, "history": "cgfilter experiment=export"}
    return about if scales is None else {"Conventions": "CF-1.10", **about}


def _length(axis: str, scales: ExportUnits | None) -> dict[str, str]:
    if scales is None:
        return {"units": "1", "long_name": axis}
    return {"units": "m", "standard_name": f"projection_{axis}_coordinate"}


def _time(times: np.ndarray, scales: ExportUnits | None) -> xr.Variable:
    values = times if scales is None else as_dates(instant(_START, "") + times * scales.time)
    encoding = {} if scales is None else {"units": f"seconds since {_START}", "dtype": "float64"}
    return xr.Variable("time", values, {"standard_name": "time"}, encoding)


def _in_layout(tracks: xr.Dataset, layout: str) -> xr.Dataset:
    """In one of `LAYOUTS`. The other two are CF's ragged arrays, with a count or with an index."""
    if layout == "multidimensional":
        return tracks
    count, times = tracks.sizes["trajectory"], tracks.sizes["time"]
    ragged = tracks.drop_vars("id").stack(obs=("trajectory", "time"), create_index=False)
    ragged = ragged.assign_coords(id=tracks["id"])
    ragged["time"].encoding = tracks["time"].encoding
    if layout == "contiguous":
        marks = {"sample_dimension": "obs", "long_name": "number of fixes"}
        return ragged.assign(rowSize=("trajectory", [times] * count, marks))
    marks = {"instance_dimension": "trajectory", "long_name": "place of the tracer among the ids"}
    return ragged.assign(trajectory_index=("obs", np.repeat(np.arange(count), times), marks))
