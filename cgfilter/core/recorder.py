"""Gathering estimates into a `Posterior`, in bounded memory."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.errors import InputError, NumericalError, require_count
from cgfilter.core.gaussian import Distribution, Gaussian
from cgfilter.core.linalg.matrices import Dense
from cgfilter.core.posterior import Estimate, Posterior

if TYPE_CHECKING:
    from cgfilter.core.filter import FilterState

_DISTRIBUTION_BYTES = 2**28
_RECORD_BYTES = 2**32


def require_room(times: int, every: int, bytes_each: int) -> None:
    """Refuse a result of more than 4 GB before any of it is computed."""
    size = -(-times // require_count("every", every)) * bytes_each
    if size > _RECORD_BYTES:
        raise InputError(
            f"The result would take {size / 2**30:.1f} GB, and the limit is 4. Keep fewer times "
            f"with every={every * -(-size // _RECORD_BYTES)} or more."
        )


def rows(stacked: Gaussian) -> Iterator[Gaussian]:
    """The Gaussians along the first axis of one with a dense covariance."""
    pairs = zip(stacked.mean.unbind(), stacked.matrix.dense().unbind(), strict=True)
    return (Gaussian(mean, Dense(covariance)) for mean, covariance in pairs)


def estimates(first: int, times: Tensor, stacked: Gaussian) -> Iterator[Estimate]:
    """`rows` as the estimates at these `times`, from that with the index `first`."""
    return map(Estimate, range(first, first + len(times)), times.tolist(), rows(stacked))


class Distributions:
    """Distributions by their position, while they fit; and always the last."""

    def __init__(self) -> None:
        self._single: dict[int, Distribution] = {}
        self._stacked: dict[int, Gaussian] = {}
        self._counted: set[int] = set()
        self._bytes = 0

    def add(self, position: int, law: Distribution) -> None:
        self._single[position] = law
        self._count(law.components)

    def add_rows(self, position: int, stacked: Gaussian) -> None:
        self._stacked[position] = stacked
        last = Gaussian(stacked.mean[-1].clone(), Dense(stacked.matrix.dense()[-1].clone()))
        self._single[position + len(stacked.mean) - 1] = last
        self._count(stacked)

    def _count(self, law: Gaussian) -> None:
        if self._bytes <= _DISTRIBUTION_BYTES:
            new = [tensor for tensor in law.matrix.tensors() if id(tensor) not in self._counted]
            self._counted.update(map(id, new))
            self._bytes += law.mean.nbytes + sum(tensor.nbytes for tensor in new)
        if self._bytes > _DISTRIBUTION_BYTES:
            last = max(self._single)
            self._single, self._stacked = {last: self._single[last]}, {}

    def get(self, position: int) -> Distribution | None:
        if position in self._single or not self._stacked:
            return self._single.get(position)
        starts = sorted(self._stacked)
        start = starts[bisect_right(starts, position) - 1]
        law, row = self._stacked[start], position - start
        return Gaussian(law.mean[row], Dense(law.matrix.dense()[row]))


class Recorder:
    """Gathers every `every`-th estimate, in any order, into a `Posterior`.

    `callback` sees them all.
    """

    def __init__(self, every: int, callback: Callable[[Estimate], object] | None = None) -> None:
        self._every, self._callback = every, callback
        self._rows: dict[int, tuple[np.ndarray, Tensor, Tensor]] = {}
        self._distributions = Distributions()

    def __call__(self, estimate: Estimate) -> None:
        if self._callback is not None:
            self._callback(estimate)
        position, skipped = divmod(estimate.index, self._every)
        if not skipped:
            # A variance may be a view of a whole covariance, which it must not keep alive.
            variance = estimate.variance.clone()
            self._rows[position] = (np.array([estimate.time]), estimate.mean[None], variance[None])
            self._distributions.add(position, estimate.distribution)

    def extend(self, first: int, times: Tensor, stacked: Gaussian, backward: bool = False) -> None:
        """Many `estimates` at once. With `backward`, the callback sees the last first."""
        if self._callback is not None:
            for estimate in list(estimates(first, times, stacked))[:: -1 if backward else 1]:
                self._callback(estimate)
        kept = slice(-first % self._every, None, self._every)
        if len(times := times[kept]):
            law = stacked
            if self._every > 1:  # copies, which let the rest be freed
                covariance = Dense(stacked.matrix.dense()[kept].clone())
                law = Gaussian(stacked.mean[kept].clone(), covariance)
            position = -(-first // self._every)
            self._rows[position] = (times.numpy(), law.mean, law.variance.clone())
            self._distributions.add_rows(position, law)

    def result(self, state: "FilterState | None" = None, dated: bool = False) -> Posterior:
        """All that was gathered, in order of time."""
        times, means, variances = zip(*(self._rows[n] for n in sorted(self._rows)), strict=True)
        mean, variance = torch.cat(means), torch.cat(variances)
        if not bool(mean.isfinite().all() & variance.isfinite().all()):
            raise NumericalError("The posterior is not finite. Use float64 or a smaller time step.")
        clock = torch.from_numpy(np.concatenate(times))
        return Posterior(clock, mean, variance, self._distributions, state, dated)


def emit_all(
    callback: Callable[[Estimate], object], first: int, times: Tensor, stacked: Gaussian
) -> None:
    """Give `callback` these `estimates`: all at once, if it is a `Recorder`."""
    if isinstance(callback, Recorder):
        callback.extend(first, times, stacked)
    else:
        for estimate in estimates(first, times, stacked):
            callback(estimate)
