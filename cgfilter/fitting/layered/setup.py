"""`calibrate`, and the `Setup` that it returns."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.errors import (
    InputError,
    NumericalError,
    require_choice,
    require_count,
    require_number,
    require_positive,
)
from cgfilter.core.filter import Filter
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.linalg.matrices import Dense
from cgfilter.core.storable import storable
from cgfilter.core.tensors import ArrayLike, like, seeded, to_real
from cgfilter.filters.ensemble.method import EnsembleKalmanFilter
from cgfilter.filters.layered.chain import Chain
from cgfilter.filters.layered.later_step import DerivedLaterStep, SharedGain
from cgfilter.filters.layered.method import LayeredCGDA
from cgfilter.filters.layered.report import LayerAllowance
from cgfilter.fitting.layered.allowances import HeldOutTrial, StepAllowance
from cgfilter.fitting.layered.derivation import (
    Derivation,
    derive,
    derive_later,
    is_small,
    require_small,
)
from cgfilter.models.derived.conditional import ConditionalModel
from cgfilter.models.derived.history import History
from cgfilter.models.layered import LayeredModel, Stepper, checked_state, layer_slices, overrides
from cgfilter.models.observing import Observe, Observer, ValueObserver, as_observer

FILTERS = ("one_step", "multi_step", "constant_covariance", "ensemble")

_FEWEST_STATES = 20  # below this even a variance is a guess
_ROUNDING_ULPS = 4
# Beyond so many real variables the prior has variances alone. Its draws are then white, which
# the ensemble soon forgets, but which can blow up a later step: those filters get more room.
_DENSE_PRIOR = 2048
_DENSE_PRIOR_FOR_STEPS = 6144
_PRIOR_STATES = 8192
_STORED_BYTES = 2**26  # of the history, which the ensemble filter learns from
_TRIAL_STEPS = 1200
_FEW_VARIABLES = 64  # real ones: their errors need a longer trial to average out, and it is cheap
_LONGER_TRIAL = 4


@storable("layered_settings")
@dataclass(frozen=True, eq=False)
class CalibrationOptions:
    """The arguments of `calibrate` that are numbers."""

    layer_sizes: tuple[int, ...]
    dt: float
    start: float
    error: Tensor | None
    count: int
    every: int
    rank: int


@storable("layered_measurements")
@dataclass(eq=False)
class Measurements:
    """What has been worked out from the history so far."""

    derivation: Derivation | None = None
    first: StepAllowance | None = None
    later_models: tuple[ConditionalModel, ...] | None = None
    later: tuple[tuple[StepAllowance, SharedGain], ...] | None = None
    layers: dict[tuple[object, ...], tuple[LayerAllowance, ...]] = field(default_factory=dict)
    """By the filter's name and settings."""


@storable("layered_setup", prior="prior", options="_options", history="_kept", measured="_complete")
class Setup:
    """A `LayeredModel` calibrated on a history: its prior, and its filters. See `calibrate`.

    Each piece is worked out when a filter first needs it, so `ensemble` serves a model of any
    size. `save` stores the numbers without the code, which `attach` gives back.
    """

    def __init__(
        self, prior: Gaussian, options: CalibrationOptions, history: Tensor, measured: Measurements
    ) -> None:
        self.prior = prior
        """The history's mean and covariance; for a large model, its variances alone."""
        self.dt = options.dt
        """The time step of the history."""
        self.layer_sizes = options.layer_sizes
        """The variables in each layer, top first."""
        self.model: LayeredModel | None = None
        """None in a loaded setup, until `attach`."""
        self._options, self._measured = options, measured
        few = to_real(prior.mean).numel() <= _FEW_VARIABLES
        trial_steps = _TRIAL_STEPS * (_LONGER_TRIAL if few else 1)
        self._history = History(history, options.dt, options.start, trial_steps)
        self._observer: Observer | None = None

    def attach(self, model: LayeredModel, observe: Observe = None) -> "Setup":
        """Give a loaded setup its code back. Only `one_step` does without.

        Args:
            model: The model that was calibrated.
            observe: As it was given to `calibrate`.

        Returns:
            This setup.
        """
        if (sizes := _sizes(model)) != self.layer_sizes:
            raise InputError(f"The setup is of layers of sizes {self.layer_sizes}, not {sizes}.")
        self.model, self._observer = model, as_observer(model, observe, self._options.error)
        return self

    @property
    def filters(self) -> tuple[str, ...]:
        """The names of the filters that suit the model's size, and whether it has a drift."""
        if not is_small(self.layer_sizes, self.prior.mean):
            return ("ensemble",)
        has_drift = self.model is None or overrides(self.model, "drift")
        return FILTERS if has_drift else ("one_step", "ensemble")

    @torch.no_grad()
    def filter(
        self,
        name: str = "multi_step",
        *,
        members: int = 16,
        lag: float | None = None,
        smooth: bool = False,
        inflation: float | None = None,
        ensemble: int = 40,
        localisation: float | None = None,
        numerics: str = "fast",
        tune: bool | None = None,
    ) -> Filter:
        """A filter of the whole state. It ignores the keys that it has no use for.

        Args:
            name: `one_step`, `multi_step`, `constant_covariance` or `ensemble`.
            members: The paths that the multi-step filters sample.
            lag: How long an estimate may wait for later observations. By default the multi-step
                filters wait for as long as the top layer remembers, and the others do not wait.
            smooth: Whether the multi-step filters smooth the last layer too.
            inflation: In place of the measured one: a factor on the variance of what the last
                step observes, or for `ensemble` on that of its members.
            ensemble: The size of the ensemble.
            localisation: The ensemble's, in place of the one that it learns.
            numerics: Only `fast`.
            tune: Without effect, since every allowance is measured.

        Returns:
            A `Filter`, to `run` on observations from `prior`.
        """
        require_choice("The filter", name, *FILTERS)
        require_choice("numerics, for a layered model,", numerics, "fast")
        if name == "ensemble":
            model, observer = self._code()
            return EnsembleKalmanFilter(
                model,
                observe=observer,
                size=ensemble,
                lag=lag,
                dt=self.dt,
                history=self._history.states,
                start=self._history.start,
                localisation=localisation,
                inflation=inflation,
            )
        require_count("members", members)
        lag = None if lag is None else require_positive("lag", lag, or_zero=True)
        inflation = None if inflation is None else require_positive("inflation", inflation)
        require_small(self.layer_sizes, self.prior.mean)
        later = [] if name == "one_step" else self._later_steps(name, inflation)
        derivation, allowance = self._derivation(), self._first_allowance()
        if inflation is not None and not later:
            allowance = allowance._replace(inflation=inflation)
        trial, basis = HeldOutTrial(derivation), derivation.linear.basis
        smoothing = bool(lag) if name == "one_step" else lag != 0
        chain = Chain(basis, trial.first_step(allowance), later, members, smoothing, smooth)
        build = partial(LayeredCGDA, chain, self.dt, derivation.memories[0], lag)
        key = (name, members if later or smoothing else 0, lag, smooth and bool(later), inflation)
        if key not in self._measured.layers:
            unadjusted = build((LayerAllowance(),) * len(self.layer_sizes))
            self._measured.layers[key] = trial.layers(unadjusted)
        return build(self._measured.layers[key])

    def _code(self) -> tuple[LayeredModel, Observer]:
        if self.model is None or self._observer is None:
            raise InputError(
                "A stored setup has no code. Give it back first: setup.attach(model, observe)."
            )
        return self.model, self._observer

    def _derivation(self) -> Derivation:
        if self._measured.derivation is None:
            (model, observer), options = self._code(), self._options
            self._measured.derivation = derive(
                model, self._history, observer, options.rank, options.count, options.every
            )
        return self._measured.derivation

    def _first_allowance(self) -> StepAllowance:
        if self._measured.first is None:
            self._measured.first = HeldOutTrial(self._derivation()).search_first()
        return self._measured.first

    def _later_models(self) -> tuple[ConditionalModel, ...]:
        if self._measured.later_models is None:
            model = self._code()[0]
            if not overrides(model, "drift"):
                raise InputError(
                    f"The multi-step filters need the drift of {type(model).__name__}, which has "
                    "only a step. Write drift(state, t), or use one_step or ensemble."
                )
            self._measured.later_models = derive_later(model, self._history, self._derivation())
        return self._measured.later_models

    def _later_steps(self, name: str, inflation: float | None) -> list[DerivedLaterStep]:
        model, models, derivation = self._code()[0], self._later_models(), self._derivation()
        trial, linear = HeldOutTrial(derivation), derivation.linear
        first = trial.first_step(self._first_allowance())

        def step(
            fitted: ConditionalModel, allowance: StepAllowance, gain: SharedGain | None = None
        ) -> DerivedLaterStep:
            expansion = fitted.expansion(model, linear.basis, self.dt)
            return DerivedLaterStep(
                fitted, expansion, linear.covariance, first.noise, *allowance, gain
            )

        if self._measured.later is None:
            builders = [partial(step, fitted) for fitted in models]
            self._measured.later = trial.search_later(first, builders) if models else ()
        steps = []
        for fitted, (allowance, gain) in zip(models, self._measured.later, strict=True):
            if inflation is not None and fitted is models[-1]:
                allowance = allowance._replace(inflation=inflation)
            steps.append(step(fitted, allowance, gain if name == "constant_covariance" else None))
        return steps

    @property
    def _kept(self) -> Tensor:
        """The start of the history, as far as it is stored."""
        states = self._history.states
        runs = max(1, _STORED_BYTES // states[:, 0].nbytes)
        return states[: max(_FEWEST_STATES, _STORED_BYTES // states[0, 0].nbytes), :runs].clone()

    @property
    def _complete(self) -> Measurements:
        """With all that needs the whole history, for each filter that the model can have."""
        with torch.no_grad(), suppress(InputError):
            if "one_step" in self.filters:
                self._derivation()
            if "multi_step" in self.filters:
                self._later_models()
        return replace(self._measured)


@torch.no_grad()
def calibrate(
    model: LayeredModel,
    history: ArrayLike,
    dt: float | None = None,
    observe: Observe = None,
    error: ArrayLike | None = None,
    *,
    start: float = 0.0,
    count: int = 64,
    every: int = 1,
    rank: int = 512,
) -> Setup:
    """Derive every filter of a model from its right-hand side and a history of its states.

    Args:
        model: The model.
        history: Its states after spin-up, (time, *batch, size). A batch holds independent runs.
        dt: Their interval, which is the model's step too. By default its `time_step`.
        observe: A function from states (*batch, size) to values (*batch, observed), or `Tracers`.
            By default the top layer.
        error: Each value's standard deviation, a number or (observed,). By default 0.
        start: The time of the first state, for a drift that depends on time.
        count: The number of tracers that the allowances are measured with.
        every: The steps from one observation to the next, likewise. A record may differ in both.
        rank: The most patterns of a layer that the conditional Gaussian filters resolve.

    Returns:
        The `Setup`. It refers to `history`, which must not be changed.
    """
    states = checked_state(model, history, "The history")
    if dt is None and model.time_step is None:
        raise InputError("Give dt, the time from one state of the history to the next.")
    if states.ndim < 2 or len(states) < 2 or states.shape[:-1].numel() < _FEWEST_STATES:
        raise InputError(
            f"The history is too short: it has shape {tuple(states.shape)}. Give (time, size) "
            "with some thousands of steps, from model.simulate."
        )
    states = states.reshape(len(states), -1, states.shape[-1])
    observer = as_observer(model, observe, error)
    options = CalibrationOptions(
        _sizes(model),
        require_positive("dt", model.time_step if dt is None else dt),
        require_number("start", start),
        observer.error if isinstance(observer, ValueObserver) else None,
        require_count("count", count),
        require_count("every", every),
        require_count("rank", rank),
    )
    _try_out(model, observer, states[:2, 0], options)
    _require_motion(model, states)
    prior = _climatology(states, options.layer_sizes)
    return Setup(prior, options, states, Measurements()).attach(model, observer)


def _sizes(model: LayeredModel) -> tuple[int, ...]:
    return tuple(layer.stop - layer.start for layer in layer_slices(model))


def _try_out(
    model: LayeredModel, observer: Observer, states: Tensor, options: CalibrationOptions
) -> None:
    """Call the user's code once on two `states`, so that its faults show before any long work."""
    generator = seeded(states, "calibrate")
    if not bool(Stepper(model)(states, options.start, options.dt, generator).isfinite().all()):
        raise NumericalError(
            f"{type(model).__name__} blew up in one step of {options.dt:g} from the history. Check "
            "its drift, and that dt is the history's interval."
        )
    if isinstance(observer, ValueObserver):
        if not bool(observer(states).isfinite().all()):
            raise InputError(
                "observe gives NaN or infinity on the history. It must be finite for every state; "
                "mark missing values with NaN in the record alone."
            )
    else:
        observer.velocity(states, observer.scattered(3, states, generator))


def _require_motion(model: LayeredModel, history: Tensor) -> None:
    """Refuse a `history` (time, run, size) whose second half is a steady state."""
    late, precision = history[len(history) // 2 :], torch.finfo(history.dtype)
    # Below the root of the least number, a variance is zero.
    rounding = _ROUNDING_ULPS * precision.eps * late[-1].abs() + math.sqrt(precision.tiny)
    if len(late) > 1 and bool((late.std(0) <= rounding).all()):
        raise InputError(
            f"{type(model).__name__} has come to rest, so there is nothing to estimate. Give it "
            "a noise or a forcing, or an initial_state(generator) from which it keeps moving."
        )


def _climatology(states: Tensor, layer_sizes: tuple[int, ...]) -> Gaussian:
    """The mean and covariance of `states` (time, run, size)."""
    mean = states.mean((0, 1))
    has_later_steps = len(layer_sizes) > 1 and is_small(layer_sizes, mean)
    limit = _DENSE_PRIOR_FOR_STEPS if has_later_steps else _DENSE_PRIOR
    if to_real(mean).numel() > limit:
        return Gaussian.diagonal(mean, states.var((0, 1)))
    thinned = states[:: -(-states.shape[:2].numel() // _PRIOR_STATES)]
    rows = to_real(thinned - mean).flatten(0, 1).double()
    covariance = linalg.hermitian(rows.T @ rows) / len(rows)
    return Gaussian(mean, Dense(like(covariance, mean)))
