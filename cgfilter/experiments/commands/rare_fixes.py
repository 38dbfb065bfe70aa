"""Every filter on tracers that are seen seldom, scored as in arXiv:2603.14115."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from matplotlib.figure import Figure

from cgfilter.config.filter import FilterSettings
from cgfilter.config.schema import parse
from cgfilter.config.settings import Settings
from cgfilter.config.tracers import TracerSettings
from cgfilter.core.errors import InputError, require_count
from cgfilter.core.storable import Tree
from cgfilter.evaluation import style
from cgfilter.evaluation.report import Report, Table, cell, layer_name
from cgfilter.evaluation.scores import Scorer
from cgfilter.experiments.methods import build_filter, filter_class
from cgfilter.experiments.problems.flow import twin_problem
from cgfilter.experiments.problems.problem import Problem
from cgfilter.experiments.problems.twin import paper_flow
from cgfilter.experiments.scored_pass import ScoredPass, assimilate
from cgfilter.io.console import print_table, say
from cgfilter.io.resources import Stopwatch
from cgfilter.io.store.checkpoint import Checkpoint

PUBLISHED = {
    "climatology": [0.870, 0.414],
    "ensemble filter": [0.599, 0.321],
    "LaCGKN": [0.579, 0.310],
}
"""The RMSE of each layer."""

_THEIR_TRACERS = TracerSettings(
    count=64, noise=0.1, convention="reversed", every=20, position_error=0.01
)
_THEIR_STEP = 0.002
_QUICK_FIXES, _QUICK_SKIP = 12, 4


@dataclass(frozen=True)
class _RareFixesOptions:
    """The keys under `experiment`, which conf/experiment/rare_fixes.yaml explains."""

    name: str
    quick: bool
    filters: list[str]
    skip: int

    def __post_init__(self) -> None:
        require_count("experiment.skip", self.skip, 0)
        if not self.filters:
            raise InputError("experiment.filters must name a filter, as in [ensemble].")


def run(settings: Settings, folder: Path) -> Tree:
    """Fill `folder`, and return the metrics."""
    options, watch = parse(_RareFixesOptions, settings.experiment, "experiment."), Stopwatch()
    shared = FilterSettings.of(settings.filter)
    if options.quick:
        steps = min(settings.steps, _QUICK_FIXES * settings.tracers.every)
        settings = replace(settings, steps=steps)
        options = replace(options, skip=min(options.skip, _QUICK_SKIP))
        shared = replace(shared, members=2, ensemble=16, tune=False)
    chosen = [shared.choosing(name) for name in options.filters]
    for one in chosen:
        filter_class(one)  # refuse a wrong one before anything is simulated
    if settings.observations.path is not None or settings.observations.kind != "tracers":
        raise InputError(
            "experiment=rare_fixes simulates its own tracers. Drop it, or observations."
        )
    if (fixes := settings.steps // settings.tracers.every) <= options.skip:
        raise InputError(
            f"The {fixes} fixes are all skipped. Raise steps, or lower experiment.skip."
        )
    settings = replace(settings, scores=replace(settings.scores, skip=options.skip / fixes))
    problem, passes = twin_problem(settings, watch), {}
    for one in chosen:
        method = build_filter(one, settings.numerics, problem)
        checkpoint = Checkpoint.named(folder, one.label)
        passes[one.label] = assimilate(method, problem, settings, one.label, checkpoint)

    scores = {label: _scores(done, fixes) for label, done in passes.items()}
    climatology = _total_rmse(passes[chosen[0].label].scorer, "climatology_rmse")
    notes = [
        *problem.notes,
        f"Each RMSE is one root over space and {fixes - options.skip + 1} fixes, against the whole "
        "stream function. Each row gives the layers, top first.",
    ]
    if _differs(settings, problem):
        notes.append("The published figures are for other settings than these.")
    table = _table(climatology, scores)
    style.save_figure(_figure({k: done.scorer for k, done in passes.items()}), folder, "errors")
    captions = {"errors": "The error on the resolved modes against time."}
    Report("cgfilter: rare fixes", notes, [table], captions).write(folder)
    say("\n".join(notes))
    print_table(*table)
    ours = {"fixes": fixes, "climatology_rmse": climatology, "filters": scores}
    return {**ours, "published_rmse": PUBLISHED, "seconds": watch.seconds}


def _mean_square(scorer: Scorer, name: str) -> torch.Tensor:
    return scorer.tallies[name][scorer.first_scored :].double().square().mean(0)


def _total_rmse(scorer: Scorer, name: str) -> list[float]:
    """The root of the mean square of an error, with the unresolved modes counted as missed."""
    return (_mean_square(scorer, name) + _mean_square(scorer, "unresolved_rms")).sqrt().tolist()


def _scores(done: ScoredPass, fixes: int) -> Tree:
    summary = done.scorer.summary()
    whole = {"rmse": _total_rmse(done.scorer, "rmse"), "resolved_rmse": summary["rmse"]}
    return summary | whole | {"seconds_per_fix": done.seconds / fixes}


def _differs(settings: Settings, problem: Problem) -> bool:
    assert problem.flow is not None
    ours = (settings.tracers, settings.dt, problem.flow.describe())
    others = settings.gauges.any or settings.instruments or settings.observations.holdout
    return bool(others) or ours != (_THEIR_TRACERS, _THEIR_STEP, paper_flow().describe())


def _table(climatology: list[float], scores: dict[str, Tree]) -> Table:
    def layers(values: list[float], digits: int = 3) -> str:
        return ", ".join(cell(value, digits) for value in values)

    rows = [[f"{name}, published", layers(rmse), "", "", ""] for name, rmse in PUBLISHED.items()]
    rows.append(["climatology", layers(climatology), "", "", ""])
    for label, own in scores.items():
        shares = (layers(own[key], 2) for key in ("spread_error_ratio", "coverage_90"))
        rows.append([label, layers(own["rmse"]), *shares, cell(own["seconds_per_fix"])])
    return Table(["", "RMSE", "spread / error", "90% covers", "s a fix"], rows)


def _figure(scorers: dict[str, Scorer]) -> Figure:
    first = next(iter(scorers.values())).tallies
    times, layers = first["time"], first["rmse"].shape[1]
    figure, axes = style.panels(layers, 1, 9, 2.5, sharex=True)
    for layer, axis in enumerate(axes[:, 0]):
        axis.plot(times, first["climatology_rmse"][:, layer], color=style.GREY, label="climatology")
        for label, scorer in scorers.items():
            axis.plot(times, scorer.tallies["rmse"][:, layer], lw=1, label=label)
        axis.set(ylabel=f"rms, {layer_name(layer, layers)}", ylim=(0, None), xmargin=0)
    axes[-1, 0].set_xlabel("time")
    style.legend_above(figure, axes[0, 0], 6)
    return figure
