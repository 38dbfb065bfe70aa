"""What the errors of all the other modes add to the noise with which one mode is observed.

A per-mode covariance treats each mode as if it were observed alone. In truth an instrument reads
the sum of all modes, so the errors of the others are more noise to each, and that noise lasts for
as long as the instrument stays in one place relative to them. If mode k puts the variance v_k into
a whitened reading, where its autocorrelation sums to 1 + m_k over all lags, the noise's variance is
in effect

    1 + c sum_k v_k (1 + share m_k).

The share would be 1 if the filter did not itself keep removing the error at each instrument. The
crosstalk c is 1 for points that are scattered at random, as tracers are, and 0 for a grid of gauges
that tells all modes apart. Each instrument has its own such noise.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from cgfilter.core.kalman.transition import RowGroup, Transition
from cgfilter.core.linalg.composites import join
from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.tensors import like
from cgfilter.flows.instrument import Instrument
from cgfilter.flows.modes import Modes

# On the linear model's own data, the first share gives a variance equal to the squared error, and
# the second the least error. They differ because a gain for white noise is not the best for this.
SHARE = 0.65
SHARE_IN_GAIN = 0.25
# The filter keeps correcting at a gauge, which stands still. On the paper's flow this share gives
# 64 to 600 gauges about the spread over error that tracers have.
_SHARE_AT_GAUGES = 0.4
_ROUNDS = 3  # in which that noise and the rate of removal, which depends on it, are reconciled
_MOST_COMPARED = 4096  # values of an instrument; one with more is taken to tell all modes apart
_LEAST_SWEEP = 1e-6  # radians between readings, which stands for none without dividing by zero
TINY = 1e-30
"""A divisor that is positive even in float32."""


class EffectiveNoise:
    """The noise above, of each instrument of a step.

    Args:
        groups: The rows of each instrument, tracers first.
        crosstalk: c for each of them.
        variance: Of the real part of each mode of the top layer's error, (*batch, mode).
        transition: The step's.
        dt: Its length.
        sweeping: The radians of each mode that a tracer crosses in unit time, (mode,).
    """

    def __init__(
        self,
        groups: Sequence[RowGroup],
        crosstalk: Sequence[float],
        variance: Tensor,
        transition: Transition,
        dt: float,
        sweeping: Tensor,
    ) -> None:
        crosstalk = crosstalk[: len(groups)]  # a subclass's own transition has one group
        self.groups, self.crosstalk = groups, crosstalk
        self._in_reading = []
        """v_k, for each instrument."""
        for group, coupling in zip(groups, crosstalk, strict=True):
            signal = top_entry(group.information) * variance  # in all its readings together
            readings = group.present.clamp(min=1)[..., None]
            # `variance` is of a real part, and the imaginary part adds as much.
            self._in_reading.append(signal * (2 * coupling) / readings)
        # The share of a mode's error that the model's noise replaces in a step.
        _, model_noise = transition.block_dynamics()
        renewal = top_entry(model_noise) / variance.clamp(min=TINY)
        of_gauges = [torch.zeros_like(variance)] * (len(groups) - 1)  # which stand still
        sweeps = [like(sweeping, variance), *of_gauges]

        def lasting(removal: Tensor) -> list[Tensor]:
            """v_k m_k, where the filter removes this share of the error in a step."""
            parts = []
            for in_reading, sweep, group in zip(self._in_reading, sweeps, groups, strict=True):
                forgetting = torch.maximum(renewal * (group.interval / dt), removal)
                parts.append(in_reading * _memory(forgetting, sweep * group.interval))
            return parts

        # After a wide prior or a gap, the filter removes errors faster than the model renews them.
        self._lasting = lasting(renewal)
        for _ in range(_ROUNDS):
            information = top_entry(self.information(self.consistent_variances()))
            self._lasting = lasting(information * variance)

    def variances(self, share: float, first_mode: int = 0) -> list[Tensor]:
        """Each instrument's 1 + c sum_k v_k (1 + share m_k), over the modes from `first_mode` on.

        Each is (*batch, 1, 1).
        """
        return [
            1 + (brief + share * lasting)[..., first_mode:].sum(-1)[..., None, None]
            for brief, lasting in zip(self._in_reading, self._lasting, strict=True)
        ]

    def consistent_variances(self) -> list[Tensor]:
        """Those with which the blocks' variance is that of the error."""
        tracers = self.variances(SHARE)[:1]
        return tracers + self.variances(_SHARE_AT_GAUGES)[1:] if self.groups[1:] else tracers

    def information(self, variances: Sequence[Tensor]) -> Blocks:
        """H^T H by mode, where the instruments' noises have these `variances`."""
        parts = [
            group.information.data / noise[..., None]
            for group, noise in zip(self.groups, variances, strict=True)
        ]
        return Blocks(sum(parts[1:], parts[0]))

    def whitening(self, variances: Sequence[Tensor]) -> Tensor:
        """The factor on each row, (*batch, observed, 1); or (*batch, 1, 1) if all have one."""
        if len(variances) == 1:
            return variances[0].rsqrt()
        pairs = zip(self.groups, variances, strict=True)
        rows = [noise.rsqrt().expand(*noise.shape[:-1], group.size) for group, noise in pairs]
        return join(rows).mT

    def gain_covariance(self, prior: Tensor, variances: Sequence[Tensor]) -> Tensor:
        """The blocks B of a gain B H^T / `variances`, from the `prior` ones.

        Crosstalk puts a mode's own error among the noise, as the Kalman gain's denominator does.
        Where there is none it is put there by mode. In no case may a mode's gain exceed 1.
        """
        gains = [
            top_entry(group.information) * top_entry(Blocks(prior)) / noise[..., 0]
            for group, noise in zip(self.groups, variances, strict=True)
        ]
        alone = sum(max(1 - c, 0) * gain for c, gain in zip(self.crosstalk, gains, strict=True))
        total = sum(gains[1:], gains[0])
        return prior / total.clamp(min=1 + alone)[..., None, None]


def _memory(renewal: Tensor, sweep: Tensor) -> Tensor:
    """m_k, for an autocorrelation exp(-renewal |n| - (sweep n)^2 / 2) over n readings.

    Its sum over all lags n is taken as the integral, which has a closed form.
    """
    sweep = sweep.clamp(min=_LEAST_SWEEP)
    without_renewal = math.sqrt(2 * math.pi) / sweep
    total = without_renewal * torch.special.erfcx(renewal / (sweep * math.sqrt(2)))
    return (total - 1).clamp(min=0)


def top_entry(blocks: Blocks) -> Tensor:
    """The top layer's entry of each mode."""
    return blocks.data[..., 0, 0].real


def crosstalk(instrument: Instrument, modes: Modes, climate: Tensor) -> float:
    """c: how far a fixed instrument confuses the modes, beside as many points at random.

    Let v be the variance that one of its observations leaves in each mode. With S = H diag(v) H^T
    and the blocks J of H^T H,

        c = (sum_rs S_rs^2 - sum_k |v_k J_k|^2) / sum_r S_rr^2.

    Args:
        instrument: One with a size of its own.
        modes: Those of the flow.
        climate: The variance of each mode of the top layer, float64 (mode,).

    Returns:
        1 for a random scatter, 0 for a grid that tells all modes apart, n for n in one place.
    """
    values = climate.new_zeros(instrument.size or 0)
    if len(values) > _MOST_COMPARED:
        return 0.0
    rows = instrument.operator(modes, climate).at(values).matrix() / instrument.noise
    deviations = (climate / 2).sqrt().repeat_interleave(2)  # of each real variable
    rows = rows.detach() * deviations
    # By H = U s V^T, a direction of V keeps the share 1 / (1 + s^2) of its variance.
    _, singular, directions = torch.linalg.svd(rows, full_matrices=False)
    removed = (singular.square() / (1 + singular.square())) @ directions.square()
    left = (1 - removed).clamp(min=0).view(-1, 2).mean(-1)
    rows = rows * left.sqrt().repeat_interleave(2)  # H diag(v)^(1/2)

    # Either product has the same sum of squares, so the smaller is taken.
    gram = rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
    all_pairs = gram.square().sum()
    by_mode = rows.square().sum(0).view(-1, 2).sum(-1)  # the trace of each block
    within_modes = by_mode.square().sum() / 2  # each has two equal diagonal entries
    own = rows.square().sum(-1).square().sum().clamp(min=torch.finfo(rows.dtype).tiny)
    return max(float((all_pairs - within_modes) / own), 0.0)
