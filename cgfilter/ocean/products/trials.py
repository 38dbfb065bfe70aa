"""Harder tests than leaving out one buoy: leaving out a whole cluster, and forecasting.

A held-out buoy often has a twin beside it, so its score tells only of water near the buoys. These
trials each map a short window of the record anew, with the calibration of the whole.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypedDict

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist

from cgfilter.io.units import DAY, HOUR
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.flow import Flow, Points
from cgfilter.ocean.products.cross_validation import compare, held_out_table
from cgfilter.ocean.products.skill import NINETY, Skill, skill

FlowGiven = Callable[[BuoyLegs], Flow]
"""The posterior given some of the legs, under the calibration of the whole record."""

# These bound the cost, whatever the size of the record.
_TRIALS = 3
_WINDOW = 4 * DAY
_WINDOW_STEPS = 16, 64  # with data: the fewest and the most
_MOST_SCORED = 1000  # legs of one trial
_COMPARED_STEPS = 8  # at which the distances between buoys are taken

_CLUSTERS = 5  # at most, so that about as many buoys are left out as in the plain test
_TOGETHER = 0.1  # of the widest distance: groups nearer than this are one cluster
_FEWEST_LEGS = 10  # to map from
_LEAD = DAY  # of a forecast
_LONGEST_LEAD = 0.25  # of the record


class ForecastSkill(TypedDict):
    """The scores of this many `velocities`, up to `hours` ahead. Errors are in m/s."""

    velocities: int
    hours: float
    rmse: float
    persistence_rmse: float
    recent_mean_rmse: float
    coverage_90: float


def cluster_skill(area: Survey, legs: BuoyLegs, flow_given: FlowGiven) -> Skill | None:
    """The scores of clusters of buoys that are left out whole; None if there are too few legs.

    Args:
        area: The survey.
        legs: Those of its legs that the maps use.
        flow_given: Maps the legs that a trial may see.
    """
    tables = []
    for seen, held in _cluster_trials(legs):
        compared = compare(area, flow_given(seen), held, seen)
        tables.append(held_out_table(area, held, compared))
    return skill(pd.concat(tables)) if tables else None


def _cluster_trials(legs: BuoyLegs) -> Iterator[tuple[BuoyLegs, BuoyLegs]]:
    """Windows spread over the record, each parted into the legs seen and those of one cluster."""
    steps = np.unique(legs.index)
    length = _window_steps(legs)
    starts = np.linspace(0, max(0, len(steps) - length), _TRIALS).astype(int)
    tried = set()
    for trial, start in enumerate(starts):
        window = legs[np.isin(legs.index, steps[start : start + length])]
        cluster = clusters(window)
        shares = np.bincount(cluster) / len(window)
        # The trials take the clusters in turn, from the one that is nearest to a fifth of the legs.
        preference = np.abs(shares - 1 / _CLUSTERS).argsort(kind="stable")
        chosen = preference[trial % len(shares)]
        out = cluster == chosen
        if (~out).sum() >= _FEWEST_LEGS and (start, chosen) not in tried:
            tried.add((start, chosen))
            yield window[~out], _thinned(window[out])


def clusters(legs: BuoyLegs) -> np.ndarray:
    """The cluster (leg,) of each leg's buoy, from 0, by average linkage on their distances."""
    tracers, row = np.unique(legs.tracer, return_inverse=True)
    if len(tracers) < 2:
        return np.zeros(len(legs), int)
    steps = np.unique(legs.index)
    distances = []
    for step in steps[:: math.ceil(len(steps) / _COMPARED_STEPS)]:
        now = legs.index == step
        places = np.full((len(tracers), 2), np.nan)
        places[row[now]] = legs.middle[now]
        distances.append(pdist(places))
    at_once = np.ma.masked_invalid(distances).mean(0).filled(np.nan)
    # Buoys that are never adrift at once are as far apart as their mean places.
    overall = pdist(pd.DataFrame(legs.middle).groupby(row).mean())
    tree = linkage(np.where(np.isnan(at_once), overall, at_once), "average")
    heights = tree[:, 2]  # the distances at which clusters merge, rising
    few_enough = heights[-_CLUSTERS] if len(heights) >= _CLUSTERS else 0.0
    cut = max(few_enough, _TOGETHER * heights[-1])
    return fcluster(tree, cut, "distance")[row] - 1


def forecast_skill(area: Survey, legs: BuoyLegs, flow_given: FlowGiven) -> ForecastSkill | None:
    """The scores of the next day's velocities along the buoys' true tracks.

    Persistence is each buoy's last velocity, and the recent mean is its mean over as long a time
    as is forecast. None if the record is too short. The arguments are those of `cluster_skill`.
    """
    steps = np.unique(legs.index)
    lead = max(1, round(min(_LEAD / legs.step, _LONGEST_LEAD * len(steps))))
    length = _window_steps(legs)
    earliest = min(length, len(steps) // 2)
    misses, deviations = [], []
    for first in np.unique(np.linspace(earliest, len(steps) - lead, _TRIALS).astype(int)):
        now = steps[first]
        seen = legs[np.isin(legs.index, steps[max(0, first - length) : first])]
        recent = seen[seen.index >= now - lead]
        coming = (legs.index >= now) & (legs.index < now + lead)
        ahead = _thinned(legs[coming & np.isin(legs.tracer, recent.tracer)])
        if len(seen) < _FEWEST_LEGS or not len(ahead):
            continue
        found = flow_given(seen).buoys(Points.of(area, ahead))
        by_buoy = pd.DataFrame(recent.velocity).groupby(recent.tracer)
        last_velocity = by_buoy.last().loc[ahead.tracer].to_numpy()
        mean_velocity = by_buoy.mean().loc[ahead.tracer].to_numpy()
        misses.append(np.stack([found.mean, last_velocity, mean_velocity]) - ahead.velocity)
        deviations.append(np.sqrt(found.variance))
    if not misses:
        return None
    miss = np.concatenate(misses, 1)  # (method, leg, 2)
    deviation = np.concatenate(deviations)
    own, persistence, recent_mean = np.sqrt(np.mean(miss**2, axis=(1, 2))).tolist()
    return {
        "velocities": len(deviation),
        "hours": lead * legs.step / HOUR,
        "rmse": own,
        "persistence_rmse": persistence,
        "recent_mean_rmse": recent_mean,
        "coverage_90": float(np.mean(np.abs(miss[0]) < NINETY * deviation)),
    }


def _window_steps(legs: BuoyLegs) -> int:
    return int(np.clip(round(_WINDOW / legs.step), *_WINDOW_STEPS))


def _thinned(legs: BuoyLegs) -> BuoyLegs:
    """At most `_MOST_SCORED` of them, the same in every run."""
    chosen = np.random.default_rng(0).permutation(len(legs))[:_MOST_SCORED]
    return legs[np.sort(chosen)]
