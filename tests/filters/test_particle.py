"""ParticleCGDA against the exact Kalman filter of a linear model, and against its own limits."""

import math
import warnings

import numpy as np
import pytest
import torch
from helpers import close, metrics
from joint_gaussian import case, pairs
from scipy import linalg, stats

import cgfilter as cg

STEP = 0.05
PRIOR = cg.Gaussian.diagonal([0.0], 1.0)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Linear(cg.ConditionalGaussianModel):
    """dz = J z dt + S dW for z = (u1, u2), with two variables of each kind and shared noise."""

    def __init__(self, dtype):
        generator = torch.Generator().manual_seed(1)
        self.J, self.S = 0.6 * torch.randn(2, 4, 4, dtype=dtype, generator=generator)
        self.J, self.S = self.J - torch.eye(4), self.S.tril() / 2 + 0.6 * torch.eye(4)

    def observed_drift(self, u1, u2, t):
        return u1 @ self.J[:2, :2].T + u2 @ self.J[:2, 2:].T

    def hidden_drift(self, u1, u2, t):
        return u1 @ self.J[2:, :2].T + u2 @ self.J[2:, 2:].T

    def observed_noise(self, u1, t):
        return cg.FullNoise(self.S[:2, :2])

    def hidden_noise(self, u1, t):
        return cg.FullNoise(self.S[2:, 2:])

    def shared_noise(self, u1, t):
        return cg.FullNoise(self.S[2:, :2])

    def one_step(self):
        """F and Q of z over STEP, with u1 held in the drifts, as real matrices."""
        J, S = self.J.numpy(), self.S.numpy()
        if np.iscomplexobj(J):
            J, S = (np.kron(a.real, np.eye(2)) + np.kron(a.imag, [[0, -1], [1, 0]]) for a in (J, S))
            S = S / math.sqrt(2)
        n = len(J)
        free, zero = J * (np.arange(n) >= n // 2), 0 * J
        F = linalg.expm(np.block([[free, J - free], [zero, zero]]) * STEP)
        E = linalg.expm(np.block([[free, S @ S.T], [zero, -free.T]]) * STEP)
        return F[:n, :n] + F[:n, n:], E[:n, n:] @ E[:n, :n].T


def kalman(model, observations):
    """The hidden means and variances, and the likelihood, from a standard normal prior."""
    (F, Q), width = model.one_step(), 1 + observations.values.is_complex()
    values, m = pairs(observations.values.numpy()), 2 * width
    error = np.zeros((len(values), 2)) if observations.error is None else observations.error.numpy()
    noise = error.repeat(width, 1) ** 2 / width
    z, P = np.append(values[0], np.zeros(m)), np.diag(np.append(noise[0], np.ones(m) / width))
    rows, total = [(z[m:], P.diagonal()[m:])], 0.0
    for y, variance, gap in zip(values[1:], noise[1:], observations.times.diff(), strict=True):
        for _ in range(round(float(gap) / STEP)):
            z, P = F @ z, F @ P @ F.T + Q
        if (seen := np.isfinite(y.reshape(-1, width)).all(1).repeat(width)).any():
            H = np.eye(m, 2 * m)[seen]
            S = H @ P @ H.T + np.diag(variance[seen])
            total += stats.multivariate_normal(H @ z, S).logpdf(y[seen])
            K = P @ H.T @ np.linalg.inv(S)
            z, P = z + K @ (y[seen] - H @ z), P - K @ H @ P
        rows.append((z[m:], P.diagonal()[m:]))
    means, variances = map(np.array, zip(*rows, strict=True))
    return means, variances.reshape(len(rows), 2, width).sum(-1), total


@pytest.mark.parametrize(
    ("dtype", "error", "gaps"),
    [
        (torch.float64, 0.3, False),
        (torch.float64, None, False),
        (torch.float64, [1e-3, 0.0], True),
        (torch.complex128, [0.0, 0.4], True),
    ],
)
def test_a_linear_model_has_the_posterior_of_its_kalman_filter(dtype, error, gaps, generator):
    model, start = Linear(dtype), torch.zeros(2, dtype=dtype)
    path = model.simulate(start, start, np.arange(41) * STEP, generator)[0]
    path = path[torch.tensor([0, 8, 9, 15, 25, 30, 40])]
    values = path.values + torch.tensor(error or 0) * torch.randn(
        7, 2, dtype=dtype, generator=generator
    )
    if gaps:
        values[1, 0] = values[3] = values[4:6, 1] = torch.nan
    observations, prior = cg.Observations(path.times, values, error), cg.Gaussian.diagonal(start, 1)
    means, variances, total = kalman(model, observations)
    method, seen = cg.ParticleCGDA(model, 2000, STEP), []
    state = method.start(0, values[0], prior, generator, error=error)
    state = method.feed(state, observations[1:], seen.append)
    misses = cg.to_real(torch.stack([e.mean for e in seen])).numpy() - means[1:]
    assert abs(misses).max() < 0.06 * variances[1:].min() ** 0.5 + 0.01
    assert torch.stack([e.variance for e in seen]).numpy() == pytest.approx(variances[1:], rel=0.06)
    assert state.belief.log_likelihood.item() == pytest.approx(total, abs=0.3 if gaps else 0.1)


@pytest.mark.parametrize(
    ("dtype", "unit", "stream"),
    [(torch.float64, 1, True), (torch.float64, 1e3, False), (torch.complex128, 1, False)],
)
def test_a_value_that_is_missing_at_first_starts_from_the_documented_law(
    dtype, unit, stream, generator
):
    model, start = Linear(dtype), torch.zeros(2, dtype=dtype)
    model.S[:2], model.J[:2, 2:], model.J[2:, :2] = (
        model.S[:2] * unit,
        model.J[:2, 2:] * unit,
        model.J[2:, :2] / unit,
    )
    path = model.simulate(start, start, np.arange(25) * STEP, generator)[0][::6]
    values, prior = path.values.clone(), cg.Gaussian.diagonal(start, 1)
    values[0, 1] = torch.nan
    gappy, method = (
        cg.Observations(path.times, values, 0.2 * unit),
        cg.ParticleCGDA(model, 4000, STEP),
    )
    if stream:
        guess, deviation, seen = 0, 3, []
        state = method.start(0, values[0], prior, generator, error=0.2 * unit)
        method.feed(state, gappy[1:], seen.append)
        found = torch.stack([estimate.mean for estimate in seen])
    else:
        guess = values[1, 1]
        deviation = 3 * ((values[2:, 1] - guess).abs().square().mean() + (0.2 * unit) ** 2).sqrt()
        found = method.run(gappy, prior, generator=generator).mean[1:]
    filled, error = values.clone(), torch.full((5, 2), 0.2 * unit)
    filled[0, 1], error[0, 1] = guess, deviation
    means, _, total = kalman(model, cg.Observations(path.times, filled, error))
    assert abs(cg.to_real(found).numpy() - means[1:]).max() < 0.1
    assert gappy.values[0, 1].isnan()
    if not stream:
        assert method.log_likelihood(gappy, prior, generator).item() == pytest.approx(
            total, abs=0.4
        )


def test_a_batch_may_miss_its_first_values_in_any_way():
    nan = math.nan
    values = torch.tensor(
        [[nan, nan, 1.0, nan], [1, nan, 1.1, nan], [1.2, 1, 1, nan], [1, nan, 1, nan]]
    )
    record = cg.Observations([0, 0.1, 0.2, 0.3], values[..., None])
    posterior = cg.ParticleCGDA(cg.Dyad(), 1000, STEP).run(record, PRIOR)
    alone = cg.ParticleCGDA(cg.Dyad(), 1000, STEP).run(
        cg.Observations(record.times, values[:, 2:3]), PRIOR
    )
    assert posterior.mean[:, 2].numpy() == pytest.approx(alone.mean.numpy(), abs=0.05)


def test_the_likelihood_of_a_few_particles_is_unbiased(generator):
    model, zero = Linear(torch.float64), torch.zeros(2, dtype=torch.float64)
    observations = cg.Observations([0, 0.4, 0.6], [[0, 0], [0.5, -0.3], [0.2, 0.1]], error=0.1)
    prior = cg.Gaussian.diagonal(zero.expand(3000, 2), 1)
    with warnings.catch_warnings(action="ignore"):
        found = cg.ParticleCGDA(model, 3, STEP).log_likelihood(observations, prior, generator)
    ratios = (found - kalman(model, observations)[2]).exp()
    assert abs(ratios.mean() - 1) < 3 * ratios.std() / len(ratios) ** 0.5 < 0.08


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("noise", ["diagonal", "shared"])
def test_exact_values_at_every_step_give_the_closed_form(dtype, noise):
    model, observations, prior = case(dtype, noise)
    method, exact = cg.ParticleCGDA(model, 4, step=1.0), cg.OneStepCGDA(model)
    found, expected = method.run(observations, prior), exact.run(observations, prior)
    close(found.mean, expected.mean, 1e-8)
    close(found.variance, expected.variance, 1e-8)
    close(
        method.log_likelihood(observations, prior), exact.log_likelihood(observations, prior), 1e-8
    )


class Rotor(cg.ConditionalGaussianModel):
    """An angle that turns at a hidden rate near 8, and so by more than pi between observations."""

    def observed_drift(self, u1, u2, t):
        return 8 + u2 + u1.sin()

    def hidden_drift(self, u1, u2, t):
        return -u2

    def observed_noise(self, u1, t):
        return 0.2

    def hidden_noise(self, u1, t):
        return 1.0


class WrappedRotor(Rotor):
    def increment(self, before, after):
        return (after - before + math.pi) % (2 * math.pi) - math.pi


@pytest.mark.parametrize("error", [None, 0.05])
def test_an_angle_may_be_wrapped(error, generator):
    path = Rotor().simulate([0.0], [0.0], np.arange(41) * STEP, generator)[0][::10]
    runs = [
        cg.ParticleCGDA(model, 200, STEP).run(cg.Observations(path.times, values, error), PRIOR)
        for model, values in ((Rotor(), path.values), (WrappedRotor(), path.values % math.tau))
    ]
    close(runs[1].mean, runs[0].mean, 0.02)


@pytest.fixture(scope="module")
def dyad():
    """Forty records with their truths, seen at every tenth step."""
    generator = torch.Generator().manual_seed(0)
    start = PRIOR.sample(40, generator)
    path, truth = cg.Dyad().simulate([1.0], start, np.arange(121) * 0.02, generator)
    values = path.values[::10] + 0.05 * torch.randn(13, 40, 1, generator=generator)
    return cg.Observations(path.times[::10], values, error=0.05), truth[::10]


def test_the_error_bars_of_a_nonlinear_model_are_right(dyad):
    observations, truth = dyad
    posterior = cg.ParticleCGDA(cg.Dyad(), 200, 0.02).run(observations, PRIOR)
    assert posterior.mean.dtype == posterior.at(-1).weights.dtype == torch.float32
    assert ((posterior.mean - truth).square() / posterior.variance).mean() == pytest.approx(
        1, abs=0.2
    )
    assert (posterior.mean - truth).square().mean() < 0.8 * truth.var()


def test_a_stream_that_was_saved_repeats_the_run(dyad, tmp_path):
    method, observations = cg.ParticleCGDA(cg.Dyad(), 100, 0.05), dyad[0][:4]
    whole = method.run(observations, PRIOR, generator=torch.Generator().manual_seed(5))
    state = method.start(
        0, observations.values[0], PRIOR, torch.Generator().manual_seed(5), error=0.05
    )
    for time, values in zip(observations.times[1:], observations.values[1:], strict=True):
        cg.save(state, tmp_path / "state.npz")
        state = method.step(cg.load(tmp_path / "state.npz"), time, values, error=0.05)
    close(state.estimate.mean, whole.mean[-1], 0)
    close(state.belief.effective_size.float(), 1 / whole.at(-1).weights.square().sum(0), 1e-5)


def test_a_collapse_is_reported_once():
    observations = cg.Observations([0, 0.2, 0.4, 0.6], [[1.0], [1.1], [40], [-40]], error=0.5)
    with pytest.warns(RuntimeWarning, match="collapsed at t=0.4") as caught:
        cg.ParticleCGDA(cg.Dyad(), 200, STEP).run(observations, PRIOR)
    assert len(caught) == 1


def test_a_particle_that_leaves_the_domain_of_the_equations_is_reported():
    class Root(Rotor):
        def observed_drift(self, u1, u2, t):
            return u2 * u1.sqrt()

    observations = cg.Observations([0, 0.2, 0.4], [[0.2], [0.3], [0.2]], error=0.2)
    with pytest.raises(cg.InputError, match="clamp"):
        cg.ParticleCGDA(Root(), 200, STEP).run(observations, PRIOR)


def test_what_cannot_be_run_is_refused():
    for settings, times, first, message in [
        ({"particles": 0}, [0, 1], 1.0, "particles must be"),
        ({"particles": 10**12}, [0, 1], 1.0, "memory"),
        ({"step": -1}, [0, 1], 1.0, "step must be"),
        ({}, [0, 86400], 1.0, "unit of the times"),
    ]:
        with pytest.raises(cg.InputError, match=message):
            cg.ParticleCGDA(cg.Dyad(), **settings).run(
                cg.Observations(times, [[first], [1]]), PRIOR
            )


def test_a_forecast_decays_to_the_stationary_law():
    observations = cg.Observations([0, 0.5], [[0.0], [5.0]], error=0.1)
    method = cg.ParticleCGDA(Rotor(), 5000, 0.1)
    posterior = method.run(observations, PRIOR)
    ahead = method.forecast(posterior, [1.5, 3.5])
    decay = torch.tensor([[-1.0], [-3.0]]).exp()
    close(ahead.mean, posterior.mean[-1] * decay, 0.05)
    close(ahead.variance, 0.5 + (posterior.variance[-1] - 0.5) * decay**2, 0.05)


def test_the_command_runs_it(command, no_pictures):
    scores = []
    for name, own in (("one_step", ()), ("particle", ("filter.particles=4",))):
        words = ("model=dyad", f"filter={name}", "steps=40", "simulation.spin_up=0", *own)
        assert command(*words, "calibration.filter_steps=50", f"out={name}", small=False)[0] == 0
        scores.append(metrics(name))
    for score in ("rmse", "spread", "crps"):
        assert scores[1][score] == pytest.approx(scores[0][score], rel=1e-3)
