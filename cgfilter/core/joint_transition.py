"""The exact step of `joint.py` as a `Transition`."""

import warnings
from functools import cached_property

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.equations import Equations
from cgfilter.core.joint import Change, given_increments, integrate
from cgfilter.core.matrices import Dense, Packed
from cgfilter.core.observations import Step
from cgfilter.core.rates import Stretch
from cgfilter.core.scan import LinearSteps, draw
from cgfilter.core.stacks import product, root
from cgfilter.core.sweep import as_columns, as_flags, tolerance
from cgfilter.core.tensors import normal
from cgfilter.core.transition import Layout, Transition


class JointTransition(Transition):
    """One of the steps that `sweep.py` takes many of at once, for a filter that goes one by one."""

    def __init__(self, model: Equations, step: Step, hidden: Tensor) -> None:
        self.layout = Layout(1, hidden.is_complex())
        self._model, self._step, self._hidden, self._present = model, step, hidden, None
        stretch = Stretch.of(model, step, hidden)
        if step.complete:
            self._rates = stretch.rates()
        else:
            self._present = as_flags((step.after - step.before).isfinite()[None], step.before)
            self._rates = stretch.rates_across_gaps(step.before[None], self._present)[0]
            if step.seen and bool(
                (step.before.isnan() & (step.after - step.seen.last).isfinite()).any()
            ):
                warnings.warn(
                    "The increment across a gap goes unused: only the exact dense filter bridges "
                    "gaps. Use numerics=exact, without lag=0, or leave the missing times out.",
                    stacklevel=1,
                )
        self._change = integrate(self._rates, step.dt, tolerance(hidden))

    def _given(self, change: Change) -> tuple[list[Tensor], Tensor]:
        step, batch = self._step, self._step.before.shape[:-1]
        Stretch.of(self._model, step, self._hidden).require_noise(self._rates, self._present)
        increment = self._model.increment(step.before, step.after).nan_to_num()
        steps, normaliser = given_increments(change, as_columns(increment[None]), self._present)
        parts = [part.reshape(*batch, *part.shape[-2:]) for part in steps]
        return parts, normaliser.view(batch)

    @cached_property
    def _single(self) -> tuple[LinearSteps, Tensor]:
        parts, normaliser = self._given(self._change)
        return LinearSteps(*parts), normaliser

    def residual(self, state: Tensor) -> Tensor:
        return self._single[0].y[..., 0] - linalg.matvec(self._single[0].H, state)

    def adjoint(self, residual: Tensor) -> Tensor:
        return linalg.matvec(self._single[0].H.mT, residual)

    def advance(self, state: Tensor) -> Tensor:
        return linalg.matvec(self._single[0].F, state) + self._single[0].f[..., 0]

    def observation(self) -> Tensor:
        return self._single[0].H

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        steps = self._single[0]
        if span > 1:
            change = integrate(self._rates, span * self._step.dt, tolerance(self._hidden))
            steps = LinearSteps(*self._given(change)[0])
        return Dense(steps.F), Dense(steps.Q)

    def colour(self, whitened: Tensor) -> Tensor:
        size = whitened.shape[-1]
        factor = root(self._change.covariance[..., :size, :size]).mT
        return linalg.matvec(factor.reshape(*self._step.before.shape[:-1], size, size), whitened)

    def log_normaliser(self) -> Tensor:
        return self._single[1]

    def draw(self, state: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        (mean, covariance), column = self._change, as_columns(state[None])
        expected = product(mean[..., :-1], column) + mean[..., -1:]
        change = draw((expected, covariance), normal(expected.shape, state, generator))
        change = change.reshape(*state.shape[:-1], -1)
        return change[..., : -state.shape[-1]], state + change[..., -state.shape[-1] :]
