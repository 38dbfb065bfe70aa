"""Finding the fixes at which a buoy was not following the water. Positions are in metres."""

from dataclasses import replace

import numpy as np

from cgfilter.io.tracks.record import Tracks
from cgfilter.ocean.inputs.fix_errors import fix_errors

_FIX_ERROR = 100.0  # metres that a position may be off without the buoy having moved
_STANDARD_ERRORS = 4.0  # the same for fixes that state their error, whose tails are long
_NEAR = 20e3  # metres within which nothing counts as far
_REST = 6 * 3600.0  # seconds that tell a stranding from slack water
_HANDLING = 1800.0  # seconds on deck before and after a ride
_STOPOVER = 6 * 3600.0  # seconds between two rides, within which the buoy is still on board
_PASSES = 3  # over the wild fixes, since one can hide another
_FAR = 3  # times the distance from the middle that the others reach
_BRISK = 3  # times the speed at the quantile below
_BRISK_QUANTILE = 0.9


def without_far(tracks: Tracks) -> Tracks:
    """Drop what would stretch the box to several times the size that all the rest needs."""
    distance = np.hypot(*(tracks.position - np.median(tracks.position, axis=0)).T)
    outer = np.sort(distance)[len(distance) // 2 :]
    limits = list(outer[:-1][outer[1:] > _FAR * outer[:-1] + _NEAR])  # beyond an empty ring
    first_fixes = np.flatnonzero(np.append(True, ~tracks.joined))
    reach = np.sort(np.maximum.reduceat(distance, first_fixes))  # of each tracer
    if len(reach) >= 3:
        limits.append(_FAR * reach[-2] + _NEAR)  # one tracer that leaves on its own
    return tracks.without(distance > min(limits, default=np.inf), "far from all the others")


def without_wild(tracks: Tracks, max_speed: float) -> Tracks:
    """Drop single fixes that a track leaps to and straight back from."""
    for _ in range(_PASSES):
        if len(tracks) < 3:
            break
        length = _hops(tracks)
        leaps = _faster_than(tracks, _brisk_speed(tracks, max_speed))
        # The fixes on either side of a wild one are much nearer to each other than to it.
        direct = np.hypot(*(tracks.position[2:] - tracks.position[:-2]).T)
        wild = leaps[:-1] & leaps[1:] & (2 * direct < np.minimum(length[:-1], length[1:]))
        tracks = tracks.without(np.pad(wild, 1), "wild")
    return tracks


def adrift(tracks: Tracks, max_speed: float, min_speed: float) -> tuple[Tracks, np.ndarray]:
    """Drop rides and strandings. Also number the unbroken stretches, for each fix that is left."""
    if len(tracks) < 2:
        return tracks, np.zeros(len(tracks), int)
    fast = _faster_than(tracks, max_speed)
    carried = _carried(tracks, fast, max_speed)
    resting = _resting(tracks, min_speed) & ~carried
    gone = carried | resting
    stretch = np.cumsum(np.append(False, ~tracks.joined | fast) | gone)
    tracks = tracks.without(carried, "carried, or faster than ocean.max_speed")
    tracks = tracks.without(resting[~carried], "stranded, or slower than ocean.min_speed")
    stretch = stretch[~gone]
    beside_gone = (np.roll(gone, 1) | np.roll(gone, -1))[~gone]
    interrupted = np.isin(stretch, stretch[beside_gone])
    scraps = interrupted & _brief(tracks.time, stretch)
    return tracks.without(scraps, "in scraps beside a ride or a stranding"), stretch[~scraps]


def _brief(time: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Which fixes are in a stretch that is short, both in hours and beside the longest."""
    first = np.searchsorted(stretch, stretch)
    last = np.searchsorted(stretch, stretch, "right") - 1
    duration = time[last] - time[first]
    return duration < min(2 * _REST, duration.max(initial=0) / 10)


def unwrapped(tracks: Tracks, period: float) -> Tracks:
    """Undo the jumps of tracks that leave a periodic box on one side and enter on the other."""
    hops = np.diff(tracks.position, axis=0, prepend=tracks.position[:1])
    turns = np.cumsum(np.round(hops / period), axis=0)
    return replace(tracks, position=tracks.position - period * turns)


def _hops(tracks: Tracks) -> np.ndarray:
    """(fix - 1,): the distance from each fix to the next."""
    return np.hypot(*np.diff(tracks.position, axis=0).T)


def _faster_than(tracks: Tracks, speed: float) -> np.ndarray:
    """(fix - 1,): whether a hop is faster than `speed` by more than its fixes' errors explain."""
    error = fix_errors(tracks)
    slack = np.maximum(_FIX_ERROR, _STANDARD_ERRORS * np.hypot(error[:-1], error[1:]))
    return tracks.joined & (_hops(tracks) > speed * np.diff(tracks.time) + slack)


def _brisk_speed(tracks: Tracks, max_speed: float) -> float:
    """A speed that is possible, but well beyond what these tracks usually show."""
    speeds = _hops(tracks)[tracks.joined] / np.diff(tracks.time)[tracks.joined]
    if not len(speeds):
        return max_speed
    return min(max_speed, _BRISK * float(np.quantile(speeds, _BRISK_QUANTILE)))


def _clock(tracks: Tracks) -> np.ndarray:
    """Times with the tracers laid end to end and far apart, so that one search serves all."""
    return np.append(0, np.cumsum(np.where(tracks.joined, np.diff(tracks.time), 10 * _REST)))


def _covered(first: np.ndarray, last: np.ndarray, count: int) -> np.ndarray:
    """Which of `count` fixes lie in any of the ranges from `first` to `last`."""
    opened = np.bincount(first, minlength=count + 1) - np.bincount(last + 1, minlength=count + 1)
    return np.cumsum(opened)[:-1] > 0


def _carried(tracks: Tracks, fast: np.ndarray, max_speed: float) -> np.ndarray:
    """A ride is a run of brisk hops with an impossible one among them."""
    brisk = _faster_than(tracks, _brisk_speed(tracks, max_speed))
    clock = _clock(tracks)
    run = np.cumsum(~brisk)  # brisk hops in a row share a number
    hops = np.flatnonzero(brisk & np.isin(run, run[fast]))
    start, end = clock[hops], clock[hops + 1]
    end[:-1] = np.where(start[1:] - end[:-1] < _STOPOVER, start[1:], end[:-1])
    first = np.searchsorted(clock, start - _HANDLING)
    last = np.searchsorted(clock, end + _HANDLING, "right") - 1
    return _covered(first, last, len(tracks))


def _resting(tracks: Tracks, min_speed: float) -> np.ndarray:
    """At least four fixes over `_REST` or more, that stay close: a tidal loop does not."""
    clock, first = _clock(tracks), np.arange(len(tracks))
    last = np.maximum(np.searchsorted(clock, clock + _REST), first + 3)
    first, last = first[last < len(tracks)], last[last < len(tracks)]
    # The reach does not grow with the time taken, or sparse fixes of a loop would seem at rest.
    still = tracks.tracer[first] == tracks.tracer[last]
    for third in (1, 2, 3):
        moved = tracks.position[first + (last - first) * third // 3] - tracks.position[first]
        still &= np.hypot(*moved.T) < min_speed * _REST
    return _covered(first[still], last[still], len(tracks))
