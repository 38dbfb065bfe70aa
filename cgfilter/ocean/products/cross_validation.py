"""Predicting drifters that were left out from the others, beside two plain alternatives."""

import math

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cgfilter.core.errors import InputError
from cgfilter.io.tracks.cells import as_dates
from cgfilter.ocean.inputs.compass import east_and_north
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.flow import Flow, Points
from cgfilter.ocean.products.skill import SUFFIXES

_ONE_BY_ONE = 8  # tracers, up to which each is left out in turn
_HELD_ONE_IN = 5  # of more tracers, one in this many is left out
_STEPS_APART = 10  # box sides from one step to the next, in the search for the nearest leg


def choose_folds(legs: BuoyLegs, holdout: int, generator: np.random.Generator) -> list[np.ndarray]:
    """The groups of tracers that are left out, one group at a time.

    Args:
        legs: The survey's.
        holdout: How many tracers to leave out, as one group. With 0, that is a fifth of them; or
            each in turn, if they are few.
        generator: Chooses them.
    """
    tracers = generator.permutation(np.unique(legs.tracer))
    if holdout >= len(tracers):
        raise InputError(
            f"observations.holdout={holdout} leaves none of the {len(tracers)} usable tracers. "
            "Lower it."
        )
    if holdout or len(tracers) > _ONE_BY_ONE:
        count = holdout or math.ceil(len(tracers) / _HELD_ONE_IN)
        return [tracers[:count]]
    return list(tracers[:, None])


def compare(area: Survey, flow: Flow, held: BuoyLegs, others: BuoyLegs) -> np.ndarray:
    """Predict some legs in three ways.

    Args:
        area: The survey that the legs are from.
        flow: The posterior given `others`.
        held: The legs to predict.
        others: The rest.

    Returns:
        (leg, 5, 2), eastward and northward in m/s: the velocities of `held`; what `flow` predicts,
        and its error; and in the same step, the mean of `others` and the nearest of them, or NaN if
        there is none.
    """
    compass = area.plane.to_compass(held.middle)
    predicted = flow.buoys(Points.of(area, held)).turned(compass)
    step_means = pd.DataFrame(others.velocity).groupby(others.index).mean()
    observed, others_mean, nearest = (
        east_and_north(area.plane, held.middle, velocity)
        for velocity in (
            held.velocity,
            step_means.reindex(held.index).to_numpy(),
            _nearest_velocity(held, others, area.box),
        )
    )
    deviation = np.sqrt(predicted.variance)
    return np.stack([observed, predicted.mean, deviation, others_mean, nearest], 1)


def _nearest_velocity(held: BuoyLegs, others: BuoyLegs, box: float) -> np.ndarray:
    """(held, 2): that of the nearest of `others` in the same step, or NaN if there is none."""

    def coordinates(legs: BuoyLegs) -> np.ndarray:
        # With the steps far apart along a third axis, one tree serves them all.
        return np.column_stack([legs.middle, legs.index * _STEPS_APART * box])

    _, rows = KDTree(coordinates(others)).query(coordinates(held))
    nearest = others[rows]
    same_step = nearest.index == held.index
    return np.where(same_step[:, None], nearest.velocity, np.nan)


def held_out_table(area: Survey, held: BuoyLegs, compared: np.ndarray) -> pd.DataFrame:
    """A row for each leg, with its id, its step's time and the columns of `compare`."""
    names = [component + suffix for suffix in SUFFIXES for component in "uv"]
    return pd.DataFrame(
        {
            "id": np.array(area.tracks.ids, dtype=object)[held.tracer],
            "time": as_dates(held.time_of(held.index)),
            **dict(zip(names, compared.reshape(len(held), -1).T, strict=True)),
        }
    )
