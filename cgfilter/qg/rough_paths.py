"""What paths of the linear eigenmode model mean for the quasi-geostrophic model that takes them.

Where the tracers say little, a sampled path is the linear model's invention. It is shaken by that
model's noise, which is some hundred times the variance that the QG model leaves unexplained, and
its drift says nothing of the layers below. The three factors here have no units. They were chosen
on the training histories of the shipped flows, and serve all of them.
"""

import math

import torch
from torch import Tensor

from cgfilter.flows.qg import QGFlow
from cgfilter.qg.eigenmode import LinearEigenmodeLSM

WIDENING = math.sqrt(2)
"""The true error of a layer lasts about twice as long as a path's, and drives those below twice as
far in variance."""

_OBSERVED = 10.0  # the path's drift is wrong too, and unlike its noise that does not average out
_HIDDEN = 0.3  # the share of the linear model's noise that the QG terms do not account for
_TURN = 0.5  # radians by which one explicit step may turn the fastest wave


def noise(source: LinearEigenmodeLSM, observed_layers: int) -> Tensor:
    """The variance per unit time that paths of the top layers add to each layer, (layer, mode).

    For those layers it follows the noise of `source`, and for the rest that noise given theirs.
    """
    root = source.continuous(source.gamma)[2]
    seen, unseen = root[:, :observed_layers], root[:, observed_layers:, observed_layers:]
    parts = [_OBSERVED * seen.abs().square().sum(-1), _HIDDEN * unseen.abs().square().sum(-1)]
    return torch.cat(parts, -1).T


def longest_step(source: LinearEigenmodeLSM, flow: QGFlow) -> float:
    """Of the QG model's Euler step, for advection as fast as in `source` and topographic waves."""
    modes = source.modes
    advection = modes.radius * math.sqrt(source.scales.velocity_variance)
    rate = max(advection, math.sqrt(modes.mean_square(flow.topography.on(modes).detach())))
    return _TURN / rate if rate else math.inf
