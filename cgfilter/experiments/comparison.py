"""The filters that run beside the chosen one, and which of them all did best."""

from collections.abc import Mapping
from dataclasses import replace

from cgfilter.config.filter import FilterSettings
from cgfilter.config.settings import Settings
from cgfilter.core.storable import Tree
from cgfilter.experiments.problems.problem import LayeredProblem, Problem


def applicable(problem: Problem | LayeredProblem) -> list[str]:
    """The shipped filters that can run on `problem`, each a different method."""
    if isinstance(problem, LayeredProblem):
        return list(problem.setup.filters)
    names = ["one_step", "multi_step"] if problem.lower else ["one_step"]
    if problem.lower and not problem.known:
        names.append("constant_covariance")
    return names + (["nonlinear", "ensemble"] if problem.flow is not None else [])


def rivals(
    settings: Settings, options: FilterSettings, problem: Problem | LayeredProblem
) -> list[FilterSettings]:
    """Those of `scores.compare`, with the keys that all filters share."""
    names = settings.scores.compare
    if names is None:
        unchosen = isinstance(problem, LayeredProblem) and not settings.names_a_filter
        names = "all" if unchosen and settings.scores.baseline else []
    shared = replace(options, own={})
    chosen = [shared.choosing(name) for name in (applicable(problem) if names == "all" else names)]
    return [one for one in chosen if one.label != options.label]


def relative_error(summary: Tree) -> float:
    """The error over that of the time mean, averaged over the layers so that each counts alike."""
    pairs = zip(summary["rmse"], summary["climatology_rmse"], strict=True)
    ratios = [error / climate for error, climate in pairs if climate > 0]
    return sum(ratios) / len(ratios) if ratios else 1.0


def verdict(summaries: Mapping[str, Tree]) -> tuple[str, str]:
    """The label of the filter with the least `relative_error`, and a sentence that ranks them."""
    errors = {label: relative_error(summary) for label, summary in summaries.items()}
    ranked = sorted(errors, key=errors.__getitem__)
    listed = ", ".join(f"{label} {errors[label]:.3f}" for label in ranked)
    sentence = f"Error over the time mean's, averaged over the layers: {listed}."
    if len(ranked) > 1:
        winner = f"{ranked[0]} did best." if errors[ranked[0]] < 1 else "None beat the time mean."
        sentence = f"{winner} {sentence}"
    return ranked[0], sentence
