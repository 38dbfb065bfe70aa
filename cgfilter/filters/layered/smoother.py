"""Smoothing along a pass whose covariance is held for several steps at a time.

Each step back is that of `core/kalman/smoother.py`. A row that was filtered with its own draws of
both noises comes out as a path of the posterior.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.kalman.smoother import smoothing_gain
from cgfilter.core.tensors import like
from cgfilter.models.derived.basis import applied


class TakenStep(NamedTuple):
    """One step of a filter's pass, from one time to the next. Vectors are rows, (row, n)."""

    analysis: Tensor
    """At its start."""
    forecast: Tensor
    """At its end, with any draw of the noise."""
    covariance: Tensor
    """R+, of `analysis`. Steps that hold it share the one tensor."""
    propagator: Tensor
    noise: Tensor


def smoothed(steps: Sequence[TakenStep], last: Tensor, state: Tensor) -> Tensor:
    """The rows at each time, (time, row, n), given the `last` ones at the end of these `steps`.

    A `state` of the model gives the precision that is needed.
    """
    result = [last]
    for _, group in groupby(reversed(steps), lambda step: id(step.covariance)):
        held = list(group)
        gain = _gain(held[0], len(held) * len(last), state)
        for step in held:
            result.append(step.analysis + gain(result[-1] - step.forecast))
    return torch.stack(result[::-1])


def _gain(step: TakenStep, rows: int, state: Tensor) -> Callable[[Tensor], Tensor]:
    """The product with G = R+ F^T R'^-1, for so many `rows` in all."""
    analysis, propagator = step.covariance, step.propagator
    forecast = linalg.sandwich(propagator, analysis) + step.noise
    if rows >= len(analysis):  # forming G then costs less than it saves
        gain = smoothing_gain(analysis, propagator, forecast)
        return partial(applied, matrix=like(gain.T, state).contiguous())
    root = linalg.root(forecast)
    return lambda surprise: torch.cholesky_solve(surprise.T, root).T @ propagator @ analysis
