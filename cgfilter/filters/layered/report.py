"""From the steps' results in coordinates to the law of the model's state."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.gaussian import Distribution, Gaussian, GaussianMixture
from cgfilter.core.linalg.composites import Independent
from cgfilter.core.storable import storable
from cgfilter.core.tensors import like
from cgfilter.models.derived.basis import Basis, Lifted


@storable("layer_allowance")
class LayerAllowance(NamedTuple):
    """How far a layer's estimate is to be trusted, as measured on a stretch of the history."""

    weight: float = 1.0
    """Of its own step's mean, against that of the first step."""
    gain: float = 1.0
    """The factor on the mean's departure from the time mean."""
    spread: float = 1.0
    """The factor on the standard deviations."""


class LayerResult(NamedTuple):
    """What a step found of its layer at one time, in that layer's coordinates."""

    rows: Tensor
    """Each member's mean, or one for all, (member, coordinates)."""
    covariance: Tensor
    """Of that step's hidden coordinates."""
    offset: int
    """Where the layer starts among those."""
    share: Tensor | float = 1.0
    """What smoothing has left of the variance."""


class Findings(NamedTuple):
    """All that is known at one time of one record."""

    first_mean: Tensor
    layers: list[LayerResult]
    values: Tensor
    exact: Tensor | None
    """Which of `values` are entries of the state, without error."""


class Reporter:
    """Applies the allowances. The law is a Gaussian, or with `mixture` one for each member."""

    def __init__(self, basis: Basis, allowances: tuple[LayerAllowance, ...], mixture: bool) -> None:
        self._basis, self._allowances, self._mixture = basis, allowances, mixture
        self._variances: dict[int, tuple[Tensor, Tensor]] = {}

    def law(self, records: list[Findings], batch: torch.Size) -> Distribution:
        """Of the records of a batch with this shape."""
        means, matrices = zip(*map(self._one, records), strict=True)
        mean, parts = means[0], matrices[0]
        if batch:
            mean = torch.stack(means, 1).unflatten(1, batch)
            parts = [_stacked(own, batch) for own in zip(*matrices, strict=True)]
        if self._mixture:
            return GaussianMixture(Gaussian(mean, Independent(tuple(parts))))
        return Gaussian(mean[0], parts[0])

    def _one(self, found: Findings) -> tuple[Tensor, list[Lifted]]:
        basis, anomalies, scales, variances = self._basis, [], [], []
        for n, (layer, allowance) in enumerate(zip(found.layers, self._allowances, strict=True)):
            own = layer.rows.mean(0)
            centre = torch.lerp(found.first_mean[basis.coordinates[n]], own, allowance.weight)
            rows = allowance.gain * centre + allowance.spread * (layer.rows - own)
            anomalies.append(rows @ basis.patterns[n])
            variances.append(self._variances_of(n, layer))
            scales.append(torch.ones_like(variances[n]) * (allowance.spread * layer.share**0.5))
        members = max(map(len, anomalies))
        mean = basis.displaced(torch.cat([rows.expand(members, -1) for rows in anomalies], 1))
        scale = like(torch.cat(scales), mean)
        if found.exact is not None:
            seen, parts = len(found.exact), 2 if mean.is_complex() else 1
            mean[:, :seen] = torch.where(found.exact, like(found.values, mean), mean[:, :seen])
            scale[: parts * seen] *= ~found.exact.repeat_interleave(parts)
        if not self._mixture:
            whole = found.layers[0].covariance
            return mean, [Lifted(basis.matrix, whole, basis.remainder, scale, torch.cat(variances))]
        return mean, [
            Lifted(rows, self._block(n, layer), basis.remainder[own], scale[own], variances[n])
            for n, (layer, rows, own) in enumerate(
                zip(found.layers, basis.patterns, basis.entries, strict=True)
            )
        ]

    def _block(self, n: int, layer: LayerResult) -> Tensor:
        own = slice(layer.offset, layer.offset + len(self._basis.patterns[n]))
        return layer.covariance[own, own]

    def _variances_of(self, n: int, layer: LayerResult) -> Tensor:
        """Of each real entry. They are kept for as long as the covariance is held."""
        if n not in self._variances or self._variances[n][0] is not layer.covariance:
            rows = self._basis.patterns[n]
            resolved = (self._block(n, layer) @ rows * rows).sum(0).clamp(min=0)
            remainder = self._basis.remainder[self._basis.entries[n]]
            self._variances[n] = layer.covariance, resolved + remainder
        return self._variances[n][1]


def _stacked(matrices: tuple[Lifted, ...], batch: torch.Size) -> Lifted:
    fields = {
        name: torch.stack([getattr(matrix, name) for matrix in matrices]).unflatten(0, batch)
        for name in ("covariance", "scale", "variances")
    }
    return replace(matrices[0], **fields)
