"""How a hidden state is seen: as layers of a field, or as layers of plain variables."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import singledispatch

import torch
from torch import Tensor

from cgfilter.core.gaussian import Distribution
from cgfilter.core.matrices import Blocks
from cgfilter.core.tensors import like, to_complex, to_real
from cgfilter.flows.modes import Modes

_PROBES = 64  # points in each layer at which the posterior's calibration is scored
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

    def rms(self, state: Tensor) -> Tensor:
        """(..., hidden) to (..., layer)"""
        return self.layer_mean((state * state.conj()).real).sqrt()


class FieldView(View):
    """`layers` stream functions on `modes`, one after another."""

    name, dims, snapshots = "psi", ("layer", "y", "x"), 50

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

    def render(self, state: Tensor) -> Tensor:
        return self.modes.to_grid(state.unflatten(-1, (self.layers, -1)), self.points)

    def deviation(self, distribution: Distribution) -> Tensor:
        members, size = distribution.components, 2 * len(self.modes)
        variance = self.render(members.mean).var(0, correction=0)
        for layer in range(self.layers):
            matrix = members.matrix.select(layer * size, (layer + 1) * size)
            if isinstance(matrix, Blocks):  # the same everywhere
                variance[layer] += 2 * matrix.diagonal().sum(-1).mean()
            else:
                rows = matrix.dense().reshape(-1, size, size).mean(0)
                units = like(torch.eye(size, device="cpu"), rows)
                fields = (self.modes.to_grid(to_complex(m), self.points) for m in (rows, units))
                variance[layer] += torch.mul(*fields).sum(0)
        return variance.clamp(min=0).sqrt()

    def coordinates(self) -> dict[str, object]:
        axis = torch.linspace(-math.pi, math.pi, self.points + 1, dtype=torch.float64)[:-1].numpy()
        layer = ("layer", list(range(self.layers)), {"long_name": "layer, top first"})
        return {"layer": layer, "y": axis, "x": axis}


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
        return (between + members.matrix.diagonal()).mean(0).clamp(min=0).sqrt()

    def coordinates(self) -> dict[str, object]:
        layer = [n for n, size in enumerate(self.sizes) for _ in range(size * self._width)]
        return {"variable": list(range(len(layer))), "layer": ("variable", layer)}


@singledispatch
def view_of(model: object, sizes: Sequence[int], is_complex: bool) -> View:
    """How to see a hidden state in layers of these `sizes`. A model may register its own."""
    return VectorView(sizes, is_complex)
