"""A user's mean and covariance, made fit to filter from, or refused with the reason."""

import math
import warnings

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.errors import InputError
from cgfilter.core.linalg.matrices import Dense, real_matrix
from cgfilter.core.tensors import ArrayLike, as_floating, like, to_real

# In units of the machine epsilon:
_SLACK_PER_VARIABLE = 100  # by how much rounding may leave a correlation matrix unsound
_REMAINDER = 16  # what rounding may leave of a variance that is exactly zero


def checked_mean(values: ArrayLike) -> Tensor:
    """`values` as a finite tensor (*batch, n)."""
    mean = as_floating(values)
    if mean.ndim == 0 or mean.shape[-1] == 0:
        raise InputError("A mean needs a last axis for the state: write [0.0] for one variable.")
    if not bool(mean.isfinite().all()):
        raise InputError("The mean holds NaN or infinity.")
    return mean


def checked_covariance(mean: Tensor, given: Tensor) -> Dense:
    """The `given` covariance of `mean`, in either layout of `Gaussian`, as a real positive one."""
    size, real_size = mean.shape[-1], to_real(mean).shape[-1]
    data = like(given, mean)
    if mean.is_complex() and data.shape[-2:] == (size, size):
        data = real_matrix(data.to(mean.dtype)) / 2
    if data.shape[-2:] != (real_size, real_size) or data.is_complex():
        raise InputError(
            f"A mean of {size} entries needs a real ({real_size}, {real_size}) covariance, not "
            f"{tuple(given.shape)}. For variances alone use Gaussian.diagonal(mean, variance)."
        )
    if not bool(data.isfinite().all()):
        raise InputError("The covariance holds NaN or infinity.")
    eps = max(torch.finfo(given.dtype).eps, torch.finfo(mean.dtype).eps)
    return Dense(_positive(data, eps))


def _positive(covariance: Tensor, eps: float) -> Tensor:
    """`covariance` without its rounding errors of relative size `eps`; any other fault is refused.

    It is judged by its correlations, which do not depend on the units of any variable.
    """
    covariance = _without_remainders(covariance, eps)
    values = covariance.detach()
    if bool((linalg.diagonal(values) < 0).any()):
        raise InputError(
            "The covariance has a negative variance, and so a negative eigenvalue. If that is a "
            "rounding error, set its row and column to zero."
        )
    deviations = linalg.diagonal(values).sqrt()
    units = deviations[..., :, None] * deviations[..., None, :]
    divisor = torch.where(units > 0, units, 1.0)
    correlation = values / divisor
    # A covariance that was computed as a difference has lost digits: allow for half of them.
    slack = max(_SLACK_PER_VARIABLE * values.shape[-1] * eps, math.sqrt(eps))
    if bool(((values - values.mT).abs() > slack * units).any()):
        raise InputError("The covariance is not symmetric.")
    beyond_one = bool((values.abs() > (1 + slack) * units).any())
    if beyond_one or torch.linalg.eigvalsh(correlation).min() < -slack:
        raise InputError("The covariance has a negative eigenvalue; it must be positive or zero.")
    if bool(linalg.cholesky(values).isnan().any()):  # singular, and negative by rounding
        clipped = linalg.clip_positive(covariance / divisor)
        return linalg.lift_(clipped, correlation.abs().amax(-1)) * units
    return linalg.hermitian(covariance)


def _without_remainders(covariance: Tensor, eps: float) -> Tensor:
    """Zero what R - K H R leaves of a variable that is known exactly, with a warning.

    No test that is free of units can tell such a row from a mistake, so it is never done silently.
    """
    variances = linalg.diagonal(covariance.detach())
    largest = torch.maximum(covariance.abs().amax(-1), covariance.abs().amax(-2))
    rounding = _REMAINDER * eps * variances.amax(-1, keepdim=True).clamp(max=1)
    kept = (variances > 0) | (largest == 0) | (largest > rounding)
    if bool(kept.all()):
        return covariance
    warnings.warn(
        "A variance that is not positive, in a row of the size of rounding errors, is taken for "
        "zero. Set that row and column of the covariance to zero if this is meant.",
        RuntimeWarning,
        stacklevel=5,
    )
    return covariance * (kept[..., :, None] & kept[..., None, :])
