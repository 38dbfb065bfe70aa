"""One step of both equations, integrated exactly with their coefficients held.

The change z = (du1, dx) of the observed variables and the real hidden state x then solves

    dz = (B x + b) dt + noise,    B = (A1, a1),    b = (A0, a0),

so it is Gaussian, with a mean that is affine in x at the start of the step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.scan import LinearSteps
from cgfilter.core.stacks import concatenate, product, whiten

_LONGEST = 0.25  # |a1| dt of the part of a step that the series takes; doubling does the rest
_CACHED = 2**15  # numbers in a stack that the processor's cache holds through the series


class Change(NamedTuple):
    """Stacks for z: its mean is `mean` @ (x, 1). As rates, they are (B, b) and the diffusion."""

    mean: Tensor
    """(time, batch, observed + hidden, hidden + 1)"""
    covariance: Tensor
    """(time, batch, observed + hidden, observed + hidden)"""

    @property
    def observed(self) -> int:
        """The number of real observed variables."""
        return self.mean.shape[-2] - self.mean.shape[-1] + 1

    def propagator(self) -> Tensor:
        """P, in z' = P z + `mean`[..., -1:] + noise for z = (u1, x)."""
        zero = torch.zeros_like(self.covariance[..., : self.observed])
        return concatenate([zero, self.mean[..., :-1]], -1) + linalg.identity(self.covariance)


def integrate(rates: Change, dt: Tensor | float, tolerance: float) -> Change:
    """The change over steps of length `dt`, (time, 1, 1, 1), to a relative `tolerance`.

    This sums the Taylor series of both moments, on a part of the step short enough for a few terms.
    """
    mean, covariance, observed = rates.mean * dt, rates.covariance * dt, rates.observed
    stiffness = float(mean.detach()[..., observed:, :-1].abs().sum(-1).max())
    halvings = math.ceil(math.log2(stiffness / _LONGEST)) if _LONGEST < stiffness < math.inf else 0
    if halvings:
        mean, covariance = mean * 0.5**halvings, covariance * 0.5**halvings
    terms = series_terms(min(stiffness * 0.5**halvings, _LONGEST), tolerance)
    times = max(1, _CACHED // covariance.shape[1:].numel())
    if len(mean) <= times:
        change = _series(Change(mean, covariance), terms)
    else:
        pieces = zip(mean.split(times), covariance.split(times), strict=True)
        parts = zip(*(_series(Change(*piece), terms) for piece in pieces), strict=True)
        change = Change(*(concatenate(part, 0) for part in parts))
    for _ in range(halvings):
        P, (mean, covariance) = change.propagator(), change
        covariance = covariance + linalg.hermitian(product(product(P, covariance), P.mT))
        change = Change(mean + product(P, mean), covariance)
    return change


def series_terms(stiffness: float, tolerance: float) -> int:
    """How many terms of the series give this relative `tolerance`, where |a1| dt is `stiffness`."""
    # The hidden noise reaches the observed variance in the third term, so count from there.
    terms, error = 3, stiffness / 2
    while error > tolerance:
        terms += 1
        error *= 2 * stiffness / (terms + 1)
    return terms


def _series(first: Change, terms: int) -> Change:
    """By Horner's rule, from the first term."""
    (mean, covariance), B, observed = first, first.mean[..., :-1], first.observed
    for order in range(terms, 1, -1):
        mean = torch.add(first.mean, product(B, mean, observed), alpha=1 / order)
        half = product(B, covariance, observed)
        covariance = torch.add(first.covariance, half + half.mT, alpha=1 / order)
    return Change(mean, covariance)


def given_increments(
    change: Change, increments: Tensor, present: Tensor | None = None, bridged: Tensor | None = None
) -> tuple[LinearSteps, Tensor]:
    """The steps of the hidden state given du1, and log det(2 pi cov(du1)) / 2, (time, batch).

    `increments` is a column, and counts only where the column `present` is 1. With `bridged`, the
    state is (displacement, x), where the displacement is that of each observed variable since it
    was last seen. It is kept where `bridged` is 1, and starts again elsewhere.
    """
    observed, offset, noise = change.observed, change.mean[..., -1:], change.covariance
    kept = slice(observed if bridged is None else 0, None)
    P = change.propagator()[..., kept] if bridged is not None else change.mean[..., :-1]
    F = P if bridged is not None else P[..., kept, :] + linalg.identity(P)
    variance, count = noise[..., :observed, :observed], float(observed)
    parts = [
        P[..., :observed, :],
        increments - offset[..., :observed, :],
        noise[..., :observed, kept],
    ]
    if present is not None:
        variance = variance * present * present.mT + (1 - present) * linalg.identity(variance)
        parts = [part * present for part in parts]
    deviations, H, y, cross = whiten(variance, *parts)
    # The noise of x is a part that goes with that of du1, which is known given x, and a rest.
    F, f = F - product(cross.mT, H), offset[..., kept, :] + product(cross.mT, y)
    Q = noise[..., kept, kept]
    Q = linalg.lift_(Q - product(cross.mT, cross), linalg.diagonal(Q))
    if bridged is not None:
        mask = concatenate([bridged, torch.ones_like(f[..., observed:, :])], -2)
        F, f, Q = F * mask, f * mask, Q * mask * mask.mT
    seen = count if present is None else present.sum((-2, -1))
    normaliser = deviations.log().sum(-1) + seen * (math.log(2 * math.pi) / 2)
    return LinearSteps(H, y, F, f, Q), normaliser
