"""The cycle of the QG ensemble: steps are gathered into a window, which is then analysed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.step import KalmanBelief
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.observations import Step
from cgfilter.core.storable import storable
from cgfilter.core.tensors import Tables, like, to_complex, to_real
from cgfilter.filters.ensemble.gain import MEMBER
from cgfilter.filters.ensemble.smoother import PastEnsemble, ensemble_gaussian
from cgfilter.filters.ensemble.tracers import Legs
from cgfilter.flows.transforms import MatrixGrid
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.ensemble_constants import CONSTANTS
from cgfilter.qg.forecast import Forecast
from cgfilter.qg.localisation import FlowGain, Taper
from cgfilter.qg.members import ModelTables, WindowAnalysis
from cgfilter.qg.window import AnalysisWindow


@storable("ensemble_belief")
@dataclass(frozen=True, eq=False)
class EnsembleBelief(KalmanBelief):
    """A belief whose covariance is that of an ensemble."""

    anomalies: Tensor
    """Real (*batch, member, state), about the mean at the last analysis."""
    seed: int
    window: AnalysisWindow | None = None
    past: tuple[PastEnsemble, ...] = ()

    @property
    def gaussian(self) -> Gaussian:
        return ensemble_gaussian(self.mean, self.anomalies)


@dataclass(frozen=True, eq=False)
class EnsembleCycle(ABC):
    """A way to take an ensemble through a step, with the settings of an `EnsembleFilter`."""

    model: LinearEigenmodeLSM
    forecaster: Forecast
    tables: Tables
    size: int
    localisation: float | None
    inflation: float
    model_noise: float

    @abstractmethod
    def __call__(
        self, belief: EnsembleBelief, step: Step, transition: Callable[[], Transition]
    ) -> tuple[EnsembleBelief, Tensor, Tensor]:
        """The belief after `step`, and the real mean at its start and as forecast for its end.

        `transition` makes the linear model's form of the step, for a cycle that needs it.
        """

    def _grid(self, other: Tensor) -> MatrixGrid:
        """Fine enough for a field times a taper."""
        modes = self.model.modes
        return self.tables.get(
            "grid", other, lambda: MatrixGrid(modes, other, 2 * modes.radius + 8)
        )

    def _top(self, state: Tensor) -> Tensor:
        return state[..., : 2 * len(self.model.modes)]


class CarriedTracers(EnsembleCycle):
    """Each member carries its own tracers, and takes the longest steps that the flow allows."""

    def __call__(
        self, belief: EnsembleBelief, step: Step, transition: Callable[[], Transition]
    ) -> tuple[EnsembleBelief, Tensor, Tensor]:
        network, tracers, errors = self.model.network, self.model.tracers, self.forecaster.errors
        start = to_real(belief.mean)
        if belief.window and belief.window.span and not self._fits(belief.window, step):
            belief = self._analyse(belief, step.before, step.complete, step.index)[0]
        mean, window = to_real(belief.mean), belief.window
        if window is None:
            positions = network.split(step.before)[0][1]
            legs = Legs.starting(tracers, positions, self.size, errors.diffusion or 0.0)
            window = AnalysisWindow.opening(mean, legs, step.before)
        window = window.after(network, tracers, step, self._top(mean - window.mean))
        belief = replace(belief, window=window)
        if self._fits(window, step):  # another such step would, so the analysis can wait
            forecast = self.forecaster.over(step.dt, mean).advance(mean)
            return replace(belief, mean=to_complex(forecast)), start, forecast
        belief, forecast = self._analyse(belief, step.after, step.complete, step.index + 1)
        return belief, start, forecast

    def _fits(self, window: AnalysisWindow, step: Step) -> bool:
        return window.span + step.dt <= self.forecaster.errors.longest_step

    def _analyse(
        self, belief: EnsembleBelief, observation: Tensor, complete: bool, index: int
    ) -> tuple[EnsembleBelief, Tensor]:
        """Close the window at the time with this `index`. Also gives the mean's forecast."""
        assert belief.window is not None
        analysis = WindowAnalysis(
            self.model,
            self.tables.get("model", observation, lambda: ModelTables.of(self.model, observation)),
            self.forecaster,
            self._taper(observation),
            self.inflation / CONSTANTS.usual_inflation,
            self.model_noise,
        )
        found = analysis(belief.anomalies, belief.window, observation, complete, belief.seed, index)
        mean = found.members.mean(MEMBER)
        after = replace(
            belief,
            mean=to_complex(mean),
            anomalies=found.members - mean[..., None, :],
            window=AnalysisWindow.opening(mean, found.legs, observation),
            past=tuple(self._smoothed(one, found.gains, belief.past[-1]) for one in belief.past),
        )
        return after, found.forecast

    def _smoothed(
        self, earlier: PastEnsemble, gains: list[FlowGain], newest: PastEnsemble
    ) -> PastEnsemble:
        """Covariances are tapered in time as in space, since far ones are mostly chance."""
        age = (newest.times[0] - earlier.times[0]) * self.model.scales.decay
        fading = CONSTANTS.lag_fading * math.sqrt(self.size / CONSTANTS.usual_size)
        taper = math.exp(-age / fading)
        for gain in gains:
            widening = (1 + taper**2 * gain.sampling_loss).sqrt()
            earlier = earlier.corrected(taper * gain.of_flows(earlier.anomalies), widening)
        return earlier

    def _taper(self, observation: Tensor) -> Taper:
        """By default it is as wide as the eddies and the gaps between the instruments suggest."""
        eddies = self.model.scales.wavenumber
        spacing = 2 * math.pi / math.sqrt(max(observation.shape[-1] / 2, 1))
        least, most = (bound / eddies for bound in CONSTANTS.width_in_eddies)
        width = min(max(CONSTANTS.width_in_gaps * spacing, least), most)
        width *= (self.size / CONSTANTS.usual_size) ** (1 / 4)
        emphasis = 1 + self.model.modes.k_squared / (CONSTANTS.flat_spectrum * eddies) ** 2
        grid = self._grid(observation)
        return Taper(grid, self.localisation or width, like(emphasis, observation))
