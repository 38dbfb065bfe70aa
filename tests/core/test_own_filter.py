"""A filter written outside the package, in everything that a built-in one can do."""

import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch
from helpers import close, metrics
from own_filter import EnKF
from ring import Deep, Surface

import cgfilter as cg
from cgfilter.io.store.archive import read_archive, write_archive

pytestmark = pytest.mark.usefixtures("no_pictures")

PRIOR = cg.Gaussian.diagonal(torch.zeros(1).double(), 1.0)
RUN = ("model=dyad", "steps=300", "simulation.spin_up=1", "calibration.filter_steps=100")
OWN = (*RUN, "filter._target_=own_filter.EnKF")


@pytest.fixture
def dyad(generator):
    return cg.Dyad().simulate([1.0], PRIOR.mean, torch.arange(150).double() / 50, generator)


def test_a_large_ensemble_is_the_exact_filter(dyad):
    ours, exact = (
        m.run(dyad[0], PRIOR) for m in (EnKF(cg.Dyad(), 8000), cg.OneStepCGDA(cg.Dyad()))
    )
    close(ours.mean, exact.mean, 0.03)
    close(ours.variance, exact.variance, 0.08)


def test_a_stream_saved_midway_gives_the_numbers_of_run(dyad, tmp_path):
    observations, method = dyad[0][:9], EnKF(cg.Dyad())
    state = method.start(0.0, observations.values[0], PRIOR)
    for time, value in zip(observations.times[1:], observations.values[1:], strict=True):
        cg.save(state, tmp_path / "state.npz")
        state = method.step(cg.load(tmp_path / "state.npz"), time, value)
    assert torch.equal(state.estimate.mean, method.run(observations, PRIOR).mean[-1])


def test_tuning_finds_its_setting_and_can_be_stored(dyad, tmp_path):
    method = EnKF(cg.Dyad(), stretch=0.125)
    cg.save(cg.tune(method, *dyad, PRIOR).tuning, tmp_path / "tuning.npz")
    tuned = cg.TunedFilter(method, cg.load(tmp_path / "tuning.npz"))
    assert (method.stretch, 0.5 <= tuned.method.stretch <= 2) == (0.125, True)
    before, after = ((m.run(dyad[0], PRIOR).mean - dyad[1]).norm() for m in (method, tuned))
    assert after < 0.9 * before


class Kalman(cg.Filter):
    """The textbook filter, whose belief is a Gaussian."""

    def __init__(self, model):
        self.model = model

    def initialise(self, time, observation, prior, generator):
        return prior

    def assimilate(self, belief, step):
        system, R = self.model.discretise(step, belief.mean), belief.covariance
        H, (F, Q) = system.observation(), (matrix.dense() for matrix in system.dynamics(1))
        K = R @ H.T @ torch.linalg.inv(H @ R @ H.T + torch.eye(len(H)))
        mean = system.advance(belief.mean + K @ system.residual(belief.mean))
        R = F @ (R - K @ H @ R) @ F.T + Q
        return cg.Gaussian(mean, (R + R.T) / 2)


@pytest.mark.parametrize("lag", [None, 0, 0.1])
def test_as_a_first_step_the_textbook_filter_draws_the_built_in_paths(lag, generator, tmp_path):
    prior = cg.Gaussian.diagonal(torch.ones(4).double(), 0.5)
    times = torch.arange(30).double() / 64
    observations = Surface().simulate([0.0, 0.0], prior.mean, times, generator)[0]
    # The compiled engine would draw its noise in another order.
    firsts = Kalman(Surface()), cg.OneStepCGDA(Surface(), engine="stepwise")
    ours, exact = (cg.MultiStepCGDA(first, Deep(), members=3, lag=lag) for first in firsts)
    estimates, state = [], ours.start(0.0, observations.values[0], prior)
    cg.save(ours.feed(state, observations[1:15], estimates.append), tmp_path / "state.npz")
    state = ours.feed(cg.load(tmp_path / "state.npz"), observations[15:], estimates.append)
    ours.finish(state, estimates.append)
    expected = exact.run(observations, prior)
    close(torch.stack([e.mean for e in estimates[-29:]]), expected.mean[1:], 1e-7)
    close(torch.stack([e.variance for e in estimates[-29:]]), expected.variance[1:], 1e-7)


@cg.storable("test_particles")
@dataclass
class Particles:
    places: torch.Tensor


@cg.storable("test_pair")
class Pair(NamedTuple):
    left: float
    right: object


def test_what_a_belief_may_hold_comes_back_as_it_was(tmp_path):
    mixed = (torch.ones(2), torch.ones(2, dtype=torch.int64))
    value = {"type": [Pair(1.5, Particles(torch.ones(2))), mixed], 3: np.arange(3), "g": PRIOR}
    cg.save(Pair(0.0, value), tmp_path / "a.npz")
    back = cg.load(tmp_path / "a.npz").right
    assert repr({**back, "g": 0}) == repr({**value, "g": 0})
    assert torch.equal(back["g"].covariance, PRIOR.covariance)
    with pytest.raises(cg.InputError, match="storable"):
        cg.save(Pair(0.0, Path()), tmp_path / "a.npz")
    with pytest.raises(cg.InputError, match="is taken"):
        cg.storable("calibration")(Particles)


@pytest.mark.parametrize("name", ["colorsys", "colorsys.rgb_to_hls"])
def test_loading_imports_nothing_that_a_file_names(name, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    write_archive(tmp_path / "a.npz", "saved object", {"type": name, "r": 0, "g": 0, "b": 0})
    with pytest.raises(cg.InputError, match="not known here"):
        cg.load(tmp_path / "a.npz")
    assert "colorsys" not in sys.modules


def test_the_command_runs_it_and_resumes_it_from_a_checkpoint(command, stop_at):
    assert command(*OWN, "out=whole", small=False)[0] == 0
    scores = metrics("whole")
    assert scores["rmse"] == pytest.approx(scores["one_step"]["rmse"], rel=0.1)
    assert "EnKF" in Path("whole/report.html").read_text()
    stop_at(270)
    assert command(*OWN, "checkpoint_seconds=0", "out=run", small=False)[0] == 130
    assert read_archive("run/checkpoint_EnKF.npz", "checkpoint")["count"] > 200
    assert command("resume=run", small=False)[0] == 0
    assert metrics("run")["crps"] == scores["crps"]


def test_its_arguments_are_swept_tuned_and_checked(command):
    words = (*OWN, "dt=0.05", "scores.baseline=false")
    assert command("-m", *words, "+filter.stretch=0.1,1", "out=sweep", small=False)[0] == 0
    assert command("experiment=gather", "experiment.path=sweep", "out=all", small=False)[0] == 0
    gathered = json.loads(Path("all/metrics.json").read_text())
    assert gathered["varied"] == ["filter.stretch"]
    timid, right = (job["crps_1"] for job in gathered["jobs"])
    assert command(*words, "+filter.stretch=0.1", "filter.tune=true", "out=t", small=False)[0] == 0
    assert max(right, metrics("t")["crps"][0]) < 0.8 * timid
    assert "Did you mean filter.stretch?" in command(*words, "+filter.strech=1", small=False)[1]
    assert "not a subclass" in command(*RUN, "filter._target_=os.getcwd", small=False)[1]


def test_the_command_takes_it_as_the_first_step_of_the_flow(command):
    words = ("steps=30", "filter.members=2", "radius=3", "filter.ensemble=400")
    words += ("filter.published=true",)  # or only the built-in allows for the unresolved modes
    assert command(*words, "filter.first=own_filter.EnKF", "out=own")[0] == 0
    assert command(*words, "out=exact")[0] == 0
    assert metrics("own")["rmse"] == pytest.approx(metrics("exact")["rmse"], rel=0.25)
