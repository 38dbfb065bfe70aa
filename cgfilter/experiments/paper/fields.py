"""Maps of potential vorticity."""

import math

import torch
from matplotlib.figure import Figure
from torch import Tensor

from cgfilter.evaluation import style
from cgfilter.evaluation.report import layer_name
from cgfilter.experiments.paper.study import COMPARED, METHODS, Study, StudyResult
from cgfilter.experiments.problems.calibrate import build_truth
from cgfilter.flows.modes import Modes

_POINTS = 256
_SATURATED = 0.995  # the quantile of |q| at which the colour scale ends


def regimes(study: Study) -> StudyResult:
    """The spun-up flow of each regime, at full resolution."""
    maps = {}
    for beta in study.options.betas:
        truth = build_truth(study.variant(flow={"beta": beta}))
        modes = truth.solver.modes
        q = truth.flow.potential_vorticity(modes, truth.start("scored"))
        maps[rf"$\beta$ = {beta:g}"] = _on_grid(modes, q)
    caption = "Potential vorticity of the true flow. The regimes share each layer's colour scale."
    return StudyResult(
        {"betas": study.options.betas, "rms": [_rms(field) for field in maps.values()]},
        {"regimes": (_draw(maps), caption)},
    )


def pv_snapshots(study: Study) -> StudyResult:
    """The truth and both posterior means halfway through the record, on the retained modes."""
    flow, modes = build_truth(study.settings).flow, Modes(study.settings.radius)

    def vorticity(psi: object) -> Tensor:
        return _on_grid(modes, flow.potential_vorticity(modes, modes.from_grid(torch.tensor(psi))))

    estimates = {}
    for method in COMPARED:
        posterior = study.run(method).dataset("posterior")
        middle = posterior.isel(time=posterior.sizes["time"] // 2)
        estimates[method] = vorticity(middle.psi_mean.values)
    truth, time = vorticity(middle.psi_truth.values), float(middle.time)
    errors = {method: _rms(field - truth) for method, field in estimates.items()}
    maps = {"truth": truth} | {METHODS[method].title: q for method, q in estimates.items()}
    caption = f"Potential vorticity within radius {modes.radius} at t = {time:g}."
    return StudyResult(
        {"time": time, "rms": _rms(truth), "rmse": errors},
        {"pv_snapshots": (_draw(maps), caption)},
    )


def _on_grid(modes: Modes, coefficients: Tensor) -> Tensor:
    return modes.to_grid(coefficients, max(_POINTS, 2 * modes.radius + 2)).cpu()


def _rms(field: Tensor) -> list[float]:
    return field.square().mean((-2, -1)).sqrt().tolist()


def _draw(maps: dict[str, Tensor]) -> Figure:
    """A column for each field (layer, y, x), and a row with one colour scale for each layer."""
    figure, axes = style.panels(2, len(maps), 2.7 + 1 / len(maps), 2.8, sharex=True, sharey=True)
    ticks = ([-math.pi, 0, math.pi], [r"$-\pi$", "0", r"$\pi$"])
    for layer, row in enumerate(axes):
        limit = max(float(field[layer].abs().quantile(_SATURATED)) for field in maps.values())
        scale = {"cmap": style.DIVERGING, "vmin": -limit, "vmax": limit}
        for axis, (title, field) in zip(row, maps.items(), strict=True):
            image = axis.imshow(
                field[layer].numpy(), origin="lower", extent=[-math.pi, math.pi] * 2, **scale
            )
            axis.set(title=f"{title}, {layer_name(layer, 2)}", xlabel="x", ylabel="y")
            axis.set_xticks(*ticks)
            axis.set_yticks(*ticks)
            axis.label_outer()
        label = f"potential vorticity $q_{layer + 1}$"
        figure.colorbar(image, ax=row, label=label, extend="both", shrink=0.9, pad=0.02)
    return figure
