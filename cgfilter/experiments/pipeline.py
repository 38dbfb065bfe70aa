"""One filter on one problem: its baseline, its scores, the output files and the report."""

from collections.abc import Sequence
from pathlib import Path

from cgfilter.config.filter import FilterSettings
from cgfilter.config.settings import Settings
from cgfilter.core.storable import Tree
from cgfilter.evaluation import figures
from cgfilter.evaluation.datasets import posterior_dataset, series_dataset
from cgfilter.evaluation.report import Report, Table, score_table
from cgfilter.evaluation.style import save_figure
from cgfilter.experiments.advice import score_warnings
from cgfilter.experiments.methods import build_filter
from cgfilter.experiments.problems.problem import Problem
from cgfilter.experiments.scored_pass import Pass, assimilate
from cgfilter.filters.one_step import OneStepCGDA
from cgfilter.io.console import print_table, say
from cgfilter.io.resources import Stopwatch
from cgfilter.io.store.checkpoint import Checkpoint
from cgfilter.io.store.results import write_dataset

_CAPTIONS = {
    "maps": "The last time. In each layer, all but the spread share one colour scale.",
    "variables": "Hidden variables against time.",
    "errors": "Error and spread against time.",
    "ranks": "The rank histogram: flat for honest error bars, U-shaped for too narrow ones.",
}


def solve(
    settings: Settings,
    options: FilterSettings,
    problem: Problem,
    folder: Path,
    watch: Stopwatch,
    tables: Sequence[Table] = (),
) -> Tree:
    """Assimilate, score and report. `tables` follow the scores in the report."""
    name = options.label
    for note in problem.notes:
        say(note)
    methods = {name: build_filter(options, settings.numerics, problem)}
    watch.lap("calibrate")
    scorable = problem.record.holdout is not None or problem.record.has_truth
    if settings.scores.baseline and scorable and name != "one_step":
        methods["one_step"] = OneStepCGDA(problem.model, inflation=problem.inflation or 1.0)
    passes = {
        label: assimilate(method, problem, settings, label, Checkpoint.named(folder, label))
        for label, method in methods.items()
    }
    summaries = {label: done.scorer.summary() for label, done in reversed(passes.items())}
    report = _report(settings, problem, passes, summaries, folder)
    warnings = score_warnings(name, summaries[name], problem)
    report.notes[:0] = warnings
    report.tables.extend(tables)
    report.write(folder)
    print_table(*report.tables[0])
    for warning in warnings:
        say(warning)
    metrics = {
        "steps": problem.record.steps,
        "seconds": {**watch.seconds, "assimilate": passes[name].seconds},
        **summaries[name],
    }
    return metrics | ({"one_step": summaries["one_step"]} if len(passes) > 1 else {})


def _report(
    settings: Settings,
    problem: Problem,
    passes: dict[str, Pass],
    summaries: dict[str, Tree],
    folder: Path,
) -> Report:
    """Write the netCDF files and the figures, and describe them."""
    name = next(iter(passes))
    summary, posterior = summaries[name], posterior_dataset(passes[name].scorer)
    series, *baseline = (series_dataset(done.scorer) for done in passes.values())
    write_dataset(folder / "posterior.nc", posterior)
    write_dataset(folder / "series.nc", series)
    state = figures.maps if "psi_mean" in posterior else figures.variables
    drawn = {
        state.__name__: state(posterior),
        "errors": figures.errors(series, name, baseline[0] if baseline else None),
    }
    if "rank_histogram" in summary:
        drawn["ranks"] = figures.ranks(summary["rank_histogram"])
    for key, figure in drawn.items():
        save_figure(figure, folder, key)
    notes = [
        *problem.notes,
        f"{problem.record.steps:,} steps with numerics={settings.numerics.name} took "
        f"{passes[name].seconds:.1f} s. The scores leave out the first {settings.scores.skip:.0%}.",
    ]
    if "unresolved_rms" in summary:
        rest = ", ".join(f"{value:.3f}" for value in summary["unresolved_rms"])
        notes.append(
            f"Errors are on the modes within radius {settings.radius}. The rms of the unresolved "
            f"rest, by layer: {rest}."
        )
    captions = {key: _CAPTIONS[key] for key in drawn}
    return Report(f"cgfilter: {name}", notes, [score_table(summaries)], captions)
