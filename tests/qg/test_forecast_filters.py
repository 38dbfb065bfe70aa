"""The filters that forecast with the whole truncated flow, and the tuning of every filter."""

from itertools import pairwise

import pytest
import torch
from helpers import close, linear_twin, metrics, random_field, scatter

import cgfilter as cg
from cgfilter.core.tensors import to_complex, to_real
from cgfilter.fitting.tuned import configured
from cgfilter.flows.tracers import TracerSolver
from cgfilter.qg.forecast import Forecast, ForecastErrors
from cgfilter.qg.forecast_errors import matching_errors

pytestmark = pytest.mark.usefixtures("no_pictures")

KINDS = {
    "nonlinear": cg.NonlinearFilter,
    "extended": lambda model, flow: cg.ExtendedFilter(model, flow, size=24),
}


def drifting(calibration, psi, dt):
    """The linear model, tracers in a recorded flow, and that flow as (time, hidden)."""
    generator, tracers = torch.Generator().manual_seed(2), cg.Tracers(0.1, "physical", 1.0)
    mover, positions = TracerSolver(tracers, calibration.modes, dt, psi), [scatter(60, generator)]
    for now, then in pairwise(psi[:, 0]):
        positions.append(mover.step(positions[-1], now, then, generator))
    observations = cg.Observations(torch.arange(len(psi)).double() * dt, torch.stack(positions))
    return calibration.linear_model(tracers), observations, psi.flatten(1)


@pytest.fixture(scope="module")
def twin(small_flow):
    return drifting(small_flow[3], small_flow[2][:201], 0.004)


def test_the_forecast_converges_to_the_solver_at_second_order(small_flow):
    flow, modes, psi, _ = small_flow
    start = exact = psi[0].to(torch.complex128)
    for _ in range(8):
        exact = cg.QGSolver(flow, modes, 0.002).step(exact)
    eye, errors = torch.eye(2, dtype=start.dtype).expand(len(modes), 2, 2), []
    for longest in (0.0081, 0.0041):
        closure, rates = start.new_zeros(len(modes), 2, 3), torch.ones(len(modes), 2)
        forecast = Forecast(flow, modes, ForecastErrors(closure, eye, rates, eye, longest))
        state = forecast.over(0.016, start).advance(to_real(start.flatten()))
        errors.append((to_complex(state) - exact.flatten()).norm())
    assert 3.5 < errors[0] / errors[1] < 4.5


def test_matched_errors_make_the_steady_covariance_that_of_the_misses(small_flow, twin):
    (model, observations, _), modes = twin, small_flow[1]
    method, misses = cg.NonlinearFilter(model, small_flow[0]), torch.tensor([[3, 1], [0, 2]]) / 200j
    misses = misses.repeat_interleave(len(modes), 1)  # the same in each mode: pooling leaves it
    errors = matching_errors(method, observations, misses)
    method = configured(method, cg.Tuning(method.inflation, errors))
    blocks = torch.tensor([[9.0, 3], [3, 5]]) / (2 * 200**2)
    prior = cg.Gaussian(0 * misses[0], torch.kron(blocks, torch.eye(len(modes))))
    close(method.run(observations, prior).variance[-1], misses.abs().square().mean(0), 0.02)


def test_an_ensemble_without_taper_takes_the_kalman_update_of_its_covariance(small_flow, generator):
    flow, _, _, calibration = small_flow
    model, prior, observations, _ = linear_twin(
        calibration.to("cpu", torch.float64), 9, 1, generator
    )
    method = cg.ExtendedFilter(model, flow, inflation=1, size=12, localisation=1e6)
    state = method.start(0.0, observations.values[0], prior)
    ours = method._update(state, method._steps(state, observations[1:])[0]).conditioned
    sample = cg.Gaussian(prior.mean, state._anomalies.T.cov())
    exact = cg.OneStepCGDA(model, numerics="exact").smooth(observations, sample)
    close(to_complex(ours), exact.mean[0], 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_they_are_causal_and_can_be_stored_midway(small_flow, twin, kind, tmp_path):
    (model, observations, _), prior = twin, small_flow[3].climatology()
    method = KINDS[kind](model, small_flow[0])
    state = method.start(0.0, observations.values[0], prior)
    cg.save(method.feed(state, observations[1:6], lambda _: None), tmp_path / "state.npz")
    state = method.step(
        cg.load(tmp_path / "state.npz"), observations.times[6], observations.values[6]
    )
    whole = method.run(observations[:12], prior)
    close(state.estimate.mean, whole.mean[6], 1e-6)
    close(state.estimate.variance, whole.variance[6], 1e-6)


def test_no_gain_blows_the_nonlinear_filter_up(small_flow, twin):
    (model, observations, truth), prior = twin, small_flow[3].climatology()
    method = cg.NonlinearFilter(model, small_flow[0], inflation=1e-6)
    assert method.run(observations, prior).mean.abs().max() < 10 * truth.abs().max()


@pytest.mark.parametrize("kind", KINDS)
def test_they_run_on_three_layers_and_as_a_first_step(kind, generator):
    flow, modes = cg.QGFlow(depths=[2, 1, 1], hyperviscosity=1e-6), cg.Modes(4)
    calibration = cg.Calibration.fit(flow, modes, 0.2 * random_field(modes, generator, 90, 3), 0.05)
    solver, psi = cg.QGSolver(flow, modes, 0.004), [0.2 * random_field(modes, generator, 3)]
    for _ in range(60):
        psi.append(solver.step(psi[-1]))
    truth, gauges = torch.stack(psi), cg.Gauges.on_grid(9, noise=0.02)
    times = torch.arange(61).double() * 0.004
    observations = cg.Observations(times, gauges.measure(modes, truth[:, 0], generator))
    first = KINDS[kind](calibration.linear_model(gauges=gauges), flow)
    for method in (first, cg.MultiStepCGDA(first, calibration.nonlinear_models(flow), members=2)):
        mean = method.run(observations, calibration.climatology()).mean.view(61, 3, -1)
        assert (mean - truth)[30:, 0].norm() < 0.5 * truth[30:, 0].norm()


def test_tuning_gives_honest_error_bars_on_a_later_stretch(generator, tmp_path):
    """In a flow whose eddies the modes resolve, the forecast must beat the linear model."""
    flow, modes = cg.QGFlow(beta=3, kd=4, drag=1.5, hyperviscosity=3e-6), cg.Modes(6)
    solver, psi = cg.QGSolver(flow, modes, 0.01), [random_field(modes, generator, 2).cfloat() / 2]
    for _ in range(1000):
        psi.append(solver.step(psi[-1]))
    calibration = cg.Calibration.fit(flow, modes, torch.stack(psi[300:]), 0.01)
    model, observations, truth = drifting(calibration, torch.stack(psi[-401:]), 0.01)
    method, prior = cg.NonlinearFilter(model, flow), calibration.climatology()
    cg.save(cg.tune(method, observations[:200], truth[:200], prior).tuning, tmp_path / "tuning.npz")
    tuned = cg.TunedFilter(method, cg.load(tmp_path / "tuning.npz"))
    ours, linear = (m.run(observations, prior) for m in (tuned, cg.OneStepCGDA(model)))
    error, rival, spread = (
        values[200:].unflatten(1, (2, -1)).norm(dim=(0, 2))
        for values in (ours.mean - truth, linear.mean - truth, ours.variance.sqrt())
    )
    assert (error < rival).all()
    assert (spread / error).log().abs().max() < 0.4


def test_tuning_finds_that_a_right_model_needs_no_correction(generator):
    times, prior = torch.arange(300) / 10, cg.Gaussian.diagonal([0.0], 1.0)
    model = cg.Dyad(coupling=0.8, sigma1=0.3, damping2=3.0)
    observations, truth = model.simulate([1.0], [0.0], times, generator)
    tuning = cg.tune(cg.OneStepCGDA(model), observations, truth, prior).tuning
    assert 0.5 <= tuning.inflation <= 2
    assert 0.8 < tuning.spread < 1.25


def test_a_tuning_fits_only_its_kind_of_filter(small_flow, twin):
    with pytest.raises(cg.InputError, match="not made for a NonlinearFilter"):
        cg.TunedFilter(cg.NonlinearFilter(twin[0], small_flow[0]), cg.Tuning(2.0))


@pytest.mark.parametrize(
    "words",
    [
        ["filter=nonlinear"],
        ["filter=extended", "filter.ensemble=24"],
        ["filter.tune=true", "filter.lag=0.1"],
        ["filter.first=nonlinear", "filter.tune=false", "filter.lag=0"],
    ],
    ids=" ".join,
)
def test_from_the_command(command, words):
    assert command(*words, "filter.members=2", "calibration.filter_steps=40", "out=run")[0] == 0
    scores = metrics("run")
    assert scores["rmse"][0] < scores["climatology_rmse"][0]
    assert {"crps", "spread_error_ratio", "coverage_90", "rank_histogram"} <= scores.keys()
