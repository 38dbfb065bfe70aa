"""What a provider says of each fix: that it is bad, or how accurate it is."""

import re

import numpy as np
import pandas as pd

from cgfilter.io.tracks import cells

# Metres along one axis. Argos states bounds for classes 3, 2 and 1, and none for the others, whose
# values here only put them in their usual order. G is a GPS fix that Argos relayed.
_ARGOS_ERRORS = {"G": 30.0, "3": 250.0, "2": 500.0, "1": 1500.0, "0": 4e3, "A": 4e3, "B": 8e3}
_ARGOS_NUMBERS = {"-1": "A", "-2": "B", "-3": "Z", "-9": "Z"}


def argos_classes(column: pd.Series, name: str) -> np.ndarray | None:
    """Each row's Argos location class, or ""; None if the column holds something else.

    Digits alone could be any kind of flag, so they count only under a name that Argos uses.
    """
    codes, texts = cells.distinct(column)
    texts = texts.mask(cells.is_missing(texts), "").str.upper()
    texts = texts.str.replace(r"^L?C? ?(?=.)|\.0$", "", regex=True).replace(_ARGOS_NUMBERS)
    if not texts.isin([*_ARGOS_ERRORS, "Z", ""]).all():
        return None
    named = re.search(r"(?i)argos|^l[cq]$|(loc|pos|fix).*class|loc.*qual", name.strip())
    mixed = texts.isin(["A", "B", "Z"]).any() and texts.isin(["1", "2", "3"]).any()
    return texts.to_numpy(object)[codes] if named or mixed else None


def argos_errors(column: pd.Series, name: str) -> np.ndarray | None:
    """The error in metres that goes with each row's Argos class; None if they are no classes."""
    classes = argos_classes(column, name)
    return None if classes is None else pd.Series(classes).map(_ARGOS_ERRORS).to_numpy(float)
