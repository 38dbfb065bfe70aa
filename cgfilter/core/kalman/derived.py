"""The `Transition` that follows from any model's equations, with its coefficients held over a step.

`JointTransition` then solves both equations exactly. The others take the paper's first-order step

    u1' = u1 + (A0 + A1 u2) dt + Sigma1 dW1

of the observed equation, while u2' is the exact solution of its own, or one Euler step.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.equations import Equations, clock, evaluate
from cgfilter.core.inputs import ArrayLike
from cgfilter.core.kalman.exact.layout import as_flags
from cgfilter.core.kalman.exact.rates import STAND_IN, ModelAtSteps
from cgfilter.core.kalman.joint_transition import JointTransition
from cgfilter.core.kalman.scheme import DENSE, Scheme
from cgfilter.core.kalman.transition import Layout, Transition, diagonal_normaliser
from cgfilter.core.linalg.matrices import Dense, Packed
from cgfilter.core.noise import FullNoise, real_deviations, real_factor
from cgfilter.core.observations import Step
from cgfilter.core.tensors import from_real, to_real


class _Frozen(NamedTuple):
    """The real coefficients of one step, with zeros in the rows of missing increments."""

    target: Tensor  # du1 - A0 dt
    observation: Tensor  # A1 dt
    observed_noise: Tensor  # Sigma1 sqrt(dt)
    forcing: Tensor  # a0
    drift: Tensor  # a1
    hidden_noise: Tensor  # Sigma2
    shared_noise: Tensor | None  # Sigma21


class DerivedTransition(Transition):
    """Dense matrices from `Equations.coefficients`."""

    def __init__(self, model: Equations, step: Step, hidden: Tensor, scheme: Scheme) -> None:
        self.layout = Layout(1, hidden.is_complex())
        self._dt, self._scheme = step.dt, scheme
        self._missing: Tensor | None = None
        if step.complete:
            self._frozen = self._freeze(model, step, hidden)
        else:
            self._frozen = self._freeze_across_gap(model, step, hidden)
        noise = self._frozen.observed_noise
        variance = noise @ noise.mT
        if self._missing is not None:  # unit noise on a row of zeros keeps the factor invertible
            variance = variance + self._missing.diag_embed()
        self._factor = linalg.cholesky(variance)
        self._target = self._whiten(self._frozen.target[..., None])[..., 0]
        self._observation = self._whiten(self._frozen.observation)

    def _freeze(self, model: Equations, step: Step, hidden: Tensor) -> _Frozen:
        u1, t = step.before, clock(step.time)
        A0, A1, a0, a1 = evaluate(model.coefficients, t, u1, hidden)
        increment = to_real(evaluate(model.increment, None, u1, step.after))
        shared = evaluate(model.shared_noise, t, u1)
        return _Frozen(
            increment - A0 * step.dt,
            A1 * step.dt,
            real_factor(evaluate(model.observed_noise, t, u1), u1, u1.is_complex())
            * math.sqrt(step.dt),
            a0,
            a1,
            real_factor(evaluate(model.hidden_noise, t, u1), hidden, hidden.is_complex()),
            None if shared is None else real_factor(shared, hidden, u1.is_complex()),
        )

    def _freeze_across_gap(self, model: Equations, step: Step, hidden: Tensor) -> _Frozen:
        missing = step.before.isnan() | step.after.isnan()
        self._missing = missing.repeat_interleave(2 if step.before.is_complex() else 1, -1)
        # Called for its checks alone: the rates themselves are not needed.
        ModelAtSteps.of(model, step, hidden).rates_across_gaps(
            step.before[None], as_flags(~missing[None], step.before)
        )
        before, after = (u.nan_to_num(STAND_IN) for u in (step.before, step.after))
        frozen = self._freeze(model, replace(step, before=before, after=after), hidden)
        present = ~self._missing
        return frozen._replace(
            target=frozen.target * present,
            observation=frozen.observation * present[..., None],
            observed_noise=frozen.observed_noise * present[..., None],
        )

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, columns, upper=False)

    def _discretise(self, span: int) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """F, f and Q over `span` steps, and the covariance C of w with the whitened noise e."""
        frozen, dt = self._frozen, span * self._dt
        diffusion = frozen.hidden_noise @ frozen.hidden_noise.mT
        if frozen.shared_noise is not None:
            diffusion = diffusion + frozen.shared_noise @ frozen.shared_noise.mT
        propagator, integral, noise = self._scheme.integrate(frozen.drift, diffusion, dt)
        offset = linalg.matvec(integral, frozen.forcing)
        if frozen.shared_noise is None:
            return propagator, offset, noise, None
        # w = C e + w', and e = y - H x is known given x: the rest, w', is independent of it.
        cross = integral @ frozen.shared_noise @ self._whiten(frozen.observed_noise).mT / dt**0.5
        return (
            propagator - cross @ self._observation * span**0.5,
            offset + linalg.matvec(cross, self._target),
            linalg.lift_(noise - cross @ cross.mT, linalg.diagonal(noise)),
            cross,
        )

    @cached_property
    def _single(self) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        return self._discretise(1)

    def residual(self, state: Tensor) -> Tensor:
        return self._target - linalg.matvec(self._observation, state)

    def adjoint(self, residual: Tensor) -> Tensor:
        return linalg.matvec(self._observation.mT, residual)

    def advance(self, state: Tensor) -> Tensor:
        propagator, offset, _, _ = self._single
        return linalg.matvec(propagator, state) + offset

    def observation(self) -> Tensor:
        return self._observation

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        propagator, _, noise, _ = self._single if span == 1 else self._discretise(span)
        return Dense(propagator), Dense(noise)

    def colour(self, whitened: Tensor) -> Tensor:
        return linalg.matvec(self._factor, whitened)

    def log_normaliser(self) -> Tensor:
        weights = 1 / linalg.diagonal(self._factor)
        return diagonal_normaliser(weights if self._missing is None else weights * ~self._missing)

    def carry(self, whitened: Tensor) -> Tensor | float:
        cross = self._single[3]
        return 0.0 if cross is None else linalg.matvec(cross, whitened)


class MatrixFreeTransition(Transition):
    """For large models: the mean moves by calls of the drifts, and matrices are made on demand.

    It needs diagonal observation noise, no shared noise and no gap. The exponential of the hidden
    equation is summed to fourth order.
    """

    def __init__(self, model: Equations, step: Step, hidden: Tensor, noise: ArrayLike) -> None:
        self.layout = Layout(1, hidden.is_complex())
        self._model, self._step, self._hidden, self._t = model, step, hidden, clock(step.time)
        self._weights = 1 / (real_deviations(noise, step.before) * math.sqrt(step.dt))

    @cached_property
    def _dense(self) -> DerivedTransition:
        return DerivedTransition(self._model, self._step, self._hidden, DENSE)

    def _call(self, drift: Callable[..., Tensor], state: Tensor, other: Tensor) -> Tensor:
        values = evaluate(
            drift, self._t, self._step.before, from_real(state, self.layout.is_complex)
        )
        return to_real(values.to(other.dtype).expand_as(other))

    def residual(self, state: Tensor) -> Tensor:
        step = self._step
        expected = self._call(self._model.observed_drift, state, step.before) * step.dt
        increment = evaluate(self._model.increment, None, step.before, step.after)
        return (to_real(increment) - expected) * self._weights

    def adjoint(self, residual: Tensor) -> Tensor:
        u1 = self._step.before
        weights = from_real(residual * self._weights * self._step.dt, u1.is_complex())
        return to_real(self._model.observed_adjoint(u1, self._hidden, self._t, weights))

    def advance(self, state: Tensor) -> Tensor:
        result = state
        for order in (4, 3, 2, 1):  # Horner's rule
            slope = self._call(self._model.hidden_drift, result, self._hidden)
            result = state + slope * (self._step.dt / order)
        return result

    def observation(self) -> Tensor:
        return self._dense.observation()

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        return self._dense.dynamics(span)

    def colour(self, whitened: Tensor) -> Tensor:
        return whitened / self._weights

    def log_normaliser(self) -> Tensor:
        return diagonal_normaliser(self._weights)


def derive(model: Equations, step: Step, hidden: Tensor, scheme: Scheme, exact: bool) -> Transition:
    """The transition of `step`, without matrices where `scheme` asks for that and it can be."""
    if scheme.matrix_free and step.complete:
        t = clock(step.time)
        noise = evaluate(model.observed_noise, t, step.before)
        if (
            not isinstance(noise, FullNoise)
            and evaluate(model.shared_noise, t, step.before) is None
        ):
            return MatrixFreeTransition(model, step, hidden, noise)
    if exact and scheme.exact:
        return JointTransition(model, step, hidden)
    return DerivedTransition(model, step, hidden, scheme)
