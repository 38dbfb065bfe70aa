"""A tuned filter does all that its method does, with the calibrated spread."""

import pytest
import torch
from helpers import close

import cgfilter as cg

PRIOR = cg.Gaussian.diagonal([0.0], 1.0)


@pytest.fixture
def record(generator):
    return cg.Dyad().simulate([1.0], [0.0], torch.arange(20) / 100, generator)[0]


def test_every_method_of_a_filter_is_passed_on():
    methods = {name for name, v in vars(cg.Filter).items() if callable(v) and name[0] != "_"}
    # A forecast is made of feed, finish and simulate_ahead; a tuned filter has nothing tunable.
    assert methods - vars(cg.TunedFilter).keys() == {"forecast", "with_settings"}


def test_it_forecasts_streams_and_smooths(record):
    tuned = cg.TunedFilter(cg.OneStepCGDA(cg.Dyad()), cg.Tuning(2.0, spread=torch.tensor([3.0])))
    plain = cg.OneStepCGDA(cg.Dyad(), inflation=2.0)
    ours, theirs = (method.run(record, PRIOR, every=3) for method in (tuned, plain))
    close(ours.variance, 9 * theirs.variance, 1e-5)

    ahead, expected = tuned.forecast(ours, [0.25]).at(0), plain.forecast(theirs, [0.25]).at(0)
    close(ahead.mean, expected.mean, 1e-5)
    close(ahead.components.variance, 9 * expected.components.variance, 1e-5)

    state = tuned.start(0.0, record.values[0], PRIOR)
    close(state.estimate.variance, ours.variance[0], 1e-5)
    for time, value in zip(record.times[1:4], record.values[1:4], strict=True):
        state = tuned.step(state, time, value)
    close(state.estimate.variance, ours.variance[1], 1e-5)
    close(tuned.smooth(record, PRIOR).mean, plain.smooth(record, PRIOR).mean, 0)
    close(tuned.log_likelihood(record, PRIOR), plain.log_likelihood(record, PRIOR), 0)


def test_it_passes_errors_on(record):
    plain = cg.ParticleCGDA(cg.Dyad(), 50)
    tuned = cg.TunedFilter(plain, cg.Tuning(1.0, spread=torch.ones(1)))
    noisy = cg.Observations(record.times[:3], record.values[:3], error=0.2)
    expected = plain.run(noisy, PRIOR).mean
    close(tuned.run(noisy, PRIOR).mean, expected, 1e-6)
    state = tuned.start(0.0, noisy.values[0], PRIOR, error=0.2)
    state = tuned.step(state, noisy.times[1], noisy.values[1], error=0.2)
    close(state.estimate.mean, expected[1], 1e-5)
    assert tuned.remedy() == plain.remedy() and not hasattr(tuned, "smooth")
