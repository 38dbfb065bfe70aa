"""Filter, smoother, sampler and likelihood against the brute-force joint Gaussian."""

import math

import numpy as np
import pytest
import torch
from helpers import close, linear_twin, scatter
from joint_gaussian import Joint, case

import cgfilter as cg
from cgfilter.core.kalman import backward, riccati
from cgfilter.core.kalman.exact import chunk as chunks
from cgfilter.core.kalman.exact import tape
from cgfilter.core.tensors import to_real
from cgfilter.filters import whole_record

DTYPES = pytest.mark.parametrize(
    "dtype", [torch.float64, torch.complex128], ids=["real", "complex"]
)


@DTYPES
@pytest.mark.parametrize("noise", ["diagonal", "full", "shared"])
@pytest.mark.parametrize("gaps", [False, True], ids=["whole", "gaps"])
@pytest.mark.parametrize("chunk", [3, 7])
def test_filter_smoother_and_likelihood_are_the_joint_gaussians(
    dtype, noise, gaps, chunk, device, monkeypatch
):
    monkeypatch.setattr(chunks, "_LONGEST", chunk)
    model, observations, prior = case(dtype, noise, gaps)
    joint, method = Joint(model, observations, prior), cg.OneStepCGDA(model, numerics="exact")
    vars(model).update({k: v.to(device) for k, v in vars(model).items() if k != "noise"})
    observations = cg.Observations(observations.times, observations.values.to(device))
    prior = cg.Gaussian(prior.mean.to(device), prior.covariance)
    filtered, smoothed = method.run(observations, prior), method.smooth(observations, prior)
    for n in range(len(observations)):
        for posterior, steps in ((filtered, n), (smoothed, len(observations))):
            mean, covariance = joint.given(steps, n)
            close(to_real(posterior.mean[n]), mean, 1e-9)
            close(posterior.at(n).covariance, covariance, 1e-9)
            close(posterior.variance[n], covariance.diagonal().reshape(2, -1).sum(1), 1e-9)
    close(method.log_likelihood(observations, prior), joint.log_likelihood(), 1e-9)


@DTYPES
def test_paths_have_the_smoothers_mean_variance_and_lag_covariance(dtype, generator):
    model, observations, prior = case(dtype, "shared", gaps=True)
    count = 40_000
    paths = to_real(cg.OneStepCGDA(model).sample(observations, prior, count, generator))
    paths = paths.transpose(0, 1).flatten(1)
    mean, covariance = Joint(model, observations, prior).given(8, *range(8))
    scale = np.sqrt(covariance.diagonal())
    assert np.abs((paths.mean(0).numpy() - mean) / scale).max() < 4.5 / math.sqrt(count)
    miss = (paths.T.cov().numpy() - covariance) / np.outer(scale, scale)
    assert np.abs(miss).max() < 4.5 * math.sqrt(2 / count)


@DTYPES
def test_simulation_follows_the_same_discrete_model(dtype, generator):
    model, observations, prior = case(dtype, "shared")
    count, u1 = 40_000, observations.values[0]
    start = prior.sample(count, generator)
    seen, hidden = model.simulate(u1, start, observations.times[:2], generator)
    drawn = to_real(torch.cat([seen.values[1] - u1, hidden[1]], -1)).numpy()
    joint = Joint(model, observations[:2], prior)
    loading = np.concatenate([joint.loading, joint.states[1][1]])
    covariance = loading @ loading.T
    scale = np.sqrt(covariance.diagonal())
    assert np.abs((drawn.mean(0) - np.r_[joint.expected, joint.states[1][0]]) / scale).max() < 0.02
    assert np.abs((np.cov(drawn.T) - covariance) / np.outer(scale, scale)).max() < 0.03


@DTYPES
def test_a_batch_is_its_members_one_by_one(dtype):
    model, _, prior = case(dtype, "shared")
    records = [case(dtype, "shared", gaps=seed == 1, seed=seed)[1] for seed in range(6)]
    times, method = records[0].times, cg.OneStepCGDA(model)
    batch = cg.Observations(times, torch.stack([r.values for r in records], 1).view(8, 2, 3, -1))
    for call in (method.run, method.smooth):
        alone = [call(cg.Observations(times, r.values), prior) for r in records]
        close(call(batch, prior).mean.flatten(1, 2), torch.stack([p.mean for p in alone], 1), 1e-12)
        close(call(batch, prior).variance[:, 1, 2], alone[5].variance, 1e-12)
    last = method.log_likelihood(cg.Observations(times, records[5].values), prior)
    close(method.log_likelihood(batch, prior)[1, 2], last, 1e-12)


@pytest.mark.parametrize("exact_steps", [True, False])
def test_checkpoints_change_nothing(monkeypatch, exact_steps):
    model, times = cg.Lorenz63(), torch.arange(120) / 200
    model.exact_steps = exact_steps
    monkeypatch.setattr(chunks, "_LONGEST", 37)
    generator = torch.Generator().manual_seed(0)
    observations = model.simulate(torch.ones(1).double(), torch.ones(2), times, generator)[0]
    method, prior = cg.OneStepCGDA(model), cg.Gaussian.diagonal(torch.zeros(2), 1.0)

    def both():
        paths = method.sample(observations, prior, 2, torch.Generator().manual_seed(1))
        return paths, method.smooth(observations, prior).variance

    whole = both()
    monkeypatch.setattr(backward, "_TAPE_BYTES", 1)
    monkeypatch.setattr(tape, "_KEPT_BYTES", 1)
    assert all(map(torch.equal, whole, both()))


def test_the_likelihoods_gradient_is_its_slope(generator, monkeypatch):
    monkeypatch.setattr(chunks, "_LONGEST", 60)
    times, one = torch.arange(100) / 100, torch.ones(1, dtype=torch.float64)
    observations = cg.Dyad().simulate(one, one, times, generator)[0]

    def likelihood(values):
        model = cg.Dyad(coupling=values[0], sigma1=values[1], sigma2=values[2])
        return cg.OneStepCGDA(model).log_likelihood(observations, cg.Gaussian(values[3:], [[1.0]]))

    values = torch.tensor([1.0, 0.6, 1.5, 0.2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(likelihood, values, fast_mode=True)
    assert torch.autograd.gradgradcheck(likelihood, values, fast_mode=True)


def test_the_likelihood_is_differentiable_in_the_flows_parameters(
    small_flow, generator, monkeypatch
):
    monkeypatch.setattr(whole_record, "_STEPS_AT_ONCE", 4)
    _, _, psi, calibration = small_flow
    modes, calibration = cg.Modes(2), calibration.to("cpu", torch.float64)
    upper = cg.Observations(torch.arange(10) / 256, psi[:10, 0, :6].to(torch.complex128))
    tracks = linear_twin(calibration, 3, 10, generator)[2]
    fixed = calibration.linear_model()

    def likelihood(values):
        flow = cg.QGFlow(values[0], drag=values[1], topography=lambda x, y: values[2] * x.cos())
        nonlinear = cg.OneStepCGDA(cg.QGConditionalGaussian(flow, modes, values[3], 0.5))
        linear = cg.LinearEigenmodeLSM(
            modes, fixed.eigenvectors[:6], values[4] * fixed.gamma[:6], fixed.omega[:6],
            fixed.forcing[:6], fixed.sigma[:6], tracers=cg.Tracers(values[3]),
        )  # fmt: skip
        first = nonlinear.log_likelihood(upper, cg.Gaussian.diagonal(psi[0, 1, :6], 0.01))
        return first + cg.OneStepCGDA(linear).log_likelihood(tracks, linear.stationary())

    values = torch.tensor([22, 9, 40, 0.5, 1], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(likelihood, values, fast_mode=True, rtol=1e-4)


def test_inflation_is_a_larger_observation_noise(generator):
    observations = cg.Dyad().simulate(
        [1.0], torch.zeros(1).double(), torch.arange(30) / 64, generator
    )[0]
    prior = cg.Gaussian.diagonal([0.0], 1.0)
    inflated, noisier = cg.OneStepCGDA(cg.Dyad(), inflation=9), cg.OneStepCGDA(cg.Dyad(sigma1=1.5))
    close(inflated.run(observations, prior).mean, noisier.run(observations, prior).mean, 1e-12)
    close(*(method.log_likelihood(observations, prior) for method in (inflated, noisier)), 1e-12)


def test_many_more_observations_than_variables_give_the_same_update(generator):
    root, observation, residual = (
        torch.randn(shape, dtype=torch.float64, generator=generator)
        for shape in ((9, 9), (600, 6), 600)
    )
    covariance, gain = riccati.condition(root @ root.T, observation)
    expected, expected_gain, _ = riccati._condition(root @ root.T, observation)
    close(covariance, expected, 1e-9)
    for ours, theirs in zip(gain, expected_gain, strict=True):
        close(ours(residual), theirs(residual), 1e-9)


def test_a_stiff_hidden_equation_is_solved_exactly():
    model = cg.Dyad(coupling=0.0, damping2=500.0, forcing2=1000.0)
    observations = cg.Observations([0.0, 3.0], [[1.0], [1.0]])
    posterior = cg.OneStepCGDA(model).run(observations, cg.Gaussian.diagonal([7.0], 1.0))
    assert posterior.mean[1].item() == pytest.approx(2, rel=1e-5)
    assert posterior.variance[1].item() == pytest.approx(2**2 / (2 * 500), rel=1e-4)


@pytest.mark.parametrize("noise", ["diagonal", "shared"])
def test_euler_converges_to_the_exact_filter_and_smoother(noise):
    model, _, prior = case(torch.float64, noise)
    misses = []
    for steps in (50, 200):
        times = torch.linspace(0, 0.1, steps + 1, dtype=torch.float64)
        observations = cg.Observations(
            times, torch.outer(times, torch.tensor([3.0, -2, 1]).double())
        )
        euler, exact = (cg.OneStepCGDA(model, numerics=name) for name in ("euler", "exact"))
        pairs = [
            (getattr(m, call)(observations, prior) for m in (euler, exact))
            for call in ("run", "smooth")
        ]
        misses.append(
            [
                (a.mean - b.mean).abs().max() + (a.variance - b.variance).abs().max()
                for a, b in pairs
            ]
        )
    assert torch.allclose(
        torch.tensor(misses[0]) / torch.tensor(misses[1]), torch.tensor(4.0).double(), rtol=0.25
    )


@pytest.mark.parametrize("model", [cg.Dyad(), cg.Lorenz63()], ids=["dyad", "lorenz"])
def test_intervals_cover_90_percent_of_the_models_own_data(model, generator):
    size = 1 if isinstance(model, cg.Dyad) else 2
    prior = cg.Gaussian.diagonal(torch.ones(size), 1.0)
    times = torch.arange(150) / 100
    observations, truth = model.simulate(
        torch.ones(1), prior.sample(400, generator), times, generator
    )
    method = cg.OneStepCGDA(model)
    for posterior in (method.run(observations, prior), method.smooth(observations, prior)):
        inside = (posterior.mean - truth).abs() < 1.6449 * posterior.variance.sqrt()
        assert 0.88 < inside.float().mean() < 0.92


@pytest.mark.parametrize(("numerics", "count"), [("exact", 16), ("fast", 16), ("fast", 256)])
def test_intervals_cover_90_percent_of_the_linear_flow(small_flow, generator, numerics, count):
    model, runs = small_flow[3].linear_model(), 24
    prior, positions = model.stationary(), scatter(runs * count, generator).view(runs, -1)
    times = torch.arange(40) / 256
    observations, truth = model.simulate(positions, prior.sample(runs, generator), times, generator)
    posterior = cg.OneStepCGDA(model, numerics=numerics).run(observations, prior, every=3)
    weights = small_flow[1].point_weights(torch.arange(40.0), torch.arange(40.0) * 0.7, 0, 2)
    ranks = [
        posterior.at(n).marginal(weights).cdf((truth[3 * n] @ weights.T).real) for n in range(3, 14)
    ]
    assert 0.88 < ((torch.stack(ranks) - 0.5).abs() < 0.45).float().mean() < 0.92
