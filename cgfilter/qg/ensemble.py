"""The ensemble Kalman filter of `filters.ensemble`, with QG's own forecast and tracers."""

from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, require_positive
from cgfilter.core.filter import FilterState, Prior
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.step import KalmanBelief, Update
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.observations import Observations, Step
from cgfilter.core.tensors import Tables, draw_seed, normal, seeded, to_complex, to_real
from cgfilter.filters.ensemble.cycle import Cycle
from cgfilter.filters.ensemble.gain import MEMBER
from cgfilter.filters.ensemble.members import Ensemble
from cgfilter.filters.ensemble.method import EnsembleKalmanFilter
from cgfilter.filters.ensemble.observations import legs_of
from cgfilter.filters.ensemble.tracers import Legs
from cgfilter.fitting.search import Judge, Settings, Trial, descend, search
from cgfilter.fitting.tuned import Tuning
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.transforms import MatrixGrid
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.ensemble_belief import EnsembleBelief
from cgfilter.qg.ensemble_constants import CONSTANTS
from cgfilter.qg.forecast_errors import fit_closure, fit_diffusion, subgrid_errors
from cgfilter.qg.inflation import ClimateInflation
from cgfilter.qg.localisation import Taper, flattening, taper_grid, usual_width
from cgfilter.qg.members import FlowForecast, ModelTables, top_layer, unresolved_share
from cgfilter.qg.nonlinear import NonlinearFilter, forecast_trials
from cgfilter.qg.velocity_ensemble import SEARCH_START, DisplacementsAsVelocities
from cgfilter.qg.window import AnalysisWindow, WindowObservations

_MOST_OBSERVED = 4096
_MOST_MEMBERS = 1024
_FEWEST_TIMES = 20
_TUNING_STEPS = 1000  # an ensemble is dear, and has few settings to fit
_SEARCH_FACTORS = {"inflation": 0.5, "model_noise": 2.0}  # by which the tuning first moves each


# Its belief is a `KalmanBelief` and a `MemberBelief` at once, which the bases' types cannot say.
class EnsembleFilter(EnsembleKalmanFilter, NonlinearFilter):  # type: ignore[misc]
    """`EnsembleKalmanFilter` for the QG flow, with the forecast of `NonlinearFilter`.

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

    model: LinearEigenmodeLSM  # type: ignore[assignment]
    inflation: float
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
        NonlinearFilter.__init__(self, model, flow, inflation=inflation)
        self._set_up(size, lag, localisation)
        if size > _MOST_MEMBERS:
            raise InputError(f"The ensemble is limited to {_MOST_MEMBERS} members, not {size}.")
        self.model_noise = require_positive("model_noise", model_noise)
        self.needs_tuning, self._tables = not adaptive, Tables()
        if adaptive:
            self.errors = subgrid_errors(model, flow)

    @property
    def adaptive(self) -> bool:
        """As it was given, or as it was for the filter whose tuning this one has taken."""
        return self.errors.adaptive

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
        return self.adaptive and dt <= self.errors.longest_step

    def initialise(  # type: ignore[override]
        self, time: float, observation: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> EnsembleBelief:
        start = NonlinearFilter.initialise(self, time, observation, prior, generator)
        if observation.shape[-1] > _MOST_OBSERVED:
            raise InputError(
                f"The ensemble filter takes at most {_MOST_OBSERVED} values a time, not "
                f"{observation.shape[-1]}. Use the nonlinear filter."
            )
        if bool(self.model.network.places(observation.nan_to_num()).isnan().any()):
            raise InputError("The ensemble filter localises: give each instrument its places().")
        if self.lag and not self.adaptive:
            raise InputError("Only an adaptive ensemble has a lag. Drop it, or the stored tuning.")
        seed = 0 if generator is None else draw_seed(generator)
        mean = to_real(start.mean)
        # Every record of a batch has the same draws, so it gives what it would give alone.
        noise = normal((self.size, mean.shape[-1]), mean, seeded(mean, seed))
        batch_axes = (1,) * (mean.ndim - 1)
        noise = (noise - noise.mean(0)).view(self.size, *batch_axes, -1)
        draws = start.gaussian.matrix.colour(noise).expand(-1, *mean.shape)
        anomalies = draws.movedim(0, MEMBER).contiguous()
        return EnsembleBelief(start.mean, start.covariance, start.form, anomalies, seed)

    def assimilate(self, belief: KalmanBelief, step: Step) -> KalmanBelief:  # type: ignore[override]
        assert isinstance(belief, EnsembleBelief)
        if self.adaptive:
            return self._gathered(belief, step)[0]
        transition = self.transition(belief.form, step, belief.mean)
        return self._by_velocities(belief, step, transition)[0]

    def update(self, belief: KalmanBelief, step: Step, *, scored: bool = False) -> Update:
        assert isinstance(belief, EnsembleBelief)
        transition = self.transition(belief.form, step, belief.mean)
        if self.adaptive:
            start = to_real(belief.mean)
            after, forecast = self._gathered(belief, step)
        else:
            after, start, forecast = self._by_velocities(belief, step, transition)
        # The per-mode covariance goes along for the sake of backward sampling.
        after = replace(after, covariance=self.refresh(belief, step, transition)[0])
        return Update(after, transition, start, forecast)

    def as_reported(self, law: Gaussian, state: FilterState) -> Gaussian:
        """The members' own spread follows the instruments already."""
        return law

    def remedy(self) -> str:
        return (
            "Check that the flow and the calibration are those of the observations, or take "
            "shorter steps with filter.adaptive=false."
        )

    def _useful_lag(self, dt: float) -> float:
        longest = CONSTANTS.longest_lag / self.model.scales.decay
        return min(self.lag, max(longest, CONSTANTS.shortest_lag * dt))

    def _gathered(self, belief: EnsembleBelief, step: Step) -> tuple[EnsembleBelief, Tensor]:
        """With `step` in its window, which is analysed once it is full; and the mean's forecast."""
        network, tracers = self.model.network, self.model.tracers
        longest = self.errors.longest_step
        # A step that is longer than the last may not fit into the open window.
        if belief.window and belief.window.span and belief.window.span + step.dt > longest:
            belief, _ = self._analysed(belief, step.before, step.complete, step.index)
        mean, window = to_real(belief.mean), belief.window
        if window is None:
            (_, positions), *_ = network.split(step.before)
            legs = Legs.starting(tracers, positions, self.size, self.errors.diffusion)
            window = AnalysisWindow.opening(mean, legs, step.before)
        drift = top_layer(self.model, mean - window.mean)
        window = window.after(network, tracers, step, drift)
        belief = replace(belief, window=window)
        if window.span + step.dt > longest:  # there is no room for another step like this one
            return self._analysed(belief, step.after, step.complete, step.index + 1)
        forecast = self.forecaster.over(step.dt, mean).advance(mean)
        return replace(belief, mean=to_complex(forecast)), forecast

    def _analysed(
        self, belief: EnsembleBelief, observation: Tensor, complete: bool, index: int
    ) -> tuple[EnsembleBelief, Tensor]:
        """With its window closed at the time with this `index`; and the mean's forecast."""
        window = belief.window
        assert window is not None
        members = window.mean[..., None, :] + belief.anomalies
        cycle = self._window_cycle(window, observation, complete, (belief.seed, index))
        ensemble, forecast = cycle(Ensemble(members, legs=window.legs, past=belief.past))
        mean = ensemble.members.mean(MEMBER)
        after = replace(
            belief,
            mean=to_complex(mean),
            anomalies=ensemble.members - mean[..., None, :],
            window=AnalysisWindow.opening(mean, legs_of(ensemble), observation),
            past=ensemble.past,
        )
        return after, forecast.mean(MEMBER)

    def _window_cycle(
        self, window: AnalysisWindow, observation: Tensor, complete: bool, seed: tuple[int, int]
    ) -> Cycle:
        """With QG's pieces, for a `window` that ends with this `observation`."""
        model, errors = self.model, self.errors
        tables = self._tables.get("model", observation, lambda: ModelTables.of(model, observation))
        span = min(window.span, CONSTANTS.longest_forecast / model.scales.decay)
        step = self.forecaster.over(span, observation)
        inflation = self.inflation / CONSTANTS.usual_inflation
        width = self.localisation or usual_width(model, observation.shape[-1], self.size)
        emphasis = flattening(model, observation)
        return Cycle(
            FlowForecast(tables, step, self._noise_factor(window.legs), seed),
            WindowObservations(tables, errors, window, observation, complete, inflation),
            Taper(self._grid(observation), width, emphasis, CONSTANTS.gain_share),
            ClimateInflation(tables, seeded(observation, *seed, "restore")),
            passes=1 if step.substeps <= CONSTANTS.single_pass else 2,
        )

    def _noise_factor(self, legs: Legs) -> Tensor:
        """On the variance of the model noise, (*batch, 1)."""
        share = unresolved_share(self.model, self.errors, legs)
        # A flow with a measured damping stands for another model. Smooth tracks show that little is
        # unresolved, but not that its equations are right.
        if self.flow.damping is not None:
            share = share.clamp(min=CONSTANTS.least_replica_noise)
        return self.model_noise * share

    def _by_velocities(
        self, belief: EnsembleBelief, step: Step, transition: Transition
    ) -> tuple[EnsembleBelief, Tensor, Tensor]:
        analysis = DisplacementsAsVelocities(
            self.model,
            self.forecaster,
            self._grid(step.before),
            self.localisation,
            self.model_noise,
        )
        return analysis(belief, step, transition)

    def _grid(self, other: Tensor) -> MatrixGrid:
        return self._tables.get("grid", other, lambda: taper_grid(self.model.modes, other))


@search.register
def _search(method: EnsembleFilter, judge: Judge) -> Trial:
    head = slice(_TUNING_STEPS)
    judge = replace(judge, observations=judge.observations[head], truth=judge.truth[head])
    settings = {"inflation": method.inflation}
    if not method.adaptive:
        return descend(forecast_trials(method, judge), settings | SEARCH_START, _SEARCH_FACTORS)

    def trial(own: Settings) -> Trial:
        return judge(method, replace(Tuning.of(own), errors=method.errors))

    return descend(trial, settings | {"model_noise": method.model_noise}, _SEARCH_FACTORS)
