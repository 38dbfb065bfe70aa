"""The benchmark's baseline is the same filter as ours, and its cases do their work."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from helpers import close

import cgfilter as cg
from benchmarks import baseline, cases, small_models
from benchmarks.problem import DT, Problem

PROBLEM = Problem(radius=4, members=2, tracers=10)


def transcribed(model, mean, values):
    covariance = np.zeros((len(mean), len(mean)))
    for before, after in pairwise(values):
        mean, covariance = model.step(mean, covariance, before, after)
    return torch.from_numpy(mean), torch.from_numpy(covariance)


def test_the_numpy_first_step_is_the_euler_filter():
    model, observations, size = PROBLEM.linear, PROBLEM.twin(20)[0], len(PROBLEM.modes)
    prior = cg.Gaussian.diagonal(torch.zeros(2 * size, dtype=torch.complex128), 0.0)
    ours = cg.OneStepCGDA(model, numerics="euler").run(observations, prior)
    positions = observations.values.double().view(21, -1, 2).numpy()
    mean, _ = transcribed(baseline.FirstStep(model, DT), np.zeros(4 * size), positions)
    layers = torch.einsum("kij,jk->ik", model.eigenvectors, mean.view(2, -1)[:, :size])
    close(layers.flatten(), ours.mean[-1], 1e-9)


def test_the_numpy_second_step_is_the_euler_filter():
    model, observations, size = PROBLEM.nonlinear, PROBLEM.upper_layer(20), len(PROBLEM.modes)
    prior = cg.Gaussian.diagonal(torch.full((size,), 0.01j, dtype=torch.complex128), 0.0)
    ours = cg.OneStepCGDA(model, numerics="euler").run(observations, prior)
    start, path = baseline.whole_plane(prior.mean), baseline.whole_plane(observations.values)
    mean, covariance = transcribed(baseline.SecondStep(model, DT), start, path)
    close(mean[:size], ours.mean[-1], 1e-9)
    close(covariance.diagonal().real[:size], ours.variance[-1], 1e-9)


@pytest.mark.parametrize("case", [cases.one_step, cases.multi_step, cases.second_step_exact])
def test_a_case_settles_every_step_that_it_counts(case, monkeypatch):
    seen = []
    monkeypatch.setattr(cases, "_ignore", lambda estimate: seen.append(estimate.index))
    call, steps = case(PROBLEM)
    call()
    assert [index for index in seen if index] == list(range(1, steps + 1))


@pytest.mark.parametrize("model", [small_models.Ring, small_models.Dense, small_models.Constant])
def test_the_numpy_kalman_loop_is_our_filter_to_first_order(model):
    problem = small_models.Problem(model(4), 50)
    ours = problem.method.run(problem.observations, problem.prior)
    mean, variance = small_models.numpy_loop(problem.first_order, 50)[-1]
    np.testing.assert_allclose(mean, ours.mean[-1], atol=0.02)
    np.testing.assert_allclose(variance, ours.variance[-1], rtol=0.02)
