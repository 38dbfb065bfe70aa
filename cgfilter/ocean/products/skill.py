"""How well the velocities of held-out drifters are predicted, beside the plainest alternatives."""

from typing import TypedDict

import numpy as np
import pandas as pd

NINETY = 1.6449
"""Standard deviations that hold 90% of a Gaussian."""
SUFFIXES = ("", "_predicted", "_std", "_others", "_nearest")
"""Of the columns u and v of held-out legs: as observed, as predicted, that prediction's standard
deviation, the mean of the other buoys, and the nearest of them."""


class Skill(TypedDict):
    """The scores of this many held-out `velocities`. The error is in m/s."""

    velocities: int
    skill: float | None
    others_mean_skill: float | None
    nearest_skill: float | None
    rmse: float
    nearest_rmse: float | None
    coverage_90: float


def skill(held_out: pd.DataFrame) -> Skill:
    """Score a table of held-out legs, which has u and v with each of the `SUFFIXES`.

    A skill is one minus the squared error over the variance. All skills are over the same rows:
    those with another tracer at that time, if there are any.
    """
    paired = held_out.dropna()
    held_out = paired if len(paired) else held_out
    observed, predicted, deviation, others, nearest = (
        held_out[[f"u{suffix}", f"v{suffix}"]].to_numpy() for suffix in SUFFIXES
    )
    variance = np.mean((observed - observed.mean(0)) ** 2)

    def explained(guess: np.ndarray) -> float | None:
        error = np.mean((observed - guess) ** 2)
        return float(1 - error / variance) if variance > 0 and np.isfinite(error) else None

    return {
        "velocities": len(held_out),
        "skill": explained(predicted),
        "others_mean_skill": explained(others),
        "nearest_skill": explained(nearest),
        "rmse": float(np.sqrt(np.mean((observed - predicted) ** 2))),
        "nearest_rmse": float(np.sqrt(np.mean((observed - nearest) ** 2))) if len(paired) else None,
        "coverage_90": float(np.mean(np.abs(observed - predicted) < NINETY * deviation)),
    }
