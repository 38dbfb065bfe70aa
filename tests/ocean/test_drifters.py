"""Currents from drifters in physical units, against flows and formulas that are known."""

import shutil
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pyproj
import pytest
import torch
import xarray as xr
from helpers import metrics
from scipy.integrate import solve_ivp
from scipy.stats import multivariate_normal

import cgfilter as cg
from cgfilter.cli.main import main
from cgfilter.experiments.commands import gather
from cgfilter.io.plane import Plane
from cgfilter.io.units import DAY
from cgfilter.ocean.inputs.survey import survey
from cgfilter.ocean.model.sea import Ocean, OceanCalibration
from cgfilter.ocean.periodic.fit import with_inflation
from cgfilter.ocean.periodic.model import DrifterLSM, time_average
from cgfilter.ocean.periodic.posterior import PeriodicFlow
from cgfilter.ocean.products.cross_validation import compare, held_out_table

CPU, HOUR, START = torch.device("cpu"), 3600.0, pd.Timestamp("2023-04-24")
GLOBE = pyproj.Geod(ellps="WGS84")
SEA = OceanCalibration(0.1, 2 * DAY, 0.01, 0.02, 0.08, 8e3, DAY, 3.0)


def table(hours, x, y):
    """Positions (tracer, time) in metres."""
    ids, hours, x, y = np.broadcast_arrays(np.arange(len(x))[:, None], hours, x, y)
    times = START + pd.to_timedelta(hours.ravel(), "h")
    return pd.DataFrame({"id": ids.ravel(), "time": times, "x_m": x.ravel(), "y_m": y.ravel()})


def steady(hours, count=3, u=0.2):
    start = 1e3 * np.arange(count)[:, None]
    return table(hours, start + u * HOUR * hours, 2 * start)


def surveyed(source, window=None, **ocean):
    tracks = cg.read_tracks(source).within(window)
    return survey(tracks, Ocean(**ocean), np.random.default_rng(0))


def test_likelihood_and_prediction_are_those_of_the_gaussian_process():
    generator, box = np.random.default_rng(0), 60e3
    walk = generator.normal(0, 700, (2, 4, 10)).cumsum(-1) + generator.normal(0, 4e3, (2, 4, 1))
    area = surveyed(table(np.arange(10), *walk).iloc[2:-1], radius=2, box=box, centre=[0, 0])
    legs = area.legs
    k = np.array([(i, j) for i in range(-2, 3) for j in range(-2, 3) if 0 < i * i + j * j <= 4])
    k = k * 2 * np.pi / box
    bend = 1 + (k**2).sum(1) * SEA.eddy_length**2
    power = bend**-3 / (bend**-3 @ k[:, 0] ** 2) * SEA.eddy_speed**2
    lag = HOUR * abs(legs.index[:, None] - legs.index)
    apart, curl = legs.middle[:, None] - legs.middle, k[:, ::-1] * [-1, 1]
    waves = power * np.cos(apart @ k.T) * np.exp(-lag[..., None] * bend**0.5 / SEA.eddy_time)
    uniform = np.kron(SEA.current_speed**2 * np.exp(-lag / SEA.current_time), np.eye(2))
    along = np.sinc(legs.chord @ k.T / (2 * np.pi))

    def flow(left, right):
        eddies = np.einsum("abk,ak,bk,ki,kj->aibj", waves, left, right, curl, curl)
        return eddies.reshape(uniform.shape) + uniform

    shared = np.exp(-np.linalg.norm(apart, axis=-1) * 4 * np.pi / box) * (lag == 0)
    errors = np.kron(SEA.unresolved_speed**2 * shared + SEA.noise**2 * np.eye(len(legs)), np.eye(2))
    data = legs.velocity.ravel()

    model = DrifterLSM(area, SEA, legs, np.unique(legs.index), CPU)
    evidence = cg.OneStepCGDA(model).log_likelihood(model.record.observations(), model.prior)
    jacobian = len(data) * np.log(model.length / HOUR)  # from m/s to the model's displacements
    expected = multivariate_normal(cov=flow(along, along) + errors).logpdf(data) + jacobian
    assert float(evidence) == pytest.approx(expected, rel=1e-6)

    first, rest = legs[legs.tracer == 0], legs[legs.tracer > 0]
    blind = PeriodicFlow(area, replace(SEA, inflation=3.0), rest, CPU)
    held = held_out_table(area, first, compare(area, blind, first, rest))
    out, point = np.repeat(legs.tracer == 0, 2), np.ones_like(along)
    cross = flow(point, along)[out][:, ~out]
    gain = cross @ np.linalg.inv((flow(along, along) + 3 * errors)[~out][:, ~out])
    variance = np.diag((flow(point, point) + errors)[out][:, out] - gain @ cross.T)
    np.testing.assert_allclose(held.filter(like="predicted").stack(), gain @ data[~out], atol=1e-7)
    np.testing.assert_allclose(held.filter(like="std").stack(), variance**0.5, rtol=1e-5)
    others = [legs.velocity[(legs.index == n) & (legs.tracer > 0)] for n in legs.index[out[::2]]]
    np.testing.assert_allclose(held.filter(like="others"), [v.mean(0) for v in others])


def test_the_average_over_a_long_leg_agrees_with_quadrature():
    t = (np.arange(1000) + 0.5) / 1000 * 2.5
    kept = np.exp(-abs(t - 1.25)).mean()
    rest = np.exp(-abs(t[:, None] - t)).mean() - kept**2
    assert tuple(map(float, time_average(torch.tensor(2.5)))) == pytest.approx((kept, rest), 1e-4)


def test_assumed_physics_of_two_layers():
    modes, box, beta = cg.Modes(3), 1e6, 1.6e-11
    kx, squared = modes.kx * 2 * np.pi / box, modes.k_squared * (2 * np.pi / box) ** 2
    flow = Ocean(deformation_radius=50e3, depths=[1, 4]).flow(box, beta)
    upper, lower = 0.8 / 50e3**2, 0.2 / 50e3**2  # the layers' couplings
    energy = SEA.spectrum(modes, box)[0] * squared
    expected = (energy * (squared + upper) / (squared + lower) / 4).sum() / energy.sum()
    np.testing.assert_allclose(SEA.layer_variances(flow, modes, box), [1, expected], 1e-5)
    uncoupled = SEA.eddies(Ocean(deformation_radius=1e9).flow(box, beta), modes, box)
    np.testing.assert_allclose(uncoupled.omega[:, 0] / DAY, beta * kx / squared, 1e-4)  # westward


@pytest.mark.parametrize("origin", [(179.0, 70.0), (-20.0, -50.0)])
def test_velocities_on_the_plane_become_eastward_and_northward(origin):
    plane, point, step = Plane(origin), np.array([[6e5, -4e5]]), np.array([3.0, 4.0])
    azimuth, _, distance = GLOBE.inv(
        *plane.from_metres(point)[0], *plane.from_metres(point + step)[0]
    )
    expected = distance * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
    np.testing.assert_allclose(plane.to_compass(point)[0] @ step, expected, 1e-4)


def test_only_drifting_is_kept_and_the_rest_is_named():
    hours = np.arange(72)
    fixes = steady(hours, count=6)
    fixes.loc[20, "y_m"] += 15e3
    fixes.loc[72 + 40 : 143, "x_m"] = fixes.loc[72 + 40, "x_m"]
    fixes.loc[144:215, "y_m"] += 18e3 * np.clip(hours - 30, 0, 2)
    fixes.loc[216:287, "x_m"] += 2e6
    area = surveyed(fixes.drop(range(300, 320)))
    assert area.tracks.dropped == {
        "wild": 1,
        "stranded, or slower than ocean.min_speed": 32,
        "carried, or faster than ocean.max_speed": 3,
        "far from all the others": 72,
    }
    assert (area.gaps, area.legs.duration.max()) == (1, 2 * HOUR)
    np.testing.assert_allclose(area.legs.velocity - [0.2, 0], 0, atol=1e-9)


def test_periodic_tracks_may_be_wrapped_or_not():
    fixes, ocean = steady(np.arange(40)), {"periodic": True, "box": 1e4, "centre": [5e3, 5e3]}
    wrapped, whole = (surveyed(f, **ocean).legs for f in (fixes.eval("x_m = x_m % 1e4"), fixes))
    np.testing.assert_allclose(wrapped.velocity - [0.2, 0], 0, atol=1e-9)
    np.testing.assert_allclose(wrapped.middle, whole.middle)
    assert 0 <= whole.middle.min() < whole.middle.max() <= 1e4


def test_sparse_fixes_are_not_slow_flow():
    fixes = steady(np.arange(16) * 24, u=0.3).drop([3, 4, 20, 40])
    found = cg.estimate_currents(fixes, calibration=replace(SEA, current_time=50 * DAY), radius=2)
    assert found.held_out["u_predicted"].to_numpy() == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize("persistent", [False, True])
def test_errors_are_inflated_only_if_they_persist(persistent):
    generator = np.random.default_rng(0)
    slip = generator.normal(0, 0.02, (2, 40, 1 if persistent else 20)) + np.zeros(20)
    walk = generator.uniform(-2e4, 2e4, (2, 40, 1)) + (0.1 + slip).cumsum(-1) * HOUR
    area = surveyed(table(np.arange(20), *walk), radius=3)
    sea = replace(SEA, noise=0.02, unresolved_speed=1e-4, eddy_time=30 * DAY)
    assert (with_inflation(area, sea, area.legs, generator, CPU).inflation > 1) == persistent


def current(t, x, y):
    """Steady cells 60 km long, and a uniform current that turns in two days."""
    k, turn = 2 * np.pi / 60e3, 2 * np.pi * t / (2 * DAY)
    return (
        0.05 + 0.1 * np.cos(turn) - 0.15 * np.sin(k * x) * np.cos(k * y),
        0.1 * np.sin(turn) + 0.15 * np.cos(k * x) * np.sin(k * y),
    )


@pytest.fixture(scope="module")
def buoys(tmp_path_factory):
    """24 buoys in `current` about the date line, each on its own clock, with 30% of fixes lost."""
    generator = np.random.default_rng(1)
    paths = solve_ivp(
        lambda t, z: np.concatenate(current(t, *z.reshape(2, -1))),
        (0, 2 * DAY),
        generator.uniform(-2e4, 2e4, 48),
        dense_output=True,
        rtol=1e-6,
    ).sol
    rows = []
    for n, name in enumerate(["<script>", "=1+1", *range(22)]):
        times = (np.arange(23) + generator.uniform(0, 1, 23)) * 2 * HOUR
        x, y = paths(times)[[n, 24 + n]] + generator.normal(0, 20, (2, 23))
        lon, lat, _ = GLOBE.fwd(
            180 + 0 * x, -40 + 0 * x, np.degrees(np.arctan2(x, y)), np.hypot(x, y)
        )
        rows += zip([name] * 23, START + pd.to_timedelta(times.round(), "s"), lon, lat, strict=True)
    fixes = pd.DataFrame(rows, columns=["id", "time", "lon", "lat"])
    path = tmp_path_factory.mktemp("buoys") / "<b>buoys (1).csv"
    fixes.sample(frac=0.7, random_state=0).to_csv(path, sep=";", decimal=",", index=False)
    return path


@pytest.fixture(scope="module")
def found(buoys):
    return cg.estimate_currents(buoys, radius=4, holdout=4)


def test_untidy_buoys_give_the_current_with_its_error(found):
    maps = found.maps.isel(layer=0)
    azimuth, _, distance = GLOBE.inv(180 + 0 * maps.lon, -40 + 0 * maps.lat, maps.lon, maps.lat)
    x, y = distance * np.sin(np.radians(azimuth)), distance * np.cos(np.radians(azimuth))
    seconds = ((maps.time - START.to_datetime64()) / np.timedelta64(1, "s")).values[:, None, None]
    truth, informed = np.array(current(seconds, x, y)), maps.informed.values > 0.9
    error, deviation = np.array([maps.u, maps.v]) - truth, np.array([maps.u_std, maps.v_std])
    assert 0.05 < informed.mean() < 0.8
    assert np.mean(error[:, informed] ** 2) < 0.1 * truth[:, informed].var()
    assert np.mean((abs(error) < 2 * deviation)[:, informed]) > 0.85
    assert found.scores["skill"] > max(0.9, found.scores["others_mean_skill"])
    assert (found.held_out["id"].nunique(), found.warnings) == (4, [])


def test_the_maps_gradients_and_stream_function_are_the_cells(found):
    top, k = found.maps.isel(layer=0), 2 * np.pi / 60e3
    azimuth, _, distance = GLOBE.inv(180 + 0 * top.lon, -40 + 0 * top.lat, top.lon, top.lat)
    x, y = distance * np.sin(np.radians(azimuth)), distance * np.cos(np.radians(azimuth))
    now = top.isel(time=top.sizes["time"] // 2)
    known, cells = now.informed.values > 0.9, np.sin(k * x) * np.sin(k * y)
    truths = {
        "vorticity": -0.3 * k * cells,
        "divergence": 0 * cells,
        "strain": 0.3 * k * abs(np.cos(k * x) * np.cos(k * y)),
    }
    for name, truth in truths.items():
        error = (now[name].values - truth)[known]
        assert np.sqrt(np.mean(error**2)) < 0.08 * k, name
        assert np.mean(abs(error) < 2.5 * now[f"{name}_std"].values[known]) > 0.8, name
    assert np.corrcoef(now.psi_mean.values[known], cells[known])[0, 1] > 0.6
    assert found.maps.layer_informed.values.tolist() == [1, 0]
    assert not found.maps.u[:, 1].any() and (found.maps.u_std[:, 1] > 0.02).all()


def at(hours, x, y):
    """Points in metres from the middle of `current`."""
    lon, lat, _ = GLOBE.fwd(180 + 0 * x, -40 + 0 * x, np.degrees(np.arctan2(x, y)), np.hypot(x, y))
    return pd.DataFrame({"time": START + pd.to_timedelta(hours, "h"), "lon": lon, "lat": lat})


def test_predictions_keep_their_rows_and_are_wide_far_from_the_data(found):
    x, y = np.array([[9e3, 0, 9e3, 9e5, 0], [5e3, -8e3, 5e3, 0, 0]])
    hours = np.array([20, 7.3, 20, 20, 5000])
    with pytest.warns(UserWarning, match="Far from the data.*2 of 5 points"):
        got = found.predict(at(hours, x, y).set_axis(list("edcba")))
    assert (list(got), list(got.index)) == (["u", "v", "u_std", "v_std"], list("edcba"))
    truth = np.transpose(current(hours * HOUR, x, y))
    np.testing.assert_allclose(got[["u", "v"]][:3], truth[:3], atol=0.04)
    assert got.u_std[:3].max() < 0.05 < got.u_std[3:].min()
    with pytest.warns(UserWarning, match="on land"):
        inland = found.predict(pd.DataFrame({"time": [START], "lon": [175.5], "lat": [-39.0]}))
    assert inland.u_std[0] > 0.05
    with pytest.raises(cg.InputError, match="off their map"):
        found.predict(pd.DataFrame({"time": [START], "lon": [0.0], "lat": [40.0]}))


@pytest.mark.parametrize("hours", [12, -12])
def test_members_follow_the_true_path_and_share_one_flow(found, hours):
    x, y = np.array([[9e3, 9.05e3, -5e3], [5e3, 5e3, -8e3]])
    paths = found.drift(at(np.full(3, 24), x, y), hours=hours, members=40)
    assert (paths.lon.dims, paths.elapsed[-1]) == (("point", "member", "elapsed"), hours)
    true = solve_ivp(
        lambda t, z: np.concatenate(current(t, *z.reshape(2, -1))),
        (DAY, DAY + hours * HOUR),
        np.r_[x, y],
        rtol=1e-6,
    ).y[:, -1]
    true, end = at(np.zeros(3), *true.reshape(2, -1)), paths.isel(elapsed=-1)
    centre = end.median("member")
    assert GLOBE.inv(centre.lon, centre.lat, true.lon, true.lat)[2].max() < 1500
    assert (abs(centre.lat - true.lat.values) < 4 * end.lat.std("member")).all()
    assert np.corrcoef(end.lat[:2])[0, 1] > 0.3


def test_a_forecast_spreads_and_stops_at_the_coast(found):
    within, beyond = (
        found.drift(at(np.array([hour]), np.array([9e3]), np.array([5e3])), 12, 40).lat[0, :, -1]
        for hour in (20, 100)
    )
    assert beyond.std() > 2 * within.std()
    shore = pd.DataFrame({"time": [START], "lon": [177.875], "lat": [-39.27]})  # off Mahia
    paths = found.drift(shore, hours=30, members=20)
    stopped = paths.stranded.values[0, :, :-1]
    assert stopped.any() and not np.diff(paths.lon[0])[stopped].any()
    places = found.survey.plane.to_metres(np.stack([paths.lon, paths.lat], -1)[0, :, 1:])
    assert not found.survey.land.at(places).any()
    with pytest.raises(cg.InputError, match="Use fewer"):
        found.drift(shore, hours=8000, members=10_000)


@pytest.fixture(scope="module")
def run(buoys, found, tmp_path_factory):
    """The command with a saved calibration and a release: stopped once, and resumed."""
    folder = tmp_path_factory.mktemp("command")
    cg.save(found.calibration, folder / "sea.npz")
    at(np.array([20, 30]), *np.zeros((2, 2))).to_csv(folder / "points.csv", index=False)
    words = [f"observations.path={buoys}", "ocean.radius=4", "observations.holdout=4", "steps=7"]
    words += [f"calibration.path={folder}/sea.npz", f"ocean.release={folder}/points.csv"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cgfilter.ocean.currents.compare", Mock(side_effect=KeyboardInterrupt))
        with pytest.raises(SystemExit):
            main([*words, "ocean.hours=-6", "ocean.members=5", f"out={folder}/run"])
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr("cgfilter.ocean.model.regional.smooth_nodes")  # the checkpoint must serve
        for trial in ("cluster_skill", "forecast_skill"):  # these would smooth windows anew
            patch.setattr(f"cgfilter.ocean.currents.{trial}", Mock(return_value=None))
        main([f"resume={folder}/run"])
    return folder / "run"


def test_a_resumed_command_with_a_saved_calibration(run, found):
    maps = xr.load_dataset(run / "posterior.nc")
    np.testing.assert_allclose(maps.u, found.maps.u, atol=1e-6)
    assert (maps.u.units, maps.v_std.units, maps.format) == ("m s-1", "m s-1", 1)
    assert (maps.time.values == found.maps.time.values).all()
    for key in ("holdout_skill", "holdout_skill_with_noise"):
        assert metrics(run)[key] == pytest.approx(found.scores["skill"])
    assert [text.rpartition(": ")[2] for text in metrics(run)["warnings"]] == ["steps."]
    definitions = {name for name in gather._read(run).scores if name.startswith("holdout_skill_")}
    assert definitions == {"holdout_skill_with_noise"}
    assert cg.load(run / "calibration.npz").parameters() == found.calibration.parameters()
    page = (run / "report.html").read_text(encoding="utf-8")
    assert "rests on the assumed physics" in page
    assert "&lt;b&gt;buoys" in page
    paths = cg.read_tracks(run / "drift.nc").to_frame()
    assert paths["id"].nunique() == 10
    assert paths["time"].min() == START + pd.Timedelta(hours=14)


def test_the_report_works_alone_and_offline_in_a_browser(run, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("chromium is not installed")
    alone, troubles = Path(shutil.copy(run / "report.html", tmp_path)), []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium).new_page(offline=True)
        page.on("pageerror", troubles.append)
        page.on("requestfailed", troubles.append)
        page.goto(alone.as_uri())

        def shown():
            return page.inner_text("#date"), page.evaluate("map.toDataURL()")

        middle = shown()
        page.press("#time", "Home")
        first = shown()
        page.select_option("#field", "vorticity")
        assert first[0] < middle[0] and len({middle[1], first[1], shown()[1]}) == 3
        page.hover("#map")
        assert "m/s" in page.inner_text("#readout")
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert troubles == []


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_calibration_predicts_and_drifts(version):
    sea = cg.load(Path(__file__).parents[1] / f"stored/format_{version}/ocean_calibration.npz")
    found = cg.estimate_currents(steady(np.arange(20)), calibration=sea, radius=2)
    point = pd.DataFrame({"time": [START + pd.Timedelta("5h")], "x": [4600.0], "y": [2000.0]})
    assert found.predict(point).u[0] == pytest.approx(0.2, abs=0.03)
    end = found.drift(point, hours=5, members=30).x[0, :, -1]
    assert float(end.mean()) == pytest.approx(4600 + 0.2 * 5 * HOUR, abs=700)
    error = found.gridded(hours=12).u_std.interp(x=13e3, y=2e3)[:, 0]
    assert error[-1] > error[18] > 0


def test_ids_stay_text_and_two_buoys_get_a_warning(command, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())
    fixes = steady(np.arange(17), count=2)
    fixes.assign(id=fixes["id"].map({0: "<script>", 1: "=1+1"})).to_csv("two.csv", index=False)
    cg.save(SEA, "sea.npz")
    words = ["observations.path=two.csv", "calibration.path=sea.npz", "ocean.radius=1", "out=run"]
    code, messages = command(*words, small=False)
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert (code, "Warning: Only 2 buoys" in messages) == (0, True)
    assert ("&lt;script&gt;" in page, "=1+1" in page, "<script>" in page) == (True, True, False)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"window": [None, "2023-04-24T03:00"]}, "too little data"),
        ({"window": ["2024-01-01", None]}, "runs from 2023-04-24"),
        ({"window": ["03/04/2023", None]}, "such as 2023-04-24"),
        ({"holdout": 3}, "leaves none"),
        ({"deformation_radius": 20}, "in metres"),
        ({"radius": 21}, "limited to 20"),
        ({"periodic": True}, "ocean.box"),
        ({"raduis": 4}, "radius"),
    ],
)
def test_bad_settings_are_named(options, expected):
    with pytest.raises(cg.InputError, match=expected):
        cg.estimate_currents(steady(np.arange(20)), **options)


@pytest.mark.parametrize("name", ["bug05_pos.csv", "seals.csv"])
def test_published_scraps_are_too_little(shared, name):
    with pytest.raises(cg.InputError, match="too little data"):
        cg.estimate_currents(shared(f"trajectories/{name}"))


def test_baltic_buoys_are_predicted_better_than_by_their_mean(shared):
    path, window = shared("trajectories/baltic_drifters.csv"), ["2023-04-24T12:00", "2023-04-30"]
    found = cg.estimate_currents(path, window=window, radius=3)
    assert found.held_out["id"].nunique() == 6
    assert found.held_out["time"].diff().median() == pd.Timedelta("1h")
    assert found.scores["skill"] >= found.scores["others_mean_skill"] > 0.85
