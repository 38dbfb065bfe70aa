"""Tracks as legs: displacements between two real fixes, each filed under one time step."""

from dataclasses import dataclass, replace

import numpy as np

from cgfilter.io.tracks.record import Tracks
from cgfilter.io.units import HOUR, MINUTE
from cgfilter.ocean.inputs.fix_errors import fix_errors, poor_fixes, worth_using

_FEWEST_STEPS = 50  # in a short record, if its fixes are frequent enough
_LONGEST_LEG = 3.5  # steps
_SHORTEST_LEG = 0.25  # steps: any shorter is mostly the fixes' error
_IN_PHASE = 0.9  # the mean resultant length of the fixes' phases, above which they share a clock
_ROUND_STEPS_FROM = 10 * MINUTE  # a longer step is a whole number of minutes
_JITTER = 0.02  # of an interval: a step that is this near to a multiple is that multiple
_TIE = 1e-6  # steps: a time on an edge belongs to the later step, however it was rounded


@dataclass(frozen=True, eq=False)
class BuoyLegs:
    """Displacements of buoys between two fixes, in order of time and in metres and seconds.

    Step n is centred on `origin + n * step`. Indexing with a mask, rows or a slice selects legs.
    """

    origin: float
    step: float
    index: np.ndarray
    """(leg,): the step that holds the middle of the leg."""
    tracer: np.ndarray
    """(leg,): an index into the tracks' `ids`."""
    time: np.ndarray
    """(leg,): halfway between its fixes, in seconds since 1970."""
    duration: np.ndarray
    """(leg,)"""
    middle: np.ndarray
    """(leg, 2): halfway between its fixes, on the plane."""
    chord: np.ndarray
    """(leg, 2): from the first fix to the second."""
    depth: np.ndarray | None = None
    """(leg,): the mean depth, NaN where unknown. Like those below, it is None without a source."""
    wind: np.ndarray | None = None
    """(leg, 2): the mean wind along the plane's x and y, NaN where unknown."""
    background: np.ndarray | None = None
    """(leg, 2): the same for the background current."""
    fix_errors: np.ndarray | None = None
    """(leg, 2): the standard error of each coordinate of the first fix, and of the second."""

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, chosen: np.ndarray | slice) -> "BuoyLegs":
        arrays = {name: value for name, value in vars(self).items() if np.ndim(value)}
        return replace(self, **{name: values[chosen] for name, values in arrays.items()})

    def at_most(self, count: int, generator: np.random.Generator) -> "BuoyLegs":
        """In each step, the legs of no more than `count` tracers, chosen at random."""
        return self[self.thinning(count, generator)]

    def thinning(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """The indices of the legs that `at_most` keeps."""
        # One priority serves all steps, so that the same tracers are followed throughout.
        priority = generator.permutation(self.tracer.max() + 1)
        order = np.lexsort((priority[self.tracer], self.index))
        rank = np.arange(len(self)) - np.searchsorted(self.index, self.index)  # within its step
        return np.sort(order[rank < count])

    def step_of(self, times: np.ndarray) -> np.ndarray:
        """The step that holds each of `times`."""
        return np.floor((times - self.origin) / self.step + 0.5 + _TIE).astype(np.int64)

    def time_of(self, steps: np.ndarray) -> np.ndarray:
        """The middle of each of `steps`."""
        return self.origin + steps * self.step

    @property
    def velocity(self) -> np.ndarray:
        """(leg, 2): the mean over each leg."""
        return self.chord / self.duration[:, None]

    @property
    def ends(self) -> np.ndarray:
        """(leg, 2, 2): the place of each leg's first fix, and of its second."""
        return np.stack([self.middle - self.chord / 2, self.middle + self.chord / 2], 1)


def split_legs(
    tracks: Tracks, stretch: np.ndarray, step: float | None, max_gap: float | None
) -> tuple[BuoyLegs, int]:
    """The legs within each `stretch`, and how many gaps were too long to be one.

    Of the fixes about each step's edge, the nearest good one is kept. Nothing is interpolated, so
    no displacement is counted twice and none is made up.

    Args:
        tracks: In metres.
        stretch: (fix,), the number of the unbroken stretch of track that each fix is in.
        step: In seconds, or None to choose it from the intervals between the fixes.
        max_gap: The duration of the longest leg in seconds, or None for `_LONGEST_LEG` steps.

    Returns:
        The legs, and the number of gaps.
    """
    time = tracks.time
    poor = poor_fixes(tracks)
    intervals = np.diff(time[~poor])[np.diff(stretch[~poor]) == 0]
    step, origin = _clock(time[~poor], intervals, step)
    longest = max_gap or _LONGEST_LEG * step

    # A group is a stretch's fixes about one edge. Its best is good if any is, and then the nearest.
    phase = (time - origin) / step
    edge = np.floor(phase + 0.5)
    opens_group = (np.diff(stretch) != 0) | (np.diff(edge) != 0)
    group = np.cumsum(np.append(False, opens_group))
    off_edge = np.abs(phase - edge).round(6)  # rounded, so that a tie goes to the earlier fix
    order = np.lexsort((off_edge, poor, group))
    order = order[worth_using(tracks, stretch, poor, step, longest)[order]]
    best_of_group = np.append(True, np.diff(group[order]) != 0)
    kept = order[best_of_group]

    first, second = kept[:-1], kept[1:]
    duration = time[second] - time[first]
    joined = stretch[first] == stretch[second]
    gaps = joined & (duration > longest)
    usable = joined & ~gaps & (duration > _SHORTEST_LEG * step)
    first, second = first[usable], second[usable]
    start, end = tracks.position[first], tracks.position[second]
    index = np.floor((phase[first] + phase[second]) / 2 + _TIE).astype(np.int64)
    legs = BuoyLegs(
        origin=origin + step / 2,
        step=step,
        index=index,
        tracer=tracks.tracer[first],
        time=(time[first] + time[second]) / 2,
        duration=duration[usable],
        middle=(start + end) / 2,
        chord=end - start,
    )
    legs = _with_quantities(legs, tracks, first, second)
    return legs[np.argsort(index, kind="stable")], int(gaps.sum())


def _with_quantities(
    legs: BuoyLegs, tracks: Tracks, first: np.ndarray, second: np.ndarray
) -> BuoyLegs:
    """`legs`, which run from the fixes `first` to the fixes `second`, with what those carry."""

    def mean(values: np.ndarray | None) -> np.ndarray | None:
        return None if values is None else _time_mean(values, tracks.time, first, second)

    ends = np.stack([first, second], -1)
    return replace(
        legs,
        depth=mean(tracks.along.get("depth")),
        wind=mean(tracks.vector("wind")),
        background=mean(tracks.vector("background")),
        fix_errors=fix_errors(tracks)[ends] if "error" in tracks.along else None,
    )


def _time_mean(
    values: np.ndarray, time: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """The mean of (fix, ...) from each of `first` to `second`, by the trapezoidal rule.

    An interval with a value at one end only takes that value, and one with none is left out.
    """
    early, late = values[:-1].T, values[1:].T
    early, late = np.where(np.isnan(early), late, early), np.where(np.isnan(late), early, late)
    middle = (early + late) / 2
    weight = np.diff(time) * np.isfinite(middle)
    edges = np.stack([first, second], -1).ravel()

    def total(terms: np.ndarray) -> np.ndarray:
        # reduceat sums from each edge to the next, so every other sum is that of a leg. The padding
        # lets the last fix be an edge.
        padded = np.concatenate([terms, np.zeros_like(terms[..., :1])], -1)
        return np.add.reduceat(padded, edges, -1)[..., ::2]

    with np.errstate(invalid="ignore"):
        return (total(weight * np.nan_to_num(middle)) / total(weight)).T


def _clock(time: np.ndarray, intervals: np.ndarray, step: float | None) -> tuple[float, float]:
    """The step and the time of one edge. The edges fall on the fixes if those share a clock."""
    usual = float(np.median(intervals)) if len(intervals) else HOUR
    # Fixes on one clock have one phase within the usual interval, so their phasors do not cancel.
    mean_phasor = np.exp(2j * np.pi * (time - time.min()) / usual).mean()
    shared = abs(mean_phasor) > _IN_PHASE
    if step is None:
        # Over much less than an hour, a displacement is largely waves and the fixes' own error.
        step = max(usual, min(HOUR, float(np.ptp(time)) / _FEWEST_STEPS))
        if shared:
            step = _whole_multiple(step, usual)
        elif step > _ROUND_STEPS_FROM:
            step = _whole_multiple(step, MINUTE)
    edge = float(time.min() + usual * np.angle(mean_phasor) / (2 * np.pi)) if shared else 0.0
    return step, edge


def _whole_multiple(step: float, unit: float) -> float:
    """`step` rounded down to a multiple of `unit`, and at least that."""
    return unit * max(1, int(step / unit + _JITTER))
