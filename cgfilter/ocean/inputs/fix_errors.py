"""How far each fix may be from where its buoy was."""

import numpy as np
import pandas as pd

from cgfilter.io.tracks.record import Tracks

_BETTER_SHARE = 0.25  # of a buoy's fixes, which set its standard
_MUCH_WORSE = 2.5  # times that standard: Argos's class 2 passes beside 3, and 1 does not beside 2
_HARMLESS = 0.05  # of the usual move between fixes


def fix_errors(tracks: Tracks) -> np.ndarray:
    """(fix,): the standard error of each coordinate, in metres. It is 0 if the tracks state none.

    A fix without one is as good as is usual for its buoy. A buoy without any has GPS.
    """
    if "error" not in tracks.along:
        return np.zeros(len(tracks))
    stated = pd.Series(tracks.along["error"])
    usual = stated.groupby(tracks.tracer).transform("median")
    return stated.fillna(usual).fillna(0.0).to_numpy()


def poor_fixes(tracks: Tracks) -> np.ndarray:
    """(fix,): whether a fix is much worse than its buoy's better ones, and bad enough to matter."""
    error = fix_errors(tracks)
    if not (error.any() and tracks.joined.any()):
        return np.zeros(len(tracks), bool)
    better = pd.Series(error).groupby(tracks.tracer).transform("quantile", _BETTER_SHARE)
    hop = np.median(np.hypot(*np.diff(tracks.position, axis=0)[tracks.joined].T))
    return error > np.maximum(_MUCH_WORSE * better.to_numpy(), _HARMLESS * hop)


def worth_using(
    tracks: Tracks, stretch: np.ndarray, poor: np.ndarray, step: float, longest: float
) -> np.ndarray:
    """Which fixes legs should start and end at.

    A fix's error spoils the legs on both sides of it, and cancels in their sum. So one leg between
    two good fixes says more than two legs through a poor one. Poor fixes serve only where the good
    ones are too far apart, and then only if they are off by less than a buoy moves in a step.

    Args:
        tracks: In metres.
        stretch: (fix,), the number of the unbroken stretch of track that each fix is in.
        poor: (fix,), from `poor_fixes`.
        step: The model's step, in seconds.
        longest: The duration of the longest leg.

    Returns:
        A mask (fix,).
    """
    good = tracks.take(~poor)
    if not (poor.any() and good.joined.any()):
        return np.ones(len(tracks), bool)
    good_times = pd.Series(np.where(poor, np.nan, tracks.time)).groupby(stretch)
    bridged = (good_times.bfill() - good_times.ffill()).to_numpy() <= longest
    hops = np.hypot(*np.diff(good.position, axis=0).T)[good.joined]
    speed = np.median(hops / np.diff(good.time)[good.joined])
    return ~poor | (~bridged & (fix_errors(tracks) < speed * step))
