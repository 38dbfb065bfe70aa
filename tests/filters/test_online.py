"""Multi-step assimilation on a stream: forward sampling and a fixed lag."""

import pytest
import torch
from helpers import close, linear_twin
from test_multi_step import Chain

import cgfilter as cg

DT = 0.02


def chain(steps, generator):
    prior = cg.Gaussian.diagonal(torch.zeros(2).double(), 1.0)
    times = torch.arange(steps + 1, dtype=torch.float64) * DT
    return Chain(1).simulate([0.0], prior.mean, times, generator)[0], prior


def online(lag, members=3):
    return cg.MultiStepCGDA(cg.OneStepCGDA(Chain(1)), Chain(1), members=members, lag=lag)


@pytest.mark.parametrize("lag", [0, 0.5 * DT, 3 * DT, 0.25])
def test_an_estimate_is_given_within_the_lag_and_later_data_do_not_change_it(lag, generator):
    observations, prior = chain(40, generator)
    method, given = online(lag), []
    state = method.start(0.0, observations.values[0], prior)
    given += state.estimates
    for time, value in zip(observations.times[1:25], observations.values[1:25], strict=True):
        state = method.step(state, time, value)
        given += state.estimates
        assert len(given) >= (observations.times <= time - lag - 1e-9).sum()
    other = torch.cat([observations.values[:25], observations.values[25:] + 5])
    for values in (observations.values, other):
        whole = method.run(cg.Observations(observations.times, values), prior)
        assert torch.equal(torch.stack([e.mean for e in given]), whole.mean[: len(given)])
        assert torch.equal(torch.stack([e.variance for e in given]), whole.variance[: len(given)])
    assert (whole.mean - method.run(observations, prior).mean)[-1].abs().min() > 0.01


def test_no_lag_is_the_filter_and_a_full_lag_the_smoother(generator):
    observations, prior = chain(30, generator)
    first = cg.OneStepCGDA(Chain(1))
    for lag, exact in ((0, first.run), (10.0, first.smooth)):
        ours, exact = online(lag).run(observations, prior), exact(observations, prior)
        close(ours.mean[:, 0], exact.mean[:, 0], 1e-12)
        close(ours.variance[:, 0], exact.variance[:, 0], 1e-12)
    close(ours.mean, online(None).run(observations, prior).mean, 1e-12)


def test_a_longer_lag_comes_closer_to_the_offline_estimate(generator):
    observations, prior = chain(100, generator)
    offline = online(None).run(observations, prior).mean
    gaps = [(online(lag).run(observations, prior).mean - offline).norm() for lag in (0.1, 0.5, 1.5)]
    assert gaps[0] > 1.5 * gaps[1] > 2 * 1.5 * gaps[2]


def test_forward_paths_have_the_filters_mean_and_covariance(generator):
    observations, prior = chain(40, generator)
    method = online(0, members=4000)
    state = method.start(0.0, observations.values[0], prior, generator)
    paths = method.feed(state, observations[1:], lambda _: None).belief.paths[0]
    exact = method.first.run(observations, prior).at(-1)
    assert ((paths.mean(0) - exact.mean) / exact.variance.sqrt()).abs().max() < 0.06
    close(paths.T.cov(), exact.covariance, 0.07)


@pytest.mark.parametrize("lag", [0, 0.02])
def test_a_stream_holds_no_more_as_it_goes_and_can_be_stored(small_flow, generator, lag, tmp_path):
    flow, _, _, calibration = small_flow
    linear, prior, observations, _ = linear_twin(calibration, 60, 48, generator)
    first, models = cg.OneStepCGDA(linear), calibration.nonlinear_models(flow)
    method, means, sizes = cg.MultiStepCGDA(first, models, members=2, lag=lag), [], []
    state = method.start(0.0, observations.values[0], prior)
    for start in (1, 13, 25, 37):
        state = method.feed(state, observations[start : start + 12], lambda e: means.append(e.mean))
        cg.save(state, tmp_path / "state.npz")
        state = cg.load(tmp_path / "state.npz")
        sizes.append((tmp_path / "state.npz").stat().st_size)
    method.finish(state, lambda estimate: means.append(estimate.mean))
    close(torch.stack(means[-48:]), method.run(observations, prior).mean[1:], 1e-5)
    assert max(sizes) < 1.1 * sizes[0]
