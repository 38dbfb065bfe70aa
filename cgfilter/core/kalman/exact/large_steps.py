"""The integral of `integration.py` for large models on the host, where only products count.

The Taylor series of the covariance costs a product a term, on top of the mean's. Here both come
from the same powers of a = a1 dt. With S S^T = D dt, and time in units of the step,

    E(s) = exp(s (0, B) dt),    covariance = integral of E(s) S S^T E(s)^T over 0 < s < 1,

and Gauss-Legendre quadrature needs half as many nodes as the series has terms. The hidden rows do
not depend on the observed equation, so they are worked out once for as long as a1 stays the same.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import factorial, roots_sh_legendre

from cgfilter.core.linalg.compiled import lower_roots, sparse_product

# Even steps differ in their last digits. Cut to this many bits, they share their hidden rows.
_STEP_BITS = 36
_SPARSE = 0.1  # the share of entries that are not zero, below which a loop over them beats BLAS
_FEWEST_TERMS = 4  # the hidden noise reaches the observed variance only in the third


class _Hidden(NamedTuple):
    """The hidden rows of a step, and what they were made from."""

    a1: np.ndarray
    diffusion: np.ndarray
    settings: tuple[float, int, float]
    """dt, the most terms, and the tolerance."""
    terms: int
    root: np.ndarray
    """Of the `diffusion`: a matrix, or its diagonal if it has no more."""
    change: np.ndarray
    """exp(a) - I"""
    loadings: np.ndarray
    """The hidden rows of E(s) S at each node, weighted, side by side."""
    covariance: np.ndarray


_latest: list[_Hidden] = []  # at most one, for the next chunk. It depends on its inputs alone.


def integrate_large(
    drift: np.ndarray,
    diffusion: np.ndarray,
    dt: np.ndarray,
    observed: int,
    most_terms: int,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """What `series_loops.series` gives, by no more than `most_terms` powers."""
    steps, size, _ = drift.shape
    mean, covariance = np.empty(drift.shape), np.empty((steps, size, size))
    fraction, exponent = np.frexp(dt)
    dt = np.ldexp(np.round(fraction * 2**_STEP_BITS), exponent - _STEP_BITS)
    tolerance = max(tolerance, 2.0**-_STEP_BITS)
    for n in range(steps):
        a1, own = drift[n, observed:, : size - observed], diffusion[n % len(diffusion)]
        hidden = _hidden_rows(a1, own, (float(dt[n]), most_terms, tolerance))
        _fill_step(drift[n], hidden, mean[n], covariance[n])
    return mean, covariance


def _hidden_rows(
    a1: np.ndarray, diffusion: np.ndarray, settings: tuple[float, int, float]
) -> _Hidden:
    root = None
    for known in _latest[:]:
        if np.array_equal(known.diffusion, diffusion):
            if known.settings == settings and np.array_equal(known.a1, a1):
                return known
            root, diffusion = known.root, known.diffusion
    if root is None:
        diffusion, variances = diffusion.copy(), diffusion.diagonal()
        diagonal = np.count_nonzero(diffusion) == np.count_nonzero(variances)
        root = np.sqrt(variances) if diagonal else lower_roots(diffusion[None])[0]
    dt, most_terms, tolerance = settings
    size = len(a1)

    powers = _powers(a1, dt, most_terms, tolerance)
    coefficients, weights = _quadrature(len(powers))
    sums = (coefficients[:, :-1] @ powers.reshape(len(powers), -1)).reshape(-1, size, size)
    change, at_nodes = sums[0], sums[1:]
    at_nodes.reshape(len(at_nodes), -1)[:, :: size + 1] += 1  # the series began at a: add I
    loadings = _loadings(at_nodes, root, weights * dt)
    parts = (len(powers), root, change, loadings, loadings @ loadings.T)
    hidden = _Hidden(a1.copy(), diffusion, settings, *parts)
    _latest[:] = [hidden]
    return hidden


def _powers(a1: np.ndarray, dt: float, most: int, tolerance: float) -> np.ndarray:
    """a, a^2 and so on, until the next term of exp(a) is negligible in every row."""
    powers = np.empty((most, *a1.shape))
    a = np.multiply(a1, dt, out=powers[0])
    first = before = np.sqrt(np.einsum("ij,ij->i", a, a)) + np.finfo(float).tiny
    multiply = sparse_product if np.count_nonzero(a) < _SPARSE * a.size else np.matmul
    for order in range(2, most + 1):
        power = powers[order - 1]
        multiply(a, powers[order - 2], power)
        length = np.sqrt(np.einsum("ij,ij->i", power, power))
        following = length * min(1, length.max() / before.max()) / math.factorial(order + 1)
        if order >= _FEWEST_TERMS and (following <= tolerance * first).all():
            return powers[:order]
        before = length + np.finfo(float).tiny
    return powers


@cache
def _quadrature(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """s^k / k! for k = 1 to `terms` + 1, at s = 1 and then at each node; and the nodes' weights."""
    nodes, weights = roots_sh_legendre((terms + 1) // 2)
    orders = np.arange(1, terms + 2)
    return np.append(1, nodes)[:, None] ** orders / factorial(orders), weights


def _loadings(rows: np.ndarray, root: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Some `rows` (node, row, column) of E(s), times S and the roots of the `weights`.

    They may lack the leading columns, where those are zero. The result is (row, node and source).
    """
    nodes, count, columns = rows.shape
    skipped, factors = len(root) - columns, np.sqrt(weights)[:, None]
    if root.ndim == 2:
        return ((rows @ root[skipped:]).transpose(1, 0, 2) * factors).reshape(count, -1)
    loadings = np.zeros((count, nodes, len(root)))
    np.multiply(rows.transpose(1, 0, 2), factors * root[skipped:], out=loadings[..., skipped:])
    return loadings.reshape(count, -1)


def _fill_step(
    drift: np.ndarray, hidden: _Hidden, mean: np.ndarray, covariance: np.ndarray
) -> None:
    """Both moments of one step, in place, from its `hidden` rows and its thin parts."""
    size, dt = len(hidden.a1), hidden.settings[0]
    observed = len(drift) - size
    coefficients, weights = _quadrature(hidden.terms)
    rows, forcing = [drift[:observed, :size] * dt], [drift[:, size:] * dt]
    for _ in range(hidden.terms):
        rows.append(rows[-1] @ hidden.a1 * dt)
        forcing.append(drift[:, :size] @ forcing[-1][observed:] * dt)
    sums = np.tensordot(coefficients, rows, 1)
    mean[:observed, :size], mean[observed:, :size] = sums[0], hidden.change
    mean[:, size:] = np.tensordot(coefficients[0], forcing, 1)

    standing = np.broadcast_to(np.eye(observed), (len(weights), observed, observed))
    loadings = _loadings(np.concatenate([standing, sums[1:]], -1), hidden.root, weights * dt)
    covariance[:observed, :observed] = loadings @ loadings.T
    covariance[:observed, observed:] = loadings @ hidden.loadings.T
    covariance[observed:, :observed] = covariance[:observed, observed:].T
    covariance[observed:, observed:] = hidden.covariance
