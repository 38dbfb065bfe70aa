"""The covariance of a flow that is seen by scattered instruments, at less cost than a dense one.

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
from dataclasses import dataclass, field

import torch
from torch import Tensor

from cgfilter.core.kalman.covariance import HeldGain, PerModeCovariance, Refresh, advance_dense
from cgfilter.core.kalman.transition import RowGroup, Transition
from cgfilter.core.linalg.composites import ByScale, join
from cgfilter.core.linalg.matrices import Blocks, Packed
from cgfilter.core.observations import Step
from cgfilter.core.storable import storable
from cgfilter.core.tensors import like

# On the linear model's own data, the first share gives a variance equal to the squared error, and
# the second the least error. They differ because a gain for white noise is not the best for this.
_SHARE = 0.65
_SHARE_IN_GAIN = 0.25
# The filter keeps correcting at a gauge, which stands still. On the paper's flow this share gives
# 64 to 600 gauges about the spread over error that tracers have.
_SHARE_AT_GAUGES = 0.4
_ROUNDS = 3  # in which that noise and the rate of removal, which depends on it, are reconciled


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
        signals = [_top(group.information) * variance for group in groups]
        self._in_reading = [
            signal * (2 * coupling) / group.present.clamp(min=1)[..., None]
            for signal, coupling, group in zip(signals, crosstalk, groups, strict=True)
        ]
        renewal = _top(transition.block_dynamics()[1]) / variance.clamp(min=1e-30)
        sweeps = [like(sweeping, variance), *[torch.zeros_like(variance)] * (len(groups) - 1)]

        def lasting(removal: Tensor) -> list[Tensor]:
            """v_k m_k, where the filter removes this share of the error in a step."""
            return [
                part * _memory(torch.maximum(renewal * (interval / dt), removal), sweep * interval)
                for part, sweep, interval in zip(
                    self._in_reading, sweeps, (group.interval for group in groups), strict=True
                )
            ]

        # After a wide prior or a gap, the filter removes errors faster than the model renews them.
        self._lasting = lasting(renewal)
        for _ in range(_ROUNDS):
            self._lasting = lasting(_top(self.information(self.honest_variances())) * variance)

    def variances(self, share: float, first_mode: int = 0) -> list[Tensor]:
        """Each instrument's, (*batch, 1, 1), from the modes from `first_mode` on."""
        return [
            1 + (brief + share * lasting)[..., first_mode:].sum(-1)[..., None, None]
            for brief, lasting in zip(self._in_reading, self._lasting, strict=True)
        ]

    def honest_variances(self) -> list[Tensor]:
        """Those with which the blocks' variance is that of the error."""
        tracers = self.variances(_SHARE)[:1]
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
            _top(group.information) * _top(Blocks(prior)) / noise[..., 0]
            for group, noise in zip(self.groups, variances, strict=True)
        ]
        alone = sum(max(1 - c, 0) * gain for c, gain in zip(self.crosstalk, gains, strict=True))
        return prior / sum(gains[1:], gains[0]).clamp(min=1 + alone)[..., None, None]


@storable("scattered_covariance")
@dataclass(frozen=True, eq=False)
class ScatteredCovariance(PerModeCovariance):
    """A block for each mode, to which the errors of the other modes are noise.

    Over legs longer than `dense_from`, the `large` leading modes are held densely. The covariance
    then knows where the gaps between the instruments are.
    """

    sweeping: Tensor = field(kw_only=True, repr=False)
    """(mode,): the radians of each mode that a tracer crosses in unit time, as an rms."""
    large: int = field(kw_only=True)
    dense_from: float = field(kw_only=True)
    crosstalk: tuple[float, ...] = field(default=(), kw_only=True, repr=False)
    """That of each fixed instrument."""

    def longest_span(self, dt: float) -> int:
        return 1 if dt > self.dense_from > 0 else super().longest_span(dt)

    def renew(self, covariance: Packed, transition: Transition, step: Step, span: int) -> Refresh:
        start = covariance.blocks(*transition.layout)
        groups, crosstalk = transition.row_groups(step), (1.0, *self.crosstalk)
        noise = EffectiveNoise(groups, crosstalk, _top(start), transition, step.dt, self.sweeping)

        fresh = self.informed(start, transition, noise.information(noise.honest_variances()), span)
        in_gain = noise.variances(_SHARE_IN_GAIN)
        prior = noise.gain_covariance((start if span == 1 else fresh.reported).data, in_gain)
        if step.dt <= self.dense_from:
            return fresh._replace(held=HeldGain(Blocks(prior), noise.whitening(in_gain)))

        # Only the small modes are noise to the dense part, which itself couples the large ones.
        large, from_small = self.large, noise.variances(_SHARE, self.large)
        whitening = noise.whitening(from_small)
        propagator, shocks = (Blocks(m.data[..., :large, :, :]) for m in transition.dynamics(span))
        dense = advance_dense(
            ByScale.of(covariance, transition.layout.entries, large).data,
            transition.observation()[..., : 2 * large] * whitening,
            propagator,
            shocks,
            span,
        )

        def both(leading: Packed, blocks: Tensor) -> ByScale:
            return ByScale(leading.data, Blocks(blocks[..., large:, :, :]))

        # One whitening serves both parts of the gain, so the small modes' blocks make up for it.
        wanted, given = (_top(noise.information(v)) for v in (in_gain, from_small))
        discount = torch.where(given > 0, wanted / given.clamp(min=1e-30), 1)
        gain = both(dense.analysis, prior * discount[..., None, None])
        return Refresh(
            both(dense.analysis, fresh.analysis.data),
            both(dense.reported, fresh.reported.data),
            both(dense.forecast, fresh.forecast.data),
            held=HeldGain(gain, whitening),
        )


@storable("gauged_covariance")
@dataclass(frozen=True, eq=False)
class GaugedCovariance(PerModeCovariance):
    """A block for each mode, with the noise above for the fixed instruments alone.

    It is for a filter whose tuned inflation stands for that of the tracers.
    """

    crosstalk: tuple[float, ...] = field(kw_only=True, repr=False)
    """That of each fixed instrument."""

    def discounted(
        self, start: Blocks, transition: Transition, step: Step
    ) -> tuple[Blocks, Tensor]:
        """The information of a step that starts with this covariance, and each row's factor."""
        variance, groups = _top(start), transition.row_groups(step)
        noise = EffectiveNoise(
            groups, (0.0, *self.crosstalk), variance, transition, step.dt, 0 * variance
        )
        variances = noise.honest_variances()
        return noise.information(variances), noise.whitening(variances)

    def renew(self, covariance: Packed, transition: Transition, step: Step, span: int) -> Refresh:
        start = covariance.blocks(*transition.layout)
        information, whitening = self.discounted(start, transition, step)
        fresh = self.informed(start, transition, information, span)
        return fresh._replace(held=HeldGain(fresh.analysis, whitening))


def held_information(form: object, start: Blocks, transition: Transition, step: Step) -> Blocks:
    """H^T H by mode, as a per-mode `form` takes it in over a step from the covariance `start`."""
    if isinstance(form, GaugedCovariance):
        return form.discounted(start, transition, step)[0]
    return transition.block_information()


def _memory(renewal: Tensor, sweep: Tensor) -> Tensor:
    """m_k, for an autocorrelation exp(-renewal n - (sweep n)^2 / 2) over n readings."""
    sweep = sweep.clamp(min=1e-6)
    total = math.sqrt(2 * math.pi) / sweep * torch.special.erfcx(renewal / (sweep * math.sqrt(2)))
    return (total - 1).clamp(min=0)


def _top(blocks: Blocks) -> Tensor:
    """The top layer's entry of each mode."""
    return blocks.data[..., 0, 0].real
