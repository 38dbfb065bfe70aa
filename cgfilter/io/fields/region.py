"""The regular grid that a part of a field is read onto."""

import math

import numpy as np

from cgfilter.io.fields.grids import (
    METRES_PER_DEGREE,
    HorizontalGrid,
    RectilinearGrid,
    bounding_box,
    wrapped,
)

_ROUNDING = 1e-2  # of a step: an edge this near to a node is on it, and needs no further node


def box_around(positions: np.ndarray, margin: float, in_degrees: bool) -> np.ndarray:
    """[[west, south], [east, north]] of positions (point, 2) and `margin` metres around them."""
    positions = positions[np.isfinite(positions).all(-1)]
    if not in_degrees:
        return np.stack([positions.min(0) - margin, positions.max(0) + margin])
    (west, south), (east, north) = bounding_box(*positions.T)
    reach = margin / METRES_PER_DEGREE
    south, north = max(south - reach, -90), min(north + reach, 90)
    # A degree of longitude is shortest at the poleward edge, so the margin takes most there.
    narrowest = math.cos(math.radians(max(abs(south), abs(north))))
    sideways = min(reach / narrowest, 180 - (east - west) / 2)
    return np.array([[west - sideways, south], [east + sideways, north]])


def regular_axes(
    grid: HorizontalGrid, box: np.ndarray | None, spacing: float | None, most_nodes: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Even axes of longitude and latitude over the part of a grid that lies in a box.

    Args:
        grid: If it is regular, the axes are made of its own nodes.
        box: As from `box_around`, whose longitudes the axes follow; None for the whole grid.
        spacing: Between nodes in metres, or None for the grid's own.
        most_nodes: Past this number the nodes are thinned.

    Returns:
        The two axes, or None if the box misses the grid.
    """
    extent = grid.bounds()
    box = extent.copy() if box is None else box
    if grid.in_degrees:
        # The grid may count from 0 to 360 and the box from -180 to 180. Shift it to the box.
        middle = extent[:, 0].mean()
        extent[:, 0] += wrapped(middle, box[:, 0].mean()) - middle
    steps = _steps(grid, box)
    origin = extent[0].copy()
    if grid.in_degrees and np.ptp(extent[:, 0]) + 2 * steps[0] > 360:  # it has no west or east end
        extent[:, 0] = -np.inf, np.inf
    low, high = np.maximum(box[0], extent[0]), np.minimum(box[1], extent[1])
    if (low > high + steps / 2).any():
        return None
    if spacing is not None:
        ratio = spacing / grid.spacing
        # A whole multiple keeps the new nodes on the grid's own.
        steps = steps * (round(ratio) if ratio > 1 else ratio)
    nodes = ((high - low) / steps + 2).prod()
    steps = steps * math.ceil(math.sqrt(nodes / most_nodes))
    # In steps from the origin: outward to cover the box, but not past the grid's far edge.
    first = np.floor((low - origin) / steps + _ROUNDING)
    last = np.ceil((high - origin) / steps - _ROUNDING)
    last = np.minimum(last, np.floor((extent[1] - origin) / steps + _ROUNDING))
    first = np.minimum(first, last - 1)  # interpolation needs two nodes
    lon, lat = (origin[n] + steps[n] * np.arange(first[n], last[n] + 1) for n in (0, 1))
    return lon, lat


def _steps(grid: HorizontalGrid, box: np.ndarray) -> np.ndarray:
    """The steps along longitude and latitude that resolve the grid."""
    if isinstance(grid, RectilinearGrid):
        # From end to end, since single steps carry the coordinates' rounding.
        spans = np.ptp(grid.bounds(), axis=0)
        return spans / np.round(spans / grid.steps)
    step = grid.spacing / METRES_PER_DEGREE
    return np.array([step / math.cos(math.radians(box[:, 1].mean())), step])
