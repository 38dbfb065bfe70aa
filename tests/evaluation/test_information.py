"""The relative entropy, against torch.distributions and closed forms."""

import math

import pytest
import torch
from helpers import close
from torch.distributions import MultivariateNormal, kl_divergence

import cgfilter as cg
from cgfilter.core import recorder
from cgfilter.evaluation import information


def random_gaussian(shape, dtype, generator, units=1.0):
    mean = torch.randn(shape, dtype=dtype, generator=generator)
    root = torch.randn(*shape, 2 * shape[-1] + 2, dtype=dtype, generator=generator)
    root = (root.mT * units).mT
    return cg.Gaussian(mean * units, root @ root.mH)


def divergence(*laws):
    return kl_divergence(*(MultivariateNormal(cg.to_real(g.mean), g.covariance) for g in laws))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("size", [1, 3, 20])
@pytest.mark.parametrize(("ours", "theirs"), [((), ()), ((2, 3), (3,)), ((), (4,))])
def test_gaussians_in_any_units(dtype, size, ours, theirs, generator):
    units = torch.logspace(-9, 9, size, dtype=torch.float64)
    law, prior = (random_gaussian((*b, size), dtype, generator, units) for b in (ours, theirs))
    found = cg.relative_entropy(law, prior)
    assert found.total.shape == torch.broadcast_shapes(ours, theirs)
    close(found.total, divergence(law, prior), 1e-9)
    shifted = cg.Gaussian(law.mean.expand(*found.total.shape, size), prior.matrix)
    close(found.signal, divergence(shifted, prior), 1e-9)


@pytest.fixture
def lorenz(generator):
    prior = cg.Gaussian.diagonal(torch.tensor([1.0, 25.0]).double(), 40.0)
    starts = prior.sample(3, generator)
    return cg.Lorenz63().simulate([1.0], starts, torch.arange(12) / 100, generator)[0], prior


def test_a_posterior_has_a_value_for_every_time(lorenz, monkeypatch):
    monkeypatch.setattr(information, "_CHUNK_ENTRIES", 60)
    method, prior = cg.OneStepCGDA(cg.Lorenz63()), lorenz[1]
    filtered, smoothed = method.run(*lorenz), method.smooth(*lorenz)
    found = cg.relative_entropy(filtered, prior)
    assert found.signal.shape == found.dispersion.shape == (12, 3)
    close(found.total, torch.stack([divergence(filtered.at(n), prior) for n in range(12)]), 1e-9)
    hindsight = torch.stack([divergence(smoothed.at(n), filtered.at(n)) for n in range(12)])
    close(cg.relative_entropy(smoothed, filtered).total, hindsight, 1e-9)
    layers = [prior.part(0, 1), prior.part(1, 2)]
    close(cg.relative_entropy(filtered, layers).total, found.total, 1e-12)


def test_covariances_that_were_not_kept_are_asked_for(lorenz, monkeypatch):
    monkeypatch.setattr(recorder, "_DISTRIBUTION_BYTES", 100)
    prior, seen = lorenz[1], []
    posterior = cg.OneStepCGDA(cg.Lorenz63()).run(
        *lorenz, callback=lambda estimate: seen.append(cg.relative_entropy(estimate, prior))
    )
    with pytest.raises(cg.InputError, match="callback"):
        cg.relative_entropy(posterior, prior)
    close(seen[-1].total, divergence(posterior.at(-1), prior), 1e-9)


@pytest.mark.parametrize(("weights", "mean", "variance"), [(None, 1, 5), ([3, 1], 0, 4)])
def test_a_mixture_counts_by_its_moments(weights, mean, variance):
    mixture = cg.GaussianMixture(cg.Gaussian.diagonal([[-1.0], [3.0]], 1.0), weights)
    found = cg.relative_entropy(mixture, cg.Gaussian.diagonal([0.0], 1.0))
    assert found.signal.item() == pytest.approx(mean**2 / 2)
    assert found.dispersion.item() == pytest.approx((variance - 1 - math.log(variance)) / 2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rank", "size"), [(1, 2), (2, 5), (15, 64)])
def test_a_singular_prior_counts_where_it_is_free(dtype, rank, size, generator):
    small = [random_gaussian((rank,), dtype, generator) for _ in range(2)]
    basis = torch.randn(size, rank, dtype=dtype, generator=generator)
    law, prior = (cg.Gaussian(basis @ g.mean, basis @ g.covariance @ basis.T) for g in small)
    close(cg.relative_entropy(law, prior).total, divergence(*small), 2e-3)
    assert cg.relative_entropy(prior, prior).total < 1e-4
    full = cg.Gaussian.diagonal(prior.mean + 1, 1.0)
    outside, certain = cg.relative_entropy(full, prior), cg.relative_entropy(prior, full)
    assert outside.signal == outside.dispersion == certain.dispersion == math.inf
    assert certain.signal.item() == pytest.approx(size / 2)


def test_a_variable_that_is_known_exactly():
    prior = cg.Gaussian.diagonal([0.0, 2.0], [1.0, 0.0])
    laws = cg.Gaussian.diagonal([[1.0, 2], [1, 2.1], [1, 2]], [[1.0, 0], [1, 0], [1, 1e-6]])
    found = cg.relative_entropy(laws, prior)
    assert found.signal.tolist() == [0.5, math.inf, 0.5]
    assert found.dispersion.tolist() == [0, 0, math.inf]


def test_what_cannot_be_compared_is_refused(lorenz):
    method = cg.OneStepCGDA(cg.Lorenz63())
    posterior = method.run(*lorenz)
    for prior, message in [
        (cg.Gaussian.diagonal([0.0], 1.0), "2 real variables, but the prior has 1 real"),
        (cg.Gaussian.diagonal([0j, 0j], 1.0), "2 complex"),
        (cg.Gaussian.diagonal(torch.zeros(12, 2), 1.0), "batch shape"),
        (method.run(*lorenz, every=2), "the times of the posterior"),
        (posterior.mean, "not a Tensor"),
    ]:
        with pytest.raises(cg.InputError, match=message):
            cg.relative_entropy(posterior, prior)
