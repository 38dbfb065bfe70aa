"""The command, end to end, on a small flow."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import yaml
from helpers import EDDY_RUN, metrics, paper_flow, relative_errors

import cgfilter as cg
from cgfilter.cli.main import main
from cgfilter.core.tensors import derive_seed
from cgfilter.flows.tracers import CONVENTIONS
from cgfilter.io.store.folder import leaves


@pytest.mark.usefixtures("no_pictures")
def test_the_default_flow_needs_no_calibration_and_beats_its_baselines(command):
    code, messages = command("steps=250", "scores.skip=0.6", "out=run", small=False)
    assert code == 0
    assert "training" not in messages
    scores = metrics("run")
    assert scores["rmse"][1] < 0.75 * min(
        scores["climatology_rmse"][1], scores["one_step"]["rmse"][1]
    )
    assert scores["unresolved_rms"] == pytest.approx([0.06, 0.02], rel=0.25)


@pytest.mark.parametrize("name", ["one_step", "multi_step", "constant_covariance"])
def test_every_filter_writes_the_output_files(command, name, device):
    words = [
        *EDDY_RUN,
        "initial=truth",
        "steps=96",
        f"filter={name}",
        "filter.members=3",
        f"device={device}",
    ]
    assert command(*words, small=False)[0] == 0
    (folder,) = Path("runs").iterdir()
    assert sorted(path.name for path in folder.iterdir()) == [
        "config.yaml", "figures", "metrics.json", "posterior.nc", "report.html", "series.nc",
    ]  # fmt: skip
    scores = metrics(folder)
    assert (scores["format"], scores["steps"]) == (1, 96)
    assert set(scores["seconds"]) == {"simulate", "calibrate", "assimilate"}
    upper, lower = relative_errors(folder)
    assert upper < 0.6
    assert lower < (0.92 if name == "one_step" else 0.8)  # the linear model says little there
    with xr.open_dataset(folder / "posterior.nc") as posterior:
        assert posterior.psi_mean.dims == posterior.psi_std.dims == ("time", "layer", "y", "x")
        assert posterior.sizes["time"] == 97
        scored = posterior.isel(time=slice(48, None))
        for key, field in (
            ("rmse", scored.psi_mean - scored.psi_truth),
            ("spread", scored.psi_std),
        ):
            on_grid = np.sqrt((field**2).mean(("x", "y"))).mean("time")
            assert on_grid.values == pytest.approx(scores[key], rel=1e-4)
    config = yaml.safe_load((folder / "config.yaml").read_text())
    assert (config["seed"], config["filter"]["name"], config["format"]) == (0, name, 1)


@pytest.mark.usefixtures("no_pictures")
def test_a_seed_and_the_stored_configuration_repeat_a_run(command):
    before = torch.random.get_rng_state()
    for words in (["out=a"], ["out=b"], ["out=c", "seed=1"]):
        assert command(*words)[0] == 0
    assert command("--config-path", Path("a").absolute(), "out=d", small=False)[0] == 0
    a, b, c, d = (metrics(name)["rmse"] for name in "abcd")
    assert a == b == d != c
    assert torch.equal(before, torch.random.get_rng_state())


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["radus=3"], "Did you mean radius?"),
        (["tracers.cuont=3"], "Did you mean tracers.count?"),
        (["+filter.member=3"], "Did you mean filter.members?"),
        (["+model.closur=true"], "Did you mean model.closure?"),
        (["filter=multistep"], "Choose from:"),
        (["tracers.noise=-0.1"], "tracers.noise must be positive"),
        (["tracers.noise=0,1"], "Add -m"),
        (["filter.members=0"], "filter.members must be a whole number of at least 1"),
        (["filter.members=100000000"], "Lower filter.members"),
        (["steps=many"], "steps must be a whole number"),
        (["steps=100000000"], "steps is limited"),
        (["radius=12"], "too large for a grid of 24"),
        (["observations.path=nowhere.csv"], "There is no file"),
        (["observations.holdout=48"], "leaves none"),
        (["device=cuda:99"], "no such GPU"),
        (["dt=0.2", "calibration.duration=40"], "blew up with dt=0.2"),
        (["dt=0.5"], "dt=0.5"),
        (["numerics=euler", "tracers.noise=0.001"], "explicit scheme is unstable"),
        (["model._target_=os.getcwd"], "not a subclass"),
        (["flow.depths=[1]"], "at least two layers"),
        (["steps=[1"], "Cannot read the override"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(command, words, expected):
    code, messages = command(*words, "out=run")
    (line,) = (line for line in messages.splitlines() if line.lower().startswith("error"))
    assert code == 1
    assert expected in line
    assert not Path("run").exists()


def test_the_process_exits_without_a_traceback(tmp_path):
    words = [sys.executable, "-m", "cgfilter", "radus=3"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (
        1,
        "error: There is no setting radus. Did you mean radius?\n",
    )


@pytest.mark.parametrize("flags", [[], ["-m"]])
@pytest.mark.usefixtures("no_pictures")
def test_an_earlier_folder_is_never_overwritten(command, flags):
    Path("taken").mkdir()
    Path("taken/notes.txt").write_text("mine")
    code, messages = command(*flags, "out=taken")
    assert code == 1
    assert "already exists" in messages
    assert [path.name for path in Path("taken").iterdir()] == ["notes.txt"]


def drifting_table(count=6, times=30):
    rng = np.random.default_rng(0)
    steps = rng.normal(0.01, 0.01, (times, count, 2)).cumsum(0) + rng.uniform(-3, 3, (count, 2))
    index = pd.MultiIndex.from_product(
        [np.arange(times) * 0.004, range(count)], names=["time", "id"]
    )
    return pd.DataFrame(steps.reshape(-1, 2), index, ["x", "y"]).reset_index()[
        ["id", "time", "x", "y"]
    ]


@pytest.mark.parametrize(
    ("name", "out"),
    [("données.csv", "2024_01"), ("drifters (1).csv", "it's ${a}, b=1"), ("~/a.csv", "~/résultat")],
)
def test_paths_work_as_typed(command, monkeypatch, tmp_path, name, out):
    monkeypatch.setenv("HOME", str(tmp_path))
    drifting_table().to_csv(Path(name).expanduser(), index=False)
    assert command("filter=one_step", f"observations.path={name}", f"out={out}")[0] == 0
    assert metrics(Path(out).expanduser())["steps"] == 29


@pytest.mark.usefixtures("no_pictures")
def test_both_file_layouts_give_the_same_result(command):
    table = drifting_table()
    table.sample(frac=1, random_state=0).to_csv("<b>.csv", index=False)
    xt, yt = (table.pivot(index="id", columns="time", values=name) for name in "xy")
    np.savez("tracks.npz", xt=xt, yt=yt, sigma_xy=0.1)
    words = ["filter=one_step", "flow.topography=null", "observations.window=[0.02,0.1]"]
    assert command(*words, "observations.path=<b>.csv", "tracers.convention=paper", "out=a")[0] == 0
    assert command(*words, "observations.path=tracks.npz", "out=b")[0] == 0
    a, b = (xr.load_dataset(f"{name}/posterior.nc") for name in "ab")
    xr.testing.assert_allclose(a, b, atol=1e-4)
    assert a.sizes["time"] == 21
    assert "<b>" not in Path("a/report.html").read_text()


def test_held_out_tracers_are_predicted(command):
    words = ["steps=300", "tracers.count=128", "observations.holdout=16", "out=run"]
    assert command("filter=one_step", *words)[0] == 0
    assert 0.1 < metrics("run")["holdout_skill"] < 1


@pytest.mark.usefixtures("no_pictures")
def test_the_authors_tracers_are_predicted(command, shared):
    path = shared("reference/tracers_beta22.npz")
    words = [f"observations.path={path}", "observations.holdout=32", "filter=one_step", "out=run"]
    assert command(*words, small=False)[0] == 0
    assert metrics("run")["holdout_skill"] >= 0.68


@pytest.mark.usefixtures("no_pictures")
def test_the_twin_in_python_is_the_commands(command):
    assert command("filter=one_step", "steps=40", "scores.skip=0", "out=run", small=False)[0] == 0
    twin = cg.simulate_twin(paper_flow(), steps=40)
    method = twin.filter("one_step")
    error = method.run(twin.observations, twin.calibration.climatology()).mean - twin.truth
    rmse = twin.modes.mean_square(error.view(41, 2, -1)).sqrt().mean(0)
    assert rmse.tolist() == pytest.approx(metrics("run")["rmse"], rel=1e-5)
    assert cg.simulate_twin(steps=40).truth.equal(twin.truth)


@pytest.mark.parametrize(
    ("name", "keys"), [("multi_step", {"members": 2}), ("nonlinear", {})], ids=["closure", "tuning"]
)
@pytest.mark.usefixtures("no_pictures")
def test_a_twins_filter_has_the_commands_defaults(command, name, keys):
    words = [f"filter={name}", *(f"filter.{key}={value}" for key, value in keys.items())]
    sizes = ["radius=3", "calibration.filter_steps=200", "scores.skip=0"]
    assert command(*words, *sizes, "scores.baseline=false", "out=run")[0] == 0
    grid = {"dt": 0.004, "resolution": 24, "spin_up": 2, "duration": 4, "filter_steps": 200}
    twin = cg.simulate_twin(paper_flow(hyperviscosity=1e-8), steps=60, radius=3, count=48, **grid)
    generator = torch.Generator().manual_seed(derive_seed("filter", 0))
    posterior = twin.filter(name, **keys).run(
        twin.observations, twin.calibration.climatology(), generator=generator
    )
    rmse = twin.modes.mean_square((posterior.mean - twin.truth).view(61, 2, -1)).sqrt().mean(0)
    assert rmse.tolist() == pytest.approx(metrics("run")["rmse"], rel=1e-4)


@pytest.mark.parametrize(
    ("words", "label"),
    [
        (["filter.name=one_step"], "one_step"),
        (["filter=nonlinear", "filter.name=one_step"], "one_step"),
        (["filter._target_=cgfilter.OneStepCGDA"], "OneStepCGDA"),
        (["filter=extended", "filter.tune=false", "filter.ensemble=4"], "extended"),
    ],
)
@pytest.mark.usefixtures("no_pictures")
def test_a_filter_is_chosen_by_any_of_its_names(command, words, label):
    code, messages = command(*words, "steps=3", "scores.baseline=false", "out=run")
    assert (code, f"Assimilate ({label})" in messages) == (0, True)
    assert cg.ExtendedFilter is cg.EnsembleFilter


def test_the_help_gives_the_real_defaults(capsys):
    main(["--help"])
    listed = capsys.readouterr().out.partition("Common settings")[2].split("\n\n")[0]
    main(["--cfg", "job"])
    defaults = dict(leaves(yaml.safe_load(capsys.readouterr().out)))
    defaults["filter"] = defaults["filter.name"]
    settings = dict(word.split("=") for word in listed.split() if "=" in word)
    assert len(settings) > 10
    for key, choices in settings.items():
        assert yaml.safe_load(choices.split("|")[0]) == defaults[key], key
    assert set(settings["tracers.convention"].split("|")) == {"auto", *CONVENTIONS}
