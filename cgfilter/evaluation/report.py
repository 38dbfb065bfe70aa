"""One page with a run's scores and pictures. Whatever goes on it is escaped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import jinja2

from cgfilter.evaluation.style import layer_name
from cgfilter.io.store.archive import write_text

_ROWS = {
    "rmse": "RMSE",
    "spread": "spread",
    "crps": "CRPS",
    "spread_error_ratio": "spread / error",
    "coverage_90": "90% interval covers",
    "holdout_skill": "holdout skill",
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

    def write(self, folder: Path) -> None:
        """Write the page as `folder`/report.html."""
        write_text(folder / "report.html", self.html())


def score_table(summaries: Mapping[str, Mapping[str, Sequence[float] | float | None]]) -> Table:
    """Each method's scores, beside climatology's error where the truth is known."""
    own = list(summaries.values())[-1]
    if "climatology_rmse" in own:
        summaries = {"climatology": {"rmse": own["climatology_rmse"]}, **summaries}
    rows = []
    for name, text in _ROWS.items():
        columns = [_cells(summary.get(name)) for summary in summaries.values()]
        by_layer = isinstance(own.get(name), Sequence)
        for layer, cells in enumerate(zip_longest(*columns, fillvalue="") if name in own else ()):
            label = f"{text}, {layer_name(layer, len(columns[-1]))}" if by_layer else text
            rows.append([label, *cells])
    return Table(["", *summaries], rows)


def cell(value: float | None, digits: int = 3) -> str:
    """A score as text, which is empty if there is none."""
    return "" if value is None else f"{value:.{digits}f}"


def _cells(score: Sequence[float] | float | None) -> list[str]:
    return [cell(value) for value in (score if isinstance(score, Sequence) else [score])]
