"""What a filter gives back: one estimate for each time, and a record of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.gaussian import Distribution
from cgfilter.core.inputs import ArrayLike, as_floating

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cgfilter.core.filter import FilterState
    from cgfilter.core.recorder import Distributions

_PLOTTED = 6
_NINETY = 1.6449  # standard deviations that hold 90% of a Gaussian


@dataclass(frozen=True, eq=False)
class Estimate:
    """The posterior at one time.

    Attributes:
        index: The time's place, counted from the start of the record.
        time: The time.
        distribution: A `Gaussian` or a `GaussianMixture` over the hidden state.
    """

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
    """The posterior at the times of a record that were kept.

    Attributes:
        times: (time,), in float64.
        mean: (time, *batch, hidden).
        variance: E|u2 - mean|^2, real (time, *batch, hidden).
    """

    times: Tensor
    mean: Tensor
    variance: Tensor
    _distributions: "Distributions" = field(repr=False)
    state: "FilterState | None" = field(default=None, repr=False)
    """The filter's state at the end of the record, from which a stream or a forecast goes on."""
    dated: bool = False
    """Whether the `times` are seconds since 1970 that were given as dates."""

    def __len__(self) -> int:
        return len(self.times)

    def at(self, index: int) -> Distribution:
        """The whole distribution at one time.

        All are kept while they fit in 256 MB. Beyond that only the last is.

        Args:
            index: Into `times`. It may be negative.

        Returns:
            A `Gaussian` or a `GaussianMixture`.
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
        """Draw each variable against time, with its 90% band.

        Of a batch it shows the first member, and of a complex variable the real part.

        Args:
            truth: To draw beside it, shaped like `mean`.
            variables: The indices of those to show; by default the first six.

        Returns:
            One of matplotlib's axes for each variable.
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
