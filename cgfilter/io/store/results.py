"""A run's netCDF and JSON files."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from cgfilter.io.store.archive import whole_file, write_text

FORMAT = 1
"""The format of metrics.json and the netCDF files."""


def write_dataset(path: Path, dataset: xr.Dataset) -> None:
    """Write netCDF, whole or not at all."""
    stamped = dataset.assign_attrs(format=FORMAT, source="cgfilter")
    # CF forbids it on coordinates, and xarray gives one to every float unless it is told not to.
    for name in stamped.coords:
        variable = stamped.variables[name]
        variable.encoding = {**variable.encoding, "_FillValue": None}
    # By way of memory: the netCDF library mishandles some paths, and hides why a write failed.
    content = stamped.to_netcdf(engine="netcdf4")
    with whole_file(path) as temporary:
        temporary.write_bytes(content)


def write_metrics(folder: Path, metrics: dict[str, Any]) -> None:
    """Write metrics.json. A run does this last, so the file also says that the run is whole."""
    text = json.dumps({"format": FORMAT, **metrics}, indent=2, allow_nan=False)
    write_text(folder / "metrics.json", text + "\n")


def read_metrics(folder: Path) -> dict[str, Any] | None:
    """The metrics of a finished run, or None."""
    path = folder / "metrics.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.is_file() else None
