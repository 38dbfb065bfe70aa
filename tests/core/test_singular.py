"""Smoothing step by step, and drawing, where a covariance is singular or very wide."""

import math

import numpy as np
import pytest
import torch
from helpers import close
from joint_gaussian import case as noisy_case
from scipy.linalg import expm

import cgfilter as cg
from cgfilter.core.kalman import backward
from cgfilter.core.linalg.matrices import Blocks, Dense
from cgfilter.core.tensors import to_real
from cgfilter.filters.multi_step.regression import given_leading

NOISE, DT = 0.3, 0.1
FORMS = [
    cg.DenseCovariance(),
    cg.DenseCovariance(sampler="per_mode"),
    cg.DenseCovariance(2),
    cg.SharedCovariance(),
]
DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


class Noiseless(cg.ConditionalGaussianModel):
    """du1 = A1 u2 dt + NOISE dW and du2 = a1 u2 dt, taken step by step."""

    def __init__(self, A1, a1):
        self.A1, self.a1 = (torch.as_tensor(m, dtype=torch.float64) for m in (A1, a1))

    def observed_drift(self, u1, u2, t):
        return u2 @ self.A1.T.to(u2)

    def hidden_drift(self, u1, u2, t):
        return u2 @ self.a1.T.to(u2)

    def observed_noise(self, u1, t):
        return NOISE

    def hidden_noise(self, u1, t):
        return 0.0

    def discretise(self, *arguments):
        return super().discretise(*arguments)


def case(model, root, steps, dtype=torch.float64):
    """A record, a prior with this `root`, and the smoother's means and covariances.

    Without hidden noise these are a regression of all the increments on the first state.
    """
    (observed, size), random = model.A1.shape, np.random.default_rng(0)
    drift = np.block([[np.zeros((observed + size, observed)), np.vstack([model.A1, model.a1])]])
    H, F = np.split(expm(drift * DT)[:, observed:], [observed])
    powers = np.array([np.linalg.matrix_power(F, n) for n in range(steps + 1)])
    deviation, mean = NOISE * math.sqrt(DT), np.ones(size)
    design = (H @ powers[:-1]).reshape(-1, size)
    errors = deviation * random.standard_normal(len(design))
    increments = (
        design @ (mean + root @ random.standard_normal(root.shape[1]) / root.max()) + errors
    )
    whitened = design @ root / deviation
    spread = root @ np.linalg.inv(np.eye(root.shape[1]) + whitened.T @ whitened)
    mean = mean + spread @ whitened.T @ (increments - design @ mean) / deviation
    values = np.vstack([np.zeros(observed), increments.reshape(steps, -1).cumsum(0)])
    record = cg.Observations(DT * np.arange(steps + 1), torch.tensor(values, dtype=dtype))
    prior = cg.Gaussian(torch.ones(size, dtype=dtype), torch.tensor(root @ root.T, dtype=dtype))
    return record, prior, powers @ mean, powers @ spread @ root.T @ powers.transpose(0, 2, 1)


def assert_smooths(method, record, prior, means, covariances, tolerance):
    posterior = method.smooth(record, prior)
    scale = np.sqrt(covariances.diagonal(0, 1, 2).max(1))
    assert (np.abs(posterior.mean.numpy() - means).max(1) / scale).max() < tolerance
    miss = posterior.variance.numpy() - covariances.diagonal(0, 1, 2)
    assert (np.abs(miss).max(1) / scale**2).max() < tolerance


def two_rates():
    return Noiseless([[1, 0.3]], [[-5, 4], [4, -5]])


@pytest.mark.parametrize("form", FORMS, ids=repr)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_a_collapsing_covariance_is_smoothed(form, dtype, tolerance):
    model = two_rates()
    method = cg.OneStepCGDA(model, covariance=form)
    assert_smooths(method, *case(model, np.eye(2), 100, dtype), tolerance)


@pytest.mark.parametrize("seed", range(8))
def test_random_models_without_noise_and_with_singular_priors(seed):
    random = np.random.default_rng(seed)
    size = (1, 2, 3, 5, 9, 20, 64, 130)[seed]
    a1 = 2 * random.standard_normal((size, size)) / math.sqrt(size) - 2 * np.eye(size)
    model = Noiseless(random.standard_normal((1 + seed % 3, size)), a1)
    root = np.abs(random.standard_normal((size, random.integers(1, size + 1))))
    method = cg.OneStepCGDA(model, covariance=FORMS[(seed + 1) % 4])
    assert_smooths(method, *case(model, root, 30), 1e-7)


@pytest.mark.parametrize("variance", [1e6, 1e9, 1e12])
@pytest.mark.filterwarnings("ignore:One observation shrinks")
def test_a_trend_and_a_season_from_a_wide_prior(variance):
    model = Noiseless([[1, 0, 1, 0]], [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 2], [0, 0, -2, 0]])
    assert_smooths(cg.OneStepCGDA(model), *case(model, variance**0.5 * np.eye(4), 60), 1e-6)


def test_the_filter_warns_of_a_prior_that_is_too_wide_for_it():
    model = Noiseless([[1.0]], [[-1.0]])
    with pytest.warns(RuntimeWarning, match="narrower prior"):
        cg.OneStepCGDA(model).run(*case(model, np.array([[1e8]]), 3)[:2])


def test_a_large_state_that_has_no_exact_smoother_warns(monkeypatch):
    monkeypatch.setattr(backward, "_CHEAP", 1)
    with pytest.warns(RuntimeWarning, match="nearly singular"):
        cg.OneStepCGDA(two_rates()).smooth(*case(two_rates(), np.eye(2), 40, torch.float32)[:2])


def test_paths_without_noise_follow_the_dynamics_from_the_smoothers_start(generator, monkeypatch):
    model, count = two_rates(), 4000
    record, prior, means, covariances = case(model, np.eye(2), 50)
    monkeypatch.setattr(backward, "_TAPE_BYTES", 500)  # checkpoints within checkpoints
    paths = cg.OneStepCGDA(model).sample(record, prior, count, generator).numpy()
    assert np.abs(paths[1:] - paths[:-1] @ expm(model.a1.numpy() * DT).T).max() < 1e-9
    assert np.abs(paths[0].mean(0) - means[0]).max() < 4 / math.sqrt(count)
    assert np.abs(np.cov(paths[0].T) - covariances[0]).max() < 4 / math.sqrt(count)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_both_smoothers_agree_where_there_is_noise(dtype, monkeypatch):
    model, record, prior = noisy_case(dtype, "shared", gaps=True)
    model.exact_steps = False
    method = cg.OneStepCGDA(model, engine="stepwise")
    record = cg.Observations(record.times, torch.stack([record.values, 2 * record.values], 1))
    expected = method.smooth(record, prior)
    monkeypatch.setitem(backward._TOLERATED_SHARE, torch.float64, 0)
    actual = method.smooth(record, prior)
    assert not torch.equal(actual.mean, expected.mean)
    close(actual.mean, expected.mean, 1e-9)
    close(actual.variance, expected.variance, 1e-9)


def few_draws(dtype, generator, size=64, count=16):
    """The covariance of a few draws, in units that differ widely."""
    units = torch.logspace(-2, 2, size, dtype=dtype.to_real())
    return (units[:, None] * torch.randn(size, count, dtype=dtype, generator=generator)).cov()


def assert_drawn_from(draws, covariance):
    deviation = covariance.diagonal().sqrt()
    miss = (to_real(draws).T.cov() - covariance) / deviation.outer(deviation)
    assert miss.abs().max() < 5 * math.sqrt(2 / len(draws))


@pytest.mark.parametrize("dtype", DTYPES)
def test_draws_from_the_covariance_of_a_few_draws(dtype, generator):
    covariance = few_draws(dtype, generator)
    law = cg.Gaussian(torch.zeros(64, dtype=dtype), covariance)
    members = cg.Gaussian(torch.zeros(3, 64, dtype=dtype), covariance)
    for drawn in (law, cg.GaussianMixture(members), cg.GaussianMixture(members, [1.0, 2, 3])):
        assert_drawn_from(drawn.sample(500, generator), law.covariance)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("size", "count"), [(2, 2), (8, 3), (64, 16), (300, 2)])
def test_the_root_of_a_covariance_that_is_negative_by_rounding(dtype, size, count, generator):
    exact = few_draws(dtype, generator, size, count)
    units = exact.diagonal().real.sqrt().outer(exact.diagonal().real.sqrt())
    precision = torch.finfo(dtype).eps
    spoilt = exact - 100 * precision * exact.diagonal().diag_embed()
    root = (Blocks if dtype.is_complex else Dense)(torch.stack([exact, spoilt])).root().data
    assert ((root @ root.mH - exact) / units).abs().max() < 30 * math.sqrt(precision)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("leading", [4, 15, 32])
def test_a_singular_prior_is_split_into_layers(dtype, leading, generator):
    prior = cg.Gaussian(torch.zeros(64, dtype=dtype), few_draws(dtype, generator))
    rest, regression = given_leading(prior, leading)
    above = prior.part(0, leading).sample(2000, generator)
    below = rest.sample(2000, generator) + regression.like(above).shift(above)
    assert_drawn_from(torch.cat([above, below], -1), prior.covariance)
