"""The look that every figure shares. Without pyplot, nothing global changes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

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
DIVERGING, SEQUENTIAL = "RdBu_r", "viridis"


def panels(
    rows: int, columns: int, width: float, height: float, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) array of axes, each `width` by `height` inches."""
    size = (width * columns, height * rows)
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def layer_name(layer: int, layers: int) -> str:
    """A layer in words."""
    if layers == 2:
        return ("upper layer", "lower layer")[layer]
    return "state" if layers == 1 else f"layer {layer + 1}"


def save_figure(figure: Figure, folder: Path, name: str, formats: Sequence[str] = ("png",)) -> None:
    """Write `figures/name.png`, and other formats, under `folder`."""
    (folder / "figures").mkdir(exist_ok=True)
    for suffix in formats:
        figure.savefig(folder / "figures" / f"{name}.{suffix}", dpi=120)
