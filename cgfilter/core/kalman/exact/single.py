"""One step of one small model on the host, for streams and simulations, which cannot be batched.

Such a step costs what its calls cost, not its arithmetic. So this reads the model in as few calls
as can be, on NumPy's arrays, and `single_loops.py` does the rest in one more. It *declines*
whatever is not the plain case: a gap, a batch, a gradient, a stiff step or a fault. The general
code then takes that step.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, from_numpy

from cgfilter.core.equations import Equations
from cgfilter.core.kalman.exact.layout import tolerance
from cgfilter.core.kalman.exact.rates import diffusion
from cgfilter.core.kalman.exact.recursion import FactoredGaussian
from cgfilter.core.kalman.exact.series_loops import LARGEST
from cgfilter.core.kalman.exact.single_loops import ModelReading, filtered_step, simulated_step
from cgfilter.core.linalg.compiled import as_array
from cgfilter.core.noise import Noise
from cgfilter.core.probes import far_points, rounding
from cgfilter.core.tensors import normal, to_real

_LEAST_INDEPENDENCE = 1e-10  # the determinant of the observed noises' correlations
_REAL, _COMPLEX = np.dtype(np.float64), np.dtype(np.complex128)


def applies(model: Equations, u1: Tensor, u2: Tensor) -> bool:
    """Whether states like these may go by `read_model`."""
    return (
        u1.ndim == u2.ndim == 1
        and u1.is_cpu
        and not (u1.requires_grad or u2.requires_grad)
        and _real_size(u2) <= LARGEST
        and model.exact_steps
        and type(model).coefficients is Equations.coefficients
    )


def single_update(
    reading: ModelReading, dt: float, increment: np.ndarray, start: FactoredGaussian
) -> tuple[FactoredGaussian, np.ndarray] | None:
    """One step of the filter.

    Args:
        reading: The model at the start of the step.
        dt: The step's length.
        increment: Of the observed variables, real (observed,).
        start: The estimate at the start of the step, as a batch of one.

    Returns:
        The estimate at its end, and the whitened innovation (1, 1, observed); or None to decline.
    """
    accepted, mean, covariance, root, innovation = filtered_step(
        *reading, dt, increment, start.mean.numpy(), start.covariance.numpy(), start.root.numpy()
    )
    if not accepted:
        return None
    return FactoredGaussian(from_numpy(mean), from_numpy(covariance), from_numpy(root)), innovation


def single_path(
    model: Equations, u1: Tensor, u2: Tensor, times: list[float], generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """A random path from (u1, u2) over `times`, up to the first step that is declined.

    Returns:
        The observed and the hidden states, each (time, size), with the first time included.
    """
    observed, observed_type = _real_size(u1), _double_type(u1)
    states = [as_array(torch.cat([to_real(u1), to_real(u2)]))]
    shocks = as_array(normal((len(times) - 1, len(states[0])), u2, generator))
    for (time, end), shock in zip(pairwise(times), shocks, strict=True):
        reading = read_model(model, time, states[-1][:observed].view(observed_type), u2)
        if reading is None:
            break
        accepted, after = simulated_step(*reading, end - time, states[-1], shock)
        if not accepted:
            break
        states.append(after)
    path = np.stack(states)
    return _as_state(path[:, :observed], u1), _as_state(path[:, observed:], u2)


def read_model(model: Equations, time: float, u1: np.ndarray, u2: Tensor) -> ModelReading | None:
    """Call each of the model's equations once.

    Args:
        model: The equations.
        time: The start of the step.
        u1: The observed state then, in double precision, (observed,).
        u2: Any hidden state, for its size and dtype.

    Returns:
        What the compiled step needs; or None to decline.
    """
    real_probes = far_points(_real_size(u2))
    probes = real_probes.view(_double_type(u2))
    repeated_u1 = u1[None].repeat(len(probes), 0)
    t = np.array(time)
    noise_methods: list[Callable] = [model.observed_noise, model.hidden_noise]
    if getattr(model.shared_noise, "__func__", None) is not Equations.shared_noise:
        noise_methods.append(model.shared_noise)
    try:  # on copies, which each call may change
        drifts = [
            drift(from_numpy(repeated_u1.copy()), from_numpy(probes.copy()), from_numpy(t.copy()))
            for drift in (model.observed_drift, model.hidden_drift)
        ]
        noises = [noise(from_numpy(u1.copy()), from_numpy(t.copy())) for noise in noise_methods]
    except RuntimeError:  # as from a module in single precision
        return None
    observed_drift, hidden_drift = drifts
    noise_covariance = _diffusion(u1, probes[0], *noises)
    if noise_covariance is None or observed_drift.requires_grad or hidden_drift.requires_grad:
        return None
    return ModelReading(
        _at_each(repeated_u1, observed_drift),
        _at_each(probes, hidden_drift),
        real_probes,
        noise_covariance,
        rounding(drifts),
        tolerance(u2),
    )


def _real_size(state: Tensor) -> int:
    return state.shape[0] * (2 if state.is_complex() else 1)


def _double_type(state: Tensor) -> np.dtype:
    return _COMPLEX if state.is_complex() else _REAL


def _as_state(values: np.ndarray, other: Tensor) -> Tensor:
    """Real float64 `values` in the dtype of `other`."""
    return from_numpy(values.copy().view(_double_type(other))).to(other.dtype)


def _at_each(states: np.ndarray, drift: Tensor) -> np.ndarray:
    """`drift`, which may be a constant, as real rows (1, probe, size) for each of its `states`."""
    values = np.empty((1, *states.shape), states.dtype)
    values[0] = drift.numpy(force=True)
    return values.view(_REAL)


def _diffusion(
    u1: np.ndarray,
    u2: np.ndarray,
    observed_noise: Noise,
    hidden_noise: Noise,
    shared_noise: Noise | None = None,
) -> np.ndarray | None:
    """`rates.diffusion`, (1, size, size); or None if an observed variable lacks its own noise."""
    plain = shared_noise is None and u1.dtype == u2.dtype == _REAL
    if plain and isinstance(observed_noise, float) and isinstance(hidden_noise, float):
        if not observed_noise:
            return None
        return _uniform_diffusion(observed_noise, len(u1), hidden_noise, len(u2))
    matrix = diffusion(observed_noise, hidden_noise, shared_noise, from_numpy(u1), from_numpy(u2))
    if matrix.requires_grad:
        return None
    observed = u1.nbytes // _REAL.itemsize
    own = matrix.numpy()[:observed, :observed]
    independent = np.linalg.det(own) > _LEAST_INDEPENDENCE * own.diagonal().prod()
    return as_array(matrix[None]) if independent else None


@lru_cache(16)
def _uniform_diffusion(
    observed_noise: float, observed: int, hidden_noise: float, hidden: int
) -> np.ndarray:
    return np.diag([observed_noise**2] * observed + [hidden_noise**2] * hidden)[None]
