"""How each kind of buoy answers to the wind and a background: what a calibration stores of it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cgfilter.core.storable import storable
from cgfilter.io.units import HOUR
from cgfilter.ocean.model.forcing.terms import STEADY, TERMS, Term

_COLUMNS = ["input", "kind", "gain", "gain_std", "angle", "lag"]
_SIGNIFICANT = 2  # standard errors, which a gain must exceed for its lag to mean something


@storable("ocean_response")
@dataclass(frozen=True, eq=False)
class Response:
    """The mean velocity u + i v of a buoy of kind k is the sum over the terms g_j of c_kj g_j.

    The coefficients c are complex, so each has a size and an angle. In the arrays the last kind is
    the current itself, and a row of coefficients is (Re c_0, Im c_0, Re c_1, ...).
    """

    inputs: list[str]
    kinds: list[str]
    mean: np.ndarray
    """(kind + 1, 2 term)"""
    covariance: np.ndarray
    """(kind + 1, 2 term, 2 term)"""
    variance: np.ndarray
    """(kind + 1, input): of one component of what each input adds, over the record."""
    lifetime: np.ndarray
    """(input,), in seconds."""
    coriolis: float
    """Amid the tracks, in 1 / s."""

    @property
    def terms(self) -> list[Term]:
        """In the order of the coefficients."""
        return terms_of(self.inputs)

    def velocity(self, terms: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        """The mean velocity that the inputs give.

        Args:
            terms: (..., term), complex: the values of `self.terms`.
            kinds: (...): indices into `self.kinds`, or -1 for the current.

        Returns:
            (..., 2) in m/s, along the plane's axes.
        """
        return (design(terms) @ self.mean[kinds][..., None])[..., 0]

    def table(self) -> pd.DataFrame:
        """A row for each input and kind of buoy. The kind "" is the current of the maps.

        Returns:
            `gain`, the speed that a steady input gives over its own, with its error `gain_std`;
            `angle`, in degrees clockwise from the input; and `lag`, the mean delay in hours, which
            is NaN where the gain is under twice its error.
        """
        rows = []
        moments = np.array([term.moments(self.coriolis) for term in self.terms], complex).T
        # A buoy with no type is of the kind "" too, and gets no row of its own.
        kinds = [(-1, ""), *((n, kind) for n, kind in enumerate(self.kinds) if kind)]
        for name in self.inputs:
            of_input = np.array([term.input == name for term in self.terms])
            # The moments of the whole response are linear in the coefficients.
            to_gain, to_delay = design(moments * of_input)
            for n, kind in kinds:
                gain = complex(*(to_gain @ self.mean[n]))
                delay = complex(*(to_delay @ self.mean[n]))
                error = np.sqrt(np.trace(to_gain @ self.covariance[n] @ to_gain.T) / 2)
                lag = (delay / gain).real / HOUR if abs(gain) > _SIGNIFICANT * error else np.nan
                rows.append([name, kind, abs(gain), error, -np.angle(gain, deg=True), lag])
        return pd.DataFrame(rows, columns=_COLUMNS)


def terms_of(inputs: list[str]) -> list[Term]:
    """The steady term, and then those of each input."""
    return [STEADY, *(term for name in inputs for term in TERMS[name])]


def design(terms: np.ndarray) -> np.ndarray:
    """From complex (..., term) to the real matrices (..., 2, 2 term) that multiply by them."""
    columns = np.stack([terms, 1j * terms], -1).reshape(*terms.shape[:-1], -1)
    return np.stack([columns.real, columns.imag], -2)
