"""Filters on tracks and gridded output in physical units, from a flow of the package's solver."""

import math
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import yaml
from helpers import metrics

import cgfilter as cg
from cgfilter import estimate_flow
from cgfilter.core.linalg.composites import ByScale, LowRank, Scaled
from cgfilter.evaluation.physical_view import PhysicalView
from cgfilter.flows.tracers import TracerSolver
from cgfilter.io.frame import Frame
from cgfilter.io.physics import read_physics
from cgfilter.io.plane import Plane
from cgfilter.qg.model_output import read_output
from cgfilter.qg.periodic_tracks import in_frame, roughness
from cgfilter.qg.replica import missing_damping

SIDE, TIME, POINTS, DT = 4.8e5, 2e6, 24, 0.02  # metres; seconds in the solver's unit of time
LENGTH = SIDE / (2 * math.pi)
AXIS = (np.arange(POINTS) + 0.5) * SIDE / POINTS
MODES, VISCOSITY = cg.Modes(9), 1e-7
START = pd.Timestamp("2021-03-01")
WIDEST = 1.7  # spread over error, on a record of under two decorrelation times
QUICK = ("calibration.filter_steps=30", "filter.members=4", "filter.ensemble=24")


def equations(viscosity=VISCOSITY, **more):
    return cg.QGFlow(4, 5, 0, 1.0, viscosity, depths=(1, 3), mean_flows=(0.8, 0), **more)


def in_metres(psi):
    """(time, layer, y, x) in m2/s on `AXIS`, by summing the waves at each point."""
    x, y = (torch.tensor(axis.ravel() / LENGTH) for axis in np.meshgrid(AXIS, AXIS))
    values = (psi.cdouble() @ MODES.point_weights(x, y).T).real
    return values.unflatten(-1, (POINTS, POINTS)).numpy() * LENGTH**2 / TIME


@pytest.fixture(scope="module")
def sea(tmp_path_factory):
    """Earlier output, 40 tracers seen every second step, and the flow under them."""
    generator, solver = torch.Generator().manual_seed(0), cg.QGSolver(equations(), MODES, DT)
    psi, history = 30 * solver.near_rest(generator), []
    for _ in range(2200):
        history.append(psi := solver.step(psi))
    earlier, later = torch.stack(history[800:2000:15]), torch.stack(history[2039:])
    mover = TracerSolver(cg.Tracers(1e-9, mean_flow=0.8), MODES, DT, psi)
    positions = [torch.rand(80, generator=generator) * 2 * math.pi]
    for before, after in pairwise(later):
        positions.append(mover.step(positions[-1], before[0], after[0], generator))
    x, y = (torch.stack(positions[::2]).double().numpy().reshape(-1, 2) * LENGTH % SIDE).T
    dates = START + pd.to_timedelta(np.arange(81) * round(2 * DT * TIME), "s")
    ids = np.tile(np.arange(40), 81)
    tracks = pd.DataFrame({"id": ids, "time": dates.repeat(40), "x (m)": x, "y (m)": y})
    dims, axes = ("time", "lev", "y", "x"), {"y": AXIS, "x": AXIS}
    stated = {"beta": 4 / LENGTH / TIME, "rd": LENGTH / 5, "delta": 1 / 3, "rek": 1 / TIME}
    output = xr.Dataset(
        {"p": (dims, in_metres(earlier)), "Ubg": ("lev", [0.8 * LENGTH / TIME, 0])},
        {"time": ("time", np.arange(len(earlier)) * 15 * DT * TIME, {"units": "s"}), **axes},
        {f"pyqg:{name}": value for name, value in stated.items()},
    )
    truth = xr.DataArray(in_metres(later[::2]), {"time": dates, **axes}, ("time", "layer", *axes))
    folder = tmp_path_factory.mktemp("sea")
    tracks.to_csv(folder / "tracks.csv", index=False)
    output.to_netcdf(folder / "train.nc")
    words = (f"observations.path={folder}/tracks.csv", f"calibration.path={folder}/train.nc")
    return SimpleNamespace(tracks=tracks, output=output, truth=truth, psi=earlier, words=words)


def errors(maps, truth):
    """By layer, over the second half: the error over the flow's rms, and the spread over it."""

    def rms(field):
        return np.sqrt((field[40:] ** 2).mean(("time", "y", "x")).values)

    error = rms(xr.align(maps.psi_mean, truth, join="exact")[0] - truth)
    return error / rms(truth), rms(maps.psi_std) / error


def test_the_budget_finds_the_dissipation_that_made_the_snapshots(sea):
    rates = missing_damping(equations(0.0), MODES, sea.psi, 15 * DT)
    expected = VISCOSITY * np.arange(1, 10) ** 8.0
    np.testing.assert_allclose(rates[:, 5:8], np.tile(expected[5:8], (2, 1)), 0.25)
    assert rates[:, :3].max() < 0.05 * expected[7]


def test_damping_by_ring_is_a_decay_of_potential_vorticity():
    rates = torch.tensor([[0.0, 1.0, 2.0], [3.0, 4.0, 5.0]])
    plain, damped = equations(), equations(damping=rates)
    psi = torch.randn(2, len(MODES), dtype=torch.cdouble, generator=torch.Generator())
    extra = damped.linear_terms(MODES)[0] - plain.linear_terms(MODES)[0]
    change = plain.potential_vorticity(MODES, torch.einsum("kij,jk->ik", extra, psi))
    ring = MODES.k_squared.sqrt().round().long().clamp(max=3) - 1
    torch.testing.assert_close(change, -rates[:, ring] * plain.potential_vorticity(MODES, psi))
    assert "damping" not in plain.describe() and damped.describe() != plain.describe()
    with pytest.raises(cg.InputError, match="damping must"):
        equations(damping=rates[:1])


def test_the_forecast_of_the_next_snapshot_tells_right_parameters_from_wrong(sea):
    assert read_output(sea.output, {}).replica.forecast_error() < 0.1
    wrong = {"mean_flows": [-0.05, 0], "filter_steps": 20, "tune": False}
    found = estimate_flow(sea.tracks[:400], sea.output, "one_step", **wrong)
    assert "forecast the model output poorly" in found.warnings[0]


def test_the_filters_recover_both_layers(sea):
    scores = {
        name: errors(estimate_flow(sea.tracks, sea.output, name, **keys).maps, sea.truth)
        for name, keys in {
            "one_step": {"filter_steps": 60},
            "multi_step": {"filter_steps": 60, "members": 4},
            "ensemble": {"ensemble": 32},
        }.items()
    }
    assert (scores["one_step"][0] < [0.5, 0.9]).all()  # a guess of rest scores 1
    assert scores["multi_step"][0][1] < scores["one_step"][0][1]
    assert (scores["ensemble"][0] < 0.6 * scores["one_step"][0]).all()
    assert all((ratio > 0.6).all() for _, ratio in scores.values())
    assert all((ratio < WIDEST).all() for _, ratio in scores.values())
    assert scores["ensemble"][1].max() < 1.5


@pytest.mark.parametrize("name", ["nonlinear", "constant_covariance"])
def test_the_command_answers_in_metres_seconds_and_dates(sea, command, no_pictures, name):
    words = (*sea.words, *QUICK, f"filter={name}", "observations.holdout=8", "out=run")
    assert command(*words, small=False)[0] == 0
    maps, scores = xr.load_dataset("run/posterior.nc"), metrics("run")
    assert errors(maps, sea.truth)[0][0] < 0.6
    assert (maps.psi_mean.units, maps.u_std.units, maps.x.units) == ("m2 s-1", "m s-1", "m")
    assert scores["holdout_skill"] > 0.3 and scores["dropped"] == {} and not scores["warnings"]
    assert scores["calibration"]["interval"] == 2 * DT * TIME
    spread = np.sqrt((maps.psi_std**2).mean(("y", "x")))
    np.testing.assert_allclose(xr.load_dataset("run/series.nc").spread, spread, 1e-3)


def test_a_stopped_run_goes_on_to_the_same_maps(sea, command, stop_at):
    words = (*sea.words, *QUICK, "filter=one_step", "checkpoint_seconds=0")
    stop_at(70)
    assert command(*words, "out=run", small=False)[0] == 130
    assert command("resume=run", small=False)[0] == 0
    whole = estimate_flow(sea.tracks, sea.output, "one_step", filter_steps=30).maps
    np.testing.assert_allclose(xr.load_dataset("run/posterior.nc").psi_mean, whole.psi_mean, 0, 0.1)


def test_the_mapper_runs_unless_a_filter_is_named(sea, command, monkeypatch, tmp_path):
    ran = []

    def stub(name):
        def stop(settings, *_):
            ran.append((name, settings.calibration.radius))
            raise KeyboardInterrupt

        return stop

    monkeypatch.setattr("cgfilter.experiments.commands.ocean.run", stub("mapper"))
    monkeypatch.setattr("cgfilter.experiments.commands.assimilate.output_case", stub("filter"))

    def chosen(*words):
        assert command(*words, small=False)[0] == 130
        return ran.pop()

    assert chosen(*sea.words, "out=a") == chosen("resume=a") == ("mapper", None)
    named = (*sea.words, "filter=multi_step", "radius=16", "out=b")
    assert chosen(*named) == chosen("resume=b") == chosen("-cp", "b") == ("filter", 16)
    assert chosen("-m", *sea.words, "filter=multi_step,one_step")[0] == "filter"
    assert chosen(*sea.words, "filter=ensemble", "calibration.use=mapper")[0] == "mapper"
    assert "the drifter mapper runs" in command(sea.words[0], "filter=ensemble", small=False)[1]
    refused = command(*sea.words, "filter=ensemble", "ocean.release=a.csv", small=False)
    assert "needs the drifter mapper" in refused[1]
    # The release ignored the filter, and stored none of the keys for model output.
    stored = yaml.safe_load((tmp_path / "b/config.yaml").read_text())
    stored["calibration"] = {"path": stored["calibration"]["path"]}
    stored["filter"]["name"] = "ensemble"
    (tmp_path / "b/config.yaml").write_text(yaml.safe_dump(stored))
    assert chosen("resume=b")[0] == chosen("-cp", "b")[0] == "mapper"
    assert chosen("-cp", "b", "filter=multi_step")[0] == "filter"


def test_tracks_in_degrees_and_another_origin_give_the_same_flow(sea):
    keys, early = {"filter": "one_step", "tune": False}, sea.tracks[:400]
    plain = estimate_flow(early, sea.output, **keys).maps
    lon, lat = Plane((-30, 45)).from_metres(early[["x (m)", "y (m)"]].values - SIDE / 2).T
    degrees = early[["id", "time"]].assign(lon=lon, lat=lat)
    moved = sea.output.assign_coords(x=AXIS + 1.23e5, y=AXIS - 7e6)
    with pytest.raises(cg.InputError, match=r"ocean\.centre"):
        estimate_flow(degrees, moved, **keys)
    centre = Plane((-30, 45)).from_metres(np.full(2, AXIS[0]))  # of a grid from corner to corner
    maps = estimate_flow(degrees, moved, centre=centre, **keys).maps
    assert np.corrcoef(maps.u[-1, 0].values.ravel(), plain.u[-1, 0].values.ravel())[0, 1] > 0.98
    assert abs(float(maps.lat.mean()) - 45) < 0.05


def test_what_the_file_lacks_is_asked_for_all_at_once(sea):
    bare = sea.output.drop_vars("Ubg").drop_attrs(deep=False).assign_attrs(rd=LENGTH / 5)
    with pytest.raises(cg.InputError) as refusal:
        estimate_flow(sea.tracks, bare, beta=1e-11)
    asked = [
        key
        for key in ("beta", "depths", "drag", "mean_flows", "deformation_radius")
        if f"calibration.{key}" in str(refusal.value)
    ]
    assert asked == ["depths", "drag", "mean_flows"]
    for given, complaint in (
        ({"depths": [1, 2, 3]}, "must be 2"),
        ({"drag": -1.0}, "calibration.drag"),
        ({"deformation_radius": 15}, "in metres"),
        ({"radius": 12}, "too coarse"),
        ({"bta": 1.0}, "bta"),
    ):
        with pytest.raises(cg.InputError, match=complaint):
            estimate_flow(sea.tracks, sea.output, **given)


def test_parameters_are_read_in_other_spellings():
    upward = ("z", [-2000.0, -250.0], {"positive": "up"})
    variables = {"H": ("z", [2.0, 0.5], {"units": "km"}), "mu": ((), 0.0864, {"units": "day-1"})}
    attributes = {"Beta": 1e-11, "f0": -1e-4, "gprime": 0.02, "U1": 0.1, "U2": 0, "title": "x"}
    physics = read_physics(xr.Dataset(variables, {"z": upward}, attributes), 2, {"beta": 0.0})
    assert (physics.beta, physics.depths, physics.mean_flows) == (0, [500, 2000], [0.1, 0])
    assert physics.drag == pytest.approx(1e-6)
    assert physics.deformation_radius == pytest.approx(math.sqrt(0.02 * 400) / 1e-4)


def test_a_bottom_is_read_as_a_vorticity_or_a_height(sea):
    ridge = np.tile(np.cos(2 * AXIS / LENGTH), (POINTS, 1))
    described = sea.output.assign_attrs(f0=1e-4, depths=[1000.0, 3000.0])
    for scale, units in ((2e-6, "s-1"), (60.0, "m")):
        output = read_output(described.assign(h=(("y", "x"), scale * ridge, {"units": units})), {})
        bottom = output.replica.physics.topography.on(MODES) / output.time
        assert complex(bottom[MODES.index(2, 0)]) == pytest.approx(1e-6)
    with pytest.raises(cg.InputError, match="f0 and depths"):
        read_output(sea.output.assign(h=(("y", "x"), ridge, {"units": "m"})), {})


FRAME = Frame(LENGTH, TIME, START.timestamp(), AXIS, AXIS, Plane(None), (0.0, 0.0))


def test_wraps_are_kept_wild_fixes_dropped_and_leaps_cut(sea):
    tracks = sea.tracks.copy()
    tracks.loc[400, "x (m)"] += SIDE / 2.5
    tracks.loc[(tracks.id == 3) & (tracks.index > 800), "y (m)"] += SIDE / 2.5
    found = in_frame(cg.read_tracks(tracks), FRAME, 20.0)
    assert (found.dropped, len(found), len(found.ids)) == ({"wild": 1}, len(tracks) - 1, 41)
    with pytest.raises(cg.InputError, match="Check the units"):
        in_frame(cg.read_tracks(tracks), FRAME, 0.1)


def test_roughness_is_the_random_walk_on_a_smooth_path():
    random = np.random.default_rng(0)
    time = random.uniform(0.5, 1.5, 4000).cumsum()
    walk = (random.normal(size=(2, 4000)) * 0.02 * np.diff(time, prepend=0) ** 0.5).cumsum(1)
    x, y = walk + 5 * np.sin(time / 20) + random.normal(size=(2, 4000)) * 0.005
    table = pd.DataFrame({"id": 0, "time": time, "x": x, "y": y})
    assert roughness(cg.read_tracks(table, units="model"), 0.005) == pytest.approx(0.02, 0.06)


def test_velocities_and_their_errors_are_those_of_the_stream_function(generator):
    view = PhysicalView(MODES, FRAME, [0.0], (0, 0))
    members = torch.randn(6, len(MODES), dtype=torch.cdouble, generator=generator)
    psi = in_metres(members[:, None])
    k = 2j * math.pi * np.fft.fftfreq(POINTS, SIDE / POINTS)
    slopes = [np.fft.ifft2(np.fft.fft2(psi) * f).real for f in (1, -k[:, None], k)]
    expected = np.stack(slopes, 2)
    np.testing.assert_allclose(view.render(members), expected, 1e-6, 1e-6)
    rows = LowRank(cg.to_real(members))
    for matrix, factor in (
        (rows, 1),
        (rows.packed(), 1),
        (Scaled(rows, torch.full((rows.size,), 2.0)), 2),
    ):
        found = view.deviation(cg.Gaussian(members[0], matrix))
        np.testing.assert_allclose(found, factor * np.sqrt((expected**2).sum(0)), 1e-4)
    small = cg.Gaussian.diagonal(members[0, 10:], 2.0).matrix.blocks(1, True)
    mixed = ByScale(rows.dense()[:20, :20], small)
    whole = view.deviation(cg.Gaussian(members[0], mixed.dense()))
    np.testing.assert_allclose(view.deviation(cg.Gaussian(members[0], mixed)), whole, 1e-6)
    even = cg.Gaussian.diagonal(members[0], 2.0)
    np.testing.assert_allclose(
        view.deviation(even), view.deviation(cg.Gaussian(even.mean, even.covariance))
    )


def test_lost_fixes_and_errors_of_position_are_allowed_for(sea):
    random = np.random.default_rng(0)
    tracks = sea.tracks.sample(frac=0.5, random_state=0)
    tracks[["x (m)", "y (m)"]] += random.normal(0, 300, (len(tracks), 2))
    found = estimate_flow(tracks, sea.output, ensemble=32, position_error=300.0)
    error, ratio = errors(found.maps, sea.truth)
    assert (error < 0.5).all() and (ratio > 0.6).all() and (ratio < WIDEST).all()
    assert found.dropped == {} and not found.warnings
