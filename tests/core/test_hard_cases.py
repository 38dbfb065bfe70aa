"""Models that defeat the obvious ways to filter and smooth, each with its right values."""

import math

import mpmath
import numpy as np
import pytest
import torch
from joint_gaussian import Joint, assert_law, assert_paths, discrete_step
from scipy import linalg

import cgfilter as cg


class Linear(cg.ConditionalGaussianModel):
    """du1 = (A1 u2 + A0 u1) dt + 0.3 dW, du2 = (a1 u2 + a0 u1) dt + noise dW."""

    def __init__(self, A1, a1, noise, A0=0.0, a0=0.0):
        self.A1, self.a1, self.noise = (torch.tensor(np.array(x, float)) for x in (A1, a1, noise))
        self.A0, self.a0 = A0, a0

    def observed_drift(self, u1, u2, t):
        return u2 @ self.A1[:, None] + self.A0 * u1

    def hidden_drift(self, u1, u2, t):
        return u2 @ self.a1.T + self.a0 * u1

    def observed_noise(self, u1, t):
        return 0.3

    def hidden_noise(self, u1, t):
        return self.noise


def centred(size, variance=1.0):
    return cg.Gaussian.diagonal(torch.zeros(size, dtype=torch.float64), variance)


def record(model, u2, steps, dt):
    times = torch.arange(steps + 1, dtype=torch.float64) * dt
    u1, u2 = torch.ones(1, dtype=torch.float64), torch.tensor(u2, dtype=torch.float64)
    return model.simulate(u1, u2, times, torch.Generator().manual_seed(0))[0]


def streamed(method, observations, prior):
    """The law at each time from `start` and `step`."""
    times, values = observations.times.tolist(), observations.values
    state = method.start(times[0], values[0], prior)
    laws = [state.estimate.distribution]
    for time, value in zip(times[1:], values[1:], strict=True):
        state = method.step(state, time, value)
        laws.append(state.estimate.distribution)
    return laws


def textbook(model, observations, prior):
    """The filter's laws and the likelihood of a `Linear` model on an even clock, in NumPy."""
    path, (t, later) = observations.values[:, 0].numpy(), observations.times[:2]
    one = torch.ones(1, dtype=torch.float64)
    F, f, root, _ = discrete_step(model, one, prior.mean, t, float(later - t))
    laws, likelihood = [(prior.mean.numpy(), prior.covariance.numpy())], 0.0
    for u1, increment in zip(path, np.diff(path), strict=False):
        mean, R = F @ laws[-1][0] + f * u1, F @ laws[-1][1] @ F.T + root @ root.T
        gain, innovation = R[1:, 0] / R[0, 0], increment - mean[0]
        laws.append((mean[1:] + gain * innovation, R[1:, 1:] - R[0, 0] * np.outer(gain, gain)))
        likelihood -= 0.5 * (innovation**2 / R[0, 0] + math.log(2 * math.pi * R[0, 0]))
    return laws, likelihood


def assert_textbook(model, observations, prior):
    method, (laws, likelihood) = cg.OneStepCGDA(model), textbook(model, observations, prior)
    whole, stream = method.run(observations, prior), streamed(method, observations, prior)
    for n in range(0, len(observations), 10):
        assert_law(whole.at(n), laws[n])
        assert_law(stream[n], laws[n])
    assert method.log_likelihood(observations, prior).item() == pytest.approx(likelihood, abs=1e-6)


def assert_joint(model, observations, prior, tolerance=1e-6):
    """Filter, smoother, paths and likelihood are the joint Gaussian's. It returns the smoother."""
    method, joint = cg.OneStepCGDA(model), Joint(model, observations, prior)
    filtered, smoothed = method.run(observations, prior), method.smooth(observations, prior)
    steps = len(observations) - 1
    times = sorted({0, 1, 2, 3, *range(0, steps, max(steps // 5, 1)), steps})
    for n in times:
        assert_law(filtered.at(n), joint.given(n, n), tolerance)
        assert_law(smoothed.at(n), joint.given(steps, n), tolerance)
    paths = method.sample(observations, prior, 1000, torch.Generator().manual_seed(1))
    assert_paths(paths[times], *joint.root_given(steps, *times))
    likelihood = method.log_likelihood(observations, prior).item()
    assert likelihood == pytest.approx(joint.log_likelihood(), abs=tolerance)
    return smoothed


@pytest.mark.parametrize("size", [7, 8, 9, 12])
def test_one_observation_of_many_similar_variables(size):
    model = Linear(np.full(size, 1 / size), -np.diag(np.linspace(0.5, 3, size)), 0.7, A0=-1.0)
    observations = record(model, [0.0] * size, 1000, 0.01)
    assert_textbook(model, observations, centred(size))
    assert_joint(model, observations[:61], centred(size))


class Roessler(cg.ConditionalGaussianModel):
    def __init__(self, noise):
        self.noise = noise

    def observed_drift(self, u1, u2, t):
        return -u2.sum(-1, keepdim=True)

    def hidden_drift(self, u1, u2, t):
        y, z = u2[..., :1], u2[..., 1:]
        return torch.cat([u1 + 0.2 * y, 0.2 + z * (u1 - 5.7)], -1)

    def observed_noise(self, u1, t):
        return 0.1

    def hidden_noise(self, u1, t):
        return self.noise


def test_roessler_without_hidden_noise():
    observations, prior = record(Roessler(0.0), [-6.0, 0.2], 300, 0.03), centred(2, 10.0)
    smoothed = assert_joint(Roessler(0.0), observations, prior)
    nearly = cg.OneStepCGDA(Roessler(1e-8)).smooth(observations, prior)
    deviation = smoothed.variance[0].sqrt()
    assert ((smoothed.mean[0] - nearly.mean[0]).abs() < 1e-3 * deviation).all()
    assert abs(smoothed.mean[0, 1] - 0.2) < 3 * deviation[1] < 1


def test_the_smoother_where_the_forecast_covariance_collapses():
    model = Linear([1, 0.3], [[-5, 4], [4, -5]], 0.0)
    smoothed = assert_joint(model, record(model, [1.0, -0.5], 100, 0.1), centred(2))
    assert smoothed.variance[0].tolist() == pytest.approx([0.467, 0.627], abs=5e-4)


@pytest.mark.parametrize("variance", [1e9, 1e12, 1e15])
def test_a_trend_and_a_season_from_a_wide_prior(variance):
    drift = linalg.block_diag([[0, 1], [0, 0]], [[0, 2 * np.pi], [-2 * np.pi, 0]])
    model = Linear([1, 0, 1, 0], drift, [0.1, 0.01, 0.05, 0.05])
    observations = record(model, [2.0, 0.3, 1.0, 0.0], 100, 0.1)
    smoothed = assert_joint(model, observations, centred(4, variance), 1e-4)
    narrower = cg.OneStepCGDA(model).smooth(observations, centred(4, 1e6))
    torch.testing.assert_close(smoothed.variance, narrower.variance, rtol=1e-4, atol=0)


def assert_one_step(model, length, increment, prior, first, last, likelihood):
    """The laws at the `first` and `last` time of a single step, given its increment."""
    method, observations = cg.OneStepCGDA(model), cg.Observations([0, length], [[0.0], [increment]])
    smoothed = method.smooth(observations, prior)
    assert_law(method.run(observations, prior).at(1), last)
    assert_law(streamed(method, observations, prior)[1], last)
    assert_law(smoothed.at(0), first)
    assert_law(smoothed.at(1), last)
    assert method.log_likelihood(observations, prior).item() == pytest.approx(likelihood, abs=1e-6)
    paths = method.sample(observations, prior, 2000, torch.Generator().manual_seed(0))
    for drawn, (mean, covariance) in zip(paths, (first, last), strict=True):
        assert_paths(drawn[None], mean, np.linalg.cholesky(covariance))


@pytest.mark.parametrize("length", [10, 30, 60])
def test_one_long_step_of_a_growing_variable(length):
    """u2(T) is the increment plus the rest u2(0) + W2(T) - 0.3 W1(T), which does not grow."""
    growth, increment = math.exp(length), 3.0
    rest = 1 + length + 0.3**2 * length
    end_with_rest = 2 * growth - 1
    spread = (1.5 * growth**2 - 0.5) - 2 * end_with_rest + rest  # the increment's variance

    def given(variance, covariance, shift):
        mean = shift + covariance / spread * increment
        return np.array([mean]), np.array([[variance - covariance**2 / spread]])

    first, last = given(1, growth - 1, 0), given(rest, end_with_rest - rest, increment)
    assert last[1].item() == pytest.approx(1.09 * length - 5 / 3, abs=0.01)  # 31.03 at 30
    likelihood = -0.5 * (increment**2 / spread + math.log(2 * math.pi * spread))
    assert_one_step(Linear([1], [[1]], 1.0), length, increment, centred(1), first, last, likelihood)


@mpmath.workdps(150)
def in_many_digits(model, length, increment, variance):
    """Both laws and the likelihood of one step from 0, by Van Loan's block exponential."""
    n = len(model.a1)
    drift = np.pad(torch.cat([model.A1[None], model.a1]).numpy(), [(0, 0), (1, 0)])
    noise = np.diag(np.r_[0.3, model.noise.expand(n).numpy()] ** 2)
    block = np.block([[-drift, noise], [0 * noise, drift.T]])
    whole = np.array(mpmath.expm(mpmath.matrix(block.tolist()) * length).tolist())
    flow = whole[n + 1 :, n + 1 :].T
    loading = np.vstack([flow[:, 1:], np.eye(n)])
    joint = variance * loading @ loading.T  # of the increment, the end and the start
    joint[: n + 1, : n + 1] += flow @ whole[: n + 1, n + 1 :]
    spread, cross = joint[0, 0], joint[1:, 0]
    mean = (cross * increment / spread).astype(float)
    covariance = (joint[1:, 1:] - np.outer(cross, cross) / spread).astype(float)
    likelihood = -0.5 * float(increment**2 / spread + mpmath.log(2 * mpmath.pi * spread))
    return (mean[n:], covariance[n:, n:]), (mean[:n], covariance[:n, :n]), likelihood


@pytest.mark.parametrize("length", [10, 30, 60])
@pytest.mark.parametrize(
    "drift", [[[1, 0.5], [0, -1]], [[0.5, 1], [0.75, -0.5]]], ids=["triangular", "dense"]
)
def test_one_long_step_of_a_growing_and_a_decaying_variable(drift, length):
    model = Linear([1, 0.3], drift, [1.0, 0.5])
    assert_one_step(model, length, 3.0, centred(2), *in_many_digits(model, length, 3.0, 1.0))


@pytest.mark.parametrize(("noise", "variance"), [(0.0, 1.0), (0.0, 1e12), (0.5, 1e12)])
def test_the_joint_gaussian_itself_is_right_on_a_stiff_step(noise, variance):
    model = Linear([1, 0.3], [[-50, 49], [49, -50]], [noise, 0.0])
    joint = Joint(model, cg.Observations([0, 2], [[0.0], [3.0]]), centred(2, variance))
    *laws, likelihood = in_many_digits(model, 2, 3.0, variance)
    for n, expected in enumerate(laws):
        assert_law(cg.Gaussian(*joint.given(1, n)), expected, 1e-8)
    assert joint.log_likelihood() == pytest.approx(likelihood, abs=1e-10)


@pytest.mark.parametrize("dt", [0.02, 0.2])
def test_a_stable_system_whose_noiseless_hidden_variable_grows_by_itself(dt, generator):
    model, prior = Linear([1], [[1]], 0.0, A0=-3.0, a0=-4.0), centred(1)
    observations, method = record(model, [0.5], 2100, dt), cg.OneStepCGDA(model)
    assert_textbook(model, observations, prior)
    # The last value fixes the whole path, and backward in time that is a stable recursion.
    mean, variance = (part.item() for part in textbook(model, observations, prior)[0][-1])
    laws, growth = [(mean, variance)], math.exp(dt)
    for u1 in observations.values[:-1, 0].flip(0).tolist():
        mean, variance = (mean - model.a0 * u1 * (growth - 1)) / growth, variance / growth**2
        laws.append((mean, variance))
    means, variances = np.array(laws[::-1]).T
    smoothed = method.smooth(observations, prior)
    np.testing.assert_allclose(smoothed.mean[:, 0], means, atol=1e-6)
    np.testing.assert_allclose(smoothed.variance[:, 0], variances, rtol=1e-6, atol=1e-12)
    paths = method.sample(observations, prior, 20, generator)[..., 0].numpy()
    assert (np.abs(paths.T - means) < 6 * np.sqrt(variances) + 1e-6).all()


def test_paths_from_the_covariance_of_16_draws_in_64_dimensions(generator):
    draws = torch.randn(16, 64, dtype=torch.float64, generator=generator)
    model = Linear(np.full(64, 1 / 8), -np.diag(np.linspace(0.5, 3, 64)), 0.7)
    prior = cg.Gaussian(draws.mean(0), draws.T.cov())
    assert_joint(model, record(model, draws[0].tolist(), 5, 0.05), prior)


class Tidy(cg.ConditionalGaussianModel):
    def observed_drift(self, u1, u2, t):
        return (2 * u2).sum(-1, keepdim=True) - (u1 + 1) + (t - 1).sin()

    def hidden_drift(self, u1, u2, t):
        return -2 * u2 + (u1 + 1).cos() * (t - 1)

    def observed_noise(self, u1, t):
        return 0.5 + 0.1 * (u1 + 1).sin() * (t - 1).cos()

    def hidden_noise(self, u1, t):
        return 0.7 + 0.1 * (u1 + 1).cos() * (t - 1).sin()


class InPlace(cg.ConditionalGaussianModel):
    """`Tidy`, with its arguments as scratch space."""

    def observed_drift(self, u1, u2, t):
        t -= 1
        u1 += 1
        u2 *= 2
        return u2.sum(-1, keepdim=True) - u1 + t.sin()

    def hidden_drift(self, u1, u2, t):
        t -= 1
        u1 += 1
        u2 *= -2
        return u2 + u1.cos() * t

    def observed_noise(self, u1, t):
        t -= 1
        u1 += 1
        return 0.5 + 0.1 * u1.sin() * t.cos()

    def hidden_noise(self, u1, t):
        t -= 1
        u1 += 1
        return 0.7 + 0.1 * u1.cos() * t.sin()


def _seed():
    return torch.Generator().manual_seed(0)


CALLS = {
    "run": lambda method, *given: method.run(*given).mean,
    "smooth": lambda method, *given: method.smooth(*given).mean,
    "sample": lambda method, *given: method.sample(*given, 2, _seed()),
    "likelihood": lambda method, *given: method.log_likelihood(*given),
    "stream": lambda method, *given: streamed(method, *given)[-1].mean,
    "simulate": lambda method, seen, prior: method.model.simulate(
        seen.values[0], prior.mean, seen.times, _seed()
    )[1],
    "multi-step": lambda method, seen, prior: (
        cg.MultiStepCGDA(method, method.model, members=2).run(seen, [prior, prior]).mean
    ),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("exact_steps", [True, False])
def test_a_model_that_changes_its_arguments_in_place_harms_nothing(call, exact_steps):
    results = []
    for model in (Tidy(), InPlace()):
        model.exact_steps = exact_steps
        observations, prior = record(Tidy(), [0.5], 12, 0.1), cg.Gaussian(np.ones(1), np.eye(1))
        inputs = (observations.times, observations.values, prior.mean)
        copies = [tensor.clone() for tensor in inputs]
        results.append(CALLS[call](cg.OneStepCGDA(model), observations, prior))
        assert all(map(torch.equal, inputs, copies))
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-9)


class Summed(cg.ConditionalGaussianModel):
    def __init__(self, matrix, noise):
        self.matrix, self.noise = matrix, noise

    def observed_drift(self, u1, u2, t):
        return u2.sum(-1, keepdim=True)

    def hidden_drift(self, u1, u2, t):
        return u2 @ self.matrix.T

    def observed_noise(self, u1, t):
        return 0.3

    def hidden_noise(self, u1, t):
        return self.noise


@pytest.mark.parametrize(
    ("rates", "noise", "variance"),
    [
        ([1, 1, 1], [0, 1, 0], [0, 1, 1]),
        ([300, 1, 30], [0, 0, 0], [1, 1, 1]),
        ([0, 1, 3], [0.1, 0.1, 0.1], [1e9, 1e9, 1e9]),
    ],
    ids=["no variance", "collapsing", "wide"],
)
def test_derivatives_by_couplings_that_are_zero(rates, noise, variance, generator):
    rates, noise, variance = torch.tensor([rates, noise, variance], dtype=torch.float64)
    coupling = torch.randn(3, 3, generator=generator, dtype=torch.float64)
    values = 0.1 * torch.randn(30, 1, generator=generator, dtype=torch.float64).cumsum(0)
    record = cg.Observations(torch.arange(30).double() / 10, values)
    prior = cg.Gaussian.diagonal(torch.ones(3).double(), variance)

    def results(strength):
        method = cg.OneStepCGDA(Summed(strength * coupling - rates.diag(), noise))
        smoothed = method.smooth(record, prior)
        return method.log_likelihood(record, prior), (smoothed.mean**2 + smoothed.variance).sum()

    zero, step = torch.zeros((), dtype=torch.float64, requires_grad=True), 1e-4
    (likelihood, moments), above, below = results(zero), results(step), results(-step)
    (slope,) = torch.autograd.grad(likelihood, zero, create_graph=True)
    found = [
        slope,
        *torch.autograd.grad(slope, zero, retain_graph=True),
        *torch.autograd.grad(moments, zero),
    ]
    expected = [
        (above[0] - below[0]) / (2 * step),
        (above[0] + below[0] - 2 * likelihood) / step**2,
        (above[1] - below[1]) / (2 * step),
    ]
    assert [x.item() for x in found] == pytest.approx([x.item() for x in expected], 1e-3, 1e-5)
