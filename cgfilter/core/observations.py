"""A record of the observed variables, and its division into steps."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.tensors import ArrayLike, as_floating, seeded


class Observations:
    """Values (time, *batch, observed) at increasing times (time,). NaN marks a missing value.

    Times may be uneven. They are kept in float64 on the host, whatever the values' device.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self.times = torch.as_tensor(times, dtype=torch.float64, device="cpu")
        self.values = as_floating(values)
        if self.times.ndim != 1 or len(self.times) == 0:
            raise InputError(f"times must have shape (time,), not {tuple(self.times.shape)}.")
        if self.values.ndim < 2 or len(self.values) != len(self.times) or not self.values.numel():
            raise InputError(
                f"values must have shape ({len(self.times)}, *batch, observed) to match the times, "
                f"not {tuple(self.values.shape)}. For one variable use values[:, None]."
            )
        if not bool(self.times.isfinite().all() & (self.times.diff() > 0).all()):
            raise InputError("times must be finite and strictly increasing; sort them first.")
        if bool(self.values.isinf().any()):
            raise InputError("The observations hold infinity. Mark a missing value with NaN.")

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, times: slice | Tensor) -> "Observations":
        """The record at a slice or mask of its times."""
        return Observations(self.times[times], self.values[times])


@dataclass(frozen=True, eq=False, slots=True)
class Step:
    """The observed variables `before` and `after` the time step from `time` to `end`.

    Both are (*batch, observed), with NaN for a missing value.
    """

    time: float
    end: float
    dt: float
    before: Tensor
    after: Tensor
    complete: bool = True
    """Nothing is missing at either end."""
    steady: bool = True
    """As long as the step before it, with the same values missing at both ends."""
    index: int = 0
    """The number of steps before it."""

    def generator(self, seed: int) -> torch.Generator:
        """Random numbers that depend on `seed` and `index` alone, as a resumed run needs."""
        return seeded(self.before, seed, self.index)


def split_steps(
    times: list[float], values: Tensor, previous_dt: float = 0.0, first: int = 0
) -> list[Step]:
    """The steps between consecutive rows, with one look at the device for all of them."""
    missing = values.isnan().flatten(1)
    gaps = missing.any(1).tolist()
    changes = (missing[1:] != missing[:-1]).any(1).tolist()
    rows, steps = values.unbind(), []
    for n, changed in enumerate(changes):
        dt = times[n + 1] - times[n]
        # Equal steps differ in their last digits; giving them one value lets tables be reused.
        same = math.isclose(dt, previous_dt, rel_tol=1e-9, abs_tol=4 * math.ulp(times[n + 1]))
        # Times that were once float32 jitter more, yet are no reason to refresh a covariance.
        steady = math.isclose(dt, previous_dt, rel_tol=1e-2) and not changed
        previous_dt = previous_dt if same else dt
        complete = not (gaps[n] or gaps[n + 1])
        steps.append(
            Step(
                times[n],
                times[n + 1],
                previous_dt,
                rows[n],
                rows[n + 1],
                complete,
                steady,
                first + n,
            )
        )
    return steps
