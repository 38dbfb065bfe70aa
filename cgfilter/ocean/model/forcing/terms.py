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

    input: str
    """The key of `TERMS` that it belongs to."""
    memory: float = 0.0
    """In seconds; 0 for a term that does not depend on the past."""
    turns: bool = False
    """Whether it is a slab, which is driven by the stress."""
    is_tendency: bool = False
    """Whether it is the input an hour earlier less the input now, to first order."""

    def rate(self, coriolis: np.ndarray | float) -> np.ndarray | complex:
        """Of a term with a memory, in 1 / s."""
        return 1 / self.memory + 1j * coriolis * self.turns

    def moments(self, coriolis: float) -> tuple[complex, complex]:
        """The integrals of h(t) and of t h(t), where h is its response to an impulse.

        The first is its gain for a steady input, and the second over the first is its mean delay.
        With a memory, h(t) = |rate| exp(-rate t).
        """
        if self.is_tendency:
            return 0, HOUR
        if not self.memory:
            return 1, 0
        rate = complex(self.rate(coriolis))
        return abs(rate) / rate, abs(rate) / rate**2


STEADY = Term("")
"""The constant 1, whose coefficient is a mean flow."""

TERMS = {
    "wind": (
        Term("wind"),
        Term("wind", FORCING.wind_memory),
        *(Term("wind", memory, turns=True) for memory in FORCING.slab_memories),
    ),
    "background": (Term("background"), Term("background", is_tendency=True)),
}
"""Of each input, starting with the input itself. A stored `Response` has its coefficients in this
order, so the order is part of the file format."""


def filtered(term: Term, times: np.ndarray, series: np.ndarray, coriolis: np.ndarray) -> np.ndarray:
    """A term with a memory, exactly for a forcing that is linear between `times`.

    The term relaxes to the equilibrium e = forcing |rate| / rate. While e changes at a steady pace,
    g trails it by lag = (de/dt) / rate, and any departure from that dies away:

        g(t + dt) = e(t + dt) - lag + exp(-rate dt) (g(t) - e(t) + lag).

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
    equilibrium = forcing * (np.abs(rate) / rate)
    values = equilibrium.astype(series.dtype)
    for n, interval in enumerate(np.diff(times)):
        lag = (equilibrium[n + 1] - equilibrium[n]) / (rate * interval)
        transient = values[n] - equilibrium[n] + lag
        values[n + 1] = equilibrium[n + 1] - lag + np.exp(-rate * interval) * transient
    return values
