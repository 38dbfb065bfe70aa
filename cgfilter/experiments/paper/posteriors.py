"""A search of the multi-step posterior for nearly Gaussian, bimodal and skewed marginals."""

import math
from typing import NamedTuple

import torch
from matplotlib.axes import Axes
from torch import Tensor

from cgfilter.core.gaussian import Marginal
from cgfilter.core.posterior import Estimate
from cgfilter.core.tensors import derive_seed, like
from cgfilter.evaluation import style
from cgfilter.experiments.paper.study import COMPARED, METHODS, Study, StudyResult
from cgfilter.experiments.problems.flow import twin_problem
from cgfilter.flows.modes import Modes
from cgfilter.io.resources import Stopwatch

_STEPS = 1000
_TIMES = 20  # looked at, in the last three quarters of those steps
_SIDE = 16  # points along each side of the domain
_REACH, _SAMPLES = 4.0, 161  # standard deviations over which a density is sampled, and how often


class Shape(NamedTuple):
    """How each marginal departs from the Gaussian with its mean and variance, (point,)."""

    distance: Tensor
    """In total variation."""
    dip: Tensor
    """The depth of its deepest valley, over the height of its highest peak; 0 if unimodal."""
    skewness: Tensor
    peaks: Tensor
    """The number of local maxima of its density."""


def shape(marginal: Marginal) -> Shape:
    """The measures by which points are chosen."""
    mean, deviation = marginal.mean, marginal.variance.sqrt()
    z = like(torch.linspace(-_REACH, _REACH, _SAMPLES), mean)[:, None]
    density = marginal.density(mean + deviation * z) * deviation
    gaussian = torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
    # A valley is as deep as the lower of the highest peaks on its two sides.
    highest_to_left = density.cummax(0).values
    highest_to_right = density.flip(0).cummax(0).values.flip(0)
    valley_depth = torch.minimum(highest_to_left, highest_to_right) - density
    # A Gaussian whose mean is d from the mixture's has the third moment d^3 + 3 d s^2 about that.
    offsets = marginal.means - mean
    third_moment = (offsets**3 + 3 * offsets * marginal.deviations.square()).mean(0)
    is_peak = (density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:])
    return Shape(
        distance=torch.trapezoid((density - gaussian).abs(), z, dim=0) / 2,
        dip=valley_depth.amax(0) / density.amax(0),
        skewness=third_moment / deviation**3,
        peaks=is_peak.sum(0),
    )


def posterior_pdfs(study: Study) -> StudyResult:
    """The most Gaussian, most bimodal and most skewed marginal of the lower layer."""
    places, truth, marginals = _marginals(study)
    shapes = shape(marginals["multi_step"])
    bimodal, several = shapes.peaks == 2, int((shapes.peaks > 1).sum())
    chosen = {"nearly Gaussian": int(shapes.distance.argmin())}
    if bimodal.any():
        chosen["bimodal"] = int((shapes.dip * bimodal).argmax())
    chosen["skewed"] = int((shapes.skewness.abs() * (shapes.peaks == 1)).argmax())
    figure, (axes,) = style.panels(1, len(chosen), 3.5, 3.3, sharey=True)
    cases = {}
    for axis, (case, n) in zip(axes, chosen.items(), strict=True):
        time, x, y = places[n].tolist()
        own = {m: Marginal(law.means[:, n], law.deviations[:, n]) for m, law in marginals.items()}
        _draw(axis, own, float(truth[n]))
        axis.set_title(f"{case}\n(x, y) = ({x:.2f}, {y:.2f}), t = {time:g}", fontsize="medium")
        measures = {name: float(values[n]) for name, values in shapes._asdict().items()}
        cases[case] = {"time": time, "x": x, "y": y, **measures}
    axes[0].set(ylabel="probability density", ylim=(0, None))
    style.legend_above(figure, axes[0])
    caption = (
        f"Posterior densities of the lower layer: the extremes among {len(places):,} places and "
        f"times, of which {several:,} had more than one peak."
    )
    return StudyResult(
        {"searched": len(places), "with_several_peaks": several, "cases": cases},
        {"posterior_pdfs": (figure, caption)},
    )


def _marginals(study: Study) -> tuple[Tensor, Tensor, dict[str, Marginal]]:
    """Rows (t, x, y), the true value at each, and each method's marginals there."""
    steps = min(_STEPS, study.settings.steps)
    spacing = math.ceil(0.75 * steps / _TIMES)
    indices = sorted(range(steps, steps // 4, -spacing))  # counted back, to end on the last step
    problem = twin_problem(study.variant(steps=steps), Stopwatch())
    observations, states = problem.record.whole()
    assert states is not None
    axis = torch.linspace(-math.pi, math.pi, _SIDE + 1, dtype=torch.float64)[:-1]
    x, y = torch.cartesian_prod(axis, axis).T
    weights = like(Modes(study.settings.radius).point_weights(x, y, 1, 2), states)  # lower layer

    def marginals(method: str) -> Marginal:
        settings, found = study.settings, []

        def look(estimate: Estimate) -> None:
            if estimate.index in indices:
                found.append(estimate.distribution.marginal(weights))

        study.filter(problem, method, steps=steps).run(
            observations,
            problem.prior(settings.initial),
            every=steps,
            generator=torch.Generator().manual_seed(derive_seed("filter", settings.seed)),
            callback=look,
        )
        means, deviations = [law.means for law in found], [law.deviations for law in found]
        return Marginal(torch.cat(means, -1).cpu(), torch.cat(deviations, -1).cpu())

    places = torch.cartesian_prod(observations.times[indices], axis, axis)
    truth = (states[indices] @ weights.T).real.flatten()
    return places, truth, {method: marginals(method) for method in COMPARED}


def _draw(axis: Axes, marginals: dict[str, Marginal], truth: float) -> None:
    ends = [float(law.quantile(level)) for law in marginals.values() for level in (1e-3, 0.999)]
    values = torch.linspace(min(*ends, truth), max(*ends, truth), 400)
    for method, law in marginals.items():
        title, colour, *_ = METHODS[method]
        line = "--" if method == "one_step" else "-"
        axis.plot(values, law.density(values), line, color=colour, label=title)
    axis.axvline(truth, color=style.BLACK, lw=1, label="truth")
    axis.set_xlabel(r"$\psi_2$")
