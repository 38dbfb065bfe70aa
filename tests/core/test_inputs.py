"""What people pass as observations and noise arrives with its meaning, or is refused."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from helpers import close

import cgfilter as cg
from cgfilter.core.filter_state import state_after

PRIOR = cg.Gaussian.diagonal([0.0], 1.0)
VALUES = np.array([[1.0], [1.5], [1.2], [0.7]])
DATES = pd.date_range("2024-03-01", periods=4, freq="s")


def test_a_stream_keeps_no_view_of_a_reused_array():
    method, buffer = cg.OneStepCGDA(cg.Dyad()), VALUES[0].copy()
    expected = method.run(cg.Observations(np.arange(4) / 10, VALUES), PRIOR).mean[-1]
    for reused in (buffer, torch.from_numpy(buffer)):
        buffer[:] = VALUES[0]
        state = method.start(0.0, reused, PRIOR)
        for n in range(1, 4):
            buffer[:] = VALUES[n]
            state = method.step(state, n / 10, reused)
        close(state.estimate.mean, expected, 1e-12)


@pytest.mark.parametrize(
    "values",
    [
        np.ma.masked_equal([[1.0], [-999.0]], -999),
        np.ma.masked_equal([[1], [-999]], -999),
        list(np.ma.masked_equal([[1.0], [-999.0]], -999)),
        pd.DataFrame({"a": pd.array([1, None], dtype="Int64")}),
        [[1.0], [None]],
    ],
)
def test_whatever_marks_a_missing_value_becomes_nan(values):
    first, second = cg.Observations([0, 1], values).values.flatten()
    assert (first.item(), second.isnan().item()) == (1, True)


def test_pythons_numbers_keep_their_digits():
    for values in ([[1e8 + 1], [1e8 + 2]], np.array([[10**8 + 1], [10**8 + 2]])):
        assert cg.Observations([0, 1], values).values.diff(dim=0).item() == 1
    assert cg.Gaussian.diagonal([1e8 + 1], 1.0).mean.item() == 1e8 + 1
    assert cg.Gaussian.diagonal([0.1, 25], 1.0).mean.dtype == torch.float32


@pytest.mark.parametrize(
    "arguments",
    [
        (DATES.to_numpy(), VALUES[::-1].copy()[::-1]),
        (DATES.to_numpy()[::-1].copy()[::-1], VALUES.astype(">f8")),
        (DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"), pd.DataFrame(VALUES)),
        ([datetime.datetime(2024, 3, 1, 0, 0, n) for n in range(4)], VALUES.tolist()),
        (pd.DataFrame(VALUES, DATES),),
        (pd.Series(VALUES[:, 0], DATES),),
        (xr.DataArray(VALUES.T, {"time": DATES}, ("site", "time")),),
    ],
)
def test_dates_tables_and_views_are_one_record(arguments):
    observations = cg.Observations(*arguments)
    assert observations.times.tolist() == [1709251200.0 + n for n in range(4)]
    assert observations.values.tolist() == VALUES.tolist()


def test_large_times_in_float32_are_made_even_or_refused():
    with pytest.raises(cg.InputError, match="float64"):
        cg.Observations(torch.tensor(1.7e9 + 3600 * np.arange(10)).float(), torch.ones(10, 1))
    steps = cg.Observations(torch.arange(10**6) / 100, torch.ones(10**6, 1)).times.diff()
    close(steps, torch.full_like(steps, 0.01), 1e-6)


@pytest.mark.parametrize(
    "noise", [[2.0], np.array([2.0]), np.float32(2), 2j, (1.2 + 1.6j,), cg.FullNoise([[2.0]])]
)
def test_noise_may_be_a_list_an_array_or_a_complex_number(noise):
    record = cg.Observations(np.arange(4) / 10, VALUES + 0j)
    prior = cg.Gaussian.diagonal([0j], 1.0)
    ours, plain = (cg.OneStepCGDA(cg.Dyad(sigma2=s)).run(record, prior) for s in (noise, 2.0))
    close(ours.variance, plain.variance, 1e-12)


def test_a_filter_that_cannot_honour_an_error_names_the_one_that_can():
    method, times = cg.OneStepCGDA(cg.Dyad()), np.arange(4) / 10
    noisy = cg.Observations(times, VALUES, error=[[0], [0], [0.3], [0]])
    state = method.start(0.0, VALUES[0], PRIOR)
    for call in (method.run, method.smooth, method.log_likelihood):
        with pytest.raises(cg.InputError, match="ParticleCGDA"):
            call(noisy, PRIOR)
    with pytest.raises(cg.InputError, match="ParticleCGDA"):
        method.step(state, 0.1, VALUES[1], error=0.3)
    assert len(method.run(noisy[:2], PRIOR)) == 2
    with pytest.raises(cg.InputError, match="not negative"):
        cg.Observations(times, VALUES, error=-1)


def test_steps_know_each_variables_last_value_however_the_record_is_cut():
    nan, times = np.nan, [0.0, 1, 3, 4, 7, 8]
    record = cg.Observations(times, [[1, nan], [nan, nan], [nan, 5], [nan, nan], [2, nan], [3, 6]])
    state = cg.FilterState(index=0, time=0.0, dt=0.0, observation=record.values[0], belief=None)
    whole, pieces = state.steps(record[1:]), []
    for n in range(1, 6):
        pieces += state.steps(record[n : n + 1])
        state = state_after(pieces[-1], None)
    for steps in (whole, pieces):
        assert [step.seen.last[0].item() for step in steps] == [1, 1, 1, 1, 2]
        assert [step.seen.age[0].item() for step in steps] == [0, 1, 3, 4, 0]
        assert [step.seen.age[1].item() for step in steps[2:]] == [0, 1, 4]
        assert steps[1].seen.last[1].isnan()
