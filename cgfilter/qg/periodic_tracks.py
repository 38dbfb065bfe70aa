"""Tracks in metres or degrees, as tracers in the model's periodic square."""

import math
from dataclasses import replace

import numpy as np

from cgfilter.core.errors import InputError
from cgfilter.io.frame import Frame
from cgfilter.io.tracks.record import Tracks

_MOST_LEAPS = 0.1  # of all displacements
_MOST_SAMPLES = 10**5  # of the differences, which is plenty for a median
_ORDER = 4  # of the differences in which a smooth track leaves little
_MEDIAN_SQUARE = 0.455  # of a standard normal number


def in_frame(tracks: Tracks, frame: Frame, fastest: float) -> Tracks:
    """In the model's units, unwrapped, and with no displacement at more than the speed `fastest`.

    A fix that its track leaps to and back from is dropped. After any other leap the track goes on
    as a new tracer, as when a model seeds a particle again.
    """
    position = frame.to_metres(tracks.position) / frame.length
    time = (tracks.time - frame.start) / frame.time
    tracks = replace(tracks, position=position, time=time, units="model")
    if not tracks.joined.any():
        raise InputError("There is too little data: no tracer is seen at two times.")
    leaps = _leaps(tracks, fastest)
    if leaps.sum() > _MOST_LEAPS * tracks.joined.sum():
        raise InputError(
            f"The tracers often move at more than {fastest * frame.speed:.2g} m/s, far faster than "
            "the flow in calibration.path. Check the units of both files."
        )
    there_and_back = np.pad(leaps[:-1] & leaps[1:], 1)
    tracks = tracks.without(there_and_back, "wild")
    leaps = _leaps(tracks, fastest)
    first = np.append(True, ~tracks.joined | leaps)  # whether each fix begins a tracer
    notes = [f"Tracks that leap, and go on as new tracers: {leaps.sum():,}."] if leaps.any() else []
    return replace(
        tracks,
        ids=tuple(tracks.ids[n] for n in tracks.tracer[first]),
        types=None,
        tracer=np.cumsum(first) - 1,
        position=np.unwrap(tracks.position, axis=0),
        notes=(*tracks.notes, *notes),
    )


def _leaps(tracks: Tracks, fastest: float) -> np.ndarray:
    """Whether each fix but the last is followed by one of its tracer that is too far away."""
    hops = np.hypot(*np.diff(np.unwrap(tracks.position, axis=0), axis=0).T)
    return tracks.joined & (hops > fastest * np.diff(tracks.time))


def usual_interval(tracks: Tracks) -> float:
    """The median time from one fix of a tracer to its next."""
    return float(np.median(np.diff(tracks.time)[tracks.joined]))


def roughness(tracks: Tracks, position_error: float = 0.0) -> float:
    """The amplitude of the random walk that would make unwrapped tracks as rough as they are.

    The divided difference sum w_j x_j over five fixes removes a cubic path. A random walk leaves it
    the variance noise^2 sum (w_0 + ... + w_j)^2 (t_j+1 - t_j), and errors of position leave it
    error^2 sum w_j^2. The median discounts tracers that circle in vortices. It is 0 if no tracer
    has five fixes.
    """
    starts = np.flatnonzero(tracks.tracer[:-_ORDER] == tracks.tracer[_ORDER:])
    if not len(starts):
        return 0.0
    starts = starts[:: math.ceil(len(starts) / _MOST_SAMPLES)]
    fixes = starts[:, None] + np.arange(_ORDER + 1)
    time, position = tracks.time[fixes], tracks.position[fixes]
    # w_j = 1 / prod_(i != j) (t_j - t_i). The identity puts a 1 in place of the factor i = j.
    weights = 1 / (time[:, :, None] - time[:, None] + np.eye(_ORDER + 1)).prod(-1)
    difference = np.einsum("nj,nja->an", weights, position - position[:, :1])
    walk_variance = (weights.cumsum(-1)[:, :-1] ** 2 * np.diff(time)).sum(-1)  # for unit noise
    total = np.median(difference**2 / walk_variance) / _MEDIAN_SQUARE
    from_errors = position_error**2 * np.median((weights**2).sum(-1) / walk_variance)
    return math.sqrt(max(total - from_errors, 0))
