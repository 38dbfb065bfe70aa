"""The conditional Gaussian filter's step: likelihood, condition, predict.

Over one step the model is the linear system of a `Transition`,

    y = H x + e,    x' = F x + f + w,    e ~ N(0, I),    w ~ N(0, Q).

Means are real here (see `to_real`). The covariance takes the same two moves in `covariance.py`,
where a form may take several steps at once.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Annotated, ClassVar, NamedTuple

import torch
from torch import Tensor

from cgfilter.core.equations import Equations
from cgfilter.core.errors import InputError, require_choice, require_positive
from cgfilter.core.filter import Callback, Filter, Prior
from cgfilter.core.filter_state import FilterState
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.covariance import (
    CovarianceCycle,
    CovarianceForm,
    DenseCovariance,
    EulerCovariance,
)
from cgfilter.core.kalman.engine import AUTO, COMPILED, STEPWISE, is_exact, obstacle
from cgfilter.core.kalman.exact.chunk import (
    ChunkPass,
    System,
    chunk_length,
    filter_chunk,
    with_uncertain_u1,
)
from cgfilter.core.kalman.exact.rates import cannot_honour_error
from cgfilter.core.kalman.riccati import Gain
from cgfilter.core.kalman.scheme import Scheme
from cgfilter.core.kalman.transition import Inflated, Transition
from cgfilter.core.linalg.compiled import as_array
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.observations import Record, Step
from cgfilter.core.posterior import Estimate
from cgfilter.core.recorder import rows
from cgfilter.core.tensors import align, cast, from_real, normal, recomputed, to_real

_CHECK_EVERY = 512  # steps of a stream, between two extra calls of the drifts to test them
_FIXED_FORMS = {"exact": DenseCovariance(), "euler": EulerCovariance()}


def log_likelihood(
    transition: Transition, gain: Gain, innovation: Annotated[Tensor, "*batch observed"]
) -> Annotated[Tensor, "*batch"]:
    """log N(y; H m, H R H^T + I), as a density of the increment before it was whitened."""
    return gain.log_density(innovation) - transition.log_normaliser()


def condition(
    scheme: Scheme,
    transition: Transition,
    covariance: CovarianceCycle,
    gain: Gain | None,
    innovation: Annotated[Tensor, "*batch observed"],
) -> Annotated[Tensor, "*batch hidden"]:
    """The mean's correction K (y - H m), by the exact `gain` or else by the one that is held."""
    if gain is not None:
        return gain.correction(innovation)
    return covariance.gain.correction(scheme, transition, innovation)


class Update(NamedTuple):
    """One step of the filter, with what smoothing and sampling need of it."""

    belief: KalmanBelief
    transition: Transition
    analysis: Tensor
    """The real mean at the start of the step, given the step's increment."""
    forecast: Tensor
    """That mean, carried to the end of the step."""
    gain: Gain | None = None
    log_likelihood: Tensor | None = None


class Followed(NamedTuple):
    """Real paths, one step later."""

    paths: Tensor
    innovation: Tensor
    """Each path's own, whitened."""
    correction: Tensor
    """What that moved it by, at the start of the step. The rest of its move is the model's."""


class KalmanFilter(Filter[KalmanBelief]):
    """The closed-form filter of a conditional Gaussian `model` (equations 4 of the paper)."""

    tunable: ClassVar[tuple[str, ...]] = ("inflation",)
    over_paths: ClassVar[bool] = False
    """Whether the first batch axis holds sampled paths, which may share a covariance."""
    requested_engine: str = AUTO
    """A subclass that changes the step asks for the stepwise one, which alone calls its methods."""

    def __init__(
        self,
        model: ConditionalGaussianModel,
        *,
        numerics: str = "fast",
        covariance: CovarianceForm | None = None,
        inflation: float = 1.0,
        engine: str = AUTO,
    ) -> None:
        if not isinstance(model, ConditionalGaussianModel):
            raise InputError(f"Expected an instance of a ConditionalGaussianModel, not {model!r}.")
        if covariance is not None and not isinstance(covariance, CovarianceForm):
            raise InputError(
                f"covariance must be a form such as DenseCovariance(), not {covariance!r}."
            )
        require_choice("numerics", numerics, "fast", *_FIXED_FORMS)
        if covariance is not None and numerics in _FIXED_FORMS:
            raise InputError(
                f"numerics={numerics} fixes the covariance; choose one with numerics=fast."
            )
        self.model, self.numerics, self.covariance = model, numerics, covariance
        self.inflation = require_positive("inflation", inflation)
        self.engine = engine

    @property
    def engine(self) -> str:
        """The engine that runs this filter: "compiled" or "stepwise"."""
        return STEPWISE if self.why_stepwise else COMPILED

    @engine.setter
    def engine(self, name: str) -> None:
        require_choice("engine", name, AUTO, COMPILED, STEPWISE)
        if name == COMPILED and (reason := self._obstacle()):
            raise InputError(f"engine=compiled cannot be used, since {reason}. Leave it out.")
        self.requested_engine = name

    @property
    def why_stepwise(self) -> str | None:
        """What keeps this filter from the compiled engine; None if nothing does."""
        asked = self.requested_engine == STEPWISE
        return self._obstacle() or ("engine=stepwise was asked for" if asked else None)

    def _obstacle(self) -> str | None:
        return obstacle(self.model, self._requested_form)

    @property
    def _requested_form(self) -> CovarianceForm | None:
        return self.covariance or _FIXED_FORMS.get(self.numerics)

    def update(self, belief: KalmanBelief, step: Step, *, scored: bool = False) -> Update:
        """One step: condition on the step's increment, and then predict.

        Args:
            belief: At the start of the step.
            step: The observations at its two ends.
            scored: Whether to give the likelihood too, which needs an exact covariance.

        Returns:
            The belief at the end of the step, with what smoothing and sampling need.
        """
        scheme, mean = belief.form.scheme, to_real(belief.mean)
        transition = self.transition(belief.form, step, belief.mean)
        covariance, gain = self.refresh(belief, step, transition)

        innovation = transition.residual(mean)
        score = log_likelihood(transition, gain, innovation) if scored and gain else None
        correction = condition(scheme, transition, covariance, gain, innovation)
        forecast = scheme.predict(transition, mean, correction)

        after = KalmanBelief(from_real(forecast, belief.mean.is_complex()), covariance, belief.form)
        return Update(after, transition, mean + correction, forecast, gain, score)

    def follow(self, update: Update, paths: Tensor, generator: torch.Generator) -> Followed:
        """Move real `paths` over the step of `update`, so that their law remains the filter's.

        Each is filtered with its own draw of both noises: forward sampling, which needs no future.
        """
        belief, transition, scheme = update.belief, update.transition, update.belief.form.scheme
        residual = transition.residual(paths)
        residual = residual + normal(residual.shape, paths, generator)
        change = condition(scheme, transition, belief.covariance, update.gain, residual)
        paths = scheme.predict(transition, paths, change)
        shock = transition.noise().colour(normal(paths.shape, paths, generator))
        return Followed(paths + shock, residual, change)

    def discretise(self, step: Step, mean: Tensor, scheme: Scheme) -> Transition:
        """The linear system of `step`. By default it is the model's own."""
        return self.model.discretise(step, mean, scheme)

    def transition(self, form: CovarianceForm, step: Step, mean: Tensor) -> Transition:
        """`discretise`, with the variance of the observations inflated."""
        transition = self.discretise(step, mean, form.scheme)
        inflation = self.inflation * form.inflation
        return transition if inflation == 1 else Inflated(transition, step, inflation)

    def refresh(
        self, belief: KalmanBelief, step: Step, transition: Transition
    ) -> tuple[CovarianceCycle, Gain | None]:
        """The covariance for this step, advanced if that is due; and its gain, if that is exact."""
        form, cycle = belief.form, belief.covariance
        if step.steady and cycle.age < cycle.span:
            return cycle.older(), None
        if not (form.shared and self.over_paths):
            return cycle.renewed(form, step, transition)
        # A shared covariance follows the first path, so its gain is not exact for the others.
        first = replace(step, before=step.before[:1], after=step.after[:1])
        renewed, _ = cycle.renewed(form, step, self.transition(form, first, belief.mean[:1]))
        return renewed, None

    def choose_form(self, observation: Tensor, mean: Tensor) -> CovarianceForm:
        """The form that was asked for, or else the one that the model finds fast."""
        requested = self._requested_form
        return requested or self.model.fast_covariance(observation, mean, self.over_paths)

    def conform(self, observation: Tensor, prior: Prior) -> Tensor:
        observation = super().conform(observation, prior)
        double = self.numerics == "euler"
        return cast(observation, observation.device, torch.float64) if double else observation

    def initialise(
        self, time: float, observation: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> KalmanBelief:
        if not isinstance(prior, Gaussian):
            raise InputError("The prior must be one cgfilter.Gaussian(mean, covariance).")
        observation, mean = align(observation, prior.mean)
        first = slice(1 if self.over_paths else None)
        self.model.check(observation[first], mean[first], time)
        form = self.choose_form(observation, mean)
        covariance = form.initial(prior.matrix, mean[first] if form.shared else mean)
        return KalmanBelief(mean.clone(), CovarianceCycle(covariance, covariance, covariance), form)

    def assimilate(self, belief: KalmanBelief, step: Step) -> KalmanBelief:
        if not self.is_compiled(belief):
            if step.error is not None or belief.noisy:
                raise self.cannot_honour_error()
            return self.update(belief, step).belief
        return self.take_chunk(belief, Record.of([step]), checked=is_checked(step.index))[1]

    def is_compiled(self, belief: KalmanBelief) -> bool:
        """Whether `take_chunk` stands in for `update`. A belief keeps the form that it began in."""
        return is_exact(belief.form) and not self.why_stepwise

    def take_chunk(
        self, belief: KalmanBelief, record: Record, reversible: bool = False, checked: bool = True
    ) -> tuple[ChunkPass, KalmanBelief]:
        """All the steps of `record` at once, as in `filter_chunk`; and the belief after them."""
        if record.error is not None and not belief.noisy:
            last = record.values[0] if record.seen is None else record.seen.last
            belief = self.with_errors(belief, last, None)
        inflation, check = self.inflation * belief.form.inflation, belief.check
        system = System(self.model, belief.mean, inflation, belief.noisy)
        done = filter_chunk(
            system, record, belief.factored(), reversible=reversible, checked=checked
        )
        after = belief.following(done.filtered.final, belief.noisy, check)
        self.verify(after, float(record.times[-1]))
        if check is not None:
            check = check.after(record.times[1:].numpy(), as_array(done.innovations()))
        return done, replace(after, check=check)

    def with_errors(self, belief: KalmanBelief, last: Tensor, error: Tensor | None) -> KalmanBelief:
        """`belief` with u1 hidden too, and known so far as the `last` values with this `error`."""
        if not self.is_compiled(belief) or type(self.model).increment is not Equations.increment:
            raise self.cannot_honour_error()
        size = to_real(belief.mean).shape[-1] + to_real(last).shape[-1]
        precise = with_uncertain_u1(belief.factored().resized(size), last, error)
        return replace(belief, precise=precise, noisy=True)

    def cannot_honour_error(self) -> InputError:
        """Why this filter takes no values with errors."""
        if type(self.model).increment is not Equations.increment:
            return cannot_honour_error(self.model, "increments are not plain differences")
        if not self.model.solves_its_equations:
            return cannot_honour_error(self.model, "steps are its own")
        reason = self.why_stepwise or "this run began with another covariance"
        return InputError(
            f"Only the exact dense filter's compiled engine honours `error`, but {reason}."
        )

    def filtered(
        self, belief: KalmanBelief, steps: Sequence[Step]
    ) -> Generator[Gaussian, None, KalmanBelief]:
        """The estimate after each of `steps`. It returns the belief after the last."""
        if not (steps and self.is_compiled(belief)):
            for step in steps:
                belief = self.assimilate(belief, step)
                yield belief.gaussian
            return belief
        for _, chunk in Record.of(steps).chunks(chunk_length(steps[0].before, belief.mean)):
            done, belief = recomputed(
                self.take_chunk, belief, chunk, needed=belief.mean.requires_grad
            )
            yield from rows(done.gaussians(belief.mean))
        return belief

    def distribution(self, belief: KalmanBelief) -> Gaussian:
        return belief.gaussian

    def as_reported(self, law: Gaussian, state: FilterState) -> Gaussian:
        """`law`, the estimate at `state`, with the model's `reported_covariance`."""
        if not (state.index and isinstance(law, Gaussian)):  # a prior, or a subclass's own law
            return law
        matrix = self.model.reported_covariance(
            law.matrix, state.observation, state.seen, state.dt, causal=True
        )
        return law if matrix is law.matrix else Gaussian(law.mean, matrix)

    def settle(self, state: FilterState[KalmanBelief], emit: Callback) -> KalmanBelief:
        law = self.as_reported(self.distribution(state.belief), state)
        emit(Estimate(state.index, state.time, law))
        return state.belief

    def remedy(self) -> str:
        if self.numerics != "euler":
            return super().remedy()
        return (
            "The explicit scheme is unstable at a large gain: start from a narrower prior "
            "(initial=truth), use a smaller time step, or numerics=exact."
        )


def is_checked(index: int) -> bool:
    """Whether a stream's step with this `index` is one that tests the drifts along the way."""
    return index % _CHECK_EVERY == 1
