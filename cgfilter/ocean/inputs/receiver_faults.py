"""What a receiver reports when it has no fix: its last position again, or a date far off."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cgfilter.io.tracks.cells import as_dates
from cgfilter.io.tracks.columns import listed
from cgfilter.io.tracks.record import Tracks
from cgfilter.io.units import DAY

# Stale positions.
_ROUNDING = 2.5  # last digits: a buoy that moves no more than this may round to one place twice
_AGROUND = 0.02  # of the usual move between fixes: a buoy that moves less has stopped
_FEWEST_AT_REST = 3  # repeats in a row; fewer cannot be told from stale ones

# Wrong dates.
_ROLLOVER = 1024 * 7 * DAY  # GPS counts weeks in ten bits
_PAUSE = 30 * DAY  # without any fix, which parts a record into periods
_PAUSE_IN_INTERVALS = 10  # the same, for fixes that are weeks apart
_YEAR = 365.25 * DAY
_FEWEST_FIXES = 30  # that could be a deployment of their own
# Where a clock that was never set begins: the epochs of Unix and GPS, and the year 2000.
_CLOCK_STARTS = np.array(["1970-01-01", "1980-01-06", "2000-01-01"], "M8[s]").astype(float)


def without_stale(tracks: Tracks) -> Tracks:
    """Drop the rows that repeat the last position under a new time, while the buoy moves on.

    A buoy at rest repeats its position too, and stays. Its next move takes one interval at its
    usual speed, whereas a fresh fix after stale ones makes up all the time since the last.

    Args:
        tracks: In their own units, in which the rounding of the positions shows.
    """
    moved = np.diff(tracks.position, axis=0).any(-1)
    repeat = np.append(False, tracks.joined & ~moved)
    if not repeat.any():
        return tracks
    # From here on there is one entry for each fresh fix, with the run of repeats after it.
    fresh = tracks.take(~repeat)
    run = np.cumsum(~repeat) - 1
    repeats = np.bincount(run) - 1
    last_time = tracks.time[np.cumsum(repeats + 1) - 1]
    hop = np.append(np.where(fresh.joined, _hops(fresh), np.nan), np.nan)
    next_time = np.append(fresh.time[1:], np.nan)
    since_fresh = next_time - fresh.time
    since_repeat = next_time - last_time
    speed = pd.Series(hop / since_fresh)
    before_and_after = pd.concat([speed.shift(1), speed.shift(-1)], axis=1)
    neighbouring_speed = before_and_after.mean(axis=1).to_numpy()
    # The geometric mean parts the two hops that the two explanations lead one to expect.
    makes_up = hop > neighbouring_speed * np.sqrt(np.abs(since_fresh * since_repeat))
    at_rest = (repeats >= _FEWEST_AT_REST) & ~makes_up
    nearest_hop = np.where(np.isnan(hop), np.roll(hop, 1), hop)  # a track's last fix has no next
    usual_hop = pd.Series(hop).median()
    moving = nearest_hop > max(_ROUNDING * _resolution(tracks), _AGROUND * usual_hop)
    stale = repeat & (moving & ~at_rest)[run]
    return tracks.without(stale, "repeating the last position under a new time")


def _hops(tracks: Tracks) -> np.ndarray:
    """(fix - 1,): the larger change of the two coordinates, in the tracks' units."""
    change = np.diff(tracks.position, axis=0)
    if tracks.units == "degrees":
        change = (change + 180) % 360 - 180
    return np.abs(change).max(-1)


def _resolution(tracks: Tracks) -> float:
    """The last digit of the positions: the least difference between any two of them."""
    gaps = np.diff(np.sort(tracks.position, axis=0), axis=0)
    distinct = gaps > 1e-9  # any less is the rounding of floats
    return float(gaps[distinct].min(initial=np.inf))


def without_misdated(tracks: Tracks) -> Tracks:
    """Drop the fixes whose dates are far from the record and cannot be a deployment, and say so."""
    if not tracks.joined.any():
        return tracks
    usual_interval = np.median(np.diff(tracks.time)[tracks.joined])
    times = np.sort(tracks.time)
    pause = max(_PAUSE, _PAUSE_IN_INTERVALS * usual_interval)
    starts = times[1:][np.diff(times) > pause]
    if not len(starts):
        return tracks
    period = np.searchsorted(starts, tracks.time, "right")
    # From here on there is one entry for each period. The main one has the most fixes.
    fixes = pd.DataFrame({"time": tracks.time, "tracer": tracks.tracer}).groupby(period)
    first, last, count = fixes["time"].agg(["min", "max", "size"]).to_numpy().T
    tracers = fixes["tracer"].nunique().to_numpy()
    main = len(count) - 1 - count[::-1].argmax()  # of two equal periods, the later

    def gap_to_main(shift: np.ndarray | float) -> np.ndarray:
        return np.maximum(first + shift - last[main], first[main] - last - shift)

    rollovers = np.round((first[main] - first) / _ROLLOVER)
    rolled_over = (rollovers != 0) & (gap_to_main(rollovers * _ROLLOVER) < _PAUSE)
    clock_unset = (np.abs(first[:, None] - _CLOCK_STARTS) < DAY).any(-1)
    gap = gap_to_main(0.0)
    remote = gap > last[main] - first[main]
    faulty_receiver = ((tracers == 1) | clock_unset) & (gap > _YEAR)
    no_deployment = (count < _FEWEST_FIXES) | faulty_receiver
    misdated = (rolled_over | (remote & no_deployment))[period]
    if not misdated.any():
        return tracks
    names = listed(tracks.ids[tracer] for tracer in np.unique(tracks.tracer[misdated]))
    date = as_dates(tracks.time[misdated].min(keepdims=True))[0].astype("M8[D]")
    warning = (
        f"Fixes of {names} are dated far from the record, the first on {date}, and are left out: "
        f"{misdated.sum():,}."
    )
    if rolled_over.any():
        warning += " They are 1,024 weeks off, as when a GPS receiver's count of weeks rolls over."
    tracks = replace(tracks, warnings=(*tracks.warnings, warning))
    return tracks.without(misdated, "dated far from the record")
