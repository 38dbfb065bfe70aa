"""Dense kernels, batched over leading axes, that stay positive in float32 and never synchronise."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_LARGE = 192  # below this size a library call is as fast as anything built from pieces
_PANEL = 128  # rows of a symmetric or triangular matrix that are worked on at a time
# On AMD processors MKL leaves AVX-512 unused, and oneDNN does not.
_ONEDNN = torch.backends.mkldnn.is_available() and "512" in torch.backends.cpu.get_cpu_capability()


def _is_large(a: Tensor, b: Tensor) -> bool:
    """Whether these are large real CPU matrices, outside autograd."""
    return (
        a.shape[-2:].numel() * b.shape[-2:].numel() >= _LARGE**4
        and a.is_cpu
        and not (a.is_complex() or a.requires_grad or b.requires_grad)
    )


def is_large(matrix: Tensor) -> bool:
    """Whether this is a real CPU matrix outside autograd, so large that copies of it matter."""
    return matrix.shape[-1] >= 2 * _LARGE and _is_large(matrix, matrix)


def large_empty(shape: Sequence[int], other: Tensor) -> Tensor:
    """Room for a large CPU matrix of the dtype of `other`.

    PyTorch aligns its memory, and glibc before 2.38 cannot reuse an aligned block for another of
    the same size. A filter's process would grow by a matrix a step. NumPy's blocks are reused.
    """
    return torch.from_numpy(np.empty(shape, f"float{8 * other.itemsize}"))


def times(a: Tensor, b: Tensor) -> Tensor:
    """a b. Many matrices with one column each are far cheaper as a pointwise product."""
    return a * b if a.shape[-1] == 1 else a @ b


def product(a: Tensor, b: Tensor) -> Tensor:
    """a b^H"""
    single = a.shape[:-2].numel() == b.shape[:-2].numel() == 1
    suited = _ONEDNN and single and a.dtype == torch.float32 and _is_large(a, b)
    if not (suited and a.is_contiguous() and b.is_contiguous()):  # copies would eat the gain
        return times(a, b.mH)
    left, right = (m.reshape(m.shape[-2:]) for m in (a, b))
    result = torch.nn.functional.linear(left.to_mkldnn(), right).to_dense()
    return result[(None,) * (max(a.ndim, b.ndim) - 2)]


def symmetric_product(a: Tensor, b: Tensor, start: Tensor | None = None) -> Tensor:
    """a b^H, or `start` less that, where it is known to be Hermitian. The result is so exactly.

    Of a large one only the lower triangle is computed.
    """
    size = a.shape[-2]
    if size < 2 * _LARGE or not _is_large(a, b):
        return hermitian(product(a, b) if start is None else start - product(a, b))
    a, b = a.contiguous(), b.contiguous()
    result = large_empty((*torch.broadcast_shapes(a.shape[:-2], b.shape[:-2]), size, size), a)
    for low in range(0, size, _PANEL):
        rows, left = slice(low, low + _PANEL), slice(low + _PANEL)
        panel = product(a[..., rows, :], b[..., left, :])
        if start is not None:
            panel = torch.sub(start[..., rows, left], panel, out=panel)
        result[..., rows, left] = panel
        _mirror_panel_(result, low)
    return result


def symmetrise_(matrix: Tensor) -> Tensor:
    """Make a real matrix that is symmetric to rounding exactly so, in place."""
    for low in range(0, matrix.shape[-1], _PANEL):
        _mirror_panel_(matrix, low)
    return matrix


def _mirror_panel_(matrix: Tensor, low: int) -> None:
    rows = slice(low, low + _PANEL)
    matrix[..., rows, rows] = hermitian(matrix[..., rows, rows])
    if low:
        matrix[..., :low, rows] = matrix[..., rows, :low].mT


def hermitian(matrix: Tensor) -> Tensor:
    """The Hermitian part."""
    return (matrix + matrix.mH).mul_(0.5)


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal of a Hermitian matrix."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def identity(matrix: Tensor) -> Tensor:
    """The identity with as many columns as `matrix`."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def rounding_margin(size: int, dtype: torch.dtype) -> float:
    """The relative rounding error of the entries of a matrix with `size` columns."""
    return 4 * math.sqrt(size) * torch.finfo(dtype).eps


def lift_(matrix: Tensor, scale: Tensor) -> Tensor:
    """Add, in place, the rounding error of terms of size `scale` to the diagonal.

    A covariance that is positive in exact arithmetic then is so in floating point too. Unlike a
    fixed jitter this has no units and vanishes with the precision.
    """
    margin = rounding_margin(matrix.shape[-1], matrix.dtype)
    matrix.diagonal(dim1=-2, dim2=-1).add_(scale, alpha=margin)
    return matrix


def spread_through(operator: Tensor, covariance: Tensor) -> Tensor:
    """The diagonal of A R A^H without cancellation: the `scale` of its rounding error."""
    squared = (operator * operator.conj()).real
    return times(diagonal(covariance).unsqueeze(-2), squared.mT).squeeze(-2)


def sandwich(operator: Tensor, covariance: Tensor) -> Tensor:
    """A R A^H, Hermitian and positive."""
    result = symmetric_product(product(operator, covariance), operator)
    return lift_(result, spread_through(operator, covariance))


def cholesky(covariance: Tensor) -> Tensor:
    """The lower factor of a positive semidefinite matrix; NaN where it is not one."""
    floor = torch.finfo(covariance.dtype).tiny ** 0.5
    lifted = lift_(covariance.clone(), diagonal(covariance) + floor)
    factor, failed = torch.linalg.cholesky_ex(lifted)
    # A failed factorisation holds finite rubbish. Poison it for the filter's check to find.
    poison = torch.where(failed == 0, 0.0, torch.nan).to(factor.dtype)
    return factor + poison[..., None, None]


def root(covariance: Tensor) -> Tensor:
    """`cholesky` of a covariance that may be singular, and so negative by its rounding errors.

    Each matrix that needs it has its variances raised by the least of a few shares that lets it be
    factored. One that has lost over half of its digits gives NaN.
    """
    factor = cholesky(covariance)
    if covariance.is_cpu and not bool(factor[..., :1, :1].isnan().any()):
        return factor
    variances = diagonal(covariance).detach().abs()
    margin = rounding_margin(covariance.shape[-1], covariance.dtype)
    half_digits = math.sqrt(margin)
    # The last serves a variance that is itself the rounding error of larger ones.
    lifts = [half_digits * variances + margin * variances.amax(-1, keepdim=True)]
    if covariance.is_cpu:  # any other device cannot stop early without being waited for
        lifts[:0] = [margin**power * variances for power in (0.875, 0.75, 0.5)]
    lift = torch.zeros_like(variances)
    for larger in lifts[:-1]:
        lift = torch.where(factor[..., 0, :1].isnan(), larger, lift)
        factor = cholesky(covariance + lift.diag_embed())
        if not bool(factor[..., :1, :1].isnan().any()):
            return factor
    lift = torch.where(factor[..., 0, :1].isnan(), lifts[-1], lift)
    return cholesky(covariance + lift.diag_embed())


def divide(rows: Tensor, factor: Tensor) -> Tensor:
    """rows L^-H for a lower triangular L.

    A large one goes by panels, with the small diagonal blocks inverted: products are over twice as
    fast as triangular solves.
    """
    size, width = factor.shape[-1], _PANEL // 2
    if size <= _LARGE or not _is_large(rows, factor):
        solved: Tensor = torch.linalg.solve_triangular(factor, rows.mH, upper=False)
        return solved.mH
    batch = torch.broadcast_shapes(rows.shape[:-2], factor.shape[:-2])
    result = rows.new_empty((*batch, *rows.shape[-2:]))
    for low in range(0, size, width):
        part = slice(low, low + width)
        rest, corner = rows[..., part], factor[..., part, part]
        if low:
            rest = rest - product(result[..., :low], factor[..., part, :low])
        result[..., part] = rest @ divide(identity(corner), corner)
    return result


def clip_positive(matrix: Tensor) -> Tensor:
    """The nearest positive semidefinite matrix."""
    values, vectors = torch.linalg.eigh(hermitian(matrix))
    return hermitian((vectors * values.clamp(min=0).unsqueeze(-2)) @ vectors.mH)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """A x for (..., m, n) and (..., n). A matrix shared by the batch makes one product."""
    if matrix.shape[:-2].numel() == 1 and matrix.ndim <= vector.ndim + 1:
        return vector @ matrix.reshape(matrix.shape[-2:]).mT
    if vector.ndim >= matrix.ndim:  # matmul would copy the matrices for each leading index
        return torch.einsum("...ij,...j->...i", matrix, vector)
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def integrate_linear(drift: Tensor, diffusion: Tensor, dt: float) -> tuple[Tensor, Tensor, Tensor]:
    """Solve dx = a x dt + noise of covariance `diffusion` dt exactly over one step.

    Returns exp(a dt), the integral of exp(a s), and the integral of exp(a s) Q exp(a s)^H. This is
    Van Loan's block exponential, on a step short enough that its exp(-a s) block cannot overflow,
    doubled back up to `dt`.
    """
    drift, diffusion = torch.broadcast_tensors(drift, diffusion)
    size = drift.shape[-1]
    stiffness = float(drift.detach().abs().sum(-1).max()) * dt
    halvings = math.ceil(math.log2(stiffness)) if 1 < stiffness < math.inf else 0
    step = dt / 2**halvings
    unit = diffusion.detach().abs().amax((-2, -1), keepdim=True) + torch.finfo(drift.dtype).tiny
    blocks = drift.new_zeros((2, *drift.shape[:-2], 2 * size, 2 * size))
    blocks[..., :size, :size] = drift * step
    blocks[0, ..., :size, size:] = identity(drift)
    blocks[1, ..., :size, size:] = diffusion / unit
    blocks[1, ..., size:, size:] = -step * drift.mH
    top = torch.linalg.matrix_exp(blocks)[..., :size, :]
    propagator, integral = top[0, ..., :size], top[0, ..., size:] * step
    noise = top[1, ..., size:] @ propagator.mH * (unit * step)
    for _ in range(halvings):
        noise = noise + propagator @ noise @ propagator.mH
        integral = integral + propagator @ integral
        propagator = propagator @ propagator
    return propagator, integral, hermitian(noise)
