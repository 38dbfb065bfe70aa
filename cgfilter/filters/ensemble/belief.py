"""What an ensemble filter carries from one observation to the next."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import torch
from torch import Tensor

from cgfilter.core.filter import Callback
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.linalg.composites import LowRank
from cgfilter.core.posterior import Estimate
from cgfilter.core.storable import storable
from cgfilter.core.tensors import to_real
from cgfilter.filters.ensemble.gain import MEMBER, centred
from cgfilter.filters.ensemble.localiser import ObservationLayout
from cgfilter.filters.ensemble.members import Ensemble
from cgfilter.filters.ensemble.smoother import PastEnsemble, ensemble_gaussian, release


class MemberBelief(Protocol):
    """What the filter and the smoother ask of a belief, however it keeps its members."""

    @property
    def gaussian(self) -> Gaussian:
        """The present estimate."""

    def remembering(self, index: int, time: float) -> Self:
        """With the present estimate among the past ones, under this `index` and `time`."""

    def released(self, until: float, emit: Callback) -> Self:
        """Without the past estimates before the time `until`, which go to `emit`."""


@storable("ensembles")
@dataclass(frozen=True, eq=False)
class Ensembles:
    """The `MemberBelief` for any model: an ensemble for each record of a `batch`."""

    records: tuple[Ensemble, ...]
    batch: tuple[int, ...]
    layout: ObservationLayout
    seed: int

    @property
    def members(self) -> Tensor:
        """(*batch, member, size)"""
        return self._stacked([record.members for record in self.records])

    @property
    def gaussian(self) -> Gaussian:
        """See `MemberBelief`."""
        members = self.members
        return ensemble_gaussian(members.mean(MEMBER), centred(to_real(members)))

    def remembering(self, index: int, time: float) -> Self:
        """See `MemberBelief`."""
        records = []
        for record in self.records:
            members = to_real(record.members)
            mean = members.mean(MEMBER, keepdim=True)
            newest = PastEnsemble(index, (time,), mean, members - mean)
            records.append(replace(record, past=(*record.past, newest)))
        return replace(self, records=tuple(records))

    def released(self, until: float, emit: Callback) -> Self:
        """See `MemberBelief`. Each estimate has all the records of the batch."""
        is_complex = self.records[0].members.is_complex()
        settled: list[list[Estimate]] = [[] for _ in self.records]
        records = tuple(
            replace(record, past=release(record.past, until, own.append, is_complex))
            for record, own in zip(self.records, settled, strict=True)
        )
        for estimates in zip(*settled, strict=True):
            mean = self._stacked([estimate.mean for estimate in estimates])
            # Each is a `LowRank`, whose one tensor is its rows.
            rows = [estimate.distribution.components.matrix.tensors()[0] for estimate in estimates]
            emit(replace(estimates[0], distribution=Gaussian(mean, LowRank(self._stacked(rows)))))
        return replace(self, records=records)

    def _stacked(self, parts: list[Tensor]) -> Tensor:
        """One tensor for each record, as one with the batch's shape in front."""
        return torch.stack(parts).view(*self.batch, *parts[0].shape) if self.batch else parts[0]
