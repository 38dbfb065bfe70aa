"""The retained Fourier modes of a real field on [-pi, pi)^2."""

from functools import cached_property

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, require_count
from cgfilter.core.tensors import ArrayLike, as_floating, like

_MAX_RADIUS = 1024


class Modes:
    """The wavenumbers with 0 < |k| <= radius in the half plane (kx > 0, or kx = 0 and ky > 0).

    A field is sum_k c_k exp(i k.x) over the whole plane, with c_-k = conj(c_k). Modes are ordered
    by |k|, so those of a smaller radius come first.

    Args:
        radius: The largest |k|.
        square: Whether the limit is on |kx| and |ky| instead.
    """

    def __init__(self, radius: int, *, square: bool = False) -> None:
        self.radius = require_count("radius", radius)
        if radius > _MAX_RADIUS:
            raise InputError(f"radius is limited to {_MAX_RADIUS}, not {radius}.")
        self.square = square
        axis = torch.arange(-radius, radius + 1, device="cpu")
        kx, ky = torch.cartesian_prod(axis, axis).T
        squared = kx**2 + ky**2
        keep = ((kx > 0) | ((kx == 0) & (ky > 0))) & ((squared <= radius**2) | square)
        order = squared[keep].argsort(stable=True)
        self.kx: Tensor = kx[keep][order]
        self.ky: Tensor = ky[keep][order]

    def __len__(self) -> int:
        return self.kx.shape[0]

    def __repr__(self) -> str:
        return f"Modes(radius={self.radius}{', square=True' * self.square})"

    @cached_property
    def k_squared(self) -> Tensor:
        """|k|^2, float64 (mode,)."""
        return (self.kx**2 + self.ky**2).double()

    def index(self, kx: ArrayLike, ky: ArrayLike) -> Tensor:
        """Where some wavenumbers stand among the modes.

        Args:
            kx: Whole numbers, of any shape.
            ky: Likewise.

        Returns:
            Each one's position, or -1 where it is not a mode.
        """
        edge = self.radius + 1  # a border of -1, to which all larger wavenumbers are clamped
        table = torch.full((2 * edge + 1, 2 * edge + 1), -1, device="cpu")
        table[self.kx + edge, self.ky + edge] = torch.arange(len(self), device="cpu")
        rows, columns = (torch.as_tensor(k, device="cpu").long() for k in (kx, ky))
        return table[rows.clamp(-edge, edge) + edge, columns.clamp(-edge, edge) + edge]

    def to_grid(self, coefficients: Tensor, points: int = 64) -> Tensor:
        """A field's values at x, y = -pi + 2 pi j / points.

        Args:
            coefficients: Complex (..., mode).
            points: On each side; at least 2 radius + 1.

        Returns:
            Real (..., y, x).
        """
        index, sign = self._on_grid(points, coefficients)
        if coefficients.shape[-1] != len(self):
            raise InputError(
                f"Expected {len(self)} coefficients on the last axis, not "
                f"{coefficients.shape[-1]}. Split layers with unflatten(-1, (-1, len(modes)))."
            )
        spectrum = coefficients.new_zeros((*coefficients.shape[:-1], points * points))
        # Doubling each mode and taking the real part stands for adding its mirror image.
        spectrum = spectrum.index_copy(-1, index, 2 * sign * coefficients)
        field: Tensor = torch.fft.ifft2(spectrum.unflatten(-1, (points, points)), norm="forward")
        return field.real

    def from_grid(self, field: Tensor) -> Tensor:
        """The projection of a field on the modes.

        Args:
            field: Real (..., y, x), on the grid of `to_grid`.

        Returns:
            Complex (..., mode).
        """
        if field.ndim < 2 or field.shape[-1] != field.shape[-2]:
            raise InputError(f"The grid must be square, not {tuple(field.shape[-2:])}.")
        index, sign = self._on_grid(field.shape[-1], field)
        spectrum: Tensor = torch.fft.fft2(field, norm="forward")
        return spectrum.flatten(-2)[..., index] * sign

    def point_weights(self, x: ArrayLike, y: ArrayLike, layer: int = 0, layers: int = 1) -> Tensor:
        """The rows with which `marginal` evaluates one layer at some points.

        Args:
            x: The points' eastward coordinates; a number, or (point,).
            y: Their northward ones.
            layer: The one to evaluate, from 0 at the top.
            layers: How many the state has.

        Returns:
            Complex (point, layers * mode).
        """
        if not 0 <= layer < layers:
            raise InputError(f"layer counts from 0 to {layers - 1} with layers={layers}.")
        columns = (
            as_floating(v if isinstance(v, Tensor) else torch.tensor(v, dtype=torch.float64))
            for v in (x, y)
        )
        east, north = torch.broadcast_tensors(*(v.reshape(-1, 1) for v in columns))
        waves = 2 * torch.exp(1j * (east * like(self.kx, east) + north * like(self.ky, east)))
        padding = (layer * len(self), (layers - 1 - layer) * len(self))
        return torch.nn.functional.pad(waves, padding)

    def mean_square(self, coefficients: Tensor) -> Tensor:
        """The mean of a field's square over the domain.

        Args:
            coefficients: Complex (..., mode).

        Returns:
            Real (...).
        """
        return 2 * (coefficients * coefficients.conj()).real.sum(-1)

    def shift_factors(self, x: float) -> Tensor:
        """The factors exp(-i kx x) on the coefficients that move a field east.

        Args:
            x: The distance, in a domain of side 2 pi.

        Returns:
            complex128 (mode,).
        """
        return torch.exp(-1j * x * self.kx.double())

    def _on_grid(self, points: int, other: Tensor) -> tuple[Tensor, Tensor]:
        """Each mode's place in a flat (ky, kx) spectrum, and the sign that starts x at -pi."""
        require_count(
            f"The number of grid points at radius {self.radius}", points, 2 * self.radius + 1
        )
        index = (self.ky % points) * points + self.kx
        sign = 1 - 2 * ((self.kx + self.ky) % 2)  # exp(-i pi (kx + ky))
        return like(index, other), like(sign, other)
