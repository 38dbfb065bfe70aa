"""Where the land is, from the GSHHG shoreline on a raster of about 460 m."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec

import numpy as np

from cgfilter.io.plane import Plane

_CELL = 500.0  # metres: a little over the side of the raster's
_MOST_AGROUND = 0.1  # the share of the legs on land, past which the shoreline is not believed
_NEAREST_TO_POLE = 89.99  # degrees of latitude at which the raster is read
_MOST_SAMPLES = 32  # along a way that is tested for land, which otherwise has one in each cell
NO_SHORELINE = (
    "No land is masked and nothing strands, since roaring-landmask is not installed. It has no "
    "wheel for Linux on ARM; with a Rust compiler, `pip install roaring-landmask` builds it."
)


def has_shoreline() -> bool:
    """Whether the library that holds it is installed."""
    return find_spec("roaring_landmask") is not None


@cache
def _raster() -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The library's polygons are finer, but take 1.4 GB more."""
    from roaring_landmask import LandmaskProvider, RoaringMask  # a second's work, so when needed

    return RoaringMask.new(LandmaskProvider.Gshhg).contains_many


@dataclass(frozen=True)
class Land:
    """The land on `plane`. A plane without an origin has none."""

    plane: Plane

    @classmethod
    def around(cls, plane: Plane, afloat: np.ndarray) -> "Land":
        """The land about buoys that drift at `afloat` (n, 2), in metres on `plane`.

        It is empty if the shoreline has many of them on land: they are on a lake, say.
        """
        if plane.origin is not None and not has_shoreline():
            warnings.warn(NO_SHORELINE, stacklevel=2)
            return cls(Plane(None))
        land = cls(plane)
        return land if land.at(afloat).mean() <= _MOST_AGROUND else cls(Plane(None))

    @property
    def known(self) -> bool:
        """Whether there is a map of it."""
        return self.plane.origin is not None

    def at(self, metres: np.ndarray) -> np.ndarray:
        """Whether each of (..., 2) is on land."""
        if not self.known:
            return np.zeros(metres.shape[:-1], bool)
        lon, lat = self.plane.from_metres(metres).reshape(-1, 2).T
        lon = (lon + 180) % 360 - 180
        found = _raster()(lon, lat.clip(-_NEAREST_TO_POLE, _NEAREST_TO_POLE))
        return found.reshape(metres.shape[:-1])

    def raster(
        self, low: np.ndarray, high: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points (count, count, 2) from the corner `low` to `high`, and whether each is on land."""
        points = np.stack(np.meshgrid(*np.linspace(low, high, count).T), -1)
        return points, self.at(points)

    def inland(self, metres: np.ndarray) -> np.ndarray:
        """Whether each of (n, 2) is on land by more than the raster can err."""
        around = _CELL * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
        return np.logical_and.reduce(self.at(metres + around[:, None]))

    def between(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Whether the way from each `start` (n, 2) to its `end` meets land."""
        longest = np.abs(end - start).max(initial=0)
        count = int(np.clip(np.ceil(longest / _CELL), 1, _MOST_SAMPLES))
        shares = np.arange(1, count + 1)[:, None, None] / count
        return np.logical_or.reduce(self.at(start + shares * (end - start)))
