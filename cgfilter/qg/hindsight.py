"""The past estimates that an ensemble smoother is still correcting."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core.filter import Callback
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.linalg.composites import LowRank
from cgfilter.core.posterior import Estimate
from cgfilter.core.storable import storable
from cgfilter.core.tensors import to_complex
from cgfilter.qg.localisation import LocalGain


def ensemble_gaussian(mean: Tensor, anomalies: Tensor) -> Gaussian:
    """Of a complex `mean` and real `anomalies` (*batch, member, state)."""
    return Gaussian(mean, LowRank(anomalies / math.sqrt(anomalies.shape[-2] - 1)))


@storable("ensemble_stretch")
@dataclass(frozen=True, eq=False)
class Stretch:
    """The `times` from one analysis to the next, which share its ensemble and its corrections."""

    first: int
    """The index of the first of them."""
    times: tuple[float, ...]
    means: Tensor
    """Real (*batch, time, state)."""
    anomalies: Tensor

    def longer(self, time: float, mean: Tensor) -> "Stretch":
        """With one more time."""
        means = torch.cat([self.means, mean[..., None, :]], -2)
        return replace(self, times=(*self.times, time), means=means)

    def corrected(self, gain: LocalGain, taper: float) -> "Stretch":
        """Given later observations, by their covariance with this ensemble times a `taper`."""
        change = taper * gain.of_flows(self.anomalies)
        means, anomalies = self.means + change[..., :1, :], self.anomalies + change[..., 1:, :]
        anomalies = anomalies * (1 + taper**2 * gain.chance).sqrt()
        return replace(self, means=means, anomalies=anomalies)


def release(past: tuple[Stretch, ...], until: float, emit: Callback) -> tuple[Stretch, ...]:
    """`emit` the estimates before the time `until`, and return the rest."""
    kept = []
    for stretch in past:
        count = sum(time < until for time in stretch.times)
        for n, time in enumerate(stretch.times[:count]):
            law = ensemble_gaussian(to_complex(stretch.means[..., n, :]), stretch.anomalies)
            emit(Estimate(stretch.first + n, time, law))
        if times := stretch.times[count:]:
            means = stretch.means[..., count:, :]
            kept.append(Stretch(stretch.first + count, times, means, stretch.anomalies))
    return tuple(kept)
