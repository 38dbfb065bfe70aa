"""The places and times of the maps."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cgfilter.io.units import HOUR
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.smoother import kept_steps

_FEWEST_POINTS = 32  # along a side
_USUAL_MAPS, _MOST_MAPS = 200, 1000  # times; there are more than usual only to show the tides
_TIDAL_INTERVAL = 3 * HOUR  # four maps to a semidiurnal tide
_MARGIN = 0.1  # of the tracks' longer side
_MOST_ELONGATED = 3  # a map's longer side over its shorter
# Points along a side, for each unit of `ocean.radius`:
_PERIODIC_DENSITY = 3  # three to the shortest wave
_DENSITY_PER_ROOT_TRACER = 0.6  # the buoys' spacing falls as the root of their number
_LEAST_DENSITY, _MOST_DENSITY = 4.0, 7.0


@dataclass(frozen=True, eq=False)
class MapGrid:
    """Square cells with middles at `x` and `y` on the plane of `area`, at each of `steps`."""

    area: Survey
    x: np.ndarray
    y: np.ndarray
    steps: np.ndarray

    @classmethod
    def of_box(cls, area: Survey) -> "MapGrid":
        """For a periodic sea: the whole box, finely enough for its modes."""
        sides = np.full(2, area.box)
        steps = kept_steps(area.legs)
        count = max(_FEWEST_POINTS, _PERIODIC_DENSITY * area.ocean.radius)
        stride = math.ceil(len(steps) / _USUAL_MAPS)
        return cls(area, *_axes(area.middle, sides, area.box / count), steps[::stride])

    @classmethod
    def of_tracks(cls, area: Survey) -> "MapGrid":
        """About the tracks, unless the box is set: finer with more buoys, and showing the tides."""
        legs, steps = area.legs, kept_steps(area.legs)
        middle, sides = area.middle, np.full(2, area.box)
        if area.ocean.box is None:
            low, high = area.tracks.position.min(0), area.tracks.position.max(0)
            middle = (low + high) / 2
            extent = high - low
            sides = extent + 2 * _MARGIN * extent.max()
            sides = sides.clip(min=sides.max() / _MOST_ELONGATED)
        density = _DENSITY_PER_ROOT_TRACER * math.sqrt(len(np.unique(legs.tracer)))
        count = min(_MOST_DENSITY, max(_LEAST_DENSITY, density)) * area.ocean.radius
        spacing = math.sqrt(sides.prod()) / max(_FEWEST_POINTS, round(count))
        usual_stride = math.ceil(len(steps) / _USUAL_MAPS)
        tidal_stride = max(1, int(_TIDAL_INTERVAL / legs.step))
        least_stride = math.ceil(len(steps) / _MOST_MAPS)
        stride = max(min(usual_stride, tidal_stride), least_stride)
        return cls(area, *_axes(middle, sides, spacing), steps[::stride])

    @property
    def spacing(self) -> float:
        """In metres."""
        return float(self.x[1] - self.x[0])

    @cached_property
    def points(self) -> np.ndarray:
        """(y, x, 2): the middle of each cell, in metres."""
        return np.stack(np.meshgrid(self.x, self.y), -1)

    @cached_property
    def compass(self) -> np.ndarray:
        """(y, x, 2, 2): from the plane's axes to east and north."""
        return self.area.plane.to_compass(self.points.reshape(-1, 2)).reshape(*self.points.shape, 2)

    @cached_property
    def land(self) -> np.ndarray:
        """(y, x): whether the middle of each cell is on land."""
        return self.area.land.at(self.points)


def _axes(middle: np.ndarray, sides: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of as many cells as cover `sides`, centred on `middle`."""
    counts = np.ceil(sides / spacing - 1e-6)  # rounding must not add a cell to an exact fit
    x, y = ((np.arange(count) - (count - 1) / 2) * spacing for count in counts)
    return middle[0] + x, middle[1] + y
