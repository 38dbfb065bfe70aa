"""Moorings and ADCPs. Their readings in the mapped layer join the buoys' legs."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks.read import Source, read_meters
from cgfilter.io.tracks.record import Tracks
from cgfilter.ocean.inputs.compass import along_axes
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

    Args:
        area: The survey of the buoys.
        meters: From `open_meters`.
        layer: The depths that are mapped.

    Returns:
        The larger survey, and the other readings if there are any.
    """
    if meters is None:
        return area, None
    readings, legs = MeasuredVelocities.of_meters(meters), area.legs
    places = area.plane.to_metres(readings.lon_lat)
    steps = legs.step_of(readings.time)
    in_layer = layer.distance(readings.depth) == 0
    in_dates = (legs.index[0] <= steps) & (steps <= legs.index[-1])
    in_box = np.abs(places - area.middle).max(1) <= area.box / 2
    joining = in_layer & in_dates & in_box
    others = None if joining.all() else readings[~joining]
    if not joining.any():
        return area, others
    readings, places, steps = readings[joining], places[joining], steps[joining]
    # A site is a mooring's place. All other readings are put at infinity, and so share one.
    moored = (readings.duration > 0)[:, None]
    site = np.unique(np.where(moored, places, np.inf), axis=0, return_inverse=True)[1].ravel()
    u, v = along_axes(area.plane, places, readings.velocity).T
    table = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "u": u, "v": v})
    table = table.assign(time=readings.time, duration=readings.duration, depth=readings.depth)
    means = table.groupby([steps, site]).mean()
    duration = means["duration"].to_numpy().clip(min=legs.step)
    added = {
        "index": means.index.get_level_values(0).to_numpy(),
        "tracer": means.index.get_level_values(1).to_numpy() + len(area.tracks.ids),
        "time": means["time"].to_numpy(),
        "duration": duration,
        "middle": means[["x", "y"]].to_numpy(),
        "chord": means[["u", "v"]].to_numpy() * duration[:, None],
        "depth": means["depth"].to_numpy(),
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
            filler = 0.0 if name == "fix_errors" else np.nan
            unknown = np.full((count, *values.shape[1:]), filler)
            arrays[name] = np.concatenate([values, added.get(name, unknown)])
    return replace(legs, **arrays)[np.argsort(arrays["index"], kind="stable")]
