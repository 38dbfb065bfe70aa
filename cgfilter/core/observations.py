"""A record of the observed variables, and its division into steps."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.inputs import as_times
from cgfilter.core.storable import storable
from cgfilter.core.tensors import ArrayLike, as_floating, like, seeded


class Observations:
    """A record of the observed variables.

    A DataFrame, Series or DataArray may stand for both the times and the values.

    Args:
        times: (time,), increasing and not necessarily even. They are kept in float64 on the host,
            whatever the values' device, and dates become seconds since 1970.
        values: (time, *batch, observed), real or complex. NaN marks a missing value.
        error: Each value's own standard deviation: a number, or anything that broadcasts against
            the values. Without it they are exact. `OneStepCGDA` honours it where the drifts are
            affine in the observed variables too, and `ParticleCGDA` for any model.
    """

    def __init__(
        self, times: ArrayLike, values: ArrayLike | None = None, error: ArrayLike | None = None
    ) -> None:
        if values is None:
            times, values = _index(times), times
        self.times, self.dated = as_times(times)
        self.values = _by_time(values)
        if self.times.ndim != 1 or len(self.times) == 0:
            raise InputError(f"times must have shape (time,), not {tuple(self.times.shape)}.")
        if self.values.ndim < 2 or len(self.values) != len(self.times) or not self.values.numel():
            raise InputError(
                f"values must have shape ({len(self.times)}, *batch, observed) to match the times, "
                f"not {tuple(self.values.shape)}. For one variable use values[:, None]."
            )
        if not bool(self.times.isfinite().all() & (self.times.diff() > 0).all()):
            raise InputError("times must be finite and strictly increasing; sort them first.")
        if bool(self.values.isinf().any()):
            raise InputError("The observations hold infinity. Mark a missing value with NaN.")
        self.error = None if error is None else _deviations(error, self.values)
        """The standard deviations, shaped like `values`; None if all are zero."""

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, times: slice | Tensor) -> "Observations":
        """The record at a slice or mask of its times."""
        error = None if self.error is None else self.error[times]
        part = Observations(self.times[times], self.values[times], error)
        part.dated = self.dated
        return part


def _index(table: object) -> ArrayLike:
    if isinstance(table, xr.DataArray):
        return table["time" if "time" in table.dims else table.dims[0]].values
    if isinstance(table, pd.DataFrame | pd.Series):
        return table.index.to_numpy()
    raise InputError("Give both the times and the values, or one DataFrame or DataArray.")


def _by_time(values: ArrayLike) -> Tensor:
    """Labelled values know their axis of time, and need none for a single variable."""
    if isinstance(values, xr.DataArray) and "time" in values.dims:
        values = values.transpose("time", ...)
    tensor = as_floating(values, double=not hasattr(values, "dtype"))
    single = tensor.ndim == 1 and isinstance(values, xr.DataArray | pd.Series)
    return tensor[:, None] if single else tensor


def _deviations(error: ArrayLike, values: Tensor) -> Tensor | None:
    given = like(_by_time(error), values)
    try:
        deviations = torch.where(values.isnan(), 0, given.expand(values.shape))
    except RuntimeError:
        raise InputError(
            f"error has shape {tuple(given.shape)}, which does not go with the values' "
            f"{tuple(values.shape)}. For one error at each time use error[:, None]."
        ) from None
    if deviations.is_complex() or not bool((deviations.isfinite() & (deviations >= 0)).all()):
        raise InputError("error is a standard deviation: real, finite and not negative.")
    return deviations if bool(deviations.any()) else None


@storable("sightings")
class Sightings(NamedTuple):
    """When and where each observed variable was last seen, both (*batch, observed)."""

    last: Tensor
    """Its last value; NaN if it was never seen."""
    age: Tensor
    """The time since then, in float64."""


def sightings(times: Tensor, values: Tensor, before: Sightings | None) -> Sightings:
    """Those at each of `times`, with time as a first axis, given those at the first time."""
    clock = times.to(values.device).view(-1, *(1,) * (values.ndim - 1)).expand(values.shape)
    if before is not None:
        values = torch.cat([before.last[None], values[1:]])
    rows = torch.arange(len(times), device=values.device).view(-1, *(1,) * (values.ndim - 1))
    row = torch.where(values.isnan(), 0, rows).cummax(0).values
    earlier = 0 if before is None else before.age * (row == 0)
    return Sightings(values.gather(0, row), clock - clock.gather(0, row) + earlier)


@dataclass(frozen=True, eq=False, slots=True)
class Step:
    """One time step of a record.

    Attributes:
        time: Its start.
        end: Its end.
        dt: Its length, the same to the last digit for steps that are even.
        before: The observed variables at its start, (*batch, observed), with NaN where missing.
        after: Those at its end.
    """

    time: float
    end: float
    dt: float
    before: Tensor
    after: Tensor
    complete: bool = True
    """Nothing is missing at either end."""
    steady: bool = True
    """As long as the step before it, with the same values missing at both ends."""
    index: int = 0
    """The number of steps before it."""
    error: Tensor | None = None
    """The standard deviations of `after`, for a filter that `honours_error`; None if exact."""
    seen: Sightings | None = None
    """As of `time`, unless the step is `complete`."""

    def seen_after(self) -> Sightings | None:
        """As of `end`."""
        if self.seen is None:
            return None
        missing = self.after.isnan()
        last = torch.where(missing, self.seen.last, self.after)
        return Sightings(last, (self.seen.age + (self.end - self.time)) * missing)

    def generator(self, seed: int) -> torch.Generator:
        """Random numbers that depend on `seed` and `index` alone, as a resumed run needs.

        Args:
            seed: The filter's own.

        Returns:
            A new generator, on the observations' device.
        """
        return seeded(self.before, seed, self.index)


class Record(NamedTuple):
    """Consecutive `times` (time,) and `values` (time, *batch, observed), known to be sound."""

    times: Tensor
    values: Tensor
    seen: Sightings | None = None
    """As of the first time."""
    error: Tensor | None = None
    """The standard deviations of all the values but the first; None if those are exact."""

    @classmethod
    def of(cls, steps: Sequence[Step]) -> "Record":
        """Both ends of these consecutive steps."""
        times = [steps[0].time, *(step.end for step in steps)]
        values = torch.stack([steps[0].before, *(step.after for step in steps)])
        error = None
        if any(step.error is not None for step in steps):
            exact = torch.zeros_like(values[0].real)
            error = torch.stack([exact if step.error is None else step.error for step in steps])
        clock = torch.tensor(times, dtype=torch.float64, device="cpu")
        return cls(clock, values, steps[0].seen, error)

    def chunks(self, length: int, cut: int = 0) -> Iterator[tuple[int, "Record"]]:
        """Each start and part of at most `length` steps. One part ends after `cut` steps."""
        count, seen = len(self.times) - 1, self.seen
        for start, stop in pairwise(sorted({*range(0, count, length), min(cut, count), count})):
            error = None if self.error is None else self.error[start:stop]
            part = Record(self.times[start : stop + 1], self.values[start : stop + 1], seen, error)
            yield start, part
            seen = part.seen_after() if stop < count else None

    def seen_after(self) -> Sightings | None:
        """As of the last time, if something is missing then."""
        if not bool(self.values[-1].isnan().any()):
            return None
        last, age = sightings(self.times, self.values, self.seen)
        return Sightings(last[-1].clone(), age[-1].clone())


def split_steps(
    times: list[float],
    values: Tensor,
    previous_dt: float = 0.0,
    first: int = 0,
    error: Tensor | None = None,
    seen: Sightings | None = None,
) -> list[Step]:
    """The steps between consecutive rows, with one look at the device for all of them.

    `error` is that of each row but the first, and `seen` is as of the first.
    """
    missing = values.isnan().flatten(1)
    gaps = missing.any(1).tolist()
    changes = (missing[1:] != missing[:-1]).any(1).tolist()
    if any(gaps):
        seen = sightings(torch.tensor(times, dtype=torch.float64, device="cpu"), values, seen)
    rows, steps = values.unbind(), []
    for n, changed in enumerate(changes):
        dt = times[n + 1] - times[n]
        # Equal steps differ in their last digits; giving them one value lets tables be reused.
        same = math.isclose(dt, previous_dt, rel_tol=1e-9, abs_tol=4 * math.ulp(times[n + 1]))
        # Times that were once float32 jitter more, yet are no reason to refresh a covariance.
        steady = math.isclose(dt, previous_dt, rel_tol=1e-2) and not changed
        previous_dt = previous_dt if same else dt
        own = None if error is None else error[n]
        complete = not (gaps[n] or gaps[n + 1])
        since = None if complete or seen is None else Sightings(seen.last[n], seen.age[n])
        steps.append(
            Step(
                times[n],
                times[n + 1],
                previous_dt,
                rows[n],
                rows[n + 1],
                complete,
                steady,
                first + n,
                own,
                since,
            )
        )
    return steps
