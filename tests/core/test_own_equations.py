"""A model's own equations: long steps, gaps, faults along the record, training and forecasts."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close
from joint_gaussian import Joint, case

import cgfilter as cg
from cgfilter.core.kalman.exact import chunk

PRIOR = cg.Gaussian.diagonal(torch.zeros(1).double(), 0.5)


class Integrator(cg.ConditionalGaussianModel):
    """du1 = u2 dt + 0.05 dW and du2 = -u2 dt + dW, unless told otherwise."""

    def __init__(self, **equations):
        vars(self).update(equations)

    def observed_drift(self, u1, u2, t):
        return u2.expand_as(u1)

    def hidden_drift(self, u1, u2, t):
        return -u2

    def observed_noise(self, u1, t):
        return 0.05

    def hidden_noise(self, u1, t):
        return 1.0


def path(steps=60, dt=0.1, size=1, dtype=torch.float64):
    times = torch.arange(steps + 1).double() * dt
    values = torch.stack([(times * (n + 1)).sin() for n in range(size)], -1)
    return cg.Observations(times, values.to(dtype))


def stream(method, observations, prior):
    state = method.start(0.0, observations.values[0], prior)
    for time, value in zip(observations.times[1:], observations.values[1:], strict=True):
        state = method.step(state, time, value)
    return state


def test_over_long_steps_the_smoother_claims_the_error_that_it_makes():
    """The truth comes from fine Euler steps in NumPy, and is seen at every hundredth."""
    random, dt, (u1, u2), kept = np.random.default_rng(0), 0.005, np.zeros((2, 300)), []
    u2 = random.normal(0, 0.5**0.5, 300)
    for n in range(2001):
        kept += [(u1, u2)] * (n % 100 == 0)
        first, second = random.normal(0, dt**0.5, (2, 300))
        u1, u2 = u1 + u2 * dt + 0.05 * first, u2 - u2 * dt + second
    seen, truth = np.array(kept).transpose(1, 0, 2)[..., None]
    posterior = cg.OneStepCGDA(Integrator()).smooth(cg.Observations(np.arange(21) / 2, seen), PRIOR)
    error = (posterior.mean - torch.tensor(truth)).square().mean().sqrt()
    assert error / posterior.variance.mean().sqrt() == pytest.approx(1, abs=0.04)


def test_every_second_value_missing_is_the_record_of_the_others():
    whole, method = path(), cg.OneStepCGDA(Integrator())
    gappy = cg.Observations(whole.times, whole.values.clone())
    gappy.values[1::2] = math.nan
    for call in (method.run, method.smooth):
        close(call(gappy, PRIOR).mean[::2], call(whole[::2], PRIOR).mean, 1e-10)
    close(method.log_likelihood(gappy, PRIOR), method.log_likelihood(whole[::2], PRIOR), 1e-10)
    close(stream(method, gappy, PRIOR).estimate.mean, method.run(gappy, PRIOR).mean[-1], 1e-10)
    with pytest.warns(UserWarning, match="goes unused"):
        cg.OneStepCGDA(Integrator(), covariance=cg.DenseCovariance(2)).run(gappy[:5], PRIOR)
    damped = cg.OneStepCGDA(Integrator(observed_drift=lambda u1, u2, t: u2 - u1))
    with pytest.warns(UserWarning, match="held across the gap"):
        close(damped.run(gappy, PRIOR).mean[::2], damped.run(whole[::2], PRIOR).mean, 1e-10)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])
@pytest.mark.parametrize("noise", ["diagonal", "shared"])
@pytest.mark.parametrize("gaps", [False, True], ids=["whole", "gaps"])
def test_a_stream_saved_at_every_step_is_the_joint_gaussian(dtype, noise, gaps, tmp_path):
    model, observations, prior = case(dtype, noise, gaps)
    method, joint = cg.OneStepCGDA(model), Joint(model, observations, prior)
    state = method.start(observations.times[0], observations.values[0], prior)
    for n in range(1, len(observations)):
        cg.save(state, tmp_path / "state.npz")
        state = method.step(
            cg.load(tmp_path / "state.npz"), observations.times[n], observations.values[n]
        )
        mean, covariance = joint.given(n, n)
        close(cg.to_real(state.estimate.mean), mean, 1e-9)
        close(state.estimate.distribution.covariance, covariance, 1e-9)


def test_a_stream_goes_on_after_a_gap_has_closed():
    record, method = path(8), cg.OneStepCGDA(Integrator())
    record.values[3] = math.nan
    close(stream(method, record, PRIOR).estimate.mean, method.run(record, PRIOR).mean[-1], 1e-10)


def test_the_filter_the_smoother_and_their_paths_have_gradients(monkeypatch):
    monkeypatch.setattr(chunk, "_LONGEST", 30)

    def results(values):
        method, record = cg.OneStepCGDA(cg.Dyad(values[0], sigma2=values[1])), path(40)
        paths = method.sample(record, PRIOR, 2, torch.Generator().manual_seed(0))
        return method.run(record, PRIOR).mean, method.smooth(record, PRIOR).variance, paths

    values = torch.tensor([1.0, 1.5], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(results, values, fast_mode=True)


def test_one_simulated_path_has_the_models_stationary_law(generator):
    seen, hidden = Integrator().simulate([0.0], [0.0], torch.arange(3000) / 2, generator)
    moved = 0.05**2 / 2 + 0.5 + math.expm1(-0.5)  # the variance of du1 over a step
    assert hidden.var().item() == pytest.approx(0.5, rel=0.1)
    assert seen.values.diff(dim=0).var().item() == pytest.approx(moved, rel=0.1)


def test_a_scan_over_many_chunks_is_the_filter_step_by_step(monkeypatch):
    monkeypatch.setattr(chunk, "_LONGEST", 70)
    prior, record, seen = cg.Gaussian.diagonal(torch.zeros(2).double(), 9.0), path(150, 0.02), []
    scanned = cg.OneStepCGDA(cg.Lorenz63())
    stepped = cg.OneStepCGDA(cg.Lorenz63(), covariance=cg.DenseCovariance(sampler="per_mode"))
    for name in ("run", "smooth"):
        ours = getattr(scanned, name)(
            record, prior, every=4, callback=lambda e: seen.append(e.index)
        )
        theirs = getattr(stepped, name)(record, prior, every=4)
        close(ours.mean, theirs.mean, 1e-10)
        close(ours.at(20).covariance, theirs.at(20).covariance, 1e-10)
    assert seen == [*range(151), *range(150, -1, -1)]


@pytest.mark.parametrize(
    "forcing",
    [
        lambda t: math.sin(t) if t > 2 else 0.0,
        lambda t: torch.tensor(np.sin(t.numpy()) * (t.item() > 2)),
        lambda t: t.sin() * (t > 2),
    ],
)
def test_a_drift_gets_a_scalar_time(forcing):
    method = cg.OneStepCGDA(Integrator(hidden_drift=lambda u1, u2, t: forcing(t) - u2))
    close(method.run(path(), PRIOR).mean[-1], stream(method, path(), PRIOR).estimate.mean, 1e-10)


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ({"hidden_drift": lambda u1, h, t: -h - t.sin() * h**3}, "hidden_drift is not affine"),
        (
            {"observed_drift": lambda u1, h, t: h + (t > 3) * h.abs()},
            "observed_drift is not affine",
        ),
        ({"hidden_drift": lambda u1, h, t: -h - (u1**2).sum()}, "mixes the members"),
        ({"hidden_drift": lambda u1, h, t: -h - t * (u1**2).sum()}, "mixes the members"),
        ({"hidden_noise": lambda u1, t: 1 + (u1**2).sum()}, "mixes the members"),
        ({"observed_noise": lambda u1, t: (3 - t).clamp(min=0)}, "without noise at t=3"),
        ({"hidden_drift": lambda u1, h, t: -h + (3.05 - t).log()}, "NaN or infinite at t=3.1"),
    ],
)
@pytest.mark.parametrize("how", ["run", "stream"])
def test_a_fault_that_the_first_time_hides_is_named(equations, message, how):
    method = cg.OneStepCGDA(Integrator(**equations))
    with pytest.raises(cg.InputError, match=message):
        method.run(path(), PRIOR) if how == "run" else stream(method, path(), PRIOR)


@pytest.mark.parametrize("numerics", ["fast", "euler"])
def test_a_guard_far_outside_the_data_changes_nothing(numerics):
    guarded = Integrator(hidden_drift=lambda u1, u2, t: -u2.clamp(-1e3, 1e3))
    record = path(dt=0.001)
    ours, plain = (cg.OneStepCGDA(m, numerics=numerics) for m in (guarded, Integrator()))
    close(ours.run(record, PRIOR).mean, plain.run(record, PRIOR).mean, 1e-10)
    close(stream(ours, record, PRIOR).estimate.mean, plain.run(record, PRIOR).mean[-1], 1e-10)


@pytest.mark.parametrize("numerics", ["fast", "euler"])
@pytest.mark.parametrize(
    "drift",
    [
        lambda u1, h, t: torch.where(u1[..., :1] > 0, -h, -2 * h),
        lambda u1, h, t: torch.where(u1[..., :1] > 50, -h, -2 * h),
        lambda u1, h, t: u1[..., :1] - u1[..., 1:] - h,
    ],
)
def test_a_missing_value_that_a_coefficient_needs_is_refused(drift, numerics):
    record = path(dt=0.001, size=2)
    record.values[7] = math.nan
    with pytest.raises(cg.InputError, match=r"missing at t=0\.007"):
        cg.OneStepCGDA(Integrator(hidden_drift=drift), numerics=numerics).run(record, PRIOR)


def test_a_bare_noise_matrix_is_refused_whatever_the_batch():
    model = cg.Lorenz63(noise2=torch.tensor([[1.0, 0.5], [0.5, 1.0]]))
    record = cg.Observations([0, 1], torch.ones(2, 2, 1))
    with pytest.raises(cg.InputError, match="FullNoise"):
        cg.OneStepCGDA(model).run(record, cg.Gaussian.diagonal([0.0, 0.0], 1.0))


@pytest.mark.parametrize(("centre", "variance", "noise"), [(0.0, 1e4, 1e-3), (1e5, 1.0, 0.05)])
def test_float32_loses_only_the_rounding_of_its_results(centre, variance, noise):
    model = Integrator(
        observed_drift=lambda u1, u2, t: u2 - centre,
        hidden_drift=lambda u1, u2, t: centre - u2,
        observed_noise=lambda u1, t: noise,
    )
    method, single = cg.OneStepCGDA(model), path(dt=0.01, dtype=torch.float32)
    prior, double = (
        cg.Gaussian.diagonal([centre], variance),
        cg.Observations(single.times, single.values.double()),
    )
    ours, exact = method.run(single, prior), method.run(double, prior)
    assert (ours.mean.dtype, exact.mean.dtype) == (torch.float32, torch.float64)
    assert (ours.variance / exact.variance - 1).abs().max() < 1e-5
    close(ours.mean.double(), exact.mean, 1e-7)
    close(stream(method, single, prior).estimate.mean.double(), exact.mean[-1], 1e-7)


class Learned(torch.nn.Module, cg.ConditionalGaussianModel):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)
        torch.nn.init.constant_(self.layer.weight, -0.1)
        torch.nn.init.zeros_(self.layer.bias)

    observed_drift, observed_noise = Integrator.observed_drift, Integrator.observed_noise
    hidden_noise = Integrator.hidden_noise

    def hidden_drift(self, u1, u2, t):
        return self.layer(u2)


def test_a_module_in_float32_is_trained_on_float64_data_and_nothing_goes_stale(generator):
    record = Integrator().simulate([0.0], PRIOR.mean, torch.arange(400) / 2, generator)[0]
    model, copy = Learned(), Learned().to(torch.float64)
    method, optimiser = cg.OneStepCGDA(model), torch.optim.SGD(model.parameters(), 2e-3)
    for _ in range(25):
        optimiser.zero_grad()
        (-method.log_likelihood(record, PRIOR)).backward()
        optimiser.step()
    assert model.layer.weight.item() == pytest.approx(-1, abs=0.25)
    copy.load_state_dict(model.state_dict())
    close(
        method.run(record, PRIOR).mean, cg.OneStepCGDA(copy).run(record, PRIOR).mean.detach(), 1e-5
    )


def test_a_forecast_of_a_linear_model_is_its_closed_form():
    method = cg.OneStepCGDA(Integrator())
    last, leads = method.run(path(), PRIOR).at(-1), torch.tensor([[0.25], [2.0]]).double()
    for source in (method.smooth(path(), PRIOR, every=7), stream(method, path(), PRIOR)):
        ahead = method.forecast(source, 6 + leads[:, 0])
        close(ahead.mean, last.mean * (-leads).exp(), 1e-9)
        close(ahead.variance, 0.5 + (last.variance - 0.5) * (-2 * leads).exp(), 1e-9)
    with pytest.raises(cg.InputError, match="after the last observation"):
        method.forecast(source, [5.0])


def test_a_forecast_that_needs_the_observed_variables_matches_simulations(generator):
    method, record = cg.OneStepCGDA(cg.Dyad()), path(dt=0.05)
    posterior = method.run(record, PRIOR)
    ahead = method.forecast(posterior, [3.5, 4.0], members=2000, generator=generator)
    starts = posterior.at(-1).sample(4000, generator)
    paths = cg.Dyad().simulate(record.values[-1], starts, 3 + torch.arange(21) / 20, generator)[1]
    close(ahead.variance, paths[10::10].var(1), 0.1)
    assert (ahead.mean - paths[10::10].mean(1)).abs().max() < 0.12


def test_a_posterior_as_a_dataset_and_a_plot():
    dates = pd.date_range("2024-03-01", periods=61, freq="100ms")
    posterior = cg.OneStepCGDA(Integrator()).run(cg.Observations(dates, path().values), PRIOR)
    dataset = posterior.to_xarray()
    assert (dataset.time == dates).all()
    assert dataset["std"].values ** 2 == pytest.approx(posterior.variance.numpy())
    (axis,) = posterior.plot(truth=2 * posterior.mean)
    truth, mean = (line.get_ydata() for line in axis.lines)
    assert (mean.tolist(), truth.tolist()) == (
        dataset["mean"][:, 0].values.tolist(),
        (2 * mean).tolist(),
    )
