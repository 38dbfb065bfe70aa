"""One step back of the Rauch-Tung-Striebel smoother, as pure functions.

Let a step have the analysis N(m+, R+) and the forecast N(m', R'), with R' = F R+ F^T + Q. Given the
state x' at its end, the state at its start is

    x = m+ + G (x' - m') + N(0, R+ - G R' G^T),    G = R+ F^T R'^-1.

Paths are drawn by this rule, last time first. The smoother is the same rule for their mean and
covariance. It needs nothing of the observations, so one gain G serves every step for which a
covariance is held. Where R' cannot be inverted, `exact/recursion.py` takes this step on roots.
"""

from typing import NamedTuple

from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.linalg.matrices import Matrix, Packed, propagate


def smoothing_gain(analysis: Tensor, propagator: Tensor, forecast: Tensor) -> Tensor:
    """G = R+ F^T R'^-1.

    Args:
        analysis: R+, (*batch, size, size).
        propagator: F, likewise.
        forecast: R' = F R+ F^T + Q, of this very R+ and F. G then cannot make an error grow.
    """
    factor = linalg.cholesky(forecast)  # R' = L L^T
    inverse = linalg.divide(linalg.identity(factor).expand_as(factor), factor)  # L^-T
    cross = linalg.product(analysis, propagator)  # R+ F^T
    return linalg.product(linalg.divide(cross, factor), inverse)


def residual_covariance(
    gain: Tensor, analysis: Tensor, propagator: Tensor, noise: Tensor
) -> Tensor:
    """R+ - G R' G^T, the covariance of a state given the next. All are (*batch, size, size).

    It is taken as (I - G F) R+ (I - G F)^T + G Q G^T, Joseph's form, which is a sum of positive
    terms whatever the rounding.
    """
    unexplained = linalg.identity(analysis) - linalg.product(gain, propagator.mH)
    return linalg.sandwich(unexplained, analysis) + linalg.sandwich(gain, noise)


def step_back(gain: Matrix, analysis: Tensor, forecast: Tensor, later: Tensor) -> Tensor:
    """m+ + G (x' - m'), the mean of the state at the start of a step.

    Args:
        gain: G.
        analysis: m+, the filter's mean at the start of the step, (*batch, size).
        forecast: m', that mean carried to the step's end.
        later: x', the smoother's mean or a sampled path at the step's end.
    """
    return analysis + gain.apply(later - forecast)


class Kernel(NamedTuple):
    """The linear Gaussian map x -> gain x + N(0, noise), such as a step back."""

    gain: Packed
    noise: Packed

    def after(self, other: "Kernel") -> "Kernel":
        """The map `other`, then this one."""
        gain = self.gain.holding(linalg.times(self.gain.data, other.gain.data))
        return Kernel(gain, propagate(self.gain, other.noise, self.noise))

    def repeated(self, count: int) -> "Kernel":
        """This map `count` times over, by doubling."""
        if count == 1:
            return self
        half = self.repeated(count // 2)
        result = half.after(half)
        return self.after(result) if count % 2 else result
