"""One table and one plot from the jobs of a sweep, whether or not all of them finished."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl

from cgfilter.config.schema import parse
from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError, require_choice
from cgfilter.core.storable import Tree
from cgfilter.evaluation import style
from cgfilter.evaluation.report import Report, Table
from cgfilter.experiments.commands.gather_figure import SweepJob, as_text, is_number, sweep_figure
from cgfilter.experiments.runner import finished
from cgfilter.io.console import print_table
from cgfilter.io.store.archive import write_text
from cgfilter.io.store.folder import FAILED, job_folders, leaves, read_config
from cgfilter.io.store.results import FORMAT

_BY_LAYER = ("rmse", "rmse_standard_error", "spread", "crps", "climatology_rmse")
_NET_OF_NOISE, _WITH_NOISE = "holdout_skill_net_of_noise", "holdout_skill_with_noise"
_PLOTTED = (("rmse",), (_NET_OF_NOISE, _WITH_NOISE), ("spread",))  # the first that the jobs have
_TYPED, _DERIVED = "simulation.typed", "simulation.derived"
_NO_EFFECT = ("out", "resume", "cache", "checkpoint_seconds", _TYPED, _DERIVED)


@dataclass(frozen=True)
class _GatherOptions:
    """The keys under `experiment`, which conf/experiment/gather.yaml explains."""

    name: str
    path: str | None
    x: str | None


def run(settings: Settings, folder: Path) -> Tree:
    """Write table.csv, with a row for each job and a column for each setting that varies."""
    options = parse(_GatherOptions, settings.experiment, "experiment.")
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
    plotted = _plotted(scores)
    table_keys = ["job", "status", *varied, *plotted]
    cells = [
        [as_text(row[key], digits=3) if key in plotted else as_text(row[key]) for key in table_keys]
        for row in rows
    ]
    notes = [f"Job {job.name} failed: {job.error}" for job in jobs if job.error]
    report = Report(
        f"cgfilter: the sweep {Path(options.path).name}", notes, [Table(table_keys, cells)]
    )
    if plotted:
        with mpl.rc_context({"text.parse_math": False}):  # a $ in a setting is only a $
            figure = sweep_figure([job for job in jobs if job.scores], varied, options.x, plotted)
            style.save_figure(figure, folder, "sweep", ("png", "pdf"), dpi=200)
        report.figures["sweep"] = "The finished jobs. Bars are two standard errors."
    report.write(folder)
    print_table(table_keys, cells)
    return {"varied": varied, "jobs": rows}


def _plotted(scores: list[str]) -> list[str]:
    """Those of the columns `scores`, such as rmse_1, that are of the first kind in `_PLOTTED`."""
    for names in _PLOTTED:
        if found := [key for key in scores if key.rstrip("0123456789").rstrip("_") in names]:
            return found
    return []


def _read(folder: Path) -> SweepJob:
    job = SweepJob(folder.name)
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
            definition = _WITH_NOISE if "step_seconds" in metrics else _NET_OF_NOISE
            for name in ("holdout_skill", definition):
                job.scores[name] = metrics["holdout_skill"]
        if "assimilate" in metrics.get("seconds", ()):
            job.scores["seconds"] = metrics["seconds"]["assimilate"]
    elif (folder / FAILED).is_file():
        job.status = "failed"
        job.error = (folder / FAILED).read_text(encoding="utf-8", errors="replace").strip()
    return job


def _varied(jobs: list[SweepJob]) -> list[str]:
    """The settings that were swept, without those that a layered model derived from them."""
    configs = [job.settings for job in jobs if job.settings]

    def listed(name: str) -> set[str]:
        lists = (config.get(name) for config in configs)
        return {key for keys in lists if isinstance(keys, list) for key in keys}

    ignored = {*_NO_EFFECT, *listed(_DERIVED) - listed(_TYPED)}
    keys = dict.fromkeys(key for config in configs for key in config if key not in ignored)
    return [key for key in keys if any(c.get(key) != configs[0].get(key) for c in configs)]


def _csv(rows: list[dict[str, object]]) -> str:
    def cell(value: object) -> str:
        """A spreadsheet would run text that begins like a formula."""
        text = as_text(value)
        risky = not is_number(value) and text.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{text}" if risky else text

    stream = io.StringIO()
    lines: list[list[Any]] = [[*rows[0], "format"], *([*row.values(), FORMAT] for row in rows)]
    csv.writer(stream, lineterminator="\n").writerows(map(cell, line) for line in lines)
    return stream.getvalue()
