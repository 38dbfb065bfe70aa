"""A chart of the sea to draw on: its axes, coasts, shading, arrows and tracks."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from cgfilter.evaluation import style
from cgfilter.ocean.inputs.survey import Survey

_MOST_LINES = 20000  # legs that are drawn
_FEW_LINES = 2000  # up to which they are drawn thick
_COAST_POINTS = 250  # along each side of the raster that a coast is traced on
_ARROWS = 16  # across a map
_ASPECTS = 0.45, 1.2  # the least and the most of a panel's height over its width
_MAP_SHARE = 0.8  # of a panel's width; the rest is for its labels and the colour bar
_LABEL_HEIGHT = 0.9  # inches of a panel that its title and labels take
_POLAR = 80.0  # degrees, beyond which longitude and latitude make poor axes
LAND, _COAST = "#e6dfc8", "#7a7258"


def corners(maps: xr.Dataset) -> np.ndarray:
    """(2, 2): the (x, y) of the maps' lower left and upper right corners, in metres."""
    half = float(maps.x[1] - maps.x[0]) / 2
    centres = np.stack([maps.x.values[[0, -1]], maps.y.values[[0, -1]]], -1)
    return centres + np.array([[-half], [half]])


def path_places(area: Survey, paths: xr.Dataset) -> np.ndarray:
    """What `Currents.drift` gives, as metres on the plane: (point, member, elapsed, 2)."""
    names = ("x", "y") if area.plane.origin is None else ("lon", "lat")
    return area.plane.to_metres(np.stack([paths[name].values for name in names], -1))


class Chart:
    """Draws maps in degrees; or in km, near a pole and for tracks in metres.

    Args:
        area: Gives the plane, the coasts and the tracks.
        maps: `Currents.maps`.
    """

    def __init__(self, area: Survey, maps: xr.Dataset) -> None:
        self.area, self.maps = area, maps
        self._in_degrees = "lat" in maps.coords and float(abs(maps.lat).max()) < _POLAR
        metres = np.stack(np.meshgrid(maps.x, maps.y), -1)
        self._cells = np.moveaxis(self.coordinates(metres), -1, 0)  # (2, y, x)
        self._compass = area.plane.to_compass(metres.reshape(-1, 2)).reshape(*metres.shape, 2)
        self._coast = self.coast_within(*corners(maps))
        self._lines = self.coordinates(area.legs.ends)

    @property
    def axis_labels(self) -> tuple[str, str]:
        """Of the two `coordinates`."""
        return ("longitude", "latitude") if self._in_degrees else ("x (km)", "y (km)")

    def coordinates(self, metres: np.ndarray) -> np.ndarray:
        """From (..., 2) on the plane to the chart's coordinates."""
        return self.area.plane.from_metres(metres) if self._in_degrees else metres / 1e3

    def panels(self, rows: int, columns: int, width: float) -> tuple[Figure, np.ndarray]:
        """Axes that are `width` inches wide, and as high as the maps' shape asks."""
        aspect = float(np.clip(self.maps.sizes["y"] / self.maps.sizes["x"], *_ASPECTS))
        height = _MAP_SHARE * width * aspect + _LABEL_HEIGHT
        return style.panels(rows, columns, width, height, sharex=True, sharey=True)

    def shade(
        self, axis: Axes, field: ArrayLike, colours: str, high: float, low: float = 0.0
    ) -> QuadMesh:
        """Colour the cells by `field` (y, x), from `low` to `high`, and draw the land over them."""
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
        """Draw the land of `coast`, which is from `coast_within`, and label the axes."""
        x, y, land = coast
        if land.any():
            # The shore is where the mask, between its 0 and its 1, is a half.
            axis.contourf(x, y, land, [0.5, 2], colors=LAND)
            axis.contour(x, y, land, [0.5], colors=_COAST, linewidths=0.6)
        # A degree of longitude is shorter than one of latitude, by the cosine of the latitude.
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
        x, y = self._cells[:, ::stride, ::stride]
        u, v = velocity[:, ::stride, ::stride]
        scale = _ARROWS * fastest if fastest > 0 else 1
        axis.quiver(x, y, u, v, scale=scale, scale_units="width", pivot="middle")

    def tracks(self, axis: Axes, chosen: np.ndarray | slice = slice(None)) -> None:
        """Draw the `chosen` legs."""
        lines = self._lines[chosen]
        some = lines[:: 1 + len(lines) // _MOST_LINES]
        width = 1.3 if len(some) < _FEW_LINES else 0.3
        drawn = LineCollection(list(some), colors=style.VERMILION, lw=width)
        axis.add_collection(drawn, autolim=False)
