"""A map as overlapping tiles, each of which is estimated from its own neighbours."""

import math

import numpy as np
import torch
from torch import Tensor

from cgfilter.ocean.model.flow import Array, Prediction, gradient_quantities
from cgfilter.ocean.products.grid import MapGrid

_INNER = 6  # cells a side, within a rim of one that is shared with the next tiles
_SIDE = _INNER + 2
_TAPER = np.array([1, 2, *[3] * (_SIDE - 4), 2, 1])  # across a tile: the weights of the blend


class MapTiles:
    """The tiles of `grid` that hold some sea. Their `places` (tile, n, 2) are `points[index]`.

    Velocities are blended where tiles overlap. Gradients are centred differences within a tile,
    which leaves them no overlap, so the steps in their errors from tile to tile are evened out.
    """

    def __init__(self, grid: MapGrid) -> None:
        self._grid = grid
        # The points are the grid's, padded to whole tiles and with a rim all round.
        counts = [math.ceil(len(axis) / _INNER) for axis in (grid.y, grid.x)]
        self._shape = rows, columns = tuple(_INNER * count + 2 for count in counts)
        y, x = (np.mgrid[:rows, :columns] - 1) * grid.spacing
        self.points = np.stack([grid.x[0] + x, grid.y[0] + y], -1).reshape(-1, 2)
        numbers = np.arange(rows * columns).reshape(self._shape)
        windows = np.lib.stride_tricks.sliding_window_view(numbers, (_SIDE, _SIDE))
        index = windows[::_INNER, ::_INNER].reshape(-1, _SIDE**2)
        wet_points = self._cropped(numbers)[~grid.land]
        sea = np.isin(self.inner(index[..., None])[..., 0], wet_points)
        self.index = index[sea.any(1)] if sea.any() else index
        self.places = self.points[self.index]

    @staticmethod
    def inner(values: np.ndarray) -> np.ndarray:
        """From (tile, n, k) to the cells within the rim."""
        square = values.reshape(len(values), _SIDE, _SIDE, -1)
        return square[:, 1:-1, 1:-1].reshape(len(values), _INNER**2, -1)

    def prior(self, covariance: Tensor) -> np.ndarray:
        """The variances of u, v and the four gradients, from one tile's (1, 2 n, 2 n)."""
        units = torch.eye(covariance.shape[-1], dtype=torch.float64, device=covariance.device)
        gradients = self.explained(units[None], covariance.double())[0, 0]
        return np.append(covariance[0].diagonal()[:2].numpy(force=True), gradients)

    def explained(self, weights: Tensor, cross: Tensor) -> np.ndarray:
        """The gradients' variances (tile, inner, 4) that some data account for.

        The velocities have `weights` on the data and the covariance `cross`: (tile, data, 2 n).
        """
        pairs = zip(self._gradients(weights), self._gradients(cross), strict=True)
        return torch.stack([(a * b).sum(1).flatten(1) for a, b in pairs], -1).numpy(force=True)

    def joined(
        self, velocity: Prediction, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The tiles put together on the grid.

        Args:
            velocity: (tile, n, ...), along the plane's axes.
            variance: (tile, inner, 4), of its gradients.

        Returns:
            The means (6, y, x) of u, v and the gradients; their variances; `informed` (y, x); and
            the mean velocity (2,) over the sea.
        """
        weight = np.outer(_TAPER, _TAPER).ravel()
        blended = Prediction(*(self._mean(part, self.index, weight) for part in velocity))
        turned = blended.turned(self._grid.compass)
        gradients = np.stack(self._gradients(velocity.mean.reshape(len(self.index), -1)), -1)
        index = self.inner(self.index[..., None])[..., 0]
        gradients, variance = (
            self._mean(values.reshape(*index.shape, 4), index) for values in (gradients, variance)
        )
        for _ in range(2):  # along y, then along x
            variance = _without_seams(variance).swapaxes(0, 1)
        mean = np.moveaxis(np.dstack([turned.mean, gradients]), 2, 0)
        spread = np.moveaxis(np.dstack([turned.variance, variance]), 2, 0)
        sea = ~self._grid.land | self._grid.land.all()
        return mean, spread, blended.informed, blended.mean[sea].mean(0)

    def _gradients(self, values: Array) -> list[Array]:
        """Vorticity, divergence, stretching and shearing (..., y, x) of velocities (..., 2 n)."""
        square = values.reshape(*values.shape[:-1], _SIDE, _SIDE, 2) / (2 * self._grid.spacing)
        dx = square[..., 1:-1, 2:, :] - square[..., 1:-1, :-2, :]
        dy = square[..., 2:, 1:-1, :] - square[..., :-2, 1:-1, :]
        return gradient_quantities(ux=dx[..., 0], uy=dy[..., 0], vx=dx[..., 1], vy=dy[..., 1])

    def _mean(
        self, values: np.ndarray, index: np.ndarray, weight: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """On the grid (y, x, ...), of `values` (tile, n, ...) at the points `index` (tile, n)."""
        weights = np.broadcast_to(weight, index.shape).ravel()
        columns = [1.0, *values.reshape(index.size, -1).T]
        total, *sums = (np.bincount(index.ravel(), weights * c, len(self.points)) for c in columns)
        means = np.stack(sums, -1) / np.maximum(total, 1)[:, None]
        return self._cropped(means.reshape(*self._shape, *values.shape[2:]))

    def _cropped(self, values: np.ndarray) -> np.ndarray:
        return values[1 : len(self._grid.y) + 1, 1 : len(self._grid.x) + 1]


def _without_seams(variance: np.ndarray) -> np.ndarray:
    """Variances (row, ...) with each step between tiles spread from one's middle to the next's.

    A step is what the logarithm changes by across an edge, beyond its slopes on the two sides.
    Detail within a tile is kept. Cells of no variance, which no tile holds, stay so.
    """
    logarithm = np.log(np.where(variance > 0, variance, np.nan))
    rise, half = np.diff(logarithm, axis=0), _INNER // 2
    offsets = np.arange(-half, half) + 0.5  # of cells from an edge
    ramp = offsets / _INNER - np.sign(offsets) / 2
    for edge in range(_INNER, len(variance), _INNER):
        before = rise[edge - 2]
        after = rise[edge] if edge < len(rise) else before
        slope = (before + after) / 2
        step = np.nan_to_num(rise[edge - 1] - slope)
        around = logarithm[edge - half : edge + half]
        around += np.multiply.outer(ramp[: len(around)], step)
    return np.nan_to_num(np.exp(logarithm))
