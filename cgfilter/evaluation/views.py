"""How a hidden state is seen: as layers of a field, or as layers of plain variables."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import singledispatch
from itertools import accumulate

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from cgfilter.core.gaussian import Distribution
from cgfilter.core.linalg.composites import ByScale, LowRank, Scaled
from cgfilter.core.linalg.matrices import Blocks, Matrix
from cgfilter.core.tensors import like, to_complex, to_real
from cgfilter.flows.modes import Modes
from cgfilter.flows.modulated import Modulated

_PROBES = 64  # points in each layer at which the posterior's calibration is scored
_FEWEST_POINTS = 64  # along a side of a stored field
# The real root of p^3 = p + 1. Steps of (1 / p, 1 / p^2) scatter points evenly over a square.
_PLASTIC = 1.324717957244746
_GOLDEN = (1 + math.sqrt(5)) / 2
_SNAPSHOT_ENTRIES = 2**20  # of each stored field of a layered model, all times together
_FEWEST_SNAPSHOTS = 10
_TINY = 1e-30  # stands for the error of a layer that is seen exactly


class View(ABC):
    """Turns states (..., hidden) and distributions into what is scored, stored and drawn."""

    name: str
    """What the stored variables are called, before `_mean`, `_std` and `_truth`."""
    dims: tuple[str, ...]
    """Those of one rendered state."""
    layers: int
    sizes: Sequence[int]
    """The entries of the state in each layer."""
    snapshots: int
    """About how many times are stored."""

    @abstractmethod
    def layer_mean(self, power: Tensor) -> Tensor:
        """The mean square of each layer, from each entry's |c|^2: (..., hidden) to (..., layer)."""

    @abstractmethod
    def probes(self) -> Tensor:
        """Weights (layer, point, hidden) for `marginal`. The first point is followed in time."""

    @abstractmethod
    def render(self, state: Tensor) -> Tensor:
        """Real values (..., *dims)."""

    @abstractmethod
    def deviation(self, distribution: Distribution) -> Tensor:
        """The standard deviation of what `render` gives."""

    @abstractmethod
    def coordinates(self) -> dict[str, object]:
        """The coordinates of `dims`, for xarray."""

    def times(self, times: Tensor) -> np.ndarray:
        """The model's times as they are stored."""
        return times.numpy()

    def describe(self, dataset: xr.Dataset) -> xr.Dataset:
        """The snapshots or the series of a run, as they are stored."""
        return dataset

    def rms(self, state: Tensor) -> Tensor:
        """The rms of each layer, (..., layer), of states (..., hidden)."""
        return self.layer_mean((state * state.conj()).real).sqrt()

    def spread_over_error(self, spread: Tensor, error: Tensor) -> Tensor:
        """The ratio (layer,) that is 1 for honest error bars, from each one's rms (time, layer)."""
        return spread.mean(0) / error.mean(0).clamp(min=_TINY)


class FieldView(View):
    """Stream functions as Fourier coefficients, one layer after another.

    Args:
        modes: Those of each layer.
        layers: How many there are.
        point: The (x, y) whose value is followed in time.
    """

    name = "psi"
    snapshots = 50
    dims: tuple[str, ...] = ("layer", "y", "x")

    def __init__(self, modes: Modes, layers: int, point: Sequence[float] = (0.0, 0.0)) -> None:
        self.modes, self.layers, self.point = modes, layers, point
        self.sizes = [len(modes)] * layers
        self.points = max(_FEWEST_POINTS, 2 * modes.radius + 2)
        self.factors = torch.ones(len(modes), dtype=torch.complex128, device="cpu")
        """(*quantity, mode): those by which `draw` multiplies the coefficients."""

    def layer_mean(self, power: Tensor) -> Tensor:
        # Parseval's sum. Each mode also stands for its conjugate, which is not stored.
        return 2 * power.unflatten(-1, (self.layers, -1)).sum(-1)

    def probes(self) -> Tensor:
        turns = torch.arange(_PROBES, dtype=torch.float64, device="cpu") * (2 * math.pi)
        x = self.point[0] + turns / _PLASTIC
        y = self.point[1] + turns / _PLASTIC**2
        return torch.stack(
            [self.modes.point_weights(x, y, n, self.layers) for n in range(self.layers)]
        )

    def draw(self, coefficients: Tensor) -> Tensor:
        """One layer on the grid: a linear map from (..., mode) to real (..., y, x)."""
        return self.modes.to_grid(coefficients, self.points)

    def dense_variance(self, covariance: Tensor) -> Tensor:
        """The variance of `draw`, from the real covariance of one layer's leading modes.

        It is 2 Re sum_kl (E[c_k conj(c_l)] exp(i (k - l).x) + E[c_k c_l] exp(i (k + l).x)). The
        terms are summed by their wavenumber k - l or k + l, so that one FFT gives every point.
        """
        count, points = len(covariance) // 2, self.points
        # With c = a + i b, these are the covariances (mode, mode) of a with a, a with b, and so on.
        (aa, ab), (ba, bb) = covariance.reshape(count, 2, count, 2).permute(1, 3, 0, 2)
        kx, ky = (like(k[:count], aa) for k in (self.modes.kx, self.modes.ky))
        phase = 1 - 2 * ((kx + ky) % 2)  # exp(i k.x) at the grid's first point, (-pi, -pi)
        factors = like(self.factors[..., :count], aa) * phase
        spectrum = factors.new_zeros((*factors.shape[:-1], points**2))
        for sign, other, moments in (
            (-1, factors.conj(), torch.complex(aa + bb, ba - ab)),
            (1, factors, torch.complex(aa - bb, ab + ba)),
        ):
            rows, columns = ((k[:, None] + sign * k) % points for k in (ky, kx))
            terms = factors[..., None] * other[..., None, :] * moments
            spectrum.index_add_(-1, (rows * points + columns).flatten(), terms.flatten(-2))
        field: Tensor = torch.fft.ifft2(spectrum.unflatten(-1, (points, points)), norm="forward")
        return 2 * field.real

    def render(self, state: Tensor) -> Tensor:
        return self.draw(state.unflatten(-1, (self.layers, -1)))

    def deviation(self, distribution: Distribution) -> Tensor:
        members, size = distribution.components, 2 * len(self.modes)
        # A mixture's variance is that between its members' means, plus the mean of their own.
        variance = distribution.average(self.render(members.mean - distribution.mean).square())
        for layer in range(self.layers):
            entries = slice(layer * size, (layer + 1) * size)
            variance[layer] += _variance(members.matrix, entries, self, distribution)
        return variance.clamp(min=0).sqrt()

    def coordinates(self) -> dict[str, object]:
        axis = torch.linspace(-math.pi, math.pi, self.points + 1, dtype=torch.float64)[:-1].numpy()
        layer = ("layer", list(range(self.layers)), {"long_name": "layer, top first"})
        return {"layer": layer, "y": axis, "x": axis}


@singledispatch
def _variance(matrix: Matrix, layer: slice, view: FieldView, mixture: Distribution) -> Tensor:
    """That of `view.draw` for the entries of one `layer`, averaged over the mixture's members."""
    part, count = matrix.select(layer.start, layer.stop), len(view.modes)
    if not isinstance(part, Blocks | ByScale):
        return view.dense_variance(mixture.average(part.dense().reshape(-1, part.size, part.size)))
    # Modes that are independent of each other have the same variance at every point.
    blocks = part if isinstance(part, Blocks) else part.small
    power = mixture.average(blocks.diagonal().reshape(-1, blocks.size // 2, 2).sum(-1))
    gains = like(view.factors[..., count - len(power) :].abs().square(), power)
    uniform = 2 * (gains @ power)[..., None, None]
    if isinstance(part, Modulated):
        excess = part.excess_variance(like(view.factors, power))
        return uniform + view.modes.to_grid(excess, view.points)
    if isinstance(part, Blocks):
        return uniform
    return uniform + view.dense_variance(
        mixture.average(part.data.reshape(-1, *part.data.shape[-2:]))
    )


@_variance.register
def _(matrix: LowRank, layer: slice, view: FieldView, mixture: Distribution) -> Tensor:
    return view.draw(to_complex(matrix.rows[:, layer].contiguous())).square().sum(0)


@_variance.register
def _(matrix: Scaled, layer: slice, view: FieldView, mixture: Distribution) -> Tensor:
    return _variance(matrix.inner, layer, view, mixture) * matrix.factors[layer.start].square()


class VectorView(View):
    """Plain variables in layers of these `sizes`. A complex one shows as its two parts."""

    name = "state"
    dims = ("variable",)
    snapshots = 1000

    def __init__(self, sizes: Sequence[int], is_complex: bool) -> None:
        self.sizes, self.layers = list(sizes), len(sizes)
        self._width = 2 if is_complex else 1  # real values to an entry

    def layer_mean(self, power: Tensor) -> Tensor:
        return torch.stack([part.mean(-1) for part in power.split(self.sizes, -1)], -1)

    def spread_over_error(self, spread: Tensor, error: Tensor) -> Tensor:
        # Of the rms over time too. A layer may be one variable, whose mean absolute error is only
        # sqrt(2 / pi) of its deviation: the ratio of time means would be 1.25 for an exact filter.
        return spread.norm(dim=0) / error.norm(dim=0).clamp(min=_TINY)

    def probes(self) -> Tensor:
        count, starts = min(max(self.sizes), _PROBES), accumulate(self.sizes, initial=0)
        entries = [
            start + self._probed(size, count)
            for start, size in zip(starts, self.sizes, strict=False)
        ]
        units = torch.zeros(self.layers, count, sum(self.sizes), dtype=torch.float64, device="cpu")
        return units.scatter_(-1, torch.stack(entries)[..., None], 1.0)

    def _probed(self, size: int, count: int) -> Tensor:
        """Which `count` entries of a layer of this `size` are probed."""
        return torch.arange(count, device="cpu") % size

    def render(self, state: Tensor) -> Tensor:
        return to_real(state)

    def deviation(self, distribution: Distribution) -> Tensor:
        members = distribution.components
        between = (to_real(members.mean) - to_real(distribution.mean)).square()
        return distribution.average(between + members.matrix.diagonal()).clamp(min=0).sqrt()

    def coordinates(self) -> dict[str, object]:
        layer = [n for n, size in enumerate(self.sizes) for _ in range(size * self._width)]
        return {"variable": list(range(len(layer))), "layer": ("variable", layer)}


class LayeredView(VectorView):
    """The whole state of a layered model, whose entries may have `positions` (size, dimensions)."""

    def __init__(self, sizes: Sequence[int], is_complex: bool, positions: Tensor | None) -> None:
        super().__init__([int(size) for size in sizes], is_complex)
        self._positions = positions
        affordable = _SNAPSHOT_ENTRIES // (self._width * sum(self.sizes))
        self.snapshots = min(max(affordable, _FEWEST_SNAPSHOTS), VectorView.snapshots)

    def _probed(self, size: int, count: int) -> Tensor:
        """Multiples of the golden ratio cover a layer evenly, and fall in step with no grid."""
        shares = torch.arange(count, dtype=torch.float64, device="cpu") * _GOLDEN % 1
        return (shares * size).long() if size > count else super()._probed(size, count)

    def coordinates(self) -> dict[str, object]:
        coordinates = super().coordinates()
        if self._positions is not None:
            axes = self._positions.repeat_interleave(self._width, 0).T.numpy()
            coordinates |= {name: ("variable", at) for name, at in zip("xyz", axes, strict=False)}
        return coordinates


@singledispatch
def view_of(model: object, sizes: Sequence[int], is_complex: bool) -> View:
    """How to see a hidden state in layers of these `sizes`. A model may register its own."""
    return VectorView(sizes, is_complex)
