"""The quasi-geostrophic tendency, split by how it depends on the hidden layers.

With the top layers observed, and products of two hidden layers dropped, exactly two Jacobians
involve a hidden layer, however many layers there are:

    X = J(last observed layer, first hidden layer)        Y = J(bottom layer, topography)

Every hidden-dependent term is a per-mode mix of the hidden layers, X and Y.
"""

from functools import cached_property

import torch
from torch import Tensor

from cgfilter.core.matrices import Blocks
from cgfilter.core.tensors import like, to_real
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.transforms import jacobian, product_grid


class Coupling:
    """The constants of the split, for tensors like `other`."""

    def __init__(
        self, flow: QGFlow, modes: Modes, observed: int, closure: Tensor | None, other: Tensor
    ) -> None:
        self.modes, self.observed, self.hidden = modes, observed, flow.layers - observed
        self.grid = product_grid(modes, other)
        operator, forcing, inverse = flow._linear(modes, closure)
        # The Jacobian across an interface enters the layers on its two sides with opposite signs.
        stretching = flow.stretching()
        across = (stretching.triu(1) - stretching.tril(-1)).to(inverse.dtype)
        interfaces = -inverse @ (across.diagonal(1).diag_embed(1)[:, 1:] + across.tril(-1)[:, :-1])
        # Basdevant: J(psi, lap psi) = (kx^2 - ky^2) (psi_x psi_y) + kx ky (psi_y^2 - psi_x^2).
        kx, ky, own = modes.kx[:, None, None], modes.ky[:, None, None], -inverse[..., :observed]
        known = [operator[..., :observed], (kx**2 - ky**2) * own, kx * ky * own]
        self.known = Blocks(torch.cat([*known, interfaces[..., : observed - 1]], -1)).like(other)
        self.forcing = like(forcing, other)
        self.mix = torch.cat(
            [operator[..., observed:], interfaces[..., observed - 1, None], -inverse[..., -1:]], -1
        )
        """Complex128 (mode, layer, hidden + 2): the weights of the hidden layers, X and Y."""
        self.bottom = like(flow.topography.on(modes), other)
        self.bottom_slope = self.grid.gradient(self.bottom)

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each (m, k): the places of psi[k - m] and psi[k + m] in (psi, conj psi, 0); k x m."""
        modes, count = self.modes, len(self.modes)
        kx, ky, mx, my = modes.kx, modes.ky, modes.kx[:, None], modes.ky[:, None]

        def position(x: Tensor, y: Tensor) -> Tensor:
            direct, mirror = modes.index(x, y), modes.index(-x, -y)
            found = torch.where(mirror >= 0, mirror + count, 2 * count)
            return like(torch.where(direct >= 0, direct, found).flatten(), self.bottom)

        cross = like((kx * my - ky * mx).double(), self.bottom)
        return position(kx - mx, ky - my), position(kx + mx, ky + my), cross

    def advection_columns(self, psi: Tensor) -> Tensor:
        """J(psi, s) for each real unit vector s: complex (*batch, 2 mode, mode)."""
        minus, plus, cross = self._pairs
        table = torch.cat([psi, psi.conj(), torch.zeros_like(psi[..., :1])], -1)
        direct, mirror = (
            table.gather(-1, index.expand(*psi.shape[:-1], -1)).unflatten(-1, cross.shape)
            for index in (minus, plus)
        )
        columns = torch.stack([mirror - direct, (mirror + direct) * -1j], -2)
        return torch.view_as_complex(torch.view_as_real(columns) * cross[:, None, :, None]).flatten(
            -3, -2
        )

    @cached_property
    def bottom_columns(self) -> Tensor:
        """Y for each real unit vector."""
        return -self.advection_columns(self.bottom)


class Tendency:
    """dpsi/dt at one value of the observed layers, (*batch, observed, mode).

    Where a method takes `weights`, they are rows of `Coupling.mix`, possibly scaled.
    """

    def __init__(self, coupling: Coupling, observed: Tensor) -> None:
        self._coupling, self._observed, self._grid = coupling, observed, coupling.grid
        self._slopes = self._grid.gradient(observed)
        self._slope = (self._slopes[0][..., -1:, :, :], self._slopes[1][..., -1:, :, :])

    @cached_property
    def known(self) -> Tensor:
        """What does not depend on the hidden layers, (*batch, layer, mode)."""
        along_x, along_y = self._slopes
        products = [along_x * along_y, torch.addcmul(along_y.square(), along_x, along_x, value=-1)]
        if self._coupling.observed > 1:
            above = (along_x[..., :-1, :, :], along_y[..., :-1, :, :])
            products.append(jacobian(above, (along_x[..., 1:, :, :], along_y[..., 1:, :, :])))
        terms = [self._observed, self._grid.coefficients(torch.cat(products, -3))]
        return self._coupling.known.mix(torch.cat(terms, -2)) + self._coupling.forcing

    def terms(self, hidden: Tensor) -> Tensor:
        """The hidden layers, X and Y: (*batch, hidden + 2, mode)."""
        first = self._grid.gradient(hidden[..., :1, :])
        last = first if self._coupling.hidden == 1 else self._grid.gradient(hidden[..., -1:, :])
        products = jacobian(self._slope, first), jacobian(last, self._coupling.bottom_slope)
        jacobians = self._grid.coefficients(torch.cat(torch.broadcast_tensors(*products), -3))
        return torch.cat([hidden.expand(*jacobians.shape[:-2], -1, -1), jacobians], -2)

    def terms_adjoint(self, terms: Tensor) -> Tensor:
        """The transpose of `terms` over the reals: advection is skew-symmetric."""
        hidden = self._coupling.hidden
        along_x, along_y = (
            slope.split(1, -3) for slope in self._grid.gradient(terms[..., hidden:, :])
        )
        first = jacobian((along_x[0], along_y[0]), self._slope)
        last = jacobian(self._coupling.bottom_slope, (along_x[1], along_y[1]))
        if hidden == 1:
            return terms[..., :1, :] + self._grid.coefficients(first + last)
        first, last = self._grid.coefficients(torch.cat([first, last], -3)).split(1, -2)
        between = torch.zeros_like(terms[..., : hidden - 2, :])
        return terms[..., :hidden, :] + torch.cat([first, between, last], -2)

    @cached_property
    def _columns(self) -> Tensor:
        return self._coupling.advection_columns(self._observed[..., -1, :])

    def matrix(self, weights: Blocks) -> Tensor:
        """`weights.mix(terms(.))` as a real matrix."""
        hidden, data = self._coupling.hidden, weights.data
        first = self._columns[..., None, :] * data[..., -2].T.contiguous()
        last = (self._coupling.bottom_columns[:, None, :], data[..., -1].T.contiguous())
        if hidden == 1:
            columns = torch.addcmul(first, *last)
        else:
            between = [torch.zeros_like(first)] * (hidden - 2)
            columns = torch.cat([first, *between, torch.mul(*last).expand_as(first)], -3)
        return Blocks(data[..., :hidden]).add_to_(to_real(columns.flatten(-2)).mT)

    def gram_blocks(self, weights: Blocks) -> Blocks:
        """The per-mode blocks of `matrix`^T `matrix`, without forming it or mixing X with Y."""
        hidden, data = self._coupling.hidden, weights.data
        strength = data[..., hidden:].abs().square().sum(-2).T
        first = self._leak(self._observed[..., -1, :], strength[0])
        last = self._leak(self._coupling.bottom, strength[1])
        pad = torch.nn.functional.pad
        corners = pad(first[..., None], (0, hidden - 1)) + pad(last[..., None], (hidden - 1, 0))
        return Blocks(data[..., :hidden].mH @ data[..., :hidden] + corners.diag_embed())

    def _leak(self, psi: Tensor, strength: Tensor) -> Tensor:
        """sum_k strength_k (k x m)^2 |psi[k - m]|^2 for each m: three convolutions."""
        x, y = self._grid.ikx, self._grid.iky
        power = (psi * psi.conj())[..., None, :] * torch.stack([y * y, -2 * x * y, x * x])
        fields = self._grid.values(power) * self._grid.values(
            strength * torch.stack([x * x, x * y, y * y])
        )
        return self._grid.coefficients(fields.sum(-3)).real.clamp(min=0)
