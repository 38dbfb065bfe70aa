"""The fixed-lag smoother, against the joint Gaussian and against `smooth` on shortened records."""

from functools import partial

import numpy as np
import pytest
import torch
from joint_gaussian import Joint, assert_law, case

import cgfilter as cg
from cgfilter.core.kalman.exact import window
from cgfilter.filters import fixed_lag

PRIOR = cg.Gaussian.diagonal([0.0], 1.0)


class Linear(cg.ConditionalGaussianModel):
    rate = 1.0

    def observed_drift(self, u1, u2, t):
        return u2 - 0.5 * u1

    def hidden_drift(self, u1, u2, t):
        return -self.rate * u2

    def observed_noise(self, u1, t):
        return 0.3

    def hidden_noise(self, u1, t):
        return 0.7


def simulated(times, generator):
    return Linear().simulate([0.0], [0.0], times, generator)[0]


def streamed(method, record, prior, path):
    """Each estimate with the index at which it came. The state is stored after every step."""
    errors = [None] * len(record) if record.error is None else record.error
    state, found = method.start(record.times[0], record.values[0], prior, error=errors[0]), []
    for n in range(1, len(record)):
        cg.save(state, path)
        state = method.step(cg.load(path), record.times[n], record.values[n], error=errors[n])
        found += [(one, n) for one in state.estimates]
    return found + [(one, len(record)) for one in method.finish(state).estimates]


def assert_lagged(model, record, prior, lag, path, **options):
    method, times = cg.OneStepCGDA(model, lag=lag, **options), record.times.numpy()
    joint, whole = Joint(model, record, prior), method.run(record, prior)
    stream = streamed(method, record, prior, path / "state.npz")
    assert [one.index for one, _ in stream] == list(range(len(times)))
    for n, (one, when) in enumerate(stream):
        expected = joint.given(np.searchsorted(times, times[n] + lag, "right") - 1, n)
        assert_law(whole.at(n), expected)
        assert_law(one.distribution, expected)
        assert when == np.searchsorted(times, times[n] + lag)


@pytest.mark.parametrize("few", [0, 8])
@pytest.mark.parametrize("lag", [0.05, 0.2, 9.0])
@pytest.mark.parametrize(("dtype", "gaps"), [(torch.float64, True), (torch.complex128, False)])
def test_each_estimate_has_seen_its_lag(dtype, gaps, lag, few, tmp_path, monkeypatch):
    monkeypatch.setattr(window, "_FEW_ENDS", few)
    monkeypatch.setattr(fixed_lag, "chunk_length", lambda *_: 3 if few else 99)
    assert_lagged(*case(dtype, "shared", gaps), lag, tmp_path)


@pytest.mark.parametrize("lag", [0.05, 0.2])
def test_the_stepwise_engine(lag, tmp_path, monkeypatch):
    monkeypatch.setattr(cg, "OneStepCGDA", partial(cg.OneStepCGDA, engine="stepwise"))
    assert_lagged(*case(torch.float64, "full"), lag, tmp_path)


def test_errors_and_very_uneven_steps(generator, tmp_path):
    times = (torch.rand(40, generator=generator, dtype=torch.float64) ** 3 + 1e-3).cumsum(0)
    values = simulated(times, generator).values.double()
    values[5:8] = torch.nan
    prior = cg.Gaussian.diagonal(torch.zeros(1, dtype=torch.float64), 1.0)
    assert_lagged(Linear(), cg.Observations(times, values, error=0.1), prior, 0.7, tmp_path)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounded_times_and_bounded_memory(dtype, generator):
    record = simulated(torch.arange(60, dtype=dtype) * 0.1, generator)
    method = cg.OneStepCGDA(Linear(), lag=0.3)
    state = method.start(0.0, record.values[0], PRIOR)
    for n in range(1, 60):
        state = method.step(state, record.times[n], record.values[n])
        assert [one.index for one in state.estimates] == [n - 3] * (n >= 3)
    assert len(state.belief.past.means) == 3
    torch.testing.assert_close(state.estimate.mean, method.smooth(record, PRIOR).mean[-4])


def test_batches_and_gradients(generator):
    model, times = Linear(), torch.arange(20, dtype=torch.float64) / 10
    values = torch.stack([simulated(times, generator).values.double() for _ in range(2)], 1)
    record = cg.Observations(times, values)
    model.rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    method, results = cg.OneStepCGDA(model, lag=0.4), []
    for found in (method.run(record, PRIOR), method.smooth(record[:12], PRIOR)):
        score = found.mean[7] + found.variance[7]
        results.append((score, *torch.autograd.grad(score.sum(), model.rate)))
    torch.testing.assert_close(*results)


@pytest.mark.filterwarnings("ignore:The observed drift")
@pytest.mark.parametrize("engine", ["compiled", "stepwise"])
def test_going_on_from_a_result(engine, generator):
    record = simulated(torch.arange(20, dtype=torch.float64) / 10, generator)
    method, causal = (cg.OneStepCGDA(Linear(), lag=lag, engine=engine) for lag in (0.4, None))
    later = []
    whole = method.run(record, PRIOR)
    state = method.feed(method.run(record[:10], PRIOR).state, record[10:], later.append)
    method.finish(state, later.append)
    torch.testing.assert_close(torch.stack([one.mean for one in later]), whole.mean[10:])
    expected = causal.forecast(causal.run(record, PRIOR), [2.5]).mean
    for end in (whole, state):
        torch.testing.assert_close(method.forecast(end, [2.5]).mean, expected)
    with pytest.raises(cg.InputError, match="holds estimates back"):
        causal.step(state, 3.0, record.values[0])


def test_a_wild_value_is_reported_as_by_the_filter(generator):
    record, reports = simulated(torch.arange(40) / 10, generator), []
    record.values[20] += 30
    for lag in (None, 0.5):
        with pytest.warns(Warning, match="does not suit") as caught:
            cg.OneStepCGDA(Linear(), lag=lag).run(record, PRIOR)
        reports.append([str(warning.message) for warning in caught])
    assert reports[0] == reports[1]


def test_a_first_step_takes_no_lag():
    with pytest.raises(cg.InputError, match="MultiStepCGDA"):
        cg.MultiStepCGDA(cg.OneStepCGDA(Linear(), lag=1.0), Linear())
