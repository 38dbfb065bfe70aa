"""The command's twin experiment of a layered model."""

import dataclasses
import functools
import inspect
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
import yaml
from helpers import metrics, relative_errors

import cgfilter as cg
from cgfilter.config.folder import CONF
from cgfilter.evaluation.layer_figures import flows, layers
from cgfilter.evaluation.views import LayeredView
from cgfilter.experiments.problems.layered_flow import velocity_maps
from cgfilter.experiments.problems.layered_truth import PathSimulator
from cgfilter.io.store.cache import Cache

pytestmark = pytest.mark.usefixtures("no_pictures")

OWN = ("model._target_=test_layered_command.Pair", "steps=150", "calibration.duration=40")
OWN += ("simulation.spin_up=10",)


class Pair(cg.LayeredModel):
    """Three noisy variables, each driven by one beneath it. Its matrix ties it to float64."""

    layer_sizes, time_step = (3, 3), 0.1
    coupling = 2 * torch.eye(3, dtype=torch.float64)

    def drift(self, state, t):
        top, bottom = state.split(3, -1)
        return torch.cat([bottom @ self.coupling - top - 0.1 * top**3, -0.5 * bottom], -1)

    def noise(self, state, t):
        return torch.tensor([0.2] * 3 + [1.0] * 3)

    def gauges(self, state):
        return state[..., :3] + state[..., :3].roll(1, -1)


class Spiral(cg.LayeredModel):
    """Complex, which only its drift shows."""

    layer_sizes, time_step = (1, 1), 0.1

    def drift(self, state, t):
        return (1j - 1) * state + state.roll(1, -1) / 2

    def noise(self, state, t):
        return 1.0


class Resting(Pair):
    def drift(self, state, t):
        return 5 * (1 - state)

    def noise(self, state, t):
        return None


class Misspelt(Pair):
    def drift(self, state, t):
        return -self.drag * state


@pytest.fixture
def run(command):
    return lambda *words: command(*words, small=False)


def test_a_model_needs_no_other_key_and_every_filter_is_compared(run):
    code, messages = run(*OWN, "out=run")
    assert code == 0, messages
    scores = metrics("run")
    assert scores["dt"] == 0.1
    assert set(scores["filters"]) == {"one_step", "multi_step", "constant_covariance", "ensemble"}
    ratios = {
        name: np.divide(own["rmse"], own["climatology_rmse"])
        for name, own in scores["filters"].items()
    }
    assert all(top < 0.2 and bottom < 0.8 for top, bottom in ratios.values())
    assert scores["best"] == min(ratios, key=lambda name: ratios[name].mean())
    assert f"{scores['best']} did best" in Path("run/report.html").read_text()
    assert Path("run/figures/layers.png").exists()
    with xr.open_dataset("run/posterior.nc") as posterior:
        scored = posterior.isel(time=slice(30, None))
        squares = ((scored.state_mean - scored.state_truth) ** 2).groupby("layer").mean()
    assert np.sqrt(squares).mean("time").values == pytest.approx(scores["rmse"], rel=1e-4)


def test_lorenz96_is_posed_as_the_field_poses_it(run):
    code, messages = run(
        "model=lorenz96", "filter=ensemble", "steps=250", "scores.baseline=false", "out=run"
    )
    assert code == 0, messages
    assert "steps of 0.05, observing the top layer with an error of 1" in messages
    scores = metrics("run")
    assert scores["climatology_rmse"] == pytest.approx([3.6], rel=0.1)  # Lorenz and Emanuel's
    assert scores["rmse"][0] < 0.25


@pytest.mark.parametrize(
    "words",
    [
        ("two_scale_lorenz96", "model.slow=4", "model.fast=4"),
        ("shallow_water", "model.points=5", "model.stirring=0.1", "tracers.noise=0.02"),
    ],
)
def test_a_shipped_model_beats_its_time_mean(run, words):
    short = ("steps=100", "filter=one_step", "simulation.spin_up=2", "out=run")
    duration = 5 if words[0] == "two_scale_lorenz96" else 20
    code, messages = run(
        f"model={words[0]}", *words[1:], *short, f"calibration.duration={duration}"
    )
    assert code == 0, messages
    assert relative_errors("run")[0] < 0.7


def test_a_stopped_run_goes_on_with_its_truth_and_its_calibration(run, stop_at, monkeypatch):
    words = (*OWN, "steps=300", "filter=ensemble", "filter.ensemble=12", "checkpoint_seconds=0")
    words += (
        "observe.what=gauges",
        "observe.every=2",
        "observe.missing=0.2",
        "scores.baseline=false",
    )
    assert run(*words, "out=whole")[0] == 0
    stop_at(280)
    assert run(*words, "out=run")[0] == 130
    shutil.copytree("run", "moved")
    monkeypatch.setattr(PathSimulator, "_block", lambda *_: 1 / 0)  # no path is simulated again
    assert run("resume=moved")[0] == 0
    assert {**metrics("moved"), "seconds": 0} == {**metrics("whole"), "seconds": 0}


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["observe.what=gages"], "a method of Pair"),
        (["observe.what=tracers"], "velocity"),
        (["tracers.count=8"], "need observe.what=tracers"),
        (["gauges.grid=2"], "does not apply to a layered model"),
        (["model._target_=test_layered_command.Resting", "calibration.duration=3"], "come to rest"),
        (["model._target_=test_layered_command.Misspelt"], "of test_layered_command.py: Attribute"),
        (["filter=particle"], "Choose from: one_step"),
        (["scores.compare=[best]"], "scores.compare must be one of"),
        (["dt=50", "simulation.spin_up=500"], "blew up"),
        (["calibration.duration=0.3", "simulation.spin_up=1"], "calibration.duration"),
        (["model._target_=cgfilter.Dyad", "observe.error=1"], "are for the twin experiment of a"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(run, words, expected):
    code, messages = run(*OWN, *words, "out=run")
    assert (code, expected in messages.splitlines()[-1]) == (1, True), messages
    assert not Path("run").exists()


def test_a_spin_up_lasts_until_the_model_has_settled(tmp_path):
    class Slow(cg.LayeredModel):
        """An oscillation that grows from 1e-3 to a radius of 1, in about 1,400 steps."""

        layer_sizes = (1,)

        def step(self, state, t, dt):
            return state * torch.exp(0.005 * (1 - state.abs() ** 2) + 0.3j)

    spun = PathSimulator(Slow(), 1.0, Cache(tmp_path)).spin_up(torch.full((2, 1), 1e-3 + 0j), None)
    assert spun.settled
    assert spun.states.abs().numpy() == pytest.approx(1, abs=1e-3)


def test_each_field_of_a_layer_gets_a_row_of_maps():
    x, y = (np.tile(axis.ravel(), 3) for axis in np.meshgrid([0.0, 1, 2], [0.0, 1]))
    values = (("time", "variable"), np.arange(36.0).reshape(2, 18))
    places = {"x": x, "y": y, "layer": np.repeat([0, 0, 1], 6)}
    posterior = xr.Dataset(
        dict.fromkeys(("state_mean", "state_std", "state_truth"), values),
        {"time": [0, 1]} | {name: ("variable", at) for name, at in places.items()},
    )
    drawn = {axis.get_title(): axis.collections[0].get_array() for axis in layers(posterior).axes}
    assert drawn["truth, upper layer (2)"].tolist() == [[24, 25, 26], [27, 28, 29]]
    assert drawn["truth, lower layer"].tolist() == [[30, 31, 32], [33, 34, 35]]


@pytest.mark.parametrize(
    "places", [{}, {"x": [5, 0, 1], "y": [0, 1, 1]}, {"x": [0] * 3, "y": [0, 1, 2]}]
)
def test_a_layer_that_is_a_point_or_a_line_is_drawn_against_time(places):
    values = (("time", "variable"), np.arange(6.0).reshape(2, 3))
    places = places | {"layer": [0, 1, 1], "variable": [0, 1, 2]}
    posterior = xr.Dataset(
        dict.fromkeys(("state_mean", "state_std", "state_truth"), values),
        {"time": [0, 1]} | {name: ("variable", at) for name, at in places.items()},
    )
    truths = [axis for axis in layers(posterior).axes if axis.get_title().startswith("truth")]
    assert [axis.get_ylabel() for axis in truths] == ["time", "time"]
    assert [np.ptp(axis.collections[0].get_coordinates()[..., 0]) for axis in truths] == [1, 2]


def test_the_command_has_the_defaults_of_python(run, monkeypatch):
    build, calls = cg.Setup.filter, []
    defaults = inspect.signature(build).parameters

    @functools.wraps(build)
    def recording(setup, name, **keys):
        calls.append(keys)
        raise KeyboardInterrupt

    monkeypatch.setattr(cg.Setup, "filter", recording)
    short = (*OWN, "steps=5", "simulation.spin_up=1")
    for words in ([], ["filter.ensemble=96"]):
        assert run(*short, *words)[0] == 130
    assert calls[0] == {key: defaults[key].default for key in calls[0]}
    assert calls[1] == calls[0] | {"ensemble": 96}


def test_the_flow_compares_filters_too_and_leaves_out_one_that_fails(command):
    code, messages = command("filter=one_step", "scores.compare=[multi_step,os.getcwd]", "out=run")
    assert (code, "getcwd is left out" in messages) == (0, True)
    assert set(metrics("run")["filters"]) == {"one_step", "multi_step"}


@pytest.mark.parametrize("name", ["lorenz96", "two_scale_lorenz96", "shallow_water"])
def test_a_shipped_option_has_the_defaults_of_its_class(name):
    option = yaml.safe_load((CONF / "model" / f"{name}.yaml").read_text())
    model = getattr(cg, option["model"].pop("_target_").removeprefix("cgfilter."))()
    assert (option["model"], option["dt"]) == (dataclasses.asdict(model), model.time_step)


def test_the_stored_settings_are_those_that_were_used(run):
    words = (
        *OWN[:2],
        "calibration.duration=5",
        "steps=20",
        "filter=ensemble",
        "scores.baseline=false",
    )
    assert run(*words, "out=run")[0] == 0
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    assert (config["dt"], config["dtype"], config["filter"]["ensemble"]) == (0.1, "float64", 40)
    assert config["simulation"]["derived"] == ["dt", "filter.ensemble", "simulation.spin_up"]
    assert run("--config-path", str(Path("run").absolute()), "out=again")[0] == 0
    assert {**metrics("again"), "seconds": 0} == {**metrics("run"), "seconds": 0}

    # Beside a job that never began, and so still has the defaults, only what was swept varies.
    Path("sweep/1").mkdir(parents=True)
    shutil.copytree("run", "sweep/0")
    config["simulation"]["derived"] = []
    Path("sweep/1/config.yaml").write_text(yaml.safe_dump(config | {"dt": 0.002, "seed": 1}))
    assert run("experiment=gather", "experiment.path=sweep", "out=table")[0] == 0
    assert metrics("table")["varied"] == ["seed"]


def test_a_complex_model_needs_no_first_state_and_an_exact_layer_is_not_judged(run):
    words = ("model._target_=test_layered_command.Spiral", "steps=20", "calibration.duration=5")
    words += ("simulation.spin_up=1", "observe.error=0", "filter=ensemble", "scores.baseline=false")
    code, messages = run(*words, "out=run")
    assert code == 0, messages
    assert ">exact<" in Path("run/report.html").read_text()
    with xr.open_dataset("run/posterior.nc") as posterior:
        assert posterior.layer.values.tolist() == [0, 0, 1, 1]


def test_a_model_in_modes_is_mapped_by_its_velocity():
    class Shear(cg.LayeredModel):
        layer_sizes, period = (1, 1), (4.0, 2 * np.pi)

        def velocity(self, state, points):
            u = (state[..., :1] * torch.exp(1j * points[..., 1])).real
            return torch.stack([u, 0 * u], -1)

    truth = torch.tensor([1, -2j], dtype=torch.complex128)
    maps = velocity_maps(Shear(), truth, truth / 2)
    expected = np.stack([np.cos(maps.y.values), 2 * np.sin(maps.y.values)])
    assert maps.truth.values[:, :, 5, 0] == pytest.approx(expected)
    assert float(maps.x.max()) == pytest.approx(2, abs=0.1)
    drawn = {axis.get_title(): axis.collections[0].get_array() for axis in flows(maps).axes}
    assert drawn["error, lower layer"][:, 5].tolist() == pytest.approx(abs(expected[1]) / 2)


def test_honest_error_bars_score_one_in_a_layer_of_one_variable(generator):
    view = LayeredView([1, 8], False, None)
    errors = view.rms(torch.randn(20_000, 9, generator=generator))
    ratios = view.spread_over_error(torch.ones_like(errors), errors)
    assert ratios.tolist() == pytest.approx([1, 1], abs=0.02)
