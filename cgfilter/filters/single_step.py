"""A stream's step by `exact/single.py`, without the checks that a general record needs."""

import math

import numpy as np
import torch
from torch import Tensor, from_numpy

from cgfilter.core.equations import Equations, evaluate
from cgfilter.core.filter import FilterState
from cgfilter.core.kalman.covariance import CovarianceCycle
from cgfilter.core.kalman.exact.recursion import FactoredGaussian
from cgfilter.core.kalman.exact.single import applies, read_model, single_update
from cgfilter.core.kalman.step import KalmanBelief, KalmanFilter, is_checked
from cgfilter.core.linalg.matrices import Dense
from cgfilter.core.posterior import Estimate


def single_step(
    method: KalmanFilter, state: FilterState[KalmanBelief], time: float, value: Tensor
) -> FilterState[KalmanBelief] | None:
    """The state after the exact `value` at `time`; or None, unless this is the plain case."""
    model, belief, last = method.model, state.belief, state.observation
    start, dt = belief.precise, time - state.time
    if not (
        isinstance(start, FactoredGaussian)
        and state.seen is None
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
    double = complex if last.is_complex() else float
    u1, value = before.astype(double), from_numpy(after)
    if type(model).increment is Equations.increment:
        increment = after - u1
    else:
        increment = evaluate(model.increment, None, last, value).numpy(force=True).astype(double)
    reading = read_model(model, state.time, u1, belief.mean)
    if reading is None:
        return None
    start = start.resized(reading.points.shape[1])
    results = single_update(reading, dt, increment.view(float), start)
    if results is None:
        return None
    mean, covariance, root, innovation = results
    precise = FactoredGaussian(from_numpy(mean), from_numpy(covariance), from_numpy(root))
    check = belief.check and belief.check.after(np.array([time]), innovation)
    if belief.mean.dtype == torch.float64:  # so there is nothing to convert
        matrix = Dense(from_numpy(covariance[0]))
        cycle = CovarianceCycle(matrix, matrix, matrix)
        belief = KalmanBelief(from_numpy(mean[0]), cycle, belief.form, precise=precise, check=check)
    else:
        belief = belief.following(precise, False, check)
    settled = (Estimate(state.index + 1, time, belief.gaussian),)
    return FilterState(
        index=state.index + 1, time=time, dt=dt, observation=value, belief=belief, estimates=settled
    )
