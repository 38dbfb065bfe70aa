"""The linear stochastic model of all the layers, z' = F z + w, on which the first step runs."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.storable import storable
from cgfilter.models.derived.basis import Basis
from cgfilter.models.derived.columns import Frame, LayerColumns, frames
from cgfilter.models.derived.statistics import (
    best_shrinkage,
    lifetimes,
    relaxation,
    ridge,
    shrunk_covariance,
)

ROWS_AT_ONCE = 128  # states in one call of a model, so that its temporaries stay in the cache
_LEAST_NOISE = 1e-6  # of a step's own variance, so that no equation is taken for exact
_SQUARINGS = 11  # growth is judged over 2^11 steps


@storable("linear_closure")
@dataclass(frozen=True, eq=False)
class Closure:
    """z' = (what is known of a step) + matrix z + offset + residual, fitted to a history."""

    matrix: Tensor
    offset: Tensor
    noise: Tensor
    """The covariance of the residual."""
    lifetimes: Tensor
    """How many times stronger each coordinate's white stand-in must be."""

    @classmethod
    def fit(
        cls, basis: Basis, frame: Frame, z: Tensor, linear: Tensor, known: Tensor | float = 0.0
    ) -> "Closure":
        """To paths `z` (segment, step, rank), starting from the matrix `linear`.

        Each column of the `frame` first gets a regression of its own. What couples them is then
        added by a ridge regression, as far as the history bears it out.
        """
        columns = LayerColumns.of(basis, frame)
        before = z[:, :-1].flatten(0, 1)
        unexplained = (z[:, 1:] - known).flatten(0, 1) - before @ linear.T
        centre, offset = before.mean(0), unexplained.mean(0)
        before, unexplained = before - centre, unexplained - offset
        local = columns.regression(before, unexplained)
        unexplained -= before @ local.T
        coupling = ridge(before, unexplained, basis.coordinates)
        unexplained -= before @ coupling.T
        correction = local + coupling
        floor = _LEAST_NOISE * z.diff(dim=1).square().mean((0, 1))
        return cls(
            linear + correction,
            offset - correction @ centre,
            shrunk_covariance(unexplained, columns.covariance) + floor.diag_embed(),
            lifetimes(unexplained.unflatten(0, (len(z), -1))),
        )

    def lasting_noise(self, persistence: float) -> Tensor:
        """What a white noise needs beyond `noise`, to stand in for residuals that last."""
        amplitude = (persistence * (self.lifetimes - 1)).sqrt()
        return amplitude[:, None] * self.noise * amplitude


def secant(basis: Basis, function: Callable[[Tensor], Tensor]) -> Tensor:
    """The slope of `function` of the state along each coordinate, (rank, ...), about the mean.

    For a quadratic function this is its Jacobian there, and its mean Jacobian over the history.
    """
    halves = (basis.identity() / 2).split(ROWS_AT_ONCE)
    slopes = torch.cat([function(basis.state(z)) - function(basis.state(-z)) for z in halves])
    return slopes.nan_to_num(0.0, 0.0, 0.0)  # outside the function's domain, the regression serves


@storable("linear_stochastic_model")
@dataclass(frozen=True, eq=False)
class LinearModel:
    """The model's step, linearised about the time mean and closed by the history."""

    basis: Basis
    tangent: Tensor
    """The slope of the model's own step, (rank, rank)."""
    closure: Closure
    covariance: Tensor
    """Of z over the history."""
    frame: Frame = "none"
    """The columns within which the history's correlations mostly lie."""

    @classmethod
    def fit(
        cls, basis: Basis, z: Tensor, unseen: Tensor, step: Callable[[Tensor], Tensor]
    ) -> "LinearModel":
        """To paths `z` (segment, step, rank) of a model with this `step`.

        The basis makes z uncorrelated whether or not the flow is. So the frame is chosen by the
        coordinates of `unseen` states (row, rank), to which the basis was not fitted.
        """
        repeatable = torch.equal(step(basis.mean[None]), step(basis.mean[None]))
        # A step that draws its own noise has no slope to measure.
        tangent = basis.project(secant(basis, step)).T if repeatable else basis.identity()
        rows = z.flatten(0, 1)
        simplified = {frame: LayerColumns.of(basis, frame).covariance for frame in frames(basis)}
        tried = {frame: best_shrinkage(rows, unseen, own) for frame, own in simplified.items()}
        frame = min(tried, key=lambda own: tried[own].loss)
        covariance = shrunk_covariance(rows, simplified[frame], tried[frame].share)
        return cls(basis, tangent, Closure.fit(basis, frame, z, tangent), covariance, frame)

    def dynamics(self, persistence: float) -> tuple[Tensor, Tensor]:
        """F and Q, with the noise of lasting residuals and the damping that balances it."""
        damping, extra = relaxation(self.closure.lasting_noise(persistence), self.covariance)
        propagator = damping @ self.closure.matrix
        noise = linalg.sandwich(damping, self.closure.noise) + extra
        # The history is bounded, so any growth is an error of the fit: it is turned into decay.
        return propagator / max(1.0, _spectral_radius(propagator)) ** 2, noise


def _spectral_radius(matrix: Tensor) -> float:
    """By Gelfand's formula, which costs far less than the eigenvalues."""
    log_norm = previous = 0.0
    for _ in range(_SQUARINGS):
        matrix = matrix @ matrix
        norm = matrix.norm()
        previous, log_norm = log_norm, 2 * log_norm + float(norm.log())
        if log_norm < 0:  # a power that shrinks every vector
            return 0.0
        matrix = matrix / norm
    return float(torch.e ** ((log_norm - previous) / 2 ** (_SQUARINGS - 1)))
