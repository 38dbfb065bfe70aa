"""What is made of an estimate: paths, the stream function, grids for drift models, and scores."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import metrics
from test_depth import BUOYS, DEPTHS, OUTPUT, current
from test_drifters import HOUR, START, steady, surveyed, table
from test_real_sea import SEA, numbers

import cgfilter as cg
from cgfilter.cli.main import main
from cgfilter.io.fields import open_field
from cgfilter.ocean.model.flow import Prediction
from cgfilter.ocean.model.parts import Eddies
from cgfilter.ocean.model.sea import OceanCalibration
from cgfilter.ocean.model.tiles import _without_seams
from cgfilter.ocean.products.drift_figure import end_regions
from cgfilter.ocean.products.notes import find_warnings
from cgfilter.ocean.products.paths import between_knots, follow, knot_delays
from cgfilter.ocean.products.stream import Scale, StreamSolver
from cgfilter.ocean.products.trials import cluster_skill, clusters, forecast_skill
from cgfilter.ocean.products.viewer import _released

TURNING, CORIOLIS = 2e-5, 1e-4
RING = 15e3 * np.sqrt(np.linspace(0.1, 1, 12)) * np.exp(2.4j * np.arange(12))
WIDE = OceanCalibration.of(
    replace(
        SEA,
        parts=[
            Eddies("large", *numbers(1.0, 5e4, 1e8, [0, 0], 0.01)),
            Eddies("small", *numbers(1e-3, 3e3, 1e5, [0, 0], 0.1)),
        ],
        own_speed=SEA.own_speed / 100,
        noise=SEA.noise / 10,
    )
)


def vortex(hours):
    return RING[:, None] * np.exp(1j * TURNING * HOUR * hours)


def in_vortex(hours):
    places = vortex(hours)
    return cg.estimate_currents(table(hours, places.real, places.imag), calibration=WIDE, radius=3)


@pytest.mark.parametrize("hours", [48, -31])
@pytest.mark.parametrize("motion", ["vortex", "inertial"])
def test_paths_through_means_over_long_steps_are_the_true_ones(motion, hours):
    step = HOUR * (12 if motion == "vortex" else 6)

    def true(seconds):
        if motion == "vortex":
            return 1e4 * np.exp(1j * TURNING * seconds)
        return 2e3 * np.exp(-1j * CORIOLIS * seconds)

    def chord_over_step(places, times):
        velocity = (true(times + step / 2) - true(times - step / 2))[:, None] / step
        if motion == "vortex":
            velocity = 2j * np.tan(TURNING * step / 2) / step * (places @ [1, 1j])
        return np.stack([velocity.real, velocity.imag], -1) + 0 * places

    wanted = np.linspace(0, hours * HOUR, 17)
    knots, start = knot_delays(step, wanted), np.tile([true(0).real, 0], (1, 200, 1))
    at_knots = follow(chord_over_step, start, np.zeros(1), knots)
    np.testing.assert_allclose(at_knots[:, 0, 0] @ [1, 1j], true(knots), atol=25)
    members = between_knots(knots, at_knots, wanted, np.random.default_rng(0))[:, 0] @ [1, 1j]
    assert (abs(members.mean(1) - true(wanted)) < 25 + members.std(1)).all()
    assert members.std(1).max() < 0.3 * abs(true(0))


def test_drift_round_a_vortex_that_is_seen_twice_a_day():
    start = vortex(np.array([48]))[:, 0]
    points = pd.DataFrame({"time": START + pd.Timedelta("48h"), "x": start.real, "y": start.imag})
    paths = in_vortex(12 * np.arange(11)).drift(points, hours=48, members=30)
    members = (paths.x + 1j * paths.y).values
    miss = abs(members.mean(1) - vortex(48 + paths.elapsed.values))
    radius = np.quantile(abs(members - members.mean(1, keepdims=True)), 0.9, axis=1)
    assert miss.max() < 200 and (miss < radius)[:, 1:].mean() > 0.85


def test_the_stream_function_of_a_solid_body_and_its_grid_in_metres():
    found = in_vortex(3 * np.arange(9))
    now = found.maps.isel(layer=0, time=4)
    x, y = xr.broadcast(now.x, now.y)
    whole = (now.psi_mean - now.u_uniform * y + now.v_uniform * x).where(np.hypot(x, y) < 15e3)
    assert float(whole.max() - whole.min()) == pytest.approx(2250, rel=0.05)
    assert float((whole - TURNING * (x**2 + y**2) / 2).std()) < 2 * float(now.psi_std.mean())
    later = found.gridded(hours=7)
    assert later.u.dims == ("time", "depth", "y", "x")
    assert 0 <= (later.time[-1].values - START - pd.Timedelta("31h")).total_seconds() < 3 * HOUR
    np.testing.assert_array_equal(later.u[:8, 0], found.maps.u[:, 0])
    assert later.v[-1, 0].interp(x=1e4, y=0) == pytest.approx(0.2, abs=0.01)
    with pytest.raises(cg.InputError, match="hours must be zero or positive"):
        found.gridded(hours=-1)


def test_the_stream_function_leaves_out_divergence_and_keeps_waters_apart():
    y, x = np.indices((30, 41)) * 1e3 + 500
    k, m = 2 * np.pi / 41e3, 2 * np.pi / 30e3
    psi = np.sin(k * x + 1) * np.sin(m * y) / k
    u, v = -m / k * np.sin(k * x + 1) * np.cos(m * y), np.cos(k * x + 1) * np.sin(m * y)
    spreading = k / m * np.cos(k * x) * np.sin(m * y), np.sin(k * x) * np.cos(m * y)
    whole = np.add([u + 3, v], spreading)[:, None]
    found = StreamSolver(x > 0, 1e3).stream_function(*whole)[0]
    np.testing.assert_allclose(found, psi, atol=0.02 / k)
    sea = abs(x - 20.5e3) > 1
    parted = StreamSolver(sea, 1e3).stream_function(u[None] - u[sea].mean(), v[None])[0]
    assert abs(parted[:, :20].mean()) + abs(parted[:, 21:].mean()) < 1e-2


def test_the_stream_functions_error_is_that_of_eddies_in_a_wide_sea():
    error = np.full((1, 90, 90), 0.01)
    variance = StreamSolver(error[0] > 0, 1e3).variance(error, [Scale(3e3, 0.01)])
    assert variance[0, 30:60, 30:60].mean() == pytest.approx(3 * 0.01 * 3e3**2, rel=0.25)


def test_steps_between_tiles_go_and_slopes_stay():
    slope = np.exp(np.arange(20.0) / 9)[:, None]
    np.testing.assert_allclose(_without_seams(slope), slope)
    steps = np.repeat([1.0, 4, 2, 0], 6)[:20, None]
    evened = _without_seams(steps)
    assert abs(np.diff(np.log(evened[:18, 0]))).max() < np.log(4) / 5 and not evened[18:].any()


class Still:
    """A flow at rest, which notes what it was given."""

    def __init__(self, seen):
        self.seen = seen

    def buoys(self, points):
        self.asked, count = points, len(points.times)
        return Prediction(np.zeros((count, 2)), np.tile(np.eye(2), (count, 1, 1)), np.ones(count))


def test_clusters_leave_whole_and_forecasts_see_no_future():
    hours, flows = np.arange(101), []
    x = np.array([0, 50, 100, 4e4, 4.01e4, 4.02e4])[:, None] + 5 * hours**2 + 360 * hours
    area = surveyed(table(hours, x, 0 * x))
    assert pd.Series(clusters(area.legs)).groupby(area.legs.tracer // 3).nunique().max() == 1

    def flow_given(legs):
        flows.append(Still(legs))
        return flows[-1]

    assert cluster_skill(area, area.legs, flow_given)["velocities"] == 3 * 3 * 64
    assert [len(set(flow.seen.tracer // 3)) for flow in flows] == [1, 1, 1]
    flows.clear()
    scores = forecast_skill(area, area.legs, flow_given)
    assert all(flow.seen.time.max() < flow.asked.times.min() for flow in flows)
    gained = 10 / HOUR * np.arange(1, 25)  # by a steady acceleration, in each hour ahead
    assert scores["persistence_rmse"] == pytest.approx(np.sqrt(np.mean(gained**2) / 2))
    assert (scores["hours"], scores["coverage_90"]) == (24, 1)


def test_a_uniform_current_that_is_well_known_gets_no_warning():
    area, scores = surveyed(steady(np.arange(20), 5)), {"skill": -0.1, "others_mean_skill": -0.2}
    scores |= {"nearest_rmse": 1.0, "coverage_90": 0.9}
    assert find_warnings(area, WIDE, scores | {"rmse": 0.002}) == []
    assert "no skill" in find_warnings(area, WIDE, scores | {"rmse": 0.1})[0]


def test_the_regions_of_a_gaussian_cloud_are_its_ellipses():
    ends = np.random.default_rng(0).normal(size=(1000, 2)) @ [[3e3, 1e3], [0, 500]]
    nodes, density, levels = end_regions(ends, [0.5, 0.9])
    cell = abs(np.linalg.det([nodes[0, 1] - nodes[0, 0], nodes[1, 0] - nodes[0, 0]]))
    areas = [(density > level).sum() * cell for level in levels]
    np.testing.assert_allclose(areas, -2 * np.pi * np.log([0.5, 0.1]) * 3e3 * 500, rtol=0.15)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sea")
    BUOYS.to_csv(folder / "buoys.csv", index=False)
    OUTPUT.to_netcdf(folder / "model.nc")
    release = {"time": "2024-01-03", "lon": [-30, -30, -29.1], "lat": 20, "depth": [5, 600, 600]}
    pd.DataFrame(release).to_csv(folder / "points.csv", index=False)
    return folder


def words(files):
    return [f"observations.path={files}/buoys.csv", f"calibration.path={files}/model.nc"]


def test_the_command_gives_every_depth(files):
    release = [f"ocean.release={files}/points.csv", "ocean.members=10", "ocean.forecast_hours=24"]
    main([*words(files), *release, "ocean.radius=3", f"out={files}/run"])
    maps, field, paths = (
        xr.load_dataset(files / f"run/{name}.nc") for name in ("posterior", "currents", "drift")
    )
    assert maps.depth.values.tolist() == field.depth.values.tolist() == DEPTHS.tolist()
    assert (field.u.isnull() == OUTPUT.uo[0].isnull().values).all()
    assert field.time[-1] >= BUOYS.time.max() + pd.Timedelta("24h")
    told = open_field(files / "run/currents.nc").describe()
    assert told["directions"] == "east and north" and told["levels"].endswith("5, 200, 600 m")
    true = current(field.lon.values[4:8], field.lat.values[4:8, None], 200, 2.25)[..., 0]
    assert np.std(field.u[4, 1, 4:8, 4:8].values - true) < 0.6 * true.std()
    ends = paths.isel(obs=-1).to_dataframe().groupby("point")[["lon", "lat", "stranded"]].mean()
    assert paths.depth.values[::10].tolist() == [5, 600, 600]
    assert ends.stranded.tolist() == [0, 0, 1]
    places = np.array([[-30.0, 20], [-30, 20]])
    for day in 2 + (np.arange(24) + 0.5) / 24:
        places += current(*places.T, np.array([5, 600]), day) * HOUR / [104.6e3, 110.7e3]
    np.testing.assert_allclose(ends[["lon", "lat"]][:2], places, atol=0.025)
    scores, page = metrics(files / "run"), (files / "run/report.html").read_text(encoding="utf-8")
    assert scores["cluster_holdout"]["rmse"] > 0 < scores["forecast"]["persistence_rmse"]
    assert all(text in page for text in ("600 m</option>", "vertical sections", "persistence"))


def test_a_release_that_is_too_large_is_refused_before_the_fit(files, command, monkeypatch):
    monkeypatch.delattr("cgfilter.ocean.currents.Estimator")
    release = [f"ocean.release={files}/points.csv", "ocean.members=10000", "ocean.hours=8000"]
    code, error = command(*words(files), *release, small=False)
    assert code and "ocean.release: The paths would hold" in error


def test_inspect_says_how_gridded_files_are_understood(files, tmp_path):
    main(
        ["experiment=inspect", *words(files), f"ocean.background={files}/*.nc", f"out={tmp_path}/a"]
    )
    told = metrics(tmp_path / "a")["fields"]
    assert list(told) == ["calibration.path", "ocean.background"]
    assert told["ocean.background"]["the fixes"].startswith("100% are on its grid, and 0% within")
    main(["experiment=inspect", words(files)[1], f"out={tmp_path}/b"])
    assert "uo and vo" in (tmp_path / "b/report.html").read_text(encoding="utf-8")


def test_the_slider_shows_a_path_from_its_release():
    area, hours = surveyed(steady(np.arange(20))), np.array([[5, 6], [19, 20], [40, 41]])
    places = (("point", "member", "elapsed"), np.zeros((3, 1, 2)))
    times = (("point", "elapsed"), START.to_datetime64() + hours.astype("m8[h]"))
    paths = xr.Dataset({"x": places, "y": places}, {"time": times})
    starts = _released(area, paths, START.timestamp() + 18.5 * HOUR)[1]
    assert ((starts - START.timestamp()) / HOUR).tolist() == [5, 18.5, 40]
