"""The base class of every filter: one step-by-step interface, and `run` built on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.observations import Observations, Step, split_steps
from cgfilter.core.posterior import Estimate, Posterior, Recorder, require_room
from cgfilter.core.tensors import as_floating, keep_freed_memory, like, threads_for

Callback = Callable[[Estimate], object]
Prior = Gaussian | Sequence[Gaussian]

_BLOCK = 128  # steps between two looks at the device


@dataclass(frozen=True, eq=False, kw_only=True)
class FilterState:
    """All that a filter needs to go on after the observation at `time`. It never changes."""

    index: int
    time: float
    _dt: float = field(repr=False)
    _observation: Tensor = field(repr=False)
    estimates: tuple[Estimate, ...] = field(default=(), repr=False, metadata={"stored": False})
    """What the `start`, `step` or `finish` that made this state settled. A causal filter gives
    exactly one from each `start` and `step`; one with a lag gives none, then several."""

    @property
    def estimate(self) -> Estimate:
        """The newest of `estimates`."""
        if not self.estimates:
            raise InputError("No estimate was settled by this step; see `estimates`.")
        return self.estimates[-1]

    @property
    def _pointwise(self) -> Tensor | None:
        """The largest mean that a step moves, unless it also does dense algebra."""
        return None


S = TypeVar("S", bound=FilterState)


class Filter(ABC, Generic[S]):
    """Estimates a hidden state from observations, over a whole record or from a stream.

    The estimate at a time uses the observations up to that time, or beyond it for a method with a
    lag. Both interfaces give the same numbers.
    """

    def run(
        self,
        observations: Observations,
        prior: Prior,
        *,
        every: int = 1,
        generator: torch.Generator | None = None,
        callback: Callback | None = None,
    ) -> Posterior:
        """The posterior at every `every`-th time, from the `prior` at the first.

        `callback` sees the estimate of every time, kept or not. A method that samples draws from
        `generator`, or without one from a fixed seed.
        """
        state = self._begin(observations, prior, every, generator)
        recorder = Recorder(every)

        def emit(estimate: Estimate) -> None:
            recorder(estimate)
            if callback is not None:
                callback(estimate)

        for estimate in state.estimates:
            emit(estimate)
        if len(observations) > 1:
            state = self.feed(state, observations[1:], emit)
        self.finish(state, emit)
        return recorder.result()

    def start(
        self, time: float, observation: Any, prior: Prior, generator: torch.Generator | None = None
    ) -> S:
        """The state at the first observation, (*batch, observed)."""
        first = Observations([float(time)], as_floating(observation)[None])
        keep_freed_memory()
        return self._start(float(time), first.values[0], prior, generator)

    def step(self, state: S, time: float, observation: Any) -> S:
        """The state after one more observation, with what that settled in its `estimates`."""
        settled: list[Estimate] = []
        observations = Observations([float(time)], as_floating(observation)[None])
        return replace(self.feed(state, observations, settled.append), estimates=tuple(settled))

    def feed(self, state: S, observations: Observations, callback: Callback) -> S:
        """The state after some later observations. `callback` gets each settled estimate."""
        state = replace(state, estimates=())
        with threads_for(state._pointwise):
            for start in range(0, len(observations), _BLOCK):
                for step in self._steps(state, observations[start : start + _BLOCK]):
                    state = self._advance(state, step, callback)
                self._verify(state)
        return state

    def finish(self, state: S, callback: Callback | None = None) -> S:
        """Settle what a lag still holds back, to `callback` or else into `estimates`."""
        settled: list[Estimate] = []
        with threads_for(state._pointwise):
            state = self._flush(state, settled.append if callback is None else callback)
        return replace(state, estimates=tuple(settled))

    def _begin(
        self,
        observations: Observations,
        prior: Prior,
        every: int,
        generator: torch.Generator | None,
    ) -> S:
        """`start` on a record, once it is known that the result will fit."""
        if not isinstance(observations, Observations):
            raise InputError("Pass the record as cgfilter.Observations(times, values).")
        state = self.start(float(observations.times[0]), observations.values[0], prior, generator)
        priors = [prior] if isinstance(prior, Gaussian) else prior
        batch = state._observation.shape[:-1].numel()
        size = sum(p.mean.shape[-1] * p.mean.itemsize for p in priors)
        require_room(len(observations), every, 2 * batch * size)
        return state

    def _steps(self, state: S, observations: Observations) -> list[Step]:
        """The steps from `state` through `observations`."""
        last, values = state._observation, observations.values
        if observations.times[0] <= state.time:
            raise InputError(
                f"The filter is at t={state.time:g}; the next observation must be later, not at "
                f"t={float(observations.times[0]):g}."
            )
        shape = (1,) * (last.ndim + 1 - values.ndim) + values.shape[1:]
        fits = len(shape) == last.ndim and shape[-1] == last.shape[-1]
        fits = fits and all(n in (1, m) for n, m in zip(shape, last.shape, strict=True))
        if not fits or values.is_complex() != last.is_complex():
            raise InputError(
                f"Each observation must be like the first, {last.dtype} of shape "
                f"{tuple(last.shape)}; not {values.dtype} of shape {tuple(values.shape[1:])}."
            )
        values = like(values, last).reshape(-1, *shape).expand(-1, *last.shape)
        times = [state.time, *observations.times.tolist()]
        return split_steps(times, torch.cat([last[None], values]), state._dt)

    @abstractmethod
    def _start(
        self, time: float, observation: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> S:
        """The first state."""

    @abstractmethod
    def _advance(self, state: S, step: Step, emit: Callback) -> S:
        """The state after `step`. It must not wait for the device."""

    @abstractmethod
    def _verify(self, state: S) -> None:
        """Raise a `NumericalError` if the state is no longer finite."""

    def _flush(self, state: S, emit: Callback) -> S:
        return state
