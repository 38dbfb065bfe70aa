"""Modes, transforms, the solver and the tracers."""

import math

import pytest
import torch
from helpers import close, half_plane, paper_flow, random_field, scatter
from hypothesis import given
from hypothesis import strategies as st

import cgfilter as cg
from cgfilter.flows.tracers import TracerSolver, Velocities, wrap
from cgfilter.flows.transforms import FourierGrid, MatrixGrid


def test_radius_16_has_the_papers_797_modes():
    assert 2 * len(cg.Modes(16)) + 1 == 797


@given(st.integers(1, 9), st.integers(0, 7), st.integers(0, 2**30))
def test_fields_do_not_depend_on_the_grid(radius, extra, seed):
    modes, points = cg.Modes(radius), 2 * radius + 1 + extra
    psi = random_field(modes, torch.Generator().manual_seed(seed))
    field = modes.to_grid(psi, points)
    close(modes.from_grid(field), psi, 1e-12)
    close(field.square().mean(), modes.mean_square(psi), 1e-12)
    x, y = -math.pi + 2 * math.pi / points, -math.pi + 4 * math.pi / points
    assert (modes.point_weights(x, y) @ psi).real.item() == pytest.approx(field[2, 1].item())


@pytest.mark.parametrize("grid_class", [MatrixGrid, FourierGrid])
def test_jacobian_is_the_sum_over_triads(grid_class, generator, device):
    modes = cg.Modes(5)
    psi, q = random_field(modes, generator, 2)
    kx, ky = torch.cat([modes.kx, -modes.kx]), torch.cat([modes.ky, -modes.ky])
    terms = torch.outer(torch.cat([q, q.conj()]), torch.cat([psi, psi.conj()]))
    terms = terms * (torch.outer(kx, ky) - torch.outer(ky, kx))
    target = modes.index(kx[:, None] + kx, ky[:, None] + ky)
    expected = torch.zeros_like(psi).index_add(0, target[target >= 0], terms[target >= 0])
    grid = grid_class(modes, psi.to(device))
    close(grid.advect(grid.gradient(psi.to(device)), grid.values(q.to(device))), expected, 1e-12)


@pytest.mark.parametrize("depths", [(1, 1), (1, 2, 5)])
@pytest.mark.parametrize("modes", [cg.Modes(8), cg.Modes(27, square=True)], ids=repr)
def test_inviscid_flow_conserves_energy_and_enstrophy(depths, modes, generator, device):
    flow = paper_flow(beta=0, shear=0, drag=0, hyperviscosity=0, depths=depths)
    solver, weights = cg.QGSolver(flow, modes, 2e-4), torch.tensor(depths, device=device)[:, None]

    def invariants(psi):
        q = flow.potential_vorticity(modes, psi)
        relative = q - flow.potential_vorticity(modes, 0 * psi)
        return -(weights * (psi.conj() * relative).real).sum(), (weights * q.abs() ** 2).sum()

    psi = start = random_field(modes, generator, len(depths)).to(device) / 3
    for _ in range(60):
        psi = solver.step(psi)
    assert (psi - start).norm() > 0.02 * start.norm()
    for before, after in zip(invariants(start), invariants(psi), strict=True):
        close(after, before, 1e-8)


def test_small_waves_grow_at_the_linear_rate():
    beta, kd, kx, ky = 22.0, 10.0, 6, 2
    k2 = kx**2 + ky**2
    root = math.sqrt(-(beta**2 * kd**4 + 4 * k2**2 * (k2**2 - kd**4)))
    growth = kx * root / (2 * k2 * (kd**2 + k2))  # the paper's equation 22
    modes = cg.Modes(8)
    solver = cg.QGSolver(cg.QGFlow(beta, kd, drag=0, hyperviscosity=0), modes, 0.02)
    psi, sizes = torch.zeros(2, len(modes), dtype=torch.complex128), []
    psi[0, modes.index(kx, ky)] = 1e-12
    for _ in range(200):
        psi = solver.step(psi)
        sizes.append(psi.norm().log().item())
    assert sizes[-1] - sizes[-51] == pytest.approx(growth, rel=1e-5)


def test_the_solver_is_of_fourth_order(generator):
    modes = cg.Modes(6)
    start = random_field(modes, generator, 2)

    def solve(steps):
        solver, psi = cg.QGSolver(paper_flow(), modes, 0.04 / steps), start
        for _ in range(steps):
            psi = solver.step(psi)
        return psi

    exact = solve(128)
    assert (solve(4) - exact).norm() / (solve(8) - exact).norm() == pytest.approx(16, rel=0.15)


def test_eigenmodes_match_the_reference(reference):
    data, modes = reference("lower_layer_r4"), cg.Modes(4)
    rows = half_plane(modes, data)
    frequency, vectors = cg.QGFlow(22, 10, 1).eigenmodes(modes)
    close(frequency, data["frequency"][rows], 1e-12)
    overlap = (vectors.conj() * torch.as_tensor(data["eigenvector"][rows])).sum(1).abs()
    close(overlap, torch.ones_like(overlap), 1e-12)


@pytest.mark.parametrize("beta", [0.0, 22.0, 2.0 * 25, 2 * 25 * math.sqrt(1e4 - 625) / 100])
def test_eigenvectors_stay_a_basis_where_the_formula_fails(beta):
    """The last two are beta = 2 k^2 U, and the edge of the unstable band, at k^2 = 25."""
    frequency, vectors = cg.QGFlow(beta).eigenmodes(cg.Modes(12))
    assert frequency.isfinite().all()
    assert torch.linalg.cond(vectors).max() < 1e3


def test_stretching_has_the_given_deformation_wavenumber():
    close(cg.QGFlow(kd=10).stretching(), torch.tensor([[-50.0, 50], [50, -50]]), 1e-12)
    flow = cg.QGFlow(kd=7, depths=(1, 2, 4), reduced_gravities=(2, 1))
    assert torch.linalg.eigvals(-flow.stretching()).real.sort().values[1] == pytest.approx(49)


def test_topography_is_the_same_from_a_function_and_from_a_list():
    modes = cg.Modes(3)
    listed = cg.QGFlow(topography=[{"kx": -1, "ky": 2, "sin": 3}, {"ky": 1, "cos": 2}])
    sampled = cg.QGFlow(topography=lambda x, y: 3 * (2 * y - x).sin() + 2 * y.cos())
    close(listed.topography.on(modes), sampled.topography.on(modes), 1e-12)


@pytest.mark.parametrize(("convention", "sign", "mean"), [("physical", 1, 0.7), ("paper", -1, 0)])
def test_tracer_velocity_is_the_curl_of_the_stream_function(convention, sign, mean, generator):
    modes = cg.Modes(4)
    psi, positions = random_field(modes, generator), scatter(9, generator, torch.float64)
    points = positions.view(-1, 2).clone().requires_grad_()
    (modes.point_weights(points[:, 0], points[:, 1]) @ psi).real.sum().backward()
    eddies = sign * torch.stack([-points.grad[:, 1], points.grad[:, 0]], -1)
    at = Velocities(cg.Tracers(0.1, convention, 0.7), modes, psi).at(positions)
    close(at(psi), (eddies + torch.tensor([mean, 0], dtype=torch.float64)).flatten(), 1e-12)
    close(at.matrix() @ torch.view_as_real(psi).flatten(), eddies.flatten(), 1e-12)
    close(torch.view_as_real(at.adjoint(positions)).flatten(), positions @ at.matrix(), 1e-12)


def test_physical_tracers_keep_to_the_streamlines_of_a_steady_flow(generator):
    modes = cg.Modes(3)
    psi, start = random_field(modes, generator), scatter(20, generator, torch.float64)
    solver, positions = TracerSolver(cg.Tracers(1e-12), modes, 0.004, psi), start
    for _ in range(250):
        positions = solver.step(positions, psi, psi, generator)
    before, after = ((modes.point_weights(p[::2], p[1::2]) @ psi).real for p in (start, positions))
    assert wrap(positions - start).abs().mean() > 0.3
    close(after, before, 1e-3)


def test_paper_tracers_feel_no_wavenumber_above_15_and_have_their_noise(generator):
    modes = cg.Modes(16)
    psi = torch.zeros(len(modes), dtype=torch.complex64)
    psi[modes.index(16, 0)] = 100
    start = scatter(5000, generator)
    moved = TracerSolver(cg.Tracers(0.1, "paper"), modes, 0.01, psi).step(
        start, psi, psi, generator
    )
    assert wrap(moved - start).std().item() == pytest.approx(0.01, rel=0.03)
