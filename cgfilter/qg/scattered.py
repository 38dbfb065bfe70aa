"""The covariance of a flow that is seen by scattered tracers, at less cost than a dense one.

A per-mode covariance treats each mode as if it were observed alone. In truth a tracer reads the sum
of all modes, so the errors of the others are more noise to each, and that noise lasts for as long
as the tracer stays in one place relative to them. If mode k puts the variance v_k into a whitened
reading, where its autocorrelation sums to 1 + m_k over all lags, the noise's variance is in effect

    1 + sum_k v_k (1 + share m_k).

The share would be 1 if the filter did not itself keep removing the error at each tracer.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from cgfilter.core.kalman.covariance import HeldGain, PerModeCovariance, Refresh, advance_dense
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.linalg.composites import ByScale
from cgfilter.core.linalg.matrices import Blocks, Packed
from cgfilter.core.observations import Step
from cgfilter.core.storable import storable
from cgfilter.core.tensors import like

# On the linear model's own data, the first share gives a variance equal to the squared error, and
# the second the least error. They differ because a gain for white noise is not the best for this.
_SHARE = 0.65
_SHARE_IN_GAIN = 0.25
_ROUNDS = 3  # in which that noise and the rate of removal, which depends on it, are reconciled


@storable("scattered_covariance")
@dataclass(frozen=True, eq=False)
class ScatteredCovariance(PerModeCovariance):
    """A block for each mode, to which the errors of the other modes are noise.

    Over steps longer than `dense_from`, the `large` leading modes are held densely. The
    covariance then knows where the gaps between the tracers are.
    """

    sweeping: Tensor = field(kw_only=True, repr=False)
    """(mode,): the radians of each mode that a tracer crosses in unit time, as an rms."""
    large: int = field(kw_only=True)
    dense_from: float = field(kw_only=True)

    def longest_span(self, dt: float) -> int:
        return 1 if dt > self.dense_from > 0 else super().longest_span(dt)

    def renew(self, covariance: Packed, transition: Transition, step: Step, span: int) -> Refresh:
        start, information = covariance.blocks(*transition.layout), transition.block_information()
        variance = _top(start)
        rows = transition.present(step).clamp(min=1)[..., None]
        signal = _top(information) * variance
        in_reading = 2 * signal / rows
        renewal = _top(transition.block_dynamics()[1]) / variance.clamp(min=1e-30)
        lasting = in_reading * self._memory(renewal, step.dt)

        def noise(share: float, first_mode: int = 0) -> Tensor:
            return 1 + (in_reading + share * lasting)[..., first_mode:].sum(-1)[..., None, None]

        # After a wide prior or a gap, the filter removes errors faster than the model renews them.
        for _ in range(_ROUNDS):
            removal = signal / noise(_SHARE)[..., 0]
            lasting = in_reading * self._memory(torch.maximum(renewal, removal), step.dt)

        discounted = Blocks(information.data / noise(_SHARE)[..., None])
        fresh = self.informed(start, transition, discounted, span)
        in_gain, prior = noise(_SHARE_IN_GAIN), (start if span == 1 else fresh.reported).data
        overshoot = _top(information) * _top(Blocks(prior)) / in_gain[..., 0]
        prior = prior / overshoot.clamp(min=1)[..., None, None]
        if step.dt <= self.dense_from:
            return fresh._replace(held=HeldGain(Blocks(prior), in_gain.rsqrt()))

        large, from_small = self.large, noise(_SHARE, self.large)
        propagator, shocks = (Blocks(m.data[..., :large, :, :]) for m in transition.dynamics(span))
        dense = advance_dense(
            ByScale.of(covariance, transition.layout.entries, large).data,
            transition.observation()[..., : 2 * large] * from_small.rsqrt(),
            propagator,
            shocks,
            span,
        )

        def both(leading: Packed, blocks: Tensor) -> ByScale:
            return ByScale(leading.data, Blocks(blocks[..., large:, :, :]))

        gain = both(dense.analysis, prior * (from_small / in_gain)[..., None])
        return Refresh(
            both(dense.analysis, fresh.analysis.data),
            both(dense.reported, fresh.reported.data),
            both(dense.forecast, fresh.forecast.data),
            held=HeldGain(gain, from_small.rsqrt()),
        )

    def _memory(self, renewal: Tensor, dt: float) -> Tensor:
        """m_k, for an autocorrelation exp(-renewal n - (sweep n)^2 / 2) over n steps."""
        sweep = (like(self.sweeping, renewal) * dt).clamp(min=1e-6)
        total = math.sqrt(2 * math.pi) / sweep * torch.special.erfcx(renewal / (sweep * 2**0.5))
        return (total - 1).clamp(min=0)


def _top(blocks: Blocks) -> Tensor:
    """The top layer's entry of each mode."""
    return blocks.data[..., 0, 0].real
