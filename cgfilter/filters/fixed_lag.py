"""The fixed-lag smoother: each time's estimate given the observations up to a lag later.

The estimate of a time t is p(x(t) | y up to t + lag): the filter at the last time within that lag,
smoothed backward to t. A stream holds t back until then. For the times that are held, the compiled
engine keeps the backward steps in a `SmoothingWindow`, and the stepwise one filters them again
from a `Replay`.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.filter import Callback, Filter
from cgfilter.core.filter_state import FilterState, state_after, state_at_end
from cgfilter.core.kalman.backward import Tape, walk_back
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.exact.chunk import chunk_length
from cgfilter.core.kalman.exact.layout import as_gaussians
from cgfilter.core.kalman.exact.window import Indices, SmoothingWindow
from cgfilter.core.kalman.step import KalmanFilter
from cgfilter.core.observations import Observations, Record
from cgfilter.core.posterior import Estimate
from cgfilter.core.recorder import emit_all
from cgfilter.core.storable import storable

State = FilterState[KalmanBelief]

_REPLAYED = 128  # new steps that the stepwise engine takes at once
_SINGLE_ROUNDING = np.finfo(np.float32).eps  # of a time that was once in float32
_DOUBLE_ROUNDING = 4 * np.finfo(float).eps  # of one that a few operations in float64 made
_SUMMED_ROUNDING = 1e-9  # of the lag: what a clock that adds up its steps may drift by
_MOST_SLACK = 1e-2  # of a step or of the lag: more than that is not rounding


@storable("lag_replay")
class Replay(NamedTuple):
    """For the stepwise engine: the filter at the oldest held time, and the values since."""

    start: State
    values: Tensor


@storable("lagged_belief")
@dataclass(frozen=True, eq=False)
class LaggedBelief(KalmanBelief):
    """The filter's belief, with the `times` that have no estimate yet. The present is the last."""

    times: Tensor
    past: SmoothingWindow | Replay | None
    """What their estimates will be made from. None if only the present is held."""


def holding_back(state: State) -> State:
    """The first state of a stream, with its estimate not yet given."""
    times = torch.tensor([state.time], dtype=torch.float64, device="cpu")
    return state.holding(LaggedBelief(**_filter_fields(state.belief), times=times, past=None))


def present(state: State) -> State:
    """The filter's own state, without what a lag holds back."""
    if not isinstance(state.belief, LaggedBelief):
        return state
    return state.holding(KalmanBelief(**_filter_fields(state.belief)))


def feed(
    method: KalmanFilter, lag: float, state: State, observations: Observations, emit: Callback
) -> State:
    """The state after some later observations. `emit` gets each estimate that they settle."""
    compiled = method.is_compiled(state.belief)
    past = state.belief.past if isinstance(state.belief, LaggedBelief) else None
    if past is not None and isinstance(past, SmoothingWindow) != compiled:
        raise InputError(
            "This state holds estimates back for the other engine. Go on with that one, or "
            "`finish` it first."
        )
    if compiled:
        length = chunk_length(state.observation, state.belief.mean)
        for _, chunk in state.continued(observations).chunks(length):
            state = _feed_chunk(method, lag, state, chunk, emit)
    else:
        for first in range(0, len(observations), _REPLAYED):
            state = _feed_steps(method, lag, state, observations[first : first + _REPLAYED], emit)
    return state


def flush(method: KalmanFilter, state: State, emit: Callback) -> KalmanBelief:
    """`emit` all that is held back, given the observations so far."""
    belief = state.belief
    if isinstance(belief, LaggedBelief):
        ends = np.full(len(belief.times), len(belief.times) - 1)
        if isinstance(belief.past, SmoothingWindow):
            _settle_window(state, belief.times, belief.past, ends, emit)
        elif isinstance(belief.past, Replay):
            _settle_replay(method, belief.times, belief.past, ends, emit)
        else:
            emit(Estimate(state.index, state.time, belief.gaussian))
    return present(state).belief


def _filter_fields(belief: KalmanBelief) -> dict:
    return {field.name: getattr(belief, field.name) for field in fields(KalmanBelief)}


def _ends(times: Tensor, lag: float) -> Indices:
    """For each of the first `times` whose lag has passed, the last of them within that lag."""
    clock = times.numpy()
    later = clock[1:]
    # A time that misses another's lag by no more than its own rounding counts as meeting it.
    was_single = later.astype(np.float32) == later
    precision = np.where(was_single, _SINGLE_ROUNDING, _DOUBLE_ROUNDING)
    slack = precision * (np.abs(later) + lag) + _SUMMED_ROUNDING * lag
    slack = np.minimum(slack, _MOST_SLACK * np.minimum(np.diff(clock), lag))

    due = clock[:-1] + lag
    # The first of `later` that has reached each due time, and is after the time that is due.
    reaching = np.searchsorted(np.maximum.accumulate(later + slack), due)
    reaching = np.maximum(reaching, np.arange(len(due)))
    reaching = reaching[reaching < len(later)]
    # As an index of `clock`, that is the time before it. It counts itself if it is not too late.
    on_time = (later - slack)[reaching] <= due[: len(reaching)]
    return reaching + on_time


def _held(state: State, later: Tensor) -> tuple[Tensor, SmoothingWindow | Replay | None]:
    """The times with no estimate once the `later` ones have come, and what is known of them."""
    if isinstance(state.belief, LaggedBelief):
        return torch.cat([state.belief.times, later]), state.belief.past
    return later, None


def _feed_chunk(
    method: KalmanFilter, lag: float, state: State, chunk: Record, emit: Callback
) -> State:
    times, past = _held(state, chunk.times[1:])
    done, belief = method.take_chunk(present(state).belief, chunk, reversible=True)
    assert done.reversal is not None
    window = SmoothingWindow(done.filtered.means, done.filtered.roots, *done.reversal)
    if isinstance(past, SmoothingWindow):
        window = past.then(window)
    elif not isinstance(state.belief, LaggedBelief):  # its own time is settled
        window = window.since(1)
    state = state_at_end(state, chunk, belief)
    ends = _ends(times, lag)
    _settle_window(state, times, window, ends, emit)
    times = times[len(ends) :].clone()
    window = window.since(len(ends))
    return replace(state, belief=LaggedBelief(**_filter_fields(belief), times=times, past=window))


def _settle_window(
    state: State, times: Tensor, window: SmoothingWindow, ends: Indices, emit: Callback
) -> None:
    if len(ends):
        smoothed = as_gaussians(*window.smoothed(ends), state.belief.mean)
        first_index = state.index + 1 - len(times)  # the last of `times` is the present
        emit_all(emit, first_index, times[: len(ends)], smoothed)


def _feed_steps(
    method: KalmanFilter, lag: float, state: State, observations: Observations, emit: Callback
) -> State:
    times, past = _held(state, observations.times)
    start = present(state)
    values = state.continued(observations).values[1:]
    after = Filter.feed(method, start, observations, lambda _: None)
    if isinstance(past, Replay):
        start, values = past.start, torch.cat([past.values, values])
    elif not isinstance(state.belief, LaggedBelief):  # its own time is settled
        start = Filter.feed(method, start, observations[:1], lambda _: None)
        values = values[1:]
    ends = _ends(times, lag)
    start = _settle_replay(method, times, Replay(start, values), ends, emit)
    times = times[len(ends) :].clone()
    past = Replay(start, values[len(ends) :].clone())
    return after.holding(LaggedBelief(**_filter_fields(after.belief), times=times, past=past))


def _settle_replay(
    method: KalmanFilter, times: Tensor, replay: Replay, ends: Indices, emit: Callback
) -> State:
    """Smooth each window anew, in the filter's own form. It returns the first state left held."""
    start, values = replay
    steps = start.steps(Observations(times[1:], values)) if len(values) else []
    # The times whose lags end at the same observation share one backward pass.
    distinct, firsts, counts = np.unique(ends, return_index=True, return_counts=True)
    for end, first, count in zip(distinct, firsts, counts, strict=True):
        walk = walk_back(Tape(method, start, steps[first:end]), smooth=True)
        settled = [one for one, _ in walk if one and one.index < start.index + count]
        for estimate in reversed(settled):
            emit(estimate)
        for step in steps[first : first + count]:
            start = state_after(step, method.update(start.belief, step).belief)
    return start
