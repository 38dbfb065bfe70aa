"""The exact filter of a model's own equations, a chunk of time at once.

Given the observations every coefficient is known in advance. So `rates.py` reads them for the whole
chunk, `joint.py` integrates each step, and `scan.py` filters them.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.equations import Equations, evaluate
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.joint import Change, given_increments, integrate
from cgfilter.core.matrices import Dense
from cgfilter.core.observations import Record, sightings
from cgfilter.core.rates import Stretch
from cgfilter.core.scan import Affine, LinearSteps, Moments
from cgfilter.core.scan_gradient import filter_scan
from cgfilter.core.stacks import arranged
from cgfilter.core.tensors import cast, from_real, like, to_real

SMALL = 64
"""The real size up to which exact dense algebra, in float64, costs no more than any shortcut."""

_NUMBERS = 2**20  # in one stack of a chunk
_LONGEST = 2**15  # steps
_TOLERANCES = {torch.float32: 1e-8, torch.float64: 1e-13}


def working_precision(hidden: Tensor) -> torch.dtype:
    """Double precision for a small state, where the device has it."""
    small = to_real(hidden).shape[-1] <= SMALL and hidden.device.type != "mps"
    return torch.float64 if small else hidden.dtype.to_real()


def tolerance(hidden: Tensor) -> float:
    """To what a step is integrated, for results in the precision of `hidden`."""
    return _TOLERANCES[hidden.dtype.to_real()]


def chunk_length(observation: Tensor, hidden: Tensor, paths: int = 0) -> int:
    """How many steps to take at once, if this many `paths` are to be drawn over them."""
    size = to_real(observation).shape[-1] + to_real(hidden).shape[-1]
    return max(1, min(_LONGEST, _NUMBERS // (hidden.shape[:-1].numel() * size * (size + paths))))


def as_moments(mean: Tensor, covariance: Tensor) -> Moments:
    """A Gaussian over the hidden state as stacks of one time, in the working precision."""
    real, precision = to_real(mean), working_precision(mean)
    size = real.shape[-1]
    covariance = covariance.expand(*real.shape, size).reshape(1, -1, size, size)
    return real.reshape(1, -1, size, 1).to(precision), covariance.to(precision)


def resized(moments: Sequence[Tensor], size: int) -> Moments:
    """With the displacements that `given_increments` adds across gaps put in as 0, or taken off."""
    extra = size - moments[0].shape[-2]
    if not extra:
        return tuple(moments)
    paddings = ((0, 0, extra, 0), (extra, 0, extra, 0))
    return tuple(map(torch.nn.functional.pad, moments, paddings))


def as_columns(vectors: Tensor) -> Tensor:
    """(time, *batch, size) as a stack of real columns."""
    real = to_real(vectors)
    return arranged(real.reshape(len(real), -1, real.shape[-1], 1))


def as_flags(flags: Tensor, values: Tensor) -> Tensor:
    """Booleans for entries like `values`, as columns of ones and zeros for their real parts."""
    return as_columns(flags.to(values.dtype) * (1 + 1j if values.is_complex() else 1))


def as_states(columns: Tensor, hidden: Tensor) -> Tensor:
    """A stack of columns as (time, column, *batch, hidden), in the dtype of `hidden`."""
    real = to_real(hidden)
    states = columns[..., -real.shape[-1] :, :].movedim(-1, 1).to(real.dtype)
    return from_real(
        states.reshape(*states.shape[:2], *real.shape).contiguous(), hidden.is_complex()
    )


def as_gaussians(moments: Moments, hidden: Tensor) -> Gaussian:
    """Stacks as a Gaussian with time for its first axis, over states like `hidden`."""
    size = to_real(hidden).shape[-1]
    data = like(moments[1][..., -size:, -size:], hidden).clone(
        memory_format=torch.contiguous_format
    )
    if size > 1:  # rounding must not leave it indefinite
        data = linalg.lift_(data, linalg.diagonal(data).clone())
    covariance = Dense(data.view(-1, *hidden.shape[:-1], size, size))
    return Gaussian(as_states(moments[0], hidden)[:, 0], covariance)


@dataclass(frozen=True, eq=False)
class Sweep:
    """The filter's pass over a chunk."""

    steps: LinearSteps
    normaliser: Tensor
    moments: Moments
    """At each time of the chunk, its first included."""

    @property
    def final(self) -> Moments:
        """The moments at the last time."""
        return tuple(part[-1:].clone() for part in self.moments)

    @cached_property
    def _before(self) -> Moments:
        return tuple(part[:-1] for part in self.moments)

    def gaussians(self, hidden: Tensor) -> Gaussian:
        """The estimates after each step, over states like `hidden`."""
        return as_gaussians(tuple(part[1:] for part in self.moments), hidden)

    def log_likelihood(self) -> Tensor:
        """Of its observations given the earlier ones, (batch,)."""
        return (self.steps.condition(self._before).log_density - self.normaliser).sum(0)

    def backward(self) -> Affine:
        """The steps back in time, last first."""
        kernel = self.steps.backward(self._before, tuple(part[1:] for part in self.moments))
        return Affine(*(arranged(part.flip(0)) for part in kernel if part is not None))


def sweep(
    model: Equations,
    inflation: float,
    record: Record,
    start: Moments,
    hidden: Tensor,
    *,
    checked: bool = True,
) -> Sweep:
    """Filter `record` from the moments at its first time, whose mean is like `hidden`.

    With `checked`, the drifts are called once more, to see that they are affine along the way.
    """
    times, values = record.times, cast(record.values, hidden.device, start[0].dtype)
    stretch, present, bridged = Stretch(model, times[:-1], values[:-1], hidden), None, None
    if bool((missing := values.isnan()).any()):
        last = like(sightings(times, values, record.seen).last[:-1], values)
        if start[0].shape[-2] == to_real(hidden).shape[-1]:  # no displacement has been kept so far
            last = torch.where(missing[:-1].cumprod(0).bool(), torch.nan, last)
        present, bridged = (
            as_flags(~last.isnan() & end, values) for end in (~missing[1:], missing[1:])
        )
        rates, held = stretch.rates_across_gaps(
            last, as_flags(~(missing[:-1] | missing[1:]), values)
        )
        if held:
            warnings.warn(
                f"The observed drift or noise of {type(model).__name__} needs a missing value, so "
                "the last one seen is held across the gap. ParticleCGDA needs no such shortcut.",
                stacklevel=1,
            )
        stretch = stretch._replace(u1=last.nan_to_num(0.7))
        values = values.nan_to_num(0.7)
    else:
        rates = stretch.rates()
    stretch.require_noise(rates, present)
    dt = like(times.diff(), start[0]).view(-1, 1, 1, 1)
    change = integrate(_inflated(rates, inflation), dt, tolerance(hidden))
    increments = as_columns(like(evaluate(model.increment, None, stretch.u1, values[1:]), values))
    steps, normaliser = given_increments(change, increments, present, bridged)
    moments = filter_scan(steps, resized(start, steps.F.shape[-1]))
    if checked:
        stretch.require_affine(rates, moments[0][:-1, :, -to_real(hidden).shape[-1] :].detach())
    return Sweep(steps, normaliser, moments)


def _inflated(rates: Change, inflation: float) -> Change:
    if inflation == 1:
        return rates
    factors = torch.ones_like(rates.covariance[0, 0])
    factors[: rates.observed, : rates.observed] = inflation
    return Change(rates.mean, rates.covariance * factors)
