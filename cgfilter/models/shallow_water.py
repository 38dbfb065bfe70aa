"""Rotating shallow water on a periodic grid, stirred at random, with tracers on it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, require_count
from cgfilter.core.noise import FullNoise
from cgfilter.models.layered import LayeredModel


@dataclass(eq=False)
class ShallowWater(LayeredModel):
    """The velocity u = (u, v), then the height h above a depth of 1, on a square of side 2 pi.

        du/dt = -(u . grad) u - f k x u - g grad h - r u + nu laplacian u + stirring
        dh/dt = -div((1 + h) u) - r h + nu laplacian h

    Each field is laid out as (y, x). Derivatives and the velocity between the points are those of
    the trigonometric interpolant. Given the velocity, the equations are linear in the height.

    Args:
        points: Along each side; odd.
        coriolis: f.
        gravity: g.
        drag: r.
        viscosity: nu.
        stirring: The amplitude of the noise in u and in v, which is smooth over a radian or so.
    """

    points: int = 11
    coriolis: float = 2.0
    gravity: float = 4.0
    drag: float = 0.1
    viscosity: float = 0.03
    stirring: float = 0.25

    period = 2 * math.pi
    time_step = 0.02

    def __post_init__(self) -> None:
        if require_count("points", self.points, 3) % 2 == 0:
            raise InputError(f"points must be odd, not {self.points}.")
        self.layer_sizes = (2 * self.points**2, self.points**2)
        self._axis = torch.arange(self.points, dtype=torch.float64) * (2 * math.pi / self.points)
        self._waves = torch.arange(self.points, dtype=torch.float64) - self.points // 2
        phases = (self._axis[:, None] - self._axis)[..., None] * self._waves
        self._derivative = (-self._waves * phases.sin()).mean(-1)
        blur = (torch.exp(-self._waves.square() / 8) * phases.cos()).mean(-1)
        blur = blur / blur[0].norm()
        stirred = torch.block_diag(*[self.stirring * torch.kron(blur, blur)] * 2)
        self._noise = FullNoise(torch.cat([stirred, 0 * stirred[: self.points**2]]))

    def drift(self, state: Tensor, t: Tensor) -> Tensor:
        fields = state.unflatten(-1, (3, self.points, self.points))
        derivative = self._derivative.to(state)
        along_x, along_y = fields @ derivative.T, derivative @ fields
        laplacian = along_x @ derivative.T + derivative @ along_y
        u, v, h = fields.unbind(-3)
        # In this form the grid conserves energy, so aliasing cannot make it blow up.
        vorticity = self.coriolis + along_x[..., 1, :, :] - along_y[..., 0, :, :]
        bernoulli = self.gravity * h + (u * u + v * v) / 2
        u_rate = vorticity * v - bernoulli @ derivative.T
        v_rate = -vorticity * u - derivative @ bernoulli
        h_rate = -((1 + h) * u) @ derivative.T - derivative @ ((1 + h) * v)
        friction = self.viscosity * laplacian - self.drag * fields
        return (torch.stack([u_rate, v_rate, h_rate], -3) + friction).flatten(-3)

    def noise(self, state: Tensor, t: Tensor) -> FullNoise:
        return self._noise

    def positions(self) -> Tensor:
        return torch.cartesian_prod(self._axis, self._axis).flip(-1).repeat(3, 1)

    def velocity(self, state: Tensor, points: Tensor) -> Tensor:
        flow = state.unflatten(-1, (3, self.points, self.points))[..., :2, :, :]
        waves = self._waves.to(state)
        at_points, at_grid = points[..., None] * waves, waves[:, None] * self._axis.to(state)
        weights = (at_points.cos() @ at_grid.cos() + at_points.sin() @ at_grid.sin()) / self.points
        in_x, in_y = weights.unbind(-2)
        return ((in_y[..., None, :, :] @ flow) * in_x[..., None, :, :]).sum(-1).mT
