"""One page with a run's scores and pictures. Whatever goes on it is escaped."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import jinja2
from markupsafe import Markup

from cgfilter.io.store.archive import write_text

_ROUNDING = 1e-5  # of the time mean's error: about a hundred last digits of float32
_ROWS = {
    "rmse": "RMSE",
    "spread": "spread",
    "crps": "CRPS",
    "spread_error_ratio": "spread / error",
    "coverage_90": "90% interval covers",
    "holdout_skill": "holdout skill",
}


def layer_name(layer: int, layers: int) -> str:
    """A layer in words."""
    if layers == 2:
        return ("upper layer", "lower layer")[layer]
    return "state" if layers == 1 else f"layer {layer + 1}"


class Table(NamedTuple):
    """Cells of text."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass
class Report:
    """`figures` maps the name of each file in figures/ to its caption.

    A page with a `lead`, which is HTML, opens with that and the tables, and holds its figures
    within itself, so that it can be sent on as one file.
    """

    title: str
    notes: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    figures: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    lead: Markup | None = None

    def html(self, folder: Path = Path()) -> str:
        """The page of the run in `folder`."""

        def picture(name: str) -> str:
            if self.lead is None:
                return f"figures/{quote(name)}.png"
            content = (folder / "figures" / f"{name}.png").read_bytes()
            return f"data:image/png;base64,{base64.b64encode(content).decode()}"

        source = files("cgfilter.evaluation").joinpath("report.html").read_text(encoding="utf-8")
        return jinja2.Template(source, autoescape=True).render(report=self, picture=picture)

    def write(self, folder: Path) -> None:
        """Write the page as `folder`/report.html."""
        write_text(folder / "report.html", self.html(folder))


def score_table(summaries: Mapping[str, Mapping[str, Sequence[float] | float | None]]) -> Table:
    """Each method's scores, beside climatology's error where the truth is known.

    Args:
        summaries: `Scorer.summary` by label. The last is the run's own, which decides the rows.
    """
    own = list(summaries.values())[-1]
    if "climatology_rmse" in own:
        summaries = {"climatology": {"rmse": own["climatology_rmse"]}, **summaries}
    rows = []
    for name, text in _ROWS.items():
        if name not in own:
            continue
        columns = [_cells(summary.get(name)) for summary in summaries.values()]
        by_layer = isinstance(own[name], Sequence)
        for layer, cells in enumerate(zip_longest(*columns, fillvalue="")):
            label = f"{text}, {layer_name(layer, len(columns[-1]))}" if by_layer else text
            rows.append([label, *cells])
    return Table(["", *summaries], rows)


def comparison_table(summaries: Mapping[str, Mapping[str, Sequence[float]]]) -> Table:
    """A row for the time mean and for each method, in each layer. It needs a known truth."""
    climatology = next(iter(summaries.values()))["climatology_rmse"]
    header = ["", "RMSE", "relative", "spread/error", "90% covers", "CRPS"]
    rows = []
    for layer, climatology_error in enumerate(climatology):
        if len(climatology) > 1:
            rows.append([layer_name(layer, len(climatology)).capitalize()])
        rows.append(["time mean", _significant(climatology_error)])
        for label, own in summaries.items():
            error = own["rmse"][layer]
            if is_exact(error, climatology_error):
                rows.append([label, "exact"])
                continue
            relative = cell(error / climatology_error if climatology_error else None)
            spread = cell(own["spread_error_ratio"][layer], 2)
            coverage = cell(own["coverage_90"][layer], 2)
            crps = _significant(own["crps"][layer])
            rows.append([label, _significant(error), relative, spread, coverage, crps])
    return Table(header, [row + [""] * (len(header) - len(row)) for row in rows])


def is_exact(error: float, climatology_error: float) -> bool:
    """Whether an error is only rounding, against which no error bars can be judged."""
    return error <= _ROUNDING * climatology_error


def _significant(value: float) -> str:
    """Three significant figures, since a model's units may be any."""
    return f"{value:#.3g}".rstrip(".")


def cell(value: float | None, digits: int = 3) -> str:
    """A score as text, which is empty if there is none."""
    return "" if value is None else f"{value:.{digits}f}"


def _cells(score: Sequence[float] | float | None) -> list[str]:
    return [cell(value) for value in (score if isinstance(score, Sequence) else [score])]
