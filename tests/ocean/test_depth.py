"""The flow at every depth: its algebra against brute force, and its use on a sea of known waves."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import cgfilter as cg
from cgfilter.core.errors import InputError
from cgfilter.io.fields import VectorField, open_field
from cgfilter.ocean.inputs.depths import MeasuredVelocities, split_by_depth
from cgfilter.ocean.inputs.survey import survey
from cgfilter.ocean.model.depth import constants
from cgfilter.ocean.model.depth.background import sample_background
from cgfilter.ocean.model.depth.conditioning import _windows, condition, days_of
from cgfilter.ocean.model.depth.daily import DailyMeans, Features, within
from cgfilter.ocean.model.depth.errors import UnitErrors
from cgfilter.ocean.model.depth.fit import fit_output
from cgfilter.ocean.model.depth.model import OutputModel
from cgfilter.ocean.model.depth.output import read_record
from cgfilter.ocean.model.depth.statistics import OutputStatistics
from cgfilter.ocean.model.forcing.reading import with_forcing
from cgfilter.ocean.model.sea import Ocean

CPU, DAY, DEGREE = torch.device("cpu"), 86400.0, 111.2e3
START, DEPTHS = np.datetime64("2024-01-01T00:00:00"), np.array([5.0, 200.0, 600.0])
LON, LAT = np.linspace(-31, -29, 13), np.linspace(19, 21, 12)
_draw = np.random.default_rng(0)
WAVEVECTOR, FREQUENCY = _draw.normal(size=(2, 40)) * 2.5, _draw.normal(size=40) * 0.25
PHASE = _draw.uniform(0, 2 * np.pi, 40)


def current(lon, lat, depth, day):
    """(..., 2): waves that weaken and lag with depth, on a mean flow that reverses."""
    lon, lat, depth, day = (x[..., None] for x in np.broadcast_arrays(lon, lat, depth, day))
    k, m = WAVEVECTOR
    wave = (
        0.008
        * np.exp(-depth / 600)
        * np.cos(k * lon + m * lat - FREQUENCY * day + PHASE + depth / 800)
    )
    return np.stack([wave @ -m + 0.03 - depth[..., 0] / 1e4, wave @ k], -1)


def dates(days):
    return START + (np.asarray(days) * DAY).round().astype("m8[s]")


def model_output(days):
    """With an island, and a bank that rises above 600 m."""
    day, depth, lat, lon = np.meshgrid(days, DEPTHS, LAT, LON, indexing="ij", sparse=True)
    flow = current(lon, lat, depth, day)
    flow[:, :, :2, :2] = flow[:, 2, :, -3:] = np.nan
    dims = ("time", "depth", "lat", "lon")
    fields = {name: (dims, flow[..., n], {"units": "m/s"}) for n, name in enumerate(["uo", "vo"])}
    return xr.Dataset(fields, {"time": dates(days), "depth": DEPTHS, "lat": LAT, "lon": LON})


def drifters(count, depth, hours, days=6, seed=1):
    places = np.random.default_rng(seed).uniform([-30.7, 19.4], [-29.6, 20.7], (count, 2))
    step, rows, names = hours / 24, [], [f"{depth}-{n}" for n in range(count)]

    def hop(places, day):
        east = np.cos(np.radians(places[:, 1]))
        return current(*places.T, depth, day) * step * DAY / DEGREE / np.c_[east, east**0]

    for day in np.arange(0, days + step / 2, step):
        columns = {"id": names, "time": dates(day), "lon": places[:, 0], "lat": places[:, 1]}
        rows.append(pd.DataFrame(columns).assign(depth=depth))
        places = places + hop(places + hop(places, day) / 2, day + step / 2)
    return pd.concat(rows, ignore_index=True)


def mooring(depth, days):
    u, v = current(-30.2, 20.8, depth, days).T
    columns = {"time": dates(days), "lon": -30.2, "lat": 20.8, "depth": depth, "u": u, "v": v}
    return pd.DataFrame(columns)


def points(depth, count=60):
    lon, lat, day = (
        np.random.default_rng(2).uniform([-30.6, 19.5, 1], [-29.7, 20.6, 5], (count, 3)).T
    )
    table = pd.DataFrame({"time": dates(day), "lon": lon, "lat": lat, "depth": depth})
    return table, current(lon, lat, depth, day)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


OUTPUT, BUOYS = model_output(np.arange(-240.0, -30.0, 2)), drifters(10, 5, 12)


@pytest.fixture(scope="module")
def found():
    return cg.estimate_currents(BUOYS, calibration=OUTPUT, radius=3)


def random_case(seed, snapshots, interval):
    """A small record with land, and measurements of every instrument within it."""
    draw = np.random.default_rng(seed)
    levels, rows, columns = draw.integers([1, 2, 3], [4, 7, 8])
    values = draw.normal(size=(snapshots, levels, rows, columns, 2)) * 0.1 + 0.05
    values[:, :, 0, 0] = values[:, 1:, -1, -1] = np.nan
    axes = (10 + 100.0 * np.arange(levels), np.arange(rows) / 10, 179.9 + np.arange(columns) / 10)
    record = VectorField(np.arange(snapshots) * interval * DAY, *axes, values.astype("f4"))
    lon_lat = draw.uniform([-180.1, 0], [record.lon[-1] - 360, record.lat[-1]], (30, 2))
    measured = MeasuredVelocities(
        lon_lat,
        draw.uniform(0, record.depths[-1], 30),
        draw.uniform(19000, 19005, 30) * DAY,
        draw.uniform(0, 2, 30) * DAY,
        draw.normal(size=(30, 2)) * 0.1,
        *draw.integers(3, size=(3, 30)),
        draw.normal(size=(30, 2)),
    )
    output = OutputStatistics(record, CPU)
    return output, DailyMeans.of(measured, output.mesh)


@pytest.mark.parametrize(
    ("seed", "snapshots", "interval"), [(0, 40, 1), (1, 3, 1), (2, 20, 5), (3, 200, 1), (4, 1, 1)]
)
def test_the_posterior_is_that_of_the_joint_gaussian(seed, snapshots, interval, monkeypatch):
    for name, value in {"FIT_ROUNDS": 2, "ERROR_SPACING": 0, "ERROR_INTERVAL": 1}.items():
        monkeypatch.setattr(constants, name, value)
    output, means = random_case(seed, snapshots, interval)
    covariance = fit_output(output, means, np.random.default_rng(0), lambda _: None)
    days, levels = days_of(means, (1, 2)), len(output.mesh.depths)
    flow = condition(output, covariance, means, days, levels, lambda _: None)

    day, wet = 19000, np.flatnonzero(output.mesh.wet)
    targets, data = Features.of_cells(output, torch.tensor(wet), day), means.features(output)
    prior, cross = (covariance.flow(targets, x).flatten(2).flatten(0, 1) for x in (targets, data))
    gain = torch.linalg.solve(covariance.data(output, means, data).double(), cross.T.double()).T
    mean = gain @ covariance.departures(output, means).double()
    mean += covariance.mean_trust * output.mean[wet].flatten()
    variance = covariance.error_factor * (prior - gain @ cross.T.double()).diagonal()
    row = list(days).index(day)
    np.testing.assert_allclose(flow.mean[row, wet].ravel(), mean, atol=2e-3)
    np.testing.assert_allclose((flow.unexplained[row] * flow.prior)[wet].ravel(), variance, 1e-2)
    assert (flow.unexplained[[0, -1]] == 1).all()


def test_the_patterns_give_the_records_lagged_covariance():
    record = read_record(open_field(model_output(np.arange(40.0))), np.array([[-30.0, 20.0]]))
    output, first, second = OutputStatistics(record, CPU), 50, 2 * 156 + 70
    flow = record.values.reshape(40, -1, 2) - record.values.reshape(40, -1, 2).mean(0)
    expected = flow[:, first].T @ np.roll(flow[:, second], -3, 0)
    own = output.patterns["own"]
    product = own.at(torch.tensor([first]), 19000)[0] @ own.at(torch.tensor([second]), 19003)[0].T
    np.testing.assert_allclose(product, expected, atol=1e-6)


def test_windows_serve_each_day_once_from_bounded_data():
    days = np.repeat(np.r_[0:300, 500:560], 50)
    windows = list(_windows(days))
    for day in range(-50, 600):
        (rows,) = (rows for rows, first, last in windows if first <= day < last)
        assert (days[rows] == day).sum() == (days == day).sum()
    assert max(len(days[rows]) for rows, *_ in windows) <= constants.WINDOW_DATA


def test_a_crowd_is_merged_without_bias():
    mesh, draw = random_case(0, 3, 1)[0].mesh, np.random.default_rng(0)
    lon_lat = draw.uniform([mesh.lon[1], 0], [mesh.lon[-1], mesh.lat[-1]], (500, 2))
    zeros, numbers = np.zeros(500, int), np.arange(500)
    crowd = MeasuredVelocities(
        lon_lat, zeros, zeros, zeros, lon_lat, zeros, numbers, zeros, 0 * lon_lat
    )
    means = DailyMeans.of(crowd, mesh)
    assert 4 < len(means) <= constants.MOST_PER_DAY
    linear = np.tile(mesh.lon_lat, (len(mesh.depths), 1))
    np.testing.assert_allclose(means.operator @ linear, means.velocity, atol=1e-6)


def test_random_errors_have_unit_variance():
    errors = UnitErrors(4000, 1e4, DAY, np.random.default_rng(0))
    draws = errors(np.full((1, 4000, 2), 3e4), np.array([1.7e9]))[0]
    np.testing.assert_allclose(draws.T @ draws / 4000, np.eye(2), atol=0.1)


def test_hourly_output_is_averaged_and_large_output_is_thinned(monkeypatch):
    hourly, around = model_output(np.arange(0, 3.2, 1 / 8)), np.array([[-30.0, 20.0]])
    record = read_record(open_field(hourly), around)
    np.testing.assert_allclose(record.values[1, ..., 0], hourly.uo[8:16].mean("time"), atol=1e-6)
    assert len(record.times) == 3
    monkeypatch.setattr(constants, "MOST_VALUES", 20_000)
    assert 2000 < read_record(open_field(OUTPUT), around).values.size <= 20_000


@pytest.mark.parametrize("depth", [5, 200, 400, 600])
def test_every_depth_is_found_with_fair_errors(found, depth):
    table, truth = points(depth)
    got = found.predict(table)
    error = rms(got[["u", "v"]] - truth)
    assert error < 0.55 * rms(truth - truth.mean(0))
    assert 0.6 < rms(got[["u_std", "v_std"]]) / error < 3  # a sea of 40 waves is easier than most


def test_maps_and_drift_agree_with_predictions(found):
    maps = found.maps.isel(time=5, y=15, x=15)
    here = pd.DataFrame(
        {"time": maps.time.values, "lon": float(maps.lon), "lat": float(maps.lat), "depth": DEPTHS}
    )
    got = found.predict(here)
    np.testing.assert_allclose(maps.u, got.u, atol=3e-3)
    np.testing.assert_allclose(maps.v_std[1:], got.v_std[1:], rtol=0.05)
    ends = found.drift(here, hours=3, members=8).isel(elapsed=-1).mean("member")
    np.testing.assert_allclose((ends.lat - here.lat) * DEGREE / 10800, got.v, atol=6e-3)


def test_land_and_the_bottom_are_the_outputs(found):
    for lon, lat, depth, words in [
        (-31, 19, 5, "on land"),
        (-29.1, 20, 600, "under the sea floor"),
        (-30, 20, 2000, "Nothing informs"),
    ]:
        point = pd.DataFrame({"time": dates([3]), "lon": lon, "lat": lat, "depth": depth})
        with pytest.warns(UserWarning, match=words):
            assert found.predict(point).u_std[0] > 0.04


def test_floats_and_meters_inform_their_depth_through_a_saved_calibration(found, tmp_path):
    cg.save(found.calibration, tmp_path / "sea.npz")
    tracks, meters = (
        pd.concat([BUOYS, drifters(6, 600, 24, seed=3)]),
        mooring(200, np.arange(0, 6, 0.25)),
    )
    more = cg.estimate_currents(tracks, calibration=tmp_path / "sea.npz", meters=meters, radius=3)
    assert "36 displacements of floats at 600 m" in " ".join(more.notes)
    for table, truth in (
        points(600),
        (meters[["time", "lon", "lat", "depth"]], meters[["u", "v"]]),
    ):
        before, after = (rms(one.predict(table)[["u", "v"]] - truth) for one in (found, more))
        assert after < 0.8 * before


def test_without_output_only_the_top_is_mapped(found):
    sea = replace(found.calibration, output=None)
    tracks = pd.concat([BUOYS, drifters(6, 600, 12, seed=3)])
    meters = pd.concat([mooring(depth, np.arange(0.25, 6, 0.5)) for depth in (10, 200)])
    meters["flag"] = np.arange(len(meters)) % 2 * 12
    mixed = cg.estimate_currents(tracks, calibration=sea, meters=meters, radius=3)
    assert len(mixed.survey.legs) == 10 * 12 + 12
    assert "6 tracers at a depth of 600 m and 12 meter readings at 200 m" in mixed.warnings[0]
    assert mixed.warnings[-1].startswith("In the meters, 'flag' is not used")
    got = mixed.predict(meters[["time", "lon", "lat", "depth"]][:12])
    assert rms(got[["u", "v"]] - meters[["u", "v"]][:12]) < 0.3 * rms(meters[["u", "v"]][:12])
    with pytest.warns(UserWarning, match="Nothing informs"):
        deep = mixed.predict(points(1000)[0])
    assert (deep.u == 0).all()
    assert deep.u_std.min() >= rms(mixed.survey.legs.velocity)


def test_a_weak_background_is_rescaled_and_a_contrary_one_is_not_used():
    forecast = model_output(np.arange(-1.0, 8)).isel(depth=[0])
    layer, tracks, _ = split_by_depth(cg.read_tracks(BUOYS), 30.0)
    area, samples = survey(tracks, Ocean(), np.random.default_rng(0)), []
    for gain in (0.5, -0.5):
        forced = with_forcing(area, None, gain * forecast, False)
        model = OutputModel(open_field(OUTPUT), forced, layer, None, None, CPU)
        samples.append(
            sample_background(model.background, area.plane, model.statistics, model.buoys)
        )
    (weak,), contrary = samples
    weak = weak[within(weak, model.statistics.mesh)]
    truth = current(*weak.lon_lat.T, 5, (weak.time - START.astype(float)) / DAY)
    assert rms(weak.velocity - truth) < 0.2 * rms(truth)
    assert contrary == []


def test_tracks_that_are_all_deep_are_mapped_at_their_own_depth():
    tracks = cg.read_tracks(pd.concat([drifters(3, 50, 12), drifters(3, 600, 12)]))
    layer, mapped, others = split_by_depth(tracks, 30.0)
    assert layer.top < 50 < layer.bottom < 600
    assert set(mapped.along["depth"]) == {50}
    assert set(others.along["depth"]) == {600}


def test_a_short_sluggish_and_misplaced_output_does_no_harm():
    poor = model_output(np.arange(-90.0, -86.0))
    poor = poor.assign(uo=0.3 * poor.uo - 0.1, vo=0.3 * poor.vo)
    got = cg.estimate_currents(BUOYS, calibration=poor, radius=3)
    assert "short record, of 4 days" in got.warnings[0]
    table, truth = points(5)
    top = got.predict(table)
    error = rms(top[["u", "v"]] - truth)
    assert error < 0.55 * rms(truth - truth.mean(0))
    assert 0.6 < rms(top[["u_std", "v_std"]]) / error < 2


@pytest.mark.parametrize(
    ("output", "words"),
    [
        (OUTPUT.isel(time=[0]), "one time"),
        (OUTPUT.assign_coords(lon=LON + 40), "does not cover the tracks"),
        (OUTPUT.where(OUTPUT.lat > 20.9), "on its land"),
        (OUTPUT.assign(uo=OUTPUT.uo.assign_attrs(units="kg")), "cannot be converted"),
    ],
    ids=["time", "region", "land", "units"],
)
def test_unusable_output_is_refused(output, words):
    with pytest.raises(InputError, match=words):
        cg.estimate_currents(BUOYS, calibration=output)
