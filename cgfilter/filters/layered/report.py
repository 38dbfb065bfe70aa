"""From the steps' results in coordinates to the law of the model's state."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.gaussian import Distribution, Gaussian, GaussianMixture
from cgfilter.core.linalg.composites import Independent
from cgfilter.core.storable import storable
from cgfilter.core.tensors import like
from cgfilter.models.derived.basis import Basis, Lifted

_LIFTED_AT_ONCE = 32  # times: one product then serves them all, and still fits in the cache


@storable("layer_allowance")
class LayerAllowance(NamedTuple):
    """How far a layer's estimate is to be trusted, as measured on a stretch of the history."""

    weight: float = 1.0
    """Of its own step's mean, against that of the first step."""
    gain: float = 1.0
    """The factor on the mean's departure from the time mean."""
    spread: float = 1.0
    """The factor on the standard deviations."""
    spread_in_gaps: float | None = None
    """That at times when nothing is seen, if the stretch had any."""


class LayerResult(NamedTuple):
    """What a step found of its layer over a window, in that layer's coordinates."""

    rows: Tensor
    """Each member's mean, or one for all, (time, member, coordinates)."""
    covariances: Sequence[Tensor]
    """Of that step's hidden coordinates, at each time."""
    offset: int
    """Where the layer starts among those."""
    shares: Tensor | None = None
    """What smoothing has left of the variance, (time,)."""


class Findings(NamedTuple):
    """All that is known over a window of one record."""

    first_means: Tensor
    """The first step's, (time, rank)."""
    layers: list[LayerResult]
    observed: Tensor
    """Whether anything was seen, (time,)."""
    values: Sequence[Tensor]
    exact: Sequence[Tensor | None]
    """Which of `values` are entries of the state, without error."""


class Reporter:
    """Applies the allowances. The law is a Gaussian, or with `mixture` one for each member."""

    def __init__(self, basis: Basis, allowances: tuple[LayerAllowance, ...], mixture: bool) -> None:
        self._basis, self._allowances, self._mixture = basis, allowances, mixture
        self._blocks: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    def laws(
        self, records: Sequence[Findings], times: Sequence[int], batch: torch.Size
    ) -> Iterator[Distribution]:
        """At these `times` of a window, for the records of a batch with this shape."""
        for now in zip(*(self._lifted(found, times) for found in records), strict=True):
            means, matrices = zip(*now, strict=True)
            mean, parts = means[0], matrices[0]
            if batch:
                mean = torch.stack(means, 1).unflatten(1, batch)
                parts = [_stacked(own, batch) for own in zip(*matrices, strict=True)]
            if self._mixture:
                yield GaussianMixture(Gaussian(mean, Independent(tuple(parts))))
            else:
                yield Gaussian(mean[0], parts[0])

    def _lifted(
        self, found: Findings, times: Sequence[int]
    ) -> Iterator[tuple[Tensor, list[Lifted]]]:
        """At each time, the members' means (member, size) and the parts of their covariance."""
        for start in range(0, len(times), _LIFTED_AT_ONCE):
            some = list(times[start : start + _LIFTED_AT_ONCE])
            for time, mean, scale in zip(some, *self._means_and_scales(found, some), strict=True):
                mean, scale = mean.clone(), scale.clone()  # a kept law must not keep the others
                if (exact := found.exact[time]) is not None:
                    seen, parts = len(exact), 2 if mean.is_complex() else 1
                    values = like(found.values[time], mean)
                    mean[:, :seen] = torch.where(exact, values, mean[:, :seen])
                    scale[: parts * seen] *= ~exact.repeat_interleave(parts)
                yield mean, self._covariance(found, time, scale)

    def _means_and_scales(self, found: Findings, times: list[int]) -> tuple[Tensor, Tensor]:
        """The means (time, member, size), and the factors on the deviations (time, real size)."""
        basis, anomalies, scales = self._basis, [], []
        first, observed = found.first_means[times], found.observed[times]
        for n, (layer, allowance) in enumerate(zip(found.layers, self._allowances, strict=True)):
            spread = first.new_full((len(times), 1, 1), allowance.spread)
            if allowance.spread_in_gaps is not None:
                spread[~observed] = allowance.spread_in_gaps
            rows = layer.rows[times]
            own = rows.mean(1, keepdim=True)
            centre = torch.lerp(first[:, None, basis.coordinates[n]], own, allowance.weight)
            anomalies.append(basis.lift(n, allowance.gain * centre + spread * (rows - own)))
            scale = spread[:, 0]
            if layer.shares is not None:
                scale = scale * layer.shares[times, None].sqrt()
            scales.append(scale.expand(-1, anomalies[n].shape[-1]))
        members = max(rows.shape[1] for rows in anomalies)
        means = basis.displaced(torch.cat([rows.expand(-1, members, -1) for rows in anomalies], -1))
        return means, like(torch.cat(scales, 1), means)

    def _covariance(self, found: Findings, time: int, scale: Tensor) -> list[Lifted]:
        """Of all the layers together, or for a mixture of each layer."""
        basis = self._basis
        blocks = [self._block(n, layer, time) for n, layer in enumerate(found.layers)]
        if not self._mixture:
            whole, variances = found.layers[0].covariances[time], [own for _, own in blocks]
            return [Lifted(basis.matrix, whole, basis.remainder, scale, torch.cat(variances))]
        return [
            Lifted(patterns, block, basis.remainder[own], scale[own], variances)
            for (block, variances), patterns, own in zip(
                blocks, basis.patterns, basis.entries, strict=True
            )
        ]

    def _block(self, n: int, layer: LayerResult, time: int) -> tuple[Tensor, Tensor]:
        """Layer n's covariance and its entries' variances, kept for as long as that is held."""
        covariance = layer.covariances[time]
        if n not in self._blocks or self._blocks[n][0] is not covariance:
            patterns = self._basis.patterns[n]
            own = slice(layer.offset, layer.offset + len(patterns))
            block = covariance[own, own]
            resolved = (block @ patterns * patterns).sum(0).clamp(min=0)
            remainder = self._basis.remainder[self._basis.entries[n]]
            self._blocks[n] = covariance, block, resolved + remainder
        return self._blocks[n][1:]


def _stacked(matrices: tuple[Lifted, ...], batch: torch.Size) -> Lifted:
    fields = {
        name: torch.stack([getattr(matrix, name) for matrix in matrices]).unflatten(0, batch)
        for name in ("covariance", "scale", "variances")
    }
    return replace(matrices[0], **fields)
