"""One-step conditional Gaussian data assimilation."""

import cmath
import math

import torch
from torch import Tensor

from cgfilter.core.backward import Tape, walk_back
from cgfilter.core.errors import InputError, NumericalError, require_count
from cgfilter.core.filter import Callback, FilterState, begin, require_exact
from cgfilter.core.gaussian import Gaussian, GaussianMixture
from cgfilter.core.inputs import ArrayLike, as_floating
from cgfilter.core.kalman import KalmanBelief, KalmanFilter
from cgfilter.core.observations import Observations, Record, Step
from cgfilter.core.posterior import Estimate, Posterior
from cgfilter.core.recorder import Recorder, estimates, require_room
from cgfilter.core.sweep import chunk_length
from cgfilter.core.swept_tape import SweptTape
from cgfilter.core.tensors import draw_seed, like, recomputed

_STRETCH = 64  # steps whose intermediate results autograd holds at one time


class OneStepCGDA(KalmanFilter):
    """The Gaussian posterior of one model's whole hidden state.

    `numerics` is "exact" (a full covariance at every step), "euler" (the paper's explicit scheme,
    in double precision) or "fast". Under "fast", `covariance` names the form; by default the model
    picks one, and a model of your own is filtered exactly. `inflation` multiplies the variance of
    the observation noise.
    """

    def step(
        self,
        state: FilterState[KalmanBelief],
        time: float,
        observation: ArrayLike,
        *,
        error: ArrayLike | None = None,
    ) -> FilterState[KalmanBelief]:
        # A small model's step is cheaper than the checks of a general record, so skip those if the
        # observation is plainly like the last.
        last, value = state.observation, as_floating(observation, double=True)
        plain = error is None and isinstance(time, float | int | Tensor) and last.ndim == 1
        alike = value.shape == last.shape and value.is_complex() == last.is_complex()
        if not (
            plain and alike and type(self).feed is OneStepCGDA.feed and self.sweeps(state.belief)
        ):
            return super().step(state, time, observation, error=error)
        value, end = value.to(last, copy=True), float(time)
        if not (
            state.time < end < math.inf and cmath.isfinite(sum(last.tolist() + value.tolist()))
        ):
            return super().step(state, time, observation)
        dt = end - state.time
        belief = self.assimilate(
            state.belief, Step(state.time, end, dt, last, value, index=state.index)
        )
        settled = (Estimate(state.index + 1, end, belief.gaussian),)
        return FilterState(
            index=state.index + 1,
            time=end,
            dt=dt,
            observation=value,
            belief=belief,
            estimates=settled,
        )

    def feed(
        self, state: FilterState[KalmanBelief], observations: Observations, callback: Callback
    ) -> FilterState[KalmanBelief]:
        if len(observations) == 1 or not self.sweeps(state.belief):
            return super().feed(state, observations, callback)
        require_exact(self, observations)
        record, belief = state.continued(observations), state.belief
        for start, chunk in record.chunks(chunk_length(state.observation, belief.mean)):
            done, belief = recomputed(self.sweep, belief, chunk)
            first, times = state.index + start + 1, chunk.times[1:]
            if isinstance(callback, Recorder):
                callback.extend(first, times, done.gaussians(belief.mean))
            else:
                for estimate in estimates(first, times, done.gaussians(belief.mean)):
                    callback(estimate)
        return _at_end(state, record, belief)

    def smooth(
        self,
        observations: Observations,
        prior: Gaussian,
        *,
        every: int = 1,
        callback: Callback | None = None,
    ) -> Posterior:
        """The posterior at every `every`-th time given the whole record.

        `callback` sees the estimate of every time, the last time first.
        """
        state, recorder = begin(self, observations, prior, every), Recorder(every, callback)
        tape = _tape(self, state, observations)
        if isinstance(tape, SweptTape):
            for first, times, gaussians, _ in tape.backward(smooth=True):
                assert gaussians is not None
                recorder.extend(first, times, gaussians, backward=True)
            end = _at_end(state, state.continued(observations[1:]), tape.final)
            return recorder.result(end, observations.dated)
        for estimate, _ in walk_back(tape, smooth=True):
            assert estimate is not None
            recorder(estimate)
        return recorder.result(tape.final, observations.dated)

    def sample(
        self,
        observations: Observations,
        prior: Gaussian,
        count: int,
        generator: torch.Generator,
        *,
        every: int = 1,
    ) -> Tensor:
        """Paths of the hidden state given the whole record, (time, count, *batch, hidden)."""
        require_count("count", count)
        state = begin(self, observations, prior, every)
        require_room(len(observations), every, count * state.belief.mean.nbytes)
        tape, seed = _tape(self, state, observations, count), draw_seed(generator)
        if isinstance(tape, SweptTape):
            parts = tape.backward(smooth=False, seed=seed)
            kept = [part.paths[-part.first % every :: every].clone() for part in parts]
        else:
            walk = walk_back(tape, smooth=False, count=count, seed=seed)
            indices = reversed(range(len(observations)))
            kept = [
                paths[None] for n, (_, paths) in zip(indices, walk, strict=True) if n % every == 0
            ]
        result = torch.cat(kept[::-1])
        if not bool(result.isfinite().all()):
            raise NumericalError("The sampled paths are not finite. Use float64 or numerics=exact.")
        return result

    def log_likelihood(self, observations: Observations, prior: Gaussian) -> Tensor:
        """log p(later observations | the first), of shape (*batch), always by the exact filter.

        It is differentiable with respect to the prior and any tensor that the model uses.
        """
        exact = OneStepCGDA(self.model, numerics="exact", inflation=self.inflation)
        state = begin(exact, observations, prior, len(observations))
        belief, batch = state.belief, state.belief.mean.shape[:-1]
        parts: list[Record | list[Step]]
        if len(observations) > 1 and exact.sweeps(belief):
            length = chunk_length(state.observation, belief.mean)
            parts = [chunk for _, chunk in state.continued(observations[1:]).chunks(length)]
        else:
            steps = _all_steps(state, observations)
            parts = [steps[start : start + _STRETCH] for start in range(0, len(steps), _STRETCH)]
        total = state.observation.real.new_zeros(batch)
        for n, part in enumerate(parts, 1):
            if n < len(parts):  # the last would be needed again at once
                belief, score = recomputed(_score, exact, belief, part)
            else:
                belief, score = _score(exact, belief, part)
            total = total + score.view(batch)
        if not bool(total.isfinite().all()):
            raise NumericalError(f"The likelihood is not finite. {exact.remedy()}")
        return like(total, state.observation)

    def simulate_ahead(
        self,
        state: FilterState[KalmanBelief],
        times: Tensor,
        members: int,
        generator: torch.Generator,
        emit: Callback,
    ) -> None:
        now, u1 = state.belief.gaussian, state.observation
        if bool(u1.isnan().any()):
            raise InputError("This forecast needs every observed variable at the record's end.")
        grid = torch.nn.functional.pad(times, (1, 0), value=state.time)
        paths = self.model.simulate(u1, now.sample(members, generator), grid, generator)[0]

        def mixed(one: Estimate) -> None:
            assert isinstance(one.distribution, Gaussian)
            emit(Estimate(state.index + one.index, one.time, GaussianMixture(one.distribution)))

        OneStepCGDA(self.model, numerics="exact").run(paths, now, every=len(grid), callback=mixed)


def record_tape(
    method: KalmanFilter, observations: Observations, prior: Gaussian, every: int
) -> Tape | SweptTape:
    """A pass over a whole record, of which every `every`-th estimate will be kept."""
    return _tape(method, begin(method, observations, prior, every), observations)


def _tape(
    method: KalmanFilter,
    state: FilterState[KalmanBelief],
    observations: Observations,
    count: int = 0,
) -> Tape | SweptTape:
    if len(observations) > 1 and method.sweeps(state.belief):
        return SweptTape(method, state, state.continued(observations[1:]), count)
    return Tape(method, state, _all_steps(state, observations))


def _all_steps(state: FilterState[KalmanBelief], observations: Observations) -> list[Step]:
    return state.steps(observations[1:]) if len(observations) > 1 else []


def _at_end(
    state: FilterState[KalmanBelief], record: Record, belief: KalmanBelief
) -> FilterState[KalmanBelief]:
    """The state after a `record` that began at `state`."""
    before, time = record.times[-2:].tolist()
    return FilterState(
        index=state.index + len(record.times) - 1,
        time=time,
        dt=time - before,
        observation=record.values[-1].clone(),
        belief=belief,
        seen=record.seen_after(),
    )


def _score(
    method: KalmanFilter, belief: KalmanBelief, part: Record | list[Step]
) -> tuple[KalmanBelief, Tensor]:
    """The belief after a part of the record, and that part's log-likelihood."""
    if isinstance(part, Record):
        done, belief = method.sweep(belief, part)
        return belief, done.log_likelihood()
    terms = []
    for step in part:
        belief, *_, term = method.update(belief, step, scored=True)
        assert term is not None
        terms.append(term)
    method.verify(belief, part[-1].end)
    return belief, torch.stack(terms).sum(0)
