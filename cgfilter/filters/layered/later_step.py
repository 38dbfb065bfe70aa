"""A later step: the conditional Gaussian filter of the deeper layers, along each sampled path.

Given a path of the coordinates a above, the model of `models/derived/conditional.py` is linear in
the hidden coordinates d. With the part of d's noise that follows from a's taken out, a step is

    a' = p_a(a, d) + v,    d' = p_d(a, d) + B v + w,    v and w independent.

So a' observes d through H = U^T dp_a/dd, where U whitens v. For a member whose mean is m,

    r = (a' - p_a(a, m)) U,    m' = p_d(a, m) + B (a' - p_a(a, m)) + F R+ H^T r,

with F = dp_d/dd - B dp_a/dd. That is the discrete form of the filter in section 2.2 of
arXiv:2412.11042. Last, d' is damped towards its regression on a', to balance the noise that stands
in for lasting residuals.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.kalman import riccati
from cgfilter.core.storable import storable
from cgfilter.core.tensors import like, normal
from cgfilter.filters.layered import holding
from cgfilter.filters.layered.smoother import TakenStep
from cgfilter.models.derived.basis import applied
from cgfilter.models.derived.conditional import ConditionalModel
from cgfilter.models.derived.expansion import Expansion
from cgfilter.models.derived.statistics import relaxation

_SLOPE_STATES = 1024  # evaluations of the model for one renewal
_MOST_SLOPES = 4


@storable("layered_gain")
class SharedGain(NamedTuple):
    """What all members share of a step: the covariances, and the mean of their F and H^T H."""

    reported: Tensor
    analysis: Tensor
    propagator: Tensor
    information: Tensor


@storable("layered_later_state")
@dataclass(frozen=True, eq=False)
class LaterState:
    """Each member's hidden coordinates at one time, (member, hidden), and their covariance."""

    rows: Tensor
    forecast: Tensor
    """The covariance at which `gain` runs out, in `remaining` steps."""
    gain: SharedGain | None = None
    remaining: int = 0
    exact: bool = False
    """Whether `gain` is for a top layer that is seen exactly."""


class Paths(NamedTuple):
    """The layers above, from the step with the absolute `first_index`."""

    values: Tensor
    """(time, member, coordinates)"""
    times: Tensor
    exact: Sequence[bool]
    """For each step, whether the top layer is seen exactly at both of its ends."""
    first_index: int


class _Noises(NamedTuple):
    """Those of the equations above."""

    whitening: Tensor
    """U, such that v U is white."""
    regression: Tensor
    """B, on the whitened v."""
    hidden: Tensor
    """The covariance of w."""


class _Products(NamedTuple):
    """What a step multiplies its rows by, at the precision of the model."""

    whitening: Tensor
    onward: Tensor
    """From the prediction of (a, d), less the a that came, to the next d."""
    colouring: Tensor
    """From white noise to w."""


class DerivedLaterStep:
    """Filters the hidden coordinates d, given paths of the coordinates a above them.

    Each member has its own coefficients, from its own path. They share one covariance, which
    follows the mean of a few members' coefficients, or is `constant`.

    Args:
        fitted: The closure.
        expansion: The model's own part.
        covariance: Of (a, d) over the history.
        roughness: The first step's noise, which its sampled paths carry.
        persistence: The factor on the noise that stands in for lasting residuals of d.
        inflation: The factor on the noise of a.
        constant: A gain to hold throughout.
    """

    def __init__(
        self,
        fitted: ConditionalModel,
        expansion: Expansion,
        covariance: Tensor,
        roughness: Tensor,
        persistence: float,
        inflation: float,
        constant: SharedGain | None = None,
    ) -> None:
        self.expansion, self.constant, self._additive = expansion, constant, fitted.additive
        self._closure, self._roughness, self._inflation = fitted.closure, roughness, inflation
        self._split = split = expansion.split
        # The extra noise of d is balanced by a damping towards its regression on a.
        regression, spread = _given_above(covariance, split)
        lasting = fitted.closure.lasting_noise(persistence)[split:, split:]
        self._damping, self._extra_noise = relaxation(lasting, spread)
        self._restoring = regression - self._damping @ regression
        self._noises: dict[bool, tuple[_Noises, _Products]] = {}
        self._additive_maps: dict[tuple[bool, int], tuple[riccati.Map, riccati.Map]] = {}

    def start(
        self, prior: tuple[Tensor, Tensor], above: Tensor, generator: torch.Generator | None
    ) -> LaterState:
        """The `prior` mean and covariance of z, given each member's a (member, coordinates)."""
        mean, (regression, spread) = prior[0], _given_above(prior[1], self._split)
        rows = mean[self._split :] + (above - mean[: self._split]) @ regression.T
        if generator is not None:
            rows = rows + _paired(rows, generator) @ linalg.root(spread).T
        return LaterState(rows, spread)

    def run(
        self,
        state: LaterState,
        paths: Paths,
        generators: Callable[[int], torch.Generator] | None = None,
    ) -> tuple[list[LaterState], list[TakenStep]]:
        """The state at each time of `paths`, and the steps to smooth them by.

        With `generators`, one for each index, every member is a draw and not a mean.
        """
        split, values, model_state = self._split, paths.values, self.expansion.basis.mean
        on_given, on_hidden = like(self._closure.matrix.T, model_state).tensor_split([split])
        on_hidden = on_hidden.contiguous()
        states, tape = [state], []
        # Whatever does not depend on d is worked out for all times at once.
        known = applied(values[:-1], on_given) + self._closure.offset
        if self._additive and len(known):
            known += self.expansion.along(values[:-1], paths.times)
        known[..., :split] -= values[1:]
        restored = applied(values[1:], like(self._restoring.T, model_state))
        for n, time in enumerate(paths.times[:-1].tolist()):
            exact, rows = paths.exact[n], state.rows
            noises, products = self._noises_for(exact)
            gain, forecast, remaining = state.gain, state.forecast, state.remaining
            if gain is None or not remaining or exact != state.exact:
                gain, forecast, remaining = self._renewed(state, paths, n)

            predicted, adjoint = known[n] + applied(rows, on_hidden), None
            if not self._additive:
                change, adjoint = self.expansion.linearised(values[n], rows, time)
                predicted += change
            innovation = -applied(predicted[:, :split], products.whitening)
            after = restored[n] + applied(predicted, products.onward)
            if generators is not None:
                generator = generators(paths.first_index + n + 1)
                innovation = innovation + _paired(innovation, generator)
                after += applied(_paired(after, generator), products.colouring)

            weights = applied(innovation, products.whitening.T)
            gradient = applied(weights, on_hidden[:, :split].T)  # H^T r
            gradient = gradient if adjoint is None else gradient + adjoint(weights)
            correction = gradient @ gain.analysis
            correction *= riccati.safe_share(innovation.square().sum(1), gradient, correction)
            after = torch.addmm(after, correction, gain.propagator.T)

            analysis = rows + correction
            tape.append(TakenStep(analysis, after, gain.analysis, gain.propagator, noises.hidden))
            states.append(state := LaterState(after, forecast, gain, remaining - 1, exact))
        return states, tape

    def _noises_for(self, exact: bool) -> tuple[_Noises, _Products]:
        """For a top layer that is seen `exact`ly, or sampled like any other above."""
        if exact in self._noises:
            return self._noises[exact]
        split, joint, basis = self._split, self._closure.noise, self.expansion.basis
        above = (joint + self._closure.lasting_noise(1.0))[:split, :split]
        sampled = slice(basis.coordinates[0].stop if exact else 0, split)
        above[sampled, sampled] += self._roughness[sampled, sampled]
        whitening = linalg.divide(linalg.identity(above), linalg.root(self._inflation * above))
        # A deflated noise keeps its correlation with that of d, which must stay below one.
        regression = min(1.0, self._inflation) ** 0.5 * joint[split:, :split] @ whitening
        independent = joint[split:, split:] - regression @ regression.T
        hidden = linalg.sandwich(self._damping, independent) + self._extra_noise

        undamped = torch.cat([-whitening @ regression.T, linalg.identity(hidden)])
        matrices = (whitening, undamped @ self._damping.T, linalg.root(hidden).T)
        products = _Products(*(like(matrix, basis.mean).contiguous() for matrix in matrices))
        self._noises[exact] = _Noises(whitening, regression, hidden), products
        return self._noises[exact]

    def _renewed(self, state: LaterState, paths: Paths, n: int) -> tuple[SharedGain, Tensor, int]:
        """The gain from step `n` of `paths` on, the covariance at its end, and its steps."""
        if self.constant is not None:
            return self.constant, self.constant.reported, 1
        exact = paths.exact[n]
        span = holding.in_later_step(len(state.forecast), paths.first_index + n)
        if (maps := self._additive_maps.get((exact, span))) is None:
            step = self._mean_step(paths, n, span)
            maps = step, step.repeated(span)
            if self._additive:
                self._additive_maps[exact, span] = maps
        step, whole = maps
        end = whole.apply(state.forecast)
        # Over a long hold the covariance is nearer to that at its end than to a wide prior.
        analysis = riccati.inform(state.forecast if span == 1 else end, step.information)
        return SharedGain(end, analysis, step.propagator, step.information), end, span

    def _mean_step(self, paths: Paths, n: int, span: int) -> riccati.Map:
        """F, H^T H and Q, averaged over a few members and the times of the coming `span`."""
        split, noises = self._split, self._noises_for(paths.exact[n])[0]
        slopes = self._closure.matrix[None, :, split:]
        if not self._additive:
            count = max(1, min(_MOST_SLOPES, _SLOPE_STATES // slopes.shape[2]))
            last, members = len(paths.values) - 1, paths.values.shape[1]
            middles = (n + (2 * k + 1) * span // (2 * count) for k in range(count))
            chosen = [paths.values[min(time, last), k % members] for k, time in enumerate(middles)]
            slopes = slopes + self.expansion.slope(torch.stack(chosen), float(paths.times[n]))
        observation = noises.whitening.T @ slopes[:, :split]
        propagator = slopes[:, split:].mean(0) - noises.regression @ observation.mean(0)
        stacked = observation.flatten(0, 1)
        information = stacked.T @ stacked / len(slopes)
        return riccati.Map(self._damping @ propagator, information, noises.hidden)


def _given_above(covariance: Tensor, split: int) -> tuple[Tensor, Tensor]:
    """The regression of d on a, and the covariance that it leaves."""
    root = linalg.root(covariance)
    above, cross, below = root[:split, :split], root[split:, :split], root[split:, split:]
    return torch.linalg.solve_triangular(above, cross, upper=False, left=False), below @ below.T


def _paired(rows: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normals shaped like `rows`, whose second half is minus the first (antithetic)."""
    half = normal((math.ceil(len(rows) / 2), rows.shape[1]), rows, generator)
    return torch.cat([half, -half])[: len(rows)]
