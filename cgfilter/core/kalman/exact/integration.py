"""One step of both equations, integrated exactly with their coefficients held.

The change z = (du1, dx) of the observed variables and the real hidden state x then solves

    dz = (B x + b) dt + noise of covariance D dt,    B = (A1, a1),    b = (A0, a0),

so it is Gaussian, with a mean that is affine in x at the start of the step. Both moments obey
linear equations, whose Taylor series are summed. A stiff step is halved first, and doubled after.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from cgfilter.core import linalg
from cgfilter.core.kalman.exact import series_loops
from cgfilter.core.kalman.exact.derivatives import differentiable_gradients, needs_gradient
from cgfilter.core.kalman.exact.large_steps import integrate_large
from cgfilter.core.linalg.compiled import as_array

LONGEST_SERIES = 0.25
"""|a1| dt of the part of a step that the series takes. Past it, doubling needs fewer products."""


class Change(NamedTuple):
    """The law of z over each step. As rates, the two stacks are (B, b) and D."""

    mean: Tensor
    """(time, batch, observed + hidden, hidden + inputs): the mean of z is this times (x, ..., 1).
    Any inputs before the 1 are held over the step, as the coefficients are."""
    covariance: Tensor
    """(time, batch, observed + hidden, observed + hidden)"""
    observed: int
    """The number of real observed variables."""

    @property
    def hidden(self) -> int:
        """The number of real hidden variables."""
        return self.mean.shape[-2] - self.observed

    def propagator(self) -> Tensor:
        """P, which takes (u1, x) at the start of a step to its share of them at the end."""
        moved = torch.nn.functional.pad(self.mean[..., : self.hidden], (self.observed, 0))
        return moved + linalg.identity(moved)


def integrate(rates: Change, dt: Tensor | float, tolerance: float) -> Change:
    """The change over steps of length `dt`, a number or (time,), to a relative `tolerance`."""
    return doubled(*integrate_part(rates, dt, tolerance))


def doubled(change: Change, times: int) -> Change:
    """The change over steps that are twice as long, so many `times` over."""
    for _ in range(times):
        P = change.propagator()
        mean = change.mean + P @ change.mean
        covariance = change.covariance + linalg.hermitian(P @ change.covariance @ P.mT)
        change = Change(mean, covariance, change.observed)
    return change


def integrate_part(rates: Change, dt: Tensor | float, tolerance: float) -> tuple[Change, int]:
    """The change over as much of each step as the series takes, and the number of halvings."""
    drift, observed = rates.mean, rates.observed
    dt = torch.as_tensor(dt, dtype=drift.dtype, device=drift.device)
    dt = dt.view(-1, 1).expand(drift.shape[:2]).flatten()
    steps = drift.flatten(0, 1).contiguous()
    if drift.is_cpu:
        stiffness = series_loops.stiffness(as_array(steps), as_array(dt), observed)
    else:
        norms = steps.detach()[:, observed:, : rates.hidden].abs().sum(-1).amax(-1)
        stiffness = float((norms * dt).max())
    halvings = 0
    if LONGEST_SERIES < stiffness < math.inf:
        halvings = math.ceil(math.log2(stiffness / LONGEST_SERIES))
        dt, stiffness = dt * 0.5**halvings, stiffness * 0.5**halvings
    terms = series_loops.series_terms(min(stiffness, LONGEST_SERIES), tolerance)
    diffusion = _distinct(rates.covariance)
    if drift.is_cpu and rates.hidden <= series_loops.LARGEST:
        moments = _CompiledSeries.apply(steps, diffusion, dt, observed, terms)
    elif drift.is_cpu and not needs_gradient(steps, diffusion):
        arrays = integrate_large(
            as_array(steps), as_array(diffusion), as_array(dt), observed, terms, tolerance
        )
        moments = [torch.from_numpy(array).to(drift.dtype) for array in arrays]
    else:
        moments = _series(steps, diffusion, dt, observed, terms)
    mean, covariance = (part.unflatten(0, drift.shape[:2]) for part in moments)
    return Change(mean, covariance, observed), halvings


def _distinct(stack: Tensor) -> Tensor:
    """The matrices of a stack in one row; or only one, if the stack is an expansion of it."""
    repeated = all(stack.stride(axis) == 0 or stack.shape[axis] == 1 for axis in (0, 1))
    return stack[0, :1] if repeated and not stack.requires_grad else stack.flatten(0, 1)


def _series(
    drift: Tensor, diffusion: Tensor, dt: Tensor, observed: int, terms: int
) -> tuple[Tensor, Tensor]:
    """Both moments of each step by Horner's rule."""
    mean = first_mean = drift * dt[:, None, None]
    covariance = first_covariance = diffusion * dt[:, None, None]
    B = first_mean[..., : drift.shape[-2] - observed]
    for order in range(terms, 1, -1):
        mean = first_mean + B @ mean[:, observed:] / order
        half = B @ covariance[:, observed:] / order
        covariance = first_covariance + half + half.mT
    return mean, covariance


class _CompiledSeries(torch.autograd.Function):
    """`_series` on the host."""

    @staticmethod
    def forward(
        ctx: FunctionCtx, drift: Tensor, diffusion: Tensor, dt: Tensor, observed: int, terms: int
    ) -> tuple[Tensor, ...]:
        ctx.save_for_backward(drift, diffusion, dt)
        ctx.sizes = {"observed": observed, "terms": terms}  # type: ignore[attr-defined]
        moments = series_loops.series(
            as_array(drift), as_array(diffusion), as_array(dt), observed, terms
        )
        return tuple(torch.from_numpy(part).to(drift.dtype) for part in moments)

    @staticmethod
    def backward(ctx: FunctionCtx, *by_moments: Tensor) -> tuple[Tensor | None, ...]:
        inputs, sizes = ctx.saved_tensors, ctx.sizes  # type: ignore[attr-defined]
        if torch.is_grad_enabled():
            twin = partial(_series, **sizes)
            return *differentiable_gradients(twin, inputs, by_moments), None, None
        drift, diffusion, dt = map(as_array, inputs)
        by_mean, by_covariance = map(as_array, by_moments)
        by_rates = series_loops.series_adjoint(
            drift, diffusion, dt, sizes["observed"], sizes["terms"], by_mean, by_covariance
        )
        return *map(torch.from_numpy, by_rates), None, None, None
