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

_FEW_WAVES = 3  # a bottom of up to this many modes is cheaper as a convolution than on the grid

Slope = tuple[Tensor, Tensor]


def _both_halves(psi: Tensor) -> Tensor:
    """The coefficients, their conjugates and a zero."""
    return torch.cat([psi, psi.conj_physical(), psi.new_zeros((*psi.shape[:-1], 1))], -1)


def _each_layer(layers: Tensor) -> Sequence[Tensor]:
    """(..., layer, mode) as one (..., 1, mode) for each."""
    return [layers] if layers.shape[-2] == 1 else layers.split(1, -2)


class Coupling:
    """The constants of the split, for tensors like `other`."""

    def __init__(
        self, flow: QGFlow, modes: Modes, observed: int, closure: Tensor | None, other: Tensor
    ) -> None:
        self.modes, self.observed, self.hidden = modes, observed, flow.layers - observed
        self.grid = product_grid(modes, other)
        operator, forcing, inverse = flow.linear_terms(modes, closure)
        # The Jacobian across an interface enters the layers on its two sides with opposite signs.
        stretching = flow.stretching()
        across = (stretching.triu(1) - stretching.tril(-1)).to(inverse.dtype)
        interfaces = -inverse @ (across.diagonal(1).diag_embed(1)[:, 1:] + across.tril(-1)[:, :-1])
        # Basdevant: J(psi, lap psi) = (kx^2 - ky^2) (psi_x psi_y) + kx ky (psi_y^2 - psi_x^2).
        kx, ky = modes.kx[:, None, None], modes.ky[:, None, None]
        own = -inverse[..., :observed]  # from an observed layer's own advection to each dpsi/dt
        known = [operator[..., :observed], (kx**2 - ky**2) * own, kx * ky * own]
        self.known = Blocks(torch.cat([*known, interfaces[..., : observed - 1]], -1)).like(other)
        """The weights of the observed layers, those two products, and their mutual Jacobians."""
        self.forcing = like(forcing, other).contiguous()
        self.mix = torch.cat(
            [operator[..., observed:], interfaces[..., observed - 1, None], -inverse[..., -1:]], -1
        )
        """Complex128 (mode, layer, hidden + 2): the weights of the hidden layers, X and Y."""
        self.bottom = like(flow.topography.on(modes), other)
        self._bottom_slope = self.grid.gradient(self.bottom)
        self._bottom_waves = self._waves(flow) if len(flow.topography.kx) <= _FEW_WAVES else None

    def _waves(self, flow: QGFlow) -> tuple[Tensor, Tensor]:
        """For each wave w of the bottom, and each k: the place of psi[k - w], and its weight."""
        modes, bottom = self.modes, flow.topography
        kept = modes.index(bottom.kx, bottom.ky) >= 0
        wx, wy = (torch.cat([k[kept], -k[kept]])[:, None] for k in (bottom.kx, bottom.ky))
        heights = torch.cat([bottom.coefficients[kept], bottom.coefficients[kept].conj()])
        places = self._places(modes.kx - wx, modes.ky - wy)
        weights = heights[:, None] * (wx * modes.ky - wy * modes.kx)
        return places, like(weights, self.bottom)

    def over_bottom(self, psi: Tensor, slope: Slope | None = None) -> Tensor:
        """J(psi, topography) for (..., 1, mode), whose gradient `slope` may be known already."""
        if self._bottom_waves is None:
            slope = slope or self.grid.gradient(psi)
            return self.grid.coefficients(jacobian(slope, self._bottom_slope))
        places, weights = self._bottom_waves
        shifted = take(_both_halves(psi), places).view(*psi.shape[:-2], *weights.shape)
        return (shifted * weights).sum(-2, keepdim=True)

    def _places(self, kx: Tensor, ky: Tensor) -> Tensor:
        """Where these wavenumbers stand in `_both_halves`, flattened."""
        direct, mirror, count = (
            self.modes.index(kx, ky),
            self.modes.index(-kx, -ky),
            len(self.modes),
        )
        found = torch.where(mirror >= 0, mirror + count, 2 * count)
        return like(torch.where(direct >= 0, direct, found).flatten(), self.bottom)

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each (m, k): the places of psi[k - m] and psi[k + m], and k x m."""
        kx, ky = self.modes.kx, self.modes.ky
        mx, my = kx[:, None], ky[:, None]
        cross = like((kx * my - ky * mx).double(), self.bottom).repeat_interleave(2, -1)
        return self._places(kx - mx, ky - my), self._places(kx + mx, ky + my), cross[:, None]

    def advection_columns(self, psi: Tensor) -> Tensor:
        """J(psi, s) for each real unit vector s: complex (*batch, 2 mode, mode)."""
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
        self._slope = self._slopes = self._grid.gradient(observed)
        if coupling.observed > 1:
            self._slope = (self._slopes[0][..., -1:, :, :], self._slopes[1][..., -1:, :, :])

    @cached_property
    def known(self) -> Tensor:
        """What does not depend on the hidden layers, (*batch, layer, mode)."""
        along_x, along_y = self._slopes
        products = [along_x * along_y, (along_y * along_y).addcmul_(along_x, along_x, value=-1)]
        if self._coupling.observed > 1:
            above = (along_x[..., :-1, :, :], along_y[..., :-1, :, :])
            products.append(jacobian(above, (along_x[..., 1:, :, :], along_y[..., 1:, :, :])))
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

        Advection is skew-symmetric.
        """
        *layers, across, bottom = terms.unsqueeze(-2).unbind(-3)
        layers[0] = layers[0] + self._grid.coefficients(
            jacobian(self._grid.gradient(across), self._slope)
        )
        layers[-1] = layers[-1] - self._coupling.over_bottom(bottom)
        return layers[0] if len(layers) == 1 else torch.cat(torch.broadcast_tensors(*layers), -2)

    @cached_property
    def _columns(self) -> Tensor:
        return self._coupling.advection_columns(self._observed[..., -1, :])

    def matrix(self, weights: Blocks) -> Tensor:
        """`weights.combine(terms(.))` as a real matrix."""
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
        first = self._advection_gram(self._observed[..., -1, :], strength[0])
        last = self._advection_gram(self._coupling.bottom, strength[1])
        pad = torch.nn.functional.pad
        corners = pad(first[..., None], (0, hidden - 1)) + pad(last[..., None], (hidden - 1, 0))
        return Blocks(data[..., :hidden].mH @ data[..., :hidden] + corners.diag_embed())

    def _advection_gram(self, psi: Tensor, strength: Tensor) -> Tensor:
        """sum_k strength_k (k x m)^2 |psi[k - m]|^2 for each m: three convolutions."""
        x, y = self._grid.ikx, self._grid.iky
        power = (psi * psi.conj())[..., None, :] * torch.stack([y * y, -2 * x * y, x * x])
        fields = self._grid.values(power) * self._grid.values(
            strength * torch.stack([x * x, x * y, y * y])
        )
        return self._grid.coefficients(fields.sum(-3)).real.clamp(min=0)
