"""What each observation sees of a step: exact increments, gaps, and values with errors.

Where every value is present and exact, the state is x and the observation is du1. Otherwise the
state is (x, d), where d is the displacement of each observed variable from the value last seen:

    y = d + du1 + error,    d' = -error where a value is seen, and d + du1 where it is not.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.kalman.exact.integration import Change
from cgfilter.core.kalman.exact.recursion import LinearSteps


class Sighted(NamedTuple):
    """The real observations at the end of each step. Every field is (time, batch, observed)."""

    increments: Tensor
    """Since each variable was last seen."""
    present: Tensor | None = None
    """1 where the increment counts and 0 elsewhere. None if it does everywhere."""
    bridged: Tensor | None = None
    """1 where the displacement is carried on. None if the state has no displacement."""
    errors: Tensor | None = None
    """The standard deviations of the values. None if they are exact."""

    def log_constant(self) -> Tensor | float:
        """What the filter's log-densities leave out, (time, batch)."""
        count = self.increments.shape[-1] if self.present is None else self.present.sum(-1)
        return count * (-math.log(2 * math.pi) / 2)


def since_last_seen(change: Change) -> Change:
    """`change` as the law of (d + du1, dx), given (x, d, 1)."""
    mean, hidden, observed = change.mean, change.hidden, change.observed
    if mean.shape[-1] == hidden + 1:  # the drifts do not depend on d
        unused = mean.new_zeros((*mean.shape[:-1], observed))
        mean = torch.cat([mean[..., :hidden], unused, mean[..., hidden:]], -1)
    carried = torch.nn.functional.pad(linalg.identity(mean[..., :observed]), (hidden, 1, 0, hidden))
    return change._replace(mean=mean + carried)


def linear_steps(change: Change, sighted: Sighted) -> LinearSteps:
    """The steps of the filter. Where displacements are `bridged`, `change` is `since_last_seen`."""
    increments, present, bridged, errors = sighted
    if present is None:
        return LinearSteps(change.mean, change.covariance, increments)
    mean, noise, observed = change
    pad, joint = torch.nn.functional.pad, mean.shape[-2]
    counted = pad(present, (0, change.hidden), value=1.0)
    if bridged is not None:  # the rows of d' start as a copy of those of y
        rows = torch.arange(joint + observed, device=mean.device) % joint
        mean, noise = mean[..., rows, :], noise[..., rows[:, None], rows]
        counted = torch.cat([counted, bridged], -1)
    mean = mean * counted[..., None]
    noise = noise * (counted[..., None] * counted[..., None, :])
    # A missing value becomes a zero, seen with unit noise, that says nothing about the state.
    noise = noise + pad(1 - present, (0, noise.shape[-1] - observed)).diag_embed()
    if bridged is not None:  # from d' to d' - d
        mean = mean - pad(linalg.identity(present), (change.hidden, 1, joint, 0))
    if errors is not None:
        own = (errors * present).diag_embed()
        loading = torch.cat([pad(own, (0, 0, 0, change.hidden)), -own], -2)
        noise = noise + loading @ loading.mT
    return LinearSteps(mean, noise, increments * present)
