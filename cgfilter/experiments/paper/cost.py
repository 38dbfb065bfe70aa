"""The time that a step of each filter takes."""

import time
from collections.abc import Sequence

import torch

from cgfilter.core.filter import Filter
from cgfilter.evaluation import style
from cgfilter.evaluation.report import Table
from cgfilter.experiments.paper.study import METHODS, Study, StudyResult
from cgfilter.experiments.problems.flow import twin_problem
from cgfilter.filters.constant_covariance import ConstantCovarianceCGDA
from cgfilter.filters.one_step import OneStepCGDA
from cgfilter.io.console import say
from cgfilter.io.resources import Stopwatch

# The paper times 10 steps. So few would show nothing of `fast` but its start.
_STEPS = {"fast": 200, "exact": 10}
_FIT_STEPS = 20  # the values of a constant covariance do not change its cost
_MEMBERS = 2  # against the radius, as in the paper
_MARKERS = {"one_step": "s", "multi_step": "o", "constant_covariance": "^"}

Timings = dict[str, dict[str, dict[str, float]]]
"""Seconds per step by numerics, method and clock."""


def cost_radius(study: Study) -> StudyResult:
    """Against the radius, with two members."""
    largest = study.settings.radius
    radii = sorted({radius for radius in study.options.radii if radius < largest} | {largest})
    timings = [_timings(study, radius, _MEMBERS) for radius in radii]
    return _findings("cost_radius", "radius", radii, timings, f"with {_MEMBERS} members")


def cost_ensemble(study: Study) -> StudyResult:
    """Against the number of members."""
    radius, sizes = study.settings.radius, sorted(study.options.members)
    timings = [_timings(study, radius, members) for members in sizes]
    return _findings("cost_ensemble", "members", sizes, timings, f"at radius {radius}")


def _timings(study: Study, radius: int, members: int) -> Timings:
    say(f"Timing radius {radius} with {members} members.")
    sizes: dict[str, object] = {
        "radius": radius,
        "steps": min(_STEPS["fast"], study.settings.steps),
        "filter": {"members": members},
        "calibration": {"filter_steps": _FIT_STEPS},
    }
    settings = study.variant("multi_step", **sizes)
    problem = twin_problem(settings, Stopwatch())
    observations, prior = problem.record.whole()[0], problem.prior(settings.initial)

    def build(method: str, numerics: str) -> Filter:
        return study.filter(problem, method, numerics={"name": numerics}, **sizes)

    def per_step(method: Filter, steps: int) -> dict[str, float]:
        record = observations[: steps + 1]
        wall, cpu = time.perf_counter(), time.process_time()
        method.run(record, prior, every=steps)  # it ends by waiting for the device
        steps = len(record) - 1
        return {
            "wall": (time.perf_counter() - wall) / steps,
            "cpu": (time.process_time() - cpu) / steps,
        }

    fitted, timings = build("constant_covariance", "fast"), {}
    assert isinstance(fitted, ConstantCovarianceCGDA)
    per_step(fitted, 1)  # builds the models' tables
    for numerics, steps in _STEPS.items():
        first = build("one_step", numerics)
        assert isinstance(first, OneStepCGDA)
        methods: dict[str, Filter] = {
            "one_step": first,
            "multi_step": build("multi_step", numerics),
            "constant_covariance": ConstantCovarianceCGDA(
                first, fitted.models, members=members, covariance=fitted.covariances
            ),
        }
        timings[numerics] = {name: per_step(method, steps) for name, method in methods.items()}
    return timings


def _findings(
    name: str, varied: str, values: Sequence[int], timings: Sequence[Timings], fixed: str
) -> StudyResult:
    figure, (axes,) = style.panels(1, 2, 4.2, 3.6, sharey=True)
    rows = []
    for axis, numerics in zip(axes, _STEPS, strict=True):
        for method, marker in _MARKERS.items():
            title, colour, *_ = METHODS[method]
            costs = [1000 * timing[numerics][method]["wall"] for timing in timings]
            axis.loglog(values, costs, marker=marker, markersize=4, color=colour, label=title)
            rows.append([f"{title}, {numerics}", *(f"{cost:.1f}" for cost in costs)])
        axis.set_xticks(values, [str(value) for value in values])
        axis.set_xticks([], minor=True)
        axis.set(title=f"numerics={numerics}", xlabel=varied)
        axis.grid(axis="y", color="0.9")
    axes[0].set_ylabel("wall time per step (ms)")
    style.legend_above(figure, axes[0])
    threads = torch.get_num_threads()
    caption = f"Time per step {fixed}, the first step included. CPU threads: {threads}."
    return StudyResult(
        {varied: list(values), "threads": threads, "seconds_per_step": list(timings)},
        {name: (figure, caption)},
        [Table([f"ms per step, by {varied}", *map(str, values)], rows)],
    )
