"""A chart of the sea to draw on: its axes, coasts, shading, arrows and tracks."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from cgfilter.evaluation import style
from cgfilter.ocean.inputs.survey import Survey

_MOST_LINES = 20000
_FEW_LINES = 2000  # up to which they are drawn thick
_COAST_POINTS = 250  # a side
_ARROWS = 16  # a side
_POLAR = 80.0  # degrees, beyond which longitude and latitude make poor axes
LAND, _COAST = "#e6dfc8", "#7a7258"


def corners(maps: xr.Dataset) -> np.ndarray:
    """The lowest and the highest (x, y) of the maps' cells."""
    half = float(maps.x[1] - maps.x[0]) / 2
    centres = np.stack([maps.x.values[[0, -1]], maps.y.values[[0, -1]]], -1)
    return centres + np.array([[-half], [half]])


def path_places(area: Survey, paths: xr.Dataset) -> np.ndarray:
    """What `Currents.drift` gives, as metres on the plane: (point, member, elapsed, 2)."""
    names = ("x", "y") if area.plane.origin is None else ("lon", "lat")
    return area.plane.to_metres(np.stack([paths[name].values for name in names], -1))


class Chart:
    """For `maps`, with the coasts and the tracks of `area`: in degrees, or near a pole in km."""

    def __init__(self, area: Survey, maps: xr.Dataset) -> None:
        self.area, self.maps = area, maps
        self._in_degrees = "lat" in maps.coords and float(abs(maps.lat).max()) < _POLAR
        metres = np.stack(np.meshgrid(maps.x, maps.y), -1)
        self._cells = np.moveaxis(self.coordinates(metres), -1, 0)
        self._compass = area.plane.to_compass(metres.reshape(-1, 2)).reshape(*metres.shape, 2)
        self._coast = self.coast_within(*corners(maps))
        legs = area.legs
        self._lines = self.coordinates(legs.middle[:, None] + legs.chord[:, None] * [[-0.5], [0.5]])

    @property
    def axis_labels(self) -> tuple[str, str]:
        """Of the two `coordinates`."""
        return ("longitude", "latitude") if self._in_degrees else ("x (km)", "y (km)")

    def coordinates(self, metres: np.ndarray) -> np.ndarray:
        """From (..., 2) on the plane to the chart's coordinates."""
        return self.area.plane.from_metres(metres) if self._in_degrees else metres / 1e3

    def panels(self, rows: int, columns: int, width: float) -> tuple[Figure, np.ndarray]:
        """Axes that are `width` inches wide, and as high as the maps' shape asks."""
        shape = np.clip(self.maps.sizes["y"] / self.maps.sizes["x"], 0.45, 1.2)
        height = 0.8 * width * float(shape) + 0.9  # with room for the colour bar and the labels
        return style.panels(rows, columns, width, height, sharex=True, sharey=True)

    def shade(
        self, axis: Axes, field: ArrayLike, colours: str, high: float, low: float = 0.0
    ) -> QuadMesh:
        """Colour the cells by `field` (y, x), under the land."""
        high = high if high > 0 else 1.0
        mesh = axis.pcolormesh(*self._cells, field, cmap=colours, vmin=low, vmax=high)
        axis.set_facecolor(LAND)  # which shows where a cell is under the sea floor
        self.frame(axis, self._coast)
        return mesh

    def coast_within(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """(3, n, n): the two coordinates of points all over a rectangle, and 1 on land."""
        points, land = self.area.land.raster(low, high, _COAST_POINTS)
        return np.stack([*np.moveaxis(self.coordinates(points), -1, 0), land])

    def frame(self, axis: Axes, coast: np.ndarray) -> None:
        """Draw the land and label the axes."""
        if coast[2].any():
            axis.contourf(*coast, [0.5, 2], colors=LAND)
            axis.contour(*coast, [0.5], colors=_COAST, linewidths=0.6)
        aspect = 1 / np.cos(np.radians(self._cells[1].mean())) if self._in_degrees else 1
        axis.set(xlabel=self.axis_labels[0], ylabel=self.axis_labels[1], aspect=aspect)
        axis.locator_params(nbins=5)
        axis.label_outer()

    def arrows(self, axis: Axes, now: xr.Dataset, fastest: float) -> None:
        """Draw the current of one map, so that the speed `fastest` reaches the next arrow."""
        velocity = np.stack([now.u, now.v])
        if not self._in_degrees:  # east and north are then not the directions of the axes
            velocity = np.einsum("yxij,iyx->jyx", self._compass, velocity)
        stride = max(1, now.sizes["x"] // _ARROWS)
        parts = (part[::stride, ::stride] for part in (*self._cells, *velocity))
        scale = _ARROWS * fastest if fastest > 0 else 1
        axis.quiver(*parts, scale=scale, scale_units="width", pivot="middle")

    def tracks(self, axis: Axes, chosen: np.ndarray | slice = slice(None)) -> None:
        """Draw the `chosen` legs."""
        lines = self._lines[chosen]
        some = lines[:: 1 + len(lines) // _MOST_LINES]
        width = 1.3 if len(some) < _FEW_LINES else 0.3
        drawn = LineCollection(list(some), colors=style.VERMILION, lw=width)
        axis.add_collection(drawn, autolim=False)
