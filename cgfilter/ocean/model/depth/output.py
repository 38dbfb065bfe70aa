"""Reading the part of a model's output that the data need, as daily means."""

import math

import numpy as np

from cgfilter.core.errors import InputError
from cgfilter.io.fields import FieldSource, VectorField
from cgfilter.io.tracks.record import Tracks
from cgfilter.io.units import DAY
from cgfilter.ocean.model.depth import constants

_BYTES = 8  # of one velocity
_WHOLE_DAY = 0.75  # the share of a day's usual times that it needs, for the tides to cancel
_JITTER = 0.01  # of an interval: a day that is this near to a whole number of them has that number


def require_usable(source: FieldSource, tracks: Tracks) -> None:
    """Refuse output that cannot serve `tracks`, before any of it is read."""
    if len(source.times) < 2:
        raise InputError(
            f"{source.name} has one time, and so no statistics. Give a longer record as "
            "calibration.path, best a year of daily means, or give this as ocean.background."
        )
    if not source.in_degrees:
        raise InputError(f"{source.name} has no longitude and latitude. Add them to its grid.")
    if tracks.units != "degrees":
        raise InputError("A model's u and v need tracks in longitude and latitude.")
    covered = source.covers(tracks.position).mean()
    if covered < constants.LEAST_COVERED:
        raise InputError(
            f"{source.name} does not cover the tracks: {1 - covered:.0%} of the fixes lie outside "
            f"its region, {source.describe()['region']}. Give output for their region."
        )


def read_record(source: FieldSource, around: np.ndarray) -> VectorField:
    """The latest part of `source` about the positions `around` (n, 2), within the limits of size.

    Times less than a day apart are averaged, since the mapper has its own tides. Levels without
    water are left out.
    """

    def first_time(depths: np.ndarray, columns: float) -> VectorField:
        period, size = (source.times[0], source.times[0]), columns * len(depths) * _BYTES
        return source.read(around, constants.MARGIN, period, depths, max_bytes=size)

    # Choose the levels, the grid and the length of the means, by reading one time.
    probe = first_time(source.depths, constants.MOST_COLUMNS)
    depths = probe.depths[probe.wet.any((1, 2))]
    if not len(depths):
        raise InputError(f"{source.name} has only land about the tracks. Check its mask.")
    columns = min(probe.wet[0].size, constants.MOST_CELLS / len(depths))
    for days in range(1, constants.LONGEST_MEAN + 1):
        times, snapshot = _snapshots(source, days)
        affordable = constants.MOST_VALUES / (2 * len(depths) * (snapshot.max() + 1))
        if affordable >= columns:
            break
    if min(columns, affordable) < probe.wet[0].size:
        probe = first_time(depths, min(columns, affordable))

    # Add up the means a block at a time, so that the whole record is never held.
    nodes = np.stack(np.meshgrid(probe.lon, probe.lat), -1).reshape(-1, 2)
    total = np.zeros((snapshot.max() + 1, len(depths), len(nodes), 2), "f4")
    counts = np.zeros(total.shape[:-1], "i2")
    for block_times, block in source.series(nodes, depths, (times[0], times[-1])):
        for time, values in zip(block_times, block, strict=True):
            index = min(np.searchsorted(times, time), len(times) - 1)
            if times[index] == time:
                total[snapshot[index]] += np.nan_to_num(values)
                counts[snapshot[index]] += np.isfinite(values[..., 0])
    with np.errstate(invalid="ignore"):
        total /= counts[..., None]
    middles = np.bincount(snapshot, times) / np.bincount(snapshot)
    values = total.reshape(len(middles), len(depths), len(probe.lat), len(probe.lon), 2)
    record = VectorField(middles, depths, probe.lat, probe.lon, values)
    has_water = record.wet.any((1, 2))  # a thinner grid may have lost the deepest hollows
    if has_water.all():
        return record
    return VectorField(middles, depths[has_water], probe.lat, probe.lon, values[:, has_water])


def _snapshots(source: FieldSource, days: int) -> tuple[np.ndarray, np.ndarray]:
    """The times that are used, and the number of the mean over `days` that each goes into."""
    elapsed = source.times - source.times[0] + source.interval / 2
    times_per_mean = max(1, math.floor(days * DAY / source.interval + _JITTER))
    width = source.interval * times_per_mean
    _, snapshot, counts = np.unique(elapsed // width, return_inverse=True, return_counts=True)
    whole = np.flatnonzero(counts >= _WHOLE_DAY * np.median(counts))
    used = np.isin(snapshot, whole[-constants.MOST_SNAPSHOTS :])
    return source.times[used], np.unique(snapshot[used], return_inverse=True)[1]
