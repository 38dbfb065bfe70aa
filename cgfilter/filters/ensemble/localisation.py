"""Kalman gains from an ensemble's covariances, tapered by exp(-distance^2 / (2 width^2)).

There is one for each way in which a state can be local:

- `TiledGain`, if the variables and the observed values have places. Its cost is linear.
- `FieldGain`, for modes under tracers, whose velocity has places although they have none.
- `DenseGain`, for values that depend on variables all over a small state.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.tensors import like
from cgfilter.filters.ensemble.adaptation import Evidence
from cgfilter.filters.ensemble.gain import Misfit, kalman_weights, sample_covariance
from cgfilter.filters.ensemble.places import squared_distances
from cgfilter.filters.ensemble.tiles import Tiles

_FARTHEST = 60.0  # squared widths; beyond it a taper's products would be slow, denormal numbers
_FAINTEST = 1e-3  # of a layer's mean variance: a fainter mode is not raised to the others' level


def _taper(squares: Tensor) -> Tensor:
    """Of squared distances in units of the width."""
    return squares.clamp(max=_FARTHEST).mul_(-0.5).exp_()


def _update(covariance: Tensor, slope: Tensor, misfit: Misfit) -> tuple[Tensor, Evidence]:
    """The weights and the evidence of each tile, from S and its derivative by the log width."""
    factor = linalg.root(covariance + misfit.variance.diag_embed())
    weights = kalman_weights(factor, misfit)
    return weights, Evidence.of(factor, weights[:, 0], misfit.variance, covariance, slope)


class LocalGain(ABC):
    """One analysis of one record."""

    evidence: Evidence

    @abstractmethod
    def correction(self, anomalies: Tensor) -> Tensor:
        """Of states with these anomalies (member, variable), now or earlier; see `gain`."""

    @abstractmethod
    def of_values(self, anomalies: Tensor) -> Tensor:
        """The correction of the predicted values, given their anomalies (member, value)."""

    @abstractmethod
    def by_variable(self, of_tiles: Tensor) -> Tensor:
        """A quantity of each tile, as one that broadcasts against the variables."""

    @abstractmethod
    def nearby_signal(self) -> Tensor:
        """The degrees of freedom for signal under each variable's taper; it broadcasts too."""


class TiledGain(LocalGain):
    """Each of the `tiles` has its own Kalman update, by the values around it.

    Args:
        misfit: The values.
        variables: The variables' places, (variable, k).
        values: The values' places, (value, k).
        width: Of the taper.
        tiles: For these places, and this width or a larger one.
    """

    def __init__(
        self, misfit: Misfit, variables: Tensor, values: Tensor, width: float, tiles: Tiles
    ) -> None:
        self._misfit, self._places, self._width = misfit, values, width
        self._tiles = tiles.to(misfit.variance.device)
        # Places are taken from within each tile, since a long state would round them otherwise.
        around = values[tiles.values]
        origin = around[:, :1]
        self._values = like((around - origin) / width, misfit.variance)
        self._variables = like((variables[tiles.variables] - origin) / width, misfit.variance)
        self._predicted = misfit.anomalies.T[self._tiles.values].mT  # Y, (tile, member, value)
        weights, evidence = [], []
        for batch in tiles.batches():
            index, predicted = self._tiles.values[batch], self._predicted[batch]
            squares = squared_distances(self._values[batch], self._values[batch])
            covariance = sample_covariance(predicted, predicted).mul_(_taper(squares))
            slope = squares.mul_(covariance)  # by the logarithm of the width
            local = Misfit(predicted, misfit.innovation[index], misfit.variance[index])
            own_weights, own_evidence = _update(covariance, slope, local)
            weights.append(own_weights)
            evidence.append(own_evidence)
        self._weights = torch.cat(weights)
        self.evidence = Evidence(*map(torch.cat, zip(*evidence, strict=True)))
        self._nearby: Tensor | None = None

    def correction(self, anomalies: Tensor) -> Tensor:
        changes, nearby = [], []
        for batch in self._tiles.batches():
            taper = _taper(squared_distances(self._values[batch], self._variables[batch]))
            local = anomalies.T[self._tiles.variables[batch]].mT
            cross = sample_covariance(self._predicted[batch], local).mul_(taper)
            changes.append(cross.mT @ self._weights[batch].mT)
            nearby.append(self.evidence.signal[batch, None] @ taper)
        self._nearby = torch.cat(nearby).flatten()[self._tiles.slots]
        return torch.cat(changes).flatten(0, 1)[self._tiles.slots].T

    def of_values(self, anomalies: Tensor) -> Tensor:
        # Unless one tile has all the values, they need tiles of their own.
        if self._tiles.values.shape != (1, len(self._places)):
            tiles = Tiles.of(self._places, self._places, self._width)
            own = TiledGain(self._misfit, self._places, self._places, self._width, tiles)
            return own.correction(anomalies)
        taper = _taper(squared_distances(self._values[0], self._values[0]))
        return self._weights[0] @ (sample_covariance(self._predicted[0], anomalies) * taper)

    def by_variable(self, of_tiles: Tensor) -> Tensor:
        tile_size = self._tiles.variables.shape[1]
        return of_tiles[self._tiles.slots // tile_size]

    def nearby_signal(self) -> Tensor:
        assert self._nearby is not None, "It is found along with the first correction."
        return self._nearby


@dataclass(frozen=True, eq=False)
class Fields:
    """A linear map from each layer to a velocity on a lattice, and its inverse."""

    forward: Tensor
    """(variable of a layer, value on the lattice)"""
    backward: Tensor
    """(value on the lattice, variable of a layer)"""
    points: Tensor
    """(value on the lattice, 2): the position of each."""

    def flattening(self, members: Tensor) -> Tensor:
        """The factor on each real variable with which all add alike to the `members`' field.

        A taper moves variance from the strong scales of a field to the weak ones, as noise.
        """
        variance = members.var(0).repeat_interleave(1 + members.is_complex())
        power = variance.view(-1, len(self.forward)) * self.forward.square().sum(-1)
        relative = (power / power.mean(-1, keepdim=True)).nan_to_num(1)
        return relative.clamp(min=_FAINTEST).rsqrt().flatten()


class FieldGain(TiledGain):
    """The layers are corrected as `fields`, and taken back. The variables' places are theirs."""

    def __init__(
        self,
        fields: Fields,
        members: Tensor,
        misfit: Misfit,
        variables: Tensor,
        values: Tensor,
        width: float,
    ) -> None:
        super().__init__(misfit, variables, values, width, Tiles.of(variables, values, width))
        self._fields, self._emphasis = fields, fields.flattening(members)

    def correction(self, anomalies: Tensor) -> Tensor:
        forward, backward = self._fields.forward, self._fields.backward
        on_lattice = (anomalies * self._emphasis).unflatten(-1, (-1, len(forward))) @ forward
        change = super().correction(on_lattice.flatten(-2)).unflatten(-1, (-1, len(backward)))
        return (change.contiguous() @ backward).flatten(-2) / self._emphasis

    def by_variable(self, of_tiles: Tensor) -> Tensor:
        return of_tiles.mean()

    def nearby_signal(self) -> Tensor:
        return super().nearby_signal().mean()


class DenseGain(LocalGain):
    """The taper is on the covariance P of the whole state: S = H P H^T and C = H P.

    What H misses of the members' values counts as more error of the observations.

    Args:
        misfit: The values.
        anomalies: Of the states, (member, variable).
        jacobian: H^T, (variable, value).
        squares: The squared distances between the variables.
        width: Of the taper.
    """

    def __init__(
        self, misfit: Misfit, anomalies: Tensor, jacobian: Tensor, squares: Tensor, width: float
    ) -> None:
        squares = squares / width**2
        self._anomalies, self._jacobian = anomalies, jacobian
        self._taper = _taper(squares)
        tapered = sample_covariance(anomalies, anomalies).mul_(self._taper)
        self._covariance = jacobian.T @ tapered @ jacobian
        slope = jacobian.T @ squares.mul_(tapered) @ jacobian
        missed = (misfit.anomalies - anomalies @ jacobian).var(0)
        misfit = misfit._replace(variance=misfit.variance + missed)
        one_tile = Misfit(*(part[None] for part in misfit))
        weights, self.evidence = _update(self._covariance[None], slope[None], one_tile)
        self._weights, self._predicted = weights[0], misfit.anomalies

    def correction(self, anomalies: Tensor) -> Tensor:
        cross = sample_covariance(self._anomalies, anomalies).mul_(self._taper)
        return self._weights @ self._jacobian.T @ cross

    def of_values(self, anomalies: Tensor) -> Tensor:
        # The values are the `anomalies` in other units, in which a missing one is 0.
        units = (anomalies.norm(dim=0) / self._predicted.norm(dim=0)).nan_to_num(0, 0, 0)
        return self._weights @ self._covariance * units

    def by_variable(self, of_tiles: Tensor) -> Tensor:
        return of_tiles[0]

    def nearby_signal(self) -> Tensor:
        return self._taper.mean(0) * self.evidence.signal.sum()
