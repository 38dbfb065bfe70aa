"""An input that is known only at scattered places and times, and the scales on which it varies."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.model.constants import FORCING

_AT_ONCE = 2**14  # places
_LONGEST_LAG = 1024  # steps
_TRIED_LENGTHS = np.geomspace(1e3, 1e6, 25)  # metres


class Variability(NamedTuple):
    """An input's correlation is taken as (1 + s) exp(-s - |t| / time), s = distance / length."""

    length: float
    time: float

    @classmethod
    def along(cls, legs: BuoyLegs, values: np.ndarray) -> "Variability":
        """From the input's complex `values` (leg,) along `legs`."""
        anomaly = values - values.mean()
        anomaly = anomaly / (np.sqrt(np.mean(np.abs(anomaly) ** 2)) or 1)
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
        """With some more."""
        pairs = ((self.places, places), (self.times, times), (self.values, values))
        places, times, values = (np.concatenate(pair) for pair in pairs)
        return Samples(places, times, values, self.mean, self.variability)

    def at(self, places: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Simple kriging from the nearest samples.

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
        near = self._tree.query(self._scaled(places, times), range(1, count + 1))[1]
        where, when = self.places[near] @ [1, 1j], self.times[near]
        correlation = self.variability.correlation
        among = correlation(abs(where[..., None] - where[:, None]), when[..., None] - when[:, None])
        cross = correlation(abs(where - (places @ [1, 1j])[:, None]), when - times[:, None])
        weights = np.linalg.solve(among + FORCING.nugget * np.eye(count), cross[..., None])[..., 0]
        values = self.mean + (weights * (self.values[near] - self.mean)).sum(1)
        return values, (1 - (weights * cross).sum(1)).clip(0, 1)

    def _scaled(self, places: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.column_stack([places / self.variability.length, times / self.variability.time])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._scaled(self.places, self.times))


def _lifetime(legs: BuoyLegs, anomaly: np.ndarray) -> float:
    """The lag at which the correlation along the tracks first falls to 1 / e."""
    series = pd.Series(anomaly, [legs.tracer, legs.index])
    series = series[~series.index.duplicated()]
    lag = 1
    for lag in np.unique(np.geomspace(1, _LONGEST_LAG, 30).round().astype(int)).tolist():
        later = series.reindex(pd.MultiIndex.from_arrays([legs.tracer, legs.index + lag]))
        changes = np.abs(later.to_numpy() - anomaly)
        changes = changes[np.isfinite(changes)]
        if not len(changes) or 1 - np.mean(changes**2) / 2 < np.exp(-1):
            break
    return lag * legs.step


def _length(legs: BuoyLegs, anomaly: np.ndarray) -> float:
    """The length that best gives the differences between buoys in the same step."""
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
