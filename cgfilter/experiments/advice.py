"""What a run says when its scores show that the filter has failed."""

from cgfilter.core.storable import Tree
from cgfilter.evaluation.report import is_exact
from cgfilter.experiments.problems.problem import LayeredProblem, Problem

_CLEARLY = 2.0  # standard errors by which a filter must be worse than the time mean
_TOO_NARROW = 0.75  # the coverage of 90% intervals below which they mislead


def score_warnings(name: str, summary: Tree, problem: Problem | LayeredProblem) -> list[str]:
    """For the filter `name`: each way in which its `summary` is bad, with what to do about it."""
    if "rmse" not in summary:
        return []
    worse, narrow = [], []  # layers, counted from 1
    for layer, error in enumerate(summary["rmse"]):
        climatology_error = summary["climatology_rmse"][layer]
        margin = _CLEARLY * (summary["rmse_standard_error"][layer] or 0)
        if error > climatology_error + margin:
            worse.append(layer + 1)
        if summary["coverage_90"][layer] < _TOO_NARROW and not is_exact(error, climatology_error):
            narrow.append(layer + 1)
    warnings = []
    if worse:
        fix = _better(name, problem)
        warnings.append(f"Warning: in {_named(worse)}, {name} is worse than the time mean. {fix}")
    if narrow:
        fix = "" if problem.known else " filter.tune=true fits their width."
        if isinstance(problem, LayeredProblem):
            fix = f" {_better(name, problem)}"
        warnings.append(f"Warning: in {_named(narrow)}, the error bars are too narrow.{fix}")
    return warnings


def _named(layers: list[int]) -> str:
    return f"layer{'s' * (len(layers) > 1)} {' and '.join(map(str, layers))}"


def _better(name: str, problem: Problem | LayeredProblem) -> str:
    if isinstance(problem, LayeredProblem):
        more = "Raise filter.ensemble" if name == "ensemble" else "Raise calibration.duration"
        return f"{more}, or try the other filters with scores.compare=all."
    if problem.flow is None:
        other = "" if name == "one_step" else ", or use filter=one_step"
        return f"Check the model's noises against the data{other}."
    if name == "ensemble":
        return "Raise radius or filter.ensemble."
    better = "ensemble" if name == "nonlinear" else "nonlinear or filter=ensemble"
    return f"Use filter={better}, or a larger radius."
