"""The conditional Gaussian approximation of layered quasi-geostrophic flow."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.covariance import CovarianceForm, DenseCovariance, PerModeCovariance
from cgfilter.core.equations import Coefficients
from cgfilter.core.errors import InputError, require_count
from cgfilter.core.matrices import Blocks, Dense, Packed, times_transpose
from cgfilter.core.model import SMALL, ConditionalGaussianModel
from cgfilter.core.observations import Step
from cgfilter.core.tensors import Tables, as_floating, like, to_complex, to_real, trainable
from cgfilter.core.transition import Layout, Transition, diagonal_normaliser
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.qg.coupling import Coupling, Tendency
from cgfilter.qg.eigenmode import require_whole, split_layers


class QGConditionalGaussian(ConditionalGaussianModel):
    """`flow` without the products of two hidden layers, plus noise (the paper, appendix C).

    The top `observed_layers` layers are u1 and the rest u2, each complex (*batch, layer * mode).
    `sigma1` and `sigma2` are their noise amplitudes: a number, (mode,) or (layer, mode).
    `closure`, (mode, layer, layer + 1), adds a per-mode linear term and a constant to the drifts.
    `Calibration.nonlinear_models` fits all three to a record of the flow.
    """

    def __init__(
        self,
        flow: QGFlow,
        modes: Modes,
        sigma1: Any,
        sigma2: Any,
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
        self._tables = Tables(not (flow.trainable or trainable(self.sigma1, self.sigma2, closure)))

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

    def check(self, u1: Any, u2: Any, t: float = 0.0) -> None:
        split_layers(as_floating(u1), self.observed_layers, self.modes)
        split_layers(as_floating(u2), self.hidden_layers, self.modes)
        if type(self)._transition is not QGConditionalGaussian._transition:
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
        return tendency.known + self._mix(u1).combine(tendency.terms(hidden))

    def _scheme(self, dt: float, explicit: bool, other: Tensor) -> "_Scheme":
        return self._tables.get((dt, explicit), other, lambda: _Scheme(self, dt, explicit, other))

    def _transition(self, step: Step, hidden: Tensor, scheme: str) -> Transition:
        require_whole(step)
        return _QGTransition(self, step, scheme == "explicit")

    def _fast_covariance(self, u1: Tensor, hidden: Tensor, members: bool) -> CovarianceForm:
        return DenseCovariance() if 2 * hidden.shape[-1] <= SMALL else PerModeCovariance(refresh=10)


class _Scheme:
    """The constants of a step of length `dt`.

    The hidden layers' own waves and damping take an exact half step on either side of an Euler
    step of the Jacobians and the noise (Strang splitting). With `explicit`, all of it is Euler.
    """

    def __init__(
        self, model: QGConditionalGaussian, dt: float, explicit: bool, other: Tensor
    ) -> None:
        observed, hidden, mix = (
            model.observed_layers,
            model.hidden_layers,
            model._coupling(other).mix,
        )
        whitening = 1 / (like(model.sigma1, mix).view(observed, -1) * math.sqrt(dt / 2))
        seen = mix[:, :observed] * (whitening.T * dt)[..., None]
        exact = mix[:, observed:, :hidden] * (not explicit)
        half = torch.linalg.matrix_exp(exact.contiguous() * (dt / 2))
        shaken = half * like(model.sigma2, mix).view(hidden, -1).T[:, None, :]
        self.whitening = like(whitening.flatten().repeat_interleave(2), other)
        self.observation, self.adjoint = Blocks(seen).like(other), Blocks(seen.mH).like(other)
        euler = mix[:, observed:] - torch.nn.functional.pad(exact, (0, 2))
        self.euler = Blocks(euler * dt).like(other)
        self.half = Blocks(half).like(other)
        whole = half @ (linalg.identity(half) + euler[..., :hidden] * dt) @ half
        self.linear = Blocks(whole).like(other)
        self.noise = Blocks(linalg.hermitian(shaken @ shaken.mH) * (dt / 2)).like(other)


class _QGTransition(Transition):
    def __init__(self, model: QGConditionalGaussian, step: Step, explicit: bool) -> None:
        self.layout = Layout(model.hidden_layers, True)
        self._model, self._step, self._explicit = model, step, explicit
        self._scheme = model._scheme(step.dt, explicit, step.before)
        self._tendency = model._tendency(step.before)

    @cached_property
    def _known(self) -> tuple[Tensor, ...]:
        return self._tendency.known.tensor_split([self._model.observed_layers], -2)

    def _layers(self, vector: Tensor) -> Tensor:
        return to_complex(vector).unflatten(-1, (-1, len(self._model.modes)))

    def residual(self, state: Tensor) -> Tensor:
        step, scheme = self._step, self._scheme
        surprise = (step.after - step.before).add(self._known[0].flatten(-2), alpha=-step.dt)
        expected = scheme.observation.combine(self._tendency.terms(self._layers(state)))
        return to_real(surprise) * scheme.whitening - to_real(expected.flatten(-2))

    def adjoint(self, residual: Tensor) -> Tensor:
        terms = self._scheme.adjoint.mix(self._layers(residual))
        return to_real(self._tendency.terms_adjoint(terms).flatten(-2))

    def advance(self, state: Tensor) -> Tensor:
        middle = self._scheme.half.mix(self._layers(state))
        middle = middle + self._scheme.euler.combine(self._tendency.terms(middle))
        middle = middle.add(self._known[1], alpha=self._step.dt)
        return to_real(self._scheme.half.mix(middle).flatten(-2))

    def observation(self) -> Tensor:
        return self._tendency.matrix(self._scheme.observation)

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        scheme = self._scheme
        if span > 1:
            scheme = self._model._scheme(span * self._step.dt, self._explicit, self._step.before)
        middle = self._tendency.matrix(scheme.euler).mT  # transposed, which is how it is stored
        if span > 1:  # an Euler step this long would amplify what it should only rotate
            middle = middle.add(linalg.product(middle, middle.mT), alpha=0.5)
        middle.diagonal(dim1=-2, dim2=-1).add_(1)
        left = Blocks(scheme.half.data.mH).times(times_transpose(middle, scheme.half))
        return Dense(left.mT), scheme.noise

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        return self._scheme.linear, self._scheme.noise

    def block_information(self) -> Blocks:
        return self._tendency.gram_blocks(self._scheme.observation)

    def colour(self, whitened: Tensor) -> Tensor:
        return whitened / self._scheme.whitening

    def log_normaliser(self) -> Tensor:
        return diagonal_normaliser(self._scheme.whitening)

    def noise(self) -> Packed:
        return self._scheme.noise


def _amplitudes(name: str, given: Any, layers: int, modes: Modes) -> Tensor:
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
