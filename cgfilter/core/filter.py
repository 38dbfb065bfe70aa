"""The base class of every filter: a few hooks, and `run` and the streams that are built on them.

start     initialise, then settle
feed      for each step: assimilate, then settle        (`step` feeds one observation)
finish    flush
run       start, feed and finish, into a `Posterior`
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, Generic, Self

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, MissingValueError, NumericalError, require_count
from cgfilter.core.filter_state import Belief, FilterState, state_after
from cgfilter.core.forecast import forecast_steps
from cgfilter.core.gaussian import Distribution, Gaussian
from cgfilter.core.inputs import as_times
from cgfilter.core.observations import Observations, Step
from cgfilter.core.posterior import Estimate, Posterior
from cgfilter.core.recorder import Recorder, require_room
from cgfilter.core.tensors import ArrayLike, align, as_floating, like, seeded

Callback = Callable[[Estimate], object]
Prior = Gaussian | Sequence[Gaussian]

_BLOCK = 128  # steps between two calls of `verify`, each of which waits for the device


class Filter(ABC, Generic[Belief]):
    """Estimates a hidden state from observations, over a whole record or from a stream.

    The estimate at a time uses the observations up to that time, or beyond it for a method with a
    lag. Both interfaces give the same numbers.

    A subclass writes `initialise` and `assimilate`, which make and update a *belief*: a `Gaussian`,
    or anything from which `distribution` makes one. The filter itself holds only settings, and no
    hook may change a belief in place. A belief can be saved if it is made of tensors, numbers,
    Gaussians, tuples, lists, dicts and `storable` classes.
    """

    tunable: ClassVar[tuple[str, ...]] = ()
    """The attributes that `tune` fits. It searches a positive number by factors of two."""
    needs_tuning: bool = False
    """Whether the command and `Twin.filter` tune it unless they are told not to."""
    honours_error: bool = False
    """Whether it takes observations with an `error`. If so, `initialise` gets that of the first
    as the keyword `error`, and `Step.error` has the others."""

    @abstractmethod
    def initialise(
        self, time: float, observation: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> Belief:
        """Hook: the belief at the first observation.

        Args:
            time: The first time.
            observation: (*batch, observed), with NaN for a missing value.
            prior: The hidden state then.
            generator: What the caller passed, from which to draw a seed; or None.

        Returns:
            The belief.
        """

    @abstractmethod
    def assimilate(self, belief: Belief, step: Step) -> Belief:
        """Hook: take one step.

        Args:
            belief: That at the start of the step.
            step: The times and the observations at both its ends.

        Returns:
            A new belief, at the end of the step.
        """

    def distribution(self, belief: Belief) -> Distribution:
        """Hook: what a belief says about the hidden state. By default it is that already.

        Args:
            belief: From `initialise` or `assimilate`.

        Returns:
            A `Gaussian` or a `GaussianMixture`, with a mean (*batch, hidden).
        """
        if not isinstance(belief, Distribution):
            raise InputError(
                f"The belief of {type(self).__name__} is a {type(belief).__name__}. Return a "
                "Gaussian from its hooks, or write a method distribution(belief) that makes one."
            )
        return belief

    def settle(self, state: FilterState[Belief], emit: Callback) -> Belief:
        """Hook for a filter with a lag: hand over the estimates that are final.

        It follows `initialise` and each `assimilate`. By default it emits the present estimate.

        Args:
            state: The present time, with the belief that was just made.
            emit: To be called with each `Estimate`, once and in order.

        Returns:
            The belief to go on with.
        """
        emit(Estimate(state.index, state.time, self.distribution(state.belief)))
        return state.belief

    def flush(self, state: FilterState[Belief], emit: Callback) -> Belief:
        """Hook for a filter with a lag: like `settle`, when no more observations will come.

        Args:
            state: The last state.
            emit: To be called with each `Estimate` that was held back.

        Returns:
            The belief with nothing held back.
        """
        return state.belief

    def verify(self, belief: Belief, time: float) -> None:
        """Hook: raise a `NumericalError` if the belief is not finite. It runs every 128 steps.

        Args:
            belief: The belief to look at.
            time: Its time, for the error to name.
        """
        law = self.distribution(belief)
        if not bool(law.mean.isfinite().all() & law.variance.isfinite().all()):
            raise NumericalError(f"The filter diverged before t={time:g}. {self.remedy()}")

    def remedy(self) -> str:
        """Hook: what to tell the user when the filter has diverged."""
        return "Check that the model is stable and its noise not vanishing, or use float64."

    def conform(self, observation: Tensor, prior: Prior) -> Tensor:
        """Hook: the first observation with the batch shape and precision that all will be given.

        Args:
            observation: (*batch, observed), as the caller gave it.
            prior: The hidden state at its time.

        Returns:
            By default, the observation broadcast against the prior, at the higher precision.
        """
        return align(observation, _gaussians(prior)[0].mean)[0]

    def with_settings(self, **settings: object) -> Self:
        """Hook: a copy with other values of the `tunable` attributes.

        Args:
            **settings: The new values, by the attributes' names.

        Returns:
            The copy.
        """
        other = copy.copy(self)
        for name, value in settings.items():
            setattr(other, name, value)
        return other

    def run(
        self,
        observations: Observations,
        prior: Prior,
        *,
        every: int = 1,
        generator: torch.Generator | None = None,
        callback: Callback | None = None,
    ) -> Posterior:
        """Filter a whole record.

        Args:
            observations: The record, with values (time, *batch, observed).
            prior: The hidden state at the first time, with a mean (*batch, hidden).
            every: Keep one time in this many.
            generator: For a method that samples. Without one it draws from a fixed seed.
            callback: Sees the `Estimate` of every time, kept or not.

        Returns:
            The posterior at the kept times, with a mean and a variance (time, *batch, hidden).
        """
        state = begin(self, observations, prior, every, generator)
        recorder = Recorder(every, callback)
        for estimate in state.estimates:
            recorder(estimate)
        if len(observations) > 1:
            state = self.feed(state, observations[1:], recorder)
        return recorder.result(self.finish(state, recorder), observations.dated)

    def forecast(
        self,
        posterior: Posterior | FilterState[Belief],
        times: ArrayLike,
        *,
        members: int = 200,
        generator: torch.Generator | None = None,
    ) -> Posterior:
        """The hidden state at later times, with no more observations.

        The steps are no longer than the record's last. If the hidden equation does not involve the
        observed variables, the filter just goes on. Otherwise paths of those are simulated, and the
        result is the mixture of the exact filters along them.

        Args:
            posterior: What `run` or `smooth` returned, or the state of a stream.
            times: (time,), increasing and after the last observation.
            members: The number of paths, if any are simulated.
            generator: The source of their noise.

        Returns:
            The posterior at `times`.
        """
        state = posterior.state if isinstance(posterior, Posterior) else posterior
        if not isinstance(state, FilterState):
            raise InputError("forecast goes on from what run or smooth returned, or from a state.")
        grid, reached = forecast_steps(state.time, state.dt, times)
        # From the index of each wanted time in the run, to its place in the result.
        places = {state.index + steps: place for place, steps in enumerate(reached)}
        recorder = Recorder(1)

        def keep(estimate: Estimate) -> None:
            if estimate.index in places:
                recorder(replace(estimate, index=places[estimate.index]))

        missing = torch.full_like(state.observation, torch.nan)
        unobserved = Observations(grid, missing.expand(len(grid), *missing.shape))
        try:
            self.finish(self.feed(state, unobserved, keep), keep)
        except MissingValueError:  # the hidden equation needs the observed variables
            generator = generator or seeded(state.observation, "forecast")
            self.simulate_ahead(state, grid, require_count("members", members), generator, keep)
        return recorder.result(dated=as_times(times)[1])

    def simulate_ahead(
        self,
        state: FilterState[Belief],
        times: Tensor,
        members: int,
        generator: torch.Generator,
        emit: Callback,
    ) -> None:
        """Hook: `emit` the forecast at each of `times`, for a model that needs u1 to go on.

        Args:
            state: Where the forecast starts.
            times: (time,), the ends of its steps.
            members: The number of paths to simulate.
            generator: The source of their noise.
            emit: To be called with the `Estimate` at each time.
        """
        raise InputError(
            f"{type(self).__name__} cannot forecast a model whose hidden equation needs the "
            "observed variables. Use OneStepCGDA or ParticleCGDA."
        )

    def start(
        self,
        time: float,
        observation: ArrayLike,
        prior: Prior,
        generator: torch.Generator | None = None,
        *,
        error: ArrayLike | None = None,
    ) -> FilterState[Belief]:
        """Begin a stream.

        Args:
            time: That of the first observation.
            observation: (*batch, observed), with NaN for a missing value.
            prior: The hidden state at the first time, with a mean (*batch, hidden).
            generator: As in `run`.
            error: The observation's standard deviations, if it is not exact.

        Returns:
            The state to pass to `step` or `feed`, with what it settled in its `estimates`.
        """
        record = _one_time(time, observation, error)
        require_exact(self, record)
        time = float(record.times)
        first = self.conform(record.values[0].clone(), prior)
        first_error = None
        if record.error is not None:
            first_error = like(record.error[0], first).expand(first.shape)
        options = {"error": first_error} if self.honours_error else {}
        belief = self.initialise(time, first, prior, generator, **options)
        state = FilterState(index=0, time=time, dt=0.0, observation=first, belief=belief)
        settled: list[Estimate] = []
        belief = self.settle(state, settled.append)
        return replace(state, belief=belief, estimates=tuple(settled))

    def step(
        self,
        state: FilterState[Belief],
        time: float,
        observation: ArrayLike,
        *,
        error: ArrayLike | None = None,
    ) -> FilterState[Belief]:
        """Take one more observation of a stream.

        Args:
            state: From `start`, or from the last `step` or `feed`.
            time: Later than the state's.
            observation: (*batch, observed), with NaN for a missing value.
            error: Its standard deviations, if it is not exact.

        Returns:
            The next state, with what it settled in its `estimates`.
        """
        settled: list[Estimate] = []
        state = self.feed(state, _one_time(time, observation, error), settled.append)
        return replace(state, estimates=tuple(settled))

    def feed(
        self, state: FilterState[Belief], observations: Observations, callback: Callback
    ) -> FilterState[Belief]:
        """Take many more observations of a stream, which is faster than one by one.

        Args:
            state: From `start`, or from the last `step` or `feed`.
            observations: A record that begins after the state's time.
            callback: Gets each `Estimate` as it is settled.

        Returns:
            The state after the last of them.
        """
        require_exact(self, observations)
        for start in range(0, len(observations), _BLOCK):
            belief = state.belief
            for step in state.steps(observations[start : start + _BLOCK]):
                belief = self.assimilate(belief, step)
                belief = self.settle(state_after(step, belief), callback)
            state = state_after(step, belief)
            self.verify(belief, state.time)
        return state

    def finish(
        self, state: FilterState[Belief], callback: Callback | None = None
    ) -> FilterState[Belief]:
        """End a stream, and settle what a lag still holds back.

        Args:
            state: The last state.
            callback: Gets each such `Estimate`. Without one they go into the result's `estimates`.

        Returns:
            The state with nothing held back.
        """
        settled: list[Estimate] = []
        belief = self.flush(state, settled.append if callback is None else callback)
        return replace(state, belief=belief, estimates=tuple(settled))


def begin(
    method: Filter[Belief],
    observations: Observations,
    prior: Prior,
    every: int,
    generator: torch.Generator | None = None,
) -> FilterState[Belief]:
    """`method.start` on a record, once it is known that every `every`-th estimate will fit."""
    if not isinstance(observations, Observations):
        raise InputError("Pass the record as cgfilter.Observations(times, values).")
    require_exact(method, observations)
    # A subclass's `start` need not know of errors, so it is given none for an exact record.
    options = {} if observations.error is None else {"error": observations.error[0]}
    time = float(observations.times[0])
    state = method.start(time, observations.values[0], prior, generator, **options)
    records = state.observation.shape[:-1].numel()
    mean_bytes = sum(part.mean.shape[-1] * part.mean.itemsize for part in _gaussians(prior))
    require_room(len(observations), every, 2 * records * mean_bytes)  # a mean and a variance
    return state


def require_exact(method: Filter[Belief], observations: Observations) -> None:
    """Refuse observations with an `error` unless `method` honours it."""
    if observations.error is not None and not method.honours_error:
        raise InputError(
            f"{type(method).__name__} takes the observed variables as exact, and cannot honour "
            "`error`. Use ParticleCGDA; or for tracers, Tracers(position_error=)."
        )


def _one_time(time: float, observation: ArrayLike, error: ArrayLike | None) -> Observations:
    return Observations([time], as_floating(observation, double=True)[None], error)


def _gaussians(prior: Prior) -> Sequence[Gaussian]:
    parts = prior if isinstance(prior, Sequence) else [prior]
    if not parts or not all(isinstance(part, Gaussian) for part in parts):
        raise InputError("The prior must be a cgfilter.Gaussian(mean, covariance).")
    return parts
