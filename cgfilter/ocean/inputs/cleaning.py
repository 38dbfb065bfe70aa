"""Finding the fixes at which a buoy was not following the water. Positions are in metres.

A hop is the move from one fix to the next. A ride is a time on board a ship, and a stranding a time
at rest. A wild fix is a spike: one position that is far off.
"""

from dataclasses import replace

import numpy as np

from cgfilter.io.tracks.record import Tracks
from cgfilter.io.units import HOUR, MINUTE
from cgfilter.ocean.inputs.fix_errors import fix_errors

# How far a fix may be off without the buoy having moved.
_FIX_ERROR = 100.0  # metres
_STANDARD_ERRORS = 4.0  # for fixes that state their error, whose tails are long

# Fixes far from all the others.
_FAR = 3  # times the distance from the middle that the others reach
_NEAR = 20e3  # metres that are added to that, so that nothing within them counts as far

# Wild fixes and rides. Both are made of suspect hops, which are possible but unusually fast.
_SUSPECT_QUANTILE = 0.9  # of the hops' speeds
_SUSPECT_FACTOR = 3  # times that speed
_PASSES = 3  # over the wild fixes, since one can hide another
_HANDLING = 30 * MINUTE  # on deck before and after a ride
_STOPOVER = 6 * HOUR  # between two rides, within which the buoy is still on board

# Strandings.
_REST = 6 * HOUR  # tells a stranding from slack water
_HOPS_AT_REST = 3  # at least

# A stretch beside a ride or a stranding is a scrap if it is shorter than both of these.
_SCRAP_DURATION = 12 * HOUR
_SCRAP_SHARE = 0.1  # of the longest stretch


def without_far(tracks: Tracks) -> Tracks:
    """Drop what would stretch the box to several times the size that all the rest needs."""
    middle = np.median(tracks.position, axis=0)
    distance = np.hypot(*(tracks.position - middle).T)
    outer_half = np.sort(distance)[len(distance) // 2 :]
    before_empty_ring = outer_half[1:] > _FAR * outer_half[:-1] + _NEAR
    limits = list(outer_half[:-1][before_empty_ring])
    first_fixes = np.flatnonzero(np.append(True, ~tracks.joined))
    reach = np.sort(np.maximum.reduceat(distance, first_fixes))  # of each tracer
    if len(reach) >= 3:  # of two, neither is the odd one
        limits.append(_FAR * reach[-2] + _NEAR)  # one tracer that leaves on its own
    return tracks.without(distance > min(limits, default=np.inf), "far from all the others")


def without_wild(tracks: Tracks, max_speed: float) -> Tracks:
    """Drop single fixes that a track leaps to and straight back from."""
    for _ in range(_PASSES):
        if len(tracks) < 3:
            break
        length = _hops(tracks)
        leaps = _faster_than(tracks, _suspect_speed(tracks, max_speed))
        # The fixes on either side of a wild one are much nearer to each other than to it.
        direct = np.hypot(*(tracks.position[2:] - tracks.position[:-2]).T)
        comes_back = direct < np.minimum(length[:-1], length[1:]) / 2
        wild = leaps[:-1] & leaps[1:] & comes_back
        tracks = tracks.without(np.pad(wild, 1), "wild")
    return tracks


def adrift(tracks: Tracks, max_speed: float, min_speed: float) -> tuple[Tracks, np.ndarray]:
    """Drop rides and strandings, and the scraps of track beside them.

    Args:
        tracks: In metres.
        max_speed: In m/s. A buoy that is faster is being carried.
        min_speed: In m/s. One that stays slower has stranded.

    Returns:
        The fixes that are left, and for each the number of the unbroken stretch that it is in.
    """
    if len(tracks) < 2:
        return tracks, np.zeros(len(tracks), int)
    fast = _faster_than(tracks, max_speed)
    carried = _carried(tracks, fast, max_speed)
    resting = _resting(tracks, min_speed) & ~carried
    gone = carried | resting
    after_break = np.append(False, ~tracks.joined | fast)
    stretch = np.cumsum(after_break | gone)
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
    return duration < min(_SCRAP_DURATION, _SCRAP_SHARE * duration.max(initial=0))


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


def _suspect_speed(tracks: Tracks, max_speed: float) -> float:
    """A speed that is possible, but well beyond what these tracks usually show."""
    speeds = _hops(tracks)[tracks.joined] / np.diff(tracks.time)[tracks.joined]
    if not len(speeds):
        return max_speed
    return min(max_speed, _SUSPECT_FACTOR * float(np.quantile(speeds, _SUSPECT_QUANTILE)))


def _common_clock(tracks: Tracks) -> np.ndarray:
    """Times with the tracers laid end to end and far apart, so that one search serves all."""
    between_tracers = 10 * _REST  # more than any search here reaches
    intervals = np.where(tracks.joined, np.diff(tracks.time), between_tracers)
    return np.append(0, np.cumsum(intervals))


def _covered(first: np.ndarray, last: np.ndarray, count: int) -> np.ndarray:
    """Which of `count` fixes lie in any of the ranges from `first` to `last`."""
    opened = np.bincount(first, minlength=count + 1) - np.bincount(last + 1, minlength=count + 1)
    return np.cumsum(opened)[:-1] > 0


def _carried(tracks: Tracks, fast: np.ndarray, max_speed: float) -> np.ndarray:
    """(fix,): whether it is in a ride: a run of suspect hops with a `fast` one among them."""
    suspect = _faster_than(tracks, _suspect_speed(tracks, max_speed))
    clock = _common_clock(tracks)
    run = np.cumsum(~suspect)  # suspect hops in a row share a number
    hops = np.flatnonzero(suspect & np.isin(run, run[fast]))
    start, end = clock[hops], clock[hops + 1]
    still_on_board = start[1:] - end[:-1] < _STOPOVER
    end[:-1] = np.where(still_on_board, start[1:], end[:-1])
    first = np.searchsorted(clock, start - _HANDLING)
    last = np.searchsorted(clock, end + _HANDLING, "right") - 1
    return _covered(first, last, len(tracks))


def _resting(tracks: Tracks, min_speed: float) -> np.ndarray:
    """(fix,): whether it is among four or more that stay close for `_REST` or longer.

    Each such window is tested at its thirds as well as its end, to which a tidal loop may return.
    """
    clock, first = _common_clock(tracks), np.arange(len(tracks))
    last = np.maximum(np.searchsorted(clock, clock + _REST), first + _HOPS_AT_REST)
    first, last = first[last < len(tracks)], last[last < len(tracks)]
    # The reach does not grow with the time taken, or sparse fixes of a loop would seem at rest.
    still = tracks.tracer[first] == tracks.tracer[last]
    for third in (1, 2, 3):
        moved = tracks.position[first + (last - first) * third // 3] - tracks.position[first]
        still &= np.hypot(*moved.T) < min_speed * _REST
    return _covered(first[still], last[still], len(tracks))
