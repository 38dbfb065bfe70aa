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

_MOST_PATHS = 600
_MOST_REGIONS = 30  # points: more would hide one another
_FEWEST_MEMBERS, _MOST_MEMBERS = 10, 1000  # that a region is estimated from
_NODES = 70  # a side, of the grid that a region is drawn on
_SHADES = {0.9: 0.2, 0.5: 0.45}  # for each region's share of the members, its opacity


def drift(chart: Chart, paths: xr.Dataset) -> Figure:
    """The result of `Currents.drift`, in a colour for each point."""
    metres, stranded = path_places(chart.area, paths), paths.stranded.values[..., -1]
    low, high = metres.min((0, 1, 2)), metres.max((0, 1, 2))
    margin = 0.2 * (high - low).max() + 0.01 * np.ptp(chart.maps.x.values)
    width, height = high - low + 2 * margin
    figure, ((axis,),) = style.panels(1, 1, 8, 1.2 + 7 * min(height / width, 1.0))  # inches
    chart.frame(axis, chart.coast_within(low - 2 * margin, high + 2 * margin))
    colours = np.resize(style.CYCLE[:-1], len(metres))
    members = max(1, _MOST_PATHS // len(metres))
    _draw_paths(axis, chart.coordinates(metres[:, :members]), stranded[:, :members], colours)
    with_regions = len(metres) <= _MOST_REGIONS and metres.shape[1] >= _FEWEST_MEMBERS
    for point in range(len(metres) if with_regions else 0):
        nodes, density, levels = end_regions(metres[point, :_MOST_MEMBERS, -1], list(_SHADES))
        x, y = np.moveaxis(chart.coordinates(nodes), -1, 0)
        for level, opacity in zip(levels, _SHADES.values(), strict=True):
            axis.contourf(x, y, density, [level, np.inf], colors=[colours[point]], alpha=opacity)
            axis.contour(x, y, density, [level], colors=[colours[point]], linewidths=0.8)
        depth = float(paths.depth[point]) if "depth" in paths.coords else 0.0
        share = stranded[point].mean()
        words = [f"{depth:g} m"] * (depth > 0) + [f"{share:.0%} strand"] * bool(share)
        release = tuple(chart.coordinates(metres[point, 0, 0]))
        axis.annotate(", ".join(words), release, (6, 6), textcoords="offset points", zorder=5)
    view = np.concatenate(
        [chart.coordinates(np.array([low - margin, high + margin])), _ends(chart, metres)]
    )
    axis.set_xlim(view[:, 0].min(), view[:, 0].max())
    axis.set_ylim(view[:, 1].min(), view[:, 1].max())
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
    kernel = np.linalg.cholesky(covariance) * len(ends) ** (-1 / 6)  # Scott's rule
    whitened = np.linalg.solve(kernel, ends.T).T

    def density(at: np.ndarray) -> np.ndarray:
        return np.exp(-cdist(at, whitened, "sqeuclidean") / 2).mean(1)

    reach = 3  # kernel widths
    axes = np.linspace(whitened.min(0) - reach, whitened.max(0) + reach, _NODES).T
    nodes = np.stack(np.meshgrid(*axes), -1)
    levels = np.quantile(density(whitened), 1 - np.array(shares))
    return nodes @ kernel.T, density(nodes.reshape(-1, 2)).reshape(_NODES, _NODES), levels


def _ends(chart: Chart, metres: np.ndarray) -> np.ndarray:
    return chart.coordinates(metres[:, :, [0, -1]].reshape(-1, 2))


def _draw_paths(axis: Axes, lines: np.ndarray, stranded: np.ndarray, colours: np.ndarray) -> None:
    """`lines` are (point, member, elapsed, 2), and `stranded` (point, member)."""
    each = np.repeat(colours, lines.shape[1]).tolist()
    flat = lines.reshape(-1, *lines.shape[2:])
    axis.add_collection(LineCollection(list(flat), colors=each, lw=0.5, alpha=0.2))
    axis.scatter(flat[:, -1, 0], flat[:, -1, 1], s=4, c=each, lw=0, zorder=3)
    axis.plot(*lines[stranded][:, -1].T, "x", color=style.BLACK, ms=4, mew=0.7, zorder=4)
    axis.plot(*lines[:, 0, 0].T, "o", color=style.BLACK, ms=5, zorder=4)


def _legend(figure: Figure, with_regions: bool) -> None:
    marks = {"o": "release", "x": "stranded"}
    handles: list[Line2D | Patch] = [
        Line2D([], [], color=style.BLACK, marker=marker, ls="", label=label)
        for marker, label in marks.items()
    ]
    for share, opacity in _SHADES.items() if with_regions else ():
        handles.append(Patch(color="grey", alpha=opacity, label=f"{share:.0%} end here"))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
