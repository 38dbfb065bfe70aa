"""How well the velocities of held-out drifters are predicted, beside the plainest alternative."""

from typing import Any

import numpy as np
import pandas as pd

_NINETY = 1.6449  # standard deviations that hold 90% of a Gaussian


def skill(held: pd.DataFrame) -> dict[str, Any]:
    """From rows with u and v, and each with the endings _predicted, _std and _others.

    A skill is one minus the squared error over the variance. Both skills are over the same rows:
    those with another tracer at that time, if there are any.
    """
    paired = held.dropna()
    held = paired if len(paired) else held
    observed, predicted, deviation, others = (
        held[[f"u{ending}", f"v{ending}"]].to_numpy()
        for ending in ("", "_predicted", "_std", "_others")
    )
    variance = np.mean((observed - observed.mean(0)) ** 2)

    def explained(guess: np.ndarray) -> float | None:
        error = np.mean((observed - guess) ** 2)
        return float(1 - error / variance) if variance > 0 and np.isfinite(error) else None

    return {
        "velocities": len(held),
        "skill": explained(predicted),
        "others_mean_skill": explained(others),
        "rmse": float(np.sqrt(np.mean((observed - predicted) ** 2))),
        "coverage_90": float(np.mean(np.abs(observed - predicted) < _NINETY * deviation)),
    }
