"""The first step's covariance for scattered tracers, on data from its own model."""

import pytest
import torch
from helpers import close, linear_twin

import cgfilter as cg
from cgfilter.core.linalg.composites import ByScale
from cgfilter.core.linalg.matrices import Blocks, Dense, propagate
from cgfilter.qg import covariance_choice


def scores(method, observations, prior, truth, size):
    """The top layer's error, and its spread over that."""
    posterior = method.run(observations, prior, every=2)
    error = (posterior.mean - truth[::2])[15:, :size].norm()
    return error, posterior.variance[15:, :size].sum().sqrt() / error


@pytest.mark.parametrize(
    ("count", "dt", "split"), [(45, 0.004, False), (20, 0.004, True), (45, 0.1, True)]
)
def test_the_spread_is_the_error_and_that_is_near_the_exact_filters(
    small_flow, generator, monkeypatch, count, dt, split
):
    monkeypatch.setattr(covariance_choice, "_LARGE_SCALES", 112)
    model, prior, observations, truth = linear_twin(small_flow[3], count, 300, generator, dt)
    (error, ratio), (least, exact_ratio) = (
        scores(cg.OneStepCGDA(model, numerics=name), observations, prior, truth, len(model.modes))
        for name in ("fast", "exact")
    )
    assert error < 1.2 * least
    close(ratio, exact_ratio, 0.15)
    last = cg.OneStepCGDA(model).run(observations[:3], prior).at(-1)
    assert isinstance(last.matrix, ByScale) == split


def test_a_matrix_split_by_scale_is_the_matrix(generator):
    root = torch.randn(3, 7, 2, 2, dtype=torch.complex128, generator=generator)
    blocks = Blocks(root @ root.mH)
    split, vector = ByScale.of(blocks, 2, 4), torch.randn(3, 28, generator=generator).double()
    close(split.dense(), blocks.dense(), 1e-12)
    close(split.apply(vector), blocks.apply(vector), 1e-12)
    close(split.diagonal(), blocks.diagonal(), 1e-12)
    close(split.blocks(2, True).data, blocks.data, 1e-12)
    close(split.select(14, 28).dense(), blocks.dense()[:, 14:, 14:], 1e-12)
    close(split.root().dense() @ split.root().dense().mT, blocks.dense(), 1e-9)


def test_a_stream_of_few_tracers_can_be_stored_and_sampled(
    small_flow, generator, monkeypatch, tmp_path
):
    monkeypatch.setattr(covariance_choice, "_LARGE_SCALES", 112)
    model, prior, observations, _ = linear_twin(small_flow[3], 20, 24, generator)
    later = small_flow[3].nonlinear_models(small_flow[0])
    for lag in (0, 0.04):
        method, seen = cg.MultiStepCGDA(cg.OneStepCGDA(model), later, members=2, lag=lag), []
        state = method.start(0.0, observations.values[0], prior)
        cg.save(method.feed(state, observations[1:14], seen.append), tmp_path / "state.npz")
        state = method.feed(cg.load(tmp_path / "state.npz"), observations[14:], seen.append)
        method.finish(state, seen.append)
        close(seen[-1].mean, method.run(observations, prior).mean[-1], 1e-5)


def test_a_large_covariance_is_propagated_by_strips_as_a_whole(generator):
    blocks = Blocks(torch.randn(110, 2, 2, dtype=torch.complex128, generator=generator))
    root = torch.randn(2, 440, 20, dtype=torch.float64, generator=generator)
    moved = propagate(blocks, Dense(root @ root.mT), Blocks(0 * blocks.data)).data
    close(moved, blocks.dense() @ root @ (blocks.dense() @ root).mT, 1e-10)
