"""Algebra on stacks of matrices, (time, batch, rows, columns), that is fast when they are small.

A library call spends most of its time on each small matrix's overhead. A long stack is therefore
laid out with its entries outermost, and a product is a few elementwise operations along the stack.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from cgfilter.core import linalg

_LARGEST = 20  # rows or columns, beyond which the library is faster
_FEWEST = 24  # matrices, below which it is too


def _is_long(stack: Tensor) -> bool:
    times, batch, rows, columns = stack.shape
    return times * batch >= _FEWEST and max(rows, columns) <= _LARGEST


def _swap(stack: Tensor) -> Tensor:
    return stack.permute(2, 3, 0, 1)


def arranged(stack: Tensor) -> Tensor:
    """The same stack, in the layout that suits it."""
    return _swap(_swap(stack).contiguous()) if _is_long(stack) else stack


def concatenate(stacks: Sequence[Tensor], dim: int) -> Tensor:
    """`torch.cat` that keeps the layout."""
    if not _is_long(stacks[0]):
        return torch.cat(list(stacks), dim)
    swapped_dim = (dim + 2) % 4
    return _swap(torch.cat([_swap(stack) for stack in stacks], swapped_dim))


def product(a: Tensor, b: Tensor) -> Tensor:
    """a b"""
    if not (_is_long(a) and b.shape[-1] <= _LARGEST):
        return linalg.times(a, b)
    # The sum of the outer products of a's columns and b's rows.
    columns, rows = a.unsqueeze(-2).unbind(-1), b.unsqueeze(-3).unbind(-2)
    result = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:], strict=True):
        result.addcmul_(column, row)
    return result


def whiten(covariance: Tensor, *columns: Tensor) -> tuple[Tensor, ...]:
    """The diagonal of L, (time, batch, rows), then L^-1 B for each B of `columns`.

    L L^T is the `covariance`, which may be singular: no pivot falls below its rounding error.
    """
    size, limits = covariance.shape[-1], torch.finfo(covariance.dtype)
    if size == 1:
        root = covariance.clamp(min=limits.tiny**0.5).sqrt()
        return root[..., 0], *(part / root for part in columns)
    widths = [part.shape[-1] for part in columns]
    if not _is_long(covariance):
        factor = linalg.cholesky(covariance)
        if not bool(factor.isfinite().all()) and bool(covariance.isfinite().all()):
            return _eliminate(covariance, columns)  # rounding left it indefinite
        solved = torch.linalg.solve_triangular(factor, torch.cat(columns, -1), upper=False)
        return linalg.diagonal(factor), *solved.split(widths, -1)
    return _eliminate(covariance, columns)


def _eliminate(covariance: Tensor, columns: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Gaussian elimination, a row at a time."""
    size, limits = covariance.shape[-1], torch.finfo(covariance.dtype)
    floors = linalg.diagonal(covariance).detach().abs() * (size * limits.eps) + limits.tiny**0.5
    rest = concatenate([covariance, *columns], -1)
    roots, rows = [], []
    for n, floor in enumerate(floors[..., None, None].unbind(-3)):
        left = size - n - 1  # the covariance's columns that remain, before those of `columns`
        roots.append(torch.maximum(rest[..., :1, :1], floor).sqrt())
        row = rest[..., :1, 1:] / roots[-1]
        rows.append(row[..., left:])
        # What remains is the Schur complement of the pivot.
        rest = torch.addcmul(rest[..., 1:, 1:], row[..., :left].mT, row, value=-1)
    widths = [part.shape[-1] for part in columns]
    return concatenate(roots, -2)[..., 0], *concatenate(rows, -2).split(widths, -1)


def root(covariance: Tensor) -> Tensor:
    """An upper triangular U with U^T U the `covariance`."""
    return whiten(covariance, covariance)[1]
