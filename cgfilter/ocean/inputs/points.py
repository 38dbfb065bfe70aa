"""The places and times that a user asks about."""

import warnings

import numpy as np

from cgfilter.core.errors import InputError
from cgfilter.io.tracks.along.names import VECTORS
from cgfilter.io.tracks.read import Source, read_points
from cgfilter.ocean.inputs.compass import along_axes
from cgfilter.ocean.inputs.survey import WIDEST, Survey
from cgfilter.ocean.model.flow import Points


def place_points(area: Survey, source: Source) -> Points:
    """The rows of `source` on the survey's plane, in order."""
    units = "metres" if area.plane.origin is None else "degrees"
    try:
        table = read_points(source)
    except InputError:  # x and y may lack units; any other complaint comes again
        table = read_points(source, units=units)
    if table.units != units:
        wanted = "x and y in metres" if units == "metres" else "lon and lat"
        raise InputError(f"The points need a time and {wanted}, as the tracks have.")
    places = area.plane.to_metres(table.position)
    distance = np.hypot(*(places - area.middle).T)
    if area.plane.origin is not None and distance.max() > WIDEST:
        raise InputError(
            f"Point {distance.argmax()} is over {WIDEST / 1e3:,.0f} km from the tracks, and off "
            "their map. Check that longitude and latitude are not swapped."
        )
    types = np.array(table.types or [""] * len(table.ids), dtype=object)[table.tracer]
    given = {
        name: along_axes(area.plane, places, vector)
        for name in VECTORS
        if (vector := table.vector(name)) is not None
    }
    return Points(places, table.time, types, table.along.get("depth"), given)


def warn_of(chosen: np.ndarray, trouble: str) -> None:
    """A warning about the `chosen` points, for the caller of a method of `Currents`."""
    if chosen.any():
        where = f"{chosen.sum():,} of {len(chosen):,} points, first point {chosen.argmax()}"
        warnings.warn(f"{trouble} ({where}).", stacklevel=4)  # past torch.no_grad too
