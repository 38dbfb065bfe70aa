"""The cases that a fit learns from: hidden legs, each with the legs it is predicted from."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.model.constants import CONDITIONING, FITTING, HIDING
from cgfilter.ocean.model.neighbours import Neighbours


class Cases(NamedTuple):
    """Indices of legs."""

    targets: np.ndarray
    """(case,)"""
    few: np.ndarray
    """(case, n): the neighbours of each during the search."""
    many: np.ndarray
    """(case, n): its neighbours as the estimate will have them."""


class _Fold(NamedTuple):
    hidden: np.ndarray
    """(leg,) bool"""
    wanted: np.ndarray
    """(leg,) bool: those of the hidden legs that are worth predicting."""
    targets: int


def choose_cases(legs: BuoyLegs, generator: np.random.Generator) -> Cases:
    """Legs hidden in the ways in which a user lacks them: by buoy, cluster, gap and future."""
    folds = []
    for hidden, wanted, count in _folds(legs, generator):
        if wanted.any() and not hidden.all():
            targets = generator.choice(np.flatnonzero(wanted), count)
            search = Neighbours(legs, np.flatnonzero(~hidden))
            places, times = legs.middle[targets, None], legs.time[targets]
            few = search.of(places, times, HIDING.neighbours)
            many = search.of(places, times, CONDITIONING.neighbours)
            folds.append(Cases(targets, few, many))
    # In a small record, folds that leave few legs would cut the neighbours of all the others.
    width = int(np.median([fold.many.shape[1] for fold in folds]))
    folds = [fold for fold in folds if fold.many.shape[1] >= width]
    return Cases(
        np.concatenate([fold.targets for fold in folds]),
        np.vstack([fold.few[:, :width] for fold in folds]),
        np.vstack([fold.many[:, :width] for fold in folds]),
    )


def scattered_samples(legs: BuoyLegs, count: int, generator: np.random.Generator) -> np.ndarray:
    """Indices (sample, count) of legs from all over the region, each sample within a few days."""
    legs_in_span = len(legs) * FITTING.sample_steps // len(np.unique(legs.index))
    # Legs are in order of time, so a sample is drawn from `width` of them in a row.
    width = np.clip(legs_in_span, count, len(legs))
    starts = generator.integers(len(legs) - width + 1, size=FITTING.samples)
    return np.stack([start + generator.choice(width, count, replace=False) for start in starts])


def _folds(legs: BuoyLegs, generator: np.random.Generator) -> Iterator[_Fold]:
    ways = (
        (_scattered, HIDING.scattered_folds),
        (_cluster, HIDING.cluster_folds),
        (_gaps, HIDING.gap_folds),
    )
    for hide, folds in ways:
        for _ in range(folds):
            hidden = hide(legs, generator)
            yield _Fold(hidden, hidden, HIDING.targets)
    # Forecasts teach how long each part lasts.
    for share in np.linspace(HIDING.least_past, 1, HIDING.forecast_folds, endpoint=False):
        lead = legs.index - legs.index[int(share * len(legs))]
        hidden = lead >= 0
        yield _Fold(hidden, hidden & (lead < HIDING.forecast_steps), HIDING.forecast_targets)


def _scattered(legs: BuoyLegs, generator: np.random.Generator) -> np.ndarray:
    """Buoys at random."""
    tracers = generator.permutation(np.unique(legs.tracer))
    count = max(1, int(len(tracers) * HIDING.scattered_share))
    return np.isin(legs.tracer, tracers[:count])


def _cluster(legs: BuoyLegs, generator: np.random.Generator) -> np.ndarray:
    """A buoy and its companions. Tight clusters would leave the large scales unconstrained."""
    centre = legs[legs.tracer == generator.choice(legs.tracer)]
    # For each leg, the central buoy's leg in the same step, if it has one.
    beside = np.searchsorted(centre.index, legs.index).clip(max=len(centre) - 1)
    together = centre.index[beside] == legs.index
    distance = np.hypot(*(legs.middle - centre.middle[beside])[together].T)
    tracers, which = np.unique(legs.tracer[together], return_inverse=True)
    mean_distance = np.bincount(which, distance) / np.bincount(which)
    count = max(1, int(len(tracers) * generator.uniform(*HIDING.cluster_share)))
    return np.isin(legs.tracer, tracers[np.argsort(mean_distance)[:count]])


def _gaps(legs: BuoyLegs, generator: np.random.Generator) -> np.ndarray:
    """Every buoy for a few steps at a time, which teaches the short lifetimes."""
    phase = (legs.index + generator.integers(HIDING.gap_period)) % HIDING.gap_period
    return phase < HIDING.gap
