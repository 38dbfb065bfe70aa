"""The Taylor series of `integration.py` and its adjoint, compiled.

Both moments stand side by side in one matrix X = (mean, covariance), so a term costs one product.
Small matrices are worked on for many steps at once, as (rows, columns, lane), so that the innermost
loop runs along the steps in vector instructions. A large one is a single lane, and goes to BLAS.
"""

import numpy as np

from cgfilter.core.compiled import compiled, gemm, inlined

_LANES = 32  # steps: four vectors of the widest kind
_LARGEST_IN_LANES = 12  # hidden variables, past which the lanes overflow the first cache


@compiled
def stiffness(drift: np.ndarray, dt: np.ndarray, observed: int) -> float:
    """The largest |a1| dt, by the row-sum norm, of the steps `drift` (step, rows, columns)."""
    steps, size, _ = drift.shape
    largest = 0.0
    for n in range(steps):
        for i in range(observed, size):
            total = 0.0
            for j in range(size - observed):
                total += abs(drift[n, i, j])
            largest = max(largest, total * dt[n])
    return largest


@compiled
def series(
    drift: np.ndarray, diffusion: np.ndarray, dt: np.ndarray, observed: int, terms: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of each step's change. `diffusion` may be one for all steps."""
    steps, size, _ = drift.shape
    mean, covariance = np.empty(drift.shape), np.empty((steps, size, size))
    first = _room(drift, observed, 1)[0]
    sums = _room(drift, observed, 2)
    for start in range(0, steps, first.shape[2]):
        _gather(drift, diffusion, dt, start, first)
        previous = first
        for order in range(terms, 1, -1):
            _horner(first, previous, sums[order % 2], observed, order)
            previous = sums[order % 2]
        _scatter(previous, start, mean, covariance)
    return mean, covariance


@compiled
def series_adjoint(
    drift: np.ndarray,
    diffusion: np.ndarray,
    dt: np.ndarray,
    observed: int,
    terms: int,
    by_mean: np.ndarray,
    by_covariance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients by `drift` and by each step's `diffusion`, from those by the `series`."""
    steps, size, columns = drift.shape
    hidden, width = size - observed, columns + size
    by_drift, by_diffusion = np.empty(drift.shape), np.empty((steps, size, size))
    sums = _room(drift, observed, terms + 2)  # [k] is Horner's sum from the term of order k on
    work = _room(drift, observed, 4)
    first = sums[terms + 1]
    by_first, by_sum, by_product, by_matrix = work[0], work[1], work[2], work[3]
    lanes, ones = first.shape[2], np.ones(steps)
    for start in range(0, steps, lanes):
        _gather(drift, diffusion, dt, start, first)
        for order in range(terms, 2, -1):
            _horner(first, sums[order + 1], sums[order], observed, order)
        _gather(by_mean, by_covariance, ones, start, by_sum)
        by_first.fill(0.0)
        for order in range(2, terms + 1):
            by_product.fill(0.0)
            _add_term(by_product, by_sum, by_product, 1 / order)
            _accumulate(by_first, by_sum, width)
            earlier = sums[order + 1, observed:]
            _product(by_product, earlier, by_matrix, (size, width, hidden), (False, True))
            _accumulate(by_first, by_matrix, hidden)
            by_sum.fill(0.0)
            _product(first, by_product, by_sum[observed:], (hidden, size, width), (True, False))
        _accumulate(by_first, by_sum, width)
        for i in range(size):
            for j in range(width):
                for lane in range(min(lanes, steps - start)):
                    by_first[i, j, lane] *= dt[start + lane]
        _scatter(by_first, start, by_drift, by_diffusion)
    return by_drift, by_diffusion


@inlined
def _room(drift: np.ndarray, observed: int, count: int) -> np.ndarray:
    """Space for `count` matrices like X."""
    steps, size, columns = drift.shape
    lanes = min(steps, _LANES) if size - observed <= _LARGEST_IN_LANES else 1
    return np.zeros((count, size, columns + size, lanes))


@compiled
def _gather(
    left: np.ndarray, right: np.ndarray, factors: np.ndarray, start: int, out: np.ndarray
) -> None:
    """Fill the lanes with both halves of X, times `factors`, for the steps from `start` on."""
    steps, size, columns = left.shape
    for lane in range(min(out.shape[2], steps - start)):
        n = start + lane
        own, factor = n if len(right) > 1 else 0, factors[n]
        for i in range(size):
            for j in range(columns):
                out[i, j, lane] = left[n, i, j] * factor
            for j in range(size):
                out[i, columns + j, lane] = right[own, i, j] * factor


@compiled
def _scatter(lanes: np.ndarray, start: int, left: np.ndarray, right: np.ndarray) -> None:
    steps, size, columns = left.shape
    for lane in range(min(lanes.shape[2], steps - start)):
        for i in range(size):
            for j in range(columns):
                left[start + lane, i, j] = lanes[i, j, lane]
            for j in range(size):
                right[start + lane, i, j] = lanes[i, columns + j, lane]


@inlined
def _horner(
    first: np.ndarray, previous: np.ndarray, out: np.ndarray, observed: int, order: int
) -> None:
    """out = `first` + L(`previous`) / order, where L(mean, C) = (B mean, B C + C B^T)."""
    size, width, _ = first.shape
    _product(first, previous[observed:], out, (size, size - observed, width), (False, False))
    _add_term(first, out, out, 1 / order)


@compiled
def _add_term(first: np.ndarray, term: np.ndarray, out: np.ndarray, factor: float) -> None:
    """out = `first` + factor (mean, C + C^T) for `term` = (mean, C). They may be one array."""
    size, width, lanes = first.shape
    columns = width - size
    for i in range(size):
        for j in range(columns):
            for lane in range(lanes):
                out[i, j, lane] = first[i, j, lane] + factor * term[i, j, lane]
        for j in range(i + 1):
            for lane in range(lanes):
                both = term[i, columns + j, lane] + term[j, columns + i, lane]
                value = first[i, columns + j, lane] + factor * both
                out[i, columns + j, lane] = out[j, columns + i, lane] = value


@compiled
def _product(
    a: np.ndarray,
    b: np.ndarray,
    out: np.ndarray,
    shape: tuple[int, int, int],
    transposed: tuple[bool, bool],
) -> None:
    """`gemm` in each lane."""
    rows, inner, columns = shape
    lanes = out.shape[2]
    if lanes == 1:
        gemm(a, b, out, shape, transposed)
        return
    for i in range(rows):
        for j in range(columns):
            for lane in range(lanes):
                out[i, j, lane] = 0.0
            for k in range(inner):
                ai, ak = (k, i) if transposed[0] else (i, k)
                bk, bj = (j, k) if transposed[1] else (k, j)
                for lane in range(lanes):
                    out[i, j, lane] += a[ai, ak, lane] * b[bk, bj, lane]


@compiled
def _accumulate(total: np.ndarray, part: np.ndarray, columns: int) -> None:
    for i in range(len(total)):
        for j in range(columns):
            for lane in range(total.shape[2]):
                total[i, j, lane] += part[i, j, lane]
