"""The usual failures of Kalman libraries, in float32."""

import pytest
import torch
from helpers import close, scatter
from hypothesis import given
from hypothesis import strategies as st

import cgfilter as cg
from cgfilter.core import linalg

NOISES = st.sampled_from([1e-6, 1e-3, 1.0, 1e4])
SEEDS = st.integers(0, 2**30)


def assert_positive(gaussian):
    covariance = gaussian.covariance.double()
    assert torch.equal(covariance, covariance.mT)
    scale = covariance.diagonal(dim1=-2, dim2=-1).sqrt().clamp(min=1e-30)
    assert torch.linalg.eigvalsh(covariance / scale[..., None] / scale[..., None, :]).min() >= 0


def assert_sound(method, observations, prior, generator):
    for posterior in (method.run(observations, prior), method.smooth(observations, prior)):
        for n in range(len(posterior)):
            assert_positive(posterior.at(n))
    assert method.sample(observations, prior, 3, generator).isfinite().all()
    assert method.log_likelihood(observations, prior).isfinite()


@given(NOISES, NOISES | st.just(0.0), st.sampled_from([0.0, 1e-12, 1.0, 1e8]), SEEDS)
def test_any_noise_and_prior(observed, hidden, variance, seed):
    generator = torch.Generator().manual_seed(seed)
    times = torch.arange(12) / 200
    observations = cg.Lorenz63().simulate([1.0], [1.0, 20.0], times, generator)[0]
    method = cg.OneStepCGDA(cg.Lorenz63(noise1=observed, noise2=hidden))
    assert_sound(method, observations, cg.Gaussian.diagonal([0.0, 0.0], variance), generator)


@given(
    st.sampled_from([1, 2, 60]),
    st.booleans(),
    NOISES,
    st.booleans(),
    st.sampled_from([None, cg.DenseCovariance(), cg.DenseCovariance(4), cg.PerModeCovariance(4)]),
    SEEDS,
)
def test_any_tracers(small_flow, count, coincident, noise, certain, form, seed):
    calibration, generator = small_flow[3], torch.Generator().manual_seed(seed)
    start = scatter(1, generator).repeat(count) if coincident else scatter(count, generator)
    observations = cg.Observations(torch.arange(10) / 256, start + 0.01 * torch.arange(10)[:, None])
    prior = calibration.climatology()
    prior = cg.Gaussian.diagonal(prior.mean, 0.0) if certain else prior
    method = cg.OneStepCGDA(calibration.linear_model(cg.Tracers(noise)), covariance=form)
    assert_sound(method, observations, prior, generator)


@torch.inference_mode()
def test_100_000_steps_in_float32(generator):
    """The path is one stretch of the attractor, run back and forth."""
    model, count = cg.Lorenz63(), 100_000
    path = model.simulate([1.0], [1.0, 20.0], torch.arange(1000) / 200, generator)[0].values
    values = torch.cat([path, path.flip(0)]).repeat(count // 2000, 1)
    observations = cg.Observations(torch.arange(count, dtype=torch.float64) / 200, values)
    prior = cg.Gaussian.diagonal([0.0, 0.0], 0.0)
    posterior = cg.OneStepCGDA(model).run(observations, prior, every=500)
    for n in range(len(posterior)):
        assert_positive(posterior.at(n))
    assert posterior.at(-1).sample(5, generator).isfinite().all()
    close(posterior.variance[-4:], posterior.variance[4:8], 1e-3)  # no drift in 48 periods


def test_a_wrong_constant_gain_cannot_blow_up(small_flow, generator):
    calibration = small_flow[3]
    prior = calibration.climatology()
    huge = cg.ConstantCovariance.of(cg.Gaussian.diagonal(prior.mean, 1e3))
    observations = cg.Observations(torch.arange(300) / 256, scatter(50, generator).expand(300, -1))
    posterior = cg.OneStepCGDA(calibration.linear_model(), covariance=huge).run(observations, prior)
    assert posterior.mean.abs().max() < 10


def test_divergence_is_an_error():
    observations = cg.Observations(torch.arange(40.0), torch.zeros(40, 1))
    with pytest.raises(cg.NumericalError, match="diverged"):
        cg.OneStepCGDA(cg.Dyad(damping2=-10.0)).run(observations, cg.Gaussian.diagonal([1.0], 1.0))


@pytest.mark.parametrize("noise", [1e-5, 0.1])
def test_large_updates_stay_positive_with_coincident_tracers(generator, noise):
    """At this size the products and solves go by panels."""
    modes, flow = cg.Modes(9), cg.QGFlow()
    ones = torch.ones(len(modes), 2)
    parameters = (flow.eigenmodes(modes)[1].cfloat(), ones, ones, 0 * ones, ones)
    model = cg.LinearEigenmodeLSM(modes, *parameters, tracers=cg.Tracers(noise))
    start = scatter(20, generator).repeat(10)
    observations = cg.Observations(torch.arange(5) / 256, start + 0.01 * torch.arange(5)[:, None])
    posterior = cg.OneStepCGDA(model, numerics="exact").run(observations, model.stationary())
    assert_positive(posterior.at(-1))


@pytest.mark.parametrize("onednn", sorted({False, torch.backends.mkldnn.is_available()}))
def test_the_kernels_for_large_matrices_agree_with_the_plain_ones(generator, onednn, monkeypatch):
    monkeypatch.setattr(linalg, "_ONEDNN", onednn)
    a, b = torch.randn(2, 1, 450, 450, generator=generator)
    covariance = b @ b.mT / 450 + torch.eye(450)
    factor = linalg.cholesky(covariance)
    close(factor @ factor.mT, covariance, 1e-4)
    close(linalg.divide(a, factor) @ factor.mT, a, 1e-4)
    close(linalg.sandwich(a, covariance), a @ covariance @ a.mT, 1e-4)
    both = torch.cat([a, b])
    close(linalg.symmetric_product(both, both, covariance), covariance - both @ both.mT, 1e-4)
    close(linalg.divide(both, factor) @ factor.mT, both, 1e-4)
