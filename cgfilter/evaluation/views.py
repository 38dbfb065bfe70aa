"""How a hidden state is seen: as layers of a field, or as layers of plain variables."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import singledispatch

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from cgfilter.core.composites import LowRank, Scaled
from cgfilter.core.gaussian import Distribution
from cgfilter.core.matrices import Blocks, Matrix
from cgfilter.core.tensors import like, to_complex, to_real
from cgfilter.flows.modes import Modes

_PROBES = 64  # points in each layer at which the posterior's calibration is scored
_ROWS_AT_ONCE = 256
_PLASTIC = 1.324717957244746  # steps of its powers scatter points evenly over a square


class View(ABC):
    """Turns states (..., hidden) and distributions into what is scored, stored and drawn."""

    name: str
    dims: tuple[str, ...]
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
        """(..., hidden) to (..., layer)"""
        return self.layer_mean((state * state.conj()).real).sqrt()


class FieldView(View):
    """`layers` stream functions on `modes`, one after another."""

    name, snapshots = "psi", 50
    dims: tuple[str, ...] = ("layer", "y", "x")

    def __init__(self, modes: Modes, layers: int, point: Sequence[float] = (0.0, 0.0)) -> None:
        self.modes, self.layers, self.point = modes, layers, point
        self.sizes = [len(modes)] * layers
        self.points = max(64, 2 * modes.radius + 2)

    def layer_mean(self, power: Tensor) -> Tensor:
        return 2 * power.unflatten(-1, (self.layers, -1)).sum(-1)

    def probes(self) -> Tensor:
        count = torch.arange(_PROBES, dtype=torch.float64, device="cpu") * (2 * math.pi)
        x, y = self.point[0] + count / _PLASTIC, self.point[1] + count / _PLASTIC**2
        return torch.stack(
            [self.modes.point_weights(x, y, n, self.layers) for n in range(self.layers)]
        )

    def draw(self, coefficients: Tensor) -> Tensor:
        """What is shown of one layer: a linear map from (..., mode) to real (..., y, x)."""
        return self.modes.to_grid(coefficients, self.points)

    def even_variance(self, power: Tensor) -> Tensor:
        """The variance of `draw` for independent modes with E|c|^2 = `power`, (mode,)."""
        return 2 * power.sum()

    def render(self, state: Tensor) -> Tensor:
        return self.draw(state.unflatten(-1, (self.layers, -1)))

    def deviation(self, distribution: Distribution) -> Tensor:
        members, size = distribution.components, 2 * len(self.modes)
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
def _variance(matrix: Matrix, layer: slice, view: FieldView, law: Distribution) -> Tensor:
    """That of `view.draw` for the entries of one `layer`, averaged over the members of `law`."""
    part = matrix.select(layer.start, layer.stop)
    if isinstance(part, Blocks):
        power = law.average(part.diagonal().reshape(-1, len(view.modes), 2).sum(-1))
        return view.even_variance(power)
    rows = law.average(part.dense().reshape(-1, part.size, part.size))
    units = like(torch.eye(part.size, device="cpu"), rows)
    pieces = zip(rows.split(_ROWS_AT_ONCE), units.split(_ROWS_AT_ONCE), strict=True)
    sums = [(view.draw(to_complex(a)) * view.draw(to_complex(b))).sum(0) for a, b in pieces]
    return torch.stack(sums).sum(0)


@_variance.register
def _(matrix: LowRank, layer: slice, view: FieldView, law: Distribution) -> Tensor:
    return view.draw(to_complex(matrix.rows[:, layer].contiguous())).square().sum(0)


@_variance.register
def _(matrix: Scaled, layer: slice, view: FieldView, law: Distribution) -> Tensor:
    return _variance(matrix.inner, layer, view, law) * matrix.factors[layer.start].square()


class VectorView(View):
    """Plain variables in layers of these `sizes`. A complex one shows as its two parts."""

    name, dims, snapshots = "state", ("variable",), 1000

    def __init__(self, sizes: Sequence[int], is_complex: bool) -> None:
        self.sizes, self.layers, self._width = list(sizes), len(sizes), 2 if is_complex else 1

    def layer_mean(self, power: Tensor) -> Tensor:
        return torch.stack([part.mean(-1) for part in power.split(self.sizes, -1)], -1)

    def probes(self) -> Tensor:
        units = torch.eye(sum(self.sizes), dtype=torch.float64, device="cpu").split(self.sizes)
        count = min(max(self.sizes), _PROBES)
        return torch.stack([rows[torch.arange(count) % len(rows)] for rows in units])

    def render(self, state: Tensor) -> Tensor:
        return to_real(state)

    def deviation(self, distribution: Distribution) -> Tensor:
        members = distribution.components
        between = (to_real(members.mean) - to_real(distribution.mean)).square()
        return distribution.average(between + members.matrix.diagonal()).clamp(min=0).sqrt()

    def coordinates(self) -> dict[str, object]:
        layer = [n for n, size in enumerate(self.sizes) for _ in range(size * self._width)]
        return {"variable": list(range(len(layer))), "layer": ("variable", layer)}


@singledispatch
def view_of(model: object, sizes: Sequence[int], is_complex: bool) -> View:
    """How to see a hidden state in layers of these `sizes`. A model may register its own."""
    return VectorView(sizes, is_complex)
