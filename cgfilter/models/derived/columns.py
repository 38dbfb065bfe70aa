"""Columns: the few variables, one from each layer, that stand above one another.

A history seldom has as many independent states as a covariance or a closure has rows. Most of what
such a matrix says, though, is about variables in one column: the same mode, or the same point, in
every layer. That part has few numbers, and the estimates are drawn towards it.
"""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.models.derived.basis import Basis

Frame = Literal["none", "entries", "patterns"]
"""What a column is: one coordinate alone, an entry of the state, or a pattern of the top layer."""

_ROUNDING = 1e-9  # of a column's largest variance: a direction with less does not vary


@dataclass(frozen=True, eq=False)
class LayerColumns:
    """The change of variables between the coordinates z and the columns, (rank, column, width)."""

    into: Tensor
    """The columns' variables are z @ into."""
    back: Tensor
    """z is their sum against this."""

    @classmethod
    def of(cls, basis: Basis, frame: Frame) -> "LayerColumns":
        """Those of one of the `frames(basis)`."""
        if frame == "none":
            return cls(basis.identity()[..., None], basis.identity()[..., None])
        into, back = basis.matrix, torch.block_diag(*basis.duals).T
        layers, parts = len(basis.patterns), 2 if basis.mean.is_complex() else 1
        into, back = (rows.unflatten(1, (layers, -1)) for rows in (into, back))
        if frame == "patterns":
            directions = torch.linalg.qr(basis.patterns[0].T, mode="complete").Q
            into, back, parts = into @ directions, back @ directions, 1
        into, back = (x.unflatten(2, (-1, parts)).transpose(1, 2).flatten(2) for x in (into, back))
        # Unit variances, so that the layers' units do not matter.
        deviations = into.norm(dim=0)
        deviations = torch.where(deviations > 0, deviations, 1.0)
        return cls(into / deviations, back * deviations)

    def covariance(self, sample: Tensor) -> Tensor:
        """A `sample` covariance of z, with its variances, but no correlation between columns."""
        within = _joined(self.back, self._blocks(sample), self.back)
        scale = (sample.diagonal() / within.diagonal()).nan_to_num(0.0, 0.0).sqrt()
        return linalg.hermitian(scale[:, None] * within * scale)

    def regression(self, inputs: Tensor, targets: Tensor) -> Tensor:
        """W in targets = inputs W^T, column by column. Both are centred rows, (row, rank)."""
        inverse = torch.linalg.pinv(self._blocks(inputs.T @ inputs), _ROUNDING, hermitian=True)
        return _joined(self.back, self._blocks(targets.T @ inputs) @ inverse, self.into)

    def _blocks(self, moment: Tensor) -> Tensor:
        """The part of a second `moment` of z that lies within each column."""
        right = (moment @ self.into.flatten(1)).view_as(self.into)
        return torch.einsum("rci,rcj->cij", self.into, right)


def frames(basis: Basis) -> tuple[Frame, ...]:
    """The kinds of column that these layers can have. Only layers of one size can be stacked."""
    sizes = {rows.shape[1] for rows in basis.patterns}
    stacked = len(sizes) == 1 and (len(basis.patterns) > 1 or basis.mean.is_complex())
    return ("none", "entries", "patterns") if stacked else ("none",)


def _joined(left: Tensor, blocks: Tensor, right: Tensor) -> Tensor:
    """left B right^T, for the matrix B with these `blocks` on its diagonal."""
    return torch.einsum("rci,cij->rcj", left, blocks).flatten(1) @ right.flatten(1).T
