"""The quasi-geostrophic tendency, split by how it depends on the hidden layers.

With the top layers observed, and products of two hidden layers dropped, exactly two Jacobians
involve a hidden layer, however many layers there are:

    X = J(last observed layer, first hidden layer)        Y = J(bottom layer, topography)

Every hidden-dependent term is a per-mode mix of the hidden layers, X and Y.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.tensors import like, take, to_complex, to_real
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.transforms import jacobian, product_grid

Slope = tuple[Tensor, Tensor]


def _both_halves(psi: Tensor) -> Tensor:
    """The coefficients, their conjugates and a zero."""
    return torch.cat([psi, psi.conj_physical(), psi.new_zeros((*psi.shape[:-1], 1))], -1)


def _each_layer(layers: Tensor) -> Sequence[Tensor]:
    """(..., layer, mode) as one (..., 1, mode) for each."""
    return [layers] if layers.shape[-2] == 1 else layers.split(1, -2)


class Coupling:
    """The constants of the split.

    Args:
        flow: The equations' parameters.
        modes: The wavenumbers that are kept.
        observed: The number of observed layers.
        closure: As for `QGFlow.linear_terms`.
        other: A tensor with the device and precision that the constants are to have.

    Attributes:
        mix: The weights of the hidden layers, X and Y in dpsi/dt: complex128 (mode, layer,
            hidden + 2).
        known: The weights of what is observed: its layers, the two products that give each one's
            advection of its own vorticity, and the Jacobians of neighbouring ones.
        forcing: The constant term, (layer, mode).
        bottom: The topography's coefficients, (mode,).
    """

    def __init__(
        self, flow: QGFlow, modes: Modes, observed: int, closure: Tensor | None, other: Tensor
    ) -> None:
        self.modes = modes
        self.observed, self.hidden = observed, flow.layers - observed
        self.grid = product_grid(modes, other)
        operator, forcing, inverse = flow.linear_terms(modes, closure)
        self.forcing = like(forcing, other).contiguous()

        # J(psi_i, psi_i+1) enters the layers above and below its interface with opposite signs.
        stretching = flow.stretching().to(inverse.dtype)
        above = stretching.diagonal(1).diag_embed(1)[:, 1:]  # (layer, interface)
        below = stretching.tril(-1)[:, :-1]
        interfaces = -inverse @ (above - below)

        # Basdevant: J(psi, lap psi) = (kx^2 - ky^2) (psi_x psi_y) + kx ky (psi_y^2 - psi_x^2).
        kx, ky = modes.kx[:, None, None], modes.ky[:, None, None]
        own = -inverse[..., :observed]  # from an observed layer's own advection to each dpsi/dt
        known = [
            operator[..., :observed],
            (kx**2 - ky**2) * own,
            kx * ky * own,
            interfaces[..., : observed - 1],
        ]
        self.known = Blocks(torch.cat(known, -1)).like(other)

        of_x = interfaces[..., observed - 1, None]
        of_y = -inverse[..., -1:]
        self.mix = torch.cat([operator[..., observed:], of_x, of_y], -1)

        self.bottom = like(flow.topography.on(modes), other)
        self._bottom_slope = self.grid.gradient(self.bottom)

    def over_bottom(self, psi: Tensor, slope: Slope | None = None) -> Tensor:
        """J(psi, topography) for (..., 1, mode), whose gradient `slope` may be known already."""
        slope = slope or self.grid.gradient(psi)
        return self.grid.coefficients(jacobian(slope, self._bottom_slope))

    def _places(self, kx: Tensor, ky: Tensor) -> Tensor:
        """Where these wavenumbers stand in `_both_halves`, flattened."""
        count = len(self.modes)
        direct = self.modes.index(kx, ky)
        mirror = self.modes.index(-kx, -ky)
        zero = 2 * count  # the place of a wavenumber that is not kept
        conjugate = torch.where(mirror >= 0, mirror + count, zero)
        return like(torch.where(direct >= 0, direct, conjugate).flatten(), self.bottom)

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each (m, k): the places of psi[k - m] and psi[k + m], and k x m."""
        kx, ky = self.modes.kx, self.modes.ky
        mx, my = kx[:, None], ky[:, None]
        cross = like((kx * my - ky * mx).double(), self.bottom).repeat_interleave(2, -1)
        return self._places(kx - mx, ky - my), self._places(kx + mx, ky + my), cross[:, None]

    def advection_columns(self, psi: Tensor) -> Tensor:
        """J(psi, s) for each real unit vector s: complex (*batch, 2 mode, mode).

        For the wave s = c exp(i m.x) + its conjugate, with c = 1 and then c = i,

            J_k = (k x m) (conj(c) psi[k + m] - c psi[k - m]).
        """
        minus, plus, cross = self._pairs
        table = _both_halves(psi)
        direct, mirror = (take(table, k).unflatten(-1, (len(cross), -1)) for k in (minus, plus))
        columns = torch.stack([mirror - direct, (mirror + direct) * -1j], -2)
        return to_complex(to_real(columns) * cross).flatten(-3, -2)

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
        self._slope = self._slopes  # of the last observed layer, the only one that X involves
        if coupling.observed > 1:
            along_x, along_y = self._slopes
            self._slope = (along_x[..., -1:, :, :], along_y[..., -1:, :, :])

    @cached_property
    def known(self) -> Tensor:
        """What does not depend on the hidden layers, (*batch, layer, mode)."""
        along_x, along_y = self._slopes
        difference = (along_y * along_y).addcmul_(along_x, along_x, value=-1)  # psi_y^2 - psi_x^2
        products = [along_x * along_y, difference]
        if self._coupling.observed > 1:
            above = (along_x[..., :-1, :, :], along_y[..., :-1, :, :])
            below = (along_x[..., 1:, :, :], along_y[..., 1:, :, :])
            products.append(jacobian(above, below))
        terms = (self._observed, *map(self._grid.coefficients, products))
        parts = [part for term in terms for part in _each_layer(term)]
        return self._coupling.known.combine(parts, self._coupling.forcing)

    def terms(self, hidden: Tensor) -> list[Tensor]:
        """The hidden layers, X and Y, each (*batch, 1, mode)."""
        layers = _each_layer(hidden)
        slope = self._grid.gradient(layers[0])
        across = self._grid.coefficients(jacobian(self._slope, slope))
        bottom = self._coupling.over_bottom(layers[-1], slope if len(layers) == 1 else None)
        return [*layers, across, bottom]

    def terms_adjoint(self, terms: Tensor) -> Tensor:
        """The transpose of `terms` over the reals, from (*batch, hidden + 2, mode).

        Advection is skew-symmetric: the transpose of s -> J(psi, s) is s -> J(s, psi).
        """
        *layers, across, bottom = terms.unsqueeze(-2).unbind(-3)
        advected = jacobian(self._grid.gradient(across), self._slope)
        layers[0] = layers[0] + self._grid.coefficients(advected)
        layers[-1] = layers[-1] - self._coupling.over_bottom(bottom)
        return layers[0] if len(layers) == 1 else torch.cat(torch.broadcast_tensors(*layers), -2)

    @cached_property
    def _columns(self) -> Tensor:
        return self._coupling.advection_columns(self._observed[..., -1, :])

    def matrix(self, weights: Blocks) -> Tensor:
        """`weights.combine(terms(.))` as a real matrix."""
        hidden, data = self._coupling.hidden, weights.data
        x_weights, y_weights = (data[..., n].T.contiguous() for n in (-2, -1))  # (row, mode)
        y_columns = self._coupling.bottom_columns[:, None, :]
        # X fills the columns of the first hidden layer, and Y those of the last.
        first = self._columns[..., None, :] * x_weights
        if hidden == 1:
            columns = torch.addcmul(first, y_columns, y_weights)
        else:
            between = [torch.zeros_like(first)] * (hidden - 2)
            last = (y_columns * y_weights).expand_as(first)
            columns = torch.cat([first, *between, last], -3)
        jacobians = to_real(columns.flatten(-2)).mT
        return Blocks(data[..., :hidden]).add_to_(jacobians)

    def gram_blocks(self, weights: Blocks) -> Blocks:
        """The per-mode blocks of `matrix`^T `matrix`, without forming it or mixing X with Y."""
        hidden, data = self._coupling.hidden, weights.data
        linear = data[..., :hidden]
        x_strength, y_strength = data[..., hidden:].abs().square().sum(-2).T
        first = self._advection_gram(self._observed[..., -1, :], x_strength)
        last = self._advection_gram(self._coupling.bottom, y_strength)
        # X adds to the diagonal entry of the first hidden layer, and Y to that of the last.
        pad = torch.nn.functional.pad
        diagonal = pad(first[..., None], (0, hidden - 1)) + pad(last[..., None], (hidden - 1, 0))
        return Blocks(linear.mH @ linear + diagonal.diag_embed())

    def _advection_gram(self, psi: Tensor, strength: Tensor) -> Tensor:
        """sum_k strength_k (k x m)^2 |psi[k - m]|^2 for each m.

        With p = k - m, (k x m)^2 = kx^2 py^2 - 2 kx ky px py + ky^2 px^2. Each of the three terms
        is a convolution, and so a product on the grid.
        """
        grid, x, y = self._grid, self._grid.ikx, self._grid.iky
        power = (psi * psi.conj())[..., None, :]
        of_p = grid.values(power * torch.stack([y * y, -2 * x * y, x * x]))
        of_k = grid.values(strength * torch.stack([x * x, x * y, y * y]))
        return grid.coefficients((of_p * of_k).sum(-3)).real.clamp(min=0)
