"""What a QG ensemble has observed since its last analysis."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core.observations import Step
from cgfilter.core.storable import storable
from cgfilter.core.tensors import to_complex
from cgfilter.filters.ensemble.tracers import Legs, Rows
from cgfilter.flows.tracers import Tracers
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
        size, precision, total = self.legs.fix.shape[-1], self.precision, self.total
        if precision.shape[-1]:
            fixed = replace(step, before=step.before[..., size:], after=step.after[..., size:])
            measured, readings = network.fixed.measure(fixed)
            change = readings(to_complex(drift)) - readings(to_complex(0 * drift))
            precision = precision + measured.weights.square()
            total = total + measured.weights.square() * (measured.values - change)
        legs = self.legs.after(tracers, step.after[..., :size], step.dt)
        return AnalysisWindow(self.mean, legs, precision, total, self.span + step.dt)

    def gauged(
        self, network: Network, observation: Tensor, top: Tensor, unresolved: Tensor
    ) -> Rows:
        """The fixed instruments' rows, for members whose real top layer began as `top`.

        Each has the variance `unresolved` too, which no averaging of the values removes.
        """
        values = observation[..., self.legs.fix.shape[-1] :].nan_to_num()
        expected = network.fixed.readings(values[..., None, :])(to_complex(top))
        observed = (self.total / self.precision).nan_to_num()
        places = network.fixed.places(values)
        weights = (self.precision / (1 + self.precision * unresolved)).sqrt()
        return Rows(expected - observed[..., None, :], weights, places)
