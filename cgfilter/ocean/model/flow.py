"""What any estimate of a flow can be asked, whichever model it comes from."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import numpy as np
from torch import Tensor

from cgfilter.ocean.inputs.legs import BuoyLegs

if TYPE_CHECKING:  # a survey's forcing takes `Points`
    from cgfilter.ocean.inputs.survey import Survey
    from cgfilter.ocean.products.grid import MapGrid

T = TypeVar("T")
Array = TypeVar("Array", np.ndarray, Tensor)

QUANTITIES = ("psi", "u", "v", "vorticity", "divergence", "stretching", "shearing")
VELOCITY = slice(1, 3)
"""u and v among the `QUANTITIES`."""

Velocities = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From places (point, member, 2) and times (point,) to each member's velocity there."""


def gradient_quantities(ux: Array, uy: Array, vx: Array, vy: Array) -> list[Array]:
    """Vorticity, divergence, stretching and shearing, from the derivatives of u and v."""
    return [vx - uy, ux + vy, ux - vy, vx + uy]


class Keep(Protocol):
    """Checkpoints: returns what `build` does, or what it did under this name in a stopped run."""

    def __call__(self, name: str, build: Callable[[], T]) -> T: ...


def unkept(name: str, build: Callable[[], T]) -> T:
    """The `Keep` of a run without checkpoints."""
    return build()


class Points(NamedTuple):
    """Buoys at `places` (point, 2) on the survey's plane, in metres and seconds."""

    places: np.ndarray
    times: np.ndarray
    types: np.ndarray
    depths: np.ndarray | None = None
    """Below the surface. NaN or None is the top of the mapped layer."""
    given: dict[str, np.ndarray] | None = None
    """Their own "wind" and "background", each (point, 2) on the plane and NaN where unknown."""

    @classmethod
    def of(cls, area: "Survey", legs: BuoyLegs) -> "Points":
        """At the middles of `legs`."""
        return cls(legs.middle, legs.time, area.types[legs.tracer], legs.depth)


class Prediction(NamedTuple):
    """Of velocities along the plane's axes."""

    mean: np.ndarray
    """(point, 2)"""
    covariance: np.ndarray
    """(point, 2, 2)"""
    informed: np.ndarray
    """(point,): from 0 for the prior to 1 for a known velocity."""

    def turned(self, compass: np.ndarray) -> "Prediction":
        """Along other axes, by the matrices `compass` (point, 2, 2)."""
        mean = (compass @ self.mean[..., None])[..., 0]
        covariance = compass @ self.covariance @ compass.swapaxes(-1, -2)
        return Prediction(mean, covariance, self.informed)

    @property
    def variance(self) -> np.ndarray:
        """(point, 2)"""
        return self.covariance.diagonal(0, -2, -1).clip(min=0)


class MapFields(NamedTuple):
    """The `QUANTITIES` on a grid, in SI units, of the layers that the tracks inform."""

    mean: np.ndarray
    """(time, layer, quantity, y, x)"""
    variance: np.ndarray
    informed: np.ndarray
    """(time, y, x)"""
    uniform: np.ndarray
    """(time, 2): the current that `psi` leaves out."""
    prior: np.ndarray
    """(quantity,): the variances of the top layer's eddies, given no data."""


class Flow(Protocol):
    """The posterior of a flow, given some legs."""

    def buoys(self, points: Points) -> Prediction:
        """The velocities of new buoys, with their own errors."""

    def members(
        self, points: Points, delays: np.ndarray, count: int, generator: np.random.Generator
    ) -> Velocities:
        """`count` draws, for buoys like `points` at their times plus any of `delays`."""

    def fields(self, grid: "MapGrid", keep: Keep, advance: Callable[[int], None]) -> MapFields:
        """The maps. It advances once for each kept step, and once for each map."""
