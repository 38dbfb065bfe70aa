"""A localised ensemble Kalman filter on the truncated quasi-geostrophic model."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.errors import InputError, require_count, require_positive
from cgfilter.core.filter import Callback, FilterState, Prior
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.step import KalmanBelief, Update
from cgfilter.core.observations import Observations, Step
from cgfilter.core.storable import storable
from cgfilter.core.tensors import Tables, draw_seed, like, normal, seeded, to_complex, to_real
from cgfilter.filters.ensemble.gain import Misfit
from cgfilter.filters.ensemble.smoother import PastEnsemble, ensemble_gaussian, release
from cgfilter.filters.ensemble.tracers import Legs
from cgfilter.fitting.search import Judge, Settings, Trial, descend, search
from cgfilter.fitting.tuned import Tuning
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.transforms import MatrixGrid
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.forecast_errors import fit_closure, fit_diffusion, subgrid_errors
from cgfilter.qg.localisation import FlowGain, Taper, corrected
from cgfilter.qg.members import Analysis, Constants, shocks
from cgfilter.qg.nonlinear import NonlinearFilter, forecast_trials
from cgfilter.qg.window import Window

_MOST_OBSERVED = 4096
_MOST_MEMBERS = 1024
_FEWEST_TIMES = 20
_TUNING_STEPS = 1000  # an ensemble is dear, and has few settings to fit
_USUAL_INFLATION = 4.0  # what it stands for is modelled once the tracers are carried
_MEMORY = 3.0  # decorrelation times, beyond which a smoother's corrections are noise
_FADING = 0.5  # decorrelation times in which those corrections fall by e, for 64 members
_FLAT = 0.8  # of the eddies' wavenumber: where the spectrum of psi turns from flat to falling


@storable("ensemble_belief")
@dataclass(frozen=True, eq=False)
class EnsembleBelief(KalmanBelief):
    """A belief whose covariance is that of an ensemble."""

    anomalies: Tensor
    """Real (*batch, member, state), about the mean at the last analysis."""
    seed: int
    window: Window | None = None
    past: tuple[PastEnsemble, ...] = ()

    @property
    def gaussian(self) -> Gaussian:
        return ensemble_gaussian(self.mean, self.anomalies)


class EnsembleFilter(NonlinearFilter):
    """`NonlinearFilter` with a covariance that follows the flow: that of `size` forecasts.

    Each member carries its own copy of the tracers from fix to fix, so fixes may be rare, have
    errors and follow their own clocks. The members take the longest steps that the flow allows;
    what is observed within one is used at its end, and until then the estimate is a forecast.

    It needs no tuning. The closure, the errors of the model and of a leg, and the width
    `localisation` of the taper on the sample covariance follow from the calibration of `model`;
    `fit` does better if there is a record whose truth is known.
    `model_noise` and `inflation` scale the variances of those two errors, in proportion to their
    defaults. With a `lag` it is a smoother: each estimate has seen that much time beyond its own.

    With `adaptive=False` it needs `cgfilter.tune`, reads every displacement as a velocity, and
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
        return self.errors.diffusion is not None and dt <= self.errors.longest_step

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
        if self.lag and self.errors.diffusion is None:
            raise InputError("Only an adaptive ensemble has a lag. Drop it, or the stored tuning.")
        seed, mean = 0 if generator is None else draw_seed(generator), to_real(start.mean)
        # Every record of a batch has the same draws, so it gives what it would give alone.
        noise = normal((self.size, mean.shape[-1]), mean, seeded(mean, seed))
        noise = (noise - noise.mean(0)).view(self.size, *(1,) * (mean.ndim - 1), -1)
        draws = start.gaussian.matrix.colour(noise).expand(-1, *mean.shape).movedim(0, -2)
        return EnsembleBelief(start.mean, start.covariance, start.form, draws.contiguous(), seed)

    def assimilate(self, belief: KalmanBelief, step: Step) -> KalmanBelief:
        if self.errors.diffusion is None:
            return self.update(belief, step).belief
        return self._gather(belief, step)[0]

    def update(self, belief: KalmanBelief, step: Step, *, scored: bool = False) -> Update:
        if self.errors.diffusion is None:
            return self._update_by_velocities(belief, step)
        transition = self.transition(belief.form, step, belief.mean)
        after, forecast = self._gather(belief, step)
        # The per-mode covariance goes along for the sake of backward sampling.
        after = replace(after, covariance=self.refresh(belief, step, transition)[0])
        return Update(after, transition, to_real(belief.mean), forecast)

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
        lag = min(self.lag * (1 + 1e-9), max(_MEMORY / self.model.scales.decay, 1.5 * state.dt))
        return replace(belief, past=release(past, state.time + state.dt - lag, emit, True))

    def flush(self, state: FilterState[KalmanBelief], emit: Callback) -> KalmanBelief:
        assert isinstance(state.belief, EnsembleBelief)
        return replace(state.belief, past=release(state.belief.past, math.inf, emit, True))

    def remedy(self) -> str:
        return (
            "Check that the flow and the calibration are those of the observations, or take "
            "shorter steps with filter.adaptive=false."
        )

    def _gather(self, belief: KalmanBelief, step: Step) -> tuple[EnsembleBelief, Tensor]:
        """The belief after `step`, and its real mean as it was before the step's observations."""
        assert isinstance(belief, EnsembleBelief) and self.errors.diffusion is not None
        network, tracers, longest = self.model.network, self.model.tracers, self.errors.longest_step
        if belief.window and belief.window.span and belief.window.span + step.dt > longest:
            belief = self._analyse(belief, step.before, step.complete, step.index)[0]
        mean, window = to_real(belief.mean), belief.window
        if window is None:
            positions = network.split(step.before)[0][1]
            legs = Legs.starting(tracers, positions, self.size, self.errors.diffusion)
            window = Window.opening(mean, legs, step.before)
        drift = self._top(mean - window.mean)
        window = window.after(network, tracers, step, drift)
        if window.span + step.dt > longest:  # another such step would not fit
            belief = replace(belief, window=window)
            return self._analyse(belief, step.after, step.complete, step.index + 1)
        mean = self.forecaster.over(step.dt, mean).advance(mean)
        return replace(belief, mean=to_complex(mean), window=window), mean

    def _analyse(
        self, belief: EnsembleBelief, observation: Tensor, complete: bool, index: int
    ) -> tuple[EnsembleBelief, Tensor]:
        """Close the window at the time with this `index`."""
        assert belief.window is not None
        analysis = Analysis(
            self.model,
            self._tables.get(
                "constants", observation, lambda: Constants.of(self.model, observation)
            ),
            self.forecaster,
            self._taper(observation),
            self.inflation / _USUAL_INFLATION,
            self.model_noise,
        )
        found = analysis(belief.anomalies, belief.window, observation, complete, belief.seed, index)
        mean = found.members.mean(-2)
        after = replace(
            belief,
            mean=to_complex(mean),
            anomalies=found.members - mean[..., None, :],
            window=Window.opening(mean, found.legs, observation),
            past=tuple(self._in_hindsight(one, found.gains, belief.past) for one in belief.past),
        )
        return after, found.forecast

    def _in_hindsight(
        self, stretch: PastEnsemble, gains: list[FlowGain], past: tuple[PastEnsemble, ...]
    ) -> PastEnsemble:
        """Covariances are tapered in time as in space, since far ones are mostly chance."""
        age = (past[-1].times[0] - stretch.times[0]) * self.model.scales.decay
        for gain in gains:
            taper = math.exp(-age / _FADING / (self.size / 64) ** 0.5)
            widening = (1 + taper**2 * gain.chance).sqrt()
            stretch = stretch.corrected(taper * gain.of_flows(stretch.anomalies), widening)
        return stretch

    def _top(self, state: Tensor) -> Tensor:
        return state[..., : 2 * len(self.model.modes)]

    def _taper(self, observation: Tensor) -> Taper:
        """By default it is as wide as the eddies and the gaps between the instruments suggest."""
        modes, eddies = self.model.modes, self.model.scales.wavenumber
        grid = self._tables.get(
            "grid", observation, lambda: MatrixGrid(modes, observation, 2 * modes.radius + 8)
        )
        if self.errors.diffusion is None:
            width, emphasis = 4.3 / modes.radius, torch.ones_like(modes.k_squared)
        else:
            spacing = 2 * math.pi / math.sqrt(max(observation.shape[-1] / 2, 1))
            width = min(max(0.65 * spacing, 3 / eddies), 4 / eddies) * (self.size / 64) ** 0.25
            emphasis = 1 + modes.k_squared / (_FLAT * eddies) ** 2
        return Taper(grid, self.localisation or width, like(emphasis, observation))

    def _update_by_velocities(self, belief: KalmanBelief, step: Step) -> Update:
        """An analysis at the start of the step, by the linear operator of the other filters."""
        assert isinstance(belief, EnsembleBelief)
        transition, mean = self.transition(belief.form, step, belief.mean), to_real(belief.mean)
        seen = linalg.product(self._top(belief.anomalies), transition.observation())
        places = self.model.network.places(step.before).nan_to_num()
        innovation = transition.residual(mean)
        misfit = Misfit(seen, innovation, torch.ones_like(innovation))
        gain = FlowGain(self._taper(step.before), places, misfit, 0.5)
        members = corrected(mean[..., None, :] + belief.anomalies, gain.of_flows)
        forecast = self.forecaster.over(step.dt, mean)
        noise = shocks(forecast.shock, members, step.generator(belief.seed))
        ends = forecast.advance(members).add(noise, alpha=math.sqrt(self.model_noise))
        expected = ends.mean(-2)
        after = replace(
            belief,
            mean=to_complex(expected),
            anomalies=ends - expected[..., None, :],
            covariance=self.refresh(belief, step, transition)[0],
        )
        return Update(after, transition, members.mean(-2), expected)


@search.register
def _search(method: EnsembleFilter, judge: Judge) -> Trial:
    head = slice(_TUNING_STEPS)
    judge = replace(judge, observations=judge.observations[head], truth=judge.truth[head])
    settings, factors = {"inflation": method.inflation}, {"inflation": 0.5, "model_noise": 2.0}
    if method.errors.diffusion is None:
        settings |= {"damping": 0.1, "model_noise": 0.5}
        return descend(forecast_trials(method, judge), settings, factors)

    def trial(own: Settings) -> Trial:
        return judge(method, replace(Tuning.of(own), errors=method.errors))

    return descend(trial, settings | {"model_noise": method.model_noise}, factors)
