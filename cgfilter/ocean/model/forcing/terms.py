"""The terms of the mean that an input gives: itself, and linear filters of its past.

Vectors are complex numbers, x + i y on the survey's plane. A term with a memory is

    dg/dt = -rate g + |rate| forcing,    rate = 1 / memory, plus i f if it turns.

With the Coriolis parameter f that is a damped slab of water under the wind's stress: a steady wind
drives it to the side, and a change of wind sets off inertial motion.
"""

from typing import NamedTuple

import numpy as np

from cgfilter.io.units import HOUR
from cgfilter.ocean.model.constants import FORCING


class Term(NamedTuple):
    """One regressor."""

    name: str
    """Stored with a calibration."""
    input: str
    memory: float = 0.0
    """In seconds."""
    turns: bool = False
    """Whether it is a slab, which is driven by the stress."""
    is_tendency: bool = False
    """Whether it is the input an hour earlier less the input now, to first order."""

    def rate(self, coriolis: np.ndarray | float) -> np.ndarray | complex:
        """Of a term with a memory, in 1 / s."""
        return 1 / self.memory + 1j * coriolis * self.turns

    def moments(self, coriolis: float) -> tuple[complex, complex]:
        """The integrals of h(t) and of t h(t), where h is its response to an impulse."""
        if self.is_tendency:
            return 0, HOUR
        if not self.memory:
            return 1, 0
        rate = complex(self.rate(coriolis))
        return abs(rate) / rate, abs(rate) / rate**2


STEADY = Term("steady", "")
"""The constant 1, whose coefficient is a mean flow."""

TERMS = {
    "wind": (
        Term("wind", "wind"),
        Term("wind, lagged", "wind", FORCING.wind_memory),
        Term("wind, slab", "wind", FORCING.slab_memories[0], turns=True),
        Term("wind, inertial", "wind", FORCING.slab_memories[1], turns=True),
    ),
    "background": (
        Term("background", "background"),
        Term("background, lagged", "background", is_tendency=True),
    ),
}
"""Of each input. The first is the input itself."""


def remembered(
    term: Term, times: np.ndarray, series: np.ndarray, coriolis: np.ndarray
) -> np.ndarray:
    """A term with a memory, exactly for a forcing that is linear between `times`.

    Args:
        term: Which.
        times: (time,), rising, in seconds.
        series: (time, ...): the input. Before the first time it is taken as steady.
        coriolis: (...), in 1 / s.

    Returns:
        (time, ...), in the input's units.
    """
    forcing = series * np.abs(series) / FORCING.usual_wind if term.turns else series
    rate = term.rate(coriolis)
    balanced = forcing * (np.abs(rate) / rate)  # where a steady forcing would take it
    found = balanced.astype(series.dtype)
    for n, interval in enumerate(np.diff(times)):
        decay = np.exp(-rate * interval)
        behind = (balanced[n + 1] - balanced[n]) / (rate * interval)
        found[n + 1] = balanced[n + 1] - behind + decay * (found[n] - balanced[n] + behind)
    return found
