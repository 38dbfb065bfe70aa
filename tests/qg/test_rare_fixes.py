"""Tracers that are seen seldom, with errors, or each on its own clock."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close, metrics, paper_flow, scatter

import cgfilter as cg
from cgfilter.core.observations import split_steps
from cgfilter.core.tensors import to_complex, to_real
from cgfilter.flows.instrument import Look
from cgfilter.flows.scales import Scales
from cgfilter.flows.tracers import wrap
from cgfilter.io.tracks.model_tracks import on_one_clock

pytestmark = pytest.mark.usefixtures("no_pictures")


def small_twin(**options):
    sizes = {"radius": 5, "dt": 0.004, "resolution": 24, "spin_up": 2, "duration": 4, "count": 48}
    return cg.simulate_twin(paper_flow(hyperviscosity=1e-8), **sizes, **options)


@pytest.mark.parametrize("every", [2, 7, 260])
def test_a_twin_keeps_every_nth_step_of_the_same_flow(every):
    whole, rare = small_twin(steps=530), small_twin(steps=530, every=every)
    assert torch.equal(rare.truth, whole.truth[::every])
    assert torch.equal(rare.observations.values, whole.observations.values[::every])
    assert torch.equal(rare.observations.times, whole.observations.times[::every])


def test_a_twin_s_fixes_have_the_position_error():
    exact, noisy = (small_twin(steps=250, position_error=e).observations.values for e in (0, 0.03))
    assert wrap(noisy - exact).std() == pytest.approx(0.03, rel=0.02)


def test_a_leg_runs_from_the_last_fix_and_has_the_errors_of_both_its_ends():
    nan = math.nan
    values = torch.tensor([[3.1, 0, 1, 1, 0, 0], [nan, nan, 1, 1, 0, nan], [-3.1, 0.2, 2, 1, 1, 1]])
    step = split_steps([0, 0.3, 0.5], values)[1]
    found = cg.Tracers(0.1, position_error=0.02).measurement(Look(step))
    close(found.values[:4], [(2 * math.pi - 6.2) / 0.5, 0.4, 5, 0], 1e-5)
    weights = [T / math.sqrt(0.1**2 * T + 2 * 0.02**2) for T in (0.5, 0.5, 0.2, 0.2)]
    close(found.weights, [*weights, 0, 0], 1e-5)


@pytest.mark.parametrize("before", [0, 5, 10])
def test_staleness_is_that_of_a_markov_velocity(before):
    times = (torch.arange(400).double() + 0.5) / 40 - before
    rate, variance = 0.002, 3.0
    mean_square = (-rate * (times[:, None] - times).abs()).exp().mean()
    expected = variance * (mean_square + 1 - 2 * (-rate * times.abs()).exp().mean())
    ends = torch.tensor([before, 10 - before]).double()
    close(Scales(variance, 1, rate, 1, 0).staleness(*ends), expected, 0.02)


def test_the_linear_model_s_own_tracers_have_no_allowance(small_flow, generator):
    model = small_flow[3].linear_model(cg.Tracers(1e-6))
    start, psi = scatter(5, generator), small_flow[2][0].flatten()
    moved = model.simulate(start, psi, [0, 0.1], generator)[0].values[1]
    close(moved - start, 0.1 * model.observed_drift(start, psi, torch.tensor(0.0)), 1e-4)


@pytest.mark.parametrize("declared", [True, False])
def test_with_long_steps_the_linear_filter_is_honest_and_beats_the_time_mean(declared):
    twin = small_twin(steps=750, every=15)
    tracers = twin.tracers if declared else replace(twin.tracers, every=1)
    prior, top = twin.calibration.climatology(), slice(len(twin.modes))
    method = cg.OneStepCGDA(twin.calibration.linear_model(tracers), numerics="exact")
    posterior = method.run(twin.observations, prior)
    error = (posterior.mean - twin.truth)[3:, top].abs().square().mean()
    assert error < 0.85 * (prior.mean - twin.truth)[3:, top].abs().square().mean()
    assert 0.75 < (posterior.variance[3:, top].mean() / error).sqrt() < 1.33


def own_clocks(observations, every):
    """Tracer n is seen at the steps that leave n over `every`, as a table."""
    positions = observations.values.unflatten(-1, (-1, 2))
    rows = [
        (n, float(observations.times[step]), *positions[step, n].tolist())
        for n in range(positions.shape[1])
        for step in range(n % every, len(positions), every)
    ]
    return pd.DataFrame(rows, columns=["id", "time", "x", "y"])


def test_own_clocks_are_kept_as_they_are(tmp_path):
    observations = small_twin(steps=40).observations
    own_clocks(observations, 4).to_csv(tmp_path / "tracks.csv", index=False)
    tracks = cg.read_tracks(tmp_path / "tracks.csv", units="model")
    for every in (1, 2):
        file = on_one_clock(tracks, every, interpolate=False)
        values = file.observations.values
        assert file.interval == pytest.approx(every * 4 * 0.004)
        assert np.isin(values[values.isfinite()].float(), observations.values).all()
    assert on_one_clock(tracks, 1, False).observations.values.isfinite().sum() == 2 * len(tracks)


def test_rare_fixes_from_the_command(command):
    words = ["steps=240", "tracers.every=6", "tracers.position_error=0.01", "filter=one_step"]
    code, messages = command(*words, "observations.holdout=8", "out=alone")
    assert (code, "seen every 6 steps, with a position error of 0.01" in messages) == (0, True)
    assert command(*words, "observations.holdout=8", "gauges.grid=3", "out=gauged")[0] == 0
    for run, steps in (("alone", 40), ("gauged", 240)):
        scores = metrics(run)
        assert (scores["steps"], 0.05 < scores["holdout_skill"] < 1) == (steps, True)
        assert scores["rmse"][0] < scores["climatology_rmse"][0]
    alone, gauged = metrics("alone"), metrics("gauged")
    assert gauged["holdout_skill"] > alone["holdout_skill"] and gauged["rmse"][0] < alone["rmse"][0]
    assert all(0.85 < run["spread_error_ratio"][0] < 1.15 for run in (alone, gauged))
    assert "no second fix" in command("tracers.every=61")[1]


def test_the_published_case_is_scored_against_the_whole_stream_function(command):
    words = ["experiment=rare_fixes", "experiment.quick=true", "out=run"]
    code, messages = command(*words, "experiment.filters=[one_step,ensemble]", small=False)
    assert (code, "other settings" in messages) == (0, False)
    assert "0.579, 0.310" in Path("run/report.html").read_text()
    scores = metrics("run")
    ours, linear = (scores["filters"][name] for name in ("ensemble", "one_step"))
    whole = np.hypot(ours["resolved_rmse"], ours["unresolved_rms"])
    assert (whole <= ours["rmse"]).all()
    assert ours["rmse"] == pytest.approx(whole, rel=0.01)
    assert max(ours["rmse"][0], linear["rmse"][0]) < scores["climatology_rmse"][0]
    assert "all skipped" in command("experiment=rare_fixes", "steps=1000", small=False)[1]


def test_over_a_long_step_the_nonlinear_filter_takes_the_kalman_gain_half_way():
    twin = small_twin(steps=10, every=10)
    calibration = twin.calibration.to("cpu", torch.float64)
    method = cg.NonlinearFilter(calibration.linear_model(twin.tracers), twin.flow, inflation=1)
    state = method.start(0.0, twin.observations.values[0], calibration.climatology())
    (step,), belief = state.steps(twin.observations[1:]), state.belief
    update, half = method.update(belief, step), method.forecaster.over(step.dt / 2, belief.mean)
    found, readings = method.model.network.measure(step, method.model.scales, step.dt / 2)
    middle, covariance = half.advance(to_real(belief.mean)), update.belief.gaussian.covariance
    operator = readings.matrix()
    cross = covariance[:, : operator.shape[1]] @ operator.T
    spread = operator @ cross[: operator.shape[1]] + (found.weights**-2).diag()
    innovation = found.values - readings(to_complex(middle)[: len(twin.modes)])
    close(update.forecast, half.advance(middle + cross @ spread.inverse() @ innovation), 1e-8)
