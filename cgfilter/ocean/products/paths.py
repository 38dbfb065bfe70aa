"""Paths through a flow whose velocities are means over a step.

The mapper learns from legs: a chord over its duration T, filed at the chord's middle. Its velocity
u is therefore the one that makes the implicit midpoint rule exact for steps of T,

    x(t + T) = x(t) + T u((x(t) + x(t + T)) / 2, t + T / 2).

Shorter steps would take those means for instants, and go too fast round an eddy and too narrowly
round an inertial circle. So paths take steps of T, and a spline gives the places between.
"""

import math

import numpy as np
from scipy.interpolate import make_interp_spline

from cgfilter.core.errors import NumericalError
from cgfilter.ocean.model.flow import Velocities

_PADDING = 2  # steps beyond each end, which give a quintic spline its six knots
_MOST_ITERATIONS = 12  # each gains a factor tan(turn / 2): enough for turns of 60 degrees a step
# A step has converged once its error is within either of these shares: of the spread of the
# members' chords, or of their length.
_SPREAD_TOLERANCE, _LENGTH_TOLERANCE = 0.02, 1e-3


def knot_delays(step: float, wanted: np.ndarray) -> np.ndarray:
    """The ends of the steps that paths must take to be known at the delays `wanted`.

    Args:
        step: T, in seconds.
        wanted: Evenly spaced seconds since the release, from 0 up or from 0 down.
    """
    if math.isclose(abs(wanted[1]), step, rel_tol=1e-6):
        return wanted
    count = math.ceil(abs(wanted[-1]) / step)
    return math.copysign(step, wanted[-1]) * np.arange(-_PADDING, count + _PADDING + 1)


def follow(
    velocities: Velocities, start: np.ndarray, times: np.ndarray, knots: np.ndarray
) -> np.ndarray:
    """The places (knot, point, member, 2) of members that are at `start` at the knot 0.

    Args:
        velocities: Of the members.
        start: (point, member, 2), in metres.
        times: Of the releases, (point,).
        knots: From `knot_delays`.
    """
    release = int(np.abs(knots).argmin())
    places = np.empty((len(knots), *start.shape))
    places[release] = start
    forward = [(n, n + 1) for n in range(release, len(knots) - 1)]
    backward = [(n, n - 1) for n in range(release, 0, -1)]
    for known, new in forward + backward:
        middle_times = times + (knots[known] + knots[new]) / 2
        places[new] = _step(velocities, places[known], middle_times, knots[new] - knots[known])
    return places


def _step(
    velocities: Velocities, start: np.ndarray, middle_times: np.ndarray, duration: float
) -> np.ndarray:
    """One step of the implicit midpoint rule, by fixed-point iteration."""
    chord, last_change = np.zeros_like(start), math.inf
    for iteration in range(_MOST_ITERATIONS):
        better = duration * velocities(start + chord / 2, middle_times)
        if not np.isfinite(better).all():
            raise NumericalError("The paths are not finite. Check the points' places and times.")
        change, chord = _rms(better - chord), better
        spread = _rms(chord - chord.mean(1, keepdims=True))
        tolerance = max(_SPREAD_TOLERANCE * spread, _LENGTH_TOLERANCE * _rms(chord))
        # Changes shrink by a steady ratio, so the next would be change^2 / last_change.
        converged = change**2 <= tolerance * last_change
        stalled = change >= last_change
        if iteration and (converged or stalled):
            break
        last_change = change
    return start + chord


def between_knots(
    knots: np.ndarray, places: np.ndarray, wanted: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """The places (wanted, point, member, 2), with the error that interpolation adds.

    That error is taken to be as large as the gap between a cubic and a quintic spline, and each
    member draws its own.

    Args:
        knots: From `knot_delays`.
        places: At those, (knot, point, member, 2), from `follow`.
        wanted: Seconds since the release.
        generator: Draws the errors.
    """
    if len(knots) == len(wanted) and np.array_equal(knots, wanted):
        return places
    rising = slice(None, None, 1 if knots[1] > knots[0] else -1)
    cubic, quintic = (
        make_interp_spline(knots[rising], places[rising], k=degree)(wanted) for degree in (3, 5)
    )
    gap = np.linalg.norm(quintic - cubic, axis=-1, keepdims=True)
    found = quintic + gap * generator.normal(size=places.shape[2:])
    found[0] = places[_PADDING]  # the release, free of rounding
    return found


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
