"""Observations at fixed points."""

import pytest
import torch
from helpers import close, linear_twin, metrics, random_field

import cgfilter as cg
from cgfilter.core.tensors import to_complex, to_real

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
