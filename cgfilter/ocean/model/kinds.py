"""The kinds of buoy that a fit tells apart."""

from typing import NamedTuple

import numpy as np

from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey, kind_indices
from cgfilter.ocean.model.constants import FITTING


class Kinds(NamedTuple):
    """The types of buoy in a record. The arrays are empty if all the buoys are alike."""

    names: list[str]
    shares: np.ndarray
    """(kind,): the weight of each in the current, which is what the average drogued buoy feels."""
    undrogued: np.ndarray
    """(kind,) bool: those that have lost their drogues, if others have not."""

    @classmethod
    def of(cls, area: Survey, legs: BuoyLegs, names: list[str] | None = None) -> "Kinds":
        """The commonest kinds among `legs`, or else those of `names`."""
        types = area.types[legs.tracer]
        if names is None:
            found, counts = np.unique(types, return_counts=True)
            common = found[np.argsort(-counts, kind="stable")[: FITTING.most_kinds]]
            names = [str(name) for name in common] if len(found) > 1 else []
        kind = kind_indices(area.types, names)[legs.tracer]
        of_kind = kind == np.arange(len(names))[:, None]  # (kind, leg)
        drogued_legs = (of_kind & following_the_current(area, legs)).sum(1)
        shares = drogued_legs / max(1, drogued_legs.sum())
        return cls(names, shares, undrogued=of_kind.any(1) & (drogued_legs == 0))


def following_the_current(area: Survey, legs: BuoyLegs) -> np.ndarray:
    """(leg,) bool: those whose buoys still have their drogues, or all if none has."""
    drogued = ~area.undrogued[legs.tracer]
    return drogued | ~drogued.any()
