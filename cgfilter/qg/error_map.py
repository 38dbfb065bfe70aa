"""How an estimate of the linear eigenmode model reports a covariance that is held by mode.

None of this changes a mean, or any later estimate.
"""

from functools import lru_cache, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from cgfilter.core.kalman.scheme import MATRIX_FREE
from cgfilter.core.linalg.composites import ByScale
from cgfilter.core.linalg.matrices import Blocks, Matrix
from cgfilter.core.observations import Sightings
from cgfilter.core.tensors import like
from cgfilter.flows.modulated import Modulated
from cgfilter.qg.coverage import Coverage, modulation, share_left

if TYPE_CHECKING:
    from cgfilter.qg.eigenmode import LinearEigenmodeLSM

# These have no units. They were chosen on the paper's flow, with 64 and 256 tracers of both
# conventions, to bring spread over error nearest to 1 in the gaps and in the crowds.
_SMOOTHED_CONTRAST = 0.88
"""A smoother draws on more of each track than its present end, which evens its error out."""
_LASTING_ERROR = 0.25
"""So does an error that lasts while the tracers move on: the contrast loses this times V / V0."""
_SMOOTHNESS = 0.1
"""s in `SmoothFlowSpread`."""
_MOST_EXCESS = 0.9  # of a variance, which must stay positive


class EvenSpread:
    """As the filter holds it: the same spread everywhere."""

    def reported(
        self,
        model: "LinearEigenmodeLSM",
        matrix: Matrix,
        observation: Tensor,
        seen: Sightings | None,
        dt: float,
        *,
        causal: bool,
    ) -> Matrix:
        """`ConditionalGaussianModel.reported_covariance`, for `model`."""
        return matrix


class LocalSpread(EvenSpread):
    """With the same variance in each mode, but more of it in the gaps between the instruments."""

    def reported(
        self,
        model: "LinearEigenmodeLSM",
        matrix: Matrix,
        observation: Tensor,
        seen: Sightings | None,
        dt: float,
        *,
        causal: bool,
    ) -> Matrix:
        modes, scales = model.modes, model.scales
        if type(matrix) is not Blocks or matrix.data.shape[-3] != len(modes) or not dt:
            return matrix
        coverage = Coverage(model.network, observation, seen, dt, scales.variance, 1 / scales.decay)
        contrast = 1.0 if causal else _SMOOTHED_CONTRAST
        pattern = partial(_modulation, coverage, matrix, contrast)
        return Modulated(matrix.data, modes.radius, modes.square, pattern)


class SmoothFlowSpread(LocalSpread):
    """`LocalSpread` for observations of a real flow, and not of the linear model itself.

    A real flow changes more smoothly than the model, so the filter lags it less than it expects
    to. In the last step dt, the model adds the variance Q to a mode, but eddies of speed U change
    it by only P0 (k U dt)^2, where P0 is its climate's. So the top layer's P is reported as

        (P - max(Q - P0 (k U dt)^2, 0)) (1 - s (1 - P / P0)),

    where the second factor stands for the steps before the last.

    The dense part of a `ByScale` has that excess among the tracers too, and its map is the worse
    for it, so only its blocks are used. It is kept while gauges report: it alone has their reach.
    """

    def reported(
        self,
        model: "LinearEigenmodeLSM",
        matrix: Matrix,
        observation: Tensor,
        seen: Sightings | None,
        dt: float,
        *,
        causal: bool,
    ) -> Matrix:
        if causal and type(matrix) in (Blocks, ByScale):
            _, *gauges = model.network.split(observation)
            gauges_report = (values.isfinite().any() for _, values in gauges)
            if type(matrix) is Blocks or not any(gauges_report):
                matrix = _without_excess(model, matrix, dt)
        return super().reported(model, matrix, observation, seen, dt, causal=causal)


def _modulation(coverage: Coverage, matrix: Blocks, contrast: float) -> Tensor:
    variance = matrix.data[..., 0, 0].real.detach()
    left = share_left(coverage, variance)[..., None]
    return modulation(coverage, variance, contrast * (1 - _LASTING_ERROR * left))


@lru_cache(1)  # the estimates between two refreshes share one matrix
def _without_excess(model: "LinearEigenmodeLSM", matrix: Blocks | ByScale, dt: float) -> Blocks:
    """The blocks of `matrix`, with the top layer's variance as `SmoothFlowSpread` gives it."""
    blocks = matrix.blocks(model.layers, True).data
    variance = blocks[..., 0, 0].real  # P
    climate = like(model.host_climate()[:, 0, 0].real / 2, variance)  # P0, of a real part too
    _, _, step_noise = model.discrete(dt, MATRIX_FREE, variance)  # Q
    turn_squared = like(model.modes.k_squared * (model.scales.velocity_variance * dt**2), variance)
    excess = (step_noise.data[:, 0, 0].real - climate * turn_squared).clamp(min=0) / variance
    removed = 1 - variance / climate
    share = (1 - excess.clamp(max=_MOST_EXCESS)) * (1 - _SMOOTHNESS * removed.clamp(0, 1))
    # Scaling the top layer's row and column keeps its correlations with the others.
    top = share.nan_to_num(1.0).sqrt()[..., None]
    factors = torch.nn.functional.pad(top, (0, model.layers - 1), value=1.0)
    return Blocks(blocks * (factors[..., :, None] * factors[..., None, :]))
