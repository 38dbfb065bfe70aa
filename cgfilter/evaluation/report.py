"""One page with a run's scores and pictures. Whatever goes on it is escaped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2

from cgfilter.evaluation.style import layer_name

_ROWS = {
    "rmse": "RMSE",
    "spread": "spread",
    "crps": "CRPS",
    "spread_error_ratio": "spread / error",
    "coverage_90": "90% interval covers",
}


class Table(NamedTuple):
    """Cells of text."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass
class Report:
    """`figures` maps the name of each file in figures/ to its caption."""

    title: str
    notes: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    figures: dict[str, str] = field(default_factory=dict)

    def html(self) -> str:
        """The page."""
        source = files("cgfilter.evaluation").joinpath("report.html").read_text(encoding="utf-8")
        return jinja2.Template(source, autoescape=True).render(report=self)


def score_table(summaries: Mapping[str, Mapping[str, Any]]) -> Table:
    """Each method's scores, beside climatology's error where the truth is known."""
    own = list(summaries.values())[-1]
    if "climatology_rmse" in own:
        summaries = {"climatology": {"rmse": own["climatology_rmse"]}, **summaries}
    layers, rows = len(own["spread"]), []
    for name, text in _ROWS.items():
        for layer in range(layers if name in own else 0):
            cells = (_cell(s[name][layer] if name in s else None) for s in summaries.values())
            rows.append([f"{text}, {layer_name(layer, layers)}", *cells])
    if "holdout_skill" in own:
        rows.append(["holdout skill", *(_cell(s.get("holdout_skill")) for s in summaries.values())])
    return Table(["", *summaries], rows)


def _cell(value: float | None) -> str:
    return "" if value is None else f"{value:.3f}"
