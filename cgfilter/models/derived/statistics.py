"""Estimates from a history that is short for its dimension.

Rows are in order of time. Each estimate is regularised by as much as best predicts the last
quarter of the rows from the rest.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg

_SHRINKAGES = (1e-8, 1e-6, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0)
_PENALTIES = (1e-8, 1e-5, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 1e3)  # per row
_MEMORY_COLUMNS = 256  # enough entries to average an autocorrelation over

Simplify = Callable[[Tensor], Tensor]
"""From a sample covariance to one of few numbers, towards which it is shrunk."""


class Shrinkage(NamedTuple):
    """A share of the simplified covariance, and minus twice the held-out log-likelihood."""

    loss: float
    share: float


def split_in_time(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The first three quarters, to fit to, and the last, to judge by."""
    cut = len(rows) * 3 // 4
    return rows[:cut], rows[cut:]


def _divisor(scale: Tensor) -> Tensor:
    return torch.where(scale > 0, scale, 1.0)


def _variances_alone(sample: Tensor) -> Tensor:
    return sample.diagonal().diag_embed()


def shrunk_covariance(
    rows: Tensor, simplified: Simplify = _variances_alone, share: float | None = None
) -> Tensor:
    """(1 - share) S + share simplified(S), for the covariance S of centred `rows` (row, n)."""
    if share is None:
        share = best_shrinkage(*split_in_time(rows), simplified).share
    sample = rows.T @ rows / len(rows)
    return torch.lerp(sample, simplified(sample), share)


def best_shrinkage(
    rows: Tensor, held_rows: Tensor, simplified: Simplify = _variances_alone
) -> Shrinkage:
    """The share with which the `shrunk_covariance` of `rows` makes `held_rows` likeliest."""
    fitted, held = (part.T @ part / len(part) for part in (rows, held_rows))
    target = simplified(fitted)
    floor = _SHRINKAGES[0] * _divisor(fitted.diagonal() + held.diagonal())
    root = linalg.root(target + floor.diag_embed())
    # Where the target is the identity, every shrunk covariance has the same eigenvectors.
    fitted, held = (linalg.divide(linalg.divide(x, root).T, root) for x in (fitted, held))
    variances, directions = torch.linalg.eigh(fitted)
    held_variances = (held @ directions * directions).sum(0)
    shares = rows.new_tensor(_SHRINKAGES)[:, None]
    shrunk = (1 - shares) * variances.clamp(min=0) + shares
    losses = (shrunk.log() + held_variances / shrunk).sum(1) + 2 * root.diagonal().log().sum()
    return Shrinkage(float(losses.min()), _SHRINKAGES[int(losses.argmin())])


def ridge(inputs: Tensor, targets: Tensor, groups: Sequence[slice]) -> Tensor:
    """W (q, p) in targets = inputs W^T, with one penalty for each of the `groups` of targets.

    Both are centred, (row, p) and (row, q), and the inputs have unit variance.
    """
    (x, held_x), (y, held_y) = split_in_time(inputs), split_in_time(targets)
    gram, held_gram = x.T @ x, held_x.T @ held_x
    cross, held_cross = x.T @ y, held_x.T @ held_y
    values, vectors = torch.linalg.eigh(gram)
    turned, turned_held = vectors.T @ cross, vectors.T @ held_cross
    turned_gram = vectors.T @ held_gram @ vectors
    losses = []
    for penalty in _PENALTIES:
        weights = turned / (values.clamp(min=0) + penalty * len(x))[:, None]
        losses.append((weights * (turned_gram @ weights - 2 * turned_held)).sum(0))
    relative = torch.stack(losses) / _divisor(targets.square().sum(0))
    result = []
    for group in groups:
        penalty = _PENALTIES[int(relative[:, group].sum(1).argmin())] * len(x)
        normal_matrix = gram + held_gram + penalty * linalg.identity(gram)
        result.append(torch.linalg.solve(normal_matrix, (cross + held_cross)[:, group]).T)
    return torch.cat(result)


def lifetimes(residuals: Tensor) -> Tensor:
    """How many times stronger a white noise must be to stand in for each of `residuals`.

    For residuals r (segment, step, n) that is the largest Var(sum of L steps) / (L Var r) over
    L = 1, 2, 4, ..., each less two standard errors. It is 1 for white noise, and about twice the
    lifetime in steps for a residual that lasts.
    """
    variance = _divisor(residuals.square().mean((0, 1)))
    largest, sums, length = torch.ones_like(variance), residuals, 1
    while sums.shape[1] >= 2:
        pairs = sums.shape[1] // 2
        sums, length = sums[:, : 2 * pairs].unflatten(1, (pairs, 2)).sum(2), 2 * length
        standard_error = math.sqrt(2 / sums.shape[:2].numel())
        ratio = sums.square().mean((0, 1)) / (length * variance)
        largest = torch.maximum(largest, ratio * (1 - 2 * standard_error))
    return largest


def memory(anomalies: Tensor) -> int:
    """The steps in which the mean autocorrelation of (time, run, n) falls to 1 / e."""
    series = anomalies[..., :: -(-anomalies.shape[-1] // _MEMORY_COLUMNS)]
    series = series / _divisor(series.square().mean((0, 1)).sqrt())
    power = torch.fft.rfft(series, 2 * len(series), dim=0).abs().square().mean((1, 2))
    covariance = torch.fft.irfft(power)[: len(series)]
    return int((covariance > covariance[0] / math.e).cumprod(0).sum().clamp(min=1))


def relaxation(extra_noise: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The damping D that lets a noise of about `extra_noise` leave `covariance` as it is.

    By the fluctuation-dissipation relation D = exp(-Q C^-1 / 2). Returns D and C - D C D^T.
    """
    root = linalg.root(covariance)
    white = linalg.divide(linalg.divide(extra_noise, root).T, root)
    rates, directions = torch.linalg.eigh(linalg.hermitian(white))
    rates, columns = rates.clamp(min=0), root @ directions
    damping = (columns * torch.exp(-rates / 2)) @ directions.T
    damping = torch.linalg.solve_triangular(root, damping, upper=False, left=False)
    return damping, linalg.hermitian((columns * -torch.expm1(-rates)) @ columns.T)
