"""A localised ensemble Kalman filter on the truncated quasi-geostrophic model."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.errors import InputError, require_count, require_positive
from cgfilter.core.filter import Callback, FilterState, Prior
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman import KalmanBelief, Update
from cgfilter.core.matrices import Blocks
from cgfilter.core.observations import Step
from cgfilter.core.storable import storable
from cgfilter.core.tensors import Tables, draw_seed, like, normal, seeded, to_complex, to_real
from cgfilter.fitting.search import Judge, Settings, Trial, descend, search
from cgfilter.fitting.tuned import Tuning
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.tracers import Velocities
from cgfilter.flows.transforms import MatrixGrid
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.forecast import ForecastStep
from cgfilter.qg.forecast_errors import subgrid_errors
from cgfilter.qg.hindsight import Stretch, ensemble_gaussian, release
from cgfilter.qg.localisation import LocalGain, Taper, corrected
from cgfilter.qg.nonlinear import NonlinearFilter, forecast_trials
from cgfilter.qg.window import Legs, Window

_MOST_OBSERVED = 4096
_MOST_MEMBERS = 1024
_TUNING_STEPS = 1000  # an ensemble is dear, and has few settings to fit
_USUAL_INFLATION = 4.0  # what it stands for is modelled once the tracers are carried
_MEMORY = 3.0  # decorrelation times, beyond which a smoother's corrections are noise
_SHARE = 0.35  # of the gain, for the anomalies: under a half, to make up for sampling errors
_LASTING = 0.7  # sweeping times: how long a tracer keeps its unresolved velocity
_FRESH = 0.25  # of the variance that is lost by chance
_FLAT = 0.8  # of the eddies' wavenumber: where the spectrum of psi turns from flat to falling


@storable("ensemble_belief")
@dataclass(frozen=True, eq=False)
class EnsembleBelief(KalmanBelief):
    """A belief whose covariance is that of an ensemble."""

    anomalies: Tensor
    """Real (*batch, member, state), about the mean at the last analysis."""
    seed: int
    window: Window | None = None
    past: tuple[Stretch, ...] = ()

    @property
    def gaussian(self) -> Gaussian:
        return ensemble_gaussian(self.mean, self.anomalies)


class EnsembleFilter(NonlinearFilter):
    """`NonlinearFilter` with a covariance that follows the flow: that of `size` forecasts.

    Each member carries its own copy of the tracers from fix to fix, so fixes may be rare, have
    errors and follow their own clocks. The members take the longest steps that the flow allows;
    what is observed within one is used at its end, and until then the estimate is a forecast.

    It needs no tuning. The closure, the errors of the model and of a leg, and the width
    `localisation` of the taper on the sample covariance follow from the calibration of `model`.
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
            past = (
                *past,
                Stretch(state.index, (state.time,), mean[..., None, :], belief.anomalies),
            )
        lag = min(self.lag * (1 + 1e-9), max(_MEMORY / self.model.scales.decay, 1.5 * state.dt))
        return replace(belief, past=release(past, state.time + state.dt - lag, emit))

    def flush(self, state: FilterState[KalmanBelief], emit: Callback) -> KalmanBelief:
        assert isinstance(state.belief, EnsembleBelief)
        return replace(state.belief, past=release(state.belief.past, math.inf, emit))

    def remedy(self) -> str:
        return (
            "Check that the flow and the calibration are those of the observations, or raise the "
            "inflation."
        )

    def _gather(self, belief: KalmanBelief, step: Step) -> tuple[EnsembleBelief, Tensor]:
        """The belief after `step`, and its real mean as it was before the step's observations."""
        assert isinstance(belief, EnsembleBelief) and self.errors.diffusion is not None
        network, tracers, longest = self.model.network, self.model.tracers, self.errors.longest_step
        if belief.window and belief.window.span and belief.window.span + step.dt > longest:
            belief = self._analyse(belief, step.before, step.index)[0]
        mean, window = to_real(belief.mean), belief.window
        if window is None:
            legs = Legs.starting(
                tracers, network.split(step.before)[0][1], self.size, self.errors.diffusion
            )
            window = Window.opening(mean, legs, step.before)
        drift = self._top(mean - window.mean)
        window = window.after(network, tracers, step, drift)
        if window.span + step.dt > longest:  # another such step would not fit
            return self._analyse(replace(belief, window=window), step.after, step.index + 1)
        mean = self.forecaster.over(step.dt, mean).advance(mean)
        return replace(belief, mean=to_complex(mean), window=window), mean

    def _analyse(
        self, belief: EnsembleBelief, observation: Tensor, index: int
    ) -> tuple[EnsembleBelief, Tensor]:
        """Run the members through the window, which ends at the time `index`, and correct them.

        A long window is far from linear, so its observations are used twice, at twice their
        variance (Emerick and Reynolds): first on the members at its start, which then run again.
        """
        window, network, tracers = belief.window, self.model.network, self.model.tracers
        assert window is not None and self.errors.diffusion is not None
        members, legs, past = window.mean[..., None, :] + belief.anomalies, window.legs, belief.past
        forecast, carried = self.forecaster.over(window.span, members), legs.carried
        passes, fix, expected = 1 + (forecast.substeps > 2), legs.fix.nan_to_num()[..., None, :], []
        lost = members.new_zeros(())
        for remaining in reversed(range(passes)):
            ends, moved = self._run(forecast, members, carried, seeded(members, belief.seed, index))
            expected.append(ends.mean(-2))
            goals = fix + legs.age[..., None, :] * self._velocity(fix, ends)
            rows = tracked = legs.rows(tracers, moved, goals)
            if remaining == passes - 1:  # later innovations have been fitted once
                shown = 1 / (1 + _LASTING / (window.span * self.model.scales.sweeping))
                legs = legs.learnt(tracers, rows, shown, self.errors.diffusion)
            if network.fixed.instruments:
                rows = rows.beside(window.gauged(network, observation, self._top(members)))
            inflation = passes * self.inflation / _USUAL_INFLATION
            gain = LocalGain(
                self._taper(observation), rows.places, *rows.whitened(inflation), _SHARE
            )
            members = corrected(members if remaining else ends, gain.of_flows)
            carried = corrected(carried if remaining else moved, gain.of_rows)
            lost = lost + gain.chance
            past = tuple(stretch.corrected(gain) for stretch in past)
        members = self._restored(members, lost, seeded(members, belief.seed, index, "restore"))
        mean, legs = members.mean(-2), legs.restarted(tracers, carried, goals, tracked.weights > 0)
        after = replace(
            belief,
            mean=to_complex(mean),
            anomalies=members - mean[..., None, :],
            window=Window.opening(mean, legs, observation),
            past=past,
        )
        return after, expected[0]

    def _run(
        self, forecast: ForecastStep, members: Tensor, carried: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The members and their tracers at the end of `forecast`, both by the midpoint rule."""
        velocity = self._velocity(*(part.mean(-2, keepdim=True) for part in (carried, members)))
        for _ in range(forecast.substeps):
            middle, members = forecast.substep(members)
            velocity = self._velocity(carried.add(velocity, alpha=forecast.length / 2), middle)
            carried = carried.add(velocity, alpha=forecast.length)
            members = self._shaken(members, forecast, forecast.substeps, generator)
        return members, carried

    def _shaken(
        self, members: Tensor, forecast: ForecastStep, parts: int, generator: torch.Generator
    ) -> Tensor:
        """With the model noise of one of the step's `parts`, which leaves their mean alone."""
        noise = normal(members.shape[-2:], members, generator)
        shocks = forecast.shock.apply(noise - noise.mean(0))
        return members.add(shocks, alpha=math.sqrt(self.model_noise / parts))

    def _restored(self, members: Tensor, lost: Tensor, generator: torch.Generator) -> Tensor:
        """With the share `lost` of their variance put back, but no mode's beyond the climate's.

        A little more comes as draws from the climate, which lead in directions that they lack.
        """
        root = self._tables.get(
            "climate", members, lambda: Blocks(self.model.host_climate()).root().like(members)
        )
        anomalies = to_complex(members - members.mean(-2, keepdim=True))
        anomalies = anomalies.unflatten(-1, (self.flow.layers, -1))
        variance = torch.view_as_real(anomalies[..., :1, :]).square().mean(-4, True).sum(-1)
        most = root.data[:, 0, 0].real.square()
        wider = anomalies * (lost[..., None] / 2 * (1 - variance / most).clamp(min=0))
        noise = normal(members.shape[-2:], members, generator)
        size = _FRESH * lost * variance.sum(-1) / (2 * most.sum())
        return (
            members + to_real(wider.flatten(-2)) + size.sqrt() * root.apply(noise - noise.mean(0))
        )

    def _top(self, state: Tensor) -> Tensor:
        return state[..., : 2 * len(self.model.modes)]

    def _velocity(self, positions: Tensor, state: Tensor) -> Tensor:
        tracers, modes = self.model.tracers, self.model.modes
        operator = self._tables.get("velocity", state, lambda: Velocities(tracers, modes, state))
        return operator.at(positions)(to_complex(self._top(state)))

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
            width = min(max(0.65 * spacing, 2 / eddies), 4 / eddies) * (self.size / 64) ** 0.25
            emphasis = 1 + modes.k_squared / (_FLAT * eddies) ** 2
        return Taper(grid, self.localisation or width, like(emphasis, observation))

    def _update_by_velocities(self, belief: KalmanBelief, step: Step) -> Update:
        """An analysis at the start of the step, by the linear operator of the other filters."""
        assert isinstance(belief, EnsembleBelief)
        transition, mean = self.transition(belief.form, step, belief.mean), to_real(belief.mean)
        seen = linalg.product(self._top(belief.anomalies), transition.observation())
        places = self.model.network.places(step.before).nan_to_num()
        gain = LocalGain(self._taper(step.before), places, seen, transition.residual(mean), 0.5)
        members = corrected(mean[..., None, :] + belief.anomalies, gain.of_flows)
        forecast = self.forecaster.over(step.dt, mean)
        ends = self._shaken(forecast.advance(members), forecast, 1, step.generator(belief.seed))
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
