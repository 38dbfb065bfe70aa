"""What a filter gives back: one estimate for each time, and a record of them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, NumericalError, require_count
from cgfilter.core.gaussian import Distribution

_DISTRIBUTION_BYTES = 2**28
_RECORD_BYTES = 2**32


@dataclass(frozen=True, eq=False)
class Estimate:
    """The posterior at the time with this `index`, counted from the start of the record."""

    index: int
    time: float
    distribution: Distribution

    @property
    def mean(self) -> Tensor:
        """(*batch, hidden)"""
        return self.distribution.mean

    @property
    def variance(self) -> Tensor:
        """(*batch, hidden)"""
        return self.distribution.variance


@dataclass(frozen=True, eq=False)
class Posterior:
    """`mean` and `variance` (time, *batch, hidden) at the kept `times` (time,)."""

    times: Tensor
    mean: Tensor
    variance: Tensor
    _distributions: dict[int, Distribution] = field(repr=False)

    def __len__(self) -> int:
        return len(self.times)

    def at(self, index: int) -> Distribution:
        """The whole distribution at `times[index]`: a `Gaussian` or a `GaussianMixture`.

        All are kept while they fit in 256 MB. Beyond that only the last is.
        """
        position = range(len(self))[index]
        if position not in self._distributions:
            raise InputError(
                "The distributions of this run were too large to keep, all but the last. Run with "
                "a larger `every`, or pass a `callback` to see each as it comes."
            )
        return self._distributions[position]


def require_room(times: int, every: int, bytes_each: int) -> None:
    """Refuse a result of more than 4 GB before any of it is computed."""
    size = -(-times // require_count("every", every)) * bytes_each
    if size > _RECORD_BYTES:
        raise InputError(
            f"The result would take {size / 2**30:.1f} GB, and the limit is 4. Keep fewer times "
            f"with every={every * -(-size // _RECORD_BYTES)} or more."
        )


class Recorder:
    """Gathers every `every`-th estimate, in any order, into a `Posterior`.

    `callback` sees them all.
    """

    def __init__(self, every: int, callback: Callable[[Estimate], object] | None = None) -> None:
        self._every, self._callback = every, callback
        self._rows: dict[int, tuple[float, Tensor, Tensor]] = {}
        self._distributions: dict[int, Distribution] = {}
        self._counted: set[int] = set()
        self._bytes = 0

    def __call__(self, estimate: Estimate) -> None:
        if self._callback is not None:
            self._callback(estimate)
        position, skipped = divmod(estimate.index, self._every)
        if skipped:
            return
        # A variance may be a view of a whole covariance, which it must not keep alive.
        self._rows[position] = (estimate.time, estimate.mean, estimate.variance.clone())
        self._distributions[position] = estimate.distribution
        if self._bytes <= _DISTRIBUTION_BYTES:
            self._count(estimate.distribution)
        if self._bytes > _DISTRIBUTION_BYTES:
            last = max(self._distributions)
            self._distributions = {last: self._distributions[last]}

    def _count(self, distribution: Distribution) -> None:
        members = distribution.components
        self._bytes += members.mean.nbytes
        for tensor in members.matrix.tensors():
            if id(tensor) not in self._counted:
                self._counted.add(id(tensor))
                self._bytes += tensor.nbytes

    def result(self) -> Posterior:
        """All that was gathered, in order of time."""
        times, means, variances = zip(*(self._rows[n] for n in sorted(self._rows)), strict=True)
        mean, variance = torch.stack(means), torch.stack(variances)
        if not bool(mean.isfinite().all() & variance.isfinite().all()):
            raise NumericalError("The posterior is not finite. Use float64 or a smaller time step.")
        clock = torch.tensor(times, dtype=torch.float64, device="cpu")
        return Posterior(clock, mean, variance, self._distributions)
