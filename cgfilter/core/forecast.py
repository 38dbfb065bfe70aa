"""The times of a forecast."""

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.inputs import ArrayLike
from cgfilter.core.simulation import time_grid

_MOST_STEPS = 10**7


def forecast_steps(now: float, dt: float, times: ArrayLike) -> tuple[Tensor, list[int]]:
    """A grid after `now` with steps no longer than `dt`, and how many steps reach each of `times`.

    With `dt` zero, the grid is `times` itself.
    """
    ends = time_grid(times).times
    if ends[0] <= now:
        raise InputError(f"The forecast's times must be after the last observation, at t={now:g}.")
    starts = torch.nn.functional.pad(ends[:-1], (1, 0), value=now)
    parts = ((ends - starts) / (dt or torch.inf) - 1e-3).ceil().clamp(min=1)
    if parts.sum() > _MOST_STEPS:
        raise InputError(f"A forecast is limited to {_MOST_STEPS:,} steps, here of {dt:g} each.")
    counts = parts.long()
    reached = counts.cumsum(0)
    left = reached.repeat_interleave(counts) - torch.arange(1, int(reached[-1]) + 1, device="cpu")
    lengths = ((ends - starts) / parts).repeat_interleave(counts)
    return ends.repeat_interleave(counts) - left * lengths, reached.tolist()
