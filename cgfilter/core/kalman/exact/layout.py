"""Between the caller's states, (*batch, size) in any dtype, and the real stacks of the filter."""

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.exact.recursion import FactoredGaussian
from cgfilter.core.linalg.matrices import Dense
from cgfilter.core.tensors import from_real, like, to_real

SMALL = 64
"""The real size up to which exact dense algebra, in float64, costs no more than any shortcut."""

_TOLERANCES = {torch.float32: 1e-8, torch.float64: 1e-13}


def working_precision(hidden: Tensor) -> torch.dtype:
    """Double precision on the host, and for a small state on any device that has it."""
    small = to_real(hidden).shape[-1] <= SMALL and hidden.device.type != "mps"
    return torch.float64 if small or hidden.is_cpu else hidden.dtype.to_real()


def tolerance(hidden: Tensor) -> float:
    """To what a step is integrated, for results in the precision of `hidden`."""
    return _TOLERANCES[hidden.dtype.to_real()]


def as_factored(mean: Tensor, covariance: Tensor) -> FactoredGaussian:
    """A Gaussian over the hidden state, in the working precision."""
    real, precision = to_real(mean), working_precision(mean)
    size = real.shape[-1]
    covariance = covariance.expand(*real.shape, size).reshape(-1, size, size)
    return FactoredGaussian.of(real.reshape(-1, size).to(precision), covariance.to(precision))


def as_rows(vectors: Tensor) -> Tensor:
    """(time, *batch, size) as real (time, batch, size)."""
    real = to_real(vectors)
    return real.reshape(len(real), -1, real.shape[-1])


def as_flags(flags: Tensor, values: Tensor) -> Tensor:
    """Booleans for entries like `values`, as rows of ones and zeros for their real parts."""
    return as_rows(flags.to(values.dtype) * (1 + 1j if values.is_complex() else 1))


def as_states(rows: Tensor, hidden: Tensor) -> Tensor:
    """The x of real (..., batch, size), as (..., *batch, hidden) in the dtype of `hidden`."""
    real = to_real(hidden)
    states = rows[..., : real.shape[-1]].to(real.dtype)
    return from_real(states.reshape(*states.shape[:-2], *real.shape), hidden.is_complex())


def as_gaussians(means: Tensor, covariances: Tensor, hidden: Tensor) -> Gaussian:
    """The x of moments (..., batch, size, ...) as a Gaussian over states like `hidden`."""
    size = to_real(hidden).shape[-1]
    data = like(covariances[..., :size, :size], hidden)
    if data.dtype != covariances.dtype:  # rounding must not leave it indefinite
        data = linalg.lift_(data, linalg.diagonal(data).clone())
    shape = (*data.shape[:-3], *hidden.shape[:-1], size, size)
    return Gaussian(as_states(means, hidden), Dense(data.reshape(shape)))
