"""The Taylor series of `integration.py` and its adjoint, compiled.

Both moments stand side by side in one matrix X = (mean, covariance), so a term costs one product.
Many steps are worked on at once, each in one of the `lanes` of a matrix (rows, columns, lane).
"""

import numpy as np

from cgfilter.core.kalman.exact.lanes import LANES, load, splat, store
from cgfilter.core.linalg.compiled import compiled, inlined, routine

LARGEST = 24
"""Hidden variables, past which BLAS on one step at a time is faster."""
_BLOCK = 4  # columns of a product that are summed together. Matrices are padded to a multiple.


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
def series_terms(stiffness: float, tolerance: float) -> int:
    """How many terms of the series give this relative `tolerance`, where |a1| dt is `stiffness`."""
    # The hidden noise reaches the observed variance in the third term, so count from there.
    terms, error = 3, stiffness / 2
    while error > tolerance:
        terms += 1
        error *= 2 * stiffness / (terms + 1)
    return terms


@compiled
def series(
    drift: np.ndarray, diffusion: np.ndarray, dt: np.ndarray, observed: int, terms: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of each step's change. `diffusion` may be one for all steps."""
    steps, size, columns = drift.shape
    mean, covariance = np.empty(drift.shape), np.empty((steps, size, size))
    sums = _aligned(3, size, columns + size)
    first = sums[2]
    for start in range(0, steps, LANES):
        _gather(drift, diffusion, dt, start, first)
        previous = first
        for order in range(terms, 1, -1):
            _horner(first, previous, sums[order % 2], (observed, columns), order)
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
    by_drift, by_diffusion = np.empty(drift.shape), np.empty((steps, size, size))
    # sums[k] is Horner's sum from the term of order k on. The first three rows serve as room.
    sums = _aligned(terms + 2, size, columns + size)
    by_first, by_sum, by_term, first = sums[0], sums[1], sums[2], sums[terms + 1]
    ones = np.ones(steps)
    for start in range(0, steps, LANES):
        _gather(drift, diffusion, dt, start, first)
        for order in range(terms, 2, -1):
            _horner(first, sums[order + 1], sums[order], (observed, columns), order)
        _gather(by_mean, by_covariance, ones, start, by_sum)
        _gather(by_mean, by_covariance, ones, start, by_first)
        for order in range(2, terms + 1):
            _horner_adjoint(
                first, sums[order + 1], (by_first, by_sum, by_term), (observed, columns), order
            )
        for lane in range(min(LANES, steps - start)):
            for i in range(size):
                for j in range(columns + size):
                    by_first[i, j, lane] *= dt[start + lane]
        _scatter(by_first, start, by_drift, by_diffusion)
    return by_drift, by_diffusion


@routine
def _aligned(count: int, rows: int, columns: int) -> np.ndarray:
    """Zeros for `count` matrices, placed so that no vector straddles two lines of the cache."""
    columns += -columns % _BLOCK
    length = count * rows * columns * LANES
    room = np.zeros(length + LANES)
    skipped = -(np.intp(room.ctypes.data) // room.itemsize) % LANES
    return room[skipped : skipped + length].reshape((count, rows, columns, LANES))


@routine
def _gather(
    left: np.ndarray, right: np.ndarray, factors: np.ndarray, start: int, out: np.ndarray
) -> None:
    """Fill the lanes with both halves of X, times `factors`, for the steps from `start` on."""
    steps, size, columns = left.shape
    count, moves = min(LANES, steps - start), len(right) > 1
    for i in range(size):
        for j in range(columns):
            for lane in range(count):
                out[i, j, lane] = left[start + lane, i, j] * factors[start + lane]
        for j in range(size):
            for lane in range(count):
                out[i, columns + j, lane] = (
                    right[(start + lane) * moves, i, j] * factors[start + lane]
                )


@routine
def _scatter(lanes: np.ndarray, start: int, left: np.ndarray, right: np.ndarray) -> None:
    steps, size, columns = left.shape
    count = min(LANES, steps - start)
    for i in range(size):
        for j in range(columns):
            for lane in range(count):
                left[start + lane, i, j] = lanes[i, j, lane]
        for j in range(size):
            for lane in range(count):
                right[start + lane, i, j] = lanes[i, columns + j, lane]


@routine
def _horner(
    first: np.ndarray, previous: np.ndarray, out: np.ndarray, shape: tuple[int, int], order: int
) -> None:
    """out = `first` + L(`previous`) / order, where L(mean, C) = (B mean, B C + C B^T).

    `shape` counts the observed rows and the mean's columns. B is the leading columns of `first`.
    """
    observed, columns = shape
    size, factor = len(first), splat(1 / order)
    _product(first, previous[observed:], out, False)
    for i in range(size):
        for j in range(columns):
            store(out, i, j, load(first, i, j) + factor * load(out, i, j))
        for j in range(i + 1):
            both = load(out, i, columns + j) + load(out, j, columns + i)
            total = load(first, i, columns + j) + factor * both
            store(out, i, columns + j, total)
            store(out, j, columns + i, total)


@routine
def _horner_adjoint(
    first: np.ndarray,
    previous: np.ndarray,
    gradients: tuple[np.ndarray, np.ndarray, np.ndarray],
    shape: tuple[int, int],
    order: int,
) -> None:
    """Take the gradient by the result of `_horner` back to `previous`, and add to that by `first`.

    The latter gains the gradient by B, and that by `previous`, which holds `first` as a term.
    """
    (by_first, by_sum, by_term), (observed, columns) = gradients, shape
    size, factor = len(first), splat(1 / order)
    for i in range(size):
        for j in range(columns):
            store(by_term, i, j, factor * load(by_sum, i, j))
        for j in range(size):
            both = load(by_sum, i, columns + j) + load(by_sum, j, columns + i)
            store(by_term, i, columns + j, factor * both)
    for i in range(size):
        for k in range(size - observed):
            even, odd = load(by_first, i, k), splat(0.0)
            for j in range(0, first.shape[1], 2):
                even += load(by_term, i, j) * load(previous, observed + k, j)
                odd += load(by_term, i, j + 1) * load(previous, observed + k, j + 1)
            store(by_first, i, k, even + odd)
    _product(first, by_term, by_sum[observed:], True)
    for i in range(size):
        for j in range(columns + size):
            if i < observed:
                store(by_sum, i, j, splat(0.0))
            store(by_first, i, j, load(by_first, i, j) + load(by_sum, i, j))


@inlined
def _product(a: np.ndarray, b: np.ndarray, out: np.ndarray, transposed: bool) -> None:
    """out = a b, or a^T b, with as much of `a` as fits. Each entry of it serves four columns."""
    for j in range(0, b.shape[1], _BLOCK):
        for i in range(len(out)):
            first = second = third = fourth = splat(0.0)
            for k in range(len(b)):
                entry = load(a, k, i) if transposed else load(a, i, k)
                first += entry * load(b, k, j)
                second += entry * load(b, k, j + 1)
                third += entry * load(b, k, j + 2)
                fourth += entry * load(b, k, j + 3)
            store(out, i, j, first)
            store(out, i, j + 1, second)
            store(out, i, j + 2, third)
            store(out, i, j + 3, fourth)
