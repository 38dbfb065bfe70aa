"""A causal filter whose forecast is the whole truncated quasi-geostrophic model."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.filter_state import FilterState
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.covariance import CovarianceCycle, PerModeCovariance
from cgfilter.core.kalman.engine import STEPWISE
from cgfilter.core.kalman.riccati import Gain, gain_of
from cgfilter.core.kalman.scheme import Scheme
from cgfilter.core.kalman.step import KalmanFilter
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.observations import Step
from cgfilter.core.tensors import to_real
from cgfilter.fitting.search import Judge, Settings, Trial, descend, search
from cgfilter.fitting.tuned import Tuning
from cgfilter.flows.qg import QGFlow
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.forecast import Forecast, ForecastErrors
from cgfilter.qg.forecast_errors import first_guess, fit_closure, matching_errors
from cgfilter.qg.network_transition import NetworkTransition
from cgfilter.qg.scattered import GaugedCovariance

_REFRESH = 32  # steps between two refreshes of the covariance
_MOST_ROWS = 1024  # more tracers leave no gaps that matter
_FIRST_DAMPING = 0.5  # of the first guess's eddy viscosity: where the tuning starts
_SEARCH_FACTOR = 0.5  # by which it moves each setting
_SETTLING_RUNS = 2  # before the search, since the gain and the errors depend on each other


class NonlinearFilter(KalmanFilter):
    """The mean follows the whole truncated flow, and a per-mode gain corrects it.

        m' = forecast(m + K (y - H m)),    K = B H^T / inflation

    B is the Kalman filter's covariance for a per-mode model of the forecast's `errors`. The
    correction is shortened wherever it would overshoot, so it cannot blow up. Pass the filter to
    `cgfilter.tune` to fit those errors and the inflation.

    Args:
        model: It says what is observed and on which modes, and gives a first guess of the errors.
        flow: The equations of the forecast.
        inflation: The factor on the variance of the observations' noise.
    """

    model: LinearEigenmodeLSM
    tunable: ClassVar[tuple[str, ...]] = ("inflation", "errors")
    needs_tuning = True

    def __init__(
        self,
        model: LinearEigenmodeLSM,
        flow: QGFlow,
        *,
        inflation: float = 4.0,
    ) -> None:
        if not isinstance(model, LinearEigenmodeLSM) or model.layers != flow.layers:
            raise InputError(
                f"{type(self).__name__} needs a LinearEigenmodeLSM with the flow's layers."
            )
        form = PerModeCovariance(_REFRESH)
        if crosstalk := model.crosstalk():
            form = GaugedCovariance(_REFRESH, crosstalk=crosstalk)
        super().__init__(model, covariance=form, inflation=inflation, engine=STEPWISE)
        self.flow = flow
        self.errors = first_guess(model)

    @property
    def errors(self) -> ForecastErrors:
        """The model of the forecast's errors."""
        return self.forecaster.errors

    @errors.setter
    def errors(self, errors: ForecastErrors) -> None:
        if errors.growth.shape != self.model.eigenvectors.shape:
            raise InputError("The tuning was made for other modes or layers than the model's.")
        self.forecaster = Forecast(self.flow, self.model.modes, errors)

    def discretise(self, step: Step, mean: Tensor, scheme: Scheme) -> Transition:
        model = self.model
        if self._is_long(step):
            return _Centred(model, step, self.forecaster, mean)
        forecast = self.forecaster.over(step.dt, mean)
        return NetworkTransition(model.network, step, forecast, model.scales)

    def refresh(
        self, belief: KalmanBelief, step: Step, transition: Transition
    ) -> tuple[CovarianceCycle, Gain | None]:
        """A long step can afford the gain for the places where the tracers really are."""
        cycle, gain = super().refresh(belief, step, transition)
        if self._is_long(step) and self._reports_fixes(step):
            gain = gain_of(cycle.reported, transition.observation())
        return cycle, gain

    def as_reported(self, law: Gaussian, state: FilterState) -> Gaussian:
        """Its forecast carries each reading far along, as the linear model's smoother does."""
        if not state.index:
            return law
        seen = (state.observation, state.seen, state.dt)
        return Gaussian(law.mean, self.model.reported_covariance(law.matrix, *seen, causal=False))

    def _reports_fixes(self, step: Step) -> bool:
        """Whether legs end in this step, and the rows are few enough for their own gain."""
        if step.after.shape[-1] > _MOST_ROWS:
            return False
        (_, positions), *gauges = self.model.network.split(step.after)
        return not gauges or bool(positions.isfinite().any())

    def _is_long(self, step: Step) -> bool:
        return self.model.tracers.is_long(step.dt, self.model.scales)


class _Centred(NetworkTransition):
    """A long step, whose legs are compared with the forecast from `mean` half way through it.

    Any other state is taken there by the mean's change, so a correction is made at that time.
    Gauges are compared with the start of the step, which is when they were read.
    """

    def __init__(
        self, model: LinearEigenmodeLSM, step: Step, forecaster: Forecast, mean: Tensor
    ) -> None:
        whole = forecaster.over(step.dt, mean)
        super().__init__(model.network, step, whole, model.scales, step.dt / 2)
        self._half, self._mean = forecaster.over(step.dt / 2, mean), to_real(mean)

    @cached_property
    def _change(self) -> Tensor:
        return self._half.advance(self._mean) - self._mean

    def residual(self, state: Tensor) -> Tensor:
        centred = super().residual(state + self._change)
        (_, legs), *gauges = self._network.split(centred)
        if not gauges:
            return centred
        return torch.cat([legs, super().residual(state)[..., legs.shape[-1] :]], -1)

    def advance(self, state: Tensor) -> Tensor:
        return self._half.advance(state + self._change)


def forecast_trials(method: NonlinearFilter, judge: Judge) -> Callable[[Settings], Trial]:
    """Trials of settings that include a `damping`, each with the gain of the best errors so far.

    The closure is a regression on the truth, plus that much eddy viscosity.
    """
    fitted = fit_closure(method.model, method.forecaster, judge.observations, judge.truth)
    viscosity = first_guess(method.model).closure
    best: Trial | None = None

    def trial(settings: Settings) -> Trial:
        nonlocal best
        own = dict(settings)
        damping = own.pop("damping")  # which is no attribute of the filter
        errors = replace(fitted, closure=fitted.closure + damping * viscosity)
        if best is not None:
            changed = method.with_settings(**own, errors=errors)
            errors = matching_errors(changed, errors, judge.observations, best.misses)
        result = judge(method, replace(Tuning.of(own), errors=errors))
        if result.score < (math.inf if best is None else best.score):
            best = result
        return result

    return trial


@search.register
def _search(method: NonlinearFilter, judge: Judge) -> Trial:
    trial = forecast_trials(method, judge)
    settings = {"inflation": method.inflation, "damping": _FIRST_DAMPING}
    for _ in range(_SETTLING_RUNS):
        trial(settings)
    return descend(trial, settings, dict.fromkeys(settings, _SEARCH_FACTOR))
