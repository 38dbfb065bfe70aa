"""One filter on one problem: its baseline, its scores, the output files and the report."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from cgfilter.config.filter import FilterSettings
from cgfilter.config.settings import Settings
from cgfilter.core.errors import CGFilterError
from cgfilter.core.filter import Filter
from cgfilter.core.storable import Tree
from cgfilter.evaluation import figures
from cgfilter.evaluation.datasets import posterior_dataset, series_dataset
from cgfilter.evaluation.layer_figures import flows, layers
from cgfilter.evaluation.report import Report, Table, comparison_table, score_table
from cgfilter.evaluation.style import save_figure
from cgfilter.experiments.advice import score_warnings
from cgfilter.experiments.comparison import rivals, verdict
from cgfilter.experiments.methods import build_filter
from cgfilter.experiments.problems.layered_flow import velocity_maps
from cgfilter.experiments.problems.problem import LayeredProblem, Problem, Task
from cgfilter.experiments.scored_pass import ScoredPass, assimilate
from cgfilter.filters.one_step import OneStepCGDA
from cgfilter.io.console import print_table, say
from cgfilter.io.resources import Stopwatch
from cgfilter.io.store.checkpoint import ChangedError, Checkpoint
from cgfilter.io.store.results import write_dataset

_CAPTIONS = {
    "maps": "The last time. In each layer, all but the spread share one colour scale.",
    "flow": "The model's velocity at the last time. A lower layer is read in the top one's modes.",
    "layers": "Each layer: at the last time if it is a map, or else over the last stored times.",
    "variables": "Hidden variables against time.",
    "errors": "Error and spread against time.",
    "ranks": "The rank histogram: flat for honest error bars, U-shaped for too narrow ones.",
}
_UNEQUAL_LAGS = (
    "The multi-step filters also use later observations. For the same wait in every filter, set "
    "filter.lag and scores.compare=all."
)


def solve(
    settings: Settings,
    options: FilterSettings,
    problem: Problem | LayeredProblem,
    folder: Path,
    watch: Stopwatch,
    tables: Sequence[Table] = (),
) -> Tree:
    """Run the filter and its rivals, score them, and write the files and the report.

    Args:
        settings: The run's.
        options: The chosen filter.
        problem: What every filter is run on.
        folder: The run's.
        watch: Has timed the earlier stages.
        tables: For the report, after the scores.

    Returns:
        The content of metrics.json.
    """
    name = options.label
    for note in problem.notes:
        say(note)
    method = build_filter(options, settings.numerics, problem)
    watch.lap("calibrate")

    def run(label: str, method: Filter) -> ScoredPass:
        return assimilate(method, problem, settings, label, Checkpoint.named(folder, label))

    passes = {name: run(name, method)}
    left_out = []
    others = rivals(settings, options, problem)
    for other in others:
        try:
            passes[other.label] = run(other.label, build_filter(other, settings.numerics, problem))
        except ChangedError:
            raise
        except CGFilterError as error:  # the chosen filter's results must not be lost to it
            left_out.append(f"Warning: {other.label} is left out. {error}")
    scorable = problem.record.holdout is not None or problem.record.has_truth
    wanted = settings.scores.baseline and scorable and "one_step" not in passes
    if wanted and (baseline := _baseline(problem)) is not None:
        passes["one_step"] = run("one_step", baseline)
    # The tables have the chosen filter last.
    summaries = {label: done.scorer.summary() for label, done in reversed(passes.items())}
    metrics = {
        "steps": problem.record.steps,
        "seconds": {**watch.seconds, "assimilate": passes[name].seconds},
        **summaries[name],
    }
    if name != "one_step" and "one_step" in passes:
        metrics["one_step"] = summaries["one_step"]
    findings = [*score_warnings(name, summaries[name], problem), *left_out]
    if others or isinstance(problem, LayeredProblem):
        metrics["filters"] = summaries
        metrics["seconds"] |= {f"assimilate_{n}": passes[n].seconds for n in passes if n != name}
        if problem.record.has_truth:
            metrics["best"], ranking = verdict(summaries)
            findings.insert(0, ranking)
    report = _report(settings, problem, passes, summaries, folder)
    if "best" in metrics:
        report.tables[0] = comparison_table(summaries)
    if isinstance(problem, LayeredProblem) and options.lag is None and "multi_step" in passes:
        findings.append(_UNEQUAL_LAGS)
    report.notes[:0] = findings
    report.tables.extend(tables)
    report.write(folder)
    print_table(*report.tables[0])
    for finding in findings:
        say(finding)
    return metrics


def _baseline(problem: Problem | LayeredProblem) -> Filter | None:
    """The one-step filter with its defaults, if there is one."""
    if isinstance(problem, LayeredProblem):
        return problem.setup.filter("one_step") if "one_step" in problem.setup.filters else None
    return OneStepCGDA(problem.inflated or problem.model, inflation=problem.inflation or 1.0)


def _report(
    settings: Settings,
    problem: Task,
    passes: dict[str, ScoredPass],
    summaries: dict[str, Tree],
    folder: Path,
) -> Report:
    """Write the netCDF files and the figures, and describe them."""
    name = next(iter(passes))
    summary, posterior = summaries[name], posterior_dataset(passes[name].scorer)
    others = {label: series_dataset(done.scorer) for label, done in passes.items()}
    series = others.pop(name)
    write_dataset(folder / "posterior.nc", posterior)
    write_dataset(folder / "series.nc", series)
    drawn = {}
    if isinstance(problem, LayeredProblem):
        drawn = {**_flow_figure(problem, passes[name]), "layers": layers(posterior)}
    if "psi_mean" in posterior:
        drawn["maps"] = figures.maps(posterior)
    else:
        drawn["variables"] = figures.variables(posterior)
    drawn["errors"] = figures.errors(series, name, others)
    if "rank_histogram" in summary:
        drawn["ranks"] = figures.ranks(summary["rank_histogram"])
    for key, figure in drawn.items():
        save_figure(figure, folder, key)
    numerics = (
        "" if isinstance(problem, LayeredProblem) else f" with numerics={settings.numerics.name}"
    )
    took = ", ".join(f"{done.seconds:.1f} s for {label}" for label, done in passes.items())
    notes = [
        *problem.notes,
        f"{problem.record.steps:,} steps{numerics} took {took}. "
        f"The scores leave out the first {settings.scores.skip:.0%}.",
    ]
    if "unresolved_rms" in summary:
        rest = ", ".join(f"{value:.3f}" for value in summary["unresolved_rms"])
        notes.append(
            f"Errors are on the modes within radius {settings.radius}. The rms of the unresolved "
            f"rest, by layer: {rest}."
        )
    captions = {key: _CAPTIONS[key] for key in drawn}
    return Report(f"cgfilter: {name}", notes, [score_table(summaries)], captions)


def _flow_figure(problem: LayeredProblem, done: ScoredPass) -> dict[str, Figure]:
    """The last time of a model in modes, whose coefficients alone show little; else nothing."""
    assert problem.setup.model is not None
    tallies, state = done.scorer.tallies, problem.climatology.mean
    truth, estimate = (tallies[key][-1].to(state) for key in ("snapshot_truth", "snapshot_mean"))
    velocity = velocity_maps(problem.setup.model, truth, estimate)
    return {} if velocity is None else {"flow": flows(velocity)}
