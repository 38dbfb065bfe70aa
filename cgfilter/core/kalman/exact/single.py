"""One step of one small model on the host, for streams and simulations, which cannot be batched.

Such a step costs what its calls cost, not its arithmetic. So this reads the model in as few calls
as can be, and takes the loops that a chunk goes through in one more. It declines whatever is not
the plain case: a gap, a batch, a gradient, a stiff step or a fault.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, from_numpy

from cgfilter.core.equations import Equations
from cgfilter.core.kalman.exact.layout import tolerance
from cgfilter.core.kalman.exact.rates import diffusion
from cgfilter.core.kalman.exact.recursion import FactoredGaussian
from cgfilter.core.kalman.exact.recursion_loops import filter_loop
from cgfilter.core.kalman.exact.series_loops import LARGEST, series, series_terms, stiffness
from cgfilter.core.linalg.compiled import as_array, compiled, lower_roots, routine
from cgfilter.core.noise import Noise
from cgfilter.core.probes import far_points, read_slopes, rounding
from cgfilter.core.tensors import normal, to_real

_LONGEST = 1.0  # |a1| dt. More terms of the series cost less here than the general code does.
_LEAST_INDEPENDENCE = 1e-10  # the determinant of the observed noises' correlations
_WIDEST = 1e20  # variance, past which the general code looks whether digits are lost
_REAL, _COMPLEX = np.dtype(np.float64), np.dtype(np.complex128)


class Reading(NamedTuple):
    """A model at the start of a step, as the compiled code takes it."""

    observed_drift: np.ndarray
    """At the probes, (1, point, observed)."""
    hidden_drift: np.ndarray
    """(1, point, hidden)"""
    points: np.ndarray
    """The probes, (point, hidden)."""
    diffusion: np.ndarray
    """(1, observed + hidden, observed + hidden)"""
    rounding: float
    """The relative miss of the drifts that their precision explains."""
    tolerance: float
    """To which the step is integrated."""


def applies(model: Equations, u1: Tensor, u2: Tensor) -> bool:
    """Whether states like these may go by `read_model`."""
    return (
        u1.ndim == u2.ndim == 1
        and u1.is_cpu
        and not (u1.requires_grad or u2.requires_grad)
        and u2.shape[0] * (1 + u2.is_complex()) <= LARGEST
        and model.exact_steps
        and type(model).coefficients is Equations.coefficients
    )


def as_state(values: np.ndarray, other: Tensor) -> Tensor:
    """Real float64 `values` in the dtype of `other`."""
    state = from_numpy(values.view(_COMPLEX) if other.is_complex() else values)
    return state if state.dtype == other.dtype else state.to(other.dtype)


def read_model(model: Equations, time: float, u1: np.ndarray, u2: Tensor) -> Reading | None:
    """The model at `u1`, in double precision, for a hidden state like `u2`; or None to decline."""
    hidden_type = _COMPLEX if u2.is_complex() else _REAL
    points = far_points(u2.shape[0] * hidden_type.itemsize // _REAL.itemsize)
    probes, many, t = points.view(hidden_type), u1[None].repeat(len(points), 0), np.array(time)
    try:  # on copies, which each call may change
        drifts = [
            drift(from_numpy(many.copy()), from_numpy(probes.copy()), from_numpy(t.copy()))
            for drift in (model.observed_drift, model.hidden_drift)
        ]
        methods: list[Callable] = [model.observed_noise, model.hidden_noise, model.shared_noise]
        if getattr(methods[-1], "__func__", None) is Equations.shared_noise:
            methods.pop()
        noises = [noise(from_numpy(u1.copy()), from_numpy(t.copy())) for noise in methods]
    except RuntimeError:  # as from a module in single precision
        return None
    noise = _diffusion(u1, probes[0], *noises)
    if noise is None or drifts[0].requires_grad or drifts[1].requires_grad:
        return None
    first, second = _filled_like(many, drifts[0]), _filled_like(probes, drifts[1])
    return Reading(first, second, points, noise, rounding(drifts), tolerance(u2))


def _filled_like(states: np.ndarray, drift: Tensor) -> np.ndarray:
    values = np.empty((1, *states.shape), states.dtype)
    values[0] = drift.numpy(force=True)
    return values.view(_REAL)


def _diffusion(
    u1: np.ndarray, u2: np.ndarray, first: Noise, second: Noise, shared: Noise | None = None
) -> np.ndarray | None:
    """`rates.diffusion`, (1, size, size); or None if an observed variable lacks its own noise."""
    plain = shared is None and u1.dtype == u2.dtype == _REAL
    if plain and isinstance(first, float) and isinstance(second, float):
        return _uniform_diffusion(first, len(u1), second, len(u2)) if first else None
    matrix = diffusion(first, second, shared, from_numpy(u1), from_numpy(u2))
    if matrix.requires_grad:
        return None
    observed = u1.nbytes // _REAL.itemsize
    own = matrix.numpy()[:observed, :observed]
    independent = np.linalg.det(own) > _LEAST_INDEPENDENCE * own.diagonal().prod()
    return as_array(matrix[None]) if independent else None


@lru_cache(16)
def _uniform_diffusion(first: float, observed: int, second: float, hidden: int) -> np.ndarray:
    return np.diag([first**2] * observed + [second**2] * hidden)[None]


def single_update(
    reading: Reading, dt: float, increment: np.ndarray, start: FactoredGaussian
) -> tuple[np.ndarray, ...] | None:
    """The fields of the next `FactoredGaussian`, then the innovation; or None to decline."""
    mean, covariance, root = start.mean.numpy(), start.covariance.numpy(), start.root.numpy()
    sound, *results = _updated(*reading, dt, increment, mean, covariance, root)
    return tuple(results) if sound else None


def single_path(
    model: Equations, u1: Tensor, u2: Tensor, times: list[float], generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """A random path of both states from (u1, u2), up to the first step that is declined."""
    states, observed = [as_array(torch.cat([to_real(u1), to_real(u2)]))], len(to_real(u1))
    observed_type = _COMPLEX if u1.is_complex() else _REAL
    noise = as_array(normal((len(times) - 1, len(states[0])), u2, generator))
    for (time, end), shock in zip(pairwise(times), noise, strict=True):
        reading = read_model(model, time, states[-1][:observed].view(observed_type), u2)
        if reading is None:
            break
        sound, after = _drawn(*reading, end - time, states[-1], shock)
        if not sound:
            break
        states.append(after)
    path = np.stack(states)
    return as_state(path[:, :observed].copy(), u1), as_state(path[:, observed:].copy(), u2)


@routine
def _change(reading: Reading, dt: float) -> tuple[bool, np.ndarray, np.ndarray]:
    """Whether the step is affine and short, and then the two moments of its `Change`."""
    observed, lengths = reading.observed_drift.shape[2], np.full(1, dt)
    drift, affine = read_slopes(
        reading.observed_drift, reading.hidden_drift, reading.points, reading.rounding
    )
    length = stiffness(drift, lengths, observed)
    sound = affine and length <= _LONGEST
    terms = series_terms(length if sound else 0.0, reading.tolerance)
    mean, covariance = series(drift, reading.diffusion, lengths, observed, terms)
    return sound, mean, covariance


@compiled
def _updated(
    first: np.ndarray,
    second: np.ndarray,
    points: np.ndarray,
    noise: np.ndarray,
    slack: float,
    accuracy: float,
    dt: float,
    increment: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    root: np.ndarray,
) -> tuple[bool, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    sound, change, spread = _change(Reading(first, second, points, noise, slack, accuracy), dt)
    change, spread = change.reshape((1, *change.shape)), spread.reshape((1, *spread.shape))
    seen = increment.reshape((1, 1, len(increment)))
    found = filter_loop(change, spread, seen, mean, covariance, root, np.bool_(False))  # type: ignore[arg-type]
    means, covariances, _, roots, innovations = found[:5]
    for i in range(mean.shape[1]):
        sound = sound and math.isfinite(means[1, 0, i]) and covariances[1, 0, i, i] < _WIDEST
        sound = sound and covariance[0, i, i] < _WIDEST
    return sound, means[1], covariances[1], roots[0], innovations


@compiled
def _drawn(
    first: np.ndarray,
    second: np.ndarray,
    points: np.ndarray,
    noise: np.ndarray,
    slack: float,
    accuracy: float,
    dt: float,
    state: np.ndarray,
    shock: np.ndarray,
) -> tuple[bool, np.ndarray]:
    """(u1, x) after a step from that `state`, given the standard normals `shock`."""
    sound, mean, covariance = _change(Reading(first, second, points, noise, slack, accuracy), dt)
    size, hidden = len(state), points.shape[1]
    root, after = lower_roots(covariance)[0], state.copy()
    for i in range(size):
        after[i] += mean[0, i, hidden]
        for j in range(hidden):
            after[i] += mean[0, i, j] * state[size - hidden + j]
        for j in range(i + 1):
            after[i] += root[i, j] * shock[j]
    return sound, after
