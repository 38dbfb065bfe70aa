"""Reading the offset and the matrix off an affine function, and noticing when it is not one."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from cgfilter.core import linalg
from cgfilter.core.linalg.compiled import as_array, compiled

Evaluate = Callable[[Tensor], Sequence[Tensor]]
"""From real points (point, size), the function's two parts, each (point, ..., rows) at the
precision in which it was computed."""

# An affine function allows any step. This one drowns the offset, so a constant slope is read
# the same to the last bit, yet it leaves room in single precision.
_FAR = 2.0**90
_EXTRA_POINTS = 3  # beside those along the axes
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
    eye = torch.eye(size + _EXTRA_POINTS, dtype=dtype, device=device)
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
    parts = evaluate(points)
    if centre.is_cpu and centre.dtype == torch.float64:
        coefficients, affine = _FarSlopes.apply(*parts)
    else:
        read, wrong = _read(parts, far, centre.dtype)
        coefficients, affine = read.movedim(0, -1), not bool(wrong.any())
    if affine:
        return Affinity(coefficients)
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


class _FarSlopes(torch.autograd.Function):
    """`read_slopes` of the two parts of an `Evaluate`."""

    @staticmethod
    def forward(ctx: FunctionCtx, *parts: Tensor) -> tuple[Tensor, bool]:
        ctx.rows = [part.shape[-1] for part in parts]  # type: ignore[attr-defined]
        first, second = (
            as_array(part.movedim(0, -2).reshape(-1, len(part), part.shape[-1])) for part in parts
        )
        points = far_points(len(parts[0]) - _EXTRA_POINTS)
        coefficients, affine = read_slopes(first, second, points, rounding(parts))
        shape = (*parts[0].shape[1:-1], *coefficients.shape[1:])
        return torch.from_numpy(coefficients.reshape(shape)), affine

    @staticmethod
    def backward(ctx: FunctionCtx, by_coefficients: Tensor, _: None) -> tuple[Tensor, ...]:
        size = by_coefficients.shape[-1] - 1
        table = probe_design(size, torch.float64, by_coefficients.device)[1][:-2]
        rows = by_coefficients.split(ctx.rows, -2)  # type: ignore[attr-defined]
        return tuple((part @ table).mT.contiguous().movedim(-2, 0) for part in rows)


@compiled
def read_slopes(
    first: np.ndarray, second: np.ndarray, points: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """`read_affine` of two functions' values (count, point, rows) at the `far_points`.

    It gives the coefficients (count, all rows, size + 1), and whether all are affine out there.
    """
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
                slope = coefficients[n, i, j] = (values[n, j + 1, row] - offset) * (1 / _FAR)
                one -= slope * points[size + 1, j]
                other -= slope * points[size + 2, j]
            affine &= math.isfinite(one + other)
            miss = max(miss, abs(one), abs(other))
        affine &= miss <= tolerance * largest
    return coefficients, affine


def first_miss(
    coefficients: Tensor, states: Tensor, values: Tensor, tolerance: float
) -> tuple[int, int] | None:
    """The first (index, row) at which `values` (count, rows) are not the affine function's.

    `coefficients` is (count, rows, size + 1) and `states` is (count, size). The `tolerance` is
    relative to the largest term.
    """
    if not states.is_cpu:
        matrix, offset = coefficients[..., :-1], coefficients[..., -1]
        miss = values - linalg.matvec(matrix, states) - offset
        terms = linalg.matvec(matrix.abs(), states.abs() + 1) + offset.abs()
        wrong = (miss.abs() > tolerance * terms.amax(-1, keepdim=True)).nonzero()[:1].tolist()
        return (wrong[0][0], wrong[0][1]) if wrong else None
    found = _first_miss(as_array(coefficients), as_array(states), as_array(values), tolerance)
    return None if found[0] < 0 else found


@compiled
def _first_miss(
    coefficients: np.ndarray, states: np.ndarray, values: np.ndarray, tolerance: float
) -> tuple[int, int]:
    count, size = states.shape
    for n in range(count):
        worst, largest_miss, largest_term = 0, 0.0, 0.0
        for i in range(values.shape[1]):
            miss, terms = values[n, i] - coefficients[n, i, size], abs(coefficients[n, i, size])
            for j in range(size):
                miss -= coefficients[n, i, j] * states[n, j]
                terms += abs(coefficients[n, i, j]) * (abs(states[n, j]) + 1)
            largest_term = max(largest_term, terms)
            if abs(miss) > largest_miss:
                worst, largest_miss = i, abs(miss)
        if largest_miss > tolerance * largest_term:
            return n, worst
    return -1, -1


def rounding(parts: Sequence[Tensor], precision: torch.dtype = torch.float64) -> float:
    """The relative miss that rounding can explain, at the lowest of these precisions."""
    return _rounding(precision, *[part.dtype for part in parts])


@lru_cache(16)
def _rounding(*precisions: torch.dtype) -> float:
    return _SLACK * max(torch.finfo(dtype).eps for dtype in precisions)
