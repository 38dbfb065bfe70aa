"""One-step conditional Gaussian data assimilation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, NumericalError, require_count, require_positive
from cgfilter.core.filter import Callback, Prior, begin
from cgfilter.core.filter_state import FilterState, state_at_end
from cgfilter.core.gaussian import Gaussian, GaussianMixture
from cgfilter.core.inputs import ArrayLike, as_floating
from cgfilter.core.kalman.backward import walk_back
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.covariance import CovarianceForm
from cgfilter.core.kalman.exact.chunk import chunk_length
from cgfilter.core.kalman.exact.tape import ChunkTape
from cgfilter.core.kalman.innovations import InnovationCheck
from cgfilter.core.kalman.step import KalmanFilter
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.observations import Observations
from cgfilter.core.posterior import Estimate, Posterior
from cgfilter.core.recorder import Recorder, emit_all, require_room
from cgfilter.core.tensors import draw_seed, recomputed, to_real
from cgfilter.filters import fixed_lag
from cgfilter.filters.single_step import single_step
from cgfilter.filters.subclass_hooks import accepting_error, overridden_step
from cgfilter.filters.whole_record import record_log_likelihood, record_tape


class OneStepCGDA(KalmanFilter):
    """The Gaussian posterior of one model's whole hidden state, in closed form.

    It is the Kalman filter of the linear system that the model is once its observed path is given
    (equations 4 of Wang, Chen and Qi). Where that filter is exact, a `UserWarning` tells when the
    innovations show that the record does not suit the model.

    Args:
        model: The equations.
        numerics: "exact" keeps a full covariance at every step, and "euler" is the paper's explicit
            scheme, in double precision. Under "fast" the model picks a form of covariance, and a
            model of your own is filtered exactly.
        covariance: A form to use in place of the model's choice, under "fast".
        inflation: The factor on the variance of the observed equation's noise.
        lag: In the model's time. `run` and streams then give the smoother of each time t given the
            observations up to t + lag. A stream settles it once it has reached t + lag, and
            `finish` settles the rest. The other methods do not depend on it.
        engine: "compiled" filters a chunk of the record at once, and alone bridges gaps and honours
            `error`. "stepwise" calls `assimilate` at each step. "auto" is "compiled", unless the
            model has steps of its own, the covariance is not exact, or a subclass overrides a
            method of the step. The attributes `engine` and `why_stepwise` tell the outcome.
    """

    honours_error = True
    lag: float | None = None
    _overridden_step: ClassVar[str | None] = None

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls._overridden_step = overridden_step(cls)
        if (initialise := accepting_error(cls.initialise)) is not cls.initialise:
            cls.initialise = initialise  # type: ignore[method-assign]

    def __init__(
        self,
        model: ConditionalGaussianModel,
        *,
        numerics: str = "fast",
        covariance: CovarianceForm | None = None,
        inflation: float = 1.0,
        lag: float | None = None,
        engine: str = "auto",
    ) -> None:
        super().__init__(
            model, numerics=numerics, covariance=covariance, inflation=inflation, engine=engine
        )
        self.lag = None if lag is None else require_positive("lag", lag, or_zero=True)

    def _obstacle(self) -> str | None:
        return self._overridden_step or super()._obstacle()

    def _exact(self, inflation: float) -> "OneStepCGDA":
        """The plain exact filter of this model."""
        engine = self.requested_engine
        return OneStepCGDA(self.model, numerics="exact", inflation=inflation, engine=engine)

    def start(
        self,
        time: float,
        observation: ArrayLike,
        prior: Prior,
        generator: torch.Generator | None = None,
        *,
        error: ArrayLike | None = None,
    ) -> FilterState[KalmanBelief]:
        state = super().start(time, observation, prior, generator, error=error)
        return fixed_lag.holding_back(state) if self.lag else state

    def flush(self, state: FilterState[KalmanBelief], emit: Callback) -> KalmanBelief:
        return fixed_lag.flush(self, state, emit)

    def forecast(
        self,
        posterior: Posterior | FilterState[KalmanBelief],
        times: ArrayLike,
        *,
        members: int = 200,
        generator: torch.Generator | None = None,
    ) -> Posterior:
        if isinstance(posterior, FilterState):
            posterior = fixed_lag.present(posterior)
        causal = self.with_settings(lag=None) if self.lag else self
        return KalmanFilter.forecast(causal, posterior, times, members=members, generator=generator)

    def initialise(
        self,
        time: float,
        observation: Tensor,
        prior: Prior,
        generator: torch.Generator | None,
        error: Tensor | None = None,
    ) -> KalmanBelief:
        belief = super().initialise(time, observation, prior, generator)
        if error is not None:
            belief = self.with_errors(belief, observation, error)
        if not self.is_compiled(belief) or self.inflation != 1:
            return belief
        batch = belief.mean.shape[:-1].numel()
        observed = to_real(observation).shape[-1]
        return replace(belief, check=InnovationCheck.begin(batch, observed))

    def step(
        self,
        state: FilterState[KalmanBelief],
        time: float,
        observation: ArrayLike,
        *,
        error: ArrayLike | None = None,
    ) -> FilterState[KalmanBelief]:
        lagged = self.lag or isinstance(state.belief, fixed_lag.LaggedBelief)
        plain = not lagged and error is None and isinstance(time, float | int | Tensor)
        if plain and type(self).feed is OneStepCGDA.feed:  # the shortcut would skip an override
            value = as_floating(observation, double=True)
            if after := single_step(self, state, float(time), value):
                return after
        return super().step(state, time, observation, error=error)

    def feed(
        self, state: FilterState[KalmanBelief], observations: Observations, callback: Callback
    ) -> FilterState[KalmanBelief]:
        if self.lag:
            return fixed_lag.feed(self, self.lag, state, observations, callback)
        if isinstance(state.belief, fixed_lag.LaggedBelief):
            raise InputError("This state holds estimates back. Give its lag, or `finish` it first.")
        if len(observations) == 1 or not self.is_compiled(state.belief):
            return super().feed(state, observations, callback)
        record, belief = state.continued(observations), state.belief
        for start, chunk in record.chunks(chunk_length(state.observation, belief.mean)):
            done, belief = recomputed(
                self.take_chunk, belief, chunk, needed=belief.mean.requires_grad
            )
            first_index = state.index + start + 1  # a chunk begins with a time that is done
            emit_all(callback, first_index, chunk.times[1:], done.gaussians(belief.mean))
        return state_at_end(state, record, belief)

    def smooth(
        self,
        observations: Observations,
        prior: Gaussian,
        *,
        every: int = 1,
        callback: Callback | None = None,
    ) -> Posterior:
        """The posterior at each time given the whole record.

        Args:
            observations: The record, with values (time, *batch, observed).
            prior: The hidden state at the first time, with a mean (*batch, hidden).
            every: Keep one time in this many.
            callback: Sees the `Estimate` of every time, the last time first.

        Returns:
            The posterior at the kept times, with a mean and a variance (time, *batch, hidden).
        """
        state = fixed_lag.present(begin(self, observations, prior, every))
        recorder = Recorder(every, callback)
        tape = record_tape(self, state, observations)
        if isinstance(tape, ChunkTape):
            for first, times, gaussians, _ in tape.backward(smooth=True):
                assert gaussians is not None
                recorder.extend(first, times, gaussians, backward=True)
            end = state_at_end(state, state.continued(observations[1:]), tape.final)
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
        """Paths of the hidden state given the whole record, drawn backward in time.

        The last state is drawn from the filter, and each earlier one from p(x | x', the record so
        far). That is the discrete form of equation 34 of Wang, Chen and Qi.

        Args:
            observations: The record, with values (time, *batch, observed).
            prior: The hidden state at the first time, with a mean (*batch, hidden).
            count: The number of paths.
            generator: The source of their noise.
            every: Keep one time in this many.

        Returns:
            (time, count, *batch, hidden)
        """
        require_count("count", count)
        state = fixed_lag.present(begin(self, observations, prior, every))
        require_room(len(observations), every, count * state.belief.mean.nbytes)
        tape = record_tape(self, state, observations, count)
        seed = draw_seed(generator)
        if isinstance(tape, ChunkTape):
            parts = tape.backward(smooth=False, seed=seed)
            # A part begins at the index `first`, and the kept indices are multiples of `every`.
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

    def log_likelihood(
        self,
        observations: Observations | Sequence[Observations],
        prior: Gaussian | Sequence[Gaussian],
    ) -> Tensor:
        """log p(later observations | the first), always by the exact filter.

        It is differentiable with respect to the prior and any tensor that the model uses.

        Args:
            observations: A record; or a list of independent ones, each with its own times.
            prior: The hidden state at a record's first time: one for all, or one for each.

        Returns:
            (*batch), summed over a list of records.
        """
        if isinstance(observations, Sequence):
            priors = prior if isinstance(prior, Sequence) else [prior] * len(observations)
            if not observations or len(priors) != len(observations):
                raise InputError("Give at least one record, and one prior for all or one for each.")
            scores = list(map(self.log_likelihood, observations, priors))
            if len({score.shape for score in scores}) > 1:
                raise InputError("The records differ in their batch shape. Score each by itself.")
            return torch.stack(scores).sum(0)
        return record_log_likelihood(self._exact(self.inflation), observations, prior)

    def simulate_ahead(
        self,
        state: FilterState[KalmanBelief],
        times: Tensor,
        members: int,
        generator: torch.Generator,
        emit: Callback,
    ) -> None:
        """Simulate `members` paths of u1, and mix the exact filters along them."""
        now, u1 = state.belief.gaussian, state.observation
        if bool(u1.isnan().any()):
            raise InputError("This forecast needs every observed variable at the record's end.")
        grid = torch.nn.functional.pad(times, (1, 0), value=state.time)
        paths = self.model.simulate(u1, now.sample(members, generator), grid, generator)[0]

        def mixed(one: Estimate) -> None:
            assert isinstance(one.distribution, Gaussian)
            emit(Estimate(state.index + one.index, one.time, GaussianMixture(one.distribution)))

        self._exact(1.0).run(paths, now, every=len(grid), callback=mixed)
