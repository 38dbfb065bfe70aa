"""Sorting the data by depth: the tracks of the mapped layer, deeper floats, and current meters."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks.record import Tracks
from cgfilter.io.units import DAY
from cgfilter.ocean.inputs import cleaning
from cgfilter.ocean.inputs.compass import east_and_north
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey

_FEWEST_TRACERS = 2  # that a layer can be mapped from
_SAME_DEPTH = 0.2  # the share by which two depths may differ and still be one
_USUAL_WIND = 7.0  # m/s, which stands in where no wind is given
_LONGEST_FLOAT_LEG = 15 * DAY  # an Argo float surfaces every ten days


class MappedLayer(NamedTuple):
    """The depths, in metres, whose tracks the mapper takes for one flow."""

    top: float
    bottom: float

    def distance(self, depths: np.ndarray) -> np.ndarray:
        """The metres by which each of `depths` is outside. NaN, an unknown depth, is inside."""
        below_surface = depths.clip(min=0)
        return np.nan_to_num(np.abs(below_surface - below_surface.clip(self.top, self.bottom)))

    def __str__(self) -> str:
        if self.top == 0:
            return f"the upper {self.bottom:g} m"
        return f"the layer from {self.top:g} to {self.bottom:g} m"


def split_by_depth(tracks: Tracks, thickness: float) -> tuple[MappedLayer, Tracks, Tracks | None]:
    """The layer to map, the tracks within it, and the others if there are any.

    The layer is the upper `thickness` metres. If that has too few tracers, it starts at the least
    depth that has enough.
    """
    layer, depths = MappedLayer(0.0, thickness), tracks.along.get("depth")
    if depths is None:
        return layer, tracks, None
    medians = pd.Series(depths).groupby(tracks.tracer).median().dropna().sort_values()
    lower = (
        MappedLayer(depth * (1 - _SAME_DEPTH), max(depth + thickness, depth * (1 + _SAME_DEPTH)))
        for depth in medians.unique()
    )
    for candidate in (layer, *lower):
        if len(np.unique(tracks.tracer[candidate.distance(depths) == 0])) >= _FEWEST_TRACERS:
            layer = candidate
            break
    outside = layer.distance(depths) > 0
    if outside.all():
        raise InputError(
            f"No two tracers drift at one depth, and none in {layer}. If the depth column is not "
            "the drogue's, turn it off with observations.columns.depth=''."
        )
    if not outside.any():
        return layer, tracks, None
    return layer, tracks.take(~outside), tracks.take(outside)


@dataclass(frozen=True, eq=False)
class MeasuredVelocities:
    """Velocities from any instrument, each a mean over `duration` about `time`, in SI units.

    Every array has one row for each velocity.
    """

    BUOY: ClassVar[int] = 0
    FLOAT: ClassVar[int] = 1
    METER: ClassVar[int] = 2
    BACKGROUND: ClassVar[int] = 3

    lon_lat: np.ndarray
    depth: np.ndarray
    time: np.ndarray
    duration: np.ndarray
    velocity: np.ndarray
    """(n, 2), east and north, as `wind` is."""
    instrument: np.ndarray
    """BUOY in the mapped layer, FLOAT outside it, METER, or a sample of the BACKGROUND."""
    tracer: np.ndarray
    kind: np.ndarray
    """The index of a buoy's type."""
    wind: np.ndarray
    """Zero where it is unknown."""

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, chosen: np.ndarray) -> "MeasuredVelocities":
        return MeasuredVelocities(**{name: values[chosen] for name, values in vars(self).items()})

    def plus(self, *others: "MeasuredVelocities") -> "MeasuredVelocities":
        """These and the `others`."""
        columns = zip(*(vars(one).values() for one in (self, *others)), strict=True)
        return MeasuredVelocities(*map(np.concatenate, columns))

    @classmethod
    def of_buoys(cls, area: Survey, legs: BuoyLegs, layer: MappedLayer) -> "MeasuredVelocities":
        """Some of the survey's legs, in order. One of unknown depth is at the top of `layer`."""
        depth = np.full(len(legs), np.nan) if legs.depth is None else legs.depth
        # Without a wind, a buoy that has lost its drogue is taken to slip in a steady one.
        wind = _USUAL_WIND * area.undrogued[legs.tracer] + 0j  # as u + i v
        for driver in area.forcing.drivers:
            if driver.name == "wind":
                wind = driver.value(legs.middle, legs.time)[0]
        return cls(
            lon_lat=area.plane.from_metres(legs.middle),
            depth=np.nan_to_num(depth, nan=layer.top),
            time=legs.time,
            duration=legs.duration,
            velocity=east_and_north(area.plane, legs.middle, legs.velocity),
            instrument=np.full(len(legs), cls.BUOY),
            tracer=legs.tracer,
            kind=np.unique(area.types, return_inverse=True)[1][legs.tracer],
            wind=east_and_north(area.plane, legs.middle, np.column_stack([wind.real, wind.imag])),
        )

    @classmethod
    def of_floats(cls, area: Survey, tracks: Tracks) -> "MeasuredVelocities":
        """Each displacement of `tracks`, in degrees, between two fixes at about one depth."""
        tracks = replace(tracks, position=area.plane.to_metres(tracks.position))
        tracks = cleaning.without_wild(tracks, area.ocean.max_speed)
        depths = tracks.along["depth"]
        depth = (depths[1:] + depths[:-1]) / 2
        chord = np.diff(tracks.position, axis=0)
        duration = np.diff(tracks.time)
        usable = tracks.joined & (np.abs(np.diff(depths)) <= _SAME_DEPTH * depth)
        usable &= (duration > 0) & (duration <= _LONGEST_FLOAT_LEG)
        usable &= np.hypot(*chord.T) <= area.ocean.max_speed * duration
        first = np.flatnonzero(usable)
        chord, duration = chord[usable], duration[usable]
        middle = tracks.position[first] + chord / 2
        velocity = chord / duration[:, None]
        if len(first):
            velocity = east_and_north(area.plane, middle, velocity)
        return cls(
            lon_lat=area.plane.from_metres(middle),
            depth=depth[usable],
            time=tracks.time[first] + duration / 2,
            duration=duration,
            velocity=velocity,
            instrument=np.full(len(first), cls.FLOAT),
            tracer=tracks.tracer[first],
            kind=np.zeros(len(first), int),
            wind=np.zeros_like(velocity),
        )

    @classmethod
    def of_meters(cls, meters: Tracks) -> "MeasuredVelocities":
        """Each reading stands for the time to the next at its place and depth, up to a day."""
        depth = np.nan_to_num(meters.along["depth"])
        velocity = np.column_stack([meters.along["u"], meters.along["v"]])
        times = pd.Series(meters.time).groupby([*meters.position.T, depth.round()])
        intervals = times.transform("nunique").to_numpy() - 1
        record_length = (times.transform("max") - times.transform("min")).to_numpy()
        mean_interval = record_length / np.maximum(intervals, 1)
        return cls(
            lon_lat=meters.position,
            depth=depth,
            time=meters.time,
            duration=np.minimum(mean_interval, DAY),
            velocity=velocity,
            instrument=np.full(len(depth), cls.METER),
            tracer=np.zeros(len(depth), int),
            kind=np.zeros(len(depth), int),
            wind=np.zeros_like(velocity),
        )
