"""Velocities along the plane's x and y, and towards east and north.

Away from the plane's origin the two differ, since meridians converge and the projection stretches.
"""

import numpy as np

from cgfilter.io.plane import Plane


def east_and_north(plane: Plane, places: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Eastward and northward (n, 2), from `velocity` along x and y at `places` (n, 2) in metres."""
    return np.einsum("nij,nj->ni", plane.to_compass(places), velocity)


def along_axes(plane: Plane, places: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """The inverse of `east_and_north`."""
    return np.linalg.solve(plane.to_compass(places), velocity[..., None])[..., 0]
