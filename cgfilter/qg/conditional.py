"""The conditional Gaussian approximation of layered quasi-geostrophic flow."""

import copy
import math
from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.equations import Coefficients
from cgfilter.core.errors import InputError, require_count
from cgfilter.core.kalman.covariance import CovarianceForm, DenseCovariance, PerModeCovariance
from cgfilter.core.kalman.scheme import DENSE, Scheme
from cgfilter.core.kalman.transition import Layout, Transition, diagonal_normaliser
from cgfilter.core.linalg.matrices import Blocks, Dense, Packed, times_transpose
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
from cgfilter.qg.coupling import Coupling, Tendency
from cgfilter.qg.eigenmode import LinearEigenmodeLSM, require_whole, split_layers

# Steps between two refreshes of the per-mode covariance. With the noise of sampled paths it hardly
# follows the observed layers, so it can wait longer.
_REFRESH = 10
_REFRESH_WITH_PATHS = 32


class QGConditionalGaussian(ConditionalGaussianModel):
    """A flow without the products of two hidden layers, plus noise (arXiv:2412.11042, appendix C).

        dpsi = (L psi + c - M^-1 J'(psi, q) + closure (psi, 1)) dt + sigma dW

    J' is the Jacobian less those products, so the drift is linear in the hidden layers. The top
    layers are u1 and the rest u2, each complex (*batch, layer * mode).
    `Calibration.nonlinear_models` fits the noises and the closure to a record of the flow.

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
        tendency, rows = self._tendency(u1), 2 * u1.shape[-1]
        known, matrix = to_real(tendency.known.flatten(-2)), tendency.matrix(self._mix(u1))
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
        tendency, hidden = self._tendency(u1), split_layers(u2, self.hidden_layers, self.modes)
        return self._mix(u1).combine(tendency.terms(hidden), tendency.known)

    def _splitting(self, dt: float, scheme: Scheme, other: Tensor) -> "_Splitting":
        return self._tables.get(
            (dt, scheme),
            other,
            lambda: _Splitting(self, self._coupling(other).mix, dt, scheme, other),
        )

    def discretise(self, step: Step, hidden: Tensor, scheme: Scheme = DENSE) -> Transition:
        require_whole(step)
        splitting = partial(self._splitting, scheme=scheme, other=step.before)
        return _QGTransition(self, step, self._tendency(step.before), splitting)

    def fast_covariance(self, u1: Tensor, hidden: Tensor, members: bool) -> CovarianceForm:
        small = 2 * hidden.shape[-1] <= SMALL
        return DenseCovariance() if small else PerModeCovariance(self._refresh)

    def amend(self, variance: Tensor, closure: Tensor, centre: Tensor) -> None:
        """Add `variance`, (layer, mode), to the squares of the sigmas, and `closure` to its own.

        `centre` is the time mean of the hidden layers.
        """
        self.centre = centre
        seen, hidden = like(variance.flatten(), self.sigma1).tensor_split([len(self.sigma1)])
        self.sigma1 = (self.sigma1.square() + seen).sqrt()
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
    shape = (len(model.modes), model.flow.layers)
    if not isinstance(source, LinearEigenmodeLSM) or source.gamma.shape != shape:
        return Allowance(model)
    seen = model.observed_layers
    own = model.flow.linear_terms(model.modes, model.closure)[0][:, seen:, seen:]
    amended = copy.copy(model)
    mean = source.by_layer(source.stationary().mean.detach())[seen:]
    amended.amend(rough_paths.noise(source, seen), rough_paths.relaxation(source, own), mean)
    longest = rough_paths.longest_step(source, model.flow)
    climate = float(source.host_climate()[:, seen, seen].real.sum())
    return Allowance(amended, rough_paths.widening(source.layers), longest, climate)


class _Splitting:
    """The constants of a step of length `dt`.

    The hidden layers' own waves and damping take an exact half step on either side of an Euler
    step of the Jacobians and the noise (Strang splitting). The explicit scheme is all Euler.

    Over topography the two parts balance in the mean, and taking them in turn would shift it. So
    the half steps move only the departure from the model's `centre`, if it has one.
    """

    def __init__(
        self, model: QGConditionalGaussian, mix: Tensor, dt: float, scheme: Scheme, other: Tensor
    ) -> None:
        observed, hidden = model.observed_layers, model.hidden_layers
        whitening = 1 / (like(model.sigma1, mix).view(observed, -1) * math.sqrt(dt / 2))
        seen = mix[:, :observed] * (whitening.T * dt)[..., None]
        exact = scheme.exact_part(mix[:, observed:, :hidden])
        half = torch.linalg.matrix_exp(exact.contiguous() * (dt / 2))
        shaken = half * like(model.sigma2, mix).view(hidden, -1).T[:, None, :]
        self.whitening = like(whitening.flatten().repeat_interleave(2), other)
        self.observation, self.adjoint = Blocks(seen).like(other), Blocks(seen.mH).like(other)
        euler = mix[:, observed:] - torch.nn.functional.pad(exact, (0, 2))
        self.euler = Blocks(euler * dt).like(other)
        self.half = Blocks(half).like(other)
        self.offsets: tuple[Tensor | None, ...] = (None, None)
        """What the first half step adds, and the second."""
        if model.centre is not None:
            centre = like(model.centre, mix)
            first = centre - Blocks(half).mix(centre)
            second = Blocks(half @ exact * dt).mix(centre, first)  # with the centre's own drift
            self.offsets = (like(first, other), like(second, other))
        whole = half @ (linalg.identity(half) + euler[..., :hidden] * dt) @ half
        self.linear = Blocks(whole).like(other)
        self.noise = Blocks(linalg.hermitian(shaken @ shaken.mH) * (dt / 2)).like(other)


class _QGTransition(Transition):
    def __init__(
        self,
        model: QGConditionalGaussian,
        step: Step,
        tendency: Tendency,
        splitting: Callable[[float], _Splitting],
    ) -> None:
        self.layout = Layout(model.hidden_layers, True)
        self._model, self._step, self._tendency = model, step, tendency
        self._splitting, self._constants = splitting, splitting(step.dt)

    @cached_property
    def _known(self) -> tuple[Tensor, ...]:
        return self._tendency.known.tensor_split([self._model.observed_layers], -2)

    def _layers(self, vector: Tensor) -> Tensor:
        """Real (..., 2 layer mode) as complex (..., layer, mode)."""
        *batch, size = vector.shape
        modes = len(self._model.modes)
        return torch.view_as_complex(vector.contiguous().view(*batch, size // modes // 2, modes, 2))

    def residual(self, state: Tensor) -> Tensor:
        step, constants = self._step, self._constants
        increment = (step.after - step.before).add(self._known[0].flatten(-2), alpha=-step.dt)
        expected = constants.observation.combine(self._tendency.terms(self._layers(state)))
        return to_real(increment) * constants.whitening - _vector(expected)

    def adjoint(self, residual: Tensor) -> Tensor:
        terms = self._constants.adjoint.mix(self._layers(residual))
        return _vector(self._tendency.terms_adjoint(terms))

    def advance(self, state: Tensor) -> Tensor:
        constants = self._constants
        middle = constants.half.mix(self._layers(state), constants.offsets[0])
        middle = constants.euler.combine(self._tendency.terms(middle), middle)
        middle = middle.add(self._known[1], alpha=self._step.dt)
        return _vector(constants.half.mix(middle, constants.offsets[1]))

    def observation(self) -> Tensor:
        return self._tendency.matrix(self._constants.observation)

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        constants = self._splitting(span * self._step.dt)
        middle = self._tendency.matrix(constants.euler).mT  # transposed, which is how it is stored
        if span > 1:  # an Euler step this long would amplify what it should only rotate
            middle = middle.add(linalg.product(middle, middle.mT), alpha=0.5)
        middle.diagonal(dim1=-2, dim2=-1).add_(1)
        left = Blocks(constants.half.data.mH).times(times_transpose(middle, constants.half))
        return Dense(left.mT), constants.noise

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        return self._constants.linear, self._constants.noise

    def block_information(self) -> Blocks:
        return self._tendency.gram_blocks(self._constants.observation)

    def colour(self, whitened: Tensor) -> Tensor:
        return whitened / self._constants.whitening

    def log_normaliser(self) -> Tensor:
        return diagonal_normaliser(self._constants.whitening)

    def noise(self) -> Packed:
        return self._constants.noise


def _vector(layers: Tensor) -> Tensor:
    """Complex (..., layer, mode) as real (..., 2 layer mode)."""
    return torch.view_as_real(layers).flatten(-3)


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
