"""Telling the depth of the water under a buoy from the depth of the buoy."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

_DEEPEST_FLOAT = 2100.0  # metres: ordinary floats park at 1,000 or 2,000 m, and the sea is deeper
_AWASH = 1.0  # metres of water, in which nothing drifts
_LEVEL = 0.02  # of its depth: a float that ranges over less keeps its level
_FEWEST_VALUES = 4  # along a track; a drogue that is lost gives two
_SHALLOWEST = 0.05  # the quantile of the depths that must not be awash, so that strays do not count
_STEEP = 0.9  # the quantile of the slopes along the tracks that counts as steep
# A floor is steeper than that between about one pair of places in ten. Tracers that pass each other
# at different depths are so far more often.
_MOST_STEEP_SHARE = 0.25
# These two keep the comparison between tracks quick.
_MOST_COMPARED = 5000  # fixes
_MOST_TRACERS = 20


def resembles_sea_floor(depth: np.ndarray, fixes: pd.DataFrame) -> bool:
    """Whether a column of depths is more likely the sea floor's than the tracers' own.

    A drogue or a float keeps its level. The floor changes along most tracks, and unlike the depth
    of particles that rise and sink, it depends on the place alone.

    Args:
        depth: (row,), in metres, NaN where it is unknown.
        fixes: The time, x, y and id of each row.
    """
    known = fixes.assign(depth=depth).replace([np.inf, -np.inf], np.nan)
    known = known.dropna(subset=["depth", "time", "x", "y", "id"]).sort_values(["id", "time"])
    if known.empty or known["depth"].quantile(_SHALLOWEST) < _AWASH:
        return False
    by_tracer = known.groupby("id", observed=True)["depth"]
    levels = known["depth"].nunique()
    # Deep floats share a few set depths. Many different ones, and that deep, are soundings.
    if known["depth"].median() > _DEEPEST_FLOAT and levels > max(1, by_tracer.ngroups / 2):
        return True
    ranges = (by_tracer.max() - by_tracer.min()) / by_tracer.median()
    varies = (ranges > _LEVEL) & (by_tracer.nunique() >= _FEWEST_VALUES)
    return bool(varies.mean() >= 0.5) and _depends_on_place(known)


def _depends_on_place(fixes: pd.DataFrame) -> bool:
    """Whether depth is smooth along the tracks, and no steeper between them than along them."""
    tracer, depth = fixes["id"].array.codes, fixes["depth"].to_numpy()
    place = fixes[["x", "y"]].to_numpy()
    length, rise = np.hypot(*np.diff(place, axis=0).T), np.abs(np.diff(depth))
    moved = (np.diff(tracer) == 0) & (length > 0)
    anomaly = depth - fixes.groupby("id", observed=True)["depth"].transform("mean").to_numpy()
    # A sensor's jitter changes from fix to fix by 1.4 times its standard deviation.
    if not moved.any() or np.sqrt(np.mean(rise[moved] ** 2)) > anomaly.std():
        return False
    steep = np.quantile(rise[moved] / length[moved], _STEEP)
    some = slice(None, None, len(depth) // _MOST_COMPARED + 1)
    tracer, depth, place = tracer[some], depth[some], place[some]
    # Compare each fix with the nearest fix of any other tracer.
    too_steep = []
    for own in (tracer == one for one in np.unique(tracer)[:_MOST_TRACERS]):
        if not own.all():
            distance, nearest = KDTree(place[~own]).query(place[own])
            too_steep.append(np.abs(depth[own] - depth[~own][nearest]) > steep * distance)
    return not too_steep or bool(np.concatenate(too_steep).mean() < _MOST_STEEP_SHARE)
