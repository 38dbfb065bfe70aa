"""A model's history, cut into the segments that are fitted and a stretch that is held out."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cgfilter.core.tensors import to_real

_FITTED_NUMBERS = 2**25  # of a longer history, evenly spread segments with this many in all
_FEWEST_SEGMENTS = 32  # of such a history


@dataclass(frozen=True, eq=False)
class History:
    """`states` (time, run, size), every `dt` from the time `start`."""

    states: Tensor
    dt: float
    start: float
    longest_trial: int
    """The most steps to hold out."""

    @property
    def _holds_out_a_run(self) -> bool:
        """Of many short runs, a quarter of one would be too short to try a filter on."""
        return self.states.shape[1] >= 4 and len(self.states) < 4 * self.longest_trial

    @property
    def trial_start(self) -> int:
        """The index of the first time of `trial`."""
        available = len(self.states) // (1 if self._holds_out_a_run else 4)
        return len(self.states) - min(available, self.longest_trial)

    @property
    def trial(self) -> Tensor:
        """The end of the last run, (time, size), which no fit sees."""
        return self.states[self.trial_start :, -1]

    @cached_property
    def segments(self) -> tuple[Tensor, Tensor]:
        """The states that are fitted, (segment, step, size), and their times (segment, step)."""
        fitted = self.states[:, :-1] if self._holds_out_a_run else self.states[: self.trial_start]
        steps, runs = fitted.shape[:2]
        rows = _FITTED_NUMBERS // to_real(fitted[0, 0]).numel()
        length = steps if steps * runs <= rows else min(steps, rows // _FEWEST_SEGMENTS)
        in_a_run = steps // length
        count = min(runs * in_a_run, rows // length)
        chosen = torch.linspace(0, runs * in_a_run - 1, count, device="cpu").round().long()
        index = (chosen % in_a_run * length)[:, None] + torch.arange(length, device="cpu")
        return fitted[index, (chosen // in_a_run)[:, None]], self.start + self.dt * index.double()
