"""Tensors from whatever people pass: lists, NumPy and masked arrays, pandas, xarray, dates."""

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from cgfilter.core.errors import InputError

ArrayLike = Tensor | npt.ArrayLike
"""A tensor, an array, a table, a number or nested lists of numbers."""

_JITTER = 0.01  # of a step: the most that the rounding of the times may change it
_KNOWN = 1e-4  # how well, relatively, the step of an even grid must be known to restore the grid


def as_floating(values: ArrayLike, *, double: bool = False) -> Tensor:
    """A real or complex floating tensor. An array is copied, and what it masks becomes NaN.

    Python's numbers and all integers take PyTorch's default precision if that keeps every digit
    that they were written with. Otherwise, and always with `double`, they are float64.
    """
    if isinstance(values, Tensor):
        if values.is_complex() or values.dtype in (torch.float32, torch.float64):
            return values
        return _in_enough_precision(values.double(), double)
    if isinstance(values, list | tuple) and values and all(map(torch.is_tensor, values)):
        return as_floating(torch.stack(torch.broadcast_tensors(*values)), double=double)
    array = _array(values)
    typed = not isinstance(values, list | tuple | int | float | complex) or hasattr(values, "dtype")
    if typed and array.dtype.char in "fdFD":
        return torch.from_numpy(array.astype(array.dtype.char, order="C"))
    exact = array.astype(complex if array.dtype.kind == "c" else float, order="C")
    return _in_enough_precision(torch.from_numpy(exact), double)


def _array(values: ArrayLike) -> np.ndarray:
    try:
        if hasattr(values, "isna"):  # pandas has missing values of its own
            values = np.where(values.isna(), np.nan, np.asarray(values))
        array: np.ndarray = np.ma.asarray(values)
        if array.dtype.kind == "O" or (np.ma.is_masked(array) and array.dtype.kind not in "fc"):
            array = array.astype(float)
        if array.dtype.kind in "biufc":
            return np.asarray(np.ma.filled(array, np.nan) if np.ma.is_masked(array) else array)
        found = f"values of type {array.dtype}"
    except (TypeError, ValueError, RuntimeError) as error:
        found = f"this: {error}"
    raise InputError(f"Expected numbers in a rectangular array, not {found}.")


def _in_enough_precision(exact: Tensor, double: bool) -> Tensor:
    if double or torch.get_default_dtype() != torch.float32:
        return exact
    short = exact.to(torch.complex64 if exact.is_complex() else torch.float32)
    inexact = (short != exact) & ~exact.isnan()
    # A float32 prints as the shortest decimal that rounds to it: 0.1 survives, but not 1e8 + 1.
    ours, theirs = (t[inexact].numpy(force=True) for t in (short, exact))
    kept = all(complex(str(a)) == b for a, b in zip(ours, theirs, strict=True))
    return short if kept else exact


def as_times(times: object) -> tuple[Tensor, bool]:
    """Float64 on the host, and whether they were dates, which become seconds since 1970 in UTC."""
    if isinstance(times, Tensor):
        return _without_jitter(as_floating(times.detach().cpu(), double=True)), False
    array = np.asarray(times)
    if array.dtype.kind == "O" and array.size and hasattr(array.flat[0], "isoformat"):
        import pandas as pd  # only for dates that are objects, which may have a zone

        dates = pd.to_datetime(array.ravel(), utc=True).tz_localize(None)
        array = dates.to_numpy().reshape(array.shape)
    if array.dtype.kind not in "mM":
        return _without_jitter(as_floating(times, double=True)), False  # type: ignore[arg-type]
    dated = array.dtype.kind == "M"
    seconds = (array - np.datetime64("1970-01-01") if dated else array) / np.timedelta64(1, "s")
    return torch.from_numpy(np.array(seconds)), dated


def _without_jitter(times: Tensor) -> Tensor:
    """Single precision makes large times uneven. Restore an even grid, or else refuse them."""
    exact = times.double()
    if times.dtype != torch.float32 or times.ndim != 1 or len(times) < 3:
        return exact
    largest = torch.maximum(exact[:-1].abs(), exact[1:].abs())
    steps, rounding = exact.diff(), largest * torch.finfo(times.dtype).eps
    if not bool((rounding > _JITTER * steps.abs()).any()) or bool((steps == steps[0]).all()):
        return exact
    first, last, worst = float(exact[0]), float(exact[-1]), float(rounding.max())
    even = torch.linspace(first, last, len(exact), dtype=exact.dtype, device="cpu")
    if worst < _KNOWN * (last - first) and bool(((even - exact).abs() <= worst).all()):
        return even
    raise InputError(
        f"The times are float32, which near {float(largest.max()):g} is good only to {worst:.2g}, "
        "so their steps are uneven. Make them in float64, or count them from the first."
    )
