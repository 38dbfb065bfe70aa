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

    Args:
        sweeping: The radians of each mode that a tracer crosses in unit time, as an rms, (mode,).
        large: The number of leading modes that may be held densely.
        dense_from: The length of a step beyond which they are.
        crosstalk: That of each fixed instrument; see `effective_noise.crosstalk`.
    """

    sweeping: Tensor = field(kw_only=True, repr=False)
    large: int = field(kw_only=True)
    dense_from: float = field(kw_only=True)
    crosstalk: tuple[float, ...] = field(default=(), kw_only=True, repr=False)

    def longest_span(self, dt: float) -> int:
        return 1 if dt > self.dense_from > 0 else super().longest_span(dt)

    def renew(self, covariance: Packed, transition: Transition, step: Step, span: int) -> Refresh:
        start = covariance.blocks(*transition.layout)
        groups = transition.row_groups(step)
        crosstalk = (1.0, *self.crosstalk)  # tracers are a random scatter
        noise = EffectiveNoise(
            groups, crosstalk, top_entry(start), transition, step.dt, self.sweeping
        )

        # The covariance and the gain allow for different shares of the lasting noise.
        information = noise.information(noise.consistent_variances())
        by_mode = self.informed(start, transition, information, span)
        gain_noise = noise.variances(SHARE_IN_GAIN)
        prior = start if span == 1 else by_mode.reported  # that of a typical step of the span
        gain_blocks = noise.gain_covariance(prior.data, gain_noise)
        if step.dt <= self.dense_from:
            held = HeldGain(Blocks(gain_blocks), noise.whitening(gain_noise))
            return by_mode._replace(held=held)

        # Only the small modes are noise to the dense part, which itself couples the large ones.
        dense_noise = noise.variances(SHARE, first_mode=self.large)
        whitening = noise.whitening(dense_noise)
        dense = self._advance_large(covariance, transition, whitening, span)

        # One whitening serves both parts of the gain, so the small modes' blocks make up for it.
        wanted = top_entry(noise.information(gain_noise))
        given = top_entry(noise.information(dense_noise))
        discount = torch.where(given > 0, wanted / given.clamp(min=TINY), 1)
        gain = self._joined(dense.analysis, gain_blocks * discount[..., None, None])
        return Refresh(
            self._joined(dense.analysis, by_mode.analysis.data),
            self._joined(dense.reported, by_mode.reported.data),
            self._joined(dense.forecast, by_mode.forecast.data),
            held=HeldGain(gain, whitening),
        )

    def _advance_large(
        self, covariance: Packed, transition: Transition, whitening: Tensor, span: int
    ) -> Refresh:
        """The Riccati step of the large modes alone, with this `whitening` on each row of H."""
        large = self.large
        start = ByScale.of(covariance, transition.layout.entries, large).data
        observation = transition.observation()[..., : 2 * large] * whitening
        propagator, noise = (Blocks(m.data[..., :large, :, :]) for m in transition.dynamics(span))
        return advance_dense(start, observation, propagator, noise, span)

    def _joined(self, dense: Packed, blocks: Tensor) -> ByScale:
        """The large modes from `dense`, and the rest from the `blocks` of all modes."""
        return ByScale(dense.data, Blocks(blocks[..., self.large :, :, :]))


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
        variance = top_entry(start)
        groups = transition.row_groups(step)
        crosstalk = (0.0, *self.crosstalk)  # none for the tracers, so their sweeping is idle too
        sweeping = torch.zeros_like(variance)
        noise = EffectiveNoise(groups, crosstalk, variance, transition, step.dt, sweeping)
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
