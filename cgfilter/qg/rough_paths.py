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
_MOST_WIDENED = 3  # layers: the widening was measured for two and for three


def noise(source: LinearEigenmodeLSM, observed_layers: int) -> Tensor:
    """The variance per unit time that paths of the top layers add to each layer, (layer, mode).

    With s the noise variance of `source` and k_e its eddies' wavenumber, that is

        (1 + _DRIFT (k / k_e)^4) s          in an observed layer,
        _HIDDEN (s given those layers)      in a hidden one.
    """
    _, _, root = source.continuous(source.gamma)
    # The root is lower triangular, so its last block is the hidden noise given the observed.
    observed = root[:, :observed_layers].abs().square().sum(-1)
    hidden = root[:, observed_layers:, observed_layers:].abs().square().sum(-1)
    relative_k_squared = like(source.modes.k_squared[:, None] / source.scales.wavenumber**2, root)
    drift_factor = 1 + _DRIFT * relative_k_squared.square()
    return torch.cat([drift_factor * observed, _HIDDEN * hidden], -1).T


def widening(layers: int) -> float:
    """The factor on the distance between members.

    The true error of a layer lasts about twice as long as a path's, and drives those below twice as
    far in variance. A third layer brings more products that the steps drop.
    """
    return math.sqrt(min(layers, _MOST_WIDENED))


def relaxation(source: LinearEigenmodeLSM, own: Tensor) -> Tensor:
    """A closure with which the hidden layers forget as fast as `source`.

    Their linear drift lacks the products that would scramble a wave or stop its growth. So they are
    drawn to what the climate, with mean m and covariance C, expects given the layers above:

        dpsi2/dt = ... - rate ((psi2 - m2) - C21 C11^-1 (psi1 - m1))

    Args:
        source: The linear model.
        own: The linear drift of the hidden layers, (mode, hidden, hidden).

    Returns:
        Complex128 (mode, layer, layer + 1), with zeros in the rows of the observed layers.
    """
    observed = source.layers - own.shape[-1]
    climate = source.host_climate()
    mean = source.by_layer(source.stationary().mean.detach()).T[..., None].to(climate)

    fastest_growth = torch.linalg.eigvals(own.detach().cpu()).real.amax(-1)
    wanted_decay = source.gamma.detach().cpu().mean(-1)
    rate = (fastest_growth + wanted_decay).clamp(min=0)

    precision = torch.linalg.pinv(climate[:, :observed, :observed], hermitian=True)
    regression = climate[:, observed:, :observed] @ precision
    identity = linalg.identity(own).to(climate).expand_as(own)
    departure = torch.cat([-regression, identity], -1)  # from psi to psi2 less what is expected
    closure = -rate[:, None, None] * torch.cat([departure, -departure @ mean], -1)
    return torch.nn.functional.pad(closure, (0, 0, observed, 0))


def longest_step(source: LinearEigenmodeLSM, flow: QGFlow) -> float:
    """Of the QG model's Euler step, for advection as fast as in `source` and topographic waves."""
    modes = source.modes
    advection = modes.radius * math.sqrt(source.scales.velocity_variance)
    waves = math.sqrt(modes.mean_square(flow.topography.on(modes).detach()))  # the rms of h
    rate = max(advection, waves)
    return _TURN / rate if rate else math.inf
