"""A covariance of layered fields whose variance differs from place to place.

A covariance B with one block for each mode is the same everywhere. Its part that goes with the top
layer is white noise coloured by l = B[:, 0] / sqrt(B[0, 0]). Give that noise the variance g(x),
whose mean over the square is 1, and the covariance becomes

    R = B + l (G - I) l^H,

where G multiplies a field by g. R is positive wherever g is, and each mode keeps the variance and
the block that it has in B. At a point, the variance grows by the convolution of g - 1 with the
square of the field whose coefficients are l.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.linalg.matrices import Blocks, Dense, Packed
from cgfilter.core.storable import storable
from cgfilter.core.tensors import to_complex, to_real
from cgfilter.flows.modes import Modes
from cgfilter.flows.transforms import Grid, product_grid


@storable(
    "modulated",
    data="data",
    radius="radius",
    square="square",
    modulation="coefficients",
    colouring="column",
)
@dataclass(frozen=True, eq=False)
class Modulated(Blocks):
    """The covariance R above. `data` is B, and is all that a filter keeps of it as a prior.

    `diagonal` gives the real and the imaginary part of each mode the mean of their two variances.

    Args:
        data: B, complex (*batch, mode, layer, layer).
        radius: That of the `Modes`.
        square: Likewise.
        modulation: The coefficients of g - 1, complex (*batch, mode) and zero at the radius; or a
            function that gives them, which is called only if something in space is asked for.
        colouring: l, complex (*batch, mode, layer), for a part of R that lacks the top layer.
    """

    radius: int
    square: bool
    modulation: Tensor | Callable[[], Tensor]
    colouring: Tensor | None = None

    @cached_property
    def coefficients(self) -> Tensor:
        """Those of g - 1, (*batch, mode)."""
        return self.modulation() if callable(self.modulation) else self.modulation

    @property
    def column(self) -> Tensor:
        """l, (*batch, mode, layer)."""
        if self.colouring is not None:
            return self.colouring
        top = self.data[..., :1, 0].real
        return self.data[..., 0] * top.clamp(min=torch.finfo(top.dtype).tiny).rsqrt()

    @property
    def _grid(self) -> Grid:
        return shared_grid(self.radius, self.square, self.data.device, self.data.real.dtype)

    def _excess(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """l as (..., layer, mode), and on the grid both the field l^H `vector` and g - 1."""
        column = self.column.mT
        layers = to_complex(vector).unflatten(-1, (column.shape[-2], -1))
        white = Blocks(self.column.conj()[..., None, :]).mix(layers)[..., 0, :]
        return column, self._grid.values(white), self._grid.values(self.coefficients)

    def apply(self, vector: Tensor) -> Tensor:
        column, field, excess = self._excess(vector)
        change = self._grid.coefficients(field * excess)
        return super().apply(vector) + to_real((column * change[..., None, :]).flatten(-2))

    def quadratic(self, vector: Tensor) -> Tensor:
        _, field, excess = self._excess(vector)
        # The sum over the grid of (g - 1) field^2. Its mean counts each mode and its mirror image.
        change = linalg.matvec(excess.flatten(-2)[..., None, :], field.square().flatten(-2))[..., 0]
        even = torch.linalg.vecdot(super().apply(vector), vector)
        points = field.shape[-2:].numel()
        return even + change / (2 * points)

    def excess_variance(self, factors: Tensor) -> Tensor:
        """How the variance of a field of one layer departs from its mean over the square.

        Args:
            factors: The field's coefficients over those of the layer, (*field, mode).

        Returns:
            The coefficients of that departure, (*field, mode), averaged over the batch.
        """
        count = factors.shape[-1]
        column, modulation = torch.broadcast_tensors(self.column[..., 0], self.coefficients)
        kernel = self._grid.values(factors[..., None, :] * column.reshape(-1, count))
        squared = self._grid.coefficients(kernel.square())
        return 2 * (squared * modulation.reshape(-1, count)).mean(-2)

    def dense(self) -> Tensor:
        batch_axes = max(self.data.ndim - 3, self.coefficients.ndim - 1)
        eye = torch.eye(self.size, dtype=self.data.real.dtype, device=self.data.device)
        columns = self.apply(eye.view(self.size, *[1] * batch_axes, -1)).movedim(0, -1)
        return (columns + columns.mT) / 2

    def colour(self, noise: Tensor) -> Tensor:
        return Dense(self.dense()).colour(noise)

    def select(self, start: int, stop: int) -> Packed:
        layer = self.size // self.data.shape[-1]  # the real variables in each
        if start % layer or stop % layer:
            return Dense(self.dense()[..., start:stop, start:stop].clone())
        chosen = slice(start // layer, stop // layer)
        has_top = start == 0 and self.colouring is None
        # A part shares the work of finding g, or the saving of never doing so.
        known = partial(getattr, self, "coefficients")
        return Modulated(
            self.data[..., chosen, chosen],
            self.radius,
            self.square,
            known,
            None if has_top else self.column[..., chosen],
        )

    def holding(self, data: Tensor) -> Blocks:  # type: ignore[override]
        return Blocks(data)

    def blocks(self, count: int, is_complex: bool) -> Blocks:
        return Blocks(self.data).blocks(count, is_complex)

    def compact(self, count: int, is_complex: bool) -> Packed:
        return self


@lru_cache(8)
def shared_grid(radius: int, square: bool, device: torch.device, precision: torch.dtype) -> Grid:
    """The `product_grid` of these modes, made once for all the estimates that need it."""
    with torch.inference_mode(False):  # it may outlive the run that first asks for it
        other = torch.empty(0, device=device, dtype=precision)
        return product_grid(Modes(radius, square=square), other)
