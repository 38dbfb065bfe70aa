"""One step of one small model on the host, for streams and simulations, which cannot be batched.

Such a step costs what its calls cost, not its arithmetic. So this takes the step of `joint.py` and
`scan.py` in as few calls as can be, in NumPy. It declines whatever is not the plain case: a gap, a
batch, a gradient, a stiff step or a fault, all of which the general code then handles.
"""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.equations import Equations, clock, evaluate
from cgfilter.core.joint import series_terms
from cgfilter.core.linalg import rounding_margin
from cgfilter.core.probes import probe_design, rounding
from cgfilter.core.rates import diffusion
from cgfilter.core.sweep import tolerance
from cgfilter.core.tensors import cast, normal, to_real

_LARGEST = 24  # real variables, observed and hidden together


def applies(model: Equations, u1: Tensor, u2: Tensor) -> bool:
    """Whether states like these may go by `lone_change`."""
    return (
        u1.ndim == u2.ndim == 1
        and u1.is_cpu
        and not (u1.requires_grad or u2.requires_grad)
        and _size(u1) + _size(u2) <= _LARGEST
        and type(model).coefficients is Equations.coefficients
    )


def _size(state: Tensor) -> int:
    return state.shape[-1] * (1 + state.is_complex())


def as_array(state: Tensor) -> np.ndarray:
    """A state as real float64."""
    return to_real(state).numpy(force=True).astype(float)


def as_tensor(values: np.ndarray, other: Tensor, double: bool = False) -> Tensor:
    """The inverse of `as_array`, in the dtype of `other`, or in its kind with `double`."""
    single = other.dtype.to_real() == torch.float32 and not double
    values = values.astype(np.float32 if single else float)
    return torch.from_numpy(values.view("F" if single else "D") if other.is_complex() else values)


def as_covariance(matrix: np.ndarray, other: Tensor) -> Tensor:
    """In the precision of `other`, and still positive."""
    lifted = matrix.astype(np.float32 if other.dtype.to_real() == torch.float32 else float)
    lifted.flat[:: len(matrix) + 1] *= 1 + rounding_margin(len(matrix), other.dtype)
    return torch.from_numpy(lifted)


@lru_cache(16)
def _tables(size: int) -> tuple[np.ndarray, np.ndarray]:
    points, table, _ = probe_design(size, torch.float64, torch.device("cpu"))
    return points.numpy(), table.numpy()


@lru_cache(32)
def _inverse_factorials(terms: int) -> np.ndarray:
    return np.array([1 / math.factorial(order) for order in range(terms + 1)])


def lone_change(
    model: Equations,
    time: float,
    dt: float,
    u1: np.ndarray,
    like: tuple[Tensor, Tensor],
) -> tuple[np.ndarray, np.ndarray] | None:
    """`joint.integrate` from the real `u1`, for states `like` these; or None to decline."""
    hidden = _size(like[1])
    (points, table), t, observed = _tables(hidden), clock(time), len(u1)
    size = observed + hidden
    many = as_tensor(u1[None].repeat(len(points), 0), like[0], double=True)
    probes, values = as_tensor(points, like[1], double=True), np.empty((len(points), size))
    parts = [evaluate(f, t, many, probes) for f in (model.observed_drift, model.hidden_drift)]
    noise = _diffusion(model, t, as_tensor(u1, like[0], double=True), like[1])
    if noise is None or any(part.requires_grad for part in parts):
        return None
    for part, state, out in zip(
        parts, like, (values[:, :observed], values[:, observed:]), strict=True
    ):
        (out.view(complex) if state.is_complex() else out)[:] = part.numpy(force=True)
    read = table @ values
    if not abs(read[-2:]).max() <= rounding(parts, torch.float64) * abs(values[-2:]).max():
        return None
    # Van Loan's block matrix, for the state (du1, x, 1). Its exponential holds both moments.
    whole = size + 1
    block = np.zeros((2 * whole, 2 * whole))
    block[:size, observed:whole] = read[:-2].T * dt
    block[:size, whole:-1] = noise * dt
    block[whole:, whole:] = -block[:whole, :whole].T
    stiffness = abs(block[observed:size, observed:size]).sum(1).max()
    if not stiffness <= 1:
        return None
    terms = series_terms(stiffness, tolerance(like[1]))
    powers = np.empty((terms + 1, whole, 2 * whole))
    powers[0] = np.eye(whole, 2 * whole)
    for order in range(terms):
        np.dot(powers[order], block, out=powers[order + 1])
    top = (_inverse_factorials(terms) @ powers.reshape(terms + 1, -1)).reshape(whole, -1)[:size]
    return top[:, observed:whole], top[:, whole:] @ top[:, :whole].T


def _diffusion(model: Equations, t: Tensor, u1: Tensor, u2: Tensor) -> np.ndarray | None:
    first, second = evaluate(model.observed_noise, t, u1), evaluate(model.hidden_noise, t, u1)
    shared = evaluate(model.shared_noise, t, u1)
    real = not (u1.is_complex() or u2.is_complex())
    if real and shared is None and isinstance(first, float) and isinstance(second, float):
        return np.diag([first**2] * _size(u1) + [second**2] * _size(u2)) if first else None
    matrix = diffusion(first, second, shared, u1, cast(u2, u2.device, torch.float64))
    if matrix.requires_grad:
        return None
    observed = _size(u1)
    own = matrix.numpy()[:observed, :observed]
    return matrix.numpy() if np.linalg.det(own) > 1e-10 * own.diagonal().prod() else None


def lone_update(
    change: tuple[np.ndarray, np.ndarray], increment: np.ndarray, mean: np.ndarray, R: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The hidden state's mean and covariance after a step, given its `increment`.

    With the gain K, the error of the new mean is that of x' - K du1: a sum of positive terms.
    """
    (affine, noise), observed = change, len(increment)
    P, expected = affine[:, :-1], affine[:, :-1] @ mean + affine[:, -1]
    joint = P @ R @ P[:observed].T + noise[:, :observed]
    if observed == 1:
        gain = joint[1:] / joint[0]
    else:
        gain = np.linalg.solve(joint[:observed], joint[observed:].T).T
    combination = np.eye(len(mean), len(P), observed)
    combination[:, :observed] = -gain
    through = combination @ P
    R = through @ R @ through.T + combination @ noise @ combination.T
    return expected[observed:] + gain @ (increment - expected[:observed]), (R + R.T) / 2


@np.errstate(all="ignore")  # a path that blows up is declined, and reported by the general code
def lone_path(
    model: Equations, u1: Tensor, u2: Tensor, times: list[float], generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """A random path of both states from (u1, u2), up to the first step that is declined."""
    states, observed = [np.concatenate([as_array(u1), as_array(u2)])], _size(u1)
    noise = normal((len(times) - 1, len(states[0])), u2, generator).numpy()
    for (time, end), shock in zip(pairwise(times), noise, strict=True):
        first, hidden = states[-1][:observed], states[-1][observed:]
        if (change := lone_change(model, time, end - time, first, (u1, u2))) is None:
            break
        affine, covariance = change
        covariance.flat[:: len(covariance) + 1] *= 1 + 1e-14
        try:
            state = affine[:, :-1] @ hidden + affine[:, -1] + np.linalg.cholesky(covariance) @ shock
        except np.linalg.LinAlgError:
            break
        state[:observed] += first
        states.append(state)
    path = np.stack(states)
    return as_tensor(path[:, :observed], u1), as_tensor(path[:, observed:], u2)
