"""The compiled half of `single.py`: from a `ModelReading` to a filtered or a simulated step.

Python passes a reading's fields one by one, since Numba is slow to work out the type of a tuple.
"""

import math
from typing import NamedTuple

import numpy as np

from cgfilter.core.kalman.exact.recursion_loops import filter_loop
from cgfilter.core.kalman.exact.series_loops import series, series_terms, stiffness
from cgfilter.core.linalg.compiled import compiled, lower_roots, routine
from cgfilter.core.probes import read_slopes

_MOST_STIFFNESS = 1.0  # |a1| dt. More terms of the series cost less here than the general code.
_WIDEST_VARIANCE = 1e20  # past which the general code looks whether digits are lost


class ModelReading(NamedTuple):
    """A model at the start of a step. Its arrays are real, in float64."""

    observed_drift: np.ndarray
    """At the probes, (1, probe, observed)."""
    hidden_drift: np.ndarray
    """At the probes, (1, probe, hidden)."""
    probes: np.ndarray
    """The hidden states at which the drifts were called, (probe, hidden)."""
    diffusion: np.ndarray
    """The covariance of both noises in unit time, (1, observed + hidden, observed + hidden)."""
    rounding: float
    """The relative miss of the drifts that their precision explains."""
    tolerance: float
    """To which the step is integrated."""


@routine
def _integrated(reading: ModelReading, dt: float) -> tuple[bool, np.ndarray, np.ndarray]:
    """Whether the step is affine and not stiff; and if so, the two moments of its `Change`."""
    observed = reading.observed_drift.shape[2]
    lengths = np.full(1, dt)
    drift, affine = read_slopes(
        reading.observed_drift, reading.hidden_drift, reading.probes, reading.rounding
    )
    step_stiffness = stiffness(drift, lengths, observed)
    accepted = affine and step_stiffness <= _MOST_STIFFNESS
    terms = series_terms(step_stiffness if accepted else 0.0, reading.tolerance)
    change, noise = series(drift, reading.diffusion, lengths, observed, terms)
    return accepted, change, noise


@compiled
def filtered_step(
    observed_drift: np.ndarray,
    hidden_drift: np.ndarray,
    probes: np.ndarray,
    diffusion: np.ndarray,
    rounding: float,
    tolerance: float,
    dt: float,
    increment: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    root: np.ndarray,
) -> tuple[bool, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`filter_loop` over one step, from the fields of a `ModelReading` and a `FactoredGaussian`.

    Returns whether the step was accepted, the next mean, covariance and root, and the whitened
    innovation of the observed `increment`.
    """
    reading = ModelReading(observed_drift, hidden_drift, probes, diffusion, rounding, tolerance)
    accepted, change, noise = _integrated(reading, dt)
    # The loop takes stacks, here of one time and one record.
    changes = change.reshape((1, *change.shape))
    noises = noise.reshape((1, *noise.shape))
    increments = increment.reshape((1, 1, len(increment)))
    reversible = np.bool_(False)  # a literal would compile the loop a second time
    found = filter_loop(changes, noises, increments, mean, covariance, root, reversible)  # type: ignore[arg-type]
    means, covariances, _, roots, innovations = found[:5]
    for i in range(mean.shape[1]):
        before, after = covariance[0, i, i], covariances[1, 0, i, i]
        narrow = before < _WIDEST_VARIANCE and after < _WIDEST_VARIANCE
        accepted = accepted and narrow and math.isfinite(means[1, 0, i])
    return accepted, means[1], covariances[1], roots[0], innovations


@compiled
def simulated_step(
    observed_drift: np.ndarray,
    hidden_drift: np.ndarray,
    probes: np.ndarray,
    diffusion: np.ndarray,
    rounding: float,
    tolerance: float,
    dt: float,
    state: np.ndarray,
    shock: np.ndarray,
) -> tuple[bool, np.ndarray]:
    """Whether the step was accepted, and the `state` (u1, x) after it.

    That is state + change (x, 1) + L shock, for standard normals `shock` and the noise L L^T.
    """
    reading = ModelReading(observed_drift, hidden_drift, probes, diffusion, rounding, tolerance)
    accepted, change, noise = _integrated(reading, dt)
    hidden = probes.shape[1]
    observed = len(state) - hidden
    root = lower_roots(noise)[0]
    after = state.copy()
    for i in range(len(state)):
        after[i] += change[0, i, hidden]
        for j in range(hidden):
            after[i] += change[0, i, j] * state[observed + j]
        for j in range(i + 1):
            after[i] += root[i, j] * shock[j]
    return accepted, after
