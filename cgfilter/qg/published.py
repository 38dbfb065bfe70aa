"""The paper's method as it stands: the choices that its experiments and stored runs are made with.

Its results must not change, so nothing here follows the default's improvements.
"""

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.kalman.covariance import CovarianceForm, PerModeCovariance
from cgfilter.flows.modes import Modes
from cgfilter.flows.scales import Scales
from cgfilter.flows.tracers import Tracers
from cgfilter.qg.covariance_choice import DENSE_LIMIT, CovarianceChoice, dense_form, real_size
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.error_map import EvenSpread

_REFRESH = 32  # steps
_PLENTY_PER_MODE = 0.5  # instruments for each mode, from which the covariance is held by mode
_ITERATIONS = 30  # of the fixed point in `_scatter_inflation`
# With two hidden layers the second step takes the paths' roughness for signal, and loses to
# one-step. Tuning chose this factor on qg_three_layer's training stretch.
_DEEP_INFLATION = 64.0


class PublishedChoice(CovarianceChoice):
    """The first step's covariance is dense for few instruments, and otherwise all blocks."""

    def form(self, model: LinearEigenmodeLSM, observation: Tensor) -> CovarianceForm:
        plenty = model.network.evenly_spread(observation, _PLENTY_PER_MODE)
        if not plenty and real_size(model) <= DENSE_LIMIT:
            return dense_form(model)
        if model.network.fixed.instruments:
            return PerModeCovariance(_REFRESH)
        vectors, process = model.eigenmode_process()
        variance, diffusion = (
            linalg.sandwich(vectors, matrix)[:, 0, 0].real.detach().cpu()
            for matrix in (process.stationary()[1], process.diffusion)
        )
        count = float(observation.isfinite().sum(-1).double().mean()) / 2  # two values a tracer
        factor = _scatter_inflation(model.tracers, count, model.modes, variance, diffusion)
        return PerModeCovariance(_REFRESH, inflation=factor)


def adopt(model: LinearEigenmodeLSM) -> None:
    """Give `model` the covariances of the published method, whose spread is even."""
    model.covariance_choice, model.error_map = PublishedChoice(), EvenSpread()


def path_inflation(layers: int) -> float | None:
    """The factor on the variance of sampled paths, in a flow of so many layers; None for 1."""
    return _DEEP_INFLATION if layers > 2 else None


def _scatter_inflation(
    tracers: Tracers, count: float, modes: Modes, variance: Tensor, diffusion: Tensor
) -> float:
    """One factor on the variance of the noise of `count` tracers, for what blocks leave out.

    While a tracer stays in one place relative to the filter's error, the error of all the other
    modes is more noise to it. This is the factor at which that noise and that error agree, for a
    top layer whose modes have this climatological `variance` and `diffusion`, (mode,).
    """
    noise = float(torch.as_tensor(tracers.noise, device="cpu").detach()) ** 2
    k_squared = modes.k_squared
    damping = (diffusion / (2 * variance)).nan_to_num(1.0)
    if tracers.all_legs_long:  # the factor then multiplies the allowance for a long leg too
        noise += Scales.of(modes, variance, damping).diffusion
    velocity_variance = (k_squared * variance).sum()
    sweeping = (k_squared * velocity_variance).sqrt()  # radians of each mode crossed in unit time
    factor = 1.0
    for _ in range(_ITERATIONS):
        # The steady solution of each mode's Riccati equation, and the rate at which it forgets.
        rate = (damping**2 + diffusion * k_squared * count / (factor * noise)).sqrt()
        error = diffusion / (rate + damping)
        # An error of velocity times how long it lasts at a tracer is a diffusion, as the noise is.
        added_noise = float((k_squared * error / (rate + sweeping)).sum())
        factor = 1 + added_noise / noise
    return factor
