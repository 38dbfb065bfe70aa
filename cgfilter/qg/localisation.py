"""The update of an ensemble of flows by observations at points, with tapered covariances."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.tensors import like, to_complex, to_real
from cgfilter.filters.ensemble.gain import MEMBER, centred, kalman_weights
from cgfilter.filters.ensemble.members import Ensemble
from cgfilter.filters.ensemble.observations import Comparison
from cgfilter.flows.modes import Modes
from cgfilter.flows.transforms import MatrixGrid
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.ensemble_constants import CONSTANTS

_EXTRA_POINTS = 8  # on each side of a grid, for the waves that the taper adds to a field
_LEAST_LOG = -30  # of a taper; below it the products would be slow, denormal numbers
_MOST_LOST = 0.5  # of the variance, to spurious correlations


def taper_grid(modes: Modes, other: Tensor) -> MatrixGrid:
    """Fine enough for a field times a taper, for tensors like `other`."""
    return MatrixGrid(modes, other, 2 * modes.radius + _EXTRA_POINTS)


def usual_width(model: LinearEigenmodeLSM, values: int, size: int) -> float:
    """As wide as the eddies and the gaps between the instruments suggest, for `size` members."""
    points = max(values / 2, 1)  # most have two values
    spacing = 2 * math.pi / math.sqrt(points)
    least, most = (bound / model.scales.wavenumber for bound in CONSTANTS.width_in_eddies)
    width = min(max(CONSTANTS.width_in_gaps * spacing, least), most)
    return float(width * (size / CONSTANTS.usual_size) ** CONSTANTS.width_exponent)


def flattening(model: LinearEigenmodeLSM, other: Tensor) -> Tensor:
    """The factor on each mode that makes the spectrum of the stream function about flat."""
    knee = CONSTANTS.flat_spectrum * model.scales.wavenumber
    return like(1 + model.modes.k_squared / knee**2, other)


@dataclass(frozen=True, eq=False)
class Taper:
    """QG's form of `LearntTaper`: a periodic Gaussian of a given width.

    Args:
        grid: On which the fields are tapered.
        width: In radians of the square.
        emphasis: A factor on each mode beforehand. Tapering a field moves variance between scales,
            and least if its spectrum is flat.
        share: Of the gain, for the anomalies; see `kalman_weights`.
    """

    grid: MatrixGrid
    width: float
    emphasis: Tensor
    share: float | None

    def __call__(self, ensemble: Ensemble, comparison: Comparison) -> "FlowGain":
        """The gain that corrects the members by the whitened values of `comparison`."""
        return FlowGain(self, centred(ensemble.members), comparison)

    def log(self, a: Tensor, b: Tensor) -> Tensor:
        """(cos(a - b) - 1) / width^2 for all pairs. Its exponential is positive definite."""
        left, right = (torch.stack([v.cos(), v.sin()], -1) for v in (a, b))
        cosine = left @ right.mT  # cos a cos b + sin a sin b
        return cosine.sub_(1).mul_(self.width**-2).clamp_(min=_LEAST_LOG)


class FlowGain:
    """K = P H^T (H P H^T + I)^-1, with both sample covariances tapered.

    It is QG's form of `filters.ensemble.localisation.FieldGain`, for a whole batch at once: its
    fields come by fast transforms, and its taper is a product of one in x and one in y.

    Args:
        taper: And the grid of the fields.
        anomalies: Of the real members, (*batch, member, 2 layer mode).
        comparison: The values, whitened, with their places.

    Attributes:
        correction: That of the members, (*batch, 1 + member, 2 layer mode).
        sampling_loss: The share of the variance that spurious correlations remove, (*batch, 1, 1).
    """

    def __init__(self, taper: Taper, anomalies: Tensor, comparison: Comparison) -> None:
        assert comparison.places is not None
        x, y = comparison.places.unbind(-1)
        predicted = comparison.misfit.anomalies  # Y, (*batch, member, value)
        size = predicted.shape[MEMBER]
        self._taper = taper
        self._predicted = (predicted.mT / (size - 1)).contiguous()  # Y^T / (N - 1)

        self._among_values = taper.log(x, x).add_(taper.log(y, y)).exp_()
        covariance = (self._predicted @ predicted).mul_(self._among_values)
        total_variance = covariance.diagonal(dim1=-2, dim2=-1).add_(1)  # R = I, added in place
        self._weights = kalman_weights(linalg.cholesky(covariance), comparison.misfit, taper.share)

        # Each value under the taper takes one member's worth, if its own error is small.
        signal = (1 - 1 / total_variance).sum(-1)
        # The squared taper covers pi width^2 of the square's 4 pi^2.
        area_share = min(taper.width**2 / (4 * math.pi), 1)
        self.sampling_loss = (signal * area_share / size).clamp(max=_MOST_LOST)[..., None, None]

        along_x, along_y = (taper.log(taper.grid.axis, v).exp_() for v in (x, y))
        on_grid = along_x[..., None, :] * along_y[..., None, :, :]
        self._on_grid = on_grid.flatten(-3, -2)  # (*batch, point of the grid, value)
        self.correction = self.of_states(anomalies)

    def of_states(self, anomalies: Tensor) -> Tensor:
        """The correction of flows with these real anomalies, (*batch, member, 2 layer mode)."""
        grid, emphasis = self._taper.grid, self._taper.emphasis
        layers = to_complex(anomalies).unflatten(-1, (-1, len(emphasis)))
        fields = grid.values(layers * emphasis)  # (*batch, member, layer, x, y)
        # P H^T on the grid, (*batch, layer * point, value). Every layer has the same taper.
        cross = linalg.product(fields.flatten(-3).mT.contiguous(), self._predicted)
        cross.unflatten(-2, (fields.shape[-3], -1)).mul_(self._on_grid[..., None, :, :])
        change = linalg.product(self._weights, cross).unflatten(-1, fields.shape[-3:])
        return to_real((grid.coefficients(change) / emphasis).flatten(-2))

    def of_values(self, anomalies: Tensor) -> Tensor:
        """The correction of values (*batch, member, n) at the places of the first n rows."""
        cross = (self._predicted @ anomalies).mul_(self._among_values[..., : anomalies.shape[-1]])
        return self._weights @ cross
