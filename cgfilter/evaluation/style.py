"""The look that every figure shares. Without pyplot, nothing global changes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLACK, GREY = "#000000", "#777777"
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
CYCLE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK)
DIVERGING, SEQUENTIAL = "RdBu_r", "viridis"

Sharing = bool | Literal["row", "col"]


def panels(
    rows: int,
    columns: int,
    width: float,
    height: float,
    *,
    sharex: Sharing = False,
    sharey: Sharing = False,
    width_ratios: Sequence[float] | None = None,
) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) array of axes, each `width` by `height` inches."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(
        rows, columns, squeeze=False, sharex=sharex, sharey=sharey, width_ratios=width_ratios
    )


def legend_above(figure: Figure, axis: Axes, columns: int = 5) -> None:
    """One legend over all panels, of what `axis` holds."""
    entries = axis.get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=columns, frameon=False)


def save_figure(
    figure: Figure, folder: Path, name: str, formats: Sequence[str] = ("png",), dpi: int = 120
) -> None:
    """Write `figures/name.png`, and other formats, under `folder`: each whole or not at all."""
    (folder / "figures").mkdir(exist_ok=True)
    for suffix in formats:
        partial = folder / f".{name}.partial.{suffix}"
        try:
            with mpl.rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3
                figure.savefig(partial, dpi=dpi)
            partial.replace(folder / "figures" / f"{name}.{suffix}")
        finally:
            partial.unlink(missing_ok=True)
