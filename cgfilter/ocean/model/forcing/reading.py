"""From files, Datasets and the tracks' own columns to a survey's `Forcing`."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from cgfilter.core.errors import InputError
from cgfilter.io.fields import FieldInput, FieldSource, open_field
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
    time_outside,
)
from cgfilter.ocean.model.forcing.samples import Samples, Variability
from cgfilter.ocean.model.forcing.terms import TERMS

_STEADY = np.array([0.0, 1.0])  # the times of a lattice that does not change


def with_forcing(
    area: Survey, wind: FieldInput | None, background: FieldInput | None, periodic: bool = False
) -> Survey:
    """The survey with its wind and background: those given, or else the tracks' columns.

    Args:
        area: The survey.
        wind: A gridded file, a list of them or a Dataset.
        background: Likewise, of a current.
        periodic: Whether the sea is, in which case it takes no inputs.

    Returns:
        The survey with its `forcing`, and with a note on where each input came from.

    Raises:
        InputError: If a field misses the tracks, or is given for a `periodic` sea.
    """
    drivers: list[Driver] = []
    notes = list(area.tracks.notes)
    for name, field in (("wind", wind), ("background", background)):
        column = getattr(area.legs, name)
        if periodic and field is not None:
            raise InputError(f"A periodic sea takes no {name}. Leave it out.")
        if periodic and column is not None:
            notes.append(f"The tracks' {name} is not used, since the sea is periodic.")
        elif field is not None:
            source = open_field(field, kind="wind" if name == "wind" else "current")
            drivers.append(_gridded(area, name, source))
            unused = "" if column is None else ", and not the tracks' own columns"
            notes.append(f"The {name} is {source.name}{unused}.")
        elif column is not None and np.isfinite(column).all(1).any():
            drivers.append(_sampled(area, name, column @ np.array([1, 1j])))
            notes.append(f"The {name} is the tracks' own, and is interpolated away from them.")
    tracks = replace(area.tracks, notes=tuple(notes))
    return replace(area, tracks=tracks, forcing=Forcing(tuple(drivers)))


def forcing_warnings(area: Survey) -> list[str]:
    """Of inputs that some of the legs lack."""
    lacking = area.forcing.lacking(Points.of(area, area.legs))
    return [
        f"{text} ({chosen.sum():,} of {len(chosen):,} legs)."
        for text, chosen in lacking.items()
        if chosen.any()
    ]


def _sampled(area: Survey, name: str, values: np.ndarray) -> SampledDriver:
    """From the input's complex `values` (leg,) along the survey's legs, NaN where unknown."""
    known = np.isfinite(values)
    legs, values = area.legs[known], values[known]
    variability = Variability.along(legs, values)
    samples = Samples(legs.middle, legs.time, values, values.mean(), variability)
    # A metre to spare keeps the nodes apart when all the legs are in one line.
    low, high = legs.middle.min(0) - 1, legs.middle.max(0) + 1
    nodes = np.stack(np.meshgrid(*np.linspace(low, high, FORCING.memory_nodes).T), -1)
    return SampledDriver(name, legs.step, variability, samples, nodes, _coriolis(area, nodes))


def _gridded(area: Survey, name: str, source: FieldSource) -> GriddedDriver:
    """Read `source` onto a lattice about the tracks."""
    legs = area.legs
    covered = _covered_legs(area, name, source)
    period = (legs.time.min() - FORCING.before, legs.time.max() + FORCING.after)
    has_memory = any(term.memory for term in TERMS[name])
    interval = min(source.interval, FORCING.longest_interval) if has_memory else source.interval
    duration = np.ptp(source.times.clip(*period)) + 2 * FORCING.fading
    nodes = _nodes(area, source, most=FORCING.most_values / (duration / interval))
    raw = _read(area, name, source, nodes, period)

    along_tracks = raw.at(legs.middle[covered], legs.time[covered])
    variability = Variability.along(legs[covered], along_tracks)
    field = _faded(raw, source.interval, interval, variability)
    # A leg feels the mean over a step. The width is odd, so that this mean is centred.
    width = int(legs.step / interval) // 2 * 2 + 1
    if width > 1:
        means = ndimage.uniform_filter1d(field.values, width, axis=0, mode="nearest")
        field = replace(field, values=means)

    inside = source.covers(area.plane.from_metres(nodes.reshape(-1, 2))).reshape(nodes.shape[:2])
    margin = ndimage.distance_transform_edt(~inside, sampling=raw.x[1] - raw.x[0])
    return GriddedDriver(
        name=name,
        step=max(legs.step, source.interval / 2),
        variability=variability,
        field=field,
        file_times=raw.times,
        file_interval=source.interval,
        margin=replace(raw, times=_STEADY, values=np.stack([margin, margin])),
        mean=along_tracks.mean(),
        coriolis=_coriolis(area, nodes),
    )


def _covered_legs(area: Survey, name: str, source: FieldSource) -> np.ndarray:
    """(leg,) bool: those within the file's region and dates. A file with too few is refused."""
    legs = area.legs
    if source.in_degrees != (area.plane.origin is not None):
        wanted = "x and y in metres" if area.plane.origin is None else "longitude and latitude"
        raise InputError(f"The {name} must be on {wanted}, as the tracks are.")
    if len(source.times) < 2:
        raise InputError(f"The {name} has one time, and needs at least two about the tracks.")
    covered = time_outside(source.times, source.interval, legs.time) == 0
    covered &= source.covers(area.plane.from_metres(legs.middle))
    if covered.mean() < FORCING.least_covered:
        first, last = as_dates(source.times[[0, -1]]).astype("M8[m]")
        raise InputError(
            f"The {name} covers {covered.mean():.0%} of the tracks, and runs from {first} to "
            f"{last}. Give one for their region and dates."
        )
    return covered


def _faded(
    raw: Lattice, file_interval: float, interval: float, variability: Variability
) -> Lattice:
    """`raw` at every `interval`. In its gaps and past its ends, it fades to each node's mean."""
    first, last = raw.times[[0, -1]]
    reach = np.ceil(FORCING.fading / interval) * interval
    times = np.arange(first - reach, last + reach + interval / 2, interval)
    # A lattice holds its end values for ever, so those must be the mean.
    forgotten = FORCING.forgotten * variability.time
    times = np.concatenate([[times[0] - forgotten], times, [times[-1] + forgotten]])
    interpolated = make_interp_spline(raw.times, raw.values, k=1)(times.clip(first, last))
    correlation = variability.correlation(0.0, time_outside(raw.times, file_interval, times))
    mean = raw.values.mean(0)
    values = mean + correlation[:, None, None] * (interpolated - mean)
    return replace(raw, times=times, values=values.astype(np.complex64))


def _nodes(area: Survey, source: FieldSource, most: float) -> np.ndarray:
    """(y, x, 2): about `most` or fewer, over the tracks and as far as things may drift."""
    legs = area.legs
    rms_speed = float(np.sqrt(2 * np.mean(legs.velocity**2)))  # of both components
    margin = max(area.box / 2, rms_speed * FORCING.drifting)
    low, high = legs.middle.min(0) - margin, legs.middle.max(0) + margin
    affordable = float(np.sqrt(np.prod(high - low) / most))
    spacing = max(source.spacing / FORCING.nodes_per_cell, affordable)
    spacing = min(spacing, margin / FORCING.nodes_in_margin)
    axes = (np.arange(a, b + spacing, spacing) for a, b in zip(low, high, strict=True))
    return np.stack(np.meshgrid(*axes), -1)


def _read(
    area: Survey, name: str, source: FieldSource, nodes: np.ndarray, period: tuple[float, float]
) -> Lattice:
    """The top level along the plane's axes. A node on land takes the nearest water's value."""
    places = nodes.reshape(-1, 2)
    # East, as a complex number on the plane: multiplying by it turns u + i v to the plane's axes.
    east = np.linalg.inv(area.plane.to_compass(places))[:, :, 0] @ np.array([1, 1j])
    block_times, blocks = [], []
    for times, block in source.series(area.plane.from_metres(places), source.depths[:1], period):
        top_level = block[:, 0] @ [1, 1j]
        block_times.append(times)
        blocks.append((top_level * east).astype(np.complex64))
    times = np.concatenate(block_times)
    values = np.concatenate(blocks).reshape(len(times), *nodes.shape[:2])
    wet = np.isfinite(values)
    present = wet.any((1, 2))
    if present.sum() < 2:
        raise InputError(f"The {name} has no values near the tracks. Check its region and mask.")
    filled = []
    for frame, known in zip(values[present], wet[present], strict=True):
        nearest = ndimage.distance_transform_edt(
            ~known, return_distances=False, return_indices=True
        )
        filled.append(frame[tuple(nearest)])
    return Lattice(times[present], nodes[:, 0, 1], nodes[0, :, 0], np.stack(filled))


def _coriolis(area: Survey, nodes: np.ndarray) -> np.ndarray:
    return area.coriolis(nodes.reshape(-1, 2)).reshape(nodes.shape[:2])
