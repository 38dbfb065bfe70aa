"""A warning when a record does not suit the model, judged by the filter's innovations.

If the model is right, its whitened innovations are independent standard normals. `fault_tests.py`
has the tests of that, and this has what to tell the user when one fails.
"""

import warnings
from typing import NamedTuple

import numpy as np

from cgfilter.core.kalman.fault_tests import FAULT_OF_TEST, Array, accumulate, no_evidence
from cgfilter.core.storable import storable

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


@storable("innovation_check")
class InnovationCheck(NamedTuple):
    """What the innovations so far say against the model. Make one with `begin`."""

    steps: int
    evidence: Array
    """(batch, row, entry), as `fault_tests.py` lays it out."""
    armed: Array
    """(test,): 1, or 0 once that test's fault has been reported."""

    @classmethod
    def begin(cls, batch: int, observed: int) -> "InnovationCheck":
        """The check of `batch` records of `observed` real columns, before their first step."""
        return cls(0, no_evidence(batch, observed), np.ones(len(FAULT_OF_TEST)))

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
        alarm, threshold = accumulate(innovations, 0, steps, evidence, armed)
        while alarm < len(innovations):
            for fault in _FAULTS:
                own_tests = fault == FAULT_OF_TEST
                armed_evidence = evidence[..., : len(armed)] * armed
                strength = armed_evidence[..., own_tests].max(-1)
                if strength.max() > threshold:
                    _warn(fault, times[alarm], strength, innovations[alarm])
                    armed = np.where(own_tests, 0.0, armed)
            alarm, threshold = accumulate(innovations, alarm + 1, steps, evidence, armed)
        return InnovationCheck(steps + len(innovations), evidence, armed)


def _warn(fault: str, time: float, strength: Array, innovation: Array) -> None:
    """Of the `fault` where its `strength` (batch, row) is greatest."""
    batch, observed = innovation.shape
    record, row = np.unravel_index(strength.argmax(), strength.shape)
    where = f" in column {row}" if observed > 1 and row < observed else ""
    if batch > 1:
        where += f" of record {record}"
    size = abs(innovation[record, row]) if fault == "wild" else None
    when = f"{'at' if fault == 'wild' else 'up to'} time {time:.12g}"
    cause = _FAULTS[fault].format(where=where, size=size)
    warnings.warn(f"The record does not suit the model: {when}, {cause}", UserWarning, stacklevel=3)
