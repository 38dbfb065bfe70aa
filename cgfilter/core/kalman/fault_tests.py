"""Sequential tests of whether whitened innovations z are independent standard normals.

Each fault has a cumulative sum of log likelihood ratios,

    S <- max(0, S + log(p_faulty(z) / p_tolerated(z))),

for every observed column and for all the columns of a record together. A sum that leaves zero is
the logarithm of a supermartingale, so by Ville's inequality it ever reaches h with a probability of
at most exp(-h). The threshold h grows with the step, such that these probabilities add up to
`FALSE_ALARMS` over all steps, faults, columns and records.

The *evidence* of the tests is an array (batch, row, entry). It has a row for each column, and one
for all if there are several. A row holds each test's sum, then the last value's evidence of being
wild, then the last innovation.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cgfilter.core.linalg.compiled import compiled

Array: TypeAlias = NDArray[np.float64]

FALSE_ALARMS = 1e-3
"""The largest probability of any warning on a record from the model itself, however long."""
TOLERANCE = 0.05
"""The bias, correlation or relative error of the deviation that a discretisation may leave."""
_EFFECTS = (0.15, 0.4)  # sizes of a fault: one that long records show, one that short ones do
_TYPICAL_STEPS = 1000  # half of the false alarms are spent on this many first steps
_CLIP = 4.0  # deviations. A wild value counts as no more in the sums, which are for lasting faults
_MOST_EVIDENCE = 1e300  # finite, so that a test that is switched off by a factor of 0 stays off
_TOLERATED_VARIANCE = (1 + TOLERANCE) ** 2


class _LogRatio(NamedTuple):
    """A log likelihood ratio, as the weights of its terms in z and the previous innovation p."""

    one: float = 0.0
    z: float = 0.0
    z_squared: float = 0.0
    z_times_p: float = 0.0
    p_squared: float = 0.0


def _of_variances(faulty: float, tolerated: float) -> _LogRatio:
    """N(0, faulty) to N(0, tolerated)."""
    return _LogRatio(math.log(tolerated / faulty) / 2, z_squared=(1 / tolerated - 1 / faulty) / 2)


def _tests(effect: float) -> list[tuple[str, _LogRatio]]:
    """Each lasting fault, with the ratio that shows one of this size."""
    # Of N(effect x, 1) to N(TOLERANCE x, 1) it is slope z x - cost x^2, where x is 1 or p.
    slope = effect - TOLERANCE
    cost = (effect**2 - TOLERANCE**2) / 2
    faulty_variance = (1 + effect) ** 2
    return [
        ("large", _of_variances(faulty_variance, _TOLERATED_VARIANCE)),
        ("small", _of_variances(1 / faulty_variance, 1 / _TOLERATED_VARIANCE)),
        ("biased", _LogRatio(one=-cost, z=slope)),
        ("biased", _LogRatio(one=-cost, z=-slope)),
        ("alternating", _LogRatio(z_times_p=-slope, p_squared=-cost)),
        ("persistent", _LogRatio(z_times_p=slope, p_squared=-cost)),
    ]


_LASTING = [test for effect in _EFFECTS for test in _tests(effect)]
_WEIGHTS = np.array([ratio for _, ratio in _LASTING]).T.copy()  # (term, test)
FAULT_OF_TEST = np.array([fault for fault, _ in _LASTING] + ["wild"])
"""(test,): the fault that each entry of a row speaks for."""
_WILD = len(_LASTING)
_PREVIOUS = _WILD + 1


def no_evidence(batch: int, observed: int) -> Array:
    """The evidence of `batch` records of `observed` real columns, before their first step."""
    rows = observed + (observed > 1)
    return np.zeros((batch, rows, _PREVIOUS + 1))


@compiled
def accumulate(
    innovations: Array, start: int, earlier_steps: int, evidence: Array, armed: Array
) -> tuple[int, float]:
    """Add to the evidence until an armed test passes its threshold.

    Args:
        innovations: (time, batch, observed), whitened; NaN where a value is missing.
        start: The first of those times to take.
        earlier_steps: The steps of the record before the first of `innovations`.
        evidence: As from `no_evidence`. It is changed in place.
        armed: (test,): 1 for a test that may raise an alarm, or else 0.

    Returns:
        The time of the alarm and the threshold then; or the number of times, if there is none.
    """
    length, batch, observed = innovations.shape
    rows = evidence.shape[1]
    if batch != evidence.shape[0] or rows != observed + (observed > 1):
        raise ValueError("The innovations do not have the shape that the check began with.")
    tests = max(1, batch * rows) * len(armed)
    lowest_threshold = math.log(tests * _TYPICAL_STEPS / FALSE_ALARMS)
    for time in range(start, length):
        suspect = False  # which spares most steps the logarithm of their own threshold
        for record in range(batch):
            pooled = (0.0, 0.0, 0.0, 0.0, 0.0)  # the sums of all columns' terms, for the last row
            for row in range(rows):
                terms, wild = pooled, 0.0
                if row < observed:
                    value = innovations[time, record, row]
                    if math.isnan(value):
                        evidence[record, row, _WILD] = 0.0
                        continue
                    # P(|z| > c) <= exp(-c^2 / 2), so this too passes h with at most exp(-h).
                    wild = min(value * value * (0.5 / _TOLERATED_VARIANCE), _MOST_EVIDENCE)
                    z = min(max(value, -_CLIP), _CLIP)
                    p = evidence[record, row, _PREVIOUS]
                    evidence[record, row, _PREVIOUS] = z
                    terms = (1.0, z, z * z, z * p, p * p)  # as in `_LogRatio`
                    pooled = (
                        pooled[0] + terms[0],
                        pooled[1] + terms[1],
                        pooled[2] + terms[2],
                        pooled[3] + terms[3],
                        pooled[4] + terms[4],
                    )
                evidence[record, row, _WILD] = wild
                suspect |= wild * armed[_WILD] > lowest_threshold
                for test in range(len(armed) - 1):  # with a constant bound it is twice as slow
                    log_ratio = _WEIGHTS[0, test] * terms[0]
                    for term in range(1, len(_WEIGHTS)):
                        log_ratio += _WEIGHTS[term, test] * terms[term]
                    total = evidence[record, row, test] + log_ratio
                    total = total if total > 0.0 else 0.0
                    evidence[record, row, test] = total
                    suspect |= total * armed[test] > lowest_threshold
        if not suspect:
            continue
        # Step n has the share N / ((N + n) (N + n + 1)) of the false alarms. These sum to one.
        age = float(_TYPICAL_STEPS + earlier_steps + time)
        threshold = math.log(tests * age * (age + 1) / (_TYPICAL_STEPS * FALSE_ALARMS))
        for record in range(batch):
            for row in range(rows):
                for test in range(len(armed)):
                    if evidence[record, row, test] * armed[test] > threshold:
                        return time, threshold
    return length, math.inf
