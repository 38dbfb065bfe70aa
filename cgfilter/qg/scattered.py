"""The covariance of a flow that is seen by scattered instruments, at less cost than a dense one.

It is held by mode, and allows for the other modes' errors by the noise of `effective_noise.py`.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from cgfilter.core.kalman.covariance import HeldGain, PerModeCovariance, Refresh, advance_dense
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.linalg.composites import ByScale
from cgfilter.core.linalg.matrices import Blocks, Packed
from cgfilter.core.observations import Step
from cgfilter.core.storable import storable
from cgfilter.qg.effective_noise import SHARE, SHARE_IN_GAIN, TINY, EffectiveNoise, top_entry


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
        groups = transition.row_groups(step)
        crosstalk = (1.0, *self.crosstalk)  # tracers are a random scatter
        noise = EffectiveNoise(
            groups, crosstalk, top_entry(start), transition, step.dt, self.sweeping
        )

        information = noise.information(noise.consistent_variances())
        fresh = self.informed(start, transition, information, span)
        in_gain = noise.variances(SHARE_IN_GAIN)
        typical = start if span == 1 else fresh.reported
        prior = noise.gain_covariance(typical.data, in_gain)
        if step.dt <= self.dense_from:
            return fresh._replace(held=HeldGain(Blocks(prior), noise.whitening(in_gain)))

        # Only the small modes are noise to the dense part, which itself couples the large ones.
        large, from_small = self.large, noise.variances(SHARE, self.large)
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
        wanted, given = (top_entry(noise.information(v)) for v in (in_gain, from_small))
        discount = torch.where(given > 0, wanted / given.clamp(min=TINY), 1)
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
    """A block for each mode, with an `EffectiveNoise` for the fixed instruments alone.

    It is for a filter whose tuned inflation stands for that of the tracers.
    """

    crosstalk: tuple[float, ...] = field(kw_only=True, repr=False)
    """That of each fixed instrument."""

    def discounted(
        self, start: Blocks, transition: Transition, step: Step
    ) -> tuple[Blocks, Tensor]:
        """The information of a step that starts with this covariance, and each row's factor."""
        variance, groups = top_entry(start), transition.row_groups(step)
        noise = EffectiveNoise(
            groups, (0.0, *self.crosstalk), variance, transition, step.dt, 0 * variance
        )
        variances = noise.consistent_variances()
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
