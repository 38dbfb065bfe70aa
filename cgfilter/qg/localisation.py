"""The update of an ensemble of flows by observations at points, with tapered covariances."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.tensors import to_complex, to_real
from cgfilter.filters.ensemble.gain import Misfit, centred, kalman_weights, with_correction
from cgfilter.flows.transforms import MatrixGrid


@dataclass(frozen=True, eq=False)
class Taper:
    """A periodic Gaussian of this `width`, for flows whose modes are first scaled by `emphasis`.

    Tapering a field moves variance between scales, and least if its spectrum is flat.
    """

    grid: MatrixGrid
    width: float
    emphasis: Tensor

    def log(self, a: Tensor, b: Tensor) -> Tensor:
        """(cos(a - b) - 1) / width^2 for all pairs. Its exponential is positive definite."""
        left, right = (torch.stack([v.cos(), v.sin()], -1) for v in (a, b))
        return (left @ right.mT).sub_(1).mul_(self.width**-2).clamp_(min=-30)


class FlowGain:
    """K = P H^T (H P H^T + I)^-1, with both sample covariances tapered.

    It is QG's form of `filters.ensemble.localisation.FieldGain`, for a whole batch at once: its
    fields come by fast transforms, and its taper is a product of one in x and one in y.

    Args:
        taper: And the grid of the fields.
        places: Where each row is taken, (*batch, row, 2).
        misfit: The rows, whitened.
        share: Of the gain, for the anomalies; see `kalman_weights`.
    """

    def __init__(self, taper: Taper, places: Tensor, misfit: Misfit, share: float) -> None:
        (x, y), seen = places.unbind(-1), misfit.anomalies
        self._taper, self._seen = taper, (seen.mT / (seen.shape[-2] - 1)).contiguous()
        self._among = taper.log(x, x).add_(taper.log(y, y)).exp_()
        covariance = (self._seen @ seen).mul_(self._among)
        total = covariance.diagonal(dim1=-2, dim2=-1).add_(1)
        nearby = (1 - 1 / total).sum(-1) * min(taper.width**2 / (4 * math.pi), 1)
        self.sampling_loss = (nearby / seen.shape[-2]).clamp(max=0.5)[..., None, None]
        """The share of the variance that chance correlations remove, (*batch, 1, 1): each value
        under the taper takes one member's worth, if its own error is small."""
        self._weights = kalman_weights(linalg.cholesky(covariance), misfit, share)
        along_x, along_y = (taper.log(taper.grid.axis, v).exp_() for v in (x, y))
        self._on_grid = (along_x[..., None, :] * along_y[..., None, :, :]).flatten(-3, -2)

    def of_flows(self, anomalies: Tensor) -> Tensor:
        """The correction of flows with these real anomalies, (*batch, member, 2 layer mode)."""
        grid, emphasis = self._taper.grid, self._taper.emphasis
        fields = grid.values(to_complex(anomalies).unflatten(-1, (-1, len(emphasis))) * emphasis)
        cross = linalg.product(fields.flatten(-3).mT.contiguous(), self._seen)
        cross.unflatten(-2, (fields.shape[-3], -1)).mul_(self._on_grid[..., None, :, :])
        change = linalg.product(self._weights, cross).unflatten(-1, fields.shape[-3:])
        return to_real((grid.coefficients(change) / emphasis).flatten(-2))

    def of_rows(self, anomalies: Tensor) -> Tensor:
        """The correction of values (*batch, member, n) at the places of the first n rows."""
        cross = (self._seen @ anomalies).mul_(self._among[..., : anomalies.shape[-1]])
        return self._weights @ cross


def corrected(members: Tensor, correction: Callable[[Tensor], Tensor]) -> Tensor:
    """`members` (*batch, member, n) after one of a `FlowGain`'s corrections."""
    return with_correction(members, correction(centred(members)))
