"""The domain of a model's tracers."""

import math

import pytest
import torch

import cgfilter as cg
from cgfilter.models.domain import domain_of
from cgfilter.models.observing import as_observer


class Box(cg.LayeredModel):
    """The gyre psi = a sin(pi x) sin(pi y / 2), between walls at x = 0, 1 and y = 0, 2."""

    def __init__(self, nodes=None, dtype=torch.float64):
        self.nodes, self.layer_sizes = nodes, (1 if nodes is None else len(nodes) ** 2,)
        self.weights = torch.ones(self.layer_sizes[0], 1, dtype=dtype)

    def positions(self):
        if self.nodes is None:
            return None
        return torch.cartesian_prod(torch.tensor(self.nodes), 2 * torch.tensor(self.nodes))

    def initial_state(self, generator):
        return torch.zeros(self.layer_sizes)

    def velocity(self, state, points):
        x, y = math.pi * points[..., 0], math.pi * points[..., 1] / 2
        gyre = torch.stack([-x.sin() * y.cos() / 2, x.cos() * y.sin()], -1)
        return (state @ self.weights)[..., None] * gyre


@pytest.mark.parametrize("nodes", [[0, 0.5, 1], [0.25, 0.5, 0.75], [0.25, 0.75], [0, 0.4, 0.8]])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_walls_are_where_no_flow_crosses(nodes, dtype):
    corner, extent, walled = domain_of(Box(nodes, dtype))
    assert walled.all()
    assert [*corner, *extent] == pytest.approx([0, 0, 1, 2], abs=1e-6)


def test_an_open_domain_ends_at_the_outermost_positions():
    corner, extent, _ = domain_of(Box([0.4, 0.5, 0.6]))
    assert [*corner, *extent] == pytest.approx([0.4, 0.8, 0.2, 0.4], abs=1e-6)


def test_a_velocity_of_another_period_needs_that_period():
    model = Box()
    with pytest.raises(cg.InputError, match="Set its period"):
        domain_of(model)
    model.period = (2, 4)
    assert domain_of(model).extent.tolist() == [2, 4]


def test_the_default_period_is_two_pi():
    model = cg.LayeredQG(cg.QGFlow(), cg.Modes(2))
    model.period = None
    assert domain_of(model).extent.tolist() == [2 * math.pi] * 2


def test_a_channel_wraps_one_way_and_reflects_the_other():
    model = Box([0.25, 0.5, 0.75])
    model.period = (2, None)
    tracers = as_observer(model, cg.Tracers(), None)
    outside = torch.tensor([2.5, 2.1, 0.0, -0.3], dtype=torch.float64)
    assert tracers.confined(outside).tolist() == pytest.approx([0.5, 1.9, 2.0, 0.3])
    leg = tracers.displacement(torch.tensor([0.3, 0.1]), torch.tensor([2.1, 1.9]))
    assert leg.tolist() == pytest.approx([-0.2, 1.8])


def test_a_velocity_may_be_numpy():
    class InNumpy(Box):
        def velocity(self, state, points):
            return super().velocity(state, points).numpy()

    truth, times = torch.ones(3, 4, dtype=torch.float64), [0, 0.1, 0.2]
    ours, theirs = (
        cg.simulate_observations(kind([0.25, 0.75]), truth, times, observe=cg.Tracers()).values
        for kind in (InNumpy, Box)
    )
    assert torch.equal(ours, theirs)
