"""The past estimates that a fixed-lag ensemble smoother is still correcting."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core.filter import Callback
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.linalg.composites import LowRank
from cgfilter.core.posterior import Estimate
from cgfilter.core.storable import storable
from cgfilter.core.tensors import from_real
from cgfilter.filters.ensemble.gain import MEMBER

JITTER = 1e-6
"""The share of a length of time by which it may have been rounded."""


def ensemble_gaussian(mean: Tensor, anomalies: Tensor) -> Gaussian:
    """Of a real or complex `mean`, and real `anomalies` (*batch, member, variable)."""
    return Gaussian(mean, LowRank(anomalies / math.sqrt(anomalies.shape[MEMBER] - 1)))


@storable("ensemble_stretch")
@dataclass(frozen=True, eq=False)
class PastEnsemble:
    """The `times` from one analysis to the next, which share its ensemble and its corrections."""

    first: int
    """The index of the first of them."""
    times: tuple[float, ...]
    means: Tensor
    """Real (*batch, time, variable)."""
    anomalies: Tensor
    """Real (*batch, member, variable)."""
    taper: float = 1.0
    """On its covariance with the present ensemble, to undo the inflation since."""

    def longer(self, time: float, mean: Tensor) -> "PastEnsemble":
        """With one more time."""
        means = torch.cat([self.means, mean[..., None, :]], -2)
        return replace(self, times=(*self.times, time), means=means)

    def corrected(self, correction: Tensor) -> "PastEnsemble":
        """After a `correction` by later observations."""
        anomalies = self.anomalies + correction[..., 1:, :]
        return replace(self, means=self.means + correction[..., :1, :], anomalies=anomalies)


def release(
    past: tuple[PastEnsemble, ...], until: float, emit: Callback, is_complex: bool
) -> tuple[PastEnsemble, ...]:
    """`emit` the estimates before the time `until`, and return the rest."""
    kept = []
    for ensemble in past:
        count = sum(time < until for time in ensemble.times)
        for n, time in enumerate(ensemble.times[:count]):
            mean = from_real(ensemble.means[..., n, :], is_complex)
            emit(Estimate(ensemble.first + n, time, ensemble_gaussian(mean, ensemble.anomalies)))
        if times := ensemble.times[count:]:
            means = ensemble.means[..., count:, :]
            kept.append(replace(ensemble, first=ensemble.first + count, times=times, means=means))
    return tuple(kept)
