"""What paths of the linear eigenmode model mean for the quasi-geostrophic model that takes them.

Where the tracers say little, a sampled path is the linear model's invention. It is shaken by that
model's noise, which is some hundred times the variance that the QG model leaves unexplained, and
its drift says nothing of the layers below. The factors here have no units. They were chosen
on the training histories of the shipped flows, and serve all of them.
"""

import math

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.tensors import like
from cgfilter.flows.qg import QGFlow
from cgfilter.qg.eigenmode import LinearEigenmodeLSM

# A path's drift is wrong too, and unlike its noise that does not average out. It lacks the sweeping
# of small waves by the eddies, so this counts with the fourth power of k over the eddies' own.
_DRIFT = 4.0
_HIDDEN = 0.3  # the share of the linear model's noise that the QG terms do not account for
_TURN = 0.5  # radians by which one explicit step may turn the fastest wave


def noise(source: LinearEigenmodeLSM, observed_layers: int) -> Tensor:
    """The variance per unit time that paths of the top layers add to each layer, (layer, mode).

    For those layers it follows the noise of `source`, and for the rest that noise given theirs.
    """
    root = source.continuous(source.gamma)[2]
    seen, unseen = root[:, :observed_layers], root[:, observed_layers:, observed_layers:]
    smallness = like(source.modes.k_squared[:, None] / source.scales.wavenumber**2, root)
    above = (1 + _DRIFT * smallness.square()) * seen.abs().square().sum(-1)
    return torch.cat([above, _HIDDEN * unseen.abs().square().sum(-1)], -1).T


def widening(layers: int) -> float:
    """The factor on the distance between members, found for two layers and for three.

    The true error of a layer lasts about twice as long as a path's, and drives those below twice as
    far in variance. A third layer brings more products that the steps drop.
    """
    return math.sqrt(min(layers, 3))


def relaxation(source: LinearEigenmodeLSM, own: Tensor) -> Tensor:
    """A closure (mode, layer, layer + 1) with which the hidden layers forget as fast as `source`.

    `own` (mode, hidden, hidden) is their linear drift, which lacks the products that would scramble
    a wave or stop its growth. It draws them to what the climate expects given the layers above.
    """
    climate, seen = source.host_climate(), source.layers - own.shape[-1]
    mean = source.by_layer(source.stationary().mean.detach()).T[..., None].to(climate)
    least = source.gamma.detach().cpu().mean(-1)
    rate = (torch.linalg.eigvals(own.detach().cpu()).real.amax(-1) + least).clamp(min=0)
    expected = climate[:, seen:, :seen] @ torch.linalg.pinv(
        climate[:, :seen, :seen], hermitian=True
    )
    excess = torch.cat([-expected, linalg.identity(climate)[seen:, seen:].expand_as(own)], -1)
    operator = -rate[:, None, None] * torch.cat([excess, -excess @ mean], -1)
    return torch.nn.functional.pad(operator, (0, 0, seen, 0))


def longest_step(source: LinearEigenmodeLSM, flow: QGFlow) -> float:
    """Of the QG model's Euler step, for advection as fast as in `source` and topographic waves."""
    modes = source.modes
    advection = modes.radius * math.sqrt(source.scales.velocity_variance)
    rate = max(advection, math.sqrt(modes.mean_square(flow.topography.on(modes).detach())))
    return _TURN / rate if rate else math.inf
