"""The files that claim to follow CF do, and other people's tools open them."""

import netCDF4
import numpy as np
import xarray as xr

from cgfilter.io.store.results import write_dataset


def test_coordinates_have_no_fill_value(tmp_path):
    dataset = xr.Dataset({"u": ("x", [np.nan, 1])}, {"x": [0.0, 1], "lon": ("x", [2.0, 3])})
    write_dataset(tmp_path / "a.nc", dataset)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert [n for n, v in file.variables.items() if "_FillValue" in v.ncattrs()] == ["u"]
    assert dataset["x"].encoding == {}
