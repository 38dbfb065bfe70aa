"""Flows written as a user would write them, for `benchmarks.layered`."""

import math

import torch
from torch import Tensor

import cgfilter as cg


class Basin(cg.LayeredModel):
    """Two quasi-geostrophic layers in a square of side 1 with slippery walls, under a steady wind.

    The state is each layer's stream function at the inner points. There is no noise.
    """

    points, beta, coupling, drag, viscosity, wind = 20, 20.0, 100.0, 0.1, 2e-3, 30.0
    layer_sizes = (points**2, points**2)
    time_step = 0.005

    def __init__(self) -> None:
        n = self.points
        self.spacing = 1 / (n + 1)
        self.axis = self.spacing * torch.arange(1, n + 1, dtype=torch.float64)
        waves = math.pi * torch.arange(1, n + 1, dtype=torch.float64)
        self.sines = math.sqrt(2 * self.spacing) * torch.sin(waves[:, None] * self.axis)
        second = (2 * torch.cos(waves * self.spacing) - 2) / self.spacing**2
        barotropic = second[:, None] + second
        self.eigenvalues = torch.stack([barotropic, barotropic - 2 * self.coupling])
        ones = torch.ones(n - 1, dtype=torch.float64)
        self.first = (ones.diag(1) - ones.diag(-1)) / (2 * self.spacing)
        self.second = self.sines @ second.diag() @ self.sines
        self.curl = (
            self.wind * torch.sin(2 * math.pi * self.axis)[:, None] * (1 + self.axis[:, None])
        )

    def drift(self, state: Tensor, t: Tensor) -> Tensor:
        def d_x(field: Tensor) -> Tensor:
            return field @ self.first.T

        def d_y(field: Tensor) -> Tensor:
            return self.first @ field

        psi = state.unflatten(-1, (2, self.points, self.points))
        vorticity = psi @ self.second + self.second @ psi
        q = vorticity + self.coupling * (psi.flip(-3) - psi)
        psi_x, psi_y, q_x, q_y = d_x(psi), d_y(psi), d_x(q), d_y(q)
        # Arakawa's mean of three forms conserves both energy and enstrophy.
        jacobian = (
            psi_x * q_y - psi_y * q_x + d_x(psi * q_y - q * psi_y) + d_y(q * psi_x - psi * q_x)
        )
        friction = self.viscosity * (vorticity @ self.second + self.second @ vorticity)
        top, bottom = (friction - jacobian / 3 - self.beta * psi_x).unbind(-3)
        top, bottom = top + self.curl, bottom - self.drag * vorticity[..., 1, :, :]
        modes = self.sines @ torch.stack([top + bottom, top - bottom], -3) @ self.sines
        mean, shear = (self.sines @ (modes / (2 * self.eigenvalues)) @ self.sines).unbind(-3)
        return torch.stack([mean + shear, mean - shear], -3).flatten(-3)

    def positions(self) -> Tensor:
        return torch.cartesian_prod(self.axis, self.axis).repeat(2, 1)

    def gauges(self, state: Tensor) -> Tensor:
        """The top layer at 7 by 7 points."""
        top = state[..., : self.points**2].unflatten(-1, (self.points, self.points))
        return top[..., 1::3, 1::3].flatten(-2)


class PaperFlow(cg.LayeredModel):
    """The paper's flow at beta = 22, as the stream function of each layer on `modes`."""

    beta, kd, shear, drag = 22.0, 10.0, 1.0, 9.0
    period, time_step = 2 * math.pi, 0.002

    def __init__(self, modes: cg.Modes) -> None:
        self.modes, self.points = modes, 3 * modes.radius + 2
        self.layer_sizes = (len(modes), len(modes))
        self.k_squared = modes.k_squared.float()
        self.wavenumbers = torch.stack([modes.kx, modes.ky]).float()
        self.flows = self.shear * torch.tensor([[1.0], [-1.0]])
        self.bottom = torch.zeros(2, len(modes), dtype=torch.complex64)
        self.bottom[1, modes.index([1, 0], [0, 2])] = torch.tensor([20 + 0j, 40 + 0j])

    def drift(self, state: Tensor, t: Tensor) -> Tensor:
        psi, (i_kx, i_ky) = state.unflatten(-1, (2, -1)), 1j * self.wavenumbers
        q = -self.k_squared * psi + self.kd**2 / 2 * (psi.flip(-2) - psi) + self.bottom
        u, v, q_grid = self.modes.to_grid(torch.stack([-i_ky * psi, i_kx * psi, q]), self.points)
        flux_x, flux_y = self.modes.from_grid(torch.stack([u * q_grid, v * q_grid]))
        waves = self.flows * q + (self.beta + self.kd**2 * self.flows) * psi
        top, bottom = (-i_kx * (flux_x + waves) - i_ky * flux_y).unbind(-2)
        bottom = bottom + self.drag * self.k_squared * psi[..., 1, :]
        mean = -(top + bottom) / (2 * self.k_squared)
        shear = -(top - bottom) / (2 * (self.k_squared + self.kd**2))
        return torch.cat([mean + shear, mean - shear], -1)

    def velocity(self, state: Tensor, points: Tensor) -> Tensor:
        k_x, k_y = self.wavenumbers
        phases = points @ self.wavenumbers
        slopes = torch.stack([-k_y, k_x], -1) * state[..., : len(self.modes), None]
        eddies = -2 * (phases.cos() @ slopes.imag + phases.sin() @ slopes.real)
        return eddies + torch.tensor([self.shear, 0.0])


class PaperFlowOnGrid(cg.LayeredModel):
    """That flow, as the stream function on the least grid that holds its modes."""

    period, time_step = PaperFlow.period, PaperFlow.time_step

    def __init__(self, flow: PaperFlow) -> None:
        self.flow, self.points = flow, 2 * flow.modes.radius + 2
        self.layer_sizes = (self.points**2, self.points**2)

    def on_grid(self, coefficients: Tensor) -> Tensor:
        return self.flow.modes.to_grid(coefficients.unflatten(-1, (2, -1)), self.points).flatten(-3)

    def in_modes(self, state: Tensor) -> Tensor:
        fields = state.unflatten(-1, (2, self.points, self.points))
        return self.flow.modes.from_grid(fields).flatten(-2)

    def drift(self, state: Tensor, t: Tensor) -> Tensor:
        return self.on_grid(self.flow.drift(self.in_modes(state), t))

    def velocity(self, state: Tensor, points: Tensor) -> Tensor:
        return self.flow.velocity(self.in_modes(state), points)
