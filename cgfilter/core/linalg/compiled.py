"""Compiled loops: the decorator, and dense algebra on small or large float64 matrices.

Every matrix is C-contiguous. A routine works on the leading rows and columns that it is told to,
and allocates nothing when they are few, since a small model's step costs less than an allocation.
"""

import hashlib
import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numba.extending import get_cython_function_address
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., object])

_SAFE_PIVOT = 1e-5  # the share of a variance left, below which Cholesky loses too many digits
_EPSILON = float(np.finfo(float).eps)
_NEGLIGIBLE = 1e-280  # a variance that is about to underflow, and counts as zero
_STRIP = 32  # rows
_BLAS_SIZE = 12  # columns, from which a library call beats a loop (benchmarks/small_models.py)
_LAPACK_SIZE = 20  # rows, from which a library's factorisation does
# Numba notices a change to a function's own file, but not to the routines that it calls.
_CALLED = ("linalg/compiled.py", "probes.py", "kalman/exact/lanes.py", "kalman/exact/*_loops.py")
_SHARED = sorted(path for name in _CALLED for path in Path(__file__).parents[1].glob(name))
_SOURCE = hashlib.blake2b(b"".join(map(Path.read_bytes, _SHARED)), digest_size=4).hexdigest()
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """`function`, compiled at its first call and kept on disk wherever that can be written."""
    function.__qualname__ += f"_{_SOURCE}"
    dispatcher = numba.njit(function, **_OPTIONS)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache is writable
        dispatcher.enable_caching()
    return cast(Function, dispatcher)


def routine(function: Function) -> Function:
    """A `function` that only compiled code calls, and which is kept with that."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, _nrt=True, **_OPTIONS))


def inlined(function: Function) -> Function:
    """A `routine` whose call would cost as much as its work. It must not allocate."""
    options = {"no_cpython_wrapper": True, "forceinline": True, "_nrt": False}
    return cast(Function, numba.njit(function, **options, **_OPTIONS))


# Fresh pages cost more than the arithmetic on them, and glibc hands a chunk's arrays back to the
# system each time, until it has seen a block as large as this freed. The block is never touched.
np.empty(2**25 - 2**16, np.uint8)


def as_array(tensor: Tensor) -> np.ndarray:
    """A real tensor as the loops take it: contiguous float64 on the host."""
    return np.ascontiguousarray(tensor.numpy(force=True), dtype=float)


def _fortran(library: str, name: str, arguments: int) -> Callable[..., None]:
    """A routine of SciPy's BLAS or LAPACK, linked by name so that its callers can be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"cgfilter_{name}", address)
    signature = numba.void(*[numba.types.voidptr] * arguments)
    return cast(Callable[..., None], numba.types.ExternalFunction(f"cgfilter_{name}", signature))


# Fortran sees each matrix transposed, so our lower triangles are its upper ones.
_dgemm = _fortran("blas", "dgemm", 13)
_dtrmm = _fortran("blas", "dtrmm", 11)
_dsyrk = _fortran("blas", "dsyrk", 10)
_dpotrf = _fortran("lapack", "dpotrf", 5)
_dgeqrf = _fortran("lapack", "dgeqrf", 8)
_N, _T, _L, _U = (np.frombuffer(letter, np.uint8) for letter in (b"N", b"T", b"L", b"U"))
_ZERO, _ONE = np.zeros(1), np.ones(1)


@numba.extending.intrinsic
def _by_reference(context: object, value: object) -> tuple[object, Callable[..., object]]:
    """A pointer to an integer on the stack, as Fortran takes its arguments."""

    def generate(context, builder, signature, arguments):  # type: ignore[no-untyped-def]
        narrow = context.cast(builder, arguments[0], value, numba.int32)
        place = numba.core.cgutils.alloca_once_value(builder, narrow)
        return builder.bitcast(place, numba.core.cgutils.voidptr_t)

    return numba.types.voidptr(value), generate


@routine
def gemm(
    a: np.ndarray,
    b: np.ndarray,
    out: np.ndarray,
    shape: tuple[int, int, int],
    transposed: tuple[bool, bool],
) -> None:
    """out = a b by BLAS, where `shape` is (rows, inner, columns) after either is `transposed`."""
    rows, inner, columns = shape
    _dgemm(
        (_T if transposed[1] else _N).ctypes,
        (_T if transposed[0] else _N).ctypes,
        _by_reference(columns),
        _by_reference(rows),
        _by_reference(inner),
        _ONE.ctypes,
        b.ctypes,
        _by_reference(b.shape[1]),
        a.ctypes,
        _by_reference(a.shape[1]),
        _ZERO.ctypes,
        out.ctypes,
        _by_reference(out.shape[1]),
    )


@inlined
def product(
    a: np.ndarray, b: np.ndarray, out: np.ndarray, rows: int, inner: int, columns: int
) -> None:
    """out = a b"""
    if inner >= _BLAS_SIZE:
        gemm(a, b, out, (rows, inner, columns), (False, False))
        return
    for i in range(rows):
        for j in range(columns):
            total = 0.0
            for k in range(inner):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@inlined
def times_lower_(a: np.ndarray, lower: np.ndarray, rows: int) -> None:
    """a = a L in place, for a square lower triangular L."""
    size = len(lower)
    if size >= _LAPACK_SIZE:
        _dtrmm(
            _L.ctypes,
            _U.ctypes,
            _N.ctypes,
            _N.ctypes,
            _by_reference(size),
            _by_reference(rows),
            _ONE.ctypes,
            lower.ctypes,
            _by_reference(size),
            a.ctypes,
            _by_reference(a.shape[1]),
        )
        return
    for i in range(rows):
        for j in range(size):
            total = 0.0
            for k in range(j, size):
                total += a[i, k] * lower[k, j]
            a[i, j] = total


@inlined
def gram(a: np.ndarray, out: np.ndarray) -> None:
    """The lower triangle of a a^T."""
    rows, columns = a.shape
    if columns >= _BLAS_SIZE:
        _dsyrk(
            _U.ctypes,
            _T.ctypes,
            _by_reference(rows),
            _by_reference(columns),
            _ONE.ctypes,
            a.ctypes,
            _by_reference(columns),
            _ZERO.ctypes,
            out.ctypes,
            _by_reference(out.shape[1]),
        )
        return
    for i in range(rows):
        for j in range(i + 1):
            total = 0.0
            for k in range(columns):
                total += a[i, k] * a[j, k]
            out[i, j] = total


@inlined
def covariance_of(root: np.ndarray, out: np.ndarray) -> None:
    """out = root root^T"""
    gram(root, out)
    mirror_(out)


@inlined
def mirror_(matrix: np.ndarray) -> None:
    """Copy the lower triangle to the upper, by strips whose lines stay in the cache."""
    for low in range(0, len(matrix), _STRIP):
        high = min(low + _STRIP, len(matrix))
        for j in range(high):
            for i in range(max(low, j + 1), high):
                matrix[j, i] = matrix[i, j]


@compiled
def sparse_product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out = a b, at a cost in proportion to the entries of `a` that are not zero."""
    for i in range(len(a)):
        out[i] = 0.0
        for k in range(len(b)):
            entry = a[i, k]
            if entry != 0:
                for j in range(b.shape[1]):
                    out[i, j] += entry * b[k, j]


@inlined
def lower_factor(a: np.ndarray, noise: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
    """The lower triangular C with C C^T = a a^T + N, where N is `noise` padded with zeros.

    Cholesky's method is the fast way, but forming a a^T squares the condition number. Where its
    pivots show that this matters, as under a wide prior or without noise, reflections of the rows
    of (a, N^1/2) take over. The upper triangle of `out` must be zero, and stays so.
    """
    noisy_gram(a, noise, out)
    factor_(a, noise, out, scratch)


@inlined
def noisy_gram(a: np.ndarray, noise: np.ndarray, out: np.ndarray) -> None:
    """The first half of `lower_factor`: the lower triangle of a a^T + N."""
    gram(a, out)
    for i in range(len(noise)):
        for j in range(i + 1):
            out[i, j] += noise[i, j]


@inlined
def factor_(a: np.ndarray, noise: np.ndarray, matrix: np.ndarray, scratch: np.ndarray) -> bool:
    """The second half, in place. It says whether Cholesky's method was safe."""
    safe = _cholesky_(matrix, scratch)
    if not safe:
        _triangularise(a, noise, matrix)
    return safe


@inlined
def _cholesky_(matrix: np.ndarray, scratch: np.ndarray) -> bool:
    """Factor a lower triangle in place, and say whether every pivot was safe."""
    size = len(matrix)
    if size >= _LAPACK_SIZE:
        return _library_cholesky_(matrix, scratch)
    for j in range(size):
        variance = pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] ** 2
        if variance < _NEGLIGIBLE:
            deviation = inverse = 0.0
        elif pivot > _SAFE_PIVOT * variance:
            deviation = math.sqrt(pivot)
            inverse = 1 / deviation
        else:
            return False
        matrix[j, j] = deviation
        for i in range(j + 1, size):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = total * inverse
    return True


@routine
def _library_cholesky_(matrix: np.ndarray, variances: np.ndarray) -> bool:
    size, failed = len(matrix), np.zeros(1, np.int32)
    for j in range(size):
        variances[j] = matrix[j, j]
        if variances[j] < _NEGLIGIBLE:  # LAPACK would stop at it
            matrix[j, j] = 1.0
    _dpotrf(_U.ctypes, _by_reference(size), matrix.ctypes, _by_reference(size), failed.ctypes)
    safe = failed[0] == 0
    for j in range(size):
        if variances[j] < _NEGLIGIBLE:
            matrix[j, j] = 0.0
        elif not matrix[j, j] ** 2 > _SAFE_PIVOT * variances[j]:
            safe = False
    return safe


@routine
def _triangularise(a: np.ndarray, noise: np.ndarray, out: np.ndarray) -> None:
    """`lower_factor` by Householder's reflections, with no negative entry on the diagonal."""
    rows, columns = a.shape
    joined = np.zeros((rows, max(rows, columns + len(noise))))
    for i in range(rows):
        for j in range(columns):
            joined[i, j] = a[i, j]
    _semidefinite_root(noise, joined, columns)
    width, work = _by_reference(joined.shape[1]), np.empty((2, _LAPACK_SIZE * rows))
    _dgeqrf(
        width,
        _by_reference(rows),
        joined.ctypes,
        width,
        work[0].ctypes,
        work[1].ctypes,
        _by_reference(work.shape[1]),
        _by_reference(0),
    )
    for i in range(rows):
        for j in range(i + 1):
            out[i, j] = -joined[i, j] if joined[j, j] < 0 else joined[i, j]


@routine
def _semidefinite_root(matrix: np.ndarray, out: np.ndarray, first: int) -> None:
    """Fill zeros of `out`, from the column `first` on, with an S for which S S^T is `matrix`.

    This is Cholesky's method with the pivot that has the largest share of its variance left, so it
    does not depend on the units. It stops where only rounding is left.
    """
    size = len(matrix)
    left = np.empty(size)
    for i in range(size):
        left[i] = 1.0 if not matrix[i, i] < _NEGLIGIBLE else 0.0
    for j in range(size):
        pivot = 0
        for i in range(size):
            if left[i] > left[pivot]:
                pivot = i
        share = left[pivot]
        if share <= size * _EPSILON:
            return
        deviation = math.sqrt(share * matrix[pivot, pivot])
        for i in range(size):
            if left[i] != 0:
                total = matrix[i, pivot]
                for k in range(first, first + j):
                    total -= out[i, k] * out[pivot, k]
                entry = total / deviation
                # No positive matrix passes this bound, but one that was rounded may.
                bound = math.sqrt(share * matrix[i, i])
                entry = math.copysign(bound, entry) if abs(entry) > bound else entry
                out[i, first + j] = entry
                left[i] = (left[i] - entry**2 / matrix[i, i]) or -1.0
        left[pivot] = 0.0


@compiled
def lower_roots(covariances: np.ndarray) -> np.ndarray:
    """A lower triangular root of each of the `covariances` (count, size, size), even singular."""
    count, size, _ = covariances.shape
    roots, nothing, scratch = np.zeros((count, size, size)), np.zeros((size, 0)), np.empty(size)
    for n in range(count):
        lower_factor(nothing, covariances[n], roots[n], scratch)
    return roots
