"""Every mode of multi-step on a linear chain of three layers, against its Kalman filter."""

import pytest
import torch
from helpers import close
from test_multi_step import Chain

import cgfilter as cg
from cgfilter.filters.multi_step.regression import given_leading

TIMES = torch.arange(61, dtype=torch.float64) / 100
PRIOR = cg.Gaussian(
    torch.tensor([0.3, -0.2, 0.5]).double(),
    torch.tensor([[1, 0.8, 0.5], [0.8, 1, 0.7], [0.5, 0.7, 1]]).double(),
)
FIRST = cg.OneStepCGDA(Chain(1))


@pytest.fixture
def observations(generator):
    return Chain(1).simulate([0.0], PRIOR.sample(1, generator)[0], TIMES, generator)[0]


def method(**options):
    return cg.MultiStepCGDA(FIRST, [Chain(1), Chain(2)], members=1000, **options)


def assert_same(mean, variance, exact_mean, exact_variance):
    """Up to the sampling error of 1,000 members, and the error of the time step."""
    assert ((mean - exact_mean) / exact_variance.sqrt()).abs().max() < 0.2
    assert (variance / exact_variance - 1).abs().max() < 0.2


@pytest.mark.parametrize("numerics", ["fast", "exact"])
def test_with_no_lag_it_is_the_filter(observations, numerics):
    ours = method(lag=0, numerics=numerics).run(observations, PRIOR)
    exact = FIRST.run(observations, PRIOR)
    assert_same(ours.mean, ours.variance, exact.mean, exact.variance)


def test_smoothed_it_is_the_smoother_from_the_first_time_on(observations):
    ours, exact = method(smooth=True).run(observations, PRIOR), FIRST.smooth(observations, PRIOR)
    assert_same(ours.mean, ours.variance, exact.mean, exact.variance)


def test_offline_the_last_layer_is_no_surer_than_the_smoother_and_ends_as_the_filter(observations):
    ours, exact = method().run(observations, PRIOR), FIRST.smooth(observations, PRIOR)
    assert_same(ours.mean[:, :2], ours.variance[:, :2], exact.mean[:, :2], exact.variance[:, :2])
    assert_same(ours.mean[-1], ours.variance[-1], exact.mean[-1], exact.variance[-1])
    assert (ours.variance / exact.variance).min() > 0.85


@pytest.mark.parametrize("lag", [0.04, 0.2])
def test_with_a_lag_it_is_the_smoother_of_what_has_come(observations, lag):
    online = method(lag=lag, smooth=True)
    state, checked = online.start(0.0, observations.values[0], PRIOR), 0
    for n in range(1, len(TIMES)):
        state = online.step(state, TIMES[n], observations.values[n])
        if state.estimates and n > 40:
            exact, checked = FIRST.smooth(observations[: n + 1], PRIOR), checked + 1
            for one in state.estimates:
                assert_same(
                    one.mean, one.variance, exact.mean[one.index], exact.variance[one.index]
                )
    assert checked


def test_a_constant_covariance_gives_the_filter_once_that_is_steady(generator):
    times = torch.arange(201, dtype=torch.float64) / 100
    observations = Chain(1).simulate([0.0], PRIOR.mean, times, generator)[0]
    fixed = cg.ConstantCovarianceCGDA(FIRST, [Chain(1), Chain(2)], members=300)
    ours, exact = fixed.run(observations, PRIOR, every=200), FIRST.run(observations, PRIOR)
    assert_same(ours.mean[-1], ours.variance[-1], exact.mean[-1], exact.variance[-1])


@pytest.mark.parametrize("dense", [False, True])
def test_a_prior_given_its_top_layer_is_the_schur_complement(small_flow, generator, dense):
    prior, size = small_flow[3].to("cpu", torch.float64).climatology(), len(small_flow[1])
    joint, top = prior.covariance, prior.sample(1, generator)[0, :size]
    given, regression = given_leading(cg.Gaussian(prior.mean, joint) if dense else prior, size)
    slope = torch.linalg.solve(joint[: 2 * size, : 2 * size], joint[: 2 * size, 2 * size :]).T
    change = slope @ torch.view_as_real(top - prior.mean[:size]).flatten()
    close(torch.view_as_real(regression.shift(top)).flatten(), change, 1e-8)
    close(given.covariance, (joint[2 * size :] - slope @ joint[: 2 * size])[:, 2 * size :], 1e-8)
