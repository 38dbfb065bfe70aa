"""What a QG ensemble has observed since its last analysis."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core.observations import Step
from cgfilter.core.storable import storable
from cgfilter.filters.ensemble.members import Ensemble
from cgfilter.filters.ensemble.observations import Comparison, LegComparison, legs_of
from cgfilter.filters.ensemble.tracers import Legs, Rows
from cgfilter.flows.tracers import Tracers
from cgfilter.qg.ensemble_constants import CONSTANTS
from cgfilter.qg.forecast import ForecastErrors
from cgfilter.qg.members import ModelTables, top_layer, unresolved_share
from cgfilter.qg.network import Network


@storable("ensemble_window")
@dataclass(frozen=True, eq=False)
class AnalysisWindow:
    """The `span` of time since an analysis, whose real `mean` is kept."""

    mean: Tensor
    legs: Legs
    precision: Tensor
    """Of each value of the fixed instruments, summed over the steps."""
    total: Tensor
    """Their values, as of the window's start, summed with those weights."""
    span: float = 0.0

    @classmethod
    def opening(cls, mean: Tensor, legs: Legs, observation: Tensor) -> "AnalysisWindow":
        """An empty one, for observations like this."""
        nothing = torch.zeros_like(observation[..., legs.fix.shape[-1] :])
        return cls(mean, legs, nothing, nothing)

    def after(
        self, network: Network, tracers: Tracers, step: Step, drift: Tensor
    ) -> "AnalysisWindow":
        """With one more `step`, by whose start the mean's top layer has changed by `drift`."""
        size = self.legs.fix.shape[-1]  # the tracers' values, which come first
        precision, total = self.precision, self.total
        if precision.shape[-1]:
            fixed = replace(step, before=step.before[..., size:], after=step.after[..., size:])
            measured, readings = network.fixed.measure(fixed)
            # What the flow's change adds to each value. The readings are affine, by a mean flow.
            change = readings(drift) - readings(0 * drift)
            precision = precision + measured.weights.square()
            total = total + measured.weights.square() * (measured.values - change)
        legs = self.legs.after(tracers, step.after[..., :size], step.dt)
        return AnalysisWindow(self.mean, legs, precision, total, self.span + step.dt)

    def gauged(
        self, network: Network, observation: Tensor, top: Tensor, unresolved: Tensor
    ) -> Rows:
        """The fixed instruments' rows, for members whose top layer began as `top`.

        Each has the variance `unresolved` too, which no averaging of the values removes.
        """
        values = observation[..., self.legs.fix.shape[-1] :].nan_to_num()
        expected = network.fixed.readings(values[..., None, :])(top)
        observed = (self.total / self.precision).nan_to_num()
        places = network.fixed.places(values)
        # 1 / sqrt(1 / precision + unresolved), in a form that is 0 where nothing was read.
        weights = (self.precision / (1 + self.precision * unresolved)).sqrt()
        return Rows(expected - observed[..., None, :], weights, places)


@dataclass(frozen=True, eq=False)
class WindowObservations:
    """QG's form of `TracerFixes`: all that the tracers and the gauges gave within a `window`.

    Args:
        tables: Of the model.
        errors: Of its forecast.
        window: What was observed.
        observation: The last of that.
        complete: Whether every tracer has a fix at the window's end.
        inflation: A factor on the variance of the observations' errors.
    """

    tables: ModelTables
    errors: ForecastErrors
    window: AnalysisWindow
    observation: Tensor
    complete: bool
    inflation: float

    def __call__(self, start: Ensemble, end: Ensemble, passes: int) -> Comparison:
        """The legs beside the members at the window's `end`, and the gauges at its `start`."""
        model, span = self.tables.model, self.window.span
        tracers, legs = model.tracers, legs_of(end)
        goals = legs.fix.nan_to_num()[..., None, :]
        if not self.complete:  # each member carries an earlier fix on to the window's end
            goals = goals + legs.age[..., None, :] * self.tables.velocity(goals, end.members)
        rows = tracked = legs.rows(tracers, legs.carried, goals)
        if model.network.fixed.instruments:
            rows = rows.beside(self._gauged(start.members))
        # A velocity that lasts for tau adds T / (T + tau) of its diffusion over a leg T.
        memory = CONSTANTS.velocity_memory / model.scales.sweeping
        share = span / (span + memory)
        least, most = (
            max(bound * self.errors.diffusion, self.errors.least_diffusion)
            for bound in CONSTANTS.diffusion_bounds
        )
        return LegComparison(
            misfit=rows.whitened(passes * self.inflation),
            places=rows.places,
            tracers=tracers,
            rows=tracked,
            goals=goals,
            all_replaced=self.complete and passes == 1 and not tracers.position_error,
            learn=lambda later: later.learnt_from_legs(tracers, tracked, share, (least, most)),
        )

    def _gauged(self, members: Tensor) -> Rows:
        model, window = self.tables.model, self.window
        # An error that lasts for tau counts as white noise 1 + 2 tau / T times as large.
        lasting = 1 + 2 * CONSTANTS.gauge_memory / (model.scales.sweeping * window.span)
        share = unresolved_share(model, self.errors, window.legs)
        unresolved = lasting * share * self.tables.unresolved
        return window.gauged(model.network, self.observation, top_layer(model, members), unresolved)
