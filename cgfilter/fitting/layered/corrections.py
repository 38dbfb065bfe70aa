"""A layer's weight, gain and spread, by least squares against the truth of a held-out stretch.

The stretch is short, so each is drawn towards 1, which changes nothing. A correction c whose
standard error is s becomes c - (k s)^2 / c, or nothing if |c| < k s.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.filters.layered.report import LayerAllowance

_BLOCKS = 8  # of the stretch, whose scatter gives a standard error
_STANDARD_ERRORS = 1.5  # k: sampling error alone exceeds it about one time in six


class LayerSeries(NamedTuple):
    """One layer over the stretch, as departures from the time mean. All are (time, entry)."""

    truth: Tensor
    first: Tensor
    """The first step's mean."""
    own: Tensor
    """That of the step which reports this layer."""
    variance: Tensor
    """As the filter states it."""


def layer_allowance(series: LayerSeries, observed: Tensor, least_error: float) -> LayerAllowance:
    """The allowance that fits `series`. Entries that were seen exactly do not count.

    Args:
        series: Of a filter that has no allowances yet.
        observed: Whether anything was seen at each time, (time,).
        least_error: A floor on every standard error, since blocks that are shorter than the
            layer's memory agree too well.
    """
    uncertain = series.variance > 0
    if not bool(uncertain.any()):
        return LayerAllowance()
    truth, first, own = (values * uncertain for values in series[:3])

    weight = _share(truth - first, own - first, least_error)
    mean = torch.lerp(first, own, weight)
    gain = _share(truth, mean, least_error)
    squared_errors = (truth - gain * mean).square()
    at_observations, in_gaps = (
        _spread(squared_errors[times], series.variance[times], least_error)
        for times in (observed, ~observed)
    )
    return LayerAllowance(weight, gain, at_observations or 1.0, in_gaps)


def block_means(series: Tensor) -> Tensor:
    """The mean of (time, ...) in each of a few consecutive blocks of time."""
    return torch.stack([block.mean() for block in series.tensor_split(_BLOCKS)])


def standard_error(blocks: Tensor) -> float:
    """Of the mean of `block_means`."""
    return float(blocks.std()) / math.sqrt(len(blocks))


def _ratio(numerator: Tensor, denominator: Tensor) -> tuple[float, float]:
    """Of the means of two series, with its standard error by the delta method."""
    above, below = block_means(numerator), block_means(denominator)
    ratio = float(above.mean() / below.mean())
    return ratio, standard_error((above - ratio * below) / below.mean())


def _share(target: Tensor, direction: Tensor, least_error: float) -> float:
    """The multiple of `direction` that is nearest to `target`, if that is clearly below one."""
    if not bool(direction.any()):
        return 1.0
    share, error = _ratio(target * direction, direction.square())
    shortfall = _significant_part(1 - share, max(error, least_error))
    return min(1.0, max(0.0, 1 - shortfall))


def _spread(squared_errors: Tensor, variance: Tensor, least_error: float) -> float | None:
    """The root of the mean squared error over the mean `variance`, if that can be told."""
    if len(variance) < _BLOCKS or not bool(variance.any() & squared_errors.any()):
        return None
    ratio, error = _ratio(squared_errors, variance)
    log_ratio = _significant_part(math.log(ratio), max(error / ratio, least_error))
    return math.exp(log_ratio / 2)


def _significant_part(correction: float, error: float) -> float:
    threshold = _STANDARD_ERRORS * error
    return correction - threshold**2 / correction if abs(correction) > threshold else 0.0
