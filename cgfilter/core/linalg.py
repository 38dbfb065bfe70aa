"""Dense kernels, batched over leading axes, that stay positive in float32 and never synchronise."""

import math

import torch
from torch import Tensor

_LARGE = 192  # below this size a library call is as fast as anything built from pieces


def _is_large(a: Tensor, b: Tensor) -> bool:
    """Whether this is one pair of large float32 CPU matrices, outside autograd."""
    return (
        a.dtype == torch.float32
        and a.device.type == "cpu"
        and a.numel() * b.numel() >= _LARGE**4
        and a.shape[:-2].numel() == b.shape[:-2].numel() == 1
        and not (a.requires_grad or b.requires_grad)
        and torch.backends.mkldnn.is_available()
    )


def product(a: Tensor, b: Tensor) -> Tensor:
    """a b^H. Large float32 products go through oneDNN, twice as fast as MKL on AMD processors."""
    if not _is_large(a, b):
        return a @ b.mH
    left, right = (m.reshape(m.shape[-2:]).contiguous().to_mkldnn() for m in (a, b))
    result = torch.nn.functional.linear(left, right).to_dense()
    return result[(None,) * (max(a.ndim, b.ndim) - 2)]


def symmetric_product(a: Tensor, b: Tensor) -> Tensor:
    """a b^H where that is known to be Hermitian. The result is so exactly."""
    size = a.shape[-2]
    if size < 2 * _LARGE or not _is_large(a, b):
        return hermitian(product(a, b))
    half = size // 2
    corner = product(a[..., half:, :], b[..., :half, :])
    result = corner.new_empty((*corner.shape[:-2], size, size))
    result[..., :half, :half] = symmetric_product(a[..., :half, :], b[..., :half, :])
    result[..., half:, half:] = symmetric_product(a[..., half:, :], b[..., half:, :])
    result[..., half:, :half] = corner
    result[..., :half, half:] = corner.mT
    return result


def hermitian(matrix: Tensor) -> Tensor:
    """The Hermitian part."""
    return (matrix + matrix.mH).mul_(0.5)


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal of a Hermitian matrix."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def identity(matrix: Tensor) -> Tensor:
    """The identity with as many columns as `matrix`."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def lift_(matrix: Tensor, scale: Tensor) -> Tensor:
    """Add, in place, the rounding error of terms of size `scale` to the diagonal.

    A covariance that is positive in exact arithmetic then is so in floating point too. Unlike a
    fixed jitter this has no units and vanishes with the precision.
    """
    margin = 4 * math.sqrt(matrix.shape[-1]) * torch.finfo(matrix.dtype).eps
    matrix.diagonal(dim1=-2, dim2=-1).add_(scale, alpha=margin)
    return matrix


def spread_through(operator: Tensor, covariance: Tensor) -> Tensor:
    """The diagonal of A R A^H without cancellation: the `scale` of its rounding error."""
    squared = (operator * operator.conj()).real
    return (diagonal(covariance).unsqueeze(-2) @ squared.mT).squeeze(-2)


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


def divide(rows: Tensor, factor: Tensor) -> Tensor:
    """rows L^-H for a lower triangular L. Large ones are split, to do most of it by `product`."""
    size = factor.shape[-1]
    if size <= _LARGE or not _is_large(rows, factor):
        solved: Tensor = torch.linalg.solve_triangular(factor, rows.mH, upper=False)
        return solved.mH
    half = size // 2
    head = divide(rows[..., :half], factor[..., :half, :half])
    rest = rows[..., half:] - product(head, factor[..., half:, :half])
    return torch.cat([head, divide(rest, factor[..., half:, half:])], -1)


def clip_positive(matrix: Tensor) -> Tensor:
    """The nearest positive semidefinite matrix."""
    values, vectors = torch.linalg.eigh(hermitian(matrix))
    return hermitian((vectors * values.clamp(min=0).unsqueeze(-2)) @ vectors.mH)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """A x for (..., m, n) and (..., n). A matrix shared by the batch makes one product."""
    if matrix.shape[:-2].numel() == 1 and matrix.ndim <= vector.ndim + 1:
        return vector @ matrix.reshape(matrix.shape[-2:]).mT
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
