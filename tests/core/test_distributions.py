"""Gaussians, mixtures and their marginals."""

import numpy as np
import pytest
import torch
from helpers import close
from scipy import integrate, stats

import cgfilter as cg
from cgfilter.core.linalg.matrices import Blocks, Dense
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


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("units", [(1, 1, 1), (1e3, 1, 1), (1e9, 1e-3, 10), (1, 1e-8, 1e-8)])
def test_a_covariance_is_judged_alike_in_any_units(units, dtype, generator):
    scale = torch.tensor(units, dtype=dtype).outer(torch.tensor(units, dtype=dtype))

    def law(correlation):
        covariance = torch.as_tensor(correlation, dtype=dtype) * scale
        return cg.Gaussian(torch.zeros(3, dtype=dtype), covariance)

    with pytest.raises(cg.InputError, match="negative eigenvalue"):
        law([[1, 0, 0], [0, 1, 2], [0, 2, 1]])
    with pytest.raises(cg.InputError, match="negative eigenvalue"):
        law([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    with pytest.raises(cg.InputError, match="not symmetric"):
        law([[1, 0, 0], [0, 1, 0.5], [0, 0, 1]])
    for singular in (
        torch.ones(3, 3) - 1e-5 * (dtype == torch.float32) * torch.eye(3),
        torch.tensor([1.0, 0, 1]).diag(),
    ):
        close(law(singular).covariance / scale, singular, 1e-4)
        assert law(singular).sample(2, generator).isfinite().all()


@pytest.mark.parametrize(
    "covariance",
    [
        [[1e6, 0], [0, -1e-3]],
        [[1e6, 1e-2], [1e-2, 0]],
        [[[1e9, 0], [0, 1e9]], [[1, 2], [2, 1]]],
    ],
)
def test_a_large_variance_hides_no_fault_beside_it(covariance):
    with pytest.raises(cg.InputError, match="negative eigenvalue"):
        cg.Gaussian(torch.zeros(2), torch.tensor(covariance))


def test_what_rounding_leaves_of_a_known_variable_is_dropped_with_a_warning():
    covariance = torch.tensor([[2, 1e-16], [0, -2e-16]], dtype=torch.float64)
    with pytest.warns(RuntimeWarning, match="taken for zero"):
        law = cg.Gaussian(torch.zeros(2, dtype=torch.float64), covariance)
    assert law.covariance.tolist() == [[2, 0], [0, 0]]


def test_a_weight_counts_as_repeating_a_member(mixture, generator, tmp_path):
    members, again = mixture.components, [0, 0, 0, 2]
    repeated = cg.GaussianMixture(cg.Gaussian(members.mean[again], members.covariance[again]))
    cg.save(cg.GaussianMixture(members, [3, 0, 1]), tmp_path / "law.npz")
    weighted = cg.load(tmp_path / "law.npz")
    close(weighted.mean, repeated.mean, 1e-12)
    close(weighted.variance, repeated.variance, 1e-12)
    draws = weighted.sample(50_000, generator)
    close(draws.mean(0), repeated.mean, 0.03)
    close(draws.var(0), repeated.variance, 0.03)
    a, b = (law.marginal(torch.eye(2)) for law in (weighted, repeated))
    close(a.mean, b.mean, 1e-12)
    close(a.variance, b.variance, 1e-12)
    values = torch.tensor([[0.1], [0.4], [0.8]])
    for name in ("density", "cdf", "exceedance", "quantile", "crps"):
        close(getattr(a, name)(values), getattr(b, name)(values), 1e-10)


def test_each_record_of_a_batch_has_its_own_weights(generator):
    members = cg.Gaussian.diagonal(torch.arange(6.0).view(3, 2, 1), 0.0)
    law = cg.GaussianMixture(members, [[0, 1], [0, 0], [1, 0]])
    close(law.mean, [[4.0], [1.0]], 0)
    close(law.sample(5, generator), law.mean.expand(5, 2, 1), 1e-6)
    close(law.marginal(torch.ones(1, 1)).crps(0.0), law.mean, 1e-6)


@pytest.mark.parametrize("weights", [[1, 1], [1, -1, 1], [0, 0, 0], [1, float("nan"), 1], 1.0])
def test_bad_weights_are_refused(mixture, weights):
    with pytest.raises(cg.InputError, match="weights"):
        cg.GaussianMixture(mixture.components, weights)


def test_the_crps_of_many_members_is_that_of_the_gaussian_they_make():
    means = torch.tensor(stats.norm.ppf((np.arange(1500) + 0.5) / 1500))[:, None] * 0.6
    one = cg.Marginal(0 * means[:1], torch.ones_like(means[:1]))
    close(cg.Marginal(means, torch.full_like(means, 0.8)).crps(0.5), one.crps(0.5), 1e-3)
