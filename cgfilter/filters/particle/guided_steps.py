"""The model steps of many particles between two observations, each drawn towards the second.

With its coefficients held, a step takes a particle (u1, x ~ N(m, R)) to the joint Gaussian

    du1 = c + L e,    x' ~ N(m' + K e, R'),    e ~ N(0, I).

If the observation y lies a time T beyond the step, and u1 kept its rate of change A0 + A1 x', then

    r = y - (u1 + c + (A0 + A1 m') T) = M e + N(0, S),    M = L + A1 K T.

e is drawn given r, and the weight is the ratio of its own density to the one it was drawn from. So
a poor guess costs particles but no bias. At T = 0 nothing is guessed: S is the observation's error,
which may be zero, and the weight is the density of y.

Vectors are columns in the stacks of `stacks.py`, whose batch is (particle, *batch) flattened.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.equations import Equations, clock, evaluate
from cgfilter.core.kalman.exact import layout
from cgfilter.core.kalman.exact.integration import Change, integrate
from cgfilter.core.kalman.exact.rates import ModelAtSteps
from cgfilter.core.noise import real_deviations
from cgfilter.core.observations import Step
from cgfilter.core.storable import storable
from cgfilter.core.tensors import like, normal
from cgfilter.filters.particle.stacks import arranged, product, root, whiten

_ROUGH = 1e-3  # a tolerance far below the error of holding a u1 that is itself drawn
# A factor on the variance of the drift's change: weak guidance costs less than too strong.
_CAUTION = 4.0


@storable("particles")
class Particles(NamedTuple):
    """Values of u1, and the Gaussian of u2 given each one's path."""

    observed: Tensor
    """(particle, *batch, observed)"""
    mean: Tensor
    """(particle, *batch, hidden)"""
    covariance: Tensor
    """Of the real hidden state, in the working precision: (particle, *batch, size, size)."""


class _StepLaw(NamedTuple):
    """The law of one step, given the path so far."""

    c: Tensor  # the mean of du1
    L: Tensor  # a root of its covariance
    mean: Tensor  # m'
    K: Tensor  # how x' moves with the e of du1
    covariance: Tensor  # R', given du1


def guided_steps(
    model: Equations, particles: Particles, step: Step, count: int, generator: torch.Generator
) -> tuple[Particles, Tensor]:
    """Move the particles from one observation to the next.

    Args:
        model: The equations.
        particles: At the start of `step`.
        step: It ends with the observation.
        count: The number of model steps in it.
        generator: The source of their noise.

    Returns:
        The particles at its end, and the log of the factor on each weight, (particle, *batch).
    """
    observed, hidden, R = particles
    shape = observed.shape[:-1]
    dt = step.dt / count
    u1, x = (like(_as_columns(state[None]), R) for state in (observed, hidden))
    R = arranged(R.reshape(1, -1, *R.shape[-2:]))
    guide = _Guide(model, step, observed, u1)
    accuracy = layout.tolerance(hidden) if count == 1 and step.error is None else _ROUGH
    log_weights = torch.zeros_like(u1[..., 0, 0])

    def draw() -> Tensor:
        """Standard normals. Neighbours, often copies, take opposite ones: their errors cancel."""
        pairs, records = (shape[0] + 1) // 2, shape[1:].numel()
        half = normal((u1.shape[-2], pairs, records), hidden, generator)
        both = torch.stack([half, -half], 2).flatten(1, 2)[:, : shape[0]]
        return like(both, u1).flatten(1).T[None, :, :, None]

    for n in range(count):
        now = clock(step.time + n * dt)[None]
        rates = ModelAtSteps(model, now, guide.states(u1)[None], hidden).rates()
        change = integrate(rates, dt, accuracy)
        law = _step_law(_arranged(change), x, R)
        remaining = (count - 1 - n) * dt
        e, log_weight = guide.steer(draw, law, _arranged(rates), u1, dt, remaining)
        u1 = u1 + law.c + product(law.L, e)
        x = law.mean + product(law.K, e)
        R = law.covariance
        log_weights = log_weights + log_weight

    observed = guide.states(u1).to(observed.dtype)
    # A value without error is reached up to rounding, which must not build up.
    exact = ~step.after.isnan() & (True if step.error is None else step.error == 0)
    covariance = linalg.lift_(linalg.hermitian(R), linalg.diagonal(R))
    after = Particles(
        torch.where(exact, step.after, observed),
        layout.as_states(x[0, ..., 0], hidden).contiguous(),
        covariance.reshape(particles.covariance.shape),
    )
    return after, log_weights.view(shape)


def _as_columns(vectors: Tensor) -> Tensor:
    return arranged(layout.as_rows(vectors)[..., None])


def _arranged(change: Change) -> Change:
    return Change(arranged(change.mean), arranged(change.covariance), change.observed)


def _step_law(change: Change, x: Tensor, R: Tensor) -> _StepLaw:
    """Carry N(x, R) over a step, and split the result into what du1 tells and the rest."""
    size = change.observed
    slope, offset = change.mean[..., :-1], change.mean[..., -1:]  # of (du1, dx), as a function of x
    P = slope + linalg.identity(change.covariance)[:, size:]  # takes x to (du1, x')
    mean = product(P, x) + offset
    joint = product(product(P, R), P.mT) + change.covariance
    # The leading columns of the joint covariance's Cholesky factor are L above K.
    factor = whiten(joint[..., :size, :size], joint[..., :size, :])[1].mT
    L, K = factor[..., :size, :], factor[..., size:, :]
    covariance = joint[..., size:, size:] - product(K, K.mT)
    return _StepLaw(mean[..., :size, :], L, mean[..., size:, :], K, covariance)


class _Guide:
    """The proposal that steers particles like `observed` to the observation that ends `step`."""

    def __init__(self, model: Equations, step: Step, observed: Tensor, u1: Tensor) -> None:
        self._model = model
        self._like = like(observed, u1)
        self._target = like(step.after, u1).nan_to_num().expand_as(observed)
        seen = ~step.after.isnan()
        self._all_missing = not bool(seen.any())
        self._complete = bool(seen.all())
        flags = layout.as_flags(seen.expand_as(observed)[None], self._like)
        self._present = arranged(flags[..., None])
        error = real_deviations(0.0 if step.error is None else step.error, self._like)
        self._error = _as_columns(error.expand(*observed.shape[:-1], -1)[None])
        self._eye = linalg.identity(u1.mT)
        self._rate: Tensor | None = None

    def states(self, columns: Tensor) -> Tensor:
        """Columns as the model takes u1."""
        return layout.as_states(columns[0, ..., 0], self._like).contiguous()

    def steer(
        self,
        draw: Callable[[], Tensor],
        law: _StepLaw,
        rates: Change,
        u1: Tensor,
        dt: float,
        T: float,
    ) -> tuple[Tensor, Tensor | float]:
        """e for a step that ends a time `T` before the observation, and the log of its weight."""
        size = rates.observed
        A1, A0 = rates.mean[..., :size, :-1], rates.mean[..., :size, -1:]
        before = self._rate
        self._rate = A0 + product(A1, law.mean)
        if self._all_missing:
            return draw(), 0.0
        reached = self.states(torch.add(u1 + law.c, self._rate, alpha=T))
        miss = evaluate(self._model.increment, None, reached, self._target)
        r = like(_as_columns(miss[None]), u1)
        M = torch.add(law.L, product(A1, law.K), alpha=T)
        if not T:
            return self._arrive(draw, r, M)
        if before is None:  # nothing tells yet how far the guess can be trusted
            return draw(), 0.0
        extrapolation = self._extrapolation_variance(self._rate - before, dt, T)
        # S adds to the errors of the observation and of the guess the noise of u1 over T, and then
        # what the spread of x' does to its rate.
        S = (self._error.square() + extrapolation) * self._eye
        S = torch.add(S, rates.covariance[..., :size, :size], alpha=T)
        S = torch.add(S, product(product(A1, law.covariance), A1.mT), alpha=T**2)
        r, M, S = self._masked(r, M, S)
        e, log_density = _conditioned(draw(), r, M, S, product(root(S).mT, draw()))
        # By Bayes' rule the weight p(e) / p(e | r) is p(r) / p(r | e).
        return e, log_density - _log_density(*whiten(S, r - product(M, e)))

    def _arrive(self, draw: Callable[[], Tensor], r: Tensor, M: Tensor) -> tuple[Tensor, Tensor]:
        """`steer` at T = 0, where the weight is the density of the observation."""
        r, M, S = self._masked(r, M, self._error.square() * self._eye)
        e, log_density = _conditioned(draw(), r, M, S, self._error * draw())
        constant = self._present.sum((-2, -1)) * (math.log(2 * math.pi) / 2)
        return e, log_density - constant

    def _extrapolation_variance(self, change: Tensor, dt: float, T: float) -> Tensor:
        """The variance that u1 gains in `T` if its rate goes on changing as it just did.

        What the particles of a record share counts as an acceleration, and the rest as noise.
        """
        # As (variable, particle, record).
        rows = change[0, :, :, 0].T.unflatten(1, (len(self._like), -1))
        common = rows.mean(1, keepdim=True)
        scatter = (rows - common).square().mean(1, keepdim=True)
        random_walk = scatter * (T**3 / 3 / dt)  # the variance of a Brownian rate's integral
        accelerated = common * (T**2 / 2 / dt)  # the distance under the acceleration common / dt
        variance = _CAUTION * (random_walk + accelerated.square())
        return variance.expand_as(rows).flatten(1).T[None, :, :, None]

    def _masked(self, r: Tensor, M: Tensor, S: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A missing value becomes a zero, seen with unit noise, that says nothing about e."""
        if self._complete:
            return r, M, S
        present = self._present
        return r * present, M * present, S * present * present.mT + (1 - present) * self._eye


def _conditioned(
    e: Tensor, r: Tensor, M: Tensor, S: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Move standard normals `e` to their law given r = M e + N(0, S); and the log-density of r.

    `noise` is a draw of N(0, S). This is Matheron's rule, which needs no inverse of S.
    """
    deviations, r, M, noise = whiten(S + product(M, M.mT), r, M, noise)
    return e + product(M.mT, r - product(M, e) - noise), _log_density(deviations, r)


def _log_density(deviations: Tensor, whitened: Tensor) -> Tensor:
    """Of a Gaussian, without the constant."""
    return -torch.addcmul(deviations.log(), whitened[..., 0], whitened[..., 0], value=0.5).sum(-1)
