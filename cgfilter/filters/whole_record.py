"""A Kalman filter's passes over a whole record: one to walk back through, and one to score it."""

import torch
from torch import Tensor

from cgfilter.core.errors import NumericalError
from cgfilter.core.filter import Prior, begin
from cgfilter.core.filter_state import FilterState
from cgfilter.core.kalman.backward import Tape
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.exact.chunk import chunk_length
from cgfilter.core.kalman.exact.tape import ChunkTape
from cgfilter.core.kalman.step import KalmanFilter
from cgfilter.core.observations import Observations, Record, Step
from cgfilter.core.tensors import like, recomputed

_STEPS_AT_ONCE = 64  # whose intermediate results autograd holds at one time

State = FilterState[KalmanBelief]


def record_tape(
    method: KalmanFilter, state: State, observations: Observations, count: int = 0
) -> Tape | ChunkTape:
    """The pass from `state`, which is at the first of `observations`, to draw `count` paths by."""
    if len(observations) > 1 and method.is_compiled(state.belief):
        return ChunkTape(method, state, state.continued(observations[1:]), count)
    return Tape(method, state, _steps(method, state, observations))


def record_log_likelihood(method: KalmanFilter, observations: Observations, prior: Prior) -> Tensor:
    """The sum of log p(observation | the earlier ones) by an exact filter, (*batch).

    The record is taken in parts, and autograd works each out again in place of keeping it.
    """
    state = begin(method, observations, prior, len(observations))
    belief = state.belief.unchecked()
    batch = belief.mean.shape[:-1]
    parts = _parts(method, state, observations)
    total = state.observation.real.new_zeros(batch)
    for n, part in enumerate(parts, 1):
        if n < len(parts) and total.requires_grad:  # the last would be needed again at once
            belief, score = recomputed(_score, method, belief, part)
        else:
            belief, score = _score(method, belief, part)
        total = total + score.view(batch)
    if not bool(total.isfinite().all()):
        raise NumericalError(f"The likelihood is not finite. {method.remedy()}")
    return like(total, state.observation)


def _parts(
    method: KalmanFilter, state: State, observations: Observations
) -> list[Record | list[Step]]:
    if len(observations) > 1 and method.is_compiled(state.belief):
        length = chunk_length(state.observation, state.belief.mean)
        return [chunk for _, chunk in state.continued(observations[1:]).chunks(length)]
    steps = _steps(method, state, observations)
    return [steps[n : n + _STEPS_AT_ONCE] for n in range(0, len(steps), _STEPS_AT_ONCE)]


def _steps(method: KalmanFilter, state: State, observations: Observations) -> list[Step]:
    if observations.error is not None and not method.is_compiled(state.belief):
        raise method.cannot_honour_error()
    return state.steps(observations[1:]) if len(observations) > 1 else []


def _score(
    method: KalmanFilter, belief: KalmanBelief, part: Record | list[Step]
) -> tuple[KalmanBelief, Tensor]:
    """The belief after a part of the record, and that part's log-likelihood."""
    if isinstance(part, Record):
        done, belief = method.take_chunk(belief, part)
        return belief, done.log_likelihood()
    terms = []
    for step in part:
        belief, *_, term = method.update(belief, step, scored=True)
        assert term is not None
        terms.append(term)
    method.verify(belief, part[-1].end)
    return belief, torch.stack(terms).sum(0)
