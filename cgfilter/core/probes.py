"""Reading the offset and the matrix off an affine function, and noticing when it is not one."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.compiled import compiled

Evaluate = Callable[[Tensor], Sequence[Tensor]]
"""From real points (point, size), the function's parts, each (point, ..., rows) at the precision
in which it was computed."""

_FAR = 2.0**20  # an affine function allows any step; a large one drowns the rounding of its offset
_NEAR = 1 / 16  # of a state's size, for a function that has a guard or a limit further out
_SLACK = 1000  # times the rounding error


class Affinity(NamedTuple):
    """What was read off a function."""

    coefficients: Tensor
    """(..., rows, size + 1): the matrix, then the offset."""
    wrong: Tensor | None = None
    """(..., rows): where the function is not affine; None for nowhere."""


@lru_cache(16)
@torch.inference_mode(False)
def probe_design(
    size: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """Points at 0, along each axis and at two odd places; and two maps from the values there.

    The maps give the slopes, the value at 0, and by how much the last two values miss. In the
    first the axes' points are far out, and in the second at 1.
    """
    eye = torch.eye(size + 3, dtype=dtype, device=device)
    odd = (torch.arange(size, dtype=dtype, device=device) * 0.618 + 0.5) % 1 + 0.3
    odd = torch.stack([odd, -0.9 * odd.flip(0)])
    maps = []
    for reach in (_FAR, 1.0):
        slopes = (eye[1:-2] - eye[0]) / reach
        maps.append(torch.cat([slopes, eye[:1], eye[-2:] - eye[0] - odd @ slopes]))
    return torch.cat([eye[:-2, 1:-2] * _FAR, odd]), maps[0], maps[1]


def read_affine(evaluate: Evaluate, centre: Tensor, precision: torch.dtype) -> Affinity:
    """The function as it is about the real `centre`, (size,), at the precision of that.

    It counts as affine if it is so to the rounding of `precision`.
    """
    size = len(centre)
    points, far, near = probe_design(size, centre.dtype, centre.device)
    read, wrong = _read(evaluate(points), far, centre.dtype)
    if not bool(wrong.any()):
        return Affinity(read.movedim(0, -1))
    centre = centre.detach().nan_to_num()
    width = centre.abs().clamp(min=1) * _NEAR
    units = torch.cat([points[:-2] / _FAR, points[-2:]])
    read, wrong = _read(evaluate(centre + width * units), near, precision)
    matrix = read[:-1].movedim(0, -1) / width
    coefficients = torch.cat([matrix, (read[-1] - matrix @ centre)[..., None]], -1)
    return Affinity(coefficients, wrong if bool(wrong.any()) else None)


def _read(parts: Sequence[Tensor], table: Tensor, precision: torch.dtype) -> tuple[Tensor, Tensor]:
    values = torch.cat(list(parts), -1).to(table.dtype)
    read = (table @ values.flatten(1)).view_as(values)
    tolerance = rounding(parts, precision) * values.detach()[-2:].abs().amax((0, -1))
    return read[:-2], ~(read.detach()[-2:].abs().amax(0) <= tolerance[..., None])


@lru_cache(16)
def far_points(size: int) -> np.ndarray:
    """The points of `probe_design`, for `read_slopes`. They must not be changed."""
    return probe_design(size, torch.float64, torch.device("cpu"))[0].numpy()


def read_slopes(
    observed: np.ndarray, hidden: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """`read_affine` of two functions' values (count, point, rows) at the `far_points`, compiled.

    It gives the coefficients (count, all rows, size + 1), and whether all are affine out there.
    """
    return _read_slopes(observed, hidden, far_points(observed.shape[1] - 3), tolerance)


@compiled
def _read_slopes(
    first: np.ndarray, second: np.ndarray, points: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    count, _, upper = first.shape
    size, rows = points.shape[1], upper + second.shape[2]
    coefficients, affine = np.empty((count, rows, size + 1)), True
    for n in range(count):
        miss = largest = 0.0
        for i in range(rows):
            values, row = (first, i) if i < upper else (second, i - upper)
            offset = coefficients[n, i, size] = values[n, 0, row]
            one, other = values[n, size + 1, row], values[n, size + 2, row]
            largest = max(largest, abs(one), abs(other))
            one, other = one - offset, other - offset
            for j in range(size):
                slope = coefficients[n, i, j] = (values[n, j + 1, row] - offset) / _FAR
                one -= slope * points[size + 1, j]
                other -= slope * points[size + 2, j]
            affine &= math.isfinite(one + other)
            miss = max(miss, abs(one), abs(other))
        affine &= miss <= tolerance * largest
    return coefficients, affine


def rounding(parts: Sequence[Tensor], precision: torch.dtype = torch.float64) -> float:
    """The relative miss that rounding can explain, at the lowest of these precisions."""
    return _SLACK * max(torch.finfo(dtype).eps for dtype in {precision, *(p.dtype for p in parts)})
