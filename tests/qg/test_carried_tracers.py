"""The ensemble that carries its tracers: rare fixes, own clocks, batches and the smoother."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import close, linear_twin, scatter

import cgfilter as cg
from cgfilter.core.tensors import to_real
from cgfilter.filters.ensemble.tracers import Legs
from cgfilter.flows.tracers import wrap
from cgfilter.qg.forecast_errors import fit_diffusion

DT, COUNT = 0.002, 128


@pytest.fixture(scope="module")
def eddies():
    twin = cg.simulate_twin(steps=500, radius=12, count=COUNT)
    return twin.flow, twin.calibration, twin.tracers, twin.observations, twin.truth


def run(eddies, observations, **options):
    flow, calibration, tracers, *_ = eddies
    method = cg.EnsembleFilter(calibration.linear_model(tracers), flow, **{"size": 24, **options})
    return method.run(observations, calibration.climatology())


def rms(values):
    """Over the last two thirds of (time, hidden)."""
    return float(values[len(values) // 3 :].abs().square().mean().sqrt())


def test_with_rare_fixes_carrying_beats_reading_velocities(eddies):
    *_, observations, truth = eddies
    carried, read = (run(eddies, observations[::25], adaptive=flag) for flag in (True, False))
    error = rms(carried.mean - truth[::25])
    assert error < 0.8 * rms(read.mean - truth[::25])
    assert 0.7 < rms(carried.variance.sqrt()) / error < 1.6


def test_own_clocks_do_as_well_as_a_shared_one(eddies):
    *_, observations, truth = eddies
    due = (torch.arange(len(truth))[:, None] - torch.arange(COUNT).repeat_interleave(2)) % 20 == 0
    own = cg.Observations(observations.times, observations.values.masked_fill(~due, math.nan))
    errors = run(eddies, own).mean[::20], run(eddies, observations[::20]).mean
    assert rms(errors[0] - truth[::20]) < 1.25 * rms(errors[1] - truth[::20])


def test_a_position_error_that_is_not_declared_is_learnt_as_diffusion(eddies, generator):
    """Two errors e on a leg of length T look like a random walk of the rate 2 e^2 / T."""
    flow, calibration, tracers, observations, _ = eddies
    noise = 0.1 * torch.randn(observations.values.shape, generator=generator)
    noisy, learnt = cg.Observations(observations.times, wrap(observations.values + noise))[::10], []
    for error in (0.1, 0.0):
        model = calibration.linear_model(replace(tracers, position_error=error))
        method = cg.EnsembleFilter(model, flow, size=24)
        state = method.start(0.0, noisy.values[0], calibration.climatology())
        state = method.feed(state, noisy[1:30], lambda _: None)
        learnt.append(float(state.belief.window.legs.diffusion))
    walk = 2 * 0.1**2 / (10 * DT)
    assert learnt[0] < walk / 4 < walk / 2 < learnt[1] < 2 * walk


def test_a_tracer_at_rest_is_placed_by_the_kalman_filter_of_its_fixes():
    tracers, fixes = cg.Tracers(0.3, position_error=0.2), [0.1, 0.4, -0.2, 0.3]
    legs = Legs.starting(tracers, torch.full((2,), fixes[0]), 1, 0.0)
    mean, variance = fixes[0], 0.2**2
    for fix in fixes[1:]:
        legs = legs.after(tracers, torch.full((2,), fix), 0.5)
        legs = legs.restarted(tracers, legs.carried, legs.fix[None], torch.ones(2, dtype=bool))
        variance += 0.3**2 * 0.5
        gain = variance / (variance + 0.2**2)
        mean, variance = mean + gain * (fix - mean), (1 - gain) * variance
    close(torch.stack([legs.carried[0, 0], legs.variance[0]]), [mean, variance], 1e-6)


def test_a_fit_to_a_known_truth_forecasts_the_record_that_follows_better(eddies):
    flow, calibration, tracers, observations, truth = eddies
    judged = cg.EnsembleFilter(calibration.linear_model(tracers), flow)
    errors = [
        rms(
            method.forecaster.over(DT, truth).advance(to_real(truth[300:-1])) - to_real(truth[301:])
        )
        for method in (judged.fit(observations[:250], truth[:250]), judged)
    ]
    assert errors[0] < 0.95 * errors[1]
    with pytest.raises(cg.InputError, match="steps no longer than"):
        judged.fit(observations[::20], truth[::20])
    with pytest.raises(cg.InputError, match="finite truth of shape"):
        judged.fit(observations, truth[1:])


@pytest.mark.parametrize("stated", [0.1, 0.06])
def test_the_fitted_diffusion_is_the_noise_that_was_not_stated(small_flow, generator, stated):
    _, _, observations, truth = linear_twin(small_flow[3], 100, 600, generator)  # noise of 0.1
    model = small_flow[3].linear_model(cg.Tracers(stated, "physical", 1.0))
    assert fit_diffusion(model, observations, truth) == pytest.approx(0.1**2 - stated**2, abs=8e-4)


def test_a_wild_fix_does_little_harm(eddies):
    *_, observations, truth = eddies
    wild = cg.Observations(observations.times[::20], observations.values[::20].clone())
    wild.values[6::4, :16] += 2
    errors = (rms(run(eddies, o).mean - truth[::20]) for o in (wild, observations[::20]))
    assert next(errors) < 1.3 * next(errors)


@pytest.mark.parametrize("options", [{}, {"lag": 0.2}, {"adaptive": False}], ids=str)
def test_each_record_of_a_batch_gets_what_it_would_alone(eddies, options):
    observations = eddies[3][torch.tensor([0, 1, 2, 3, 22, 23, 40])]
    records = observations.values.double().unflatten(-1, (2, -1))
    records[2:4, 1, :2] = math.nan
    both = run(eddies, cg.Observations(observations.times, records), size=6, **options)
    for n in range(2):
        alone = run(eddies, cg.Observations(observations.times, records[:, n]), size=6, **options)
        close(both.mean[:, n], alone.mean, 1e-5)
        close(both.variance[:, n], alone.variance, 1e-5)


def test_a_lag_lowers_the_error_and_the_spread(eddies):
    *_, observations, truth = eddies
    causal, smoothed = (run(eddies, observations[::10], lag=lag) for lag in (None, 0.06))
    assert torch.equal(smoothed.times, causal.times)
    assert rms(smoothed.mean - truth[::10]) < 0.96 * rms(causal.mean - truth[::10])
    assert rms(smoothed.variance.sqrt()) < rms(causal.variance.sqrt())
    close(smoothed.mean[-1], causal.mean[-1], 1e-6)


def test_a_smoother_settles_within_its_lag_and_can_be_stored_midway(eddies, tmp_path):
    flow, calibration, tracers, observations, _ = eddies
    method = cg.EnsembleFilter(calibration.linear_model(tracers), flow, size=6, lag=5 * DT)
    prior, early = calibration.climatology(), []
    state = method.feed(
        method.start(0, observations.values[0], prior), observations[1:12], early.append
    )
    assert [estimate.index for estimate in early] == list(range(7))
    cg.save(state, tmp_path / "state.npz")
    method.finish(
        method.feed(cg.load(tmp_path / "state.npz"), observations[12:20], early.append),
        early.append,
    )
    close(torch.stack([e.mean for e in early]), method.run(observations[:20], prior).mean, 1e-6)


def test_a_coarse_model_over_a_steep_bottom_stays_near_its_climate(small_flow, generator):
    """Its eddies are slow, so its bottom's waves must set the step. One gap is endless."""
    flow, _, psi, calibration = small_flow
    times = torch.tensor([0, 0.5, 1, 1e7], dtype=torch.float64)
    observations = cg.Observations(times, scatter(16, generator).view(4, -1))
    method = cg.EnsembleFilter(calibration.linear_model(), flow, size=4)
    posterior = method.run(observations, calibration.climatology())
    assert posterior.variance.sum(-1).max() < 10 * psi.flatten(1).abs().square().sum(-1).mean()


def test_precise_gauges_that_read_unresolved_modes_too_do_no_harm(eddies, generator):
    """The filter has the modes up to 8 of the 12 that the gauges read."""
    flow, full, tracers, observations, truth = eddies
    modes, psi, fixes = cg.Modes(8), truth.unflatten(1, (2, -1)), observations[:300:5]
    calibration = cg.Calibration.fit(flow, modes, psi[..., : len(modes)], DT)
    truth = psi[:300:5, :, : len(modes)].flatten(1)

    def scores(gauges, *readings):
        method = cg.EnsembleFilter(calibration.linear_model(tracers, gauges=gauges), flow, size=24)
        seen = cg.Observations(fixes.times, torch.cat([fixes.values, *readings], -1))
        posterior = method.run(seen, calibration.climatology())
        error = rms(posterior.mean - truth)
        return error, rms(posterior.variance.sqrt()) / error

    alone, honesty = scores(None)
    for quantity in ("stream_function", "velocity"):
        gauges = cg.Gauges.on_grid(5, quantity=quantity, noise=0.01, mean_flow=tracers.mean_flow)
        readings = gauges.simulate(full.modes, psi[:300:5, 0], fixes.values, generator)
        error, ratio = scores(gauges, readings)
        assert error < 1.03 * alone and ratio > 0.93 * min(honesty, 1)
