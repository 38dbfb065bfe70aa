"""The conditional Gaussian filter. Every method runs this one step."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.covariance import CovarianceForm, DenseCovariance, EulerCovariance
from cgfilter.core.errors import InputError, NumericalError, require_choice, require_positive
from cgfilter.core.filter import Callback, Filter, FilterState, Prior
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.matrices import Blocks, Packed
from cgfilter.core.model import ConditionalGaussianModel, align
from cgfilter.core.observations import Step
from cgfilter.core.posterior import Estimate
from cgfilter.core.riccati import Gain
from cgfilter.core.storable import storable
from cgfilter.core.tensors import from_real, normal, to_real
from cgfilter.core.transition import Inflated, Transition

_DENSE_BYTES = 2**29


@storable("held_covariance")
@dataclass(frozen=True, eq=False)
class Held:
    """The covariance between two refreshes, `age` steps into a span. See `Refresh`."""

    conditioned: Packed
    shown: Packed
    end: Packed
    span: int = 0
    age: int = 0
    streak: int = 0
    """Steady steps in a row. No span is longer, so spans start short after each change."""


@storable("kalman_state")
@dataclass(frozen=True, eq=False, kw_only=True)
class KalmanState(FilterState):
    """A Gaussian belief about the hidden state."""

    _mean: Tensor = field(repr=False)
    _held: Held = field(repr=False)
    _form: CovarianceForm = field(repr=False)

    @property
    def _belief(self) -> Gaussian:
        return Gaussian(self._mean, self._held.shown)

    @property
    def _pointwise(self) -> Tensor | None:
        return self._mean if isinstance(self._belief._matrix, Blocks) else None


class Update(NamedTuple):
    """One step of the filter, with what smoothing and the likelihood need of it."""

    state: KalmanState
    transition: Transition
    conditioned: Tensor
    """The real mean at the start of the step, given the step's increment."""
    evidence: Tensor | None = None
    gain: Gain | None = None


class KalmanFilter(Filter[KalmanState]):
    """Condition on the step's increment, then predict (equations 4 of the paper, discretised)."""

    _members = False  # whether the first batch axis holds sampled paths

    def __init__(
        self,
        model: ConditionalGaussianModel,
        *,
        numerics: str = "fast",
        covariance: CovarianceForm | None = None,
        inflation: float = 1.0,
    ) -> None:
        if not isinstance(model, ConditionalGaussianModel):
            raise InputError(f"Expected an instance of a ConditionalGaussianModel, not {model!r}.")
        if covariance is not None and not isinstance(covariance, CovarianceForm):
            raise InputError(
                f"covariance must be a form such as DenseCovariance(), not {covariance!r}."
            )
        require_choice("numerics", numerics, "fast", "exact", "euler")
        if covariance is not None and numerics != "fast":
            raise InputError(
                f"numerics={numerics} fixes the covariance; choose one with numerics=fast."
            )
        self.model, self.numerics, self.covariance = model, numerics, covariance
        self.inflation = require_positive("inflation", inflation)

    def _update(self, state: KalmanState, step: Step) -> Update:
        transition = self._transition(state, step, state._mean)
        held, gain = self._covariance(state, step, transition)
        mean = to_real(state._mean)
        correction, evidence = _correct(
            state._form, transition, held, gain, transition.residual(mean)
        )
        conditioned, mean = mean + correction, _predict(state._form, transition, mean, correction)
        state = KalmanState(
            index=state.index + 1,
            time=step.end,
            _dt=step.dt,
            _observation=step.after,
            _mean=from_real(mean, state._mean.is_complex()),
            _held=held,
            _form=state._form,
        )
        return Update(state, transition, conditioned, evidence, gain)

    def _follow(self, update: Update, paths: Tensor, generator: torch.Generator) -> Tensor:
        """Move real `paths` over the step of `update`, so that their law remains the filter's.

        Each is filtered with its own draw of both noises: forward sampling, which needs no future.
        """
        form, held, transition = update.state._form, update.state._held, update.transition
        residual = transition.residual(paths)
        residual = residual + normal(residual.shape, paths, generator)
        paths = _predict(
            form, transition, paths, _correct(form, transition, held, update.gain, residual)[0]
        )
        return paths + transition.noise().colour(normal(paths.shape, paths, generator))

    def _transition(self, state: KalmanState, step: Step, mean: Tensor) -> Transition:
        transition = self._discretise(step, mean, state._form._scheme)
        inflation = self.inflation * state._form._inflation
        return transition if inflation == 1 else Inflated(transition, step, inflation)

    def _discretise(self, step: Step, mean: Tensor, scheme: str) -> Transition:
        return self.model._transition(step, mean, scheme)

    def _covariance(
        self, state: KalmanState, step: Step, transition: Transition
    ) -> tuple[Held, Gain | None]:
        """The covariance for this step, refreshed if that is due."""
        held, form = state._held, state._form
        streak = held.streak + 1 if step.steady else 0
        if step.steady and held.age < held.span:
            return Held(
                held.conditioned, held.shown, held.end, held.span, held.age + 1, streak
            ), None
        shared = form._shared and self._members
        if shared:
            first = step._replace(before=step.before[:1], after=step.after[:1])
            transition = self._transition(state, first, state._mean[:1])
        span = max(1, min(form._span(step.dt), streak))
        fresh = form._advance(held.end if held.age == held.span else held.shown, transition, span)
        held = Held(fresh.conditioned, fresh.shown, fresh.end, span, 1, streak)
        return held, None if shared else fresh.gain

    def _choose_form(self, observation: Tensor, mean: Tensor) -> CovarianceForm:
        if self.covariance is not None:
            return self.covariance
        if self.numerics == "fast":
            return self.model._fast_covariance(observation, mean, self._members)
        return DenseCovariance() if self.numerics == "exact" else EulerCovariance()

    def _start(
        self, time: float, observation: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> KalmanState:
        if not isinstance(prior, Gaussian):
            raise InputError("The prior must be a cgfilter.Gaussian(mean, covariance).")
        observation, mean = align(observation, prior.mean, double=self.numerics == "euler")
        first = slice(1 if self._members else None)
        self.model.check(observation[first], mean[first], time)
        form = self._choose_form(observation, mean)
        if isinstance(form, DenseCovariance | EulerCovariance):
            _require_dense_room(mean[first] if form._shared else mean)
        covariance = form._initial(prior._matrix, mean).like(mean)
        if covariance.data.ndim < mean.ndim + 1 and form._scheme != "free":
            covariance = covariance.holding(covariance.data.expand(*mean.shape[:-1], -1, -1))
        held = Held(covariance, covariance, covariance)
        state = KalmanState(
            index=0,
            time=time,
            _dt=0.0,
            _observation=observation,
            _mean=mean,
            _held=held,
            _form=form,
        )
        return replace(state, estimates=(Estimate(0, time, state._belief),))

    def _advance(self, state: KalmanState, step: Step, emit: Callback) -> KalmanState:
        state = self._update(state, step).state
        emit(Estimate(state.index, state.time, state._belief))
        return state

    def _verify(self, state: KalmanState) -> None:
        if not bool(state._mean.isfinite().all() & state._held.shown.diagonal().isfinite().all()):
            fix = (
                "The explicit scheme is unstable at a large gain: start from a narrower prior "
                "(initial=truth), use a smaller time step, or numerics=exact."
                if self.numerics == "euler"
                else "Check that the model is stable and its noise not vanishing, or use float64."
            )
            raise NumericalError(f"The filter diverged before t={state.time:g}. {fix}")


def _correct(
    form: CovarianceForm, transition: Transition, held: Held, gain: Gain | None, residual: Tensor
) -> tuple[Tensor, Tensor | None]:
    """K r, by the exact gain or else as R+ H^T r; and the residual's log-likelihood if known."""
    if gain is not None:
        return gain(residual)
    pull = transition.adjoint(residual)
    correction = held.conditioned.apply(pull)
    return correction if form._scheme == "explicit" else _bounded(correction, pull, residual), None


def _predict(
    form: CovarianceForm, transition: Transition, mean: Tensor, correction: Tensor
) -> Tensor:
    if form._scheme == "explicit":
        return transition.advance(mean) + correction
    return transition.advance(mean + correction)


def _bounded(correction: Tensor, pull: Tensor, residual: Tensor) -> Tensor:
    """Shorten the correction of a held, shared or constant covariance where it would overshoot.

    The true gain has r^T H R+ H^T r <= r^T r, so this leaves it alone. Any other is scaled to meet
    that bound (Polyak's step), under which a correction cannot increase a noiseless error.
    """
    misfit = torch.linalg.vecdot(residual, residual) + torch.finfo(residual.dtype).tiny
    scale = misfit / torch.maximum(misfit, torch.linalg.vecdot(pull, correction))
    return correction * scale.unsqueeze(-1)


def _require_dense_room(mean: Tensor) -> None:
    real = to_real(mean)
    size = real.numel() * real.shape[-1] * real.itemsize
    if size > _DENSE_BYTES:
        raise InputError(
            f"Dense covariances would take {size / 2**30:.1f} GB a copy, and the limit is 0.5. "
            "Lower the radius or the number of members, or use a shared or per-mode covariance."
        )
