"""Moorings and ADCPs. Their readings in the mapped layer join the buoys' legs."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks.read import Source, read_meters
from cgfilter.io.tracks.record import Tracks
from cgfilter.ocean.inputs.depths import MappedLayer, MeasuredVelocities
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey


def open_meters(source: Source | None, tracks: Tracks) -> Tracks | None:
    """The readings of `source`, which must be placed as `tracks` are."""
    if source is None:
        return None
    meters = read_meters(source, units=None if tracks.units == "degrees" else tracks.units)
    if meters.units != tracks.units:
        raise InputError(f"The places of ocean.meters must be in {tracks.units}, as the tracks'.")
    return meters


def join_meters(
    area: Survey, meters: Tracks | None, layer: MappedLayer
) -> tuple[Survey, MeasuredVelocities | None]:
    """Add the readings within the survey's layer, box and dates to its legs.

    Each mooring becomes a tracer that stays in place, with its mean velocity over each step.
    Readings whose place never repeats, as from a ship, together make one more.

    Returns:
        The larger survey, and the other readings if there are any.
    """
    if meters is None:
        return area, None
    readings, legs = MeasuredVelocities.of_meters(meters), area.legs
    places = area.plane.to_metres(readings.lon_lat)
    steps = legs.step_of(readings.time)
    in_layer = layer.distance(readings.depth) == 0
    in_dates = steps == steps.clip(*legs.index[[0, -1]])
    in_box = np.abs(places - area.middle).max(1) <= area.box / 2
    joining = in_layer & in_dates & in_box
    others = None if joining.all() else readings[~joining]
    if not joining.any():
        return area, others
    readings, places, steps = readings[joining], places[joining], steps[joining]
    # A site is a mooring's place. All other readings are put at infinity, and so share one.
    moored = (readings.duration > 0)[:, None]
    site = np.unique(np.where(moored, places, np.inf), axis=0, return_inverse=True)[1].ravel()
    velocity = np.linalg.solve(area.plane.to_compass(places), readings.velocity[..., None])[..., 0]
    columns = np.column_stack([readings.time, readings.duration, readings.depth, places, velocity])
    means = pd.DataFrame(columns).groupby([steps, site]).mean()
    time, duration, depth = means.to_numpy().T[:3]
    middle, velocity = means.to_numpy()[:, 3:5], means.to_numpy()[:, 5:]
    duration = duration.clip(min=legs.step)
    added = {
        "index": means.index.get_level_values(0).to_numpy(),
        "tracer": means.index.get_level_values(1).to_numpy() + len(area.tracks.ids),
        "time": time,
        "duration": duration,
        "middle": middle,
        "chord": velocity * duration[:, None],
        "depth": depth,
    }
    names = tuple(f"meter {number + 1}" for number in range(site.max() + 1))
    tracks = replace(area.tracks, ids=area.tracks.ids + names)
    if tracks.types is not None:
        tracks = replace(tracks, types=tracks.types + ("meter",) * len(names))
    return replace(area, tracks=tracks, legs=_extended(legs, added)), others


def _extended(legs: BuoyLegs, added: dict[str, np.ndarray]) -> BuoyLegs:
    """`legs` and more, in order of time. The new ones have no wind, and no error of position."""
    arrays: dict[str, Any] = {}
    count = len(added["time"])
    for name, values in vars(legs).items():
        if np.ndim(values):
            unknown = np.full((count, *values.shape[1:]), 0.0 if "error" in name else np.nan)
            arrays[name] = np.concatenate([values, added.get(name, unknown)])
    return replace(legs, **arrays)[np.argsort(arrays["index"], kind="stable")]
