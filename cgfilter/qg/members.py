"""An ensemble of truncated flows that carry tracers: its forecast, and its analysis of a window.

Members are real (*batch, member, state), and their tracers (*batch, member, 2 tracers).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.tensors import like, normal, seeded, to_complex, to_real
from cgfilter.filters.ensemble.tracers import Legs
from cgfilter.flows.tracers import Velocities
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.forecast import Forecast, ForecastStep
from cgfilter.qg.localisation import FlowGain, Taper, corrected
from cgfilter.qg.window import Window

_SHARE = 0.35  # of the gain, for the anomalies: under a half, to make up for sampling errors
_LASTING = 0.7  # sweeping times: how long a tracer keeps its unresolved velocity
_FRESH = 0.25  # of the variance that is lost by chance
_FORGOTTEN = 30.0  # decorrelation times, after which a forecast is as good as any longer one


def shocks(factor: Blocks, members: Tensor, generator: torch.Generator) -> Tensor:
    """Noise for each member that leaves their mean alone, and is the same throughout a batch."""
    noise = normal(members.shape[-2:], members, generator)
    return factor.apply(noise - noise.mean(0))


class Analysed(NamedTuple):
    """An ensemble at the end of a window."""

    members: Tensor
    legs: Legs
    forecast: Tensor
    """Its mean before it was corrected."""
    gains: list[FlowGain]
    """Of each pass."""


class Constants(NamedTuple):
    """The constants of a model, for tensors of one kind."""

    velocities: Velocities
    climate: Blocks
    """A lower triangular factor of E[psi psi^H]."""

    @classmethod
    def of(cls, model: LinearEigenmodeLSM, other: Tensor) -> "Constants":
        """For tensors like `other`."""
        root = Blocks(model.host_climate()).root()
        return cls(Velocities(model.tracers, model.modes, other), Blocks(like(root.data, other)))


@dataclass(frozen=True, eq=False)
class Analysis:
    """The factors `inflation` and `model_noise` multiply the variances of the two errors."""

    model: LinearEigenmodeLSM
    constants: Constants
    forecaster: Forecast
    taper: Taper
    inflation: float
    model_noise: float

    def __call__(
        self, anomalies: Tensor, window: Window, observation: Tensor, complete: bool, *seed: int
    ) -> Analysed:
        """Run the members through a `window` that ends with `observation`, and correct them.

        A long window is far from linear, so its observations are used twice, at twice their
        variance (Emerick and Reynolds): first on the members at its start, which then run again.
        If the observation is `complete`, no fix is older than the window's end.
        """
        network, tracers, scales = self.model.network, self.model.tracers, self.model.scales
        members, legs = window.mean[..., None, :] + anomalies, window.legs
        forecast = self.forecaster.over(min(window.span, _FORGOTTEN / scales.decay), members)
        passes, fix = 1 + (forecast.substeps > 2), legs.fix.nan_to_num()[..., None, :]
        carried, gains = legs.carried, list[FlowGain]()
        for remaining in reversed(range(passes)):
            ends, moved = self._run(forecast, members, carried, seeded(members, *seed))
            goals = fix if complete else fix + legs.age[..., None, :] * self._velocity(fix, ends)
            rows = tracked = legs.rows(tracers, moved, goals)
            if not gains:  # later innovations have been fitted once
                expected, shown = ends.mean(-2), 1 / (1 + _LASTING / window.span / scales.sweeping)
                legs = legs.learnt(tracers, rows, shown, self._diffusion_bounds())
            if network.fixed.instruments:
                rows = rows.beside(window.gauged(network, observation, self._top(members)))
            misfit = rows.whitened(passes * self.inflation)
            gains.append(FlowGain(self.taper, rows.places, misfit, _SHARE))
            members = corrected(members if remaining else ends, gains[-1].of_flows)
            carried = corrected(carried if remaining else moved, gains[-1].of_rows)
        lost = torch.stack([gain.chance for gain in gains]).sum(0)
        members = self._restored(members, lost, seeded(members, *seed, "restore"))
        legs = legs.restarted(tracers, carried, goals, tracked.weights > 0)
        return Analysed(members, legs, expected, gains)

    def _run(
        self, forecast: ForecastStep, members: Tensor, carried: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The members and their tracers at the end of `forecast`, both by the midpoint rule."""
        velocity = self._velocity(*(part.mean(-2, keepdim=True) for part in (carried, members)))
        size = math.sqrt(self.model_noise / forecast.substeps)
        for _ in range(forecast.substeps):
            middle, members = forecast.substep(members)
            velocity = self._velocity(carried.add(velocity, alpha=forecast.length / 2), middle)
            carried = carried.add(velocity, alpha=forecast.length)
            members = members.add(shocks(forecast.shock, members, generator), alpha=size)
        return members, carried

    def _restored(self, members: Tensor, lost: Tensor, generator: torch.Generator) -> Tensor:
        """With the share `lost` of their variance put back, but no mode's beyond the climate's.

        A little more comes as draws from the climate, which lead in directions that they lack.
        """
        climate = self.constants.climate
        anomalies = self.model.by_layer(to_complex(members - members.mean(-2, keepdim=True)))
        variance = torch.view_as_real(anomalies[..., :1, :]).square().mean(-4, True).sum(-1)
        most = climate.data[:, 0, 0].real.square()
        wider = anomalies * (lost[..., None] / 2 * (1 - variance / most).clamp(min=0))
        size = (_FRESH * lost * variance.sum(-1) / (2 * most.sum())).sqrt()
        return members + to_real(wider.flatten(-2)) + size * shocks(climate, members, generator)

    def _diffusion_bounds(self) -> tuple[float, float]:
        errors = self.forecaster.errors
        least, most = (
            max((errors.diffusion or 0.0) * n, errors.least_diffusion) for n in (0.01, 10)
        )
        return least, most

    def _top(self, state: Tensor) -> Tensor:
        return state[..., : 2 * len(self.model.modes)]

    def _velocity(self, positions: Tensor, state: Tensor) -> Tensor:
        return self.constants.velocities.at(positions)(to_complex(self._top(state)))
