"""The stream function of a mapped flow, and its error.

It is the psi whose velocity (-dpsi/dy, dpsi/dx) is nearest, in least squares over the sea, to the
mapped velocity less its mean. So it holds all of the rotational flow, whichever part of the model
that came from. Its mean over each body of water is zero.

With D the differences between neighbouring cells of water, and r the rises of psi that the velocity
implies between them, it solves the Poisson equation D^T D psi = D^T r.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.special import betaincinv

_WAVES = 48  # that stand for the spectrum of one scale's error
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))  # spreads their directions evenly


class Scale(NamedTuple):
    """A part of the sea: its length in metres, and the variance of one component."""

    length: float
    variance: float


class StreamSolver:
    """Factors the Poisson equation of one grid, to solve it for any number of maps.

    Args:
        sea: (y, x), true for the cells that are water.
        spacing: The side of a cell, in metres.
    """

    def __init__(self, sea: np.ndarray, spacing: float) -> None:
        self._sea, self._spacing = sea, spacing
        # The cells of water are numbered, and each two that are neighbours give one row of D.
        numbers = np.cumsum(sea).reshape(sea.shape) - 1
        along_x = sea[:, :-1] & sea[:, 1:]
        along_y = sea[:-1] & sea[1:]
        self._x_pairs = numbers[:, :-1][along_x], numbers[:, 1:][along_x]
        self._y_pairs = numbers[:-1][along_y], numbers[1:][along_y]
        first, second = np.concatenate([self._x_pairs, self._y_pairs], 1)
        cells = sparse.identity(int(sea.sum()), format="csr")
        self._difference = cells[second] - cells[first]
        laplacian = self._difference.T @ self._difference
        _, body = connected_components(laplacian, directed=False)
        # Holding one cell of each body of water makes the solution unique.
        held = cells[np.unique(body, return_index=True)[1]]
        self._factor = splu((laplacian + held.T @ held).tocsc())
        self._bodies = sparse.identity(body.max() + 1, format="csr")[body]  # (cell, body), 0 or 1

    def stream_function(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """(n, y, x) in m²/s and zero on land, from velocities (n, y, x) along x and y."""
        u, v = (component[:, self._sea].T.astype(float) for component in (u, v))
        u, v = u - u.mean(0), v - v.mean(0)
        rise_along_x = (v[self._x_pairs[0]] + v[self._x_pairs[1]]) / 2
        rise_along_y = -(u[self._y_pairs[0]] + u[self._y_pairs[1]]) / 2
        rises = self._spacing * np.concatenate([rise_along_x, rise_along_y])
        psi = self._factor.solve(self._difference.T @ rises)
        body_sizes = np.asarray(self._bodies.sum(0)).T
        body_means = self._bodies.T @ psi / body_sizes
        psi -= self._bodies @ body_means
        on_grid = np.zeros((psi.shape[1], *self._sea.shape), "f4")
        on_grid[:, self._sea] = psi.T
        return on_grid

    def variance(self, error: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
        """The variance (n, y, x) of the stream function.

        The maps keep no covariances, so the velocity's error is shared among the sea's scales,
        finest first, since those are the last that buoys pin down. Each share acts on psi as eddies
        of its length do, with its mean over that length.

        Args:
            error: The variance of one component of the velocity, (n, y, x).
            scales: The parts of the sea.
        """
        prior = sum(variance for _, variance in scales)
        remaining = np.minimum(error, prior)
        total = np.zeros_like(error)
        excess = np.maximum(error / prior, 1)  # an error past the prior's is shared as that is
        for length, variance in sorted(scales):
            share = np.minimum(remaining, variance)
            remaining = remaining - share
            total += self._smoothed(share * excess, length) * self._variance_of_eddies(length)
        return total

    def _smoothed(self, values: np.ndarray, length: float) -> np.ndarray:
        """The mean over the sea within about `length`, as two products with Gaussian matrices."""
        width = length / self._spacing
        along_y, along_x = (
            np.exp(-0.5 * (np.subtract.outer(np.arange(n), np.arange(n)) / width) ** 2)
            for n in self._sea.shape
        )
        water = along_y @ self._sea @ along_x
        return along_y @ np.where(self._sea, values, 0) @ along_x / np.where(self._sea, water, 1)

    def _variance_of_eddies(self, length: float) -> np.ndarray:
        """Of psi (y, x), for the model's eddies with a unit variance of each component."""
        # With a Matérn 5/2 stream function, q = (k length)^2 has the density q (1 + q)^(-7/2).
        # So q / (1 + q) is Beta(2, 3/2), and waves at its even quantiles have equal energies.
        probabilities = (np.arange(_WAVES) + 0.5) / _WAVES
        quantile = betaincinv(2, 1.5, probabilities)
        wavenumber = np.sqrt(quantile / (1 - quantile))[:, None, None] / length
        resolved = wavenumber * self._spacing < np.pi  # finer waves would alias into wide ones
        heading = _GOLDEN_ANGLE * np.arange(_WAVES)[:, None, None]
        y, x = np.indices(self._sea.shape) * self._spacing
        phase = wavenumber * (x * np.cos(heading) + y * np.sin(heading))
        total = np.zeros(self._sea.shape)
        for speed in (np.cos(phase) * resolved, np.sin(phase) * resolved):
            psi = self.stream_function(-speed * np.sin(heading), speed * np.cos(heading))
            total += 2 * np.mean(psi**2, axis=0)  # the two components share a wave's variance
        return total
