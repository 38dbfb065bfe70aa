"""The plot of a sweep: its jobs' scores against one of the settings that vary."""

from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cgfilter.evaluation import style

_LONGEST_LABEL = 40  # characters
_LOGARITHMIC = 8  # the ratio of the largest value to the least, from which the axis is that
_NARROWEST_PANEL, _NARROWEST_FIGURE = 4.2, 7  # inches


@dataclass
class SweepJob:
    """One job, as its folder has it. Its `settings` are by dotted key."""

    name: str
    status: str = "unfinished"
    settings: dict[str, object] = field(default_factory=dict)
    scores: dict[str, float] = field(default_factory=dict)
    error: str = ""


def as_text(value: object, digits: int = 12) -> str:
    """A setting or a score, with so many significant `digits`. None is empty."""
    if value is None:
        return ""
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def is_number(value: object) -> bool:
    """Whether it is one. True and false are not."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def sweep_figure(
    jobs: list[SweepJob], varied: list[str], x: str | None, scores: list[str]
) -> Figure:
    """A panel for each score against `x`, with a line for each value of the other settings.

    Args:
        jobs: Those that have finished.
        varied: The keys of the settings that differ between them.
        x: One of those. By default it is the numeric one with the most values, other than the seed.
        scores: The keys of the scores to draw.
    """

    def values(key: str) -> list[Any]:
        return [job.settings.get(key, job.name if key == "job" else None) for job in jobs]

    def suitability(key: str) -> tuple[bool, bool, int]:
        numeric = all(map(is_number, values(key)))
        distinct = len(set(map(str, values(key))))
        return key != "seed", numeric, distinct

    x = x or max(varied, key=suitability, default="job")
    places = values(x)
    numeric = all(map(is_number, places))
    ticks: list[Any] = sorted(set(places)) if numeric else list(dict.fromkeys(map(as_text, places)))
    if not numeric:
        places = [ticks.index(as_text(place)) for place in places]
    lines: dict[str, list[tuple[float, SweepJob]]] = {}
    for job, place in zip(jobs, places, strict=True):
        label = ", ".join(f"{key}={_short(job.settings.get(key))}" for key in varied if key != x)
        lines.setdefault(label, []).append((place, job))

    width = max(_NARROWEST_PANEL, _NARROWEST_FIGURE / len(scores))
    figure, (axes,) = style.panels(1, len(scores), width, height=3.8)
    for axis, score in zip(axes, scores, strict=True):
        _draw_lines(axis, lines, score, joined=numeric)
        if not numeric:
            axis.set_xticks(range(len(ticks)), map(_short, ticks), rotation=20, ha="right")
        elif ticks[0] > 0 and ticks[-1] >= _LOGARITHMIC * ticks[0]:
            axis.set_xscale("log")
            axis.set_xticks(ticks, [as_text(tick, digits=3) for tick in ticks])
            axis.set_xticks([], minor=True)
        name, _, layer = score.rpartition("_")
        axis.set(xlabel=x, ylabel=f"{name}, layer {layer}" if layer.isdecimal() else score)
    if len(lines) > 1:
        style.legend_above(figure, axes[0], columns=2)
    return figure


def _draw_lines(
    axis: Axes, lines: dict[str, list[tuple[float, SweepJob]]], score: str, joined: bool
) -> None:
    """One score of the jobs, with bars of two standard errors where it has them."""
    standard_error = score.replace("rmse", "rmse_standard_error") if "rmse" in score else ""
    for (label, points), colour, marker in zip(lines.items(), cycle(style.CYCLE), cycle("os^vD")):
        scored = [(place, job) for place, job in points if score in job.scores]
        scored.sort(key=lambda point: point[0])
        axis.errorbar(
            [place for place, _ in scored],
            [job.scores[score] for _, job in scored],
            [2 * job.scores.get(standard_error, 0.0) for _, job in scored],
            fmt=f"{marker}-" if joined else marker,
            color=colour,
            capsize=3,
            label=label,
        )


def _short(value: object) -> str:
    text = as_text(value)
    return text if len(text) <= _LONGEST_LABEL else "…" + text[-_LONGEST_LABEL:]
