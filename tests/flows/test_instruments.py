"""An instrument written outside the package, in the filters and in the command."""

import math

import pytest
import torch
from helpers import close, linear_twin, metrics

import cgfilter as cg


class Probes(cg.Instrument):
    """The field, or with `order=1` minus its Laplacian, on a grid."""

    def __init__(self, side=9, noise=0.1, order=0):
        axis = torch.arange(side).double() * 2 * math.pi / side - math.pi
        self.points = torch.cartesian_prod(axis, axis).flip(1)
        self.noise, self.order = noise, order

    @property
    def size(self):
        return len(self.points)

    def weights(self, modes):
        return modes.k_squared**self.order * modes.point_weights(*self.points.T)

    def places(self, values):
        return self.points.to(values).expand(*values.shape, 2)


FILTERS = {
    "exact": lambda model, flow: cg.OneStepCGDA(model, numerics="exact"),
    "fast": lambda model, flow: cg.OneStepCGDA(model),
    "nonlinear": cg.NonlinearFilter,
    "ensemble": lambda model, flow: cg.EnsembleFilter(model, flow, size=8),
}


@pytest.mark.parametrize("kind", FILTERS)
def test_an_instrument_given_by_its_weights_is_filtered_like_gauges(small_flow, generator, kind):
    flow, modes, _, calibration = small_flow
    calibration, gauges = calibration.to("cpu", torch.float64), cg.Gauges.on_grid(9)
    _, prior, tracks, truth = linear_twin(calibration, 5, 8, generator)
    values = gauges.measure(modes, truth[:, : len(modes)], generator)
    values[3, :20] = torch.nan
    observations = cg.Observations(tracks.times, torch.cat([tracks.values, values], -1))
    ours, theirs = (
        FILTERS[kind](calibration.linear_model(gauges=one), flow).run(observations, prior)
        for one in (Probes(), gauges)
    )
    close(ours.mean, theirs.mean, 1e-9)
    close(ours.variance, theirs.variance, 1e-9)


@pytest.mark.usefixtures("no_pictures")
def test_the_command_adds_it_to_the_tracers(command):
    own = "+instruments.probes={_target_: test_instruments.Probes, side: 12, order: 1, noise: 1.0}"
    assert command("filter=one_step", "out=alone")[0] == 0
    code, messages = command("filter=one_step", own, "out=both")
    assert (code, "48 physical tracers and 144 values of Probes" in messages) == (0, True)
    assert metrics("both")["rmse"][0] < 0.5 * metrics("alone")["rmse"][0]
