"""From files, Datasets and the tracks' own columns to a survey's `Forcing`."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from cgfilter.core.errors import InputError
from cgfilter.io.fields import FieldSource, open_field
from cgfilter.io.tracks.cells import as_dates
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.constants import FORCING
from cgfilter.ocean.model.flow import Points
from cgfilter.ocean.model.forcing.drivers import (
    Driver,
    Forcing,
    GriddedDriver,
    Lattice,
    SampledDriver,
)
from cgfilter.ocean.model.forcing.samples import Samples, Variability
from cgfilter.ocean.model.forcing.terms import TERMS

Path = str | os.PathLike[str]
FieldLike = Path | Sequence[Path] | xr.Dataset | None

_TWO = np.array([0.0, 1.0])  # an axis along which a lattice does not vary
_NEVER = 1e12  # seconds


def with_forcing(
    area: Survey, wind: FieldLike, background: FieldLike, periodic: bool = False
) -> Survey:
    """The survey with its wind and background: those given, or else the tracks' columns.

    Raises:
        InputError: If a field misses the tracks, or is given for a `periodic` sea.
    """
    drivers: list[Driver] = []
    notes, legs = list(area.tracks.notes), area.legs
    for name, field in (("wind", wind), ("background", background)):
        column = getattr(area.legs, name)
        if periodic and field is not None:
            raise InputError(f"A periodic sea takes no {name}. Leave it out.")
        if periodic and column is not None:
            notes.append(f"The tracks' {name} is not used, since the sea is periodic.")
        elif field is not None:
            source = open_field(field, kind="wind" if name == "wind" else "current")
            drivers.append(_gridded(area, name, source))
            if name == "wind":  # the fit to a model's output takes the wind's drift out by it
                along = drivers[-1].value(legs.middle, legs.time)[0]
                legs = replace(legs, wind=np.column_stack([along.real, along.imag]))
            unused = "" if column is None else ", and not the tracks' own columns"
            notes.append(f"The {name} is {source.name}{unused}.")
        elif column is not None and np.isfinite(column).all(1).any():
            drivers.append(_sampled(area, name, column @ np.array([1, 1j])))
            notes.append(f"The {name} is the tracks' own, and is interpolated away from them.")
    tracks = replace(area.tracks, notes=tuple(notes))
    return replace(area, tracks=tracks, legs=legs, forcing=Forcing(tuple(drivers)))


def forcing_warnings(area: Survey) -> list[str]:
    """Of inputs that some of the legs lack."""
    lacking = area.forcing.lacking(Points.of(area, area.legs))
    return [
        f"{text} ({chosen.sum():,} of {len(chosen):,} legs)."
        for text, chosen in lacking.items()
        if chosen.any()
    ]


def _sampled(area: Survey, name: str, values: np.ndarray) -> SampledDriver:
    known = np.isfinite(values)
    legs, values = area.legs[known], values[known]
    variability = Variability.along(legs, values)
    samples = Samples(legs.middle, legs.time, values, values.mean(), variability)
    low, high = legs.middle.min(0) - 1, legs.middle.max(0) + 1
    nodes = np.stack(np.meshgrid(*np.linspace(low, high, FORCING.memory_nodes).T), -1)
    return SampledDriver(name, legs.step, variability, samples, nodes, _coriolis(area, nodes))


def _gridded(area: Survey, name: str, source: FieldSource) -> GriddedDriver:
    legs = area.legs
    if source.in_degrees != (area.plane.origin is not None):
        wanted = "x and y in metres" if area.plane.origin is None else "longitude and latitude"
        raise InputError(f"The {name} must be on {wanted}, as the tracks are.")
    if len(source.times) < 2:
        raise InputError(f"The {name} has one time, and needs at least two about the tracks.")
    period = (legs.time.min() - FORCING.before, legs.time.max() + FORCING.after)
    covered = _gap(source.times, source.interval, legs.time) == 0
    covered &= source.covers(area.plane.from_metres(legs.middle))
    if covered.mean() < FORCING.least_covered:
        first, last = as_dates(source.times[[0, -1]]).astype("M8[m]")
        raise InputError(
            f"The {name} covers {covered.mean():.0%} of the tracks, and runs from {first} to "
            f"{last}. Give one for their region and dates."
        )
    has_memory = any(term.memory for term in TERMS[name])
    interval = min(source.interval, FORCING.longest_interval) if has_memory else source.interval
    count = (np.ptp(source.times.clip(*period)) + 2 * FORCING.fading) / interval
    nodes = _nodes(area, source, FORCING.most_values / count)
    raw = _read(area, name, source, nodes, period)
    along = raw.at(legs.middle[covered], legs.time[covered])
    variability = Variability.along(legs[covered], along)

    # Past its ends the field goes on from its last state, and fades to each node's own mean.
    reach = np.ceil(FORCING.fading / interval) * interval
    times = np.arange(raw.times[0] - reach, raw.times[-1] + reach + interval / 2, interval)
    far = FORCING.forgotten * variability.time
    times = np.concatenate([[times[0] - far], times, [times[-1] + far]])
    held = make_interp_spline(raw.times, raw.values, k=1)(times.clip(*raw.times[[0, -1]]))
    kept = variability.correlation(0.0, _gap(raw.times, source.interval, times))
    usual = raw.values.mean(0)
    values = (usual + kept[:, None, None] * (held - usual)).astype(np.complex64)
    if (width := int(legs.step / interval) // 2 * 2 + 1) > 1:  # a leg feels the mean over a step
        values = ndimage.uniform_filter1d(values, width, axis=0, mode="nearest")

    edges = raw.times[:, None] + source.interval * FORCING.reach * np.array([-1, 1])
    middles = (raw.times[1:] + raw.times[:-1]) / 2
    knots = np.unique(np.concatenate([edges.ravel(), middles, [-_NEVER, _NEVER]]))
    gaps = _gap(raw.times, source.interval, knots).round(3)
    outside = ~source.covers(area.plane.from_metres(nodes.reshape(-1, 2))).reshape(nodes.shape[:2])
    margin = ndimage.distance_transform_edt(outside, raw.x[1] - raw.x[0])
    return GriddedDriver(
        name,
        max(legs.step, source.interval / 2),
        variability,
        replace(raw, times=times, values=values),
        Lattice(knots, _TWO, _TWO, np.tile(gaps[:, None, None], (1, 2, 2))),
        replace(raw, times=_TWO, values=np.stack([margin, margin])),
        along.mean(),
        _coriolis(area, nodes),
    )


def _gap(known: np.ndarray, interval: float, times: np.ndarray) -> np.ndarray:
    """The seconds by which each of `times` is out of the reach of all the `known` ones."""
    after = np.searchsorted(known, times).clip(1, len(known) - 1)
    nearest = np.minimum(np.abs(times - known[after - 1]), np.abs(times - known[after]))
    return np.maximum(nearest - FORCING.reach * interval, 0)


def _nodes(area: Survey, source: FieldSource, most: float) -> np.ndarray:
    """(y, x, 2): about `most` or fewer, over the tracks and as far as things may drift."""
    legs = area.legs
    travel = float(np.sqrt(2 * np.mean(legs.velocity**2))) * FORCING.drifting
    margin = max(area.box / 2, travel)
    low, high = legs.middle.min(0) - margin, legs.middle.max(0) + margin
    # Half the file's spacing, so that interpolating twice blurs little.
    spacing = max(source.spacing / 2, float(np.sqrt(np.prod(high - low) / most)))
    spacing = min(spacing, margin / 4)
    axes = (np.arange(a, b + spacing, spacing) for a, b in zip(low, high, strict=True))
    return np.stack(np.meshgrid(*axes), -1)


def _read(
    area: Survey, name: str, source: FieldSource, nodes: np.ndarray, period: tuple[float, float]
) -> Lattice:
    """The top level along the plane's axes. A node on land takes the nearest water's value."""
    places = nodes.reshape(-1, 2)
    to_plane = np.linalg.inv(area.plane.to_compass(places))[:, :, 0] @ np.array([1, 1j])
    blocks = source.series(area.plane.from_metres(places), source.depths[:1], period)
    turned = ((t, ((v[:, 0] @ [1, 1j]) * to_plane).astype(np.complex64)) for t, v in blocks)
    times, values = map(np.concatenate, zip(*turned, strict=True))
    wet = np.isfinite(values).reshape(len(times), *nodes.shape[:2])
    if (present := wet.any((1, 2))).sum() < 2:
        raise InputError(f"The {name} has no values near the tracks. Check its region and mask.")
    filled = []
    for frame, known in zip(values.reshape(wet.shape)[present], wet[present], strict=True):
        nearest = ndimage.distance_transform_edt(
            ~known, return_distances=False, return_indices=True
        )
        filled.append(frame[tuple(nearest)])
    return Lattice(times[present], nodes[:, 0, 1], nodes[0, :, 0], np.stack(filled))


def _coriolis(area: Survey, nodes: np.ndarray) -> np.ndarray:
    return area.coriolis(nodes.reshape(-1, 2)).reshape(nodes.shape[:2])
