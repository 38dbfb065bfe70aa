"""Models written outside the package, from Python and from the command line."""

import math
from pathlib import Path

import pytest
import torch
from helpers import close, metrics
from ring import Deep, Surface

import cgfilter as cg


def ring_twin(sites, steps, generator, dt=1 / 64):
    times, ones = torch.arange(steps) * dt, torch.ones(sites)
    top, bottom = Deep().simulate(ones, 0 * ones, times, generator)
    noise = 0.01 * math.sqrt(dt) * torch.randn(steps, sites, generator=generator)
    gauges = (top.values * dt + noise).cumsum(0).roll(1, 0)
    gauges[0] = 0
    prior = cg.Gaussian.diagonal(torch.cat([ones, 0 * ones]), 0.5)
    return cg.Observations(times, gauges), torch.cat([top.values, bottom], -1), prior


@pytest.mark.parametrize("sites", [4, 66], ids=["dense", "matrix-free"])
def test_all_three_filters_run_on_a_new_two_layer_model(sites, generator):
    observations, truth, prior = ring_twin(sites, 2000 // (sites + 4) + 80, generator)
    first = cg.OneStepCGDA(Surface(), covariance=cg.PerModeCovariance(8) if sites > 4 else None)
    methods = [
        first,
        *(cls(first, Deep(), members=6) for cls in (cg.MultiStepCGDA, cg.ConstantCovarianceCGDA)),
    ]
    one, multi, constant = (
        (method.run(observations, prior, generator=generator).mean - truth)
        .view(-1, 2, sites)
        .square()
        .mean((0, 2))
        .sqrt()
        for method in methods
    )
    assert multi[0] < one[0] < 0.2
    assert max(multi[1], constant[1]) < one[1]


def test_the_matrix_free_step_of_a_large_model_is_the_dense_one(generator, monkeypatch):
    monkeypatch.setattr(Deep, "exact_steps", False)
    ones, times = torch.ones(70, dtype=torch.float64), torch.arange(6) / 100
    observations = Deep().simulate(ones, ones, times, generator)[0]
    prior = cg.Gaussian.diagonal(ones, 0.3)
    free = cg.OneStepCGDA(Deep(), covariance=cg.SharedCovariance()).run(observations, prior)
    diagonal = cg.OneStepCGDA(Deep(), covariance=cg.PerModeCovariance()).run(observations, prior)
    exact = cg.OneStepCGDA(Deep(), numerics="exact").run(observations, prior)
    close(free.mean, exact.mean, 1e-9)
    close(diagonal.mean[:2], exact.mean[:2], 1e-9)


def test_each_step_may_have_its_own_prior(generator):
    class Top(Surface):
        def observed_drift(self, u1, u2, t):
            return u2

        def hidden_drift(self, u1, u2, t):
            return 1.2 - u2

    observations, _, prior = ring_twin(3, 40, generator)
    priors = [cg.Gaussian.diagonal(mean, 0.5) for mean in prior.mean.chunk(2)]
    apart = cg.MultiStepCGDA(cg.OneStepCGDA(Top()), Deep()).run(observations, priors)
    whole = cg.MultiStepCGDA(cg.OneStepCGDA(Surface()), Deep()).run(observations, prior)
    assert apart.mean.shape == whole.mean.shape
    close(apart.mean[:, :3], whole.mean[:, :3], 1e-4)


def broken(**methods):
    return type("Broken", (cg.Lorenz63,), methods)()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            broken(hidden_drift=lambda self, u1, u2, t: -u2 - 0.01 * u2**2),
            "hidden_drift is not affine",
        ),
        (
            broken(observed_drift=lambda self, u1, u2, t: u2[..., :1].abs()),
            "observed_drift is not affine",
        ),
        (broken(observed_drift=lambda self, u1, u2, t: u2), "must return a tensor of shape"),
        (broken(hidden_drift=lambda self, u1, u2, t: torch.eye(2) @ u2), "leading batch axes"),
        (broken(hidden_drift=lambda self, u1, u2, t: u2.roll(1, 0)), "mixes the members"),
        (broken(hidden_drift=lambda self, u1, u2, t: 1j * u2), "is complex"),
        (broken(hidden_noise=lambda self, u1, t: torch.eye(2)), "FullNoise"),
        (broken(observed_noise=lambda self, u1, t: 0.0), "without noise"),
        (broken(shared_noise=lambda self, u1, t: 1.0), "sources of noise"),
    ],
)
def test_the_author_is_told_what_is_wrong(model, message):
    observations = cg.Observations([0.0, 1.0], [[1.0], [2.0]])
    with pytest.raises(cg.InputError, match=message):
        cg.OneStepCGDA(model).run(observations, cg.Gaussian.diagonal([0.0, 25.0], 1.0))


def test_a_gap_that_the_coefficients_need_is_refused():
    observations = cg.Observations([0.0, 1.0, 2.0], [[1.0], [math.nan], [2.0]])
    with pytest.raises(cg.InputError, match="missing at t=1"):
        cg.OneStepCGDA(cg.Dyad()).run(observations, cg.Gaussian.diagonal([0.0], 1.0))


QUICK = ("steps=300", "simulation.spin_up=1", "calibration.filter_steps=300", "out=run")


@pytest.mark.parametrize("word", ["model=dyad", "model=lorenz63", "model._target_=ring.Deep"])
def test_small_models_run_from_the_command(command, word):
    assert command(word, *QUICK, "dt=0.01", small=False)[0] == 0
    assert metrics("run")["rmse"] < metrics("run")["climatology_rmse"]


@pytest.mark.parametrize("name", ["multi_step", "constant_covariance"])
@pytest.mark.usefixtures("no_pictures")
def test_a_users_module_and_config_folder(command, name):
    Path("mine/model").mkdir(parents=True)
    Path(f"my_{name}.py").write_text((Path(__file__).parents[1] / "ring.py").read_text())
    Path("mine/model/ring.yaml").write_text(
        f"_target_: my_{name}.Surface\n"
        "start: {observed: [0, 0], hidden: [1, 1, 0, 0]}\n"
        f"lower: [{{_target_: my_{name}.Deep, coupling: 1.0}}]\n"
    )
    words = ["--config-dir", "mine", "model=ring", f"filter={name}", "filter.members=8", *QUICK]
    words.append("dt=0.01")
    assert command(*words, small=False)[0] == 0
    scores = metrics("run")
    assert scores["rmse"][0] < 0.5 * scores["climatology_rmse"][0]
    assert scores["rmse"][1] < scores["one_step"]["rmse"][1]
    assert (
        "Did you mean model.lower.0.coupling?"
        in command(*words, "+model.lower.0.couplin=2", "out=b", small=False)[1]
    )
