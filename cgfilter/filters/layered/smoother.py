"""Smoothing along a pass whose covariance is held for several steps at a time.

It is the adjoint form, which inverts no covariance. With the analysis x + c and its covariance R,

    smoothed = x + c + R mu,    lambda = mu + H^T r - H^T H (c + R mu),    mu before = F^T lambda.

A row that was filtered with its own draws of both noises comes out as a path of the posterior.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Analysed(NamedTuple):
    """One time of a filter's pass. Vectors are rows, (row, n)."""

    analysis: Tensor
    covariance: Tensor
    propagator: Tensor
    """F, to the next time."""
    gradient: Tensor | None = None
    """H^T r for the whitened innovation r; None if nothing was seen."""
    correction: Tensor | None = None
    information: Callable[[Tensor], Tensor] | None = None
    """The product with H^T H."""


def safe_share(misfit: Tensor, gradient: Tensor, correction: Tensor) -> Tensor:
    """The share (row, 1) of the `correction` R H^T r that cannot overshoot.

    The exact R has r^T H R H^T r <= r^T r, the `misfit`, and so gets all of it.
    """
    misfit = misfit + torch.finfo(misfit.dtype).tiny
    return (misfit / torch.maximum(misfit, torch.linalg.vecdot(gradient, correction)))[:, None]


def smoothed(tape: Sequence[Analysed], held: bool) -> Tensor:
    """The rows at each time given the whole tape, (time, row, n).

    With `held`, a covariance may belong to another H than its time's.
    """
    adjoint, result = torch.zeros_like(tape[-1].analysis), []
    for entry in reversed(tape):
        adjoint = adjoint @ entry.propagator
        shift = adjoint @ entry.covariance
        result.append(entry.analysis + shift)
        if entry.gradient is None or entry.correction is None or entry.information is None:
            continue
        moved = entry.correction + shift
        explained = entry.information(moved)
        if held:
            misfit = torch.linalg.vecdot(moved, explained)
            explained = explained * safe_share(misfit, explained, explained @ entry.covariance)
        adjoint = adjoint + entry.gradient - explained
    return torch.stack(result[::-1])


def power_of_two(number: float) -> int:
    """The largest one up to `number`, and at least 1."""
    return 1 << max(1, int(number)).bit_length() - 1
