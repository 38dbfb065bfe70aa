"""Time-mean errors: the paper's tables, and its sweeps over members and tracers."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cgfilter.evaluation import style
from cgfilter.evaluation.report import Table
from cgfilter.experiments.paper.study import COMPARED, METHODS, Run, Study, StudyResult

PUBLISHED = {
    (22.0, "one_step"): 0.400,
    (22.0, "one_step_correlated"): 0.372,
    (22.0, "multi_step"): 0.291,
    (22.0, "constant_covariance"): 0.303,
    (111.0, "one_step"): 0.137,
    (111.0, "multi_step"): 0.113,
}
"""The lower layer's RMSE by beta and method, as the paper prints it. No result depends on it."""

_KEPT = ("rmse", "rmse_standard_error", "spread", "climatology_rmse")
_LAYERS = ("upper layer", "lower layer")
_BARS = "Bars are two standard errors, from the means of ten blocks of time."

Scores = dict[str, list[float]]


def rmse_tables(study: Study) -> StudyResult:
    """Every method in every regime, beside climatology and the published values."""
    findings = StudyResult({"steps": study.settings.steps, "regimes": []})
    for beta in study.options.betas:
        scores = {method: _scores(study.run(method, flow={"beta": beta})) for method in METHODS}
        climatology = scores["one_step"]["climatology_rmse"]
        rows = [["climatology", *(f"{value:.3f}" for value in climatology), ""]]
        for method, own in scores.items():
            published = PUBLISHED.get((beta, method))
            rows.append(
                [METHODS[method].title, *_cells(own), f"{published:.3f}" if published else ""]
            )
        findings.metrics["regimes"].append({"beta": beta, **scores})
        findings.tables.append(Table([f"RMSE, beta = {beta:g}", *_LAYERS, "paper, lower"], rows))
    findings.notes.append(
        f"The tables by regime come from {study.settings.steps:,} steps, and the paper's from "
        "200,000. After ± stands one standard error, from the means of ten blocks of time."
    )
    return findings


def ensemble_size(study: Study) -> StudyResult:
    """The multi-step filter with more and more members."""
    steps, sizes = study.sweep_steps, sorted(study.options.members)
    baseline = _scores(study.run("one_step", steps=steps))
    points = [_scores(study.run("multi_step", steps=steps, filter={"members": n})) for n in sizes]
    figure, axes = _sweep_panels("members", sizes, baseline)
    for layer, axis in enumerate(axes):
        level, error = baseline["rmse"][layer], 2 * baseline["rmse_standard_error"][layer]
        one_step = METHODS["one_step"]
        axis.axhline(level, color=one_step.colour, ls="--", label=one_step.title)
        axis.axhspan(level - error, level + error, color=one_step.colour, alpha=0.15, lw=0)
        _curve(axis, range(len(sizes)), points, layer, "multi_step", label="multi-step")
    _finish(figure, axes)
    rows = [["one-step", *_cells(baseline)]]
    rows += [[f"multi-step, {n}", *_cells(own)] for n, own in zip(sizes, points, strict=True)]
    return StudyResult(
        {"steps": steps, "members": sizes, "one_step": baseline, "multi_step": points},
        {"ensemble_size": (figure, f"Error against members, over {steps:,} steps. {_BARS}")},
        [Table(["RMSE by members", *_LAYERS], rows)],
    )


def tracer_number(study: Study) -> StudyResult:
    """Both filters with more and more tracers, and with the whole upper layer observed."""
    steps, counts = study.sweep_steps, sorted(study.options.tracer_counts)
    cases: list[dict[str, dict[str, object]]] = [{"tracers": {"count": count}} for count in counts]
    cases.append({"observations": {"kind": "upper_layer"}})
    points = {
        method: [_scores(study.run(method, steps=steps, **case)) for case in cases]
        for method in COMPARED
    }
    labels = [*map(str, counts), "fully observed"]
    figure, axes = _sweep_panels("tracers", labels, points["one_step"][0])
    for layer, axis in enumerate(axes):
        for method, own in points.items():
            _curve(axis, range(len(counts)), own[:-1], layer, method, label=METHODS[method].title)
            _curve(axis, [len(counts)], own[-1:], layer, method)
    _finish(figure, axes)
    header = [
        f"{METHODS[method].title}, {layer}" for method in points for layer in ("upper", "lower")
    ]
    rows = [
        [label, *(cell for own in points.values() for cell in _cells(own[n]))]
        for n, label in enumerate(labels)
    ]
    return StudyResult(
        {"steps": steps, "tracers": [*counts, "upper_layer"], **points},
        {"tracer_number": (figure, f"Error against tracers, over {steps:,} steps. {_BARS}")},
        [Table(["RMSE by tracers", *header], rows)],
    )


def _scores(run: Run) -> Scores:
    return {key: run.metrics[key] for key in _KEPT}


def _cells(scores: Scores) -> list[str]:
    pairs = zip(scores["rmse"], scores["rmse_standard_error"], strict=True)
    return [f"{value:.3f} ± {error:.3f}" for value, error in pairs]


def _sweep_panels(name: str, ticks: Sequence[object], scores: Scores) -> tuple[Figure, np.ndarray]:
    figure, (axes,) = style.panels(1, 2, 4.2, 3.4)
    for axis, title, level in zip(axes, _LAYERS, scores["climatology_rmse"], strict=True):
        axis.axhline(level, color=style.GREY, ls=":", label="climatology")
        axis.set_xticks(range(len(ticks)), [str(tick) for tick in ticks])
        axis.set(title=title, xlabel=name, ylabel=r"RMSE of $\psi$", xlim=(-0.4, len(ticks) - 0.5))
    return figure, axes


def _curve(
    axis: Axes,
    places: Sequence[int],
    points: list[Scores],
    layer: int,
    method: str,
    label: str = "",
) -> None:
    axis.errorbar(
        places,
        [point["rmse"][layer] for point in points],
        [2 * point["rmse_standard_error"][layer] for point in points],
        fmt="s--" if method == "one_step" else "o-",
        color=METHODS[method].colour,
        capsize=3,
        markersize=4,
        label=label,
    )


def _finish(figure: Figure, axes: np.ndarray) -> None:
    for axis in axes:
        axis.set_ylim(0, 1.05 * axis.get_ylim()[1])
    style.legend_above(figure, axes[0])
