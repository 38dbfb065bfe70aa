"""Smoothing and path sampling: the filter's record, walked backward in bounded memory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman import KalmanFilter, KalmanState, Update
from cgfilter.core.matrices import Dense, Matrix, Packed, propagate
from cgfilter.core.observations import Step
from cgfilter.core.posterior import Estimate
from cgfilter.core.tensors import from_real, normal, seeded, to_real

_TAPE_BYTES = 2**28


class Kernel(NamedTuple):
    """x = offset + G (x' - anchor) + noise: the law of a state, given the next and the data."""

    gain: Packed
    noise: Packed

    def repeated(self, count: int) -> "Kernel":
        """`count` steps back with these coefficients, by doubling."""
        if count == 1:
            return self
        result = (half := self.repeated(count // 2))._after(half)
        return self._after(result) if count % 2 else result

    def _after(self, other: "Kernel") -> "Kernel":
        gain = self.gain.holding(linalg.times(self.gain.data, other.gain.data))
        return Kernel(gain, propagate(self.gain, other.noise, self.noise))


@dataclass(frozen=True, eq=False)
class Reversal:
    """What a `Kernel` is made from. The steps of one span share it."""

    covariance: Packed
    propagator: Packed
    noise: Packed
    explicit: bool

    def kernel(self) -> Kernel:
        """G = R+ F^T (F R+ F^T + Q)^-1, with the noise in Joseph's form.

        The explicit scheme has the paper's G = I - a1 dt - Q R^-1, and noise Q.
        """
        own = self.covariance
        propagator, noise = self.propagator.shaped_as(own).data, self.noise.shaped_as(own).data
        eye = linalg.identity(own.data)
        if self.explicit:
            pull = torch.linalg.solve_ex(own.data, noise.expand_as(own.data)).result.mH
            return Kernel(own.holding(2 * eye - propagator - pull), own.holding(noise))
        factor = linalg.cholesky(propagate(self.propagator, own, self.noise).data)
        inverse = linalg.divide(eye.expand_as(factor), factor)
        gain = linalg.product(linalg.divide(linalg.product(own.data, propagator), factor), inverse)
        rest = linalg.sandwich(eye - linalg.product(gain, propagator.mH), own.data)
        return Kernel(own.holding(gain), own.holding(rest + linalg.sandwich(gain, noise)))


class Link(NamedTuple):
    """One step backward, to the time with this index."""

    index: int  # type: ignore[assignment]
    time: float
    offset: Tensor
    anchor: Tensor
    reversal: Reversal


class Tape:
    """A pass of the filter over `steps` that can be read backward.

    If its links do not fit in the budget it keeps checkpoints instead, and filters each stretch
    between them again when that is read. Memory then grows with the logarithm of the length.
    """

    def __init__(
        self, owner: KalmanFilter, state: KalmanState, steps: Sequence[Step], mark: int = 0
    ) -> None:
        self._owner, self._steps = owner, steps
        self._links: list[Link] = []
        self._checkpoints: list[KalmanState] = []
        self._stretch = _stretch(state, len(steps))
        self.marked = state
        """The state after `mark` steps."""
        for n, step in enumerate(steps):
            if self._stretch and n % self._stretch == 0:
                self._checkpoints.append(state)
            update = owner._update(state, step)
            if not self._stretch:
                self._links.append(self._link(state, update))
            state = update.state
            if n + 1 == mark:
                self.marked = state
        owner._verify(state)
        self.final = state

    def _link(self, before: KalmanState, update: Update) -> Link:
        form, held, transition = before._form, update.state._held, update.transition
        explicit, anchor = form._scheme == "explicit", to_real(update.state._mean)
        if self._links and held.age > 1:
            reversal = self._links[-1].reversal
        else:
            covariance = held.end if explicit else held.conditioned
            if not form._dense_sampler:
                covariance = covariance.compact(*transition.layout)
            dense = isinstance(covariance, Dense)
            dynamics = transition.dynamics(1) if dense else transition.block_dynamics()
            reversal = Reversal(covariance, *dynamics, explicit)
        offset = 2 * anchor - transition.advance(anchor) if explicit else update.conditioned
        return Link(before.index, before.time, offset, anchor, reversal)

    def reversed(self) -> Iterator[Link]:
        """The links, last first."""
        yield from reversed(self._links)
        for n in reversed(range(len(self._checkpoints))):
            steps = self._steps[n * self._stretch : (n + 1) * self._stretch]
            yield from Tape(self._owner, self._checkpoints[n], steps).reversed()


def _stretch(state: KalmanState, length: int) -> int:
    """The steps between checkpoints, or 0 if every link fits."""
    form, mean = state._form, to_real(state._mean)
    dense = mean.nbytes * mean.shape[-1] // (len(mean) if form._shared and mean.ndim > 1 else 1)
    reversal = 2 * dense if form._dense_sampler else 12 * mean.nbytes
    capacity = max(2, _TAPE_BYTES // (2 * mean.nbytes + reversal // form.refresh + 2048))
    if length <= capacity:
        return 0
    held = 2 * (state._held.end.data.nbytes + (dense if form._dense_sampler else 0))
    return max(capacity, math.ceil(length / max(4, _TAPE_BYTES // held)))


def walk_back(
    tape: Tape, *, smooth: bool, count: int = 0, seed: int = 0
) -> Iterator[tuple[Estimate | None, Tensor]]:
    """For each time, last first: the smoother's estimate, and paths (count, *batch, hidden).

    The noise of each time depends on `seed` and its index alone. Overlapping tapes therefore draw
    the same paths wherever their ends have been forgotten.
    """
    final = tape.final
    mean, is_complex = to_real(final._mean), final._mean.is_complex()
    covariance = final._held.shown
    spans = ((key, list(links)) for key, links in groupby(tape.reversed(), lambda k: k.reversal))
    span = next(spans, None)
    if span is not None:
        covariance = covariance.shaped_as(span[0].covariance)

    def shocks(root: Matrix, index: int) -> Tensor:
        return root.apply(normal((count, *mean.shape), mean, seeded(mean, seed, index)))

    def result(index: int, time: float) -> tuple[Estimate | None, Tensor]:
        smoothed = Gaussian(from_real(mean, is_complex), covariance)
        return Estimate(index, time, smoothed) if smooth else None, from_real(paths, is_complex)

    if final._form._scheme == "explicit":
        covariance = covariance.holding(linalg.clip_positive(covariance.data))
        linalg.lift_(covariance.data, covariance.data.abs().amax(-1))
    paths = mean + shocks(covariance.root(), final.index) if count else mean[None][:0]
    yield result(final.index, final.time)
    while span is not None:
        kernel, links = span[0].kernel(), span[1]
        root = kernel.noise.root() if count else kernel.noise
        if smooth:  # like the filter's, this covariance moves once in a span
            whole = kernel.repeated(len(links))
            covariance = propagate(whole.gain, covariance, whole.noise)
        for link in links:
            if smooth:
                mean = link.offset + kernel.gain.apply(mean - link.anchor)
            if count:
                paths = link.offset + kernel.gain.apply(paths - link.anchor)
                paths = paths + shocks(root, link.index)
            yield result(link.index, link.time)
        span = next(spans, None)
