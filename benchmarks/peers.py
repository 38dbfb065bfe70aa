"""Other libraries on the same work, in float32. They come with the `benchmarks` extra.

The Kalman libraries are handed matrices of our sizes ready made; cgfilter builds its own each step.
"""

import warnings

import numpy as np
import torch

from benchmarks.cases import Work
from benchmarks.problem import Problem

_STEPS = 2


def _system(problem: Problem, layers: int) -> list[np.ndarray]:
    """F, H, Q, V and the observations of the one-step filter (2 layers) or the second step (1)."""
    size = 2 * layers * len(problem.modes)
    rows = 2 * problem.tracers if layers == 2 else size
    random = np.random.default_rng(0)
    propagator = 0.98 * np.eye(size) + random.normal(0, 0.01 / size**0.5, (size, size))
    observation = random.normal(0, 1 / size**0.5, (rows, size))
    noises = 0.01 * np.eye(size), np.eye(rows)
    arrays = propagator, observation, *noises, random.normal(size=(_STEPS, rows))
    return [array.astype(np.float32) for array in arrays]


def _torch_kf(problem: Problem, layers: int) -> Work:
    import torch_kf

    *matrices, values = (torch.from_numpy(a).to(problem.device) for a in _system(problem, layers))
    method = torch_kf.KalmanFilter(*matrices)

    def call() -> None:
        state = torch_kf.GaussianState(0 * matrices[2][:, :1], matrices[2])
        for value in values:
            state = method.predict(method.update(state, value[:, None]))

    return call, _STEPS


def _dynamax(problem: Problem, layers: int) -> Work:
    import jax
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    propagator, observation, noise, error, values = map(jax.numpy.asarray, _system(problem, layers))
    parameters = make_lgssm_params(0 * noise[0], noise, propagator, noise, observation, error)
    run = jax.jit(lambda parameters, values: lgssm_filter(parameters, values).filtered_means)
    return lambda: run(parameters, values).block_until_ready(), _STEPS


def torch_kf_one_step(problem: Problem) -> Work:
    return _torch_kf(problem, 2)


def torch_kf_second_step(problem: Problem) -> Work:
    return _torch_kf(problem, 1)


def dynamax_one_step(problem: Problem) -> Work:
    return _dynamax(problem, 2)


def dynamax_second_step(problem: Problem) -> Work:
    return _dynamax(problem, 1)


def _pyqg_jax(points: int) -> Work:
    import jax
    import pyqg_jax

    warnings.filterwarnings("ignore", "Explicitly requested dtype")  # of its constants
    model = pyqg_jax.qg_model.QGModel(nx=points, precision=pyqg_jax.state.Precision.SINGLE)
    state, update = model.create_initial_state(jax.random.key(0)), jax.jit(model.get_updates)
    return lambda: jax.block_until_ready([update(state) for _ in range(100)]), 100


def pyqg_jax_128(problem: Problem) -> Work:
    """Our number of modes, with the products aliased."""
    return _pyqg_jax(128)


def pyqg_jax_192(problem: Problem) -> Work:
    """The grid on which we take the products."""
    return _pyqg_jax(192)
