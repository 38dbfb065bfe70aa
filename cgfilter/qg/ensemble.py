"""The ensemble Kalman filter of `filters.ensemble`, with QG's own forecast and tracers."""

import math
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, require_count, require_positive
from cgfilter.core.filter import Callback, FilterState, Prior
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.step import KalmanBelief, Update
from cgfilter.core.observations import Observations, Step
from cgfilter.core.tensors import Tables, draw_seed, normal, seeded, to_real
from cgfilter.filters.ensemble.smoother import PastEnsemble, release
from cgfilter.fitting.search import Judge, Settings, Trial, descend, search
from cgfilter.fitting.tuned import Tuning
from cgfilter.flows.qg import QGFlow
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.ensemble_constants import CONSTANTS
from cgfilter.qg.ensemble_cycle import CarriedTracers, EnsembleBelief, EnsembleCycle
from cgfilter.qg.forecast_errors import fit_closure, fit_diffusion, subgrid_errors
from cgfilter.qg.nonlinear import NonlinearFilter, forecast_trials
from cgfilter.qg.velocity_ensemble import (
    SEARCH_START,
    DisplacementsAsVelocities,
    was_tuned_for_velocities,
)

_MOST_OBSERVED = 4096
_MOST_MEMBERS = 1024
_FEWEST_TIMES = 20
_TUNING_STEPS = 1000  # an ensemble is dear, and has few settings to fit


class EnsembleFilter(NonlinearFilter):
    """`NonlinearFilter` with a covariance that follows the flow: that of `size` forecasts.

    Each member carries its own copy of the tracers from fix to fix, so fixes may be rare, have
    errors and follow their own clocks. The members take the longest steps that the flow allows;
    what is observed within one is used at its end, and until then the estimate is a forecast.

    It needs no tuning. The closure, the errors of the model and of a leg, and the width
    `localisation` of the taper on the sample covariance follow from the calibration of `model`;
    `fit` does better if there is a record whose truth is known.

    Args:
        model: What is observed, and the calibration.
        flow: The equations that the members follow, on the modes of `model`.
        inflation: Scales the variance of a leg's error, in proportion to its default.
        size: The number of members.
        localisation: The width of the Gaussian taper, in radians of the square.
        model_noise: Scales the variance of the model's error, in proportion to its default.
        lag: With one it is a smoother: each estimate has seen that much time beyond its own.
        adaptive: If false, it needs `cgfilter.tune`, reads every displacement as a velocity, and
            makes an analysis at every step.
    """

    tunable = (*NonlinearFilter.tunable, "model_noise")

    def __init__(
        self,
        model: LinearEigenmodeLSM,
        flow: QGFlow,
        *,
        inflation: float = 4.0,
        size: int = 64,
        localisation: float | None = None,
        model_noise: float = 0.5,
        lag: float | None = None,
        adaptive: bool = True,
    ) -> None:
        super().__init__(model, flow, inflation=inflation)
        if require_count("The ensemble's size", size, 2) > _MOST_MEMBERS:
            raise InputError(f"The ensemble is limited to {_MOST_MEMBERS} members, not {size}.")
        if localisation is not None:
            require_positive("localisation", localisation)
        self.size, self.localisation = size, localisation
        self.model_noise = require_positive("model_noise", model_noise)
        self.lag = 0.0 if lag is None else require_positive("lag", lag, or_zero=True)
        self.needs_tuning, self._tables = not adaptive, Tables()
        self.cycle: type[EnsembleCycle] = CarriedTracers if adaptive else DisplacementsAsVelocities
        if adaptive:
            self.errors = subgrid_errors(model, flow)

    def fit(self, observations: Observations, truth: Tensor) -> Self:
        """A copy whose closure and errors are measured on a record, and no longer judged.

        The record needs short steps, and its `truth`, (time, hidden). No filter is run.
        """
        wanted = (len(observations), self.model.layers * len(self.model.modes))
        if truth.shape != wanted or len(truth) < _FEWEST_TIMES or not bool(truth.isfinite().all()):
            raise InputError(
                f"fit needs one record of {_FEWEST_TIMES} times or more, with a finite truth of "
                f"shape {wanted}; this one has {tuple(truth.shape)}."
            )
        if not self.can_fit(float(observations.times.diff().median())):
            raise InputError(
                "fit needs an adaptive ensemble, and steps no longer than "
                f"{self.errors.longest_step:.3g}. Use cgfilter.tune."
            )
        errors = fit_closure(self.model, self.forecaster, observations, truth)
        least = fit_diffusion(self.model, observations, truth)
        return self.with_settings(errors=replace(errors, least_diffusion=least))

    def can_fit(self, dt: float) -> bool:
        """Whether `fit` takes a record with steps of this length."""
        return self.cycle is CarriedTracers and dt <= self.errors.longest_step

    def initialise(
        self, time: float, observation: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> EnsembleBelief:
        start = super().initialise(time, observation, prior, generator)
        if observation.shape[-1] > _MOST_OBSERVED:
            raise InputError(
                f"The ensemble filter takes at most {_MOST_OBSERVED} values a time, not "
                f"{observation.shape[-1]}. Use the nonlinear filter."
            )
        if bool(self.model.network.places(observation.nan_to_num()).isnan().any()):
            raise InputError("The ensemble filter localises: give each instrument its places().")
        if self.lag and self.cycle is not CarriedTracers:
            raise InputError("Only an adaptive ensemble has a lag. Drop it, or the stored tuning.")
        seed, mean = 0 if generator is None else draw_seed(generator), to_real(start.mean)
        # Every record of a batch has the same draws, so it gives what it would give alone.
        noise = normal((self.size, mean.shape[-1]), mean, seeded(mean, seed))
        noise = (noise - noise.mean(0)).view(self.size, *(1,) * (mean.ndim - 1), -1)
        draws = start.gaussian.matrix.colour(noise).expand(-1, *mean.shape).movedim(0, -2)
        return EnsembleBelief(start.mean, start.covariance, start.form, draws.contiguous(), seed)

    def assimilate(self, belief: KalmanBelief, step: Step) -> KalmanBelief:
        assert isinstance(belief, EnsembleBelief)
        return self._cycle()(belief, step, lambda: self.transition(belief.form, step, belief.mean))[
            0
        ]

    def update(self, belief: KalmanBelief, step: Step, *, scored: bool = False) -> Update:
        assert isinstance(belief, EnsembleBelief)
        transition = self.transition(belief.form, step, belief.mean)
        after, start, forecast = self._cycle()(belief, step, lambda: transition)
        # The per-mode covariance goes along for the sake of backward sampling.
        after = replace(after, covariance=self.refresh(belief, step, transition)[0])
        return Update(after, transition, start, forecast)

    def as_reported(self, law: Gaussian, state: FilterState) -> Gaussian:
        """The members' own spread follows the instruments already."""
        return law

    def with_settings(self, **settings: object) -> Self:
        other = super().with_settings(**settings)
        if "errors" in settings:
            other.cycle = (
                DisplacementsAsVelocities
                if was_tuned_for_velocities(other.errors)
                else CarriedTracers
            )
        return other

    def settle(self, state: FilterState[KalmanBelief], emit: Callback) -> KalmanBelief:
        belief = state.belief
        assert isinstance(belief, EnsembleBelief)
        if not self.lag:
            return super().settle(state, emit)
        past, mean = belief.past, to_real(belief.mean)
        span = belief.window.span if belief.window else 0.0
        if past and span and past[-1].times[0] > state.time - span * (1 + 1e-6):
            past = (*past[:-1], past[-1].longer(state.time, mean))
        else:
            past += (
                PastEnsemble(state.index, (state.time,), mean[..., None, :], belief.anomalies),
            )
        longest = max(CONSTANTS.longest_lag / self.model.scales.decay, 1.5 * state.dt)
        lag = min(self.lag * (1 + 1e-9), longest)
        return replace(belief, past=release(past, state.time + state.dt - lag, emit, True))

    def flush(self, state: FilterState[KalmanBelief], emit: Callback) -> KalmanBelief:
        assert isinstance(state.belief, EnsembleBelief)
        return replace(state.belief, past=release(state.belief.past, math.inf, emit, True))

    def remedy(self) -> str:
        return (
            "Check that the flow and the calibration are those of the observations, or take "
            "shorter steps with filter.adaptive=false."
        )

    def _cycle(self) -> EnsembleCycle:
        """With the present settings, which a tuning may have changed."""
        settings = self.size, self.localisation, self.inflation, self.model_noise
        return self.cycle(self.model, self.forecaster, self._tables, *settings)


@search.register
def _search(method: EnsembleFilter, judge: Judge) -> Trial:
    head = slice(_TUNING_STEPS)
    judge = replace(judge, observations=judge.observations[head], truth=judge.truth[head])
    settings, factors = {"inflation": method.inflation}, {"inflation": 0.5, "model_noise": 2.0}
    if method.cycle is DisplacementsAsVelocities:
        return descend(forecast_trials(method, judge), settings | SEARCH_START, factors)

    def trial(own: Settings) -> Trial:
        return judge(method, replace(Tuning.of(own), errors=method.errors))

    return descend(trial, settings | {"model_noise": method.model_noise}, factors)
