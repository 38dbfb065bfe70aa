"""Smoothing and path sampling: the filter's record, walked backward in bounded memory.

Each step back is that of `smoother.py`. `ExplicitScheme` takes an Euler step of the paper's
backward equation instead.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import singledispatch
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.filter_state import FilterState, state_after
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.covariance import ConstantCovariance
from cgfilter.core.kalman.root_smoother import RootSmoother
from cgfilter.core.kalman.scheme import Scheme
from cgfilter.core.kalman.smoother import Kernel, step_back
from cgfilter.core.kalman.step import KalmanFilter, Update
from cgfilter.core.linalg.matrices import Dense, Matrix, Packed, propagate
from cgfilter.core.observations import Sightings, Step
from cgfilter.core.posterior import Estimate
from cgfilter.core.tensors import from_real, normal, seeded, to_real

_TAPE_BYTES = 2**28
_LINK_OVERHEAD = 2048  # bytes of a link beside its numbers
_BLOCK_KERNEL_SIZE = 12  # about what a kernel's per-mode blocks take, in copies of the mean
_FEWEST_CHECKPOINTS = 4  # even beyond the budget, so that each level of replay is much shorter
_CHEAP = 128  # real variables, up to which the exact smoother may replace any form's
_WATCH_EVERY = 16  # steady steps, between two looks at the rounding errors
# The `_rounding_share` that a kernel may have. In float32 the filter's own errors are as large.
_TOLERATED_SHARE = {torch.float64: 1e-8, torch.float32: 1e-2}


@dataclass(frozen=True, eq=False)
class KernelInputs:
    """What a `Kernel` is made from. The steps of one span share it."""

    covariance: Packed
    propagator: Packed
    noise: Packed
    scheme: Scheme

    def kernel(self) -> Kernel:
        """One step back."""
        parts = self.scheme.backward_kernel(self.covariance, self.propagator, self.noise)
        return Kernel(*map(self.covariance.holding, parts))


class Link(NamedTuple):
    """One step backward, to the start of `step`."""

    step: Step
    analysis: Tensor
    """The mean at its start, given that the state at its end is the `forecast`."""
    forecast: Tensor
    reversal: KernelInputs


class Tape:
    """A pass of the filter over `steps` that can be read backward.

    If its links do not fit in the budget it keeps checkpoints instead, and filters each stretch
    between them again when that is read. Memory then grows with the logarithm of the length.
    """

    def __init__(
        self,
        method: KalmanFilter,
        state: FilterState[KalmanBelief],
        steps: Sequence[Step],
        mark: int = 0,
    ) -> None:
        self._method, self._start, self._steps = method, state, steps
        self.model = method.model
        self._shares: list[Tensor] = []
        form = state.belief.form
        watched = form.scheme.exact and not isinstance(form, ConstantCovariance)
        self._cheap = state.belief.covariance.forecast.size <= _CHEAP
        self._links: list[Link] = []
        self._checkpoints: list[FilterState[KalmanBelief]] = []
        self._stretch = _stretch(state.belief, len(steps))
        self.marked = state.belief
        """The belief after `mark` steps."""
        for n, step in enumerate(steps):
            if self._stretch and n % self._stretch == 0:
                self._checkpoints.append(state)
            update = method.update(state.belief, step)
            if not self._stretch:
                self._links.append(self._link(step, update))
            is_last = n + 1 == len(steps)
            due = n % _WATCH_EVERY == 0 or is_last or (self._cheap and not step.steady)
            if watched and due:
                self._shares.append(_rounding_share(update, self._cheap))
            state = state_after(step, update.belief)
            if n + 1 == mark:
                self.marked = state.belief
        method.verify(state.belief, state.time)
        self.final = state

    def _link(self, step: Step, update: Update) -> Link:
        form, cycle, transition = update.belief.form, update.belief.covariance, update.transition
        if self._links and cycle.age > 1:  # within a span, the covariances stand still
            reversal = self._links[-1].reversal
        else:
            covariance = form.scheme.backward_covariance(cycle.analysis, cycle.forecast)
            if not form.dense_sampler:
                covariance = covariance.compact(*transition.layout)
            dense = isinstance(covariance, Dense)
            dynamics = transition.dynamics(1) if dense else transition.block_dynamics()
            reversal = KernelInputs(covariance, *dynamics, form.scheme)
        offset = form.scheme.backward_offset(transition, update.analysis, update.forecast)
        return Link(step, offset, update.forecast, reversal)

    def exact_smoother(self) -> RootSmoother | None:
        """What must stand in for the links, if their kernels would magnify rounding errors.

        A kernel inverts the forecast covariance, which collapses where there is no hidden noise.
        If a stand-in would cost far more than the filter did, there is a warning instead.
        """
        if not self._shares or self._shares[0].is_meta:
            return None
        share = torch.stack(self._shares).max()
        if float(share) <= _TOLERATED_SHARE[share.dtype]:
            return None
        if self._cheap or (self.final.belief.form.dense_sampler and share.dtype == torch.float64):
            return RootSmoother(self._method, self._start, self._steps, _TAPE_BYTES)
        warnings.warn(
            "The forecast covariance is nearly singular, so the smoother and its paths may be "
            "wrong. Use float64 and numerics=exact, or give every hidden variable some noise.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None

    def reversed(self) -> Iterator[Link]:
        """The links, last first."""
        yield from reversed(self._links)
        for n in reversed(range(len(self._checkpoints))):
            steps = self._steps[n * self._stretch : (n + 1) * self._stretch]
            yield from Tape(self._method, self._checkpoints[n], steps).reversed()


@torch.no_grad()
def _rounding_share(update: Update, strict: bool) -> Tensor:
    """The largest rounding error of a forecast, over the spread of a variable given earlier ones.

    With `strict` that spread is the noise's alone. A share that is small even then cannot build up
    over the steps, and a held covariance cannot collapse between two refreshes.
    """
    belief, transition = update.belief, update.transition
    forecast = belief.covariance.forecast
    if strict or belief.form.dense_sampler:
        forecast, mean = Dense(forecast.dense()), update.forecast
    else:
        forecast = forecast.blocks(*transition.layout)
        mean = belief.mean.unflatten(-1, (transition.layout.entries, -1)).mT
    spread = transition.noise().dense() if strict else forecast.data
    variance = linalg.diagonal(forecast.data)
    precision = torch.finfo(variance.dtype)
    margin = linalg.rounding_margin(variance.shape[-1], variance.dtype)
    rounding = margin * (variance + math.sqrt(precision.tiny))
    deviation = linalg.diagonal(linalg.cholesky(spread + rounding.diag_embed()))
    of_covariance = rounding / deviation.square()
    of_mean = precision.eps * mean.abs() / deviation
    share = torch.maximum(of_covariance, of_mean)
    return torch.where(variance > 0, share, 0).max()


def _stretch(belief: KalmanBelief, length: int) -> int:
    """The steps between checkpoints, or 0 if every link fits."""
    form, mean = belief.form, to_real(belief.mean)
    sharers = len(mean) if form.shared and mean.ndim > 1 else 1
    dense_bytes = mean.nbytes * mean.shape[-1] // sharers
    kernel_bytes = 2 * dense_bytes if form.dense_sampler else _BLOCK_KERNEL_SIZE * mean.nbytes
    # A link has two means of its own, and shares its kernel with a whole span.
    link_bytes = 2 * mean.nbytes + kernel_bytes // form.refresh + _LINK_OVERHEAD
    capacity = max(2, _TAPE_BYTES // link_bytes)
    if length <= capacity:
        return 0
    covariance_bytes = belief.covariance.forecast.data.nbytes
    checkpoint_bytes = 2 * (covariance_bytes + (dense_bytes if form.dense_sampler else 0))
    checkpoints = max(_FEWEST_CHECKPOINTS, _TAPE_BYTES // checkpoint_bytes)
    return max(capacity, math.ceil(length / checkpoints))


@singledispatch
def walk_back(
    tape: object, *, smooth: bool, count: int = 0, seed: int = 0
) -> Iterator[tuple[Estimate | None, Tensor]]:
    """For each time, last first: the smoother's estimate, and paths (count, *batch, hidden).

    The noise of each time depends on `seed` and its index alone. Overlapping tapes therefore draw
    the same paths wherever their ends have been forgotten.
    """
    assert isinstance(tape, Tape)  # other kinds of tape register their own
    if smoother := tape.exact_smoother():
        yield from smoother.walk_back(smooth, count, seed)
        return
    final, belief = tape.final, tape.final.belief
    mean, is_complex = to_real(belief.mean), belief.mean.is_complex()
    covariance = belief.covariance.reported
    spans = ((key, list(links)) for key, links in groupby(tape.reversed(), lambda k: k.reversal))
    span = next(spans, None)
    if span is not None:
        covariance = covariance.shaped_as(span[0].covariance)

    def shocks(root: Matrix, index: int) -> Tensor:
        return root.apply(normal((count, *mean.shape), mean, seeded(mean, seed, index)))

    def result(
        index: int, time: float, u1: Tensor, seen: Sightings | None, dt: float
    ) -> tuple[Estimate | None, Tensor]:
        reported = tape.model.reported_covariance(covariance, u1, seen, dt, causal=False)
        smoothed = Gaussian(from_real(mean, is_complex), reported)
        return Estimate(index, time, smoothed) if smooth else None, from_real(paths, is_complex)

    covariance = belief.form.scheme.positive(covariance)
    paths = mean + shocks(covariance.root(), final.index) if count else mean[None][:0]
    yield result(final.index, final.time, final.observation, final.seen, final.dt)
    while span is not None:
        inputs, links = span
        kernel = inputs.kernel()
        root = kernel.noise.root() if count else kernel.noise
        if smooth:  # like the filter's, this covariance moves once in a span
            whole = kernel.repeated(len(links))
            covariance = propagate(whole.gain, covariance, whole.noise)
        for link in links:
            if smooth:
                mean = step_back(kernel.gain, link.analysis, link.forecast, mean)
            if count:
                paths = step_back(kernel.gain, link.analysis, link.forecast, paths)
                paths = paths + shocks(root, link.step.index)
            step = link.step
            yield result(step.index, step.time, step.before, step.seen, step.dt)
        span = next(spans, None)
