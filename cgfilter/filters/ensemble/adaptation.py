"""The inflation and the width of the taper, learnt from the likelihood of the innovations.

The innovation d is Gaussian with covariance T = S + R. If a parameter changes S at the rate D,
the log-likelihood has the slope (score) and the expected curvature (information)

    (d^T T^-1 D T^-1 d - trace(T^-1 D)) / 2    and    trace((T^-1 D)^2) / 2.

For the logarithm of the ensemble's variance D is S itself. For that of a Gaussian taper's width it
is S times (distance / width)^2.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.storable import storable

_TILES_FOR_CURVATURE = 4  # it only sizes a step, so a few tiles stand for all


@dataclass(frozen=True)
class Rates:
    """How fast the ensemble learns. None has units; they were chosen on both Lorenz-96s."""

    sampling_loss: float = 1.5
    """Spurious correlations remove a share (signal under the taper) / N of any variance, and add
    as much to the error. This many such shares are put back before anything is learnt."""
    spurious_shares: float = 1.25
    """This many such shares of what is removed from a weakly observed layer count as spurious."""
    least_trust: float = 0.2
    """The share of its correction that such a layer always takes."""
    scale_variance: float = 2.0
    """Over N: the prior variance of the logarithm of the ensemble's variance, at one analysis."""
    persistence: float = 0.04
    """The share of one analysis's correction of the variance that all later ones repeat."""
    inflation_memory: float = 200.0
    """Analyses after which that is forgotten."""
    width_variance: float = 0.5
    """The prior variance of the logarithm of the width, about the first guess."""
    width_memory: float = 100.0
    """Analyses after which the width has gone back to the first guess, if nothing holds it."""
    largest_step: float = 0.25
    """Of a learnt logarithm in one analysis, since the likelihood is far from quadratic."""
    largest_inflation: float = 1.0
    """Of the logarithm of the variance, in one analysis."""
    exact_signal: float = 0.98
    """Values that lose this share of their variance in an analysis count as exact."""
    largest_indirect: float = 0.3
    """Of the logarithm that such values ask for, what goes to a variable that they hardly reach."""
    least_model_error: float = 0.01
    """The share of the history's model error that is always kept."""


RATES = Rates()


class Evidence(NamedTuple):
    """What one analysis says of the ensemble, for each tile of the state: (tile,) unless stated."""

    scale_fit: Tensor
    """The first term of twice the score, d^T T^-1 D T^-1 d."""
    scale_trace: Tensor
    """The second, which is the first's expected value."""
    scale_information: Tensor
    """These three are for the logarithm of the variance,"""
    width_fit: Tensor
    width_trace: Tensor
    width_information: Tensor
    """and these for that of the taper's width."""
    signal: Tensor
    """(tile, value): each value's degrees of freedom for signal, the diagonal of T^-1 S."""

    @classmethod
    def of(
        cls, factor: Tensor, solved: Tensor, variance: Tensor, covariance: Tensor, slope: Tensor
    ) -> "Evidence":
        """From one Kalman update for each tile.

        Args:
            factor: The Cholesky factor of T, (tile, value, value).
            solved: T^-1 d, (tile, value).
            variance: The diagonal of R, (tile, value).
            covariance: S, (tile, value, value).
            slope: Its derivative by the logarithm of the width.
        """
        inverse = torch.cholesky_inverse(factor).mT
        influence = inverse * -variance[..., None, :]
        signal = influence.diagonal(dim1=-2, dim2=-1).add_(1)  # in place: T^-1 S = I - T^-1 R
        row = solved[..., None, :]
        few = inverse[:_TILES_FOR_CURVATURE] @ slope[:_TILES_FOR_CURVATURE]
        width_information = (few * few.mT).sum() / (2 * len(few))
        # trace(A B) is the sum of the entries of A * B^T.
        return cls(
            scale_fit=(row @ covariance @ row.mT).flatten(),
            scale_trace=signal.sum(-1),
            scale_information=(influence * influence.mT).sum((-2, -1)) / 2,
            width_fit=(row @ slope @ row.mT).flatten(),
            width_trace=(inverse * slope).sum((-2, -1)),
            width_information=width_information.expand(len(factor)),
            signal=signal.clamp(0, 1),
        )

    def allowing(self, known_share: float) -> "Evidence":
        """For values whose R is only known to lie between this share of the stated one and all.

        Innovations that are smaller than expected within those bounds say nothing of the ensemble.
        """
        if known_share == 1:
            return self
        shortfall = (self.scale_trace.sum() / self.scale_fit.sum()).nan_to_num(1)
        factor = shortfall.clamp(1, 1 / known_share)
        return self._replace(scale_fit=factor * self.scale_fit, width_fit=factor * self.width_fit)

    def usual_signal(self) -> Tensor:
        """The share of its variance that a value loses, among those that lose any."""
        return self.signal.square().sum() / self.signal.sum()

    def excess(self, size: int) -> Tensor:
        """The share by which the forecast's variance fell short, for `size` members; (tile,)."""
        score = (self.scale_fit - self.scale_trace) / 2
        prior_information = size / RATES.scale_variance
        return score / (self.scale_information + prior_information)


@storable("ensemble_adaptation")
@dataclass(frozen=True)
class Adaptation:
    """What has been learnt so far, as logarithms of factors on the first guesses."""

    inflation: float = 0.0
    """On the variance, at each analysis."""
    width: float = 0.0
    width_variance: float = RATES.width_variance
    """How uncertain `width` is."""
    model_error: float = 0.0
    """On the variance of the model's error as the history shows it."""

    def asked(self, excess: Tensor) -> Tensor:
        """The logarithm of the inflation: what was learnt, and the present `Evidence.excess`."""
        return self.inflation + excess.clamp(min=-RATES.largest_step).log1p()

    def after(self, evidence: Evidence, size: int) -> "Adaptation":
        """Given one more analysis of `size` members."""
        totals = (
            evidence.excess(size).mean(),
            (evidence.width_fit - evidence.width_trace).sum() / 2,
            evidence.width_information.sum(),
        )
        excess, score, information = torch.stack(totals).nan_to_num(0, 0, 0).tolist()
        lasting = RATES.persistence * _limited(excess)
        inflation = (1 - 1 / RATES.inflation_memory) * self.inflation + lasting
        model_error = min(max(self.model_error + lasting, math.log(RATES.least_model_error)), 0)

        # The width is an autoregressive process, and this is its Kalman filter.
        kept = 1 - 1 / RATES.width_memory
        forecast = kept**2 * self.width_variance + (1 - kept**2) * RATES.width_variance
        variance = 1 / (1 / forecast + max(information, 0))
        width = kept * self.width + _limited(variance * score)
        return Adaptation(inflation, width, variance, model_error)


def _limited(step: float) -> float:
    return min(max(step, -RATES.largest_step), RATES.largest_step)


def log_inflation(asked: Tensor, sampling_share: Tensor, reach: Tensor, signal: Tensor) -> Tensor:
    """The logarithm of the factor on each variable's variance, after an analysis.

    Args:
        asked: What the innovations ask for; see `Adaptation.asked`.
        sampling_share: The share of each variable's variance that spurious correlations removed.
        reach: How much the analysis changed each variable, from 0 to 1. The innovations say
            nothing of those that it left alone, which would otherwise grow without end.
        signal: `Evidence.usual_signal`.
    """
    # Exact values have no variance left to inflate, so they ask for ever more. Variables that they
    # hardly reach must not take it all.
    unmet = (signal > RATES.exact_signal) * (asked - RATES.largest_indirect).clamp(min=0)
    total = RATES.sampling_loss * sampling_share + reach * (asked - (1 - reach) * unmet)
    return total.clamp(0, RATES.largest_inflation)


def cross_layer_trust(
    removed: Tensor, sampling_share: Tensor, reach: Tensor, sizes: list[int]
) -> Tensor:
    """The share of its correction that each variable takes.

    A taper on distance cannot tell that a layer is only weakly correlated with what is observed
    right above it. Its correction is shrunk by the share that sampling error would have made.

    Args:
        removed: The share of each variable's variance that the whole correction removes.
        sampling_share: As for `log_inflation`.
        reach: Likewise. A variable that is observed itself keeps its whole correction.
        sizes: Of the layers.
    """
    if len(sizes) == 1:
        return removed.new_ones(())
    by_layer, by_sampling = (
        torch.stack([layer.mean() for layer in values.expand_as(removed).split(sizes)])
        for values in (removed, sampling_share)
    )
    weakness = 1 - by_layer / by_layer.max()  # 0 for the layer that is corrected most
    spurious = (RATES.spurious_shares * by_sampling / by_layer * weakness).nan_to_num(0, 0, 0)
    spurious = spurious.clamp(max=1 - RATES.least_trust)
    by_variable = torch.cat([s.expand(n) for s, n in zip(spurious, sizes, strict=True)])
    return 1 - (1 - reach.square()) * by_variable
