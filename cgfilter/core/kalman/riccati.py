"""Conditioning a covariance on whitened observations y = H x + e, where e ~ N(0, I)."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.linalg import times
from cgfilter.core.linalg.matrices import Packed, times_transpose


class Gain(NamedTuple):
    """Two functions of an innovation r, whose covariance is S = H R H^T + I."""

    correction: Callable[[Tensor], Tensor]
    """K r"""
    log_density: Callable[[Tensor], Tensor]
    """-(r^T S^-1 r + log det S) / 2"""


_MANY_ROWS = 512  # of H; with no more than this, it is never made square first
_TOLERATED_ROUNDING = 0.02  # of a conditioned variance


class _InnovationLaw:
    """N(0, S) for S = H R H^T + I, from the `signal` H R H^T, which it overwrites."""

    def __init__(self, signal: Tensor) -> None:
        signal.diagonal(dim1=-2, dim2=-1).add_(1)
        self.factor = linalg.cholesky(signal)
        """L, with S = L L^T."""
        self.half_log_det = linalg.diagonal(self.factor).log().sum(-1)

    def whiten(self, residual: Tensor) -> Tensor:
        """L^-1 r"""
        white: Tensor = torch.linalg.solve_triangular(self.factor, residual[..., None], upper=False)
        return white[..., 0]

    def solve(self, residual: Tensor) -> Tensor:
        """S^-1 r"""
        white = self.whiten(residual)[..., None]
        solved: Tensor = torch.linalg.solve_triangular(self.factor.mT, white, upper=True)
        return solved[..., 0]

    def log_density(self, residual: Tensor) -> Tensor:
        return -self.whiten(residual).square().sum(-1) / 2 - self.half_log_det


def condition(covariance: Tensor, observation: Tensor) -> tuple[Tensor, Gain]:
    """The Kalman update of a covariance: R - R H^T S^-1 H R, with S = H R H^T + I.

    This is a step of a Cholesky factorisation of the joint covariance of y and x. That step is
    backward stable, so lifting both diagonals by their rounding error keeps the result positive.

    Args:
        covariance: R, (*batch, hidden, hidden).
        observation: H, (*batch, observed, hidden). Trailing columns of zeros may be left off.

    Returns:
        The conditioned covariance, and the gain that goes with it.
    """
    rows, columns = observation.shape[-2:]
    if rows > max(2 * columns, _MANY_ROWS):
        return _condition_on_many(covariance, observation)
    return _condition(covariance, observation)[:2]


def gain_of(covariance: Packed, observation: Tensor) -> Gain:
    """The gain of `condition` alone, for a `covariance` in any form. None is made dense."""
    columns = observation.shape[-1]
    padded = torch.nn.functional.pad(observation, (0, covariance.size - columns))
    cross = times_transpose(padded, covariance)  # H R
    law = _InnovationLaw(linalg.symmetric_product(observation, cross[..., :columns]))
    return Gain(lambda residual: linalg.matvec(cross.mT, law.solve(residual)), law.log_density)


def _condition(covariance: Tensor, observation: Tensor) -> tuple[Tensor, Gain, Tensor]:
    """`condition`, and log det S / 2."""
    columns = observation.shape[-1]
    cross = linalg.product(covariance[..., :columns], observation)  # R H^T
    signal = linalg.symmetric_product(observation, cross[..., :columns, :].mT)
    rounding_scale = linalg.spread_through(observation, covariance[..., :columns, :columns])
    law = _InnovationLaw(linalg.lift_(signal, rounding_scale))
    weights = linalg.divide(cross, law.factor)  # W = R H^T L^-T, so R+ = R - W W^T and K = W L^-1
    conditioned = linalg.symmetric_product(weights, weights, covariance)
    if covariance.is_cpu:  # any other device would have to be waited for
        _warn_of_cancellation(covariance, conditioned)
    gain = Gain(lambda residual: linalg.matvec(weights, law.whiten(residual)), law.log_density)
    return linalg.lift_(conditioned, linalg.diagonal(covariance)), gain, law.half_log_det


def _warn_of_cancellation(covariance: Tensor, conditioned: Tensor) -> None:
    margin = linalg.rounding_margin(covariance.shape[-1], covariance.dtype)
    least = linalg.diagonal(covariance) * (margin / _TOLERATED_ROUNDING)
    if bool((linalg.diagonal(conditioned) < least).any()):
        warnings.warn(
            "One observation shrinks a variance so far that rounding errors spoil the filter's "
            "estimates for a while. Use a narrower prior, or float64.",
            RuntimeWarning,
            stacklevel=2,
        )


def _condition_on_many(covariance: Tensor, observation: Tensor) -> tuple[Tensor, Gain]:
    """Replace a tall H by a square one with the same H^T H, so that the cost is linear in rows."""
    columns = observation.mT
    square = linalg.cholesky(linalg.symmetric_product(columns, columns)).mT
    conditioned, _, half_log_det = _condition(covariance, square)

    def correction(residual: Tensor) -> Tensor:
        return linalg.matvec(
            conditioned[..., : columns.shape[-2]], linalg.matvec(columns, residual)
        )

    def log_density(residual: Tensor) -> Tensor:
        # By Woodbury's identity, r^T S^-1 r = r^T r - (H^T r)^T R+ H^T r.
        adjoint = linalg.matvec(columns, residual)
        explained = (adjoint * correction(residual)[..., : adjoint.shape[-1]]).sum(-1)
        return -(residual.square().sum(-1) - explained) / 2 - half_log_det

    return conditioned, Gain(correction, log_density)


def safe_share(misfit: Tensor, adjoint: Tensor, correction: Tensor) -> Tensor:
    """The share of the correction R H^T r of an approximate covariance that cannot overshoot.

    The true gain has r^T H R+ H^T r <= r^T r, and so keeps all of it. Any other is scaled to meet
    that bound (Polyak's step), under which a correction cannot increase a noiseless error.

    Args:
        misfit: r^T r for the whitened innovation r, (*batch).
        adjoint: H^T r, (*batch, hidden).
        correction: R H^T r, (*batch, hidden).

    Returns:
        (*batch, 1), at most 1.
    """
    misfit = misfit + torch.finfo(misfit.dtype).tiny
    explained = torch.linalg.vecdot(adjoint, correction)
    return (misfit / torch.maximum(misfit, explained)).unsqueeze(-1)


def _shrinkage(covariance: Tensor, information: Tensor) -> Tensor:
    """(I + R J)^-1"""
    growth = linalg.identity(covariance) + times(covariance, information)
    return 1 / growth if growth.shape[-1] == 1 else torch.linalg.inv_ex(growth).inverse


def inform(covariance: Tensor, information: Tensor) -> Tensor:
    """(R^-1 + J)^-1 for J = H^T H, in Joseph's form: a sum of positive terms."""
    shrink = _shrinkage(covariance, information)
    shrunk = times(shrink, covariance)
    return linalg.sandwich(shrink, covariance) + linalg.sandwich(shrunk, information)


class Map(NamedTuple):
    """The filter's step R -> F (R^-1 + J)^-1 F^H + Q. Two such steps make another."""

    propagator: Tensor
    information: Tensor
    noise: Tensor

    def apply(self, covariance: Tensor) -> Tensor:
        """The covariance after this step."""
        return linalg.sandwich(self.propagator, inform(covariance, self.information)) + self.noise

    def then(self, second: "Map") -> "Map":
        """This step followed by `second`. With M = (I + Q1 J2)^-1 the two together have

        F = F2 M F1,    J = F1^H J2 M F1 + J1,    Q = F2 M Q1 F2^H + Q2.
        """
        shrink = _shrinkage(self.noise, second.information)
        through, onward = times(shrink, self.propagator), second.propagator
        seen = times(self.propagator.mH, times(second.information, through))
        carried = times(times(onward, shrink), times(self.noise, onward.mH))
        return Map(
            times(onward, through),
            linalg.hermitian(seen) + self.information,
            linalg.hermitian(carried) + second.noise,
        )

    def repeated(self, count: int) -> "Map":
        """This step `count` times over, by doubling."""
        if count == 1:
            return self
        half = self.repeated(count // 2)
        return half.then(half).then(self) if count % 2 else half.then(half)
