"""A warning when a record does not suit the model, judged by the filter's innovations.

If the model is right, its whitened innovations z are independent standard normals. Each fault has
a cumulative sum of log likelihood ratios, S <- max(0, S + log(faulty / tolerated)), for every
observed column and for all the columns of a record together. A sum that leaves zero is the
logarithm of a supermartingale, so by Ville's inequality it ever reaches h with a probability of at
most exp(-h). The threshold h grows with the step, such that these probabilities add up to
`FALSE_ALARMS` over all steps, faults, columns and records.
"""

import math
import warnings
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cgfilter.core.linalg.compiled import compiled
from cgfilter.core.storable import storable

Array: TypeAlias = NDArray[np.float64]

FALSE_ALARMS = 1e-3
"""The largest probability of any warning on a record from the model itself, however long."""
TOLERANCE = 0.05
"""The bias, correlation or relative error of the deviation that a discretisation may leave."""
_EFFECTS = (0.15, 0.4)  # sizes of a fault: one that long records show, one that short ones do
_TYPICAL_STEPS = 1000  # half of the false alarms are spent on this many first steps
_CLIP = 4.0  # deviations. A wild value counts as no more in the sums, which are for lasting faults
_TOLERATED_VARIANCE = (1 + TOLERANCE) ** 2

_FAULTS = {
    "large": "the forecast errors{where} have been larger than the model expects. Raise its noises "
    "or `fit` them, and declare any noise of the instrument with Observations(error=).",
    "small": "the forecast errors{where} have been smaller than the model expects. Lower its "
    "noises or `fit` them.",
    "biased": "the forecast errors{where} have kept to one side of zero. Look for a term that the "
    "drifts lack, or `fit` their parameters.",
    "alternating": "successive forecast errors{where} have tended to cancel, as noise of the "
    "instrument makes them. Declare it with Observations(error=), or a fit will take it for the "
    "model's own noise.",
    "persistent": "successive forecast errors{where} have been alike, so the filter lags behind. "
    "Raise the hidden noise or `fit` it, or look for a term that the drifts lack.",
    "wild": "a value{where} is {size:.3g} deviations from its forecast. If it is a mistake, mark "
    "it as NaN. If not, raise the model's noises, `fit` them, or widen the prior.",
}


def _log_ratios(effect: float) -> list[tuple[str, tuple[float, ...]]]:
    """Each fault's log likelihood ratio, as weights of 1, z, z^2, z p and p^2; p came before z."""

    def variance(faulty: float, tolerated: float) -> tuple[float, ...]:
        return math.log(tolerated / faulty) / 2, 0, (1 / tolerated - 1 / faulty) / 2, 0, 0

    # Of N(effect x, 1) to N(TOLERANCE x, 1) it is slope z x - cost x^2, where x is 1 or p.
    slope = effect - TOLERANCE
    cost = (effect**2 - TOLERANCE**2) / 2
    faulty_variance = (1 + effect) ** 2
    return [
        ("large", variance(faulty_variance, _TOLERATED_VARIANCE)),
        ("small", variance(1 / faulty_variance, 1 / _TOLERATED_VARIANCE)),
        ("biased", (-cost, slope, 0, 0, 0)),
        ("biased", (-cost, -slope, 0, 0, 0)),
        ("alternating", (0, 0, 0, -slope, -cost)),
        ("persistent", (0, 0, 0, slope, -cost)),
    ]


_RATIOS = [ratio for effect in _EFFECTS for ratio in _log_ratios(effect)]
_WEIGHTS = np.array([weights for _, weights in _RATIOS]).T.copy()
_FAULT_OF_TEST = np.array([fault for fault, _ in _RATIOS] + ["wild"])
_SUMS = len(_RATIOS)
_WILD, _PREVIOUS = _SUMS, _SUMS + 1  # the entries that follow a column's sums


@storable("innovation_check")
class InnovationCheck(NamedTuple):
    """What the innovations so far say against the model. Make one with `begin`."""

    steps: int
    evidence: Array
    """(batch, row, entry). A row for each column, and one for all if there are several. It holds
    the sums, the last value's evidence of being wild, and the last innovation."""
    armed: Array
    """(test,): 1, or 0 once that test's fault has been reported."""

    @classmethod
    def begin(cls, batch: int, observed: int) -> "InnovationCheck":
        """The check of `batch` records of `observed` real columns, before their first step."""
        rows = observed + (observed > 1)
        return cls(0, np.zeros((batch, rows, _PREVIOUS + 1)), np.ones(len(_FAULT_OF_TEST)))

    def after(self, times: Array, innovations: Array) -> "InnovationCheck":
        """Take in more steps, and warn of each kind of fault the first time that it shows.

        Args:
            times: (time,), for the warning to name.
            innovations: (time, batch, observed), whitened; NaN where a value is missing.

        Returns:
            The check after these steps. How a record is cut into calls changes nothing.
        """
        steps, armed = self.steps, self.armed
        evidence = self.evidence.copy()
        alarm, threshold = _accumulate(innovations, 0, steps, evidence, armed)
        while alarm < len(innovations):
            for fault in _FAULTS:
                tests = fault == _FAULT_OF_TEST
                strength = (evidence[..., :_PREVIOUS] * armed)[..., tests].max(-1)
                if strength.max() > threshold:
                    _warn(fault, times[alarm], strength, innovations[alarm])
                    armed = np.where(tests, 0.0, armed)
            alarm, threshold = _accumulate(innovations, alarm + 1, steps, evidence, armed)
        return InnovationCheck(steps + len(innovations), evidence, armed)


def _warn(fault: str, time: float, strength: Array, innovation: Array) -> None:
    batch, observed = innovation.shape
    record, row = np.unravel_index(strength.argmax(), strength.shape)
    where = f" in column {row}" if observed > 1 and row < observed else ""
    if batch > 1:
        where += f" of record {record}"
    size = abs(innovation[record, row]) if fault == "wild" else None
    when = f"{'at' if fault == 'wild' else 'up to'} time {time:.12g}"
    cause = _FAULTS[fault].format(where=where, size=size)
    warnings.warn(f"The record does not suit the model: {when}, {cause}", UserWarning, stacklevel=3)


@compiled
def _accumulate(
    innovations: Array, start: int, steps: int, evidence: Array, armed: Array
) -> tuple[int, float]:
    """Add to `evidence`, in place, from the time `start` until an armed test passes the threshold.

    Returns the index of that time and the threshold, or the number of times if none does.
    """
    length, batch, observed = innovations.shape
    rows = evidence.shape[1]
    if batch != evidence.shape[0] or rows != observed + (observed > 1):
        raise ValueError("The innovations do not have the shape that the check began with.")
    tests = max(1, batch * rows) * len(armed)
    lowest_threshold = math.log(tests * _TYPICAL_STEPS / FALSE_ALARMS)
    for time in range(start, length):
        suspect = False
        for record in range(batch):
            pooled = (0.0, 0.0, 0.0, 0.0, 0.0)
            for row in range(rows):
                terms, wild = pooled, 0.0
                if row < observed:
                    value = innovations[time, record, row]
                    if math.isnan(value):
                        evidence[record, row, _WILD] = 0.0
                        continue
                    # P(|z| > c) <= exp(-c^2 / 2), so this too passes h with at most exp(-h).
                    wild = min(value * value * (0.5 / _TOLERATED_VARIANCE), 1e300)
                    z = min(max(value, -_CLIP), _CLIP)
                    p = evidence[record, row, _PREVIOUS]
                    evidence[record, row, _PREVIOUS] = z
                    terms = (1.0, z, z * z, z * p, p * p)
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
        age = float(_TYPICAL_STEPS + steps + time)
        threshold = math.log(tests * age * (age + 1) / (_TYPICAL_STEPS * FALSE_ALARMS))
        for record in range(batch):
            for row in range(rows):
                for test in range(len(armed)):
                    if evidence[record, row, test] * armed[test] > threshold:
                        return time, threshold
    return length, math.inf
