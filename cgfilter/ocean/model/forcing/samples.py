"""An input that is known only at scattered places and times, and the scales on which it varies."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.model.constants import FORCING

_AT_ONCE = 2**14  # places
_TRIED_LAGS = np.unique(np.geomspace(1, 1024, 30).round().astype(int))  # steps
_TRIED_LENGTHS = np.geomspace(1e3, 1e6, 25)  # metres


class Variability(NamedTuple):
    """An input's correlation is taken as (1 + s) exp(-s - |t| / time), s = distance / length."""

    length: float
    """In metres."""
    time: float
    """In seconds."""

    @classmethod
    def along(cls, legs: BuoyLegs, values: np.ndarray) -> "Variability":
        """From the input's complex `values` (leg,) along `legs`."""
        anomaly = values - values.mean()
        spread = np.sqrt(np.mean(np.abs(anomaly) ** 2))
        anomaly = anomaly / (spread or 1)  # a constant input has no spread
        return cls(_length(legs, anomaly), _lifetime(legs, anomaly))

    def correlation(self, distance: np.ndarray | float, lag: np.ndarray | float) -> np.ndarray:
        """At a distance in metres and a lag in seconds."""
        s = distance / self.length
        return (1 + s) * np.exp(-s - np.abs(lag) / self.time)


@dataclass(frozen=True, eq=False)
class Samples:
    """Complex `values` (n,) at `places` (n, 2) and `times` (n,), which vary about `mean`."""

    places: np.ndarray
    times: np.ndarray
    values: np.ndarray
    mean: complex
    variability: Variability

    def joined(self, places: np.ndarray, times: np.ndarray, values: np.ndarray) -> "Samples":
        """These samples and some more, with the same mean and variability."""
        return replace(
            self,
            places=np.concatenate([self.places, places]),
            times=np.concatenate([self.times, times]),
            values=np.concatenate([self.values, values]),
        )

    def at(self, places: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Simple kriging from the nearest samples.

        With their correlations R with each other and r with a place, the weights are w = R^-1 r.
        The value is mean + w . (values - mean), and the share 1 - w . r of its variance is unknown.

        Args:
            places: (n, 2), in metres.
            times: (n,), in seconds.

        Returns:
            The values (n,), and the share (n,) of their variance that is left unknown.
        """
        batches = [slice(start, start + _AT_ONCE) for start in range(0, len(times), _AT_ONCE)]
        values, unknown = zip(*(self._krige(places[b], times[b]) for b in batches), strict=True)
        return np.concatenate(values), np.concatenate(unknown)

    def _krige(self, places: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = min(FORCING.neighbours, len(self.times))
        _, near = self._tree.query(self._scaled(places, times), range(1, count + 1))
        # As complex numbers, places are an absolute difference apart.
        here = places @ [1, 1j]
        there = self.places[near] @ [1, 1j]
        then = self.times[near]
        correlation = self.variability.correlation
        among = correlation(abs(there[..., None] - there[:, None]), then[..., None] - then[:, None])
        cross = correlation(abs(there - here[:, None]), then - times[:, None])
        weights = np.linalg.solve(among + FORCING.nugget * np.eye(count), cross[..., None])[..., 0]
        values = self.mean + (weights * (self.values[near] - self.mean)).sum(1)
        explained = (weights * cross).sum(1)
        return values, (1 - explained).clip(0, 1)

    def _scaled(self, places: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.column_stack([places / self.variability.length, times / self.variability.time])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._scaled(self.places, self.times))


def _lifetime(legs: BuoyLegs, anomaly: np.ndarray) -> float:
    """The lag at which the correlation along the tracks first falls to 1 / e, in seconds.

    For a unit variance, the correlation of two values is 1 - mean(|difference|^2) / 2.
    """
    series = pd.Series(anomaly, [legs.tracer, legs.index])
    series = series[~series.index.duplicated()]
    for lag in _TRIED_LAGS.tolist():
        later = series.reindex(pd.MultiIndex.from_arrays([legs.tracer, legs.index + lag]))
        changes = np.abs(later.to_numpy() - anomaly)
        changes = changes[np.isfinite(changes)]
        if not len(changes) or 1 - np.mean(changes**2) / 2 < np.exp(-1):
            break
    return lag * legs.step


def _length(legs: BuoyLegs, anomaly: np.ndarray) -> float:
    """The length that best gives the differences between buoys in the same step."""
    # Pair each leg with a random one of its step. Those are `count` legs in a row from `first`.
    first = np.searchsorted(legs.index, legs.index)
    count = np.searchsorted(legs.index, legs.index, side="right") - first
    other = first + np.random.default_rng(0).integers(count)
    distance = np.hypot(*(legs.middle - legs.middle[other]).T)
    correlation = 1 - np.abs(anomaly - anomaly[other]) ** 2 / 2
    misfits = [
        np.sum((Variability(length, 1.0).correlation(distance, 0.0) - correlation) ** 2)
        for length in _TRIED_LENGTHS
    ]
    return float(_TRIED_LENGTHS[np.argmin(misfits)])
