"""The records that format 3 added open whole, and a stream that was stored in them goes on.

`expected.nc` has the mean and the variance of each stream's estimates after its `STORED_AT`-th
observation, as the release that wrote the files gave them.
"""

from pathlib import Path

import pandas as pd
import pytest
import torch
import xarray as xr
from helpers import close
from joint_gaussian import case

import cgfilter as cg

FOLDER = Path(__file__).with_name("stored") / "format_3"
STORED_AT = 7
DT = 0.05


class Rings(cg.LayeredModel):
    """Two rings, of which the upper one holds the four coefficients of a velocity."""

    layer_sizes = (4, 2)
    period = 2 * torch.pi

    def drift(self, state, t):
        x, y = state.split([4, 2], -1)
        advection = (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1)
        return torch.cat([0.3 * advection - x + 2 * y.tile(2), -y - x[..., :2]], -1)

    def noise(self, state, t):
        return 1.0

    def velocity(self, state, points):
        weights = state[..., None, :4].unflatten(-1, (2, 2))
        return weights[..., 0, :] * points.flip(-1).sin() + weights[..., 1, :]


OBSERVE = {"values": lambda state: state[..., :3], "exact": None, "tracers": cg.Tracers(0.1)}

LAYERED = {
    "values_one_step": ("one_step", {}),
    "values_smoother": ("one_step", {"lag": 3 * DT}),
    "values_multi_step": ("multi_step", {"members": 2, "lag": 3 * DT}),
    "values_forward": ("multi_step", {"members": 2, "lag": 0}),
    "values_constant_covariance": ("constant_covariance", {"members": 2, "lag": 3 * DT}),
    "values_ensemble": ("ensemble", {"ensemble": 8, "lag": 2 * DT}),
    "exact_multi_step": ("multi_step", {"members": 2, "lag": 3 * DT}),
    "tracers_multi_step": ("multi_step", {"members": 2, "lag": 3 * DT}),
    "tracers_ensemble": ("ensemble", {"ensemble": 8}),
}
STREAMS = [*LAYERED, "bare_ensemble", "qg_ensemble", "lagged_one_step"]
# Their eight members now draw other noise than that release did.
REDRAWN = ["values_ensemble", "tracers_ensemble", "bare_ensemble"]


def stored(name):
    return cg.load(FOLDER / f"{name}.npz")


def record(observed):
    times, values = stored(f"record_{observed}")
    return cg.Observations(times, values)


def stream(name):
    """The filter, the record and the prior of a stream."""
    if name in LAYERED:
        observed, (kind, keys) = name.partition("_")[0], LAYERED[name]
        setup = stored(f"setup_{observed}").attach(Rings(), OBSERVE[observed])
        return setup.filter(kind, **keys), record(observed), setup.prior
    if name == "bare_ensemble":
        method = cg.EnsembleKalmanFilter(Rings(), observe=OBSERVE["values"], error=0.3, size=8)
        return method, record("values"), stored("setup_values").prior
    if name == "qg_ensemble":
        linear = cg.load(FOLDER.with_name("format_2") / "calibration.npz").linear_model()
        times = torch.arange(12, dtype=torch.float64) / 256
        positions = cg.Observations(times, torch.arange(6) - 2.5 + times[:, None].float())
        method = cg.EnsembleFilter(linear, cg.QGFlow(), size=4, lag=0.01)
        return method, positions, linear.stationary()
    model, observations, prior = case(torch.float64, "shared")
    return cg.OneStepCGDA(model, lag=0.3), observations, prior


def moments_of_the_rest(method, state, observations):
    """The means and variances (2, time, real variable) that a stream has still to give."""
    estimates = []
    method.finish(method.feed(state, observations[STORED_AT:], estimates.append), estimates.append)
    means = cg.to_real(torch.stack([one.mean for one in estimates]))
    variances = torch.stack([one.distribution.variance for one in estimates])
    return means.double(), variances.double()


@pytest.mark.parametrize("name", REDRAWN)
def test_a_stored_ensemble_goes_on_to_within_its_sampling_error(name):
    method, observations, _ = stream(name)
    means, variances = moments_of_the_rest(method, stored(f"state_{name}"), observations)
    with xr.open_dataset(FOLDER / "expected.nc") as expected:
        mean, variance = (
            torch.tensor(expected[f"{name}_{n}"].values) for n in ("mean", "variance")
        )
    assert ((means - mean).square() / variance).mean().sqrt() < 0.8
    assert 0.5 < variances.mean() / variance.mean() < 2


@pytest.mark.parametrize("name", [name for name in STREAMS if name not in REDRAWN])
def test_a_stored_stream_goes_on_to_its_stored_result(name):
    method, observations, _ = stream(name)
    means, variances = moments_of_the_rest(method, stored(f"state_{name}"), observations)
    with xr.open_dataset(FOLDER / "expected.nc") as expected:
        # The writer's smoother lost digits on values without error, which moved its lower layer.
        close(means, expected[f"{name}_mean"].values, 0.03 if "exact" in name else 1e-3)
        close(variances, expected[f"{name}_variance"].values, 1e-3)


def test_a_stored_setup_gives_one_step_without_its_code():
    setup = stored("setup_values")
    posterior = setup.filter("one_step").run(record("values"), setup.prior)
    with xr.open_dataset(FOLDER / "expected.nc") as expected:
        close(posterior.mean[STORED_AT:], expected.values_one_step_mean.values, 1e-3)


@pytest.mark.parametrize("name", ["one_step", "multi_step", "constant_covariance", "ensemble"])
def test_a_setup_stored_before_any_filter_was_built_gives_each(name):
    setup, observations = (
        stored("setup_unused").attach(Rings(), OBSERVE["values"]),
        record("values"),
    )
    posterior = setup.filter(name, members=2, lag=3 * DT).run(observations, setup.prior)
    miss = (posterior.mean[:, :3] - observations.values).norm()
    assert miss < 0.7 * (setup.prior.mean[:3] - observations.values).norm()


def test_a_stored_calibration_from_a_model_and_the_wind_gives_its_currents():
    calibration = stored("ocean_calibration")
    found = cg.estimate_currents(FOLDER / "buoys.csv", calibration=calibration, radius=2)
    expected, answers = pd.read_csv(FOLDER / "currents.csv"), ["u", "v", "u_std"]
    predicted = found.predict(expected.drop(columns=answers))
    close(torch.tensor(predicted[answers].values), expected[answers].values, 1e-2)


def test_a_stored_estimate_keeps_its_uneven_spread():
    law, variances = stored("uneven_spread")
    points = cg.Modes(2).point_weights(torch.tensor([0.0, 1.0, 2.0]), 0.5, layer=0, layers=2)
    close(law.marginal(points).variance, variances, 1e-9)
