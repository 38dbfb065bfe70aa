"""An ensemble of truncated flows that carry tracers: its forecast, and its analysis of a window.

Members are real (*batch, member, state), and their tracers (*batch, member, 2 tracers).
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.tensors import like, normal, seeded, to_complex, to_real
from cgfilter.filters.ensemble.gain import MEMBER, centred
from cgfilter.filters.ensemble.tracers import Legs
from cgfilter.flows.scales import edge
from cgfilter.flows.tracers import Velocities
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.ensemble_constants import CONSTANTS
from cgfilter.qg.forecast import Forecast, ForecastStep
from cgfilter.qg.localisation import FlowGain, Taper, corrected
from cgfilter.qg.window import AnalysisWindow


def shocks(factor: Blocks, members: Tensor, generator: torch.Generator) -> Tensor:
    """Noise for each member that leaves their mean alone, and is the same throughout a batch."""
    noise = normal(members.shape[-2:], members, generator)
    return factor.apply(noise - noise.mean(0))


class AnalysedWindow(NamedTuple):
    """An ensemble at the end of a window."""

    members: Tensor
    legs: Legs
    forecast: Tensor
    """Its mean before it was corrected."""
    gains: list[FlowGain]
    """Of each pass."""


class ModelTables(NamedTuple):
    """The constants of a model, for tensors of one kind."""

    velocities: Velocities
    climate: Blocks
    """A lower triangular factor of E[psi psi^H]."""
    unresolved: Tensor
    """The variance that the unresolved modes add to each value of the fixed instruments."""

    @classmethod
    def of(cls, model: LinearEigenmodeLSM, other: Tensor) -> "ModelTables":
        """For tensors like `other`."""
        modes, climate = model.modes, model.host_climate()
        beyond = CONSTANTS.beyond_edge * edge(modes) * climate[:, 0, 0].real
        unresolved = [
            (one.information(modes).to(beyond) @ beyond).expand(one.size or 0)
            for one in model.network.fixed.instruments
        ]
        return cls(
            Velocities(model.tracers, modes, other),
            Blocks(like(Blocks(climate).root().data, other)),
            like(torch.cat([beyond[:0], *unresolved]), other),
        )


@dataclass(frozen=True, eq=False)
class WindowAnalysis:
    """Runs the members through a window, and corrects them by what was observed in it."""

    model: LinearEigenmodeLSM
    tables: ModelTables
    forecaster: Forecast
    taper: Taper
    inflation: float
    """A factor on the variance of the observations' errors."""
    model_noise: float
    """A factor on that of the model's."""

    def __call__(
        self,
        anomalies: Tensor,
        window: AnalysisWindow,
        observation: Tensor,
        complete: bool,
        *seed: int,
    ) -> AnalysedWindow:
        """The ensemble at the end of a `window`.

        A long window is far from linear, so its observations are used twice, at twice their
        variance (Emerick and Reynolds): first on the members at its start, which then run again.

        Args:
            anomalies: The members at the window's start, about its mean.
            window: What was observed in it.
            observation: The last of that.
            complete: Whether no fix is older than the window's end.
            seed: Of the model noise, which is the same in both passes.
        """
        network, tracers, scales = self.model.network, self.model.tracers, self.model.scales
        members, legs = window.mean[..., None, :] + anomalies, window.legs
        span = min(window.span, CONSTANTS.longest_forecast / scales.decay)
        forecast, noise = self.forecaster.over(span, members), self._noise_factor(legs)
        passes = 2 if forecast.substeps > 2 else 1
        fix, carried = legs.fix.nan_to_num()[..., None, :], legs.carried
        gains: list[FlowGain] = []
        for remaining in reversed(range(passes)):
            ends, moved = self._run(forecast, members, carried, noise, seeded(members, *seed))
            goals = fix if complete else fix + legs.age[..., None, :] * self._velocity(fix, ends)
            rows = tracked = legs.rows(tracers, moved, goals)
            if not gains:  # later innovations have been fitted once
                forecast_mean = ends.mean(MEMBER)
                # A velocity that lasts for tau adds T / (T + tau) of its diffusion over a leg T.
                memory = CONSTANTS.velocity_memory / scales.sweeping
                diffusion_share = window.span / (window.span + memory)
                legs = legs.learnt(tracers, rows, diffusion_share, self._diffusion_bounds())
            if network.fixed.instruments:
                # An error that lasts for tau counts as white noise 1 + 2 tau / T times as large.
                lasting = 1 + 2 * CONSTANTS.gauge_memory / (scales.sweeping * window.span)
                unresolved = lasting * noise[..., 0] / self.model_noise * self.tables.unresolved
                gauged = window.gauged(network, observation, self._top(members), unresolved)
                rows = rows.beside(gauged)
            misfit = rows.whitened(passes * self.inflation)
            gains.append(FlowGain(self.taper, rows.places, misfit, CONSTANTS.gain_share))
            members = corrected(members if remaining else ends, gains[-1].of_flows)
            carried = corrected(carried if remaining else moved, gains[-1].of_rows)
        lost = torch.stack([gain.sampling_loss for gain in gains]).sum(0)
        members = self._restored(members, lost, seeded(members, *seed, "restore"))
        legs = legs.restarted(tracers, carried, goals, tracked.weights > 0)
        return AnalysedWindow(members, legs, forecast_mean, gains)

    def _noise_factor(self, legs: Legs) -> Tensor:
        """On the variance of the model noise, (*batch, 1, 1).

        The modes that are left out both stir the flow and scatter the tracers. Tracers that scatter
        far less than was guessed show that there is little of either, if they feel all the modes.
        """
        usual = CONSTANTS.usual_diffusion * (self.forecaster.errors.diffusion or 0.0)
        share = torch.ones_like(legs.diffusion)
        if usual and self.model.tracers.convention != "paper":
            share = (legs.diffusion / usual).clamp(CONSTANTS.least_model_noise, 1)
        return self.model_noise * share[..., None]

    def _run(
        self,
        forecast: ForecastStep,
        members: Tensor,
        carried: Tensor,
        noise: Tensor,
        generator: torch.Generator,
    ) -> tuple[Tensor, Tensor]:
        """The members and their tracers at the end of `forecast`, both by the midpoint rule."""
        means = (part.mean(MEMBER, keepdim=True) for part in (carried, members))
        velocity, amplitude = self._velocity(*means), (noise / forecast.substeps).sqrt()
        for _ in range(forecast.substeps):
            middle, members = forecast.substep(members)
            velocity = self._velocity(carried.add(velocity, alpha=forecast.length / 2), middle)
            carried = carried.add(velocity, alpha=forecast.length)
            members = members.addcmul(shocks(forecast.shock, members, generator), amplitude)
        return members, carried

    def _restored(self, members: Tensor, lost: Tensor, generator: torch.Generator) -> Tensor:
        """With the share `lost` of their variance put back, but no mode's beyond the climate's.

        A little more comes as draws from the climate, which lead in directions that they lack.
        """
        climate = self.tables.climate
        anomalies = self.model.by_layer(to_complex(centred(members)))
        top_variance = torch.view_as_real(anomalies[..., :1, :]).square().mean(-4, True).sum(-1)
        climate_variance = climate.data[:, 0, 0].real.square()
        room = (1 - top_variance / climate_variance).clamp(min=0)
        widening = anomalies * (lost[..., None] / 2 * room)
        relative_variance = top_variance.sum(-1) / (2 * climate_variance.sum())
        amplitude = (CONSTANTS.fresh_share * lost * relative_variance).sqrt()
        fresh = amplitude * shocks(climate, members, generator)
        return members + to_real(widening.flatten(-2)) + fresh

    def _diffusion_bounds(self) -> tuple[float, float]:
        errors = self.forecaster.errors
        least, most = ((errors.diffusion or 0.0) * n for n in CONSTANTS.diffusion_bounds)
        return max(least, errors.least_diffusion), max(most, errors.least_diffusion)

    def _top(self, state: Tensor) -> Tensor:
        return state[..., : 2 * len(self.model.modes)]

    def _velocity(self, positions: Tensor, state: Tensor) -> Tensor:
        return self.tables.velocities.at(positions)(to_complex(self._top(state)))
