"""The conditional Gaussian approximation of layered quasi-geostrophic flow."""

import copy
from functools import partial

import torch
from torch import Tensor

from cgfilter.core.equations import Coefficients
from cgfilter.core.errors import InputError, require_count
from cgfilter.core.kalman.covariance import CovarianceForm, DenseCovariance, PerModeCovariance
from cgfilter.core.kalman.scheme import DENSE, Scheme
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.model import SMALL, ConditionalGaussianModel
from cgfilter.core.observations import Step
from cgfilter.core.tensors import (
    ArrayLike,
    Tables,
    as_floating,
    like,
    to_real,
    trainable,
)
from cgfilter.filters.multi_step.sampled_paths import Allowance, for_paths
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.qg import rough_paths
from cgfilter.qg.conditional_step import QGTransition, Splitting
from cgfilter.qg.coupling import Coupling, Tendency
from cgfilter.qg.eigenmode import LinearEigenmodeLSM, require_whole, split_layers

# Steps between two refreshes of the per-mode covariance. With the noise of sampled paths it hardly
# follows the observed layers, so it can wait longer.
_REFRESH = 10
_REFRESH_WITH_PATHS = 32


class QGConditionalGaussian(ConditionalGaussianModel):
    """A flow without the products of two hidden layers, plus noise.

        dpsi = (L psi + c - M^-1 J'(psi, q) + closure (psi, 1)) dt + sigma dW

    J' is the Jacobian less those products, so the drift is linear in the hidden layers (equations
    24 and 30 of arXiv:2412.11042). The top layers are u1 and the rest u2, each complex
    (*batch, layer * mode). `Calibration.nonlinear_models` fits the noises and the closure to a
    record of the flow.

    Args:
        flow: The equations' parameters.
        modes: The wavenumbers that are kept.
        sigma1: The noise amplitudes of u1: a number, (mode,) or (layer, mode).
        sigma2: Those of u2.
        observed_layers: How many layers u1 has.
        closure: A linear term and a constant for each mode, (mode, layer, layer + 1).
    """

    _refresh = _REFRESH
    centre: Tensor | None = None
    """The hidden state, (layer, mode), about which a step is split. None is rest."""

    def __init__(
        self,
        flow: QGFlow,
        modes: Modes,
        sigma1: ArrayLike,
        sigma2: ArrayLike,
        *,
        observed_layers: int = 1,
        closure: Tensor | None = None,
    ) -> None:
        if require_count("observed_layers", observed_layers) >= flow.layers:
            raise InputError(f"observed_layers must leave one of the {flow.layers} layers hidden.")
        if closure is not None and closure.shape != (len(modes), flow.layers, flow.layers + 1):
            raise InputError(
                f"closure must be (mode, layer, layer + 1), not {tuple(closure.shape)}."
            )
        self.flow, self.modes, self.closure = flow, modes, closure
        self.observed_layers, self.hidden_layers = observed_layers, flow.layers - observed_layers
        self.sigma1 = _amplitudes("sigma1", sigma1, self.observed_layers, modes)
        self.sigma2 = _amplitudes("sigma2", sigma2, self.hidden_layers, modes)
        if not bool((self.sigma1 > 0).all()):
            raise InputError("sigma1 must be positive: the filter divides by it.")
        self._tables = self._new_tables()

    def observed_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        return self._drifts(u1, u2)[..., : self.observed_layers, :].flatten(-2)

    def hidden_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        return self._drifts(u1, u2)[..., self.observed_layers :, :].flatten(-2)

    def observed_noise(self, u1: Tensor, t: Tensor) -> Tensor:
        return like(self.sigma1, u1)

    def hidden_noise(self, u1: Tensor, t: Tensor) -> Tensor:
        return like(self.sigma2, u1)

    def coefficients(self, u1: Tensor, u2: Tensor, t: Tensor) -> Coefficients:
        tendency = self._tendency(u1)
        known = to_real(tendency.known.flatten(-2))
        matrix = tendency.matrix(self._mix(u1))
        rows = 2 * u1.shape[-1]  # the real equations of the observed layers, which come first
        return Coefficients(
            known[..., :rows], matrix[..., :rows, :], known[..., rows:], matrix[..., rows:, :]
        )

    def observed_adjoint(self, u1: Tensor, u2: Tensor, t: Tensor, weights: Tensor) -> Tensor:
        transpose = Blocks(self._mix(u1).data[:, : self.observed_layers].mH)
        terms = transpose.mix(split_layers(weights, self.observed_layers, self.modes))
        return self._tendency(u1).terms_adjoint(terms).flatten(-2)

    def check(self, u1: ArrayLike, u2: ArrayLike, t: float = 0.0) -> None:
        split_layers(as_floating(u1), self.observed_layers, self.modes)
        split_layers(as_floating(u2), self.hidden_layers, self.modes)
        if type(self).discretise is not QGConditionalGaussian.discretise:
            super().check(u1, u2, t)

    def _coupling(self, other: Tensor) -> Coupling:
        def build() -> Coupling:
            return Coupling(self.flow, self.modes, self.observed_layers, self.closure, other)

        return self._tables.get("coupling", other, build)

    def _mix(self, other: Tensor) -> Blocks:
        return self._tables.get("mix", other, lambda: Blocks(self._coupling(other).mix).like(other))

    def _tendency(self, u1: Tensor) -> Tendency:
        return Tendency(self._coupling(u1), split_layers(u1, self.observed_layers, self.modes))

    def _drifts(self, u1: Tensor, u2: Tensor) -> Tensor:
        """Both drifts, (*batch, layer, mode)."""
        tendency = self._tendency(u1)
        hidden = split_layers(u2, self.hidden_layers, self.modes)
        return self._mix(u1).combine(tendency.terms(hidden), tendency.known)

    def _splitting(self, dt: float, scheme: Scheme, other: Tensor) -> Splitting:
        return self._tables.get(
            (dt, scheme),
            other,
            lambda: Splitting(self, self._coupling(other).mix, dt, scheme, other),
        )

    def discretise(self, step: Step, hidden: Tensor, scheme: Scheme = DENSE) -> Transition:
        require_whole(step)
        splitting = partial(self._splitting, scheme=scheme, other=step.before)
        return QGTransition(self, step, self._tendency(step.before), splitting)

    def fast_covariance(self, u1: Tensor, hidden: Tensor, members: bool) -> CovarianceForm:
        small = 2 * hidden.shape[-1] <= SMALL
        return DenseCovariance() if small else PerModeCovariance(self._refresh)

    def amend(self, variance: Tensor, closure: Tensor, centre: Tensor) -> None:
        """Change the model in place, so that it can read sampled paths.

        Args:
            variance: Is added to the squares of the sigmas, (layer, mode).
            closure: Is added to its own, (mode, layer, layer + 1).
            centre: The time mean of the hidden layers, (layer, mode).
        """
        self.centre = centre
        variance = like(variance.flatten(), self.sigma1)
        observed, hidden = variance.tensor_split([len(self.sigma1)])
        self.sigma1 = (self.sigma1.square() + observed).sqrt()
        self.sigma2 = (self.sigma2.square() + like(hidden, self.sigma2)).sqrt()
        given = self.closure
        self.closure = closure if given is None else given + like(closure, given)
        self._refresh = _REFRESH_WITH_PATHS
        self._tables = self._new_tables()

    def _new_tables(self) -> Tables:
        numbers = (self.sigma1, self.sigma2, self.closure)
        return Tables(not (self.flow.trainable or trainable(self, *numbers)))


@for_paths.register
def _for_paths(model: QGConditionalGaussian, source: ConditionalGaussianModel) -> Allowance:
    """With the allowances of `rough_paths.py`, if the paths are the linear model's of this flow."""
    shape = (len(model.modes), model.flow.layers)
    if not isinstance(source, LinearEigenmodeLSM) or source.gamma.shape != shape:
        return Allowance(model)
    observed = model.observed_layers
    linear_drift = model.flow.linear_terms(model.modes, model.closure)[0]
    amended = copy.copy(model)
    amended.amend(
        variance=rough_paths.noise(source, observed),
        closure=rough_paths.relaxation(source, linear_drift[:, observed:, observed:]),
        centre=source.by_layer(source.stationary().mean.detach())[observed:],
    )
    return Allowance(
        amended,
        widening=rough_paths.widening(source.layers),
        longest_step=rough_paths.longest_step(source, model.flow),
        widest=float(source.host_climate()[:, observed, observed].real.sum()),
    )


def _amplitudes(name: str, given: ArrayLike, layers: int, modes: Modes) -> Tensor:
    """Noise amplitudes as (layer * mode,)."""
    values = (
        torch.tensor(given, dtype=torch.float64) if isinstance(given, float) else as_floating(given)
    )
    if values.shape not in ((), (len(modes),), (layers, len(modes)), (layers * len(modes),)):
        raise InputError(
            f"{name} must be a number or have shape ({len(modes)},) or ({layers}, {len(modes)}), "
            f"not {tuple(values.shape)}."
        )
    if values.is_complex() or not bool((values.isfinite() & (values >= 0)).all()):
        raise InputError(f"{name} must be real, finite and not negative.")
    whole = values.numel() == layers * len(modes)
    return values.flatten() if whole else values.expand(layers, len(modes)).flatten()
