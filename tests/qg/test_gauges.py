"""Observations at fixed points."""

from dataclasses import replace

import pytest
import torch
from helpers import close, linear_twin, metrics, random_field

import cgfilter as cg
from cgfilter.core.tensors import to_complex, to_real
from cgfilter.experiments.problems.flow import _with_allowances

pytestmark = pytest.mark.usefixtures("no_pictures")


def test_gauges_read_the_field_and_its_velocity(generator):
    modes = cg.Modes(4)
    psi = random_field(modes, generator)
    values = cg.Gauges.on_grid(9, noise=1e-12).measure(modes, psi, generator)
    close(values.view(9, 9), modes.to_grid(psi, 9), 1e-9)
    gauges = cg.Gauges.on_grid(9, quantity="velocity", noise=1e-12, mean_flow=2.0)
    u, v = gauges.measure(modes, psi, generator).view(9, 9, 2).unbind(-1)
    close(u, 2 - modes.to_grid(1j * modes.ky * psi, 9), 1e-9)
    close(v, modes.to_grid(1j * modes.kx * psi, 9), 1e-9)


def test_values_with_a_gap_condition_the_prior_by_the_textbook(small_flow, generator):
    _, modes, _, calibration = small_flow
    x, y, values = torch.randn(3, 6, dtype=torch.float64, generator=generator)
    model = calibration.to("cpu", torch.float64).linear_model(gauges=cg.Gauges(x, y, noise=0.3))
    prior, values[2] = model.stationary(), torch.nan
    observations = cg.Observations([0.0, 0.01], values.expand(2, -1))
    ours = cg.OneStepCGDA(model, numerics="exact").smooth(observations, prior).mean[0]
    rows = to_real(modes.point_weights(x, y, 0, 2).conj())[values.isfinite()]
    cross, mean = prior.covariance @ rows.T, to_real(prior.mean)
    surprise = values[values.isfinite()] - rows @ mean
    step = cross @ torch.linalg.solve(rows @ cross + 0.09 * torch.eye(5).double(), surprise)
    close(ours, to_complex(mean + step), 1e-7)


def test_lost_gauges_leave_the_tracers_result(small_flow, generator):
    calibration = small_flow[3].to("cpu", torch.float64)
    model, prior, observations, _ = linear_twin(calibration, 8, 10, generator)
    both = calibration.linear_model(model.tracers, gauges=cg.Gauges.on_grid(2))
    padded = torch.nn.functional.pad(observations.values, (0, 4), value=torch.nan)
    ours = cg.OneStepCGDA(both).run(cg.Observations(observations.times, padded), prior)
    close(ours.mean, cg.OneStepCGDA(model).run(observations, prior).mean, 1e-10)


@pytest.mark.parametrize(
    ("gauges", "expected"),
    [
        (cg.Gauges.on_grid(11), 0.0),
        (cg.Gauges([1.0], [2.0], "velocity"), 1.0),
        (cg.Gauges([1.0] * 5, [2.0] * 5), 5.0),
    ],
)
def test_crosstalk_counts_the_gauges_that_cannot_be_told_apart(small_flow, gauges, expected):
    (found,) = small_flow[3].linear_model(gauges=gauges).crosstalk()
    assert found == pytest.approx(expected, rel=0.1, abs=1e-9)


def with_gauges(twin, name, gauges, generator, lost=False):
    """The top layer's error and its spread over that, for the command's filter of this name."""
    values, count = twin.observations.values, len(twin.modes)
    if gauges is not None:
        read = gauges.measure(twin.modes, twin.truth[:, :count], generator)
        values = torch.cat([values, read * torch.nan if lost else read], -1)
    model = twin.calibration.linear_model(twin.tracers, correlated_noise=True, gauges=gauges)
    model.error_map = twin._problem.model.error_map
    problem = _with_allowances(replace(twin._problem, model=model, inflation=None), 0.002, None)
    method = replace(twin, _problem=problem).filter(name, tune=False)
    observations = cg.Observations(twin.observations.times, values)
    posterior = method.run(observations, twin.calibration.climatology(), every=5)
    error = (posterior.mean - twin.truth[::5])[10:, :count].norm()
    return float(error), float(posterior.variance[10:, :count].sum().sqrt() / error)


@pytest.mark.parametrize(
    ("name", "count"), [("one_step", 256), ("one_step", 64), ("nonlinear", 256)]
)
def test_more_gauges_are_no_worse_and_no_less_honest(name, count, generator):
    twin = cg.simulate_twin(steps=150, count=count)
    error, ratio = with_gauges(twin, name, None, generator)
    pair = ([0.0, 1.0], [0.0, 2.0])
    lost = with_gauges(twin, name, cg.Gauges(*pair), generator, lost=True)
    assert lost == pytest.approx((error, ratio), rel=1e-3)
    for gauges in (cg.Gauges(*pair, noise=1e-3), cg.Gauges(*pair, "velocity", mean_flow=1.0)):
        found = with_gauges(twin, name, gauges, generator)
        assert found[0] < 1.01 * error and found[1] == pytest.approx(ratio, rel=0.07)
    found = with_gauges(twin, name, cg.Gauges.on_grid(8), generator)
    assert found[0] < 0.95 * error and found[1] > 0.95 * ratio


def test_a_silent_gauge_changes_nothing_in_the_command(command):
    assert command("filter=one_step", "out=without")[0] == 0
    silent = ("gauges.points=[[0,0]]", "gauges.missing=0.999999")
    assert command("filter=one_step", *silent, "out=with")[0] == 0
    for score in ("rmse", "spread", "crps"):
        assert metrics("with")[score] == pytest.approx(metrics("without")[score], rel=1e-3)


@pytest.mark.parametrize(
    "words",
    [
        ["tracers.count=0", "gauges.grid=12", "gauges.missing=0.3"],
        ["tracers.count=0", "gauges.grid=8", "gauges.quantity=velocity", "gauges.noise=0.5"],
        ["tracers.count=4", "gauges.grid=8", "filter=nonlinear", "filter.tune=false"],
        ["gauges.points=[[0,0],[1,2]]", "observations.holdout=4"],
    ],
    ids=" ".join,
)
def test_from_the_command(command, words):
    assert command(*words, "filter.members=2", "out=run")[0] == 0
    assert metrics("run")["rmse"][0] < metrics("run")["climatology_rmse"][0]
