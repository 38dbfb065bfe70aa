"""The flow's own fast pieces, beside those that are derived from its drift alone."""

import pytest
import torch
from helpers import close, paper_flow

import cgfilter as cg
from cgfilter.core.tensors import to_real
from cgfilter.models.derived.basis import Basis
from cgfilter.models.derived.expansion import Expansion
from cgfilter.models.derived.linear import secant

MODES, NOW = cg.Modes(3), torch.tensor(0.0)


def states(model, count, generator):
    return torch.randn(count, sum(model.layer_sizes), dtype=torch.cdouble, generator=generator)


def whole_basis(model):
    """Every real variable as a coordinate, about rest."""
    size = sum(model.layer_sizes)
    patterns = tuple(torch.eye(2 * n, dtype=torch.float64) for n in model.layer_sizes)
    return Basis(torch.zeros(size, dtype=torch.cdouble), patterns, torch.zeros(2 * size))


def test_the_general_step_is_the_solvers(generator):
    model = cg.LayeredQG(paper_flow(), MODES)
    start = states(model, 2, generator)
    ours = cg.QGSolver(model.flow, MODES, 1e-4).step(start.view(2, 2, -1)).flatten(1)
    close(model.simulate(start, torch.tensor([0, 1e-4], dtype=torch.float64))[1], ours, 1e-8)


@pytest.mark.parametrize(("layers", "given"), [(2, 1), (3, 1), (3, 2)])
def test_a_later_step_is_the_general_expansion(generator, layers, given):
    model = cg.LayeredQG(paper_flow(depths=[1.0, 2.0, 3.0][:layers]), MODES)
    state = states(model, 3, generator)
    u1, u2 = state.tensor_split([given * len(MODES)], -1)
    general = Expansion(model, whole_basis(model), 1.0, given, False, True)
    fast = cg.QGConditionalGaussian(model.flow, MODES, 1.0, 1.0, observed_layers=given)

    drift = to_real(
        torch.cat([fast.observed_drift(u1, u2, NOW), fast.hidden_drift(u1, u2, NOW)], -1)
    )
    expanded = general.expanded(to_real(state)[None], NOW[None])[0]
    assert (drift - expanded).norm() < 1e-3 * drift.norm()
    assert (drift - to_real(model.drift(state, NOW))).norm() > 1e-2 * drift.norm()
    _, observed, _, hidden = fast.coefficients(u1, u2, NOW)
    slope = torch.cat([observed, hidden], -2)
    assert (slope - general.slope(to_real(u1), 0.0)).norm() < 1e-3 * slope.norm()


def test_the_eigenmodes_are_those_of_the_general_tangent():
    model = cg.LayeredQG(cg.QGFlow(drag=0.0, hyperviscosity=0.0), MODES)
    basis = whole_basis(model)
    tangent = basis.project(secant(basis, lambda state: model.drift(state, NOW))).T
    frequencies, vectors = model.flow.eigenmodes(MODES)
    for vector, frequency in zip(vectors.unbind(-1), frequencies.unbind(-1), strict=True):
        wave, rate = (psi.T.flatten() for psi in (vector, 1j * frequency[:, None] * vector))
        close(tangent @ to_real(wave), to_real(rate), 1e-9)


def test_tracers_ride_on_the_velocity_of_the_top_layer(generator):
    model = cg.LayeredQG(paper_flow(), MODES)
    state = states(model, 1, generator)[0]
    points = torch.randn(5, 2, dtype=torch.float64, generator=generator).requires_grad_()
    psi = (MODES.point_weights(*points.T, 0, 2) @ state).real
    along_x, along_y = torch.autograd.grad(psi.sum(), points)[0].T
    close(model.velocity(state, points.detach()), torch.stack([1 - along_y, along_x], -1), 1e-9)
