"""One table and one plot from the jobs of a sweep, whether or not all of them finished."""

import csv
import io
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from cgfilter.config.schema import parse
from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError, require_choice
from cgfilter.core.storable import Tree
from cgfilter.evaluation import style
from cgfilter.evaluation.report import Report, Table
from cgfilter.experiments.runner import finished
from cgfilter.io.console import print_table
from cgfilter.io.store.archive import write_text
from cgfilter.io.store.folder import FAILED, job_folders, leaves, read_config
from cgfilter.io.store.results import FORMAT

_BY_LAYER = ("rmse", "rmse_standard_error", "spread", "crps", "climatology_rmse")
_SKILLS = ("holdout_skill_net_of_noise", "holdout_skill_with_noise")
_PLOTTED = (("rmse",), _SKILLS, ("spread",))  # the first that the jobs have
_TYPED, _DERIVED = "simulation.typed", "simulation.derived"
_NO_EFFECT = ("out", "resume", "cache", "checkpoint_seconds", _TYPED, _DERIVED)
_LONGEST_LABEL = 40


@dataclass(frozen=True)
class _Options:
    name: str
    path: str | None
    x: str | None


@dataclass
class _Job:
    name: str
    status: str = "unfinished"
    settings: dict[str, object] = field(default_factory=dict)
    scores: dict[str, float] = field(default_factory=dict)
    error: str = ""


def run(settings: Settings, folder: Path) -> Tree:
    """Write table.csv, with a row for each job and a column for each setting that varies."""
    options = parse(_Options, settings.experiment, "experiment.")
    if options.path is None:
        raise InputError("Name the sweep's folder: experiment=gather experiment.path=DIR.")
    jobs = [_read(job) for job in job_folders(Path(options.path).expanduser())]
    if not jobs:
        raise InputError(f"{options.path} holds no jobs. Give the folder of a sweep made with -m.")
    varied = _varied(jobs)
    if options.x is not None:
        require_choice("experiment.x", options.x, *varied)
    scores = list(dict.fromkeys(key for job in jobs for key in job.scores))
    rows = [
        {"job": job.name, "status": job.status}
        | {key: job.settings.get(key) for key in varied}
        | {key: job.scores.get(key) for key in scores}
        | {"error": job.error}
        for job in jobs
    ]
    write_text(folder / "table.csv", _csv(rows))
    named = (
        [k for k in scores if k.rstrip("0123456789").rstrip("_") in names] for names in _PLOTTED
    )
    plotted: list[str] = next(filter(None, named), [])
    table_keys = ["job", "status", *varied, *plotted]
    cells = [[_text(row[key], 3 if key in plotted else 12) for key in table_keys] for row in rows]
    notes = [f"Job {job.name} failed: {job.error}" for job in jobs if job.error]
    report = Report(
        f"cgfilter: the sweep {Path(options.path).name}", notes, [Table(table_keys, cells)]
    )
    if plotted:
        with mpl.rc_context({"text.parse_math": False}):  # a $ in a setting is only a $
            figure = _plot([job for job in jobs if job.scores], varied, options.x, plotted)
            style.save_figure(figure, folder, "sweep", ("png", "pdf"), dpi=200)
        report.figures["sweep"] = "The finished jobs. Bars are two standard errors."
    report.write(folder)
    print_table(table_keys, cells)
    return {"varied": varied, "jobs": rows}


def _read(folder: Path) -> _Job:
    job = _Job(folder.name)
    try:
        job.settings = dict(leaves(read_config(folder)))
        metrics = finished(folder)
    except InputError as error:
        job.status, job.error = "failed", str(error)
        return job
    if metrics is not None:
        job.status = "done"
        for name in _BY_LAYER:
            job.scores |= {f"{name}_{n}": v for n, v in enumerate(metrics.get(name, ()), 1)}
        if metrics.get("holdout_skill") is not None:
            # That key has two definitions. Only runs on real tracks have a step in seconds.
            for name in ("holdout_skill", _SKILLS["step_seconds" in metrics]):
                job.scores[name] = metrics["holdout_skill"]
        if "assimilate" in metrics.get("seconds", ()):
            job.scores["seconds"] = metrics["seconds"]["assimilate"]
    elif (folder / FAILED).is_file():
        job.status = "failed"
        job.error = (folder / FAILED).read_text(encoding="utf-8", errors="replace").strip()
    return job


def _varied(jobs: list[_Job]) -> list[str]:
    """The settings that were swept, without those that a layered model derived from them."""
    configs = [job.settings for job in jobs if job.settings]

    def listed(name: str) -> set[str]:
        lists = (config.get(name) for config in configs)
        return {key for keys in lists if isinstance(keys, list) for key in keys}

    ignored = {*_NO_EFFECT, *listed(_DERIVED) - listed(_TYPED)}
    keys = dict.fromkeys(key for config in configs for key in config if key not in ignored)
    return [key for key in keys if any(c.get(key) != configs[0].get(key) for c in configs)]


def _text(value: object, digits: int = 12) -> str:
    return (
        "" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else str(value)
    )


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _csv(rows: list[dict[str, object]]) -> str:
    def cell(value: object) -> str:
        """A spreadsheet would run text that begins like a formula."""
        text = _text(value)
        risky = not _is_number(value) and text.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{text}" if risky else text

    stream = io.StringIO()
    lines: list[list[Any]] = [[*rows[0], "format"], *([*row.values(), FORMAT] for row in rows)]
    csv.writer(stream, lineterminator="\n").writerows(map(cell, line) for line in lines)
    return stream.getvalue()


def _plot(jobs: list[_Job], varied: list[str], x: str | None, scores: list[str]) -> Figure:
    """A panel for each score against `x`, with a line for each value of the other settings."""

    def values(key: str) -> list[Any]:
        return [job.settings.get(key, job.name if key == "job" else None) for job in jobs]

    def suitability(key: str) -> tuple[bool, bool, int]:
        return key != "seed", all(map(_is_number, values(key))), len(set(map(str, values(key))))

    x = x or max(varied, key=suitability, default="job")
    places, numeric = values(x), all(map(_is_number, values(x)))
    ticks: list[Any] = sorted(set(places)) if numeric else list(dict.fromkeys(map(_text, places)))
    lines: dict[str, list[tuple[float, _Job]]] = {}
    for job, place in zip(jobs, places, strict=True):
        label = ", ".join(f"{key}={_short(job.settings.get(key))}" for key in varied if key != x)
        lines.setdefault(label, []).append((place if numeric else ticks.index(_text(place)), job))
    figure, (axes,) = style.panels(1, len(scores), max(4.2, 7 / len(scores)), 3.8)
    for axis, score in zip(axes, scores, strict=True):
        error = score.replace("rmse", "rmse_standard_error") if "rmse" in score else ""
        for (label, points), colour, marker in zip(
            lines.items(), cycle(style.CYCLE), cycle("os^vD")
        ):
            kept = sorted((p for p in points if score in p[1].scores), key=lambda point: point[0])
            axis.errorbar(
                [place for place, _ in kept],
                [job.scores[score] for _, job in kept],
                [2 * job.scores.get(error, 0.0) for _, job in kept],
                fmt=marker + "-" * numeric,
                color=colour,
                capsize=3,
                label=label,
            )
        if not numeric:
            axis.set_xticks(range(len(ticks)), map(_short, ticks), rotation=20, ha="right")
        elif ticks[0] > 0 and ticks[-1] >= 8 * ticks[0]:
            axis.set_xscale("log")
            axis.set_xticks(ticks, [_text(tick, 3) for tick in ticks])
            axis.set_xticks([], minor=True)
        name, _, layer = score.rpartition("_")
        axis.set(xlabel=x, ylabel=f"{name}, layer {layer}" if layer.isdecimal() else score)
    if len(lines) > 1:
        style.legend_above(figure, axes[0], 2)
    return figure


def _short(value: object) -> str:
    text = _text(value)
    return text if len(text) <= _LONGEST_LABEL else "…" + text[-_LONGEST_LABEL:]
