"""Horizontal grids: where a position falls among a grid's nodes, and which way its rows run.

A place on a grid is a fractional (row, column). A grid reaches half a cell past its outer nodes,
as a model's cells do; beyond that the place is NaN.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import KDTree

METRES_PER_DEGREE = 111_195.0
"""Along a great circle, on a sphere of radius 6,371 km."""

_REACH = 0.5 + 1e-3  # cells past the outer nodes, with room for rounding
_ON_NODE = 2e-3  # cells: this near is on the node, since coordinates are often in single precision
_SEARCHED_NODES = 250_000  # a larger grid is thinned for the first guess
_NEWTON_STEPS = 8  # at most; a point that has not converged by then is off the grid


class BilinearStencil(NamedTuple):
    """The four nodes around each point, and their bilinear weights; all (4, point)."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    """Zero for a point off the grid."""


@dataclass(frozen=True, eq=False)
class RectilinearGrid:
    """Nodes at every pair of `x` and `y`, which may rise or fall: degrees, or metres on a plane."""

    x: np.ndarray
    y: np.ndarray
    in_degrees: bool = True

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return len(self.y), len(self.x)

    @property
    def steps(self) -> np.ndarray:
        """The usual distance between nodes along x and y, in their units."""
        return np.array([np.median(np.abs(np.diff(axis))) for axis in (self.x, self.y)])

    @property
    def wraps(self) -> bool:
        """Whether the columns go round the globe."""
        # Such a grid spans 360 degrees less one step. Half a step more allows for rounding.
        return self.in_degrees and bool(np.ptp(self.x) + 1.5 * self.steps[0] > 360)

    @property
    def spacing(self) -> float:
        """The side of a square as large as the middle cell, in metres."""
        area = self.steps.prod()
        if self.in_degrees:
            area *= METRES_PER_DEGREE**2 * np.cos(np.radians(np.median(self.y)))
        return float(np.sqrt(area))

    def bounds(self) -> np.ndarray:
        """[[west, south], [east, north]] of the nodes."""
        return np.array([[self.x.min(), self.y.min()], [self.x.max(), self.y.max()]])

    def locate(self, positions: np.ndarray) -> np.ndarray:
        """The places (point, 2) of positions (point, 2)."""
        x, nodes = positions[:, 0], self.x
        if self.in_degrees:
            if self.wraps and np.ptp(nodes) < 360:
                # The first column again, so that points on the seam lie between two nodes.
                nodes = np.append(nodes, nodes[0] + np.copysign(360, nodes[1] - nodes[0]))
            x = wrapped(x, (nodes[0] + nodes[-1]) / 2)
        return np.stack([place_on(self.y, positions[:, 1]), place_on(nodes, x)], -1)

    def angle(self, positions: np.ndarray) -> np.ndarray:
        """Zero: the x axis points east."""
        return np.zeros(len(positions))


@dataclass(frozen=True, eq=False)
class CurvilinearGrid:
    """Nodes at `lon` and `lat`, both (row, column): a projected, turned or bent grid."""

    lon: np.ndarray
    lat: np.ndarray
    x_falls: bool = False
    """Whether the grid's x axis runs against the order of its columns."""

    in_degrees = True
    wraps = False

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.lon.shape[0], self.lon.shape[1]

    @cached_property
    def _thinned(self) -> np.ndarray:
        """(node, 2) rows and columns of evenly chosen nodes that have a position."""
        stride = int(np.ceil(np.sqrt(self.lon.size / _SEARCHED_NODES)))
        return stride * np.argwhere(np.isfinite((self.lon + self.lat)[::stride, ::stride]))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._on_sphere(*self._thinned.T))

    @cached_property
    def spacing(self) -> float:
        """The side of a square as large as the median cell, in metres."""
        _, tangents = self._surface(self._thinned.astype(float))
        areas = np.linalg.norm(np.cross(tangents[..., 0], tangents[..., 1]), axis=-1)
        return float(np.degrees(np.sqrt(np.nanmedian(areas))) * METRES_PER_DEGREE)

    def bounds(self) -> np.ndarray:
        """[[west, south], [east, north]] of the nodes."""
        known = np.isfinite(self.lon + self.lat)
        return bounding_box(self.lon[known], self.lat[known])

    def locate(self, positions: np.ndarray) -> np.ndarray:
        """The places (point, 2) of positions (point, 2), by Gauss-Newton from the nearest node."""
        known = np.isfinite(positions).all(-1)
        target = _unit_vectors(*np.where(known[:, None], positions, 0.0).T)
        place = self._thinned[self._tree.query(target)[1]].astype(float)
        last = np.array(self.shape) - 1
        for _ in range(_NEWTON_STEPS):
            point, tangents = self._surface(place)
            step = _least_squares(tangents, target - point)
            place = (place + np.nan_to_num(step)).clip(-1, last + 1)
            settled = (np.abs(step) < _ON_NODE).all(-1)
            if settled.all():
                break
        same_side = (point * target).sum(-1) > 0  # the antipode solves the equations too
        inside = ((place >= -_REACH) & (place <= last + _REACH)).all(-1)
        found = known & settled & same_side & inside
        return np.where(found[:, None], place.clip(0, last), np.nan)

    def angle(self, positions: np.ndarray) -> np.ndarray:
        """From east to the grid's x axis, anticlockwise in radians, (point,)."""
        _, tangents = self._surface(np.nan_to_num(self.locate(positions)))
        x_axis = -tangents[..., 1] if self.x_falls else tangents[..., 1]
        lon, lat = positions.T
        east = _unit_vectors(lon + 90, 0 * lat)
        north = _unit_vectors(lon, lat + 90)
        return np.arctan2((x_axis * north).sum(-1), (x_axis * east).sum(-1))

    def _on_sphere(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return _unit_vectors(self.lon[rows, columns], self.lat[rows, columns])

    def _surface(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bilinear surface (point, 3), and its derivatives by row and column (point, 3, 2).

        Nodes are unit vectors in space, so the poles and the date line need nothing special.
        """
        cell = np.floor(place).astype(int).clip(0, np.array(self.shape) - 2)
        row, column = cell.T
        up, across = (place - cell).T[..., None]
        corner = self._on_sphere(row, column)
        by_row = self._on_sphere(row + 1, column) - corner
        by_column = self._on_sphere(row, column + 1) - corner
        twist = self._on_sphere(row + 1, column + 1) - corner - by_row - by_column
        point = corner + up * by_row + across * by_column + up * across * twist
        return point, np.stack([by_row + across * twist, by_column + up * twist], -1)


HorizontalGrid: TypeAlias = RectilinearGrid | CurvilinearGrid


def stencil_at(grid: HorizontalGrid, positions: np.ndarray) -> BilinearStencil:
    """How to interpolate from the grid's nodes to positions (point, 2)."""
    place = grid.locate(positions)
    rows, row_weights = neighbours(place[:, 0])
    columns, column_weights = neighbours(place[:, 1])
    return BilinearStencil(
        np.repeat(rows, 2, axis=0),
        np.tile(columns % grid.shape[1], (2, 1)),
        np.repeat(row_weights, 2, axis=0) * np.tile(column_weights, (2, 1)),
    )


def neighbours(place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes on each side of places along one axis and their weights, both (2, point)."""
    known = np.isfinite(place)
    place = np.where(known, place, 0.0)
    below = np.floor(place)
    share = place - below
    return np.stack([below, np.ceil(place)]).astype(int), np.stack([1 - share, share]) * known


def place_on(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fractional indices along a rising or falling axis; NaN over half a step past its ends."""
    if axis[0] > axis[-1]:
        axis, values = -axis, -values
    place = np.interp(values, axis, np.arange(len(axis)))
    place = np.where(np.abs(place - place.round()) < _ON_NODE, place.round(), place)
    first = axis[0] - _REACH * (axis[1] - axis[0])
    last = axis[-1] + _REACH * (axis[-1] - axis[-2])
    return np.where((values >= first) & (values <= last), place, np.nan)


def wrapped(lon: np.ndarray, middle: float) -> np.ndarray:
    """The same longitudes, within 180 degrees of `middle`."""
    return lon - 360 * np.round((lon - middle) / 360)


def bounding_box(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """[[west, south], [east, north]], the short way round: east may pass 180 or 360."""
    ordered = np.unique(lon % 360).astype(float)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    # The box is the circle without its widest gap.
    width = 360 - gaps.max()
    west = ordered[(gaps.argmax() + 1) % len(ordered)]
    if lon.min() < 0 and west >= 180:
        west -= 360
    return np.array([[west, lat.min()], [west + width, lat.max()]])


def _unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(lon, dtype=float), np.radians(lat, dtype=float)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def _least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solve (point, 3, 2) x = (point, 3) by Cramer's rule, which gives NaN for a collapsed cell."""
    # The normal equations are [[a, b], [b, d]] x = [first, second].
    (a, b), (_, d) = np.einsum("pki,pkj->ijp", matrix, matrix)
    first, second = np.einsum("pki,pk->ip", matrix, target)
    determinant = np.where(a * d > b * b, a * d - b * b, np.nan)
    return np.stack([d * first - b * second, a * second - b * first], -1) / determinant[:, None]
