"""The error of an estimate: from the scatter within its record, and from simulated records."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_CORRELATED = 0.8  # beyond this a few blocks cannot tell one correlation from another
_CORRELATIONS_TRIED = 81  # from zero to that, in steps of 0.01


class SearchResult(NamedTuple):
    """A value of the unknowns, (unknown,), and the covariance of its error."""

    point: Tensor
    covariance: Tensor


def jackknife(without: Tensor) -> Tensor:
    """The covariance of an estimate, from those `without` each block of time: (block, unknown).

    The flow remembers, so neighbouring blocks err alike, and their scatter understates the error of
    the whole. Each unknown's blocks are taken as a first-order autoregression. Its correlation is
    poorly known from so few, so it is averaged with that of all the unknowns.
    """
    count = len(without)
    anomalies = without - without.mean(0)
    lagged = (anomalies[1:] * anomalies[:-1]).sum(0)
    own = (lagged / anomalies.square().sum(0)).nan_to_num()
    pooled = (own + own.mean()) / 2
    # So short a series understates its correlation. Take the one that would look like this.
    apparent, factors = _autoregressions(count, without)
    nearest = (apparent - pooled[:, None]).abs().argmin(1)
    anomalies = anomalies * factors[nearest].sqrt()
    return anomalies.T @ anomalies * ((count - 1) / count)


def _autoregressions(count: int, other: Tensor) -> tuple[Tensor, Tensor]:
    """A table of first-order autoregressions of length `count`, over a range of correlations.

    Returns:
        What each correlation seems to be once the series' mean is removed, and the true variance
        of that mean over its usual estimate. Both are (correlation,).
    """
    places = torch.arange(count).to(other)
    correlations = torch.linspace(0, _MOST_CORRELATED, _CORRELATIONS_TRIED).to(other)
    covariance = correlations[:, None, None] ** (places[:, None] - places).abs()
    centring = torch.eye(count).to(other) - 1 / count
    centred = centring @ covariance @ centring
    square, lagged = (centred.diagonal(lag, 1, 2).sum(1) for lag in (0, 1))
    variance_of_mean = covariance.mean((1, 2))
    # The usual estimate of it is square / (count (count - 1)).
    return lagged / square, variance_of_mean * count * (count - 1) / square


def corrected(
    fit: SearchResult, replicas: Sequence[SearchResult], groups: Sequence[slice]
) -> SearchResult:
    """`fit`, given the same estimator's fits to records whose truth is `fit.point`.

    Their scatter, in units of their own standard errors, shows what the jackknife misses because it
    changes too slowly, and widens the covariance. Their mean error is the bias plus noise. Each of
    `groups` of unknowns loses the share of it that stands out from the noise (empirical Bayes),
    and gains the variance of that correction.
    """
    count = len(replicas)
    errors = torch.stack([replica.point - fit.point for replica in replicas])
    covariances = torch.stack([replica.covariance for replica in replicas])
    variances = covariances.diagonal(dim1=1, dim2=2)
    bias = errors.mean(0)
    scatter = ((errors - bias).square() / variances).sum(0).mean() / max(count - 1, 1)
    widening = scatter.clamp(min=1)
    noise = widening * covariances.mean(0) / count  # the covariance of the mean error
    share = torch.zeros_like(bias)
    for group in groups:
        excess = (bias.square() / noise.diagonal())[group].mean()  # about 1 if there is no bias
        share[group] = 1 - 1 / excess.clamp(min=1)
    added = noise * torch.outer(share, share).sqrt()
    return SearchResult(fit.point - share * bias, widening * fit.covariance + added)
