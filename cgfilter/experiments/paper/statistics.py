"""The two linear stochastic models beside the truth: spectra, means, variances and paths."""

from functools import reduce

import torch
from matplotlib.figure import Figure
from torch import Tensor

from cgfilter.core.tensors import like, seeded
from cgfilter.evaluation import style
from cgfilter.evaluation.report import layer_name
from cgfilter.experiments.paper.forecasts import eigenmode_path
from cgfilter.experiments.paper.study import Study, StudyResult
from cgfilter.experiments.problems.calibrate import calibrate
from cgfilter.experiments.problems.flow import build_models
from cgfilter.flows import energy
from cgfilter.flows.modes import Modes
from cgfilter.flows.tracers import Tracers
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.truth import Simulation

_DRAWS = 4000  # from a model's stationary distribution, for its spectra
_THINNING = 10  # steps between the true states that are averaged
_PATH_STEPS = 5000
_CURVES = {
    "truth": ("truth", style.BLACK, "-", ""),
    "independent": ("linear model", style.VERMILION, "--", "s"),
    "correlated": ("linear model, correlated noise", style.SKY, "-.", "o"),
}
_TITLES = ("kinetic energy", "available potential energy", "total energy", "enstrophy")


def spectra(study: Study) -> StudyResult:
    """Time means of the scored flow, against the stationary laws of models fitted on another."""
    steps = study.settings.steps
    simulation = study.true_flow(steps)
    flow, modes = simulation.truth.flow, simulation.modes

    def spectra_of(psi: Tensor) -> Tensor:
        return torch.stack(energy.spectra(flow, modes, psi), -2).double().cpu()

    true = [spectra_of(chunk.psi[:-1:_THINNING]) for chunk in simulation.chunks(steps)]
    curves = {"truth": torch.cat(true).mean(0)}
    for name, model in _models(study, simulation).items():
        law = model.stationary()
        draws = law.sample(_DRAWS, seeded(law.mean, "spectra", study.settings.seed))
        curves[name] = spectra_of(draws.unflatten(-1, (2, -1))).mean(0)
    figure, axes = style.panels(2, 2, 4.2, 3, sharex=True)
    wavenumbers = range(1, modes.radius + 1)
    for n, (axis, title) in enumerate(zip(axes.flat, _TITLES, strict=True)):
        for name, values in curves.items():
            label, colour, line, marker = _CURVES[name]
            look = {"color": colour, "marker": marker, "markersize": 3, "label": label}
            axis.semilogy(wavenumbers, values[n, 1:], line, **look)
        axis.set_ylabel(title)
        axis.locator_params("x", integer=True)
    for axis in axes[1]:
        axis.set_xlabel("wavenumber |k|")
    style.legend_above(figure, axes[0, 0])
    caption = (
        "Spectra of the truth and of both linear models. The last bin lacks the share of the modes "
        "beyond the radius."
    )
    metrics = {
        name: dict(zip(energy.Spectra._fields, values.tolist(), strict=True))
        for name, values in curves.items()
    }
    return StudyResult(metrics, {"spectra": (figure, caption)})


def model_statistics(study: Study) -> StudyResult:
    """Each coefficient's mean and variance, and the paths of two of them."""
    settings, steps = study.settings, study.settings.steps
    simulation = study.true_flow(steps)
    modes, models = simulation.modes, _models(study, simulation)
    moments = {"truth": _moments(simulation, steps)}
    paths = {"truth": simulation.record(min(steps, _PATH_STEPS))}
    for name, model in models.items():
        law = model.stationary()
        moments[name] = (law.mean.view(2, -1).cpu(), law.variance.view(2, -1).cpu())
        start = like(paths["truth"][0], law.mean)
        generator = seeded(start, "paths", name, settings.seed)
        paths[name] = eigenmode_path(model, start, settings.dt, len(paths["truth"]) - 1, generator)
    metrics = {
        name: {
            "rms_of_mean": modes.mean_square(mean).sqrt().tolist(),
            "rms_about_mean": (2 * variance.sum(-1)).sqrt().tolist(),
        }
        for name, (mean, variance) in moments.items()
    }
    of_moments = "Mean and variance of every Fourier coefficient: the linear models against truth."
    of_paths = "Two coefficients from one start: the truth, and a path of each linear model."
    return StudyResult(
        metrics,
        {
            "model_moments": (_draw_moments(moments), of_moments),
            "model_paths": (_draw_paths(paths, modes, settings.dt), of_paths),
        },
    )


def _models(study: Study, simulation: Simulation) -> dict[str, LinearEigenmodeLSM]:
    flow, calibration = simulation.truth.flow, calibrate(study.settings, simulation.truth)
    return {
        name: build_models(study.variant(method), flow, calibration, Tracers())[0]
        for name, method in (("independent", "one_step"), ("correlated", "one_step_correlated"))
    }


def _moments(simulation: Simulation, steps: int) -> tuple[Tensor, Tensor]:
    """The time mean and variance, (layer, mode), without holding the record."""
    parts = (chunk.psi[:-1].to(torch.complex128) for chunk in simulation.chunks(steps))
    sums = (torch.stack([psi.sum(0), (psi * psi.conj()).sum(0)]) for psi in parts)
    mean, square = reduce(torch.add, sums).cpu() / steps
    return mean, square.real - mean.abs().square()


def _draw_moments(moments: dict[str, tuple[Tensor, Tensor]]) -> Figure:
    figure, axes = style.panels(2, 2, 3.9, 3.4)
    parts = {
        name: (torch.view_as_real(mean).flatten(1), variance)
        for name, (mean, variance) in moments.items()
    }
    truth = parts.pop("truth")
    for layer, row in enumerate(axes):
        for n, (axis, what) in enumerate(zip(row, ("mean", "variance"), strict=True)):
            for name, own in parts.items():
                label, colour, _, marker = _CURVES[name]
                look = {"color": colour, "markersize": 3.5, "fillstyle": "none", "label": label}
                axis.plot(truth[n][layer], own[n][layer], marker, **look)
            ends = [float(end) for end in truth[n][layer].aminmax()]
            axis.plot(ends, ends, color=style.BLACK, lw=0.8, label="equal to the truth")
            scale, title = ("linear", "log")[n], layer_name(layer, 2)
            axis.set(xlabel=f"true {what}", ylabel=f"model {what}", title=title)
            axis.set(xscale=scale, yscale=scale)
    style.legend_above(figure, axes[0, 0])
    return figure


def _draw_paths(paths: dict[str, Tensor], modes: Modes, dt: float) -> Figure:
    """The most variable mode, and the most variable one beyond half the radius."""
    variance = paths["truth"][:, 0].var(0).cpu()
    outer = modes.k_squared > modes.radius**2 / 4
    chosen = (int(variance.argmax()), int((variance * outer).argmax()))
    times = torch.arange(len(paths["truth"])) * dt
    figure, axes = style.panels(3, 4, 2.9, 1.8, sharex=True, sharey="col")
    for row, (name, path) in zip(axes, paths.items(), strict=True):
        label, colour, *_ = _CURVES[name]
        for axis, (mode, layer) in zip(row, [(m, n) for m in chosen for n in (0, 1)], strict=True):
            axis.plot(times, path[:, layer, mode].real.cpu(), color=colour, lw=0.6)
            axis.set(xmargin=0, xlabel="time" * (name == "correlated"))
            if name == "truth":
                k = f"({int(modes.kx[mode])}, {int(modes.ky[mode])})"
                axis.set_title(rf"Re $\hat\psi_{layer + 1}$ at k = {k}")
        row[0].set_ylabel(label.replace(", ", ",\n"))
    return figure
