"""Forecasts of the four flow models from the true state, without observations."""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Tensor

from cgfilter.core.equations import clock
from cgfilter.core.errors import NumericalError
from cgfilter.core.tensors import like, normal, seeded, to_complex
from cgfilter.evaluation import style
from cgfilter.evaluation.report import Table, layer_name
from cgfilter.experiments.paper.study import Study, StudyResult
from cgfilter.experiments.problems.calibrate import calibrate
from cgfilter.experiments.problems.flow import build_models
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.tracers import Tracers
from cgfilter.qg.conditional import QGConditionalGaussian
from cgfilter.qg.eigenmode import LinearEigenmodeLSM

_STARTS = 16  # times of the true flow that forecasts begin at
_TALLEST = 3  # the top of a panel, in errors of climatology
_LEAD = 250  # steps
_REPORTED = 10  # leads that the metrics keep
_MODELS = {
    "bare_linear": ("linear, bare", style.VERMILION, "-"),
    "linear_stochastic": ("linear, calibrated", style.VERMILION, "--"),
    "bare_conditional": ("conditional Gaussian, bare", style.BLUE, "-"),
    "conditional_stochastic": ("conditional Gaussian, calibrated", style.BLUE, "--"),
}


def free_forecasts(study: Study) -> StudyResult:
    """The error against lead time, averaged over starts. A stochastic model draws one path each."""
    settings, lead = study.settings, min(_LEAD, study.settings.steps // 2)
    simulation = study.true_flow(study.sweep_steps + lead)
    flow, modes, dt = simulation.truth.flow, simulation.modes, settings.dt
    calibration = calibrate(settings, simulation.truth)
    linear, (conditional,) = build_models(study.variant(), flow, calibration, Tracers())
    record = like(simulation.record(study.sweep_steps + lead), calibration.mean)
    starts = torch.linspace(0, study.sweep_steps - 1, _STARTS).long().unique()
    truth = record[starts + torch.arange(lead + 1)[:, None]]  # (lead, start, layer, mode)
    psi, generator = truth[0], seeded(truth, "forecasts", settings.seed)
    paths = {
        "bare_linear": linear_path(flow, modes, psi, dt),
        "linear_stochastic": iter(eigenmode_path(linear, psi, dt, lead, generator)),
        "bare_conditional": conditional_path(QGConditionalGaussian(flow, modes, 1.0, 1.0), psi, dt),
        "conditional_stochastic": conditional_path(conditional, psi, dt, generator),
    }

    def error(path: Tensor) -> Tensor:
        return modes.mean_square(path - truth).sqrt().mean(1).cpu()

    errors = {name: error(torch.stack(list(islice(p, lead + 1)))) for name, p in paths.items()}
    if not all(bool(values.isfinite().all()) for values in errors.values()):
        raise NumericalError(f"A free forecast blew up with dt={dt:g}. Use a smaller dt.")
    climatology, times = error(calibration.mean), torch.arange(lead + 1, dtype=torch.float64) * dt
    figure, (axes,) = style.panels(1, 2, 4.4, 3.6)
    for layer, axis in enumerate(axes):
        for name, (title, colour, line) in _MODELS.items():
            axis.plot(times, errors[name][:, layer], line, color=colour, label=title)
        axis.plot(times, climatology[:, layer], ":", color=style.GREY, label="climatology")
        axis.set(title=layer_name(layer, 2), xlabel="lead time", ylabel=r"RMSE of $\psi$")
        # The bare linear model may be unstable, and must not flatten the rest.
        top = min(axis.get_ylim()[1], _TALLEST * float(climatology[:, layer].mean()))
        axis.set(xmargin=0, ylim=(0, top))
    style.legend_above(figure, axes[0], 3)
    kept = torch.linspace(0, lead, _REPORTED + 1)[1:].ceil().long().unique()
    tabulated = kept[[0, len(kept) // 2 - 1, -1]]
    rows = [
        [_MODELS[name][0], *(f"{value:.3f}" for value in values[tabulated, 1])]
        for name, values in errors.items()
    ]
    caption = f"Error of forecasts from the true state, averaged over {len(starts)} starts."
    return StudyResult(
        {"starts": len(starts), "lead": times[kept].tolist()}
        | {name: values[kept].tolist() for name, values in errors.items()},
        {"free_forecasts": (figure, caption)},
        [Table(["Forecast RMSE, lower layer", *(f"lead {t:g}" for t in times[tabulated])], rows)],
    )


def linear_path(flow: QGFlow, modes: Modes, psi: Tensor, dt: float) -> Iterator[Tensor]:
    """The flow's equations without their Jacobians, from `psi` (..., layer, mode) on."""
    operator, forcing, _ = (like(part, psi) for part in flow.linear_terms(modes))
    while True:
        yield psi
        psi = _runge_kutta(
            lambda p: torch.einsum("kij,...jk->...ik", operator, p) + forcing, psi, dt
        )


def conditional_path(
    model: QGConditionalGaussian, psi: Tensor, dt: float, generator: torch.Generator | None = None
) -> Iterator[Tensor]:
    """Both layers of the conditional Gaussian model: with its noise, if there is a generator.

    `model.simulate` would advance the upper layer by Euler steps, which amplify its waves.
    """
    t = clock(0.0)

    def drift(state: Tensor) -> Tensor:
        u1, u2 = state.unbind(-2)
        return torch.stack([model.observed_drift(u1, u2, t), model.hidden_drift(u1, u2, t)], -2)

    # The real and the imaginary part share the variance sigma^2 dt.
    amplitudes = like(torch.stack([model.sigma1, model.sigma2]), psi) * math.sqrt(dt / 2)
    while True:
        yield psi
        psi = _runge_kutta(drift, psi, dt)
        if generator is not None:
            noise = normal((*psi.shape[:-1], 2 * psi.shape[-1]), psi, generator)
            psi = psi + amplitudes * to_complex(noise)


def eigenmode_path(
    model: LinearEigenmodeLSM, psi: Tensor, dt: float, steps: int, generator: torch.Generator
) -> Tensor:
    """A path of the linear stochastic model from `psi`, (time, ..., layer, mode)."""
    times = torch.arange(steps + 1, dtype=torch.float64) * dt
    tracer = psi.real.new_zeros(2)  # the model needs one to observe, whose path is not used
    _, path = model.simulate(tracer, psi.flatten(-2), times, generator)
    return path.unflatten(-1, psi.shape[-2:])


def _runge_kutta(drift: Callable[[Tensor], Tensor], state: Tensor, dt: float) -> Tensor:
    """One step of the classical fourth-order method."""
    k1 = drift(state)
    k2 = drift(state + dt / 2 * k1)
    k3 = drift(state + dt / 2 * k2)
    k4 = drift(state + dt * k3)
    return state + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
