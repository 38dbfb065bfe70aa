"""The waves of a regular grid, as the directions in which a layer's covariance is nearly diagonal.

The EOFs of a history that is short for its grid are mostly noise. Where the flow is nearly
homogeneous the true ones are near to waves, whose variances even a short history gives well. A
model need not say how it lays out a layer, so the layouts are tried on the history.
"""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import product

import torch
from torch import Tensor

_SHORTEST_SIDE = 6  # points: along fewer there are hardly any waves
_MOST_FIELDS = 3  # in one layer, such as u, v and h
_TRIED_ROWS = 1024  # of the history; neighbouring times say little that is new
_ROUNDING = 1e-8  # of the mean variance: a wave with less does not vary
_KINDS = ("cosine", "sine", "periodic")

_Axis = tuple[int, str]
"""The points along one axis, and the kind of its waves. "fields" has none."""


def likeliest_waves(rows: Tensor) -> Tensor | None:
    """The orthonormal waves that best serve as independent variables.

    Args:
        rows: A layer's real departures from its mean, (time, entry).

    Returns:
        The waves as columns, (entry, entry). None, if the entries themselves serve as well.
    """
    rows = rows[:: math.ceil(len(rows) / _TRIED_ROWS)]

    def entropy(axes: tuple[_Axis, ...]) -> float:
        """Twice that of the amplitudes if they were independent, but for a constant."""
        amplitudes = rows.unflatten(1, [points for points, _ in axes])
        for axis in axes:  # each product moves the first axis to the end
            amplitudes = torch.tensordot(amplitudes, _waves(axis, rows), dims=([1], [0]))
        return _log_variances(amplitudes.flatten(1))

    # Cosines suit any smooth field fairly well, so they find the layout. Its walls come next.
    layouts = list(_layouts(rows.shape[1]))
    fields, *sides = min(layouts, key=entropy)
    kinds = product(*([(points, kind) for kind in _KINDS] for points, _ in sides))
    best = min(((fields, *axes) for axes in kinds), key=entropy)
    if entropy(best) >= _log_variances(rows):
        return None
    return reduce(torch.kron, (_waves(axis, rows) for axis in best))


def _log_variances(rows: Tensor) -> float:
    variances = rows.square().mean(0)
    return float((variances + _ROUNDING * variances.mean()).log().sum())


def _layouts(size: int) -> Iterator[tuple[_Axis, ...]]:
    """Each way to read `size` entries as a few fields on a line or a rectangle."""
    for fields in (n for n in range(1, _MOST_FIELDS + 1) if size % n == 0):
        points, stack = size // fields, (fields, "fields")
        yield stack, (points, "cosine")
        for height in range(_SHORTEST_SIDE, points // _SHORTEST_SIDE + 1):
            if points % height == 0:
                yield stack, (height, "cosine"), (points // height, "cosine")


def _waves(axis: _Axis, other: Tensor) -> Tensor:
    """Orthonormal columns, (point, wave), on the device and of the dtype of `other`."""
    points, kind = axis
    wave = torch.arange(points, dtype=other.dtype, device=other.device)
    point = wave[:, None]
    if kind == "cosine":  # no slope at the walls
        columns = torch.cos(math.pi * (point + 1 / 2) * wave / points)
    elif kind == "sine":  # zero at the walls, which are not on the grid
        columns = torch.sin(math.pi * (point + 1) * (wave + 1) / (points + 1))
    elif kind == "periodic":  # Hartley's real form of Fourier's
        columns = torch.cos(2 * math.pi * point * wave / points - math.pi / 4)
    else:
        columns = (point == wave).to(other.dtype)
    return columns / columns.norm(dim=0)
