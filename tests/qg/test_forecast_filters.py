"""The filters that forecast with the whole truncated flow, and the tuning of every filter."""

from itertools import pairwise

import pytest
import torch
from helpers import (
    EDDY_RUN,
    T0,
    close,
    linear_twin,
    metrics,
    random_field,
    relative_errors,
    scatter,
)

import cgfilter as cg
from cgfilter.core.tensors import to_complex, to_real
from cgfilter.fitting.tuned import configured
from cgfilter.flows.tracers import TracerSolver
from cgfilter.qg.forecast import Forecast, ForecastErrors
from cgfilter.qg.forecast_errors import matching_errors

pytestmark = pytest.mark.usefixtures("no_pictures")

KINDS = {
    "nonlinear": cg.NonlinearFilter,
    "ensemble": lambda model, flow: cg.EnsembleFilter(model, flow, size=24),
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
    errors = matching_errors(method, method.errors, observations, misses)
    method = configured(method, cg.Tuning(method.inflation, errors))
    blocks = torch.tensor([[9.0, 3], [3, 5]]) / (2 * 200**2)
    prior = cg.Gaussian(0 * misses[0], torch.kron(blocks, torch.eye(len(modes))))
    close(method.run(observations, prior).variance[-1], misses.abs().square().mean(0), 0.02)


def first_update(small_flow, generator, localisation):
    """The model, one step of tracers, the ensemble's Gaussian before it, and its mean given it."""
    flow, _, _, calibration = small_flow
    model, prior, observations, _ = linear_twin(
        calibration.to("cpu", torch.float64), 9, 1, generator
    )
    options = {"size": 12, "localisation": localisation, "adaptive": False}
    method = cg.EnsembleFilter(model, flow, inflation=1, **options)
    state = method.start(0.0, observations.values[0], prior)
    ours = method.update(state.belief, *state.steps(observations[1:])).analysis
    sample = cg.Gaussian(prior.mean, state.belief.anomalies.T.cov())
    return model, observations, sample, to_complex(ours)


def test_an_ensemble_without_taper_takes_the_kalman_update_of_its_covariance(small_flow, generator):
    model, observations, sample, ours = first_update(small_flow, generator, 1e6)
    exact = cg.OneStepCGDA(model, numerics="exact").smooth(observations, sample)
    close(ours, exact.mean[0], 1e-8)


def test_a_tapered_ensemble_takes_the_gain_written_out_point_by_point(small_flow, generator):
    width, side, modes = 0.8, 48, small_flow[1]
    model, observations, sample, ours = first_update(small_flow, generator, width)
    (before, after), dt = observations.values, float(observations.times[1])
    A0, A1, _, _ = model.coefficients(before, sample.mean, T0)
    innovation = model.increment(before, after) / dt - A0 - A1 @ to_real(sample.mean)
    axis = torch.arange(side).double() * 2 * torch.pi / side - torch.pi
    grid = torch.cartesian_prod(axis, axis).flip(1)
    places = before.view(-1, 2).repeat_interleave(2, 0)

    def taper(a, b):
        return (((a[:, None] - b).cos() - 1).sum(-1) / width**2).exp()

    noise = 0.1**2 / dt * torch.eye(len(A1))
    spread = A1 @ sample.covariance @ A1.T * taper(places, places) + noise
    cross = modes.to_grid(to_complex(A1 @ sample.covariance).view(len(A1), 2, -1), side)
    cross = cross * taper(places, grid).view(-1, 1, side, side)
    change = torch.einsum("r,rlyx->lyx", torch.linalg.solve(spread, innovation), cross)
    close(ours - sample.mean, modes.from_grid(change).flatten(), 1e-4)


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
@pytest.mark.parametrize("role", ["filter", "filter.first"])
def test_they_recover_three_layers_alone_and_as_a_first_step(command, kind, role):
    words = ["flow=qg_three_layer", "steps=120", "scores.skip=0.7", "scores.baseline=false"]
    words += ["gauges.grid=16", "gauges.noise=0.05", "filter.tune=false", "filter.ensemble=16"]
    assert command(*words, f"{role}={kind}", "filter.members=2", "out=run", small=False)[0] == 0
    top, middle, bottom = relative_errors("run")
    assert (top < 0.4, middle < 0.85, bottom < 0.85) == (True, True, True)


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
        ["filter=ensemble", "filter.ensemble=24"],
        ["filter.tune=true", "filter.lag=0.1"],
        ["filter.first=nonlinear", "filter.tune=false", "filter.lag=0", "filter.inflation=256"],
    ],
    ids=" ".join,
)
def test_from_the_command(command, words):
    sizes = ["filter.members=3", "calibration.filter_steps=40", "scores.baseline=false"]
    assert command(*EDDY_RUN, *sizes, *words, "out=run", small=False)[0] == 0
    scores, (upper, lower) = metrics("run"), relative_errors("run")
    assert (upper < 0.6, lower < 0.85) == (True, True)
    assert {"crps", "spread_error_ratio", "coverage_90", "rank_histogram"} <= scores.keys()
