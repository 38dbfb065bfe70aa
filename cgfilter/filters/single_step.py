"""A stream's step by `exact/single.py`, without the checks that a general record needs."""

import math

import numpy as np
import torch
from torch import Tensor, from_numpy

from cgfilter.core.equations import Equations, evaluate
from cgfilter.core.filter_state import FilterState
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.covariance import CovarianceCycle
from cgfilter.core.kalman.exact.recursion import FactoredGaussian
from cgfilter.core.kalman.exact.single import applies, read_model, single_update
from cgfilter.core.kalman.innovations import InnovationCheck
from cgfilter.core.kalman.step import KalmanFilter, is_checked
from cgfilter.core.linalg.matrices import Dense
from cgfilter.core.posterior import Estimate


def single_step(
    method: KalmanFilter, state: FilterState[KalmanBelief], time: float, value: Tensor
) -> FilterState[KalmanBelief] | None:
    """The state after the exact `value` at `time`; or None, unless this is the plain case."""
    model, belief = method.model, state.belief
    start, last = belief.precise, state.observation
    dt = time - state.time
    if not (
        isinstance(start, FactoredGaussian)
        and state.seen is None  # no gap is open
        and 0 < dt < math.inf
        and value.shape == last.shape
        and value.is_complex() == last.is_complex()
        and method.inflation * belief.form.inflation == 1
        and method.is_compiled(belief)
        and applies(model, last, belief.mean)
        and not (belief.noisy or is_checked(state.index))
        and not (value.requires_grad or start.covariance.requires_grad)
    ):
        return None

    before = last.numpy(force=True)
    after = value.numpy(force=True).astype(before.dtype)
    observation = from_numpy(after)
    double = complex if last.is_complex() else float
    u1 = before.astype(double)
    if type(model).increment is Equations.increment:  # the plain difference needs no tensors
        increment = after - u1
    else:
        increment = evaluate(model.increment, None, last, observation)
        increment = increment.numpy(force=True).astype(double)

    reading = read_model(model, state.time, u1, belief.mean)
    if reading is None:
        return None
    start = start.resized(reading.probes.shape[1])  # without the displacements of a past gap
    update = single_update(reading, dt, increment.view(float), start)
    if update is None:
        return None
    precise, innovation = update
    check = belief.check and belief.check.after(np.array([time]), innovation)
    belief = _following(belief, precise, check)

    index = state.index + 1
    settled = (Estimate(index, time, belief.gaussian),)
    return FilterState(
        index=index, time=time, dt=dt, observation=observation, belief=belief, estimates=settled
    )


def _following(
    belief: KalmanBelief, precise: FactoredGaussian, check: InnovationCheck | None
) -> KalmanBelief:
    """`belief.following`, in fewer calls where there is no precision to convert."""
    if belief.mean.dtype != torch.float64:
        return belief.following(precise, False, check)
    matrix = Dense(precise.covariance[0])
    cycle = CovarianceCycle(matrix, matrix, matrix)
    return KalmanBelief(precise.mean[0], cycle, belief.form, precise=precise, check=check)
