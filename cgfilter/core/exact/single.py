"""One step of one small model on the host, for streams and simulations, which cannot be batched.

Such a step costs what its calls cost, not its arithmetic. So this reads the model in as few calls
as can be, and hands NumPy's arrays straight to the loops that a chunk goes through. It declines
whatever is not the plain case: a gap, a batch, a gradient, a stiff step or a fault.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.compiled import as_array, compiled, lower_roots
from cgfilter.core.equations import Equations
from cgfilter.core.exact import recursion_loops, series_loops
from cgfilter.core.exact.integration import series_terms
from cgfilter.core.exact.layout import SMALL, tolerance
from cgfilter.core.exact.rates import diffusion
from cgfilter.core.exact.recursion import FactoredGaussian
from cgfilter.core.noise import Noise
from cgfilter.core.probes import far_points, read_slopes, rounding
from cgfilter.core.tensors import normal, to_real

_LONGEST = 1.0  # |a1| dt. More terms of the series cost less here than the general code does.
_LEAST_INDEPENDENCE = 1e-10  # the determinant of the observed noises' correlations
_WIDEST = 1e20  # variance, past which the general code looks whether digits are lost
_REAL, _COMPLEX = np.dtype(np.float64), np.dtype(np.complex128)


class SingleChange(NamedTuple):
    """The two arrays of a `Change`, for one step."""

    mean: np.ndarray
    covariance: np.ndarray


def applies(model: Equations, u1: Tensor, u2: Tensor) -> bool:
    """Whether states like these may go by `single_change`."""
    return (
        u1.ndim == u2.ndim == 1
        and u1.is_cpu
        and not (u1.requires_grad or u2.requires_grad)
        and len(u1) + len(u2) <= SMALL
        and model.exact_steps
        and type(model).coefficients is Equations.coefficients
    )


def as_state(values: np.ndarray, other: Tensor) -> Tensor:
    """Real float64 `values` in the dtype of `other`."""
    state = torch.from_numpy(values.view(_COMPLEX) if other.is_complex() else values)
    return state if state.dtype == other.dtype else state.to(other.dtype)


def single_change(
    model: Equations, time: float, dt: float, u1: np.ndarray, like: tuple[Tensor, Tensor]
) -> SingleChange | None:
    """`integrate` from the real `u1`, for states `like` these; or None to decline."""
    observed_type, hidden_type = (_COMPLEX if state.is_complex() else _REAL for state in like)
    points = far_points(len(like[1]) * hidden_type.itemsize // _REAL.itemsize)
    own, probes, wrap = u1.view(observed_type), points.view(hidden_type), torch.from_numpy
    # Each call gets its own copies, which it may change.
    try:
        drifts = [
            drift(wrap(own[None].repeat(len(points), 0)), wrap(probes.copy()), wrap(np.array(time)))
            for drift in (model.observed_drift, model.hidden_drift)
        ]
        noises = [
            noise(wrap(own.copy()), wrap(np.array(time)))
            for noise in (model.observed_noise, model.hidden_noise, model.shared_noise)
        ]
    except RuntimeError:  # as from a module in single precision
        return None
    if drifts[0].requires_grad or drifts[1].requires_grad:
        return None
    values = np.empty((1, len(points), len(u1) + points.shape[1]))
    values[..., : len(u1)].view(observed_type)[:] = drifts[0].numpy(force=True)
    values[..., len(u1) :].view(hidden_type)[:] = drifts[1].numpy(force=True)
    drift, affine = read_slopes(values[..., : len(u1)], values[..., len(u1) :], rounding(drifts))
    noise = _diffusion(noises, wrap(own), wrap(probes[0]))
    if not affine or noise is None:
        return None
    step, observed = np.array([dt]), len(u1)
    stiffness = series_loops.stiffness(drift, step, observed)
    if not stiffness <= _LONGEST:
        return None
    terms = series_terms(stiffness, tolerance(like[1]))
    return SingleChange(*series_loops.series(drift, noise, step, observed, terms))


def _diffusion(noises: list[Noise | None], u1: Tensor, u2: Tensor) -> np.ndarray | None:
    """`rates.diffusion`, (1, size, size); or None if an observed variable lacks its own noise."""
    first, second, shared = noises
    plain = shared is None and not (u1.is_complex() or u2.is_complex())
    if plain and isinstance(first, float) and isinstance(second, float):
        return np.diag([first**2] * len(u1) + [second**2] * len(u2))[None] if first else None
    assert first is not None and second is not None
    matrix, observed = diffusion(first, second, shared, u1, u2), len(to_real(u1))
    if matrix.requires_grad:
        return None
    own = matrix.numpy()[:observed, :observed]
    independent = np.linalg.det(own) > _LEAST_INDEPENDENCE * own.diagonal().prod()
    return as_array(matrix[None]) if independent else None


def single_update(
    change: SingleChange, increment: np.ndarray, start: FactoredGaussian
) -> tuple[FactoredGaussian | None, np.ndarray]:
    """The estimate after this `increment`, or None; and the innovation (1, 1, observed)."""
    mean, covariance = change.mean[None], change.covariance[None]
    means, covariances, _, roots, innovations, *_ = recursion_loops.filter_loop(
        mean, covariance, increment[None, None], start.mean.numpy(), start.root.numpy(), False
    )
    if not covariances.max() < _WIDEST or not math.isfinite(means.sum()):
        return None, innovations
    return FactoredGaussian(
        *map(torch.from_numpy, (means[1], covariances[1], roots[0]))
    ), innovations


def single_path(
    model: Equations, u1: Tensor, u2: Tensor, times: list[float], generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """A random path of both states from (u1, u2), up to the first step that is declined."""
    states, observed = [as_array(torch.cat([to_real(u1), to_real(u2)]))], len(to_real(u1))
    noise = as_array(normal((len(times) - 1, len(states[0])), u2, generator))
    for (time, end), shock in zip(pairwise(times), noise, strict=True):
        change = single_change(model, time, end - time, states[-1][:observed], (u1, u2))
        if change is None:
            break
        states.append(_drawn(*change, states[-1], shock))
    path = np.stack(states)
    return as_state(path[:, :observed].copy(), u1), as_state(path[:, observed:].copy(), u2)


@compiled
def _drawn(
    mean: np.ndarray, covariance: np.ndarray, state: np.ndarray, shock: np.ndarray
) -> np.ndarray:
    """(u1, x) after a step from that `state`, given the standard normals `shock`."""
    size, hidden = mean.shape[1], mean.shape[2] - 1
    root, after = lower_roots(covariance)[0], state.copy()
    for i in range(size):
        after[i] += mean[0, i, hidden]
        for j in range(hidden):
            after[i] += mean[0, i, j] * state[size - hidden + j]
        for j in range(i + 1):
            after[i] += root[i, j] * shock[j]
    return after
