"""The covariance of a real sea and its estimates, against calculus, sampling and brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

import cgfilter as cg
from cgfilter.ocean.inputs.survey import survey
from cgfilter.ocean.model.covariance import SeaCovariance, Tails
from cgfilter.ocean.model.fit import fit_sea
from cgfilter.ocean.model.flow import Points
from cgfilter.ocean.model.node_smoother import NodeModel, SmoothedFlow
from cgfilter.ocean.model.nodes import NodeBasis
from cgfilter.ocean.model.parts import Eddies, Oscillation, Slip
from cgfilter.ocean.model.random_fields import RandomFields
from cgfilter.ocean.model.regional import RegionalFlow
from cgfilter.ocean.model.sea import Ocean, OceanCalibration
from cgfilter.ocean.model.sites import Pairs, Sites
from cgfilter.ocean.model.smoother import LegRecord

CPU, HOUR, F = torch.device("cpu"), 3600.0, 1e-4


def numbers(*values):
    return [torch.tensor(value, dtype=torch.float64) for value in values]


EDDIES = Eddies("medium", *numbers(0.2, 8e3, 30 * HOUR, [0.3, -0.4], 0.3))
SEA = SeaCovariance(
    [
        Eddies("large", *numbers(0.1, 9e4, 20 * HOUR, [0, 0], 0.5)),
        EDDIES,
        Oscillation("inertial", *numbers(0.15, 3e4, 40 * HOUR, [0, 0], 1), None),
        Oscillation("semidiurnal", *numbers(0.15, 2e4, 60 * HOUR, [-0.5, 0.2], -0.4), 1.4e-4),
        Slip("slip", *numbers(0.02, 3e4, 9 * HOUR, [0.1, 0], [3, -3])),
    ],
    *numbers(0.02, 5 * HOUR, 0.01),
    ["drogued", "bare"],
    *numbers([1, 2, 1.5]),
    Tails(*numbers([0.4, 0.4], [8, 8], 0.5, 0.75, 1)),
)


def sites(x, y, hours, tracer=0, kind=0):
    columns = np.broadcast_arrays(x, y, np.multiply(hours, HOUR), F, 0.0, tracer, kind)
    return Sites(*(torch.tensor(column) for column in columns))


def test_eddies_are_a_curl_plus_a_gradient():
    inverse = torch.linalg.inv(torch.stack(EDDIES.metric())[[0, 1, 1, 2]].view(2, 2))

    def matern(offset):
        s = (offset @ inverse @ offset).sqrt() / 8e3
        return 3 * (0.2 * 8e3) ** 2 * (1 + s + s**2 / 3) * torch.exp(-s)

    offset, curl = numbers([5e3, -3e3], [[0, -1], [1, 0]])
    hessian, metric = -torch.autograd.functional.hessian(matern, offset), inverse.inverse()
    pairs = Pairs(sites([5e3], -3e3, 0), sites([0.0], 0.0, 0), torch.float64)
    expected = 0.7 * curl @ hessian @ curl.T + 0.3 * metric @ hessian @ metric
    torch.testing.assert_close(EDDIES.covariance(pairs).matrix(), expected)


def test_inertial_motion_turns_clockwise_in_the_north_and_nothing_reaches_far():
    now, later = sites([0.0], 0.0, 0), sites([0.0], 0.0, np.pi / 2 / F / HOUR)
    assert SEA.parts[2].covariance(Pairs(later, now)).matrix()[1, 0] < -0.015  # east, then south
    assert not SEA.buoys(now, sites([1e9], 0.0, 0, tracer=1)).any()


def test_random_fields_have_the_seas_covariance():
    sea = replace(SEA, own_speed=SEA.own_speed * 5, noise=SEA.noise * 5)
    where = sites([0, 4e3, -3e3, 0], [0, 3e3, 6e3, 0.0], [0, 3, 7, 2], [0, 1, 2, 0], [0, 1, -1, 0])
    # The first and the last are two-hour legs of one buoy, which share a fix.
    where = Sites(
        *list(vars(where).values())[:7],
        *numbers([2 * HOUR] * 4, [0.1, 0, 0, 0.2], [0.2, 0, 0, 0.1]),
    )
    draws = RandomFields(sea, 20_000, F, 0.0, np.random.default_rng(0), CPU)(where[None]).flatten(1)
    np.testing.assert_allclose(draws.T.cov(), sea.buoys(where, where), atol=8e-3)


def deployment(count, hours):
    """Legs at fixed places, with velocities that are drawn from `SEA`."""
    generator = np.random.default_rng(1)
    tracer, hour = (axis.ravel() for axis in np.mgrid[:count, : hours + 1])
    x, y = generator.uniform(0, 2e4, (2, count))[:, tracer] + 300 * hour
    time = pd.Timestamp(0) + pd.to_timedelta(hour, "h")
    fixes = pd.DataFrame({"id": tracer, "time": time, "x_m": x, "y_m": y, "type": "drogued"})
    area = survey(cg.read_tracks(fixes), Ocean(radius=4, latitude=43.3), generator)
    where = area.leg_sites(area.legs, SEA.kinds, CPU)
    root = np.linalg.cholesky(SEA.buoys(where, where).double().numpy())
    velocity = (root @ generator.normal(size=len(root))).reshape(-1, 2)
    return replace(area, legs=replace(area.legs, chord=velocity * HOUR)), where


def test_the_smoother_on_nodes_is_the_joint_gaussian_at_and_between_its_steps():
    area, where = deployment(4, 9)
    kept = area.legs.index != 4
    legs, where = area.legs[kept], where[kept]
    basis, steps = NodeBasis(SEA, where, HOUR, 12), np.unique(legs.index)
    velocity, added_variance = numbers(legs.velocity, np.zeros(len(legs)))
    model = NodeModel(SEA, basis, LegRecord(legs, steps, velocity), where, added_variance, 1.0)
    states = torch.stack([belief.mean for _, belief in model.smoothed(lambda _: None)][::-1])
    background = SmoothedFlow(basis, torch.tensor(legs.time_of(steps)), states)

    def resolved(a, b):
        lag = Pairs(a, b, torch.float64).lag.repeat_interleave(2, 0).repeat_interleave(2, 1)
        decay = torch.exp(-lag[..., None] * basis.rates)
        return torch.einsum("ak,bk,abk->ab", basis.weights(a), basis.weights(b), decay)

    at_once = torch.tensor(legs.index[:, None] == legs.index).repeat_interleave(2, 0)
    full = SEA.buoys(where, where) + 1e-4 * SEA.variance * torch.eye(2 * len(legs))
    joint = torch.where(at_once.repeat_interleave(2, 1), full, resolved(where, where))
    asked = sites(np.full(4, 9e3), 8e3, [-3, 2.5, 4.2, 14])
    expected = resolved(asked, where) @ torch.linalg.solve(joint, velocity.flatten())
    np.testing.assert_allclose(background(asked[:, None]).flatten(), expected, atol=2e-4)


def test_the_estimate_is_nearly_the_exact_one_and_bad_buoys_do_not_bend_it():
    area, where = deployment(24, 20)
    legs, out = area.legs, area.legs.tracer < 5
    joint, rows = SEA.buoys(where, where).double().numpy(), np.repeat(out, 2)
    pull = np.linalg.solve(joint[~rows][:, ~rows], legs.velocity[~out].ravel())
    exact = np.sqrt(np.mean((joint[rows][:, ~rows] @ pull - legs.velocity[out].ravel()) ** 2))

    def misses(seen):
        flow = RegionalFlow(area, OceanCalibration.of(SEA), seen, CPU)
        found = flow.buoys(Points.of(area, legs[out]))
        return found.mean - legs.velocity[out], np.sqrt(found.variance)

    miss, deviation = misses(legs[~out])
    assert np.sqrt(np.mean(miss**2)) < 1.15 * exact
    assert 0.75 < np.mean(abs(miss) < 1.645 * deviation) < 0.99
    spoilt = legs.chord + 0.6 * HOUR * (legs.tracer == 7)[:, None]  # a lost drogue
    spoilt[(legs.tracer == 9) & (legs.index == 10)] += 2 * HOUR  # a bad fix
    assert np.sqrt(np.mean(misses(replace(legs, chord=spoilt)[~out])[0] ** 2)) < 1.5 * exact


def test_a_tide_that_varies_about_two_buoys_still_spans_the_shelf():
    hours, generator = np.arange(50), np.random.default_rng(0)

    def tide(hours, z):
        return 0.5 * (1 + 0.3 * np.exp(1j * z.real / 4e3)) * np.cos(2 * np.pi * hours / 12.42)

    def slope(hours, z):
        return HOUR * (0.05 + tide(hours, z))

    z = solve_ivp(slope, (0, 49), [0j, 900 + 300j], t_eval=hours, max_step=0.5).y.ravel()
    x, y = np.array([z.real, z.imag]) + generator.normal(0, 20, (2, len(z)))
    time = pd.Timestamp(0) + pd.to_timedelta(np.tile(hours, 2), "h")
    fixes = pd.DataFrame({"id": np.repeat([0, 1], 50), "time": time, "x_m": x, "y_m": y})
    area = survey(cg.read_tracks(fixes), Ocean(latitude=54), generator)
    with torch.no_grad():
        calibration = fit_sea(area, area.legs, generator, CPU, lambda _: None)
    far = Points(np.tile([0, 6e4], (50, 1)), hours * HOUR, np.full(50, ""))
    found = RegionalFlow(area, calibration, area.legs, CPU).buoys(far)
    truth = 0.5 * np.cos(2 * np.pi * hours / 12.42)
    assert np.std(found.mean[:, 0] - truth) < 0.5 * np.std(truth)


@pytest.mark.parametrize(("lon", "masked"), [(-4.3, True), (-3.7, False)])
def test_land_is_masked_unless_the_buoys_are_on_it(lon, masked):
    hour, buoy = (axis.ravel() for axis in np.mgrid[:12, :4])
    lat = (43.46 if masked else 40.4) + buoy / 100  # off Cantabria, or in Madrid
    time = pd.Timestamp("2023-04-24") + pd.to_timedelta(hour, "h")
    fixes = pd.DataFrame({"id": buoy, "time": time, "lon": lon + hour / 60, "lat": lat})
    sea = OceanCalibration.of(SEA)
    maps = cg.estimate_currents(fixes, calibration=sea, holdout=1, box=4e4, radius=2).maps
    assert bool(maps.land.any()) == masked and not maps.land.all()
    assert (maps.u.isnull() == maps.land).all()
