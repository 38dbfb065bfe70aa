"""Stopped twin experiments that go on where their truth would not come out the same."""

import shutil
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
import xarray as xr
from helpers import metrics

from cgfilter.experiments import scored_pass
from cgfilter.flows.solver import QGSolver
from cgfilter.io.store.archive import read_archive, write_archive
from cgfilter.io.store.cache import Cache, RunCache, entry_name

pytestmark = pytest.mark.usefixtures("no_pictures")

FLOW = ("steps=300", "filter=one_step", "checkpoint_seconds=0")
DYAD = (*FLOW, "model=dyad", "calibration.filter_steps=50", "simulation.spin_up=0")
OWN = """
import cgfilter as cg

class Mine(cg.Dyad):  # {remark}
    def hidden_drift(self, u1, u2, t):
        return super().hidden_drift(u1, u2, t) + {forcing}
"""


@pytest.fixture
def elsewhere(monkeypatch):
    """From this call on, every simulation comes out differently. It returns an empty cache."""

    def move():
        step, draw = QGSolver.step, torch.randn
        monkeypatch.setattr(QGSolver, "step", lambda self, psi: step(self, psi) * 1.0001)
        monkeypatch.setattr(torch, "randn", lambda *args, **keys: draw(*args, **keys) * 1.0001)
        return "cache=empty"

    return move


@pytest.fixture
def as_released(monkeypatch):
    """Make checkpoints as formats 1 and 2 did: with a checksum of the observations."""
    save = scored_pass._save

    def old_save(checkpoint, result, record, state):
        save(checkpoint, result, record, state)
        tree = read_archive(checkpoint.path, "checkpoint")
        del tree["truth"]
        tree["record"] = scored_pass._observation_checksum(record, state.index)
        write_archive(checkpoint.path, "checkpoint", tree)

    monkeypatch.setattr(scored_pass, "_save", old_save)


def scores(folder):
    return {**metrics(folder), "seconds": 0}


@pytest.mark.parametrize(
    "words", [(*FLOW, "filter=nonlinear", "filter.tune=false"), DYAD], ids=["flow", "model"]
)
def test_a_run_goes_on_with_its_own_truth(command, stop_at, elsewhere, words):
    assert command(*words, "out=whole")[0] == 0
    stop_at(280)
    assert command(*words, "out=run")[0] == 130
    shutil.copytree("run", "moved")
    cache = elsewhere()
    stop_at(0 if words is DYAD else -1)  # a start from the beginning would meet it
    code, messages = command("resume=moved", cache, "device=cpu", small=False)
    assert (code, "again from the start" in messages) == (0, False)
    ours, whole = scores("moved"), scores("whole")
    assert ours["climatology_rmse"] == whole["climatology_rmse"]
    assert ours["rmse"] == pytest.approx(whole["rmse"], rel=1e-2)
    assert ours.get("one_step") == whole.get("one_step")
    assert not [*Path("moved").glob("truth"), *Path().glob("empty/*.npz")]


@pytest.mark.parametrize("links", [True, False])
def test_a_run_never_joins_its_entries_to_those_of_another_history(tmp_path, monkeypatch, links):
    if not links:
        monkeypatch.setattr(Path, "hardlink_to", Mock(side_effect=OSError))
    here, there, first = Cache(tmp_path / "here"), Cache(tmp_path / "there"), {"n": 0}
    after = entry_name("chunk", first)
    assert RunCache(tmp_path / "run", here).get("chunk", first, lambda: "ours") == "ours"
    for n in range(2):
        there.get("chunk", {"n": n}, lambda: "theirs")
    moved = RunCache(tmp_path / "run", there)
    assert moved.get("chunk", first, lambda: "new") == "ours"
    assert moved.get("chunk", {"n": 1}, lambda: "our sequel", after) == "our sequel"
    assert there.find("chunk", {"n": 1}) == "theirs"
    RunCache(tmp_path / "run", here).get("chunk", {"n": 2}, lambda: "shared", after)
    assert here.find("chunk", {"n": 2}) == "shared"


@pytest.mark.usefixtures("as_released")
def test_a_released_checkpoint_resumes_or_is_kept(command, stop_at, elsewhere):
    stop_at(280)
    assert command(*DYAD, "out=run")[0] == 130
    shutil.rmtree("run/truth")
    shutil.copytree("run", "moved")
    assert "again from the start" not in command("resume=run", small=False)[1]
    before = Path("moved/checkpoint_one_step.npz").read_bytes()
    code, messages = command("resume=moved", elsewhere(), small=False)
    assert (code, "kept as old_checkpoint_one_step.npz" in messages) == (0, True)
    assert Path("moved/old_checkpoint_one_step.npz").read_bytes() == before
    assert command(*DYAD, "out=fresh")[0] == 0
    assert scores("moved") == scores("fresh") != scores("run")


def test_an_edited_model_is_refused_if_its_truth_would_change(command, stop_at, monkeypatch):
    def edit(remark, forcing):
        Path("edited.py").write_text(OWN.format(remark=remark, forcing=forcing))
        sys.modules.pop("edited", None)

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    edit("first", 0)
    stop_at(280)
    assert command(*DYAD, "model._target_=edited.Mine", "out=run")[0] == 130
    edit("first", 1)
    code, messages = command("resume=run", small=False)
    assert (code, "edited.py has" in messages) == (1, True)
    edit("only a comment", 0)
    assert command("resume=run", small=False)[0] == 0


def test_a_changed_topography_file_is_refused(command, stop_at):
    def write(height):
        x = np.linspace(-np.pi, np.pi, 24, endpoint=False)
        bottom = height * (np.cos(x) + 2 * np.cos(2 * x)[:, None])
        xr.Dataset({"h": (("y", "x"), bottom)}, {"x": x, "y": x}).to_netcdf("bottom.nc")

    write(40)
    stop_at(280)
    short = ("simulation.spin_up=0.1", "calibration.duration=0.7")
    assert command(*FLOW, *short, "flow.topography_path=bottom.nc", "out=run")[0] == 130
    write(40.001)
    assert "bottom.nc has" in command("resume=run", small=False)[1]
    write(40)
    assert command("resume=run", small=False)[0] == 0


def test_a_released_study_never_sets_runs_on_two_truths_side_by_side(command, elsewhere):
    words = ["experiment=rmse_series", "steps=40", "filter.members=2", "checkpoint_seconds=0"]
    words += ["simulation.spin_up=0.1", "calibration.duration=0.7"]
    assert command(*words, "out=study")[0] == 0
    Path("study/metrics.json").unlink()
    shutil.rmtree("study/runs/beta22_multi_step")
    assert command("resume=study", elsewhere(), small=False)[0] == 0
    old, first, second = (
        metrics(f"study/runs/{name}")["climatology_rmse"]
        for name in ("old_beta22_one_step", "beta22_one_step", "beta22_multi_step")
    )
    assert old != first == second
