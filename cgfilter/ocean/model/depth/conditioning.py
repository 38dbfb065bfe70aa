"""The daily mean flow on the mesh, given daily means of the data.

With the data's covariance K and departures r, and the covariance k between the flow and the data,
the flow departs from its mean by k K^-1 r, and has the variance prior - k K^-1 k^T. A long record
is taken in overlapping windows, so the work grows in proportion to its length.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from cgfilter.core.storable import storable
from cgfilter.ocean.model.depth import constants
from cgfilter.ocean.model.depth.covariance import OutputCovariance
from cgfilter.ocean.model.depth.daily import DailyMeans, Features
from cgfilter.ocean.model.depth.mesh import Mesh
from cgfilter.ocean.model.depth.statistics import OutputStatistics

_AT_ONCE = 1024  # columns or cells, to bound the temporaries


@storable("ocean_daily_flow")
class DailyFlow(NamedTuple):
    """On the top levels of a mesh, east and north. Between its days it is linear."""

    days: np.ndarray
    mean: np.ndarray
    """(day, cell, 2)"""
    error_days: np.ndarray
    unexplained: np.ndarray
    """(error day, cell, 2): the share of `prior` that the data leave."""
    prior: np.ndarray
    """(cell, 2): the variance given no data."""


def condition(
    output: OutputStatistics,
    covariance: OutputCovariance,
    means: DailyMeans,
    days: np.ndarray,
    levels: int,
    advance: Callable[[int], None],
) -> DailyFlow:
    """The posterior of the flow.

    Args:
        output: The output's statistics.
        covariance: How they are weighed.
        means: The data.
        days: From `days_of`.
        levels: How many to give, from the top.
        advance: Called with 1 for each of `days`.

    Returns:
        The flow from before the first datum to after the last.
    """
    lattice = _ErrorLattice(output, levels)
    remembered = _gaps(means.days, days) < constants.FORGOTTEN
    # Where days follow each other, the errors are worked out on some of them only.
    crowded = np.isin(days - 1, days) & np.isin(days + 1, days)
    has_error = ~crowded | (days % constants.ERROR_INTERVAL == 0) | ~remembered
    cells = levels * output.mesh.columns
    prior_mean = (covariance.mean_trust * output.mean[:cells]).numpy(force=True)
    mean = np.repeat(prior_mean[None], len(days), 0)
    unexplained = np.ones((has_error.sum(), cells, 2), "f4")
    error_row = np.cumsum(has_error) - 1
    for rows, first, last in _windows(means.days) if len(means) else ():
        window = _Window(output, covariance, means[rows], levels)
        served = np.flatnonzero(remembered & (days >= first) & (days < last))
        mean[served] += window.eddies(days[served])
        for index in served:
            mean[index] += window.patterns(int(days[index]))
            if has_error[index]:
                shares = window.unexplained(lattice.cells, int(days[index]))
                unexplained[error_row[index]] = lattice.spread(shares)
            advance(1)
    advance(int((~remembered).sum()))
    pieces = torch.arange(cells, device=output.device).split(_AT_ONCE)
    prior = torch.cat([covariance.variance(Features.of_cells(output, one, 0)) for one in pieces])
    prior = covariance.error_factor * prior
    return DailyFlow(days, mean, days[has_error], unexplained, prior.numpy(force=True))


def days_of(means: DailyMeans, beyond: tuple[int, ...]) -> np.ndarray:
    """The days on which the flow is worked out: those with data, and those `beyond` them."""
    busy = np.unique(means.days)
    if not len(busy):
        return np.arange(2)  # any will do: the flow is the prior on all
    gaps = np.array([0, *beyond, constants.FORGOTTEN])
    days = np.unique(busy[:, None] + np.append(-gaps, gaps))
    return days[np.isin(_gaps(busy, days), gaps)]


def _gaps(known: np.ndarray, days: np.ndarray) -> np.ndarray:
    """From each of `days` to the nearest of the sorted `known`."""
    if not len(known):
        return np.full(len(days), np.inf)
    midpoints = (known[1:] + known[:-1]) / 2
    return np.abs(days - known[np.searchsorted(midpoints, days)])


def _windows(days: np.ndarray) -> Iterator[tuple[slice, float, float]]:
    """The rows of each window of the sorted `days`, and the days [first, last) that it serves."""
    busy, counts = np.unique(days, return_counts=True)
    width = min(constants.WINDOW_DAYS, int(constants.WINDOW_DATA / counts.mean()))
    overlap = width // 4
    edges = np.append(0, np.cumsum(counts))
    start, first = 0, -np.inf
    while start + width < len(busy):
        last = busy[start + width - overlap]
        yield slice(edges[start], edges[start + width]), first, last
        start, first = start + width - 2 * overlap, last
    yield slice(edges[start], None), first, np.inf


class _Window:
    """Conditioning on `means`, for the top `levels`.

    The weights K^-1 r are solved for once. The covariance k of the whole mesh with the data would
    be too large to hold, so `patterns` and `eddies` each apply their part of it in factors.
    """

    def __init__(
        self, output: OutputStatistics, covariance: OutputCovariance, means: DailyMeans, levels: int
    ) -> None:
        self._output, self._covariance, self._levels = output, covariance, levels
        self._days, self._features = means.days, means.features(output)
        self._matrix = covariance.data(output, means, self._features)
        root = torch.linalg.cholesky(self._matrix.double())
        departures = covariance.departures(output, means).double()[:, None]
        self._weights = torch.cholesky_solve(departures, root).float().view(-1, 2)
        self._places = output.tensor(output.mesh.places)
        # A taper is smooth, so its few leading modes on the mesh stand for all the columns.
        self._tapers = {}
        for name, samples in self._features.samples.items():
            length = float(covariance.parts[name].length)
            modes, at_data = map(output.tensor, _taper_modes(output.mesh, means.places, length))
            weighted = (samples * self._weights[..., None]).sum(1) / samples.shape[-1]
            self._tapers[name] = modes, at_data, weighted

    def patterns(self, day: int) -> np.ndarray:
        """The departure (cell, 2) on `day` that the output's patterns carry."""
        lag, flows = (self._features.days - day).float(), []
        for name, (modes, at_data, weighted) in self._tapers.items():
            in_time = self._covariance.parts[name].taper(torch.zeros_like(lag), lag)
            weights = (at_data * in_time) @ weighted
            flows.append(self._output.patterns[name].combined(modes, weights, day, self._levels))
        return torch.stack(flows).sum(0).flatten(0, 1).numpy(force=True)

    def eddies(self, days: np.ndarray) -> np.ndarray:
        """The departures (day, cell, 2) that the generic eddies carry."""
        output, data, flows = self._output, self._features, []
        lag = (data.days[:, None] - output.tensor(days)).float()
        for name, loadings in data.loadings.items():
            part = self._covariance.parts[name]
            weights = torch.einsum("nc,nk,nd->nckd", self._weights, loadings, part.memory(lag))
            pieces = (part.eddies(some, data.places) for some in self._places.split(_AT_ONCE))
            by_mode = torch.cat([torch.tensordot(piece, weights, 2) for piece in pieces])
            on_mesh = output.loadings[name].unflatten(0, (-1, len(by_mode)))[: self._levels]
            flows.append(torch.einsum("zpk,pckd->dzpc", on_mesh, by_mode))
        return torch.stack(flows).sum(0).flatten(1, 2).numpy(force=True)

    def unexplained(self, cells: Tensor, day: int) -> np.ndarray:
        """The share (cell, 2) of the variance that the data nearest to `day` leave."""
        nearest = np.argsort(np.abs(self._days - day), kind="stable")[: constants.ERROR_DATA]
        # The data are in order of day, so the nearest follow each other. Each has two rows.
        start, end = int(nearest.min()), int(nearest.max()) + 1
        rows = slice(2 * start, 2 * end)
        root = torch.linalg.cholesky(self._matrix[rows, rows].double())
        targets = Features.of_cells(self._output, cells, day)
        cross = self._covariance.flow(targets, self._features[start:end]).flatten(2).flatten(0, 1)
        whitened = torch.linalg.solve_triangular(root.float(), cross.T, upper=False)
        explained = whitened.square().sum(0).view(-1, 2) / self._covariance.variance(targets)
        return (1 - explained).clamp(constants.NOISE_FLOOR, 1).numpy(force=True)


def _taper_modes(mesh: Mesh, places: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
    """Factors (column, mode) and (mode, n) of a Gaussian between the columns and `places` (n, 2).

    The Gaussian is a product of one along each axis, and so are its eigenvectors.
    """
    axes = []
    for count, spacing, at in zip(mesh.shape[::-1], mesh.spacing, places.T, strict=True):
        nodes = np.arange(count) * spacing
        among, to_places = (
            np.exp(-(((nodes[:, None] - x) / length) ** 2) / 2) for x in (nodes, at)
        )
        energy, shapes = np.linalg.eigh(among)
        axes.append((energy / energy[-1], shapes, shapes.T @ to_places))
    (x_energy, x_shapes, x_data), (y_energy, y_shapes, y_data) = axes
    y, x = np.nonzero(np.outer(y_energy, x_energy) > constants.TAPER_TOLERANCE)
    modes = (y_shapes[:, None, y] * x_shapes[None, :, x]).reshape(mesh.columns, -1)
    return modes, y_data[y] * x_data[x]


class _ErrorLattice:
    """Every few nodes of the top `levels` of the mesh. `cells` are the nearest wet ones."""

    def __init__(self, output: OutputStatistics, levels: int) -> None:
        mesh = output.mesh
        stride = constants.ERROR_SPACING * output.length / mesh.spacing.mean()
        stride = max(1.0, stride, np.sqrt(mesh.columns / constants.ERROR_COLUMNS))
        sizes = (levels, *mesh.shape)
        counts = [min(levels, constants.ERROR_LEVELS)]
        counts += [int(np.ceil((size - 1) / stride)) + 1 for size in mesh.shape]
        axes = [
            np.linspace(0, size - 1, count).round().astype(int)
            for size, count in zip(sizes, counts, strict=True)
        ]
        nodes = np.ravel_multi_index(np.meshgrid(*axes, indexing="ij"), mesh.wet.shape)
        cells, self._which = np.unique(mesh.nearest_wet[nodes.ravel()], return_inverse=True)
        self.cells, self._shape = output.tensor(cells), nodes.shape
        within = [
            np.interp(np.arange(size), axis, np.arange(len(axis)))
            for size, axis in zip(sizes, axes, strict=True)
        ]
        self._within = np.reshape(np.meshgrid(*within, indexing="ij"), (3, -1))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From (n, 2) at `cells` to every cell, linearly."""
        components = values[self._which].T.reshape(2, *self._shape)
        return np.column_stack(
            [ndimage.map_coordinates(c, self._within, order=1, mode="nearest") for c in components]
        )
