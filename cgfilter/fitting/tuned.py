"""A filter with the settings that `tune` found for it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.filter import Belief, Callback, Filter, FilterState, Prior
from cgfilter.core.gaussian import Distribution, Gaussian, GaussianMixture
from cgfilter.core.linalg.composites import Scaled
from cgfilter.core.observations import Observations, Step
from cgfilter.core.posterior import Estimate, Posterior
from cgfilter.core.recorder import Recorder, require_room
from cgfilter.core.storable import storable
from cgfilter.core.tensors import ArrayLike, Tables, like

Method = TypeVar("Method", bound=Filter)


@storable("tuning")
@dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` fits: a filter's `tunable` attributes, and `spread`. `save` stores it."""

    inflation: float
    """Of the observations' variance; in a multi-step filter, of the sampled paths'."""
    errors: object = None
    """The model of a forecast's errors."""
    model_noise: float | None = None
    """The filter's `model_noise`, if it has one."""
    first: "Tuning | None" = None
    """That of a multi-step filter's first step."""
    spread: Tensor | None = None
    """(hidden,): the factor on each reported standard deviation, one value for each layer."""
    others: dict[str, float] = field(default_factory=dict)
    """The attributes that have no field above."""
    published: bool = True
    """Whether a multi-step filter was tuned as the published method, which it must then be."""

    @classmethod
    def of(cls, settings: Mapping[str, float], first: "Tuning | None" = None) -> "Tuning":
        """From numbers by their attributes' names.

        Args:
            settings: Such as {"inflation": 2.0}.
            first: The tuning of a multi-step filter's first step.
        """
        rest = dict(settings)
        inflation = rest.pop("inflation", 1.0)
        model_noise = rest.pop("model_noise", None)
        return cls(inflation, model_noise=model_noise, first=first, others=rest)


def configured(method: Method, tuning: Tuning) -> Method:
    """A copy of `method` with the settings of `tuning`, but for its `spread`."""
    fields = {"errors": tuning.errors, "model_noise": tuning.model_noise, "first": tuning.first}
    settings = {name: value for name, value in fields.items() if value is not None} | tuning.others
    if "inflation" in method.tunable:
        settings["inflation"] = tuning.inflation
    if settings.keys() != set(method.tunable):
        raise InputError(f"This tuning was not made for a {type(method).__name__}.")
    if tuning.first is not None:
        settings["first"] = configured(vars(method)["first"], tuning.first)
        settings["published"] = tuning.published
    return method.with_settings(**settings)


class TunedFilter(Filter[Belief]):
    """`method` with the settings of `tuning`, whose estimates have the calibrated spread.

    Its attribute `method` is the tuned filter without that last factor: the one to use as a first
    step. `smooth`, `sample` and `log_likelihood` are those of `method`, where it has them, since
    the factor was calibrated for the filter's estimates alone.

    Args:
        method: A filter of the kind that was tuned.
        tuning: The `tuning` of what `tune` returned, perhaps from `load`.
    """

    def __init__(self, method: Filter[Belief], tuning: Tuning) -> None:
        if not isinstance(method, Filter) or not isinstance(tuning, Tuning):
            raise InputError("TunedFilter takes a Filter and a Tuning.")
        self.method = configured(method, tuning)
        self.tuning, self._tables = tuning, Tables()
        self.honours_error = self.method.honours_error

    @property
    def smooth(self) -> Callable[..., Posterior]:
        """That of `method`."""
        return self.method.smooth  # type: ignore[attr-defined]

    @property
    def sample(self) -> Callable[..., Tensor]:
        """That of `method`."""
        return self.method.sample  # type: ignore[attr-defined]

    @property
    def log_likelihood(self) -> Callable[..., Tensor]:
        """That of `method`."""
        return self.method.log_likelihood  # type: ignore[attr-defined]

    # A filter may override more than its hooks, for speed or to warn, so these are passed on too.

    def run(
        self,
        observations: Observations,
        prior: Prior,
        *,
        every: int = 1,
        generator: torch.Generator | None = None,
        callback: Callback | None = None,
    ) -> Posterior:
        if self.tuning.spread is None or not isinstance(observations, Observations):
            return self.method.run(
                observations, prior, every=every, generator=generator, callback=callback
            )
        length, recorder = len(observations), Recorder(every, callback)

        def keep(estimate: Estimate) -> None:
            if estimate.index == 0:
                require_room(length, every, 2 * estimate.mean.nbytes)  # a mean and a variance
            recorder(self._calibrated(estimate))

        plain = self.method.run(
            observations, prior, every=length, generator=generator, callback=keep
        )
        return recorder.result(plain.state, plain.dated)

    def start(
        self,
        time: float,
        observation: ArrayLike,
        prior: Prior,
        generator: torch.Generator | None = None,
        *,
        error: ArrayLike | None = None,
    ) -> FilterState[Belief]:
        return self._reported(self.method.start(time, observation, prior, generator, error=error))

    def step(
        self,
        state: FilterState[Belief],
        time: float,
        observation: ArrayLike,
        *,
        error: ArrayLike | None = None,
    ) -> FilterState[Belief]:
        return self._reported(self.method.step(state, time, observation, error=error))

    def feed(
        self, state: FilterState[Belief], observations: Observations, callback: Callback
    ) -> FilterState[Belief]:
        return self.method.feed(state, observations, self._widening(callback))

    def finish(
        self, state: FilterState[Belief], callback: Callback | None = None
    ) -> FilterState[Belief]:
        emit = None if callback is None else self._widening(callback)
        return self._reported(self.method.finish(state, emit))

    def simulate_ahead(
        self,
        state: FilterState[Belief],
        times: Tensor,
        members: int,
        generator: torch.Generator,
        emit: Callback,
    ) -> None:
        self.method.simulate_ahead(state, times, members, generator, self._widening(emit))

    def remedy(self) -> str:
        return self.method.remedy()

    def conform(self, observation: Tensor, prior: Prior) -> Tensor:
        return self.method.conform(observation, prior)

    def initialise(
        self,
        time: float,
        observation: Tensor,
        prior: Prior,
        generator: torch.Generator | None,
        **error: Tensor | None,
    ) -> Belief:
        return self.method.initialise(time, observation, prior, generator, **error)

    def assimilate(self, belief: Belief, step: Step) -> Belief:
        return self.method.assimilate(belief, step)

    def distribution(self, belief: Belief) -> Distribution:
        return self._widened(self.method.distribution(belief))

    def settle(self, state: FilterState[Belief], emit: Callback) -> Belief:
        return self.method.settle(state, self._widening(emit))

    def flush(self, state: FilterState[Belief], emit: Callback) -> Belief:
        return self.method.flush(state, self._widening(emit))

    def verify(self, belief: Belief, time: float) -> None:
        self.method.verify(belief, time)

    def _widening(self, emit: Callback) -> Callback:
        return emit if self.tuning.spread is None else lambda one: emit(self._calibrated(one))

    def _reported(self, state: FilterState[Belief]) -> FilterState[Belief]:
        return replace(state, estimates=tuple(map(self._calibrated, state.estimates)))

    def _calibrated(self, estimate: Estimate) -> Estimate:
        return replace(estimate, distribution=self._widened(estimate.distribution))

    def _widened(self, law: Distribution) -> Distribution:
        if (spread := self.tuning.spread) is None:
            return law
        gaussian = law if isinstance(law, Gaussian) else law.components
        mean = gaussian.mean
        if len(spread) != mean.shape[-1]:
            raise InputError(f"The tuning is for {len(spread)} variables, not {mean.shape[-1]}.")
        width = 2 if mean.is_complex() else 1
        factors = self._tables.get(0, mean, lambda: like(spread, mean).repeat_interleave(width))
        wider = Gaussian(mean, Scaled(gaussian.matrix, factors))
        return wider if gaussian is law else GaussianMixture(wider, law.weights)
