"""The figure of a release: the members' paths, the regions where they end, and what strands."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.spatial.distance import cdist

from cgfilter.evaluation import style
from cgfilter.ocean.products.chart import Chart, path_places

_MOST_PATHS = 600  # that are drawn, of all releases together
_MOST_REGIONS = 30  # releases: the regions of more would hide one another
_FEWEST_MEMBERS, _MOST_MEMBERS = 10, 1000  # that a region is estimated from
_NODES = 70  # along each side of the grid that a region is drawn on
_OPACITIES = {0.9: 0.2, 0.5: 0.45}  # of each region, by the share of the members that it holds
_MARGIN = 0.2  # around the paths, as a share of their extent
_LEAST_MARGIN = 0.01  # added to that, as a share of the maps' width, for paths that barely move
_WIDTH, _MAP_SIDE, _LABEL_HEIGHT = 8, 7, 1.2  # inches


def drift(chart: Chart, paths: xr.Dataset) -> Figure:
    """The `paths` that `Currents.drift` gives, in a colour for each release."""
    metres = path_places(chart.area, paths)
    releases, members = metres.shape[:2]
    stranded = paths.stranded.values[..., -1]  # by the end, (release, member)
    low, high = metres.min((0, 1, 2)), metres.max((0, 1, 2))
    margin = _MARGIN * (high - low).max() + _LEAST_MARGIN * np.ptp(chart.maps.x.values)
    width, height = high - low + 2 * margin
    aspect = min(height / width, 1.0)
    figure, ((axis,),) = style.panels(1, 1, _WIDTH, _LABEL_HEIGHT + _MAP_SIDE * aspect)
    chart.frame(axis, chart.coast_within(low - 2 * margin, high + 2 * margin))

    colours = np.resize(style.CYCLE[:-1], releases)  # without black, which the marks have
    drawn = max(1, _MOST_PATHS // releases)
    _draw_paths(axis, chart.coordinates(metres[:, :drawn]), stranded[:, :drawn], colours)
    with_regions = releases <= _MOST_REGIONS and members >= _FEWEST_MEMBERS
    if with_regions:
        for n in range(releases):
            _draw_regions(axis, chart, metres[n, :_MOST_MEMBERS, -1], colours[n])
            depth = float(paths.depth[n]) if "depth" in paths.coords else 0.0
            label = _release_label(depth, stranded[n].mean())
            start = tuple(chart.coordinates(metres[n, 0, 0]))
            axis.annotate(label, start, (6, 6), textcoords="offset points", zorder=5)

    # A rectangle on the plane is not one in degrees, so its two corners may leave out some ends.
    box_corners = np.array([low - margin, high + margin])
    starts_and_ends = metres[:, :, [0, -1]].reshape(-1, 2)
    x, y = chart.coordinates(np.concatenate([box_corners, starts_and_ends])).T
    axis.set_xlim(x.min(), x.max())
    axis.set_ylim(y.min(), y.max())
    axis.set_title(f"Drift over {float(paths.elapsed[-1]):g} hours: {stranded.mean():.0%} strand")
    _legend(figure, with_regions)
    return figure


def end_regions(ends: np.ndarray, shares: list[float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The smallest regions that hold `shares` of the members, by a kernel estimate of density.

    Args:
        ends: (member, 2), in metres.
        shares: Each from 0 to 1.

    Returns:
        Nodes (n, n, 2), the density there (n, n), and its level at the edge of each region.
    """
    covariance = np.cov(ends.T) + np.eye(2)  # a square metre, for members that strand together
    # Scott's rule: in d dimensions the kernel is n^(-1 / (d + 4)) as wide as the n samples.
    bandwidth = len(ends) ** (-1 / 6)
    kernel = np.linalg.cholesky(covariance) * bandwidth
    whitened = np.linalg.solve(kernel, ends.T).T

    def density(at: np.ndarray) -> np.ndarray:
        return np.exp(-cdist(at, whitened, "sqeuclidean") / 2).mean(1)

    reach = 3  # kernel widths
    axes = np.linspace(whitened.min(0) - reach, whitened.max(0) + reach, _NODES).T
    nodes = np.stack(np.meshgrid(*axes), -1)
    # The region that holds a share s ends at the quantile 1 - s of the density at the members.
    levels = np.quantile(density(whitened), 1 - np.array(shares))
    return nodes @ kernel.T, density(nodes.reshape(-1, 2)).reshape(_NODES, _NODES), levels


def _draw_regions(axis: Axes, chart: Chart, ends: np.ndarray, colour: str) -> None:
    """Shade the `end_regions` of one release."""
    nodes, density, levels = end_regions(ends, list(_OPACITIES))
    x, y = np.moveaxis(chart.coordinates(nodes), -1, 0)
    for level, opacity in zip(levels, _OPACITIES.values(), strict=True):
        axis.contourf(x, y, density, [level, np.inf], colors=[colour], alpha=opacity)
        axis.contour(x, y, density, [level], colors=[colour], linewidths=0.8)


def _release_label(depth: float, stranded_share: float) -> str:
    words = []
    if depth > 0:
        words.append(f"{depth:g} m")
    if stranded_share:
        words.append(f"{stranded_share:.0%} strand")
    return ", ".join(words)


def _draw_paths(axis: Axes, lines: np.ndarray, stranded: np.ndarray, colours: np.ndarray) -> None:
    """`lines` are (release, member, elapsed, 2), and `stranded` (release, member)."""
    path_colours = np.repeat(colours, lines.shape[1]).tolist()
    paths = lines.reshape(-1, *lines.shape[2:])
    axis.add_collection(LineCollection(list(paths), colors=path_colours, lw=0.5, alpha=0.2))
    axis.scatter(paths[:, -1, 0], paths[:, -1, 1], s=4, c=path_colours, lw=0, zorder=3)
    strandings, starts = lines[stranded][:, -1], lines[:, 0, 0]
    axis.plot(*strandings.T, "x", color=style.BLACK, ms=4, mew=0.7, zorder=4)
    axis.plot(*starts.T, "o", color=style.BLACK, ms=5, zorder=4)


def _legend(figure: Figure, with_regions: bool) -> None:
    marks = {"o": "release", "x": "stranded"}
    handles: list[Line2D | Patch] = [
        Line2D([], [], color=style.BLACK, marker=marker, ls="", label=label)
        for marker, label in marks.items()
    ]
    if with_regions:
        for share, opacity in _OPACITIES.items():
            handles.append(Patch(color="grey", alpha=opacity, label=f"{share:.0%} end here"))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
