"""What a filter gives back: one estimate for each time, and a record of them."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from cgfilter.core.errors import InputError, NumericalError, require_count
from cgfilter.core.gaussian import Distribution, Gaussian
from cgfilter.core.inputs import ArrayLike, as_floating
from cgfilter.core.matrices import Dense

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cgfilter.core.filter import FilterState

_DISTRIBUTION_BYTES = 2**28
_RECORD_BYTES = 2**32
_PLOTTED = 6
_NINETY = 1.6449  # standard deviations that hold 90% of a Gaussian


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
    _distributions: "_Distributions" = field(repr=False)
    state: "FilterState | None" = field(default=None, repr=False)
    """The filter's state at the end of the record, from which a stream or a forecast goes on."""
    dated: bool = False
    """Whether the `times` are seconds since 1970 that were given as dates."""

    def __len__(self) -> int:
        return len(self.times)

    def at(self, index: int) -> Distribution:
        """The whole distribution at `times[index]`: a `Gaussian` or a `GaussianMixture`.

        All are kept while they fit in 256 MB. Beyond that only the last is.
        """
        if (found := self._distributions.get(range(len(self))[index])) is None:
            raise InputError(
                "The distributions of this run were too large to keep, all but the last. Run with "
                "a larger `every`, or pass a `callback` to see each as it comes."
            )
        return found

    def to_xarray(self) -> xr.Dataset:
        """`mean`, `variance` and `std` on (time, batch_0, ..., variable)."""
        dims = ("time", *(f"batch_{n}" for n in range(self.mean.ndim - 2)), "variable")
        fields = {"mean": self.mean, "variance": self.variance, "std": self.variance.sqrt()}
        times = self.times.numpy()
        if self.dated:
            times = np.round(times * 1e6).astype("int64").astype("datetime64[us]")
        return xr.Dataset(
            {name: (dims, values.numpy(force=True)) for name, values in fields.items()},
            {"time": times, "variable": np.arange(self.mean.shape[-1])},
        )

    def plot(
        self, truth: ArrayLike | None = None, variables: Sequence[int] | None = None
    ) -> "list[Axes]":
        """Each variable against time with its 90% band, beside the `truth` (time, hidden) if given.

        By default it shows the first six variables. Of a batch it shows the first member, and of a
        complex variable the real part. Returns one of matplotlib's axes for each.
        """
        from matplotlib import pyplot as plt  # not with the API, which need not draw

        size, times = self.mean.shape[-1], self.to_xarray().time.values
        chosen = list(range(min(size, _PLOTTED)) if variables is None else variables)
        if not chosen or not all(-size <= n < size for n in chosen):
            raise InputError(f"variables must list some of 0 to {size - 1}, not {chosen}.")
        series = [self.mean, _NINETY * (self.variance / (1 + self.mean.is_complex())).sqrt()]
        if truth is not None:
            series.append(as_floating(truth))
            if series[-1].shape != self.mean.shape:
                raise InputError(f"truth must have the mean's shape, {tuple(self.mean.shape)}.")
        mean, band, *true = (
            s.real.reshape(len(self), -1, size)[:, 0].numpy(force=True) for s in series
        )
        height = 0.8 + 1.7 * len(chosen)
        _, axes = plt.subplots(
            len(chosen), sharex=True, squeeze=False, figsize=(8, height), layout="constrained"
        )
        for axis, n in zip(axes[:, 0], chosen, strict=True):
            low, high = mean[:, n] - band[:, n], mean[:, n] + band[:, n]
            axis.fill_between(times, low, high, alpha=0.25, lw=0, label="90% interval")
            for values in true:
                axis.plot(times, values[:, n], color="black", lw=0.8, label="truth")
            axis.plot(times, mean[:, n], label="mean")
            axis.set(ylabel=f"variable {n}", xmargin=0)
        axes[0, 0].legend(ncols=3, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
        axes[-1, 0].set_xlabel("time")
        return list(axes[:, 0])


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


class _Distributions:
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
        self._rows: dict[int, tuple[list[float], Tensor, Tensor]] = {}
        self._distributions = _Distributions()

    def __call__(self, estimate: Estimate) -> None:
        if self._callback is not None:
            self._callback(estimate)
        position, skipped = divmod(estimate.index, self._every)
        if not skipped:
            # A variance may be a view of a whole covariance, which it must not keep alive.
            variance = estimate.variance.clone()
            self._rows[position] = ([estimate.time], estimate.mean[None], variance[None])
            self._distributions.add(position, estimate.distribution)

    def extend(self, first: int, times: Tensor, stacked: Gaussian, backward: bool = False) -> None:
        """Many `estimates` at once. With `backward`, the callback sees the last first."""
        if self._callback is not None:
            for estimate in list(estimates(first, times, stacked))[:: -1 if backward else 1]:
                self._callback(estimate)
        kept = slice(-first % self._every, None, self._every)
        if len(times := times[kept]):
            law = Gaussian(stacked.mean[kept].clone(), Dense(stacked.matrix.dense()[kept].clone()))
            position = -(-first // self._every)
            self._rows[position] = (times.tolist(), law.mean, law.variance.clone())
            self._distributions.add_rows(position, law)

    def result(self, state: "FilterState | None" = None, dated: bool = False) -> Posterior:
        """All that was gathered, in order of time."""
        times, means, variances = zip(*(self._rows[n] for n in sorted(self._rows)), strict=True)
        mean, variance = torch.cat(means), torch.cat(variances)
        if not bool(mean.isfinite().all() & variance.isfinite().all()):
            raise NumericalError("The posterior is not finite. Use float64 or a smaller time step.")
        clock = torch.from_numpy(np.concatenate(times))
        return Posterior(clock, mean, variance, self._distributions, state, dated)
