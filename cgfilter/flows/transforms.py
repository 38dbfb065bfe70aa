"""Fast transforms between Fourier coefficients and values, on a grid or at scattered points."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from cgfilter.core.tensors import like, take, to_real
from cgfilter.flows.modes import Modes

_MATRIX_RADIUS = 26  # up to here two small matrix products beat an FFT


class Separable:
    """A field as sum_ab X_a(x) C_ab Y_b(y), with X and Y cos(j .) then sin(j .), j = 0..radius.

    Because the basis separates, no table of points by modes is ever needed. A mode with the
    coefficient re + i im fills four *cells* of C. With cx = cos(kx x), sy = sin(|ky| y) and so on,

        2 Re(c exp(i k.x)) = 2 re (cx cy - s sx sy) - 2 im (sx cy + s cx sy),    s = sign(ky).

    Args:
        modes: The wavenumbers.
        other: A tensor with the device and precision that the tables are to have.
    """

    def __init__(self, modes: Modes, other: Tensor) -> None:
        half = modes.radius + 1
        self.width = 2 * half

        def by_variable(*terms: Tensor) -> Tensor:
            """The four terms above, each (mode,), as two for each real variable: (2, 2 mode)."""
            return torch.stack(terms, -1).reshape(-1, 2).T

        cx, sx = modes.kx, modes.kx + half  # where those functions stand in the basis
        cy, sy = modes.ky.abs(), modes.ky.abs() + half
        one, s = torch.ones_like(modes.k_squared), modes.ky.sign().double()
        cells = by_variable(cx, sx, sx, cx) * self.width + by_variable(cy, sy, cy, sy)
        weights = 2 * by_variable(one, -s, -one, -s)
        self._cells, self._weights = (_rows(t, other) for t in (cells, weights))

        # The same map by cell: each takes one term from ky >= 0 and one from ky < 0.
        side = (modes.ky < 0).long().repeat_interleave(2).expand(2, -1)
        sources = cells.new_zeros((2, self.width**2))
        factors = weights.new_zeros((2, self.width**2))
        sources[side, cells] = torch.arange(cells.shape[1], device="cpu").expand(2, -1)
        factors[side, cells] = weights
        self._sources, self._factors = (_rows(t, other) for t in (sources, factors))

        # Both functions as cos(j x + phase).
        wavenumber = torch.arange(half, dtype=torch.float64, device="cpu").repeat(2)[:, None]
        phase = wavenumber.new_tensor([0, -math.pi / 2]).repeat_interleave(half)[:, None]
        self._wavenumber, self._phase = like(wavenumber, other), like(phase, other)

    def pack(self, coefficients: Tensor) -> Tensor:
        """Complex (..., mode) to C, real (..., width, width)."""
        cells = _combine(to_real(coefficients), self._sources, self._factors)
        return cells.view(*coefficients.shape[:-1], self.width, self.width)

    def unpack(self, cells: Tensor) -> Tensor:
        """The transpose of `pack`."""
        pairs = _combine(cells.flatten(-2), self._cells, self._weights)
        return torch.view_as_complex(pairs.view(*cells.shape[:-2], pairs.shape[1] // 2, 2))

    def basis(self, coordinates: Tensor) -> Tensor:
        """The basis functions at (..., point): (..., width, point)."""
        return torch.addcmul(self._phase, self._wavenumber, coordinates[..., None, :]).cos_()

    def slopes(self, coordinates: Tensor) -> Tensor:
        """The derivatives of `basis`."""
        angles = torch.addcmul(self._phase, self._wavenumber, coordinates[..., None, :])
        return -self._wavenumber * angles.sin()


def _rows(table: Tensor, other: Tensor) -> tuple[Tensor, ...]:
    return like(table, other).contiguous().unbind()


def _combine(values: Tensor, index: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    """A sparse matrix with two entries in each row, applied to (..., n): (batch, row)."""
    rows = values.reshape(-1, values.shape[-1])
    first = rows.index_select(1, index[0]).mul_(weights[0])
    return first.addcmul_(rows.index_select(1, index[1]), weights[1])


class Grid(ABC):
    """A grid fine enough that the Jacobian of two fields is free of aliases on the modes.

    The order of its points is its own affair: it serves pointwise products only.
    """

    def __init__(self, modes: Modes, other: Tensor) -> None:
        self.ikx, self.iky = (like(1j * k.double(), other) for k in (modes.kx, modes.ky))

    @abstractmethod
    def values(self, coefficients: Tensor) -> Tensor:
        """The field of (..., mode), real (..., n, n)."""

    @abstractmethod
    def coefficients(self, values: Tensor) -> Tensor:
        """The projection of (..., n, n) on the modes."""

    def gradient(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The field's derivatives along x and y."""
        return self.values(self.ikx * coefficients), self.values(self.iky * coefficients)

    def advect(self, gradient: tuple[Tensor, Tensor], values: Tensor) -> Tensor:
        """The coefficients of J(psi, q) = d_y(psi_x q) - d_x(psi_y q), from grad psi and q."""
        northward, westward = (self.coefficients(slope * values) for slope in gradient)
        return (self.iky * northward).addcmul_(self.ikx, westward, value=-1)


def jacobian(a: tuple[Tensor, Tensor], b: tuple[Tensor, Tensor]) -> Tensor:
    """J(a, b) = a_x b_y - a_y b_x on the grid, from the two gradients."""
    return (a[0] * b[1]).addcmul_(a[1], b[0], value=-1)


class MatrixGrid(Grid):
    """Discrete Fourier transforms as two small real matrix products. Values are on (x, y)."""

    def __init__(self, modes: Modes, other: Tensor, points: int | None = None) -> None:
        super().__init__(modes, other)
        points = points or _fewest_points(modes)
        axis = torch.arange(points, dtype=torch.float64, device="cpu") * (2 * math.pi / points)
        double = Separable(modes, axis)
        waves, slopes = double.basis(axis).T, double.slopes(axis).T
        self.axis, self._separable = like(axis, other), Separable(modes, other)
        self._waves = like(waves, other).contiguous()  # (point, function of the basis)
        self._slopes = like(slopes, other).contiguous()
        # The mean over the grid, halved since `unpack` counts each mode's mirror image too.
        self._analysis = like(waves.T / (math.sqrt(2) * points), other).contiguous()

    def values(self, coefficients: Tensor) -> Tensor:
        cells = self._separable.pack(coefficients)
        return self._waves @ (cells @ self._waves.T)

    def gradient(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        cells = self._separable.pack(coefficients)
        along_x = self._slopes @ (cells @ self._waves.T)
        along_y = self._waves @ (cells @ self._slopes.T)
        return along_x, along_y

    def coefficients(self, values: Tensor) -> Tensor:
        return self._separable.unpack(self._analysis @ (values @ self._analysis.T))


def _fewest_points(modes: Modes) -> int:
    """On a disc 3 r points do: the one alias is of two parallel waves, which have no Jacobian."""
    return 3 * modes.radius + modes.square


class FourierGrid(Grid):
    """Fast Fourier transforms, along y only on the columns that hold a mode."""

    def __init__(self, modes: Modes, other: Tensor) -> None:
        super().__init__(modes, other)
        self._points = _smooth_size(_fewest_points(modes))
        self._columns = modes.radius + 1
        cells = modes.kx * self._points + modes.ky % self._points
        sources = cells.new_zeros(self._columns * self._points)
        sources[cells] = torch.arange(len(modes), device="cpu")
        weights = torch.zeros_like(sources, dtype=torch.complex128)
        # The column kx = 0 holds half of its conjugate pairs: double it, and take the real part
        # later. Cells without a mode have no weight.
        weights[cells] = (1 + (modes.kx == 0)).to(weights.dtype)
        self._cells, self._sources, self._weights = (
            like(table, other) for table in (cells, sources, weights)
        )

    def values(self, coefficients: Tensor) -> Tensor:
        spectrum = take(coefficients, self._sources) * self._weights
        columns = torch.fft.ifft(spectrum.unflatten(-1, (-1, self._points)), norm="forward")
        # The CPU's irfft would drop this imaginary part itself, but cuFFT need not.
        columns[..., 0, :].imag.zero_()
        values: Tensor = torch.fft.irfft(columns.mT, self._points, norm="forward")
        return values

    def coefficients(self, values: Tensor) -> Tensor:
        spectrum = torch.fft.fft(torch.fft.rfft(values)[..., : self._columns].mT)
        return take(spectrum.flatten(-2), self._cells) * (1 / self._points**2)


def _smooth_size(least: int) -> int:
    """The smallest even size from `least` up with no prime factor above 5."""
    return 2 * int(next_fast_len(math.ceil(least / 2), real=True))


def product_grid(modes: Modes, other: Tensor) -> Grid:
    """The faster grid for these modes, on the device and at the precision of `other`."""
    return (MatrixGrid if modes.radius <= _MATRIX_RADIUS else FourierGrid)(modes, other)
