"""The files that claim to follow CF do, and other people's tools open them."""

import socket

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cgfilter as cg
from cgfilter.io.plane import Plane
from cgfilter.io.store.results import write_dataset
from cgfilter.io.tracks import writers
from cgfilter.ocean.products.drift import as_trajectories

CLOCK = np.arange(5) * 0.036
SPEEDS = np.array([0.1, 0.2, 0.3])  # eastward, in m/s too with SCALES
POSITIONS = np.stack([np.outer(CLOCK, SPEEDS), np.zeros((5, 3))], -1)
SCALES = {
    "degrees": writers.ExportUnits(1e5, 1e5, Plane((-30.0, 45.0))),
    "metres": writers.ExportUnits(1e5, 1e5, Plane(None)),
}


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("It went online."))


def errors(path):
    """What the IOOS compliance-checker calls errors, as against warnings."""
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    suite.load_all_available_checkers()
    with netCDF4.Dataset(path) as file:
        standard = file.Conventions.lower().replace("-", ":")
        results, crashes = suite.run_all(file, [standard])[standard]
    assert len(results) > 10
    assert crashes.keys() <= {"check_domain_variables"}  # in 6.1.0, on every valid ragged array
    return [r.msgs for r in results if r.weight == 3 and r.value[0] < r.value[1]]


def tracks_file(folder, layout, units="degrees"):
    tracks = writers.track_dataset(CLOCK, POSITIONS, SCALES[units])
    return writers.write_tracks(folder, tracks, "netcdf", layout)


def test_the_checker_sees_the_fill_value_that_xarray_gives_a_coordinate(tmp_path):
    x = ("x", [0.0, 1], {"long_name": "x", "units": "m"})
    dataset = xr.Dataset(coords={"x": x}, attrs={"Conventions": "CF-1.10"})
    write_dataset(tmp_path / "ours.nc", dataset)
    dataset.to_netcdf(tmp_path / "plain.nc")
    assert errors(tmp_path / "ours.nc") == []
    assert "_FillValue" in str(errors(tmp_path / "plain.nc"))


@pytest.mark.parametrize("units", SCALES)
def test_an_export_follows_cf(tmp_path, units):
    for layout in writers.LAYOUTS:
        assert errors(tracks_file(tmp_path, layout, units)) == []
    psi = np.ones((5, 2, 4, 4))
    flow = writers.flow_dataset(CLOCK, psi, psi[0, 0], cg.QGFlow(), SCALES[units])
    assert errors(writers.write(tmp_path / "flow", flow, "netcdf")) == []


def test_times_without_a_date_do_not_claim_cf():
    assert "Conventions" not in writers.track_dataset(CLOCK, POSITIONS, None).attrs


@pytest.mark.parametrize(("names", "size"), [(("lon", "lat"), 1), (("x_m", "y_m"), 1e5)])
def test_maps_and_paths_in_the_current_follow_cf(tmp_path, names, size):
    steps = np.random.default_rng(0).normal(0.005, 0.003, (2, 5, 12))
    x, y = size * (steps.cumsum(-1) + np.linspace(1, 1.2, 5)[:, None]).reshape(2, -1)
    times = np.tile(pd.date_range("2020-01-01", periods=12, freq="h"), 5)
    fixes = pd.DataFrame({"id": np.arange(60) // 12, "time": times, names[0]: x, names[1]: y})
    currents = cg.estimate_currents(fixes, radius=2)
    write_dataset(tmp_path / "posterior.nc", currents.maps)
    assert errors(tmp_path / "posterior.nc") == []
    paths = currents.drift(fixes.iloc[[3, 20]], hours=2, members=3)
    write_dataset(tmp_path / "drift.nc", as_trajectories(paths))
    assert errors(tmp_path / "drift.nc") == []


def test_trajan_finds_each_tracer_and_its_speed(tmp_path):
    pytest.importorskip("trajan")
    tracks = xr.load_dataset(tracks_file(tmp_path, "multidimensional"))
    np.testing.assert_allclose(tracks.traj.speed()[:, :4].T, np.tile(SPEEDS, (4, 1)), rtol=1e-3)
    ragged = xr.load_dataset(tracks_file(tmp_path, "contiguous")).rename(obs="index")
    np.testing.assert_array_equal(ragged.traj.tlon, tracks.lon)


def test_clouddrift_finds_each_tracer_and_its_velocity(tmp_path):
    drift = pytest.importorskip("clouddrift")
    path = tracks_file(tmp_path, "contiguous")
    assert drift.RaggedArray.from_netcdf(path, "trajectory").data.keys() == {"lon", "lat"}
    tracks = xr.load_dataset(path, decode_times=False)
    u, _ = drift.ragged.apply_ragged(
        drift.kinematics.velocity_from_position,
        [tracks.lon, tracks.lat, tracks.time],
        tracks.rowSize,
    )
    np.testing.assert_allclose(u, SPEEDS.repeat(5), rtol=1e-2)
