"""Predicting drifters that were left out from the others, beside two plain alternatives."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cgfilter.core.errors import InputError
from cgfilter.io.tracks.cells import as_dates
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.flow import Flow, Points

_ONE_BY_ONE = 8  # tracers, up to which each is left out in turn
_HELD_SHARE = 5  # of more tracers, one in this many is left out
_STEPS_APART = 10  # box sides between steps in the search for neighbours, so that it stays in one
_ENDINGS = ("", "_predicted", "_std", "_others", "_nearest")


def choose_folds(legs: BuoyLegs, holdout: int, generator: np.random.Generator) -> list[np.ndarray]:
    """The groups of tracers that are left out, one group at a time."""
    tracers = generator.permutation(np.unique(legs.tracer))
    if holdout >= len(tracers):
        raise InputError(
            f"observations.holdout={holdout} leaves none of the {len(tracers)} usable tracers. "
            "Lower it."
        )
    if holdout or len(tracers) > _ONE_BY_ONE:
        return [tracers[: holdout or -(-len(tracers) // _HELD_SHARE)]]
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
    found = flow.buoys(Points.of(area, held)).turned(compass)
    means = pd.DataFrame(others.velocity).groupby(others.index).mean().reindex(held.index)
    seen, wanted = (
        np.column_stack([legs.middle, legs.index * _STEPS_APART * area.box])
        for legs in (others, held)
    )
    nearest = others[KDTree(seen).query(wanted)[1]]
    copied = np.where((nearest.index == held.index)[:, None], nearest.velocity, np.nan)
    observed, *plain = (
        np.einsum("nij,nj->ni", compass, one) for one in (held.velocity, means.to_numpy(), copied)
    )
    return np.stack([observed, found.mean, np.sqrt(found.variance), *plain], 1)


def held_out_table(area: Survey, held: BuoyLegs, compared: np.ndarray) -> pd.DataFrame:
    """A row for each leg, with its id, its step's time and the columns of `compare`."""
    names = [component + ending for ending in _ENDINGS for component in "uv"]
    return pd.DataFrame(
        {
            "id": np.array(area.tracks.ids, dtype=object)[held.tracer],
            "time": as_dates(held.time_of(held.index)),
            **dict(zip(names, compared.reshape(len(held), -1).T, strict=True)),
        }
    )
