"""From tracks in physical units to legs in a box: the data as the filter will have them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from cgfilter.core.errors import InputError
from cgfilter.flows.qg import QGFlow
from cgfilter.io.plane import Plane, beta_at, coriolis_at
from cgfilter.io.tracks.along.names import VECTORS
from cgfilter.io.tracks.record import Tracks
from cgfilter.ocean.inputs import cleaning
from cgfilter.ocean.inputs.compass import along_axes
from cgfilter.ocean.inputs.drogues import UNDROGUED, split_at_loss
from cgfilter.ocean.inputs.land import Land
from cgfilter.ocean.inputs.legs import BuoyLegs, split_legs
from cgfilter.ocean.inputs.receiver_faults import without_misdated, without_stale
from cgfilter.ocean.model.forcing.drivers import Forcing
from cgfilter.ocean.model.sea import Ocean, OceanCalibration
from cgfilter.ocean.model.sites import Sites
from cgfilter.ocean.model.smoother import kept_steps

_PADDING = 1.5  # the box's side over the tracks' extent
_HALF_SIDE = 0.501  # of the box's side, with enough to spare that a fix on the edge is inside
WIDEST = 5e6
"""Metres across a box, at whose edge the projection stretches lengths by 4%."""
_MOST_AT_ONCE = 1000  # tracers: their shared errors cost the cube of this
_FEWEST_TRACERS, _FEWEST_LEGS = 2, 30


@dataclass(frozen=True, eq=False)
class Survey:
    """A deployment, cleaned and projected, and the square box that it is mapped in."""

    ocean: Ocean
    """The settings."""
    tracks: Tracks
    """The fixes that were kept, in metres on `plane`."""
    legs: BuoyLegs
    gaps: int
    """How many intervals between fixes were too long to be a leg."""
    plane: Plane
    middle: np.ndarray
    """(2,): that of the box, in metres on `plane`."""
    box: float
    """Its side, in metres."""
    mask: Land | None = None
    """The land of a model's output, which goes before the shoreline."""
    forcing: Forcing = field(default_factory=Forcing)
    """The wind and the background, once `with_forcing` has read them."""

    @property
    def beta(self) -> float:
        """In 1 / (m s). It is 0 where the latitude is unknown."""
        latitude = self.ocean.latitude if self.plane.origin is None else self.plane.origin[1]
        return 0.0 if latitude is None else beta_at(latitude)

    @property
    def flow(self) -> QGFlow:
        """The assumed layers, in the models' units."""
        return self.ocean.flow(self.box, self.beta)

    @cached_property
    def types(self) -> np.ndarray:
        """The kind of each tracer, as text."""
        return np.array(self.tracks.types or [""] * len(self.tracks.ids), dtype=object)

    @cached_property
    def undrogued(self) -> np.ndarray:
        """(tracer,): whether it is a buoy after the loss of its drogue."""
        return np.array([kind.endswith(UNDROGUED) for kind in self.types], bool)

    @cached_property
    def land(self) -> Land:
        """The coasts. A periodic model has none."""
        if self.mask is not None:
            return self.mask
        return Land.around(Plane(None) if self.ocean.periodic else self.plane, self.legs.middle)

    def is_periodic(self, calibration: OceanCalibration) -> bool:
        """Whether the flow is taken as Fourier modes in the box, and not as a real sea."""
        return self.ocean.periodic or calibration.covariance is None

    def coriolis(self, metres: np.ndarray) -> np.ndarray:
        """At (point, 2), in 1 / s. It is 0 where the latitude is unknown."""
        if self.plane.origin is None:
            return coriolis_at(np.full(len(metres), self.ocean.latitude or 0.0))
        return coriolis_at(self.plane.from_metres(metres)[:, 1])

    def leg_sites(self, legs: BuoyLegs, kinds: list[str], device: torch.device) -> Sites:
        """The middles of `legs`, with their buoys' types as indices into `kinds`."""
        # A leg that is longer than a step is a mean over more time than the model's velocity is.
        excess = np.sqrt(np.maximum(legs.duration**2 - legs.step**2, 0))
        kind = kind_indices(self.types, kinds)[legs.tracer]
        columns = (*legs.middle.T, legs.time, self.coriolis(legs.middle), excess, legs.tracer, kind)
        if legs.fix_errors is not None:
            columns += (legs.duration, *(legs.fix_errors.T / legs.duration))
        return Sites(*(torch.tensor(column, device=device) for column in columns))


def kind_indices(types: np.ndarray, kinds: list[str]) -> np.ndarray:
    """The index of each of `types` among `kinds`, or -1."""
    places = {name: n for n, name in enumerate(kinds)}
    return np.array([places.get(name, -1) for name in types], int)


def survey(tracks: Tracks, ocean: Ocean, generator: np.random.Generator) -> Survey:
    """Project, clean, and cut into legs.

    Args:
        tracks: In degrees or metres, as read.
        ocean: The settings.
        generator: Chooses among the tracers, if too many are adrift at once.

    Raises:
        InputError: If too little data is left, or the box is too wide or the record too long.
    """
    if ocean.periodic and (ocean.box is None or ocean.centre is None):
        raise InputError("ocean.periodic needs the domain: set ocean.box and ocean.centre.")
    # Cleaning needs metres, so it works on a first plane that the bad fixes may have displaced.
    tracks = screened(tracks)
    plane = _first_plane(tracks, ocean)
    middle = np.array(ocean.centre if plane.origin is None and ocean.centre else [0.0, 0.0])
    tracks = replace(tracks, position=plane.to_metres(tracks.position))
    if ocean.periodic:
        assert ocean.box is not None
        tracks = cleaning.unwrapped(tracks, ocean.box)
    elif ocean.box is None or ocean.centre is None:
        tracks = cleaning.without_far(tracks)
    tracks = cleaning.without_wild(tracks, ocean.max_speed)
    tracks, stretch = cleaning.adrift(tracks, ocean.max_speed, ocean.min_speed)

    # Centre the plane and the box on what is left.
    if ocean.centre is None and len(tracks):
        middle = (tracks.position.min(0) + tracks.position.max(0)) / 2
        if plane.origin is not None:
            lon_lat = plane.from_metres(tracks.position)
            lon, lat = plane.from_metres(middle)
            plane = Plane((float(lon), float(lat)))
            middle = np.zeros(2)
            tracks = replace(tracks, position=plane.to_metres(lon_lat))
    reach = np.abs(tracks.position - middle).max(-1)
    box = ocean.box or 2 * _PADDING * float(reach.max(initial=0))
    if not ocean.periodic:
        outside = reach > _HALF_SIDE * box
        tracks = tracks.without(outside, "outside ocean.box")
        stretch = (stretch + np.cumsum(outside))[~outside]  # no leg bridges a time outside
    if len(tracks) < 2 or not box:
        raise _too_little(tracks, 0, 0)

    tracks = turned_to(plane, tracks)
    legs, gaps = split_legs(tracks, stretch, ocean.step, ocean.max_gap)
    if ocean.periodic:
        turns = np.round((legs.middle - middle) / box)
        legs = replace(legs, middle=legs.middle - box * turns)
    tracers = len(np.unique(legs.tracer))
    if tracers < _FEWEST_TRACERS or len(legs) < _FEWEST_LEGS or not legs.chord.any():
        raise _too_little(tracks, tracers, len(legs), gaps)
    if box > WIDEST and plane.origin is not None:
        raise InputError(
            f"The box would be {box / 1e3:,.0f} km wide, and the limit for a flat map is "
            f"{WIDEST / 1e3:,.0f} km. Choose a region with ocean.centre and ocean.box."
        )
    if len(fewer := legs.at_most(_MOST_AT_ONCE, generator)) < len(legs):
        note = f"Of the tracers adrift at one time, a random {_MOST_AT_ONCE:,} are used."
        legs, tracks = fewer, replace(tracks, notes=(*tracks.notes, note))
    kept_steps(legs)  # refuses a record of too many steps
    return Survey(ocean, tracks, legs, gaps, plane, middle, box)


def screened(tracks: Tracks) -> Tracks:
    """Tracks in their own units without a receiver's faults, and parted where drogues were lost."""
    return split_at_loss(without_stale(without_misdated(tracks)))


def turned_to(plane: Plane, tracks: Tracks) -> Tracks:
    """Tracks in metres on `plane`, with their wind and background along its x and y."""
    along = dict(tracks.along)
    for name, (east, north) in VECTORS.items():
        if (vector := tracks.vector(name)) is not None:
            along[east], along[north] = along_axes(plane, tracks.position, vector).T
    return replace(tracks, along=along)


def dropped_text(tracks: Tracks, gaps: int) -> str:
    """What was left out and why, as sentences that each start with a space."""
    text = ""
    if tracks.dropped:
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in tracks.dropped.items())
        text += f" Fixes dropped: {reasons}."
    if gaps:
        text += f" Gaps longer than ocean.max_gap, and not bridged: {gaps:,}."
    return text


def _first_plane(tracks: Tracks, ocean: Ocean) -> Plane:
    if tracks.units != "degrees":
        return Plane(None)
    if ocean.centre is None:
        return Plane.amid(tracks.position)
    if abs(ocean.centre[1]) > 90 or abs(ocean.centre[0]) > 360:
        raise InputError(f"ocean.centre must be [longitude, latitude], not {ocean.centre}.")
    return Plane((ocean.centre[0], ocean.centre[1]))


def _too_little(tracks: Tracks, tracers: int, legs: int, gaps: int = 0) -> InputError:
    return InputError(
        f"There is too little data to estimate a flow: {legs:,} usable displacements from "
        f"{tracers} drifting tracer{'s' * (tracers != 1)}. It takes at least {_FEWEST_LEGS} from "
        f"{_FEWEST_TRACERS}.{dropped_text(tracks, gaps)}"
    )
