"""The filter's pass over one chunk of a record."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.equations import Equations, evaluate
from cgfilter.core.errors import NumericalError
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.exact import growth
from cgfilter.core.kalman.exact.integration import Change, doubled, integrate_part
from cgfilter.core.kalman.exact.layout import as_flags, as_gaussians, as_rows, tolerance
from cgfilter.core.kalman.exact.rates import STAND_IN, ModelAtSteps
from cgfilter.core.kalman.exact.recursion import (
    FactoredGaussian,
    Filtered,
    LinearSteps,
    Reversal,
    run_filter,
    run_reversibly,
)
from cgfilter.core.kalman.exact.steps import Sighted, linear_steps, since_last_seen
from cgfilter.core.noise import real_deviations
from cgfilter.core.observations import Record, sightings
from cgfilter.core.tensors import cast, filled, like, to_real

_NUMBERS = 2**20  # in one stack of a chunk
_LONGEST = 2**16  # steps
_FEWEST = 8  # steps, among which a large model shares out what is computed once for a chunk
_MOST_NUMBERS = 3 * 2**20  # for the sake of that
_WIDE = 1e6  # the deviation of a variable that was never seen, in units of the largest that was
_MOST_SHRINKING = 1e27  # of a variance in one step: its root then has two or three digits left
_VAST = _MOST_SHRINKING**0.75  # far above any usual variance; below it no fall is looked for
_LEAST_VARIANCE = 1e-7  # a smaller one counts as this, since a variance may rightly fall to zero


def chunk_length(observation: Tensor, hidden: Tensor, paths: int = 0) -> int:
    """How many steps to take at once, if this many `paths` are to be drawn over them."""
    size = to_real(observation).shape[-1] + to_real(hidden).shape[-1]
    numbers = hidden.shape[:-1].numel() * size * (size + paths)
    usual = _NUMBERS // numbers
    fewest = min(_FEWEST, _MOST_NUMBERS // numbers)
    return max(1, min(_LONGEST, max(usual, fewest)))


class System(NamedTuple):
    """What is filtered."""

    model: Equations
    hidden: Tensor
    """A hidden state near the chunk's start, (*batch, hidden), in the caller's precision."""
    inflation: float = 1.0
    """The factor on the variance of the observed equation's noise."""
    noisy: bool = False
    """Whether any value so far has had an error, so that u1 is hidden too."""


@dataclass(frozen=True, eq=False)
class ChunkPass:
    """The filter's pass over a chunk, and the way back if that was asked for."""

    filtered: Filtered
    reversal: Reversal | None
    sighted: Sighted
    log_jacobian: Tensor | float
    """Of the steps that `growth.py` rewrote, summed over time."""

    def log_likelihood(self) -> Tensor:
        """Of its observations given the earlier ones, (batch,)."""
        by_step = self.filtered.log_densities + self.sighted.log_constant()
        return by_step.sum(0) + self.log_jacobian

    def gaussians(self, hidden: Tensor) -> Gaussian:
        """The estimates after each step, over states like `hidden`."""
        return as_gaussians(self.filtered.means[1:], self.filtered.covariances[1:], hidden)

    def innovations(self) -> Tensor:
        """Whitened, (time, batch, observed), with NaN for a missing value."""
        found, present = self.filtered.innovations, self.sighted.present
        return found if present is None else torch.where(present > 0, found, torch.nan)

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return sum(part.nbytes for part in (*self.filtered, *(self.reversal or ())))


def filter_chunk(
    system: System,
    record: Record,
    start: FactoredGaussian,
    *,
    reversible: bool = False,
    checked: bool = True,
) -> ChunkPass:
    """Filter a chunk of a record.

    Args:
        system: The model, and how it is observed.
        record: The chunk, from the time of `start` on.
        start: The estimate of x, or of (x, d) as in `steps.py`.
        reversible: Whether to keep what the smoother needs.
        checked: Whether to call the drifts once more, to see that they are affine along the way.
    """
    hidden, observed = to_real(system.hidden).shape[-1], to_real(record.values).shape[-1]
    values = cast(record.values, start.mean.device, start.mean.dtype)
    at_steps = ModelAtSteps(
        system.model, record.times[:-1], values[:-1], system.hidden, system.noisy
    )
    if system.noisy:
        at_steps, rates, sighted = _with_errors(at_steps, record, values)
    elif bool(values.isnan().any()):
        bridging = start.mean.shape[-1] > hidden
        at_steps, rates, sighted = _across_gaps(at_steps, record, values, bridging)
    else:
        rates, sighted = at_steps.rates(), Sighted(_increments(at_steps, values))
    at_steps.require_noise(rates, sighted.present)

    dt = like(record.times.diff(), start.mean)
    steps, log_jacobian = discretise(system, rates, dt, sighted)
    start = start.resized(hidden if sighted.bridged is None else hidden + observed)
    if reversible:
        filtered, reversal = run_reversibly(steps, start)
    else:
        filtered, reversal = run_filter(steps, start), None
    _require_digits(filtered.covariances.detach()[..., :hidden, :hidden], record.times)
    if checked:
        at_steps.require_affine(rates, filtered.means.detach()[:-1])
    return ChunkPass(filtered, reversal, sighted, log_jacobian)


def discretise(
    system: System, rates: Change, dt: Tensor, sighted: Sighted
) -> tuple[LinearSteps, Tensor | float]:
    """The steps of length `dt` (time,), and the log-Jacobian (batch,) of any rewritten ones."""
    observed, hidden = rates.observed, rates.hidden
    if system.inflation != 1:
        factors = torch.ones_like(rates.covariance[0, 0])
        factors[:observed, :observed] = system.inflation
        rates = rates._replace(covariance=rates.covariance * factors)
    first_order = None
    if not system.model.exact_steps:  # u1 moves as if x stood still: by A1 x dt
        padding = (0, rates.mean.shape[-1] - hidden, 0, hidden)
        first_order = torch.nn.functional.pad(rates.mean[..., :observed, :hidden], padding)
        rates = rates._replace(mean=rates.mean - first_order)
    part, halvings = integrate_part(rates, dt, tolerance(system.hidden))
    change = doubled(part, halvings)
    if first_order is not None:
        change = change._replace(mean=change.mean + first_order * dt[:, None, None, None])
    if sighted.bridged is not None:
        change = since_last_seen(change)
    log_jacobian: Tensor | float = 0.0
    if halvings and first_order is None:
        change, sighted, log_jacobian = growth.tamed(part, halvings, change, sighted)
    return linear_steps(change, sighted), log_jacobian


def with_uncertain_u1(
    start: FactoredGaussian, last: Tensor, error: Tensor | None
) -> FactoredGaussian:
    """`start`, which must hold d, once u1 is known only as the `last` values with this `error`.

    Both are (*batch, observed). A variable that was never seen starts from a wide law about zero.
    """
    last = like(last, start.mean)
    wide = _WIDE * filled(last).abs().amax(-1, keepdim=True).clamp(min=1)
    own = torch.where(last.isnan(), wide, 0.0 if error is None else like(error, last))
    deviations = real_deviations(own, last).reshape(len(start.mean), -1)
    hidden = start.mean.shape[-1] - deviations.shape[-1]
    # Those rows of the root are zero, since their variables had no displacement.
    added = torch.nn.functional.pad(deviations, (hidden, 0)).diag_embed()
    root = (start.root + added).detach()
    return FactoredGaussian(start.mean, start.covariance + added.square(), root)


def _increments(at_steps: ModelAtSteps, values: Tensor) -> Tensor:
    """From the values at which the coefficients are held to those at each step's end."""
    return as_rows(like(evaluate(at_steps.model.increment, None, at_steps.u1, values[1:]), values))


def _with_errors(
    at_steps: ModelAtSteps, record: Record, values: Tensor
) -> tuple[ModelAtSteps, Change, Sighted]:
    last = like(sightings(record.times, values, record.seen).last[:-1], values)
    at_steps = at_steps._replace(u1=filled(last))
    present = as_flags(~values[1:].isnan(), values)
    errors = None
    if record.error is not None:
        errors = as_rows(real_deviations(like(record.error, values), values[1:]))
    sighted = Sighted(_increments(at_steps, filled(values)), present, 1 - present, errors)
    return at_steps, at_steps.rates(), sighted


def _across_gaps(
    at_steps: ModelAtSteps, record: Record, values: Tensor, bridging: bool
) -> tuple[ModelAtSteps, Change, Sighted]:
    """`bridging` says whether the displacements since before this chunk have been kept."""
    missing = values.isnan()
    both_ends = as_flags(~(missing[:-1] | missing[1:]), values)
    last = like(sightings(record.times, values, record.seen).last[:-1], values)
    if not bridging:  # a gap that is open at the chunk's start then has no value to start from
        last = torch.where(missing[:-1].cumprod(0).bool(), torch.nan, last)
    rates, held = at_steps.rates_across_gaps(last, both_ends)
    at_steps = at_steps._replace(u1=filled(last, STAND_IN))
    increments = _increments(at_steps, filled(values, STAND_IN))
    if not at_steps.model.exact_steps:  # the paper's step knows only increments over one step
        return at_steps, rates, Sighted(increments, both_ends)
    if held:
        warnings.warn(
            f"The observed drift or noise of {type(at_steps.model).__name__} needs a missing "
            "value, so the last one seen is held across the gap. ParticleCGDA needs no such "
            "shortcut.",
            stacklevel=1,
        )
    present = as_flags(~last.isnan() & ~missing[1:], values)
    bridged = as_flags(~last.isnan() & missing[1:], values)
    return at_steps, rates, Sighted(increments, present, bridged)


def _require_digits(covariances: Tensor, times: Tensor) -> None:
    """Refuse an estimate that is what rounding left of a vastly wider one."""
    variances = linalg.diagonal(covariances)
    if not float(variances.max()) > _VAST:
        return
    before, after = variances[:-1], variances[1:].clamp(min=_LEAST_VARIANCE)
    lost = (before > _MOST_SHRINKING * after).flatten(1).any(1)
    if bool(lost.any()):
        raise NumericalError(
            f"At t={float(times[1:][lost.cpu()][0]):g} a variance falls by more than "
            f"{_MOST_SHRINKING:g}, which leaves no digits. Narrow the prior, or leave the missing "
            "times of a long gap out of the record."
        )
