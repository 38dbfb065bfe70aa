"""The choice of a gain, from what is known of where the variables and the values are."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.storable import storable
from cgfilter.core.tensors import Tables, from_real, like, to_real
from cgfilter.filters.ensemble.adaptation import cross_layer_trust
from cgfilter.filters.ensemble.gain import MEMBER, centred
from cgfilter.filters.ensemble.localisation import (
    DenseGain,
    FieldGain,
    Fields,
    LocalGain,
    TiledGain,
)
from cgfilter.filters.ensemble.members import Ensemble
from cgfilter.filters.ensemble.noise import sampling_error_share
from cgfilter.filters.ensemble.observations import Comparison
from cgfilter.filters.ensemble.places import (
    embedded,
    first_width,
    locate,
    places_from_history,
    squared_distances,
    tracer_periods,
)
from cgfilter.filters.ensemble.tiles import MOST_VALUES, Tiles
from cgfilter.models.domain import periods_of, positions_of
from cgfilter.models.layered import LayeredModel, layer_slices
from cgfilter.models.observing import TracerObserver

MOST_DENSE = 2048
"""Real variables of a state whose whole covariance may be formed."""
_POINTLIKE = 0.25  # of the taper's width: a value that depends on no more has a place
_POINTS_FOR_EACH = 1.3  # variable of a layer, so that the lattice has its shortest waves
_WIDEST = 1e9  # times the first guess of the width: no taper, but finite
_WIDTHS_PER_OCTAVE = 4  # for which tiles are kept, so that a learnt width seldom needs new ones
_UNITS_AT_ONCE = 64  # states whose velocity on the lattice is found together, for memory
_LEAST_CUTOFF = 1e-12  # of the eigenvalues that the map back from the lattice inverts


@storable("ensemble_layout")
@dataclass(frozen=True, eq=False)
class ObservationLayout:
    """What is found once, at the first observation."""

    width: float
    """The first guess of the taper's."""
    values: Tensor | None
    """The places of the values of a function, unless they depend on variables far apart."""


class Localiser:
    """Finds where a model's variables are, and builds each analysis's gain.

    Args:
        model: Whose `positions` are used, if it has any.
        history: (time, batch, size), from which they follow otherwise.
        tracers: If they are what is observed.
    """

    def __init__(
        self, model: LayeredModel, history: Tensor | None, tracers: TracerObserver | None
    ) -> None:
        self._model, self._tracers, self._tables = model, tracers, Tables()
        self._layers = layer_slices(model)
        self._size = self._layers[-1].stop
        positions = positions_of(model, self._size)
        self._is_placed = positions is not None
        equal_layers = len({layer.stop - layer.start for layer in self._layers}) == 1
        small = self._layers[0].stop <= MOST_DENSE
        # Variables without places that carry tracers are taken for modes; see `FieldGain`.
        self._in_fields = positions is None and tracers is not None and equal_layers and small
        self._places: Tensor | None = None
        if positions is not None:
            self._places = embedded(positions, periods_of(model, positions.shape[1]))
        elif history is not None and not self._in_fields:
            self._require_small(to_real(history[0]).shape[-1])
            self._places = places_from_history(history)

    def layer_sizes(self, states: Tensor) -> list[int]:
        """Of real `states`, which have two variables for each entry of a complex one."""
        return [
            (layer.stop - layer.start) * states.shape[-1] // self._size for layer in self._layers
        ]

    def layout(
        self, members: Tensor, count: int, observe: Callable[[Tensor], Tensor] | None
    ) -> ObservationLayout:
        """For `members` (member, size), and `count` real values: of `observe`, or of tracers."""
        places, real = self._variables(members), to_real(members)
        # However many values there are, no more are independent than there are variables.
        width = first_width(places, min(count, real.shape[-1]), len(members))
        if self._places is None and not self._in_fields:
            if count > MOST_VALUES:
                self._require_small(count)
            # Nothing is known of places, so all is at one point, and the taper does nothing.
            return ObservationLayout(width, places.new_zeros(count, 1))
        if observe is None or not self._is_placed:
            return ObservationLayout(width, None)
        values, extents = locate(observe, real, places)
        is_wide = float(extents.max()) > _POINTLIKE * width
        is_small = max(real.shape[-1], count) <= MOST_DENSE
        return ObservationLayout(width, None if is_wide and is_small else values)

    def gain(
        self, members: Tensor, comparison: Comparison, layout: ObservationLayout, width: float
    ) -> LocalGain:
        """The gain of one analysis.

        Args:
            members: Real or complex, (member, size).
            comparison: The values.
            layout: From `layout`.
            width: Of the taper.
        """
        variables, misfit = self._variables(members), comparison.misfit
        if layout.values is not None:
            values = layout.values.to("cpu", torch.float64)
            rung = math.ceil(_WIDTHS_PER_OCTAVE * math.log2(width))
            rounded_up = 2 ** (rung / _WIDTHS_PER_OCTAVE)
            key = ("tiles", rung, len(values))
            tiles = self._tables.get(key, members, lambda: Tiles.of(variables, values, rounded_up))
            return TiledGain(misfit, variables, values, width, tiles)
        if comparison.places is not None and (self._is_placed or self._in_fields):
            values = self._embedded(comparison.places)
            if self._in_fields:
                return FieldGain(self._fields(members), members, misfit, variables, values, width)
            return TiledGain(misfit, variables, values, width, Tiles.of(variables, values, width))
        real, predict = to_real(members), comparison.operator
        assert predict is not None
        squares = self._tables.get(
            "squares", real, lambda: like(squared_distances(variables, variables), real)
        )
        mean, deviation = real.mean(0), real.std(0)
        # H^T by central differences, over the ensemble's own spread.
        nudges = deviation.diag_embed()
        slopes = (predict(mean + nudges) - predict(mean - nudges)) / (2 * deviation[:, None])
        return DenseGain(misfit, real - mean, slopes.nan_to_num(0, 0, 0), squares, width)

    def _variables(self, members: Tensor) -> Tensor:
        """The places of the real variables, or of their fields; all the same if none is known."""

        def build() -> Tensor:
            if self._in_fields:
                lattice = self._embedded(self._fields(members).points)
                return lattice.repeat(len(self._layers), 1)
            places = self._places
            if places is None:
                places = torch.zeros(self._size, 1, dtype=torch.float64, device="cpu")
            return places.repeat_interleave(1 + members.is_complex(), 0)

        return self._tables.get(("places", members.is_complex()), members, build)

    def _fields(self, members: Tensor) -> Fields:
        """Each layer is taken to be in the same modes as the top one."""

        def build() -> Fields:
            real = to_real(members)
            count = real.shape[-1] // len(self._layers)
            tracers = self._tracers
            assert tracers is not None
            dimensions = len(tracers.extent)
            side = math.ceil((_POINTS_FOR_EACH * count) ** (1 / dimensions)) + 1
            axis = torch.arange(side, dtype=torch.float64, device="cpu") / side
            shares = torch.cartesian_prod(*[axis] * dimensions).view(-1, dimensions)
            lattice = tracers.corner + tracers.extent * shares

            # Each variable of the top layer alone, and last the state of rest.
            units = torch.eye(count + 1, real.shape[-1], dtype=real.dtype, device=real.device)
            units[-1] = 0
            points = like(lattice, real).flatten()
            parts = from_real(units, members.is_complex()).split(_UNITS_AT_ONCE)
            speeds = torch.cat([tracers.velocity(part, points) for part in parts])
            forward = (speeds[:-1] - speeds[-1]).double()

            # The way back is the least-squares inverse.
            cutoff = max(count * torch.finfo(real.dtype).eps ** 2, _LEAST_CUTOFF)
            inverse_gram = torch.linalg.pinv(forward @ forward.T, rtol=cutoff, hermitian=True)
            backward = like(forward.T @ inverse_gram, real)
            return Fields(like(forward, real), backward, lattice.repeat_interleave(dimensions, 0))

        return self._tables.get("fields", members, build)

    def _embedded(self, points: Tensor) -> Tensor:
        assert self._tracers is not None
        return embedded(points.to("cpu", torch.float64), tracer_periods(self._tracers))

    def _require_small(self, count: int) -> None:
        if count > MOST_DENSE:
            raise InputError(
                f"Without positions the ensemble takes up to {MOST_DENSE} real variables and "
                f"values, not {count}. Give {type(self._model).__name__} a method positions()."
            )


class TrustedGain:
    """A `local` gain, of which a weakly observed layer takes only a share.

    Args:
        local: The gain with the taper on distance.
        anomalies: Of the real members, (member, variable).
        sizes: Of their layers.
        known_share: That of the `Comparison`.

    Attributes:
        sampling_share: The share of each variable's variance that spurious correlations remove:
            the signal under its taper, over the number of members.
        reach: How much the analysis changes each variable, from 0 to 1 for an observed one.
    """

    def __init__(
        self, local: LocalGain, anomalies: Tensor, sizes: list[int], known_share: float
    ) -> None:
        self.local, self.known_share = local, known_share
        self.evidence = local.evidence.allowing(known_share)
        whole = local.correction(anomalies)
        analysed = anomalies + whole[1:]
        kept = analysed.square().sum(MEMBER) / anomalies.square().sum(MEMBER)
        removed = (1 - kept).nan_to_num(0, 0, 0).clamp(min=0)
        size, variables = anomalies.shape
        self.sampling_share = sampling_error_share(size, variables) * local.nearby_signal() / size
        self.reach = (removed / local.evidence.usual_signal()).nan_to_num(0, 0, 0).clamp(max=1)
        self._trust = cross_layer_trust(removed, self.sampling_share, self.reach, sizes)
        self.correction = self._trust * whole

    def of_states(self, anomalies: Tensor) -> Tensor:
        """See `EnsembleGain`."""
        return self._trust * self.local.correction(anomalies)

    def of_values(self, anomalies: Tensor) -> Tensor:
        """See `EnsembleGain`."""
        return self.local.of_values(anomalies)


@dataclass(frozen=True, eq=False)
class LearntTaper:
    """The localisation for any model, whose width is learnt unless it is `fixed`."""

    localiser: Localiser
    layout: ObservationLayout
    fixed: float | None

    def __call__(self, ensemble: Ensemble, comparison: Comparison) -> TrustedGain:
        """The gain that corrects the members by the values of `comparison`."""
        if self.fixed is None:
            width = self.layout.width * math.exp(ensemble.adaptation.width)
        else:
            width = min(self.fixed, _WIDEST * self.layout.width)
        local = self.localiser.gain(ensemble.members, comparison, self.layout, width)
        members = to_real(ensemble.members)
        sizes = self.localiser.layer_sizes(members)
        return TrustedGain(local, centred(members), sizes, comparison.known_share)
