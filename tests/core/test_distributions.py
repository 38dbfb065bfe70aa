"""Gaussians, mixtures and their marginals."""

import numpy as np
import pytest
import torch
from helpers import close
from scipy import integrate, stats

import cgfilter as cg
from cgfilter.core.matrices import Blocks, Dense
from cgfilter.evaluation.views import FieldView


@pytest.fixture
def mixture(generator):
    """Three components over one layer of radius 1."""
    roots = torch.randn(3, 4, 4, dtype=torch.float64, generator=generator) / 4
    means = torch.randn(3, 2, dtype=torch.complex128, generator=generator)
    return cg.GaussianMixture(cg.Gaussian(means, roots @ roots.mT))


def test_a_mixture_agrees_with_its_samples(mixture, generator):
    modes, draws = cg.Modes(1), mixture.sample(200_000, generator)
    close(draws.mean(0), mixture.mean, 0.02)
    close(draws.var(0), mixture.variance, 0.02)
    weights = modes.point_weights([0.3, -2.4], [1.0, -2.4])
    values, marginal = (draws @ weights.T).real, mixture.marginal(weights)
    close(marginal.variance, values.var(0), 0.02)
    close(marginal.exceedance(0.5), (values > 0.5).double().mean(0), 0.02)
    close(marginal.cdf(values.quantile(0.8, 0)), torch.full((2,), 0.8), 0.01)
    close(FieldView(modes, 1).deviation(mixture)[0], modes.to_grid(draws[:4000]).std(0), 0.05)


def test_the_marginal_is_exact():
    means, deviations = np.array([-2.0, 0.5, 3.0]), np.array([0.3, 1.0, 0.1])
    marginal = cg.Marginal(torch.tensor(means)[:, None], torch.tensor(deviations)[:, None])
    law, x = stats.norm(means, deviations), np.linspace(-4, 4, 9)[:, None]
    close(marginal.density(torch.tensor(x))[:, 0], law.pdf(x).mean(1), 1e-12)
    assert marginal.exceedance(12.0).item() == pytest.approx(law.sf(12).mean(), rel=1e-9, abs=0)
    levels = torch.tensor([[1e-6], [0.3], [0.5], [0.999]], dtype=torch.float64)
    close(levels[:, 0], law.cdf(marginal.quantile(levels).numpy()).mean(1), 1e-10)
    below = integrate.quad(lambda v: law.cdf(v).mean() ** 2, -12, 0.7)[0]
    above = integrate.quad(lambda v: law.sf(v).mean() ** 2, 0.7, 12, points=[3])[0]
    assert marginal.crps(0.7).item() == pytest.approx(below + above, rel=1e-7)


def test_a_hermitian_covariance_is_that_of_a_circular_gaussian(generator):
    covariance = torch.tensor([[2, 1j], [-1j, 1]], dtype=torch.complex128)
    draws = cg.Gaussian(torch.zeros(2, dtype=torch.complex128), covariance).sample(
        100_000, generator
    )
    close(draws.T @ draws.conj() / len(draws), covariance, 0.02)
    assert (draws.T @ draws / len(draws)).abs().max() < 0.03


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_blocks_are_a_dense_matrix(dtype, generator):
    blocks = Blocks(torch.randn(5, 4, 3, 3, dtype=dtype, generator=generator))
    vector = torch.randn(5, blocks.size, dtype=torch.float64, generator=generator)
    dense, layer = Dense(blocks.dense()), blocks.size // 3
    close(blocks.apply(vector), dense.apply(vector), 1e-12)
    close(blocks.diagonal(), dense.diagonal(), 0)
    close(dense.blocks(3, dtype.is_complex).data, blocks.data, 1e-12)
    close(blocks.select(layer, 3 * layer).dense(), dense.data[:, layer:, layer:], 0)


@pytest.mark.parametrize(
    ("mean", "covariance", "message"),
    [
        ([0.0, 0.0], [1.0, 1.0], "Gaussian.diagonal"),
        ([0.0, 0.0], [[1.0, 2.0], [2.0, 1.0]], "negative eigenvalue"),
        ([0.0, 0.0], [[1.0, 0.5], [0.0, 1.0]], "not symmetric"),
        ([float("nan")], [[1.0]], "NaN"),
        (0.0, [[1.0]], "last axis"),
    ],
)
def test_a_bad_gaussian_is_refused(mean, covariance, message):
    with pytest.raises(cg.InputError, match=message):
        cg.Gaussian(mean, covariance)


def test_many_vectors_meet_a_batch_of_matrices_without_copying_them():
    """A copy for each vector would be 20 GB."""
    mean, covariance = torch.zeros(2, 500), torch.stack([torch.eye(500), 4 * torch.eye(500)])
    law = cg.Gaussian(mean, covariance).marginal(torch.eye(500).repeat(20, 1))
    close(law.variance, torch.tensor([[1.0], [4.0]]).expand(2, 10_000), 1e-5)
