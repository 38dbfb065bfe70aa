"""The square-root Kalman filter and smoother over a stack of linear Gaussian steps.

A step takes the state x to the observation y and the next state x':

    (y, x') = P x + c + noise of covariance N.

Write the filter's estimate as x = m + L z, with z standard normal. One lower triangular factor of
the joint covariance of (y, x', z) then holds all that is needed:

    y  = E y  + S v                     v is the whitened innovation
    x' = E x' + K v + L' z'             so m' = E x' + K v
    z  =        B v + G z' + T w        with w standard normal, and independent of the rest

The first two rows are the filter. The third is a step back in time, for the smoother and for paths.
It inverts no covariance and subtracts none, and B, G and T are bounded by 1. So it holds without
hidden noise, where the forecast's covariance collapses, and under a prior that is singular or wide.

On the host the loops are compiled, and so is the filter's adjoint. Their twins here serve other
devices, and the derivatives of the smoother.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from cgfilter.core import linalg
from cgfilter.core.kalman.exact import recursion_loops
from cgfilter.core.kalman.exact.derivatives import differentiable_gradients, needs_gradient
from cgfilter.core.linalg.compiled import as_array, lower_roots
from cgfilter.core.storable import storable

# Powers of the machine epsilon that, times a variable's variance, give in `_lower_factor`:
_TRACE_POWER = 4 / 3  # the trace of noise that keeps a singular factor differentiable
_SAFE_PIVOT_POWER = 1 / 3  # the least squared pivot at which Cholesky's factor is trusted


@storable("factored_gaussian")
class FactoredGaussian(NamedTuple):
    """A real Gaussian with a square root of its covariance, which holds twice the digits."""

    mean: Tensor
    """(batch, size)"""
    covariance: Tensor
    """(batch, size, size). Gradients go by this, since a singular root has none."""
    root: Tensor
    """(batch, size, size), lower triangular."""

    @classmethod
    def of(cls, mean: Tensor, covariance: Tensor) -> "FactoredGaussian":
        """With the root of this `covariance`, which may be singular."""
        return cls(mean, covariance, torch.from_numpy(lower_roots(as_array(covariance))).to(mean))

    def resized(self, size: int) -> "FactoredGaussian":
        """Its first `size` variables, or with more that are exactly zero."""
        extra = size - self.mean.shape[-1]
        if not extra:
            return self
        pad = torch.nn.functional.pad
        return FactoredGaussian(
            pad(self.mean, (0, extra)), *(pad(m, (0, extra) * 2) for m in self[1:])
        )


class LinearSteps(NamedTuple):
    """Stacks of steps, and what was observed in them."""

    change: Tensor
    """(time, batch, observed + size, size + 1): the mean of (y, x' - x) is this times (x, 1)."""
    noise: Tensor
    """N, (time, batch, observed + size, observed + size)"""
    seen: Tensor
    """y, (time, batch, observed)"""


class Filtered(NamedTuple):
    """The filter's pass. Moments are those at each time, the first included."""

    means: Tensor
    """(time + 1, batch, size)"""
    covariances: Tensor
    """(time + 1, batch, size, size)"""
    log_densities: Tensor
    """Of each y given the earlier ones, without the constant of a Gaussian: (time, batch)."""
    roots: Tensor
    """L at each time, or only at the last if the pass is not to be reversed."""
    innovations: Tensor
    """v, (time, batch, observed)"""
    responses: Tensor
    """(S, K), (time, batch, observed + size, observed)"""

    @property
    def final(self) -> FactoredGaussian:
        """The estimate at the last time."""
        return FactoredGaussian(
            *(x[-1].clone() for x in (self.means, self.covariances, self.roots))
        )


class Reversal(NamedTuple):
    """The steps back, z = offset + G z' + T w."""

    offsets: Tensor
    """B v, (time, batch, size)"""
    gains: Tensor
    """G, (time, batch, size, size)"""
    residual_roots: Tensor
    """T, (time, batch, size, size)"""


def run_filter(steps: LinearSteps, start: FactoredGaussian) -> Filtered:
    """The filter over `steps`, from the estimate at their `start`."""
    if start.mean.is_cpu:
        return Filtered(*_CompiledFilter.apply(*steps, *start))
    return _filter(steps, start, reversible=False)[0]


def run_reversibly(steps: LinearSteps, start: FactoredGaussian) -> tuple[Filtered, Reversal]:
    """`run_filter`, with the way back."""
    if _compilable(*steps, *start):
        return _compiled_filter(steps, start, reversible=True)
    return _filter(steps, start, reversible=True)


def smooth_back(
    filtered: Filtered, reversal: Reversal, z_mean: Tensor, z_root: Tensor
) -> tuple[Tensor, ...]:
    """The smoother, from the law of the last z given all the data.

    Args:
        filtered: A pass of `run_reversibly`.
        reversal: Its way back.
        z_mean: (batch, size).
        z_root: A lower triangular root of the covariance of z, (batch, size, size).

    Returns:
        The mean and the covariance of x at each step's start, then `z_mean` and `z_root` at the
        first time.
    """
    inputs = (*reversal, filtered.means, filtered.roots, z_mean, z_root)
    if _compilable(*inputs):
        return tuple(map(torch.from_numpy, recursion_loops.smoother_loop(*map(as_array, inputs))))
    means, covariances = [], []
    for t in reversed(range(len(reversal.gains))):
        offset, gain, residual_root = (part[t] for part in reversal)
        z_mean = offset + linalg.matvec(gain, z_mean)
        z_root = _lower_factor(torch.cat([gain @ z_root, residual_root], -1))
        root = filtered.roots[t] @ z_root
        means.append(filtered.means[t] + linalg.matvec(filtered.roots[t], z_mean))
        covariances.append(root @ root.mT)
    return torch.stack(means[::-1]), torch.stack(covariances[::-1]), z_mean, z_root


def sample_back(reversal: Reversal, last: Tensor, w: Tensor) -> Tensor:
    """Paths of z at each step's start, from their `last` values (batch, size, count).

    The standard normals `w` and the result are (time, batch, size, count).
    """
    shocks = reversal.offsets[..., None] + reversal.residual_roots @ w
    inputs = (reversal.gains, shocks, last)
    if _compilable(*inputs):
        return torch.from_numpy(recursion_loops.path_loop(*map(as_array, inputs)))
    paths = [last]
    for gain, shock in zip(reversal.gains.flip(0), shocks.flip(0), strict=True):
        paths.append(gain @ paths[-1] + shock)
    return torch.stack(paths[:0:-1])


def _compilable(*tensors: Tensor) -> bool:
    return tensors[0].is_cpu and not needs_gradient(*tensors)


def _compiled_filter(
    steps: LinearSteps, start: FactoredGaussian, *, reversible: bool
) -> tuple[Filtered, Reversal]:
    change, noise, seen, mean, covariance, root = map(as_array, (*steps, *start))
    arrays = recursion_loops.filter_loop(change, noise, seen, mean, covariance, root, reversible)
    parts = list(map(torch.from_numpy, arrays))
    count = len(Filtered._fields)
    return Filtered(*parts[:count]), Reversal(*parts[count:])


class _CompiledFilter(torch.autograd.Function):
    """From the fields of `LinearSteps` and `FactoredGaussian` to those of `Filtered`."""

    @staticmethod
    def forward(ctx: FunctionCtx, *inputs: Tensor) -> tuple[Tensor, ...]:
        filtered = _compiled_filter(*_split(*inputs), reversible=False)[0]
        ctx.save_for_backward(*inputs, *filtered)
        ctx.mark_non_differentiable(filtered.roots, filtered.innovations, filtered.responses)
        return tuple(filtered)

    @staticmethod
    def backward(ctx: FunctionCtx, *by_outputs: Tensor) -> tuple[Tensor | None, ...]:
        saved, count = ctx.saved_tensors, len(Filtered._fields)  # type: ignore[attr-defined]
        inputs, done, by = saved[:-count], Filtered(*saved[-count:]), Filtered(*by_outputs)
        wanted = (by.means, by.covariances, by.log_densities)
        if torch.is_grad_enabled():
            return tuple(differentiable_gradients(_covariance_filter, inputs, wanted))
        known = (inputs[0], done.means, done.covariances, done.innovations, done.responses)
        gradients = recursion_loops.filter_adjoint(*map(as_array, (*known, *wanted)))
        return *map(torch.from_numpy, gradients), None


def _split(*inputs: Tensor) -> tuple[LinearSteps, FactoredGaussian]:
    count = len(LinearSteps._fields)
    return LinearSteps(*inputs[:count]), FactoredGaussian(*inputs[count:])


def _covariance_filter(*inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first three outputs of `_CompiledFilter` without roots, and so smooth to every order."""
    steps, (mean, covariance, _) = _split(*inputs)
    observed, eye = steps.seen.shape[-1], linalg.identity(covariance).expand_as(covariance)
    standing = torch.nn.functional.pad(eye, (0, 0, observed, 0))
    means, covariances, log_densities = [mean], [covariance], []
    for change, noise, seen in zip(*steps, strict=True):
        propagator = change[..., :-1] + standing
        expected = linalg.matvec(propagator, means[-1]) + change[..., -1]
        joint = propagator @ covariances[-1] @ propagator.mT + noise
        spread, cross = joint[..., :observed, :observed], joint[..., :observed, observed:]
        residual = seen - expected[..., :observed]
        gain = torch.linalg.solve(spread, cross).mT
        error = torch.cat([-gain, eye], -1)  # of the next mean, from (y, x'): Joseph's form
        through = error @ propagator
        means.append(expected[..., observed:] + linalg.matvec(gain, residual))
        covariances.append(through @ covariances[-1] @ through.mT + error @ noise @ error.mT)
        misfit = (residual * torch.linalg.solve(spread, residual[..., None])[..., 0]).sum(-1)
        log_densities.append(-(misfit + torch.logdet(spread)) / 2)
    return torch.stack(means), torch.stack(covariances), torch.stack(log_densities)


def _filter(
    steps: LinearSteps, start: FactoredGaussian, *, reversible: bool
) -> tuple[Filtered, Reversal]:
    """The twin of `recursion_loops.filter_loop`."""
    mean, covariance, root = start
    if needs_gradient(covariance) and not root.requires_grad:
        # The value is the root's, and the derivative is the covariance's.
        positive = root @ root.mT + (covariance - covariance.detach())
        root = _lower_factor(root[..., :0], positive, _largest_variance(root))
    observed, size = steps.seen.shape[-1], mean.shape[-1]
    y, x, z = slice(observed), slice(observed, observed + size), slice(observed + size, None)
    eye = linalg.identity(root).expand_as(root)
    standing = torch.nn.functional.pad(eye, (0, 0, observed, 0))
    means, roots, factors, innovations = [mean], [root], [], []
    for change, noise, seen in zip(*steps, strict=True):
        propagator = change[..., :-1] + standing
        expected = linalg.matvec(propagator, means[-1]) + change[..., -1]
        loading = propagator @ roots[-1]
        scale: Tensor | float = 0.0
        if needs_gradient(loading, noise):  # a variable with no variance still has a derivative
            largest = _largest_variance(roots[-1]).expand_as(mean)
            scale = torch.nn.functional.pad(largest, (observed, size if reversible else 0))
        if reversible:
            loading = torch.cat([loading, eye], -2)
        factor = _lower_factor(loading, noise, scale)
        residual = (seen - expected[..., y])[..., None]
        innovation = torch.linalg.solve_triangular(factor[..., y, y], residual, upper=False)[..., 0]
        means.append(expected[..., x] + linalg.matvec(factor[..., x, y], innovation))
        roots.append(factor[..., x, x])
        factors.append(factor)
        innovations.append(innovation)
    C, L, v = torch.stack(factors), torch.stack(roots), torch.stack(innovations)
    log_densities = -(v.square() / 2 + linalg.diagonal(C[..., y, y]).log()).sum(-1)
    responses = C[..., : observed + size, y]
    filtered = Filtered(torch.stack(means), L @ L.mT, log_densities, L, v, responses)
    B, G, T = C[..., z, y], C[..., z, x], C[..., z, z]
    return filtered, Reversal((B @ v[..., None])[..., 0], G, T)


def _largest_variance(root: Tensor) -> Tensor:
    return root.square().sum(-1).amax(-1, keepdim=True)


def _lower_factor(a: Tensor, noise: Tensor | None = None, scale: Tensor | float = 0.0) -> Tensor:
    """The twin of `compiled.lower_factor`, for a batch.

    Where it reflects, each variable is given a trace of noise, so that the factor has a derivative
    even if the covariance is singular. That is far below the rounding of the variable's variance,
    and of any larger variance `scale`.
    """
    limits, rows = torch.finfo(a.dtype), a.shape[-2]
    pad = torch.nn.functional.pad
    covariance, parts = a @ a.mT, [a]
    if noise is not None:
        covariance = covariance + pad(noise, (0, rows - noise.shape[-1]) * 2)
    variances = linalg.diagonal(covariance)
    trace = limits.eps**_TRACE_POWER * (variances + scale) + limits.tiny**0.5
    factor, failed = torch.linalg.cholesky_ex(covariance)
    least_pivot = limits.eps**_SAFE_PIVOT_POWER * variances + trace
    safe = linalg.diagonal(factor).square() > least_pivot
    if bool((failed == 0).all() & safe.all()):
        return factor
    # QR of the roots side by side never forms their products, so it keeps twice the digits.
    if noise is not None:
        size = noise.shape[-1]
        root = linalg.root(noise + trace[..., :size].diag_embed())
        parts.append(pad(root, (0, 0, 0, rows - size)))
    parts.append(trace.sqrt().diag_embed())
    factor = torch.linalg.qr(torch.cat(parts, -1).mT).R.mT
    return factor * linalg.diagonal(factor).detach().sign()[..., None, :]
