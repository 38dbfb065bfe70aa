"""Two quasi-geostrophic flows, written as a user would write them."""

import math

import torch
from torch import Tensor

import cgfilter as cg
from cgfilter.flows.solver import QGTerms
from cgfilter.flows.tracers import Velocities


class Basin(cg.LayeredModel):
    """Two wind-driven layers in a unit square with free-slip walls. The state is psi inside."""

    time_step = 0.02

    def __init__(self, side: int = 20) -> None:
        self.side, self.spacing, self.layer_sizes = side, 1 / (side + 1), (side**2, side**2)
        self.beta, self.coupling, self.drag, self.viscosity = 10.0, 100.0, 0.2, 3e-4
        self.axis = torch.arange(1, side + 1, dtype=torch.float64) * self.spacing
        waves = math.pi * torch.arange(1, side + 1, dtype=torch.float64)
        self.sines = math.sqrt(2 * self.spacing) * (waves[:, None] * self.axis).sin()
        squares = (2 * (waves * self.spacing / 2).sin() / self.spacing) ** 2
        self.squares = squares[:, None] + squares
        self.wind = 4 * (2 * math.pi * self.axis).sin()[:, None] * (1 + self.axis[:, None] / 2)

    def drift(self, state: Tensor, t: Tensor) -> Tensor:
        psi = state.unflatten(-1, (2, self.side, self.side))
        vorticity = self._laplacian(psi)
        q = vorticity + self.coupling * (psi.flip(-3) - psi)
        padded = _padded(psi)
        northward = (padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]) / (2 * self.spacing)
        rate = self.viscosity * self._laplacian(vorticity) - self.beta * northward
        upper, lower = (rate - self._jacobian(padded, _padded(q))).unbind(-3)
        upper, lower = upper + self.wind, lower - self.drag * vorticity[..., 1, :, :]
        mean = self._inverted((upper + lower) / 2, 0)
        shear = self._inverted((upper - lower) / 2, 2 * self.coupling)
        return torch.stack([mean + shear, mean - shear], -3).flatten(-3)

    def positions(self) -> Tensor:
        return torch.cartesian_prod(self.axis, self.axis).repeat(2, 1)

    def initial_state(self, generator: torch.Generator) -> Tensor:
        return 0.01 * super().initial_state(generator)

    def gauges(self, state: Tensor) -> Tensor:
        """The top layer at every third point."""
        top = state[..., : self.side**2].unflatten(-1, (self.side, self.side))
        return top[..., 1::3, 1::3].flatten(-2)

    def _laplacian(self, field: Tensor) -> Tensor:
        f = _padded(field)
        around = f[..., 2:, 1:-1] + f[..., :-2, 1:-1] + f[..., 1:-1, 2:] + f[..., 1:-1, :-2]
        return (around - 4 * field) / self.spacing**2

    def _jacobian(self, a: Tensor, b: Tensor) -> Tensor:
        """Arakawa's, of padded fields: the mean of its three forms."""
        (a_x, a_y), (b_x, b_y) = ((_across(f), _along(f)) for f in (a, b))
        plain = a_x[..., 1:-1, :] * b_y[..., 1:-1] - a_y[..., 1:-1] * b_x[..., 1:-1, :]
        in_x = a[..., 1:-1, :] * b_y - b[..., 1:-1, :] * a_y
        in_y = b[..., 1:-1] * a_x - a[..., 1:-1] * b_x
        return (plain + _across(in_x) + _along(in_y)) / (12 * self.spacing**2)

    def _inverted(self, field: Tensor, screening: float) -> Tensor:
        spectrum = self.sines @ field @ self.sines.T / -(self.squares + screening)
        return self.sines.T @ spectrum @ self.sines


def _padded(field: Tensor) -> Tensor:
    return torch.nn.functional.pad(field, (1, 1, 1, 1))


def _across(field: Tensor) -> Tensor:
    return field[..., 2:] - field[..., :-2]


def _along(field: Tensor) -> Tensor:
    return field[..., 2:, :] - field[..., :-2, :]


class TruncatedFlow(cg.LayeredModel):
    """The flow of a `twin` on its few modes: a bare drift and a velocity, with no positions."""

    def __init__(self, twin: cg.Twin) -> None:
        self.layer_sizes = (len(twin.modes),) * twin.flow.layers
        self.terms = QGTerms(twin.flow, twin.modes, twin.truth)
        self.linear = self.terms.operator.to(twin.truth)
        self.velocities = Velocities(twin.tracers, twin.modes, twin.truth.real)

    def drift(self, state: Tensor, t: Tensor) -> Tensor:
        psi = state.unflatten(-1, (len(self.layer_sizes), -1))
        linear = torch.einsum("kij,...jk->...ik", self.linear, psi)
        return (linear + self.terms.nonlinear(psi)).flatten(-2)

    def velocity(self, state: Tensor, points: Tensor) -> Tensor:
        top = state[..., : self.layer_sizes[0]]
        return self.velocities.at(points.flatten(-2))(top).view_as(points)
