"""The exact step of `exact/integration.py` as a `Transition`."""

import warnings
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.equations import Equations, evaluate
from cgfilter.core.kalman.exact.chunk import System, discretise
from cgfilter.core.kalman.exact.integration import Change, integrate
from cgfilter.core.kalman.exact.layout import as_flags, as_rows, tolerance
from cgfilter.core.kalman.exact.rates import ModelAtSteps
from cgfilter.core.kalman.exact.steps import Sighted
from cgfilter.core.kalman.transition import Layout, Transition
from cgfilter.core.linalg.matrices import Dense, Packed
from cgfilter.core.observations import Step
from cgfilter.core.tensors import filled, normal


class _Decorrelated(NamedTuple):
    """The terms of a `Transition`, with the step's batch axes."""

    H: Tensor
    y: Tensor
    F: Tensor
    f: Tensor
    Q: Tensor
    log_normaliser: Tensor


def _ends_a_gap(step: Step) -> bool:
    """Whether a value that was missing, but was seen earlier, comes back with this step."""
    if not step.seen:
        return False
    bridged = (step.after - step.seen.last).isfinite()
    return bool((step.before.isnan() & bridged).any())


class JointTransition(Transition):
    """One of the steps that the exact filter takes in chunks, for a filter that goes one by one."""

    def __init__(self, model: Equations, step: Step, hidden: Tensor) -> None:
        self.layout = Layout(1, hidden.is_complex())
        self._model, self._step, self._hidden = model, step, hidden
        self._present: Tensor | None = None
        at_steps = ModelAtSteps.of(model, step, hidden)
        if step.complete:
            self._rates = at_steps.rates()
        else:
            self._present = as_flags((step.after - step.before).isfinite()[None], step.before)
            self._rates = at_steps.rates_across_gaps(step.before[None], self._present)[0]
            if _ends_a_gap(step):
                warnings.warn(
                    "The increment across a gap goes unused: only the compiled engine bridges "
                    "gaps. Use numerics=exact, without lag=0 or engine=stepwise, or leave the "
                    "missing times out.",
                    stacklevel=1,
                )

    def _over(self, span: int) -> _Decorrelated:
        step, rates, observed = self._step, self._rates, self._rates.observed
        ModelAtSteps.of(self._model, step, self._hidden).require_noise(rates, self._present)
        increment = filled(evaluate(self._model.increment, None, step.before, step.after))
        sighted = Sighted(as_rows(increment[None]).to(rates.mean.dtype), self._present)
        dt = rates.mean.new_full((1,), span * step.dt)
        steps, log_jacobian = discretise(System(self._model, self._hidden), rates, dt, sighted)
        change, noise, seen = (part[0] for part in steps)

        # Whiten the observed rows by their own noise.
        root = linalg.cholesky(noise[:, :observed, :observed])
        target = (seen - change[:, :observed, -1])[..., None]
        H, y, shared = (
            torch.linalg.solve_triangular(root, rows, upper=False)
            for rows in (change[:, :observed, :-1], target, noise[:, :observed, observed:])
        )
        # The noise of x is a part that goes with that of du1, which is known given x, and a rest.
        F = change[:, observed:, :-1] + linalg.identity(H) - shared.mT @ H
        f = change[:, observed:, -1] + (shared.mT @ y)[..., 0]
        Q = noise[:, observed:, observed:]
        Q = linalg.lift_(Q - shared.mT @ shared, linalg.diagonal(Q))
        normaliser = linalg.diagonal(root).log().sum(-1) - sighted.log_constant() - log_jacobian
        parts, batch = (H, y[..., 0], F, f, Q, normaliser.flatten()), step.before.shape[:-1]
        return _Decorrelated(*(part.reshape((*batch, *part.shape[1:])) for part in parts))

    @cached_property
    def _single(self) -> _Decorrelated:
        return self._over(1)

    @cached_property
    def _change(self) -> Change:
        """The law of the step, with its batch axes."""
        mean, covariance, observed = integrate(self._rates, self._step.dt, tolerance(self._hidden))
        batch = self._step.before.shape[:-1]
        mean, covariance = (m.reshape(*batch, *m.shape[-2:]) for m in (mean, covariance))
        return Change(mean, covariance, observed)

    def residual(self, state: Tensor) -> Tensor:
        return self._single.y - linalg.matvec(self._single.H, state)

    def adjoint(self, residual: Tensor) -> Tensor:
        return linalg.matvec(self._single.H.mT, residual)

    def advance(self, state: Tensor) -> Tensor:
        return linalg.matvec(self._single.F, state) + self._single.f

    def observation(self) -> Tensor:
        return self._single.H

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        terms = self._single if span == 1 else self._over(span)
        return Dense(terms.F), Dense(terms.Q)

    def colour(self, whitened: Tensor) -> Tensor:
        size = whitened.shape[-1]
        return Dense(self._change.covariance[..., :size, :size]).colour(whitened)

    def log_normaliser(self) -> Tensor:
        return self._single.log_normaliser

    def draw(self, state: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        mean, covariance, observed = self._change
        expected = linalg.matvec(mean[..., :-1], state) + mean[..., -1]
        change = expected + Dense(covariance).colour(normal(expected.shape, state, generator))
        return change[..., :observed], state + change[..., observed:]
