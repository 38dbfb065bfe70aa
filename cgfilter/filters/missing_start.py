"""The wide Gaussian from which particles start a variable that is missing at the first time.

It must cover the true value, yet every factor by which it is too wide costs as many particles
when the variable is first seen. So it is taken from the record where there is one.
"""

import torch
from torch import Tensor

from cgfilter.core.filter import Prior
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.observations import Observations
from cgfilter.core.tensors import align, like

_WIDENING = 3.0  # on a typical size, so that the law is nearly flat across that
_NEIGHBOURS = 10  # later values that show how far a variable moves; more would add its trend
_FEWEST = 2  # a single neighbour may lie close by chance


def blind_deviation(first: Tensor, prior: Gaussian) -> Tensor:
    """The standard deviation without later values, (*batch, 1), from all the sizes at hand."""
    observed = first.abs().nan_to_num().amax(-1, keepdim=True)
    hidden = (prior.mean.abs().square() + prior.variance).sqrt().amax(-1, keepdim=True)
    return _WIDENING * torch.maximum(observed, like(hidden.detach(), first)).clamp(min=1)


def with_first_guess(record: Observations, prior: Prior) -> Observations:
    """`record`, with a guess and its error for each missing first value that is seen later."""
    if not isinstance(record, Observations) or not isinstance(prior, Gaussian):
        return record  # the filter says what is wrong
    values = record.values
    seen = ~values.isnan()
    wanted = ~seen[0] & seen.any(0)
    if not bool(wanted.any()):
        return record
    error = torch.zeros_like(values.real) if record.error is None else record.error.clone()
    elapsed = like(record.times - record.times[0], values).view(-1, *(1,) * (values.ndim - 1))

    sightings = seen.cumsum(0)  # the number of each variable's values up to each time
    earliest = seen & (sightings == 1)
    neighbours = seen & (sightings > 1) & (sightings <= 1 + _NEIGHBOURS)
    count = neighbours.sum(0)
    guess = torch.where(earliest, values, 0).sum(0)
    mean_square = torch.where(neighbours, (values - guess).abs().square(), 0).sum(0) / count
    # Over a wait that is longer than the neighbours span, it moves farther, as a random walk does.
    wait = (elapsed * earliest).sum(0)
    span = (elapsed * neighbours).amax(0) - wait
    guess_error = (error * earliest).sum(0)
    variance = mean_square * (wait / span).clamp(min=1) + guess_error.square()

    aligned, _ = align(values[0], prior.mean)
    blind = like(blind_deviation(aligned, prior).max(), values)
    is_measured = (count >= _FEWEST) & (variance > 0)
    deviation = torch.where(is_measured, _WIDENING * variance.sqrt(), blind)
    error[0] = torch.where(wanted, deviation, error[0])
    first = torch.where(wanted, guess, values[0])
    guessed = Observations(record.times, torch.cat([first[None], values[1:]]), error)
    guessed.dated = record.dated
    return guessed
