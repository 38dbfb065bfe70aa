"""An input's terms at any place and time, from a gridded field or from values along the tracks."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from cgfilter.io.units import HOUR
from cgfilter.ocean.model.constants import FORCING
from cgfilter.ocean.model.flow import Points
from cgfilter.ocean.model.forcing.samples import Samples, Variability
from cgfilter.ocean.model.forcing.terms import TERMS, Term, filtered


class Regressors(NamedTuple):
    """At n sites."""

    terms: np.ndarray
    """(n, term), complex"""
    unknown: np.ndarray
    """(n, input): the share of each input's variance that its terms lack there."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """`values` (time, y, x, ...) on rising axes: linear between nodes, and held past the edges."""

    times: np.ndarray
    y: np.ndarray
    x: np.ndarray
    values: np.ndarray

    def at(self, places: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(n, ...) at `places` (n, 2) and `times` (n,)."""
        axes = (self.times, self.y, self.x)
        wanted = (times, places[:, 1], places[:, 0])
        inside = [np.clip(v, axis[0], axis[-1]) for v, axis in zip(wanted, axes, strict=True)]
        return RegularGridInterpolator(axes, self.values)(np.column_stack(inside))

    def beyond(self, places: np.ndarray) -> np.ndarray:
        """How far each of `places` (n, 2) is outside, in metres."""
        nearest = places.clip([self.x[0], self.y[0]], [self.x[-1], self.y[-1]])
        return np.hypot(*(places - nearest).T)


@dataclass(frozen=True, eq=False)
class Driver(ABC):
    """One input. Where it is not known it fades to its mean, as its `variability` has it."""

    name: str
    """A key of `TERMS`."""
    step: float
    """Seconds: a tendency is a centred difference over this much each way."""
    variability: Variability

    def regressors(self, places: np.ndarray, times: np.ndarray) -> Regressors:
        """Its `TERMS` at `places` (n, 2) on the plane and `times` (n,)."""
        now, unknown = self.value(places, times)
        columns = []
        for term in TERMS[self.name]:
            if term.is_tendency:
                before, _ = self.value(places, times - self.step)
                after, _ = self.value(places, times + self.step)
                columns.append((before - after) * HOUR / (2 * self.step))
            elif term.memory:
                columns.append(self._filtered[term].at(places, times))
            else:
                columns.append(now)
        return Regressors(np.stack(columns, 1), unknown[:, None])

    @abstractmethod
    def value(self, places: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The input (n,), and the share (n,) of its variance that is unknown."""

    @abstractmethod
    def lacking(self, points: Points) -> dict[str, np.ndarray]:
        """Warnings, each with the (point,) bool that it concerns."""

    def given(self, points: Points) -> "Driver":
        """With whatever the columns of `points` add to it."""
        return self

    @abstractmethod
    def _history(self) -> tuple[Lattice, np.ndarray]:
        """The input on a lattice, and the Coriolis parameter (y, x) there."""

    @cached_property
    def _filtered(self) -> dict[Term, Lattice]:
        """The terms with a memory. Each needs the whole past, so it is worked out once."""
        history, coriolis = self._history()
        return {
            term: replace(history, values=filtered(term, history.times, history.values, coriolis))
            for term in TERMS[self.name]
            if term.memory
        }


@dataclass(frozen=True, eq=False)
class GriddedDriver(Driver):
    """An input from a file."""

    field: Lattice
    """Complex, and already faded past the file's times."""
    file_times: np.ndarray
    """Those that were read, rising."""
    file_interval: float
    """Their usual spacing, in seconds."""
    margin: Lattice
    """The metres from each node to the nearest that the file covers. It is steady."""
    mean: complex
    """Along the tracks: what the input fades to outside the file's region."""
    coriolis: np.ndarray
    """(y, x), at the nodes."""

    def value(self, places: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distance, lag = self._outside(places, times)
        held = self.field.at(places, times)
        value = self.mean + self.variability.correlation(distance, 0.0) * (held - self.mean)
        return value, 1 - self.variability.correlation(distance, lag) ** 2

    def lacking(self, points: Points) -> dict[str, np.ndarray]:
        distance, lag = self._outside(points.places, points.times)
        cell = self.field.x[1] - self.field.x[0]
        too_late = f"The {self.name} ends before this time or starts after it, so the errors widen"
        too_far = f"The {self.name} does not reach this far, so the errors widen"
        found = {too_late: lag > 0, too_far: distance > cell}
        if points.given and self.name in points.given:
            text = f"The points' own {self.name} is not used, since it was given as a field"
            found[text] = np.isfinite(points.given[self.name]).all(1)
        return found

    def _outside(self, places: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The metres and the seconds (n,) by which each site is beyond what the file covers."""
        distance = self.margin.at(places, times) + self.margin.beyond(places)
        return distance, time_outside(self.file_times, self.file_interval, times)

    def _history(self) -> tuple[Lattice, np.ndarray]:
        return self.field, self.coriolis


def time_outside(known: np.ndarray, interval: float, times: np.ndarray) -> np.ndarray:
    """The seconds by which each of `times` is out of the reach of all the `known` ones.

    Args:
        known: A file's times: at least two, rising.
        interval: Their usual spacing.
        times: (n,)
    """
    after = np.searchsorted(known, times).clip(1, len(known) - 1)
    nearest = np.minimum(np.abs(times - known[after - 1]), np.abs(times - known[after]))
    return np.maximum(nearest - FORCING.reach * interval, 0)


@dataclass(frozen=True, eq=False)
class SampledDriver(Driver):
    """An input from columns. Its past, which terms with a memory need, is kept on a few `nodes`."""

    samples: Samples
    nodes: np.ndarray
    """(y, x, 2)"""
    coriolis: np.ndarray
    """(y, x), at the nodes."""

    def value(self, places: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.samples.at(places, times)

    def given(self, points: Points) -> "SampledDriver":
        if not points.given or self.name not in points.given:
            return self
        values = points.given[self.name] @ np.array([1, 1j])
        known = np.isfinite(values)
        samples = self.samples.joined(points.places[known], points.times[known], values[known])
        return replace(self, samples=samples)

    def lacking(self, points: Points) -> dict[str, np.ndarray]:
        _, unknown = self.value(points.places, points.times)
        text = (
            f"The {self.name} ends before this time or is not known at this place, so the errors "
            f"widen. Give it as a field, or in the columns {self.name}_u and {self.name}_v"
        )
        return {text: unknown > FORCING.mostly_unknown}

    def _history(self) -> tuple[Lattice, np.ndarray]:
        interval = max(self.step, HOUR)
        # The times follow each sample until it has faded, and skip the rest of a long gap.
        sampled = np.unique(np.round(self.samples.times / interval))
        reach = int(FORCING.fading / interval) + 1
        times = interval * np.unique(sampled[:, None] + np.arange(-1, reach))
        # A lattice holds its last value for ever, so that must be the mean.
        times = np.append(times, times[-1] + FORCING.forgotten * self.variability.time)
        places = np.tile(self.nodes.reshape(-1, 2), (len(times), 1))
        values, _ = self.value(places, np.repeat(times, self.coriolis.size))
        y, x = self.nodes[:, 0, 1], self.nodes[0, :, 0]
        return Lattice(times, y, x, values.reshape(-1, *self.coriolis.shape)), self.coriolis


@dataclass(frozen=True, eq=False)
class Forcing:
    """The inputs of a survey, if it has any."""

    drivers: tuple[Driver, ...] = ()

    @property
    def names(self) -> list[str]:
        """Of the inputs."""
        return [driver.name for driver in self.drivers]

    def regressors(self, places: np.ndarray, times: np.ndarray) -> Regressors:
        """The steady term and then each input's, at `places` (n, 2) and `times` (n,)."""
        steady = Regressors(np.ones((len(times), 1), complex), np.zeros((len(times), 0)))
        each = [steady, *(driver.regressors(places, times) for driver in self.drivers)]
        terms, unknown = zip(*each, strict=True)
        return Regressors(np.hstack(terms), np.hstack(unknown))

    def given(self, points: Points) -> "Forcing":
        """With whatever the columns of `points` add to it."""
        return replace(self, drivers=tuple(driver.given(points) for driver in self.drivers))

    def lacking(self, points: Points, seconds: float = 0.0) -> dict[str, np.ndarray]:
        """Warnings about `points`, at their times or `seconds` later.

        Returns:
            The text of each, with the (point,) bool that it concerns. That may be none of them.
        """
        found: dict[str, np.ndarray] = {}
        for driver in self.given(points).drivers:
            for delay in {0.0, seconds}:
                later = points._replace(times=points.times + delay)
                for text, chosen in driver.lacking(later).items():
                    found[text] = found.get(text, False) | chosen
        for name, values in (points.given or {}).items():
            if name not in self.names:
                text = f"The points' {name} is not used, since the tracks came with none"
                found[text] = np.isfinite(values).all(1)
        return found
