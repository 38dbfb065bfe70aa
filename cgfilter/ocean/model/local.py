"""Conditioning on a few legs nearby, with heavy tails."""

from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.ocean.model.covariance import SeaCovariance
from cgfilter.ocean.model.sites import Pairs, Sites

_MEDIAN = 0.693  # of half a chi-squared with two degrees of freedom
_WORST = 30.0  # typical misfits: the most that one leg adds to the local variance


class LocalEstimate(NamedTuple):
    """Of the velocities at m sites of each patch."""

    mean: Tensor
    """(patch, m, 2)"""
    covariance: Tensor
    """(patch, m, 2, 2), before `scale`."""
    scale: Tensor
    """(patch, m): the factor on the covariance."""
    informed: Tensor
    """(patch, m): the share of the prior variance that the legs explain."""
    weights: Tensor
    """(patch, 2 n, 2 m), on the legs' velocities."""


class Patch:
    """Gaussian conditioning on the `velocity` (patch, n, 2) at `sites` (patch, n).

    Each leg, and each buoy as a whole, is first predicted from the rest. A miss of z standard
    deviations, against the patch's median, adds gain z^4 / (z^2 + threshold) times that
    prediction's variance to its error. Like a step of a Student-t fit, this leaves a bad fix or a
    lost drogue with little weight.
    """

    def __init__(self, sea: SeaCovariance, sites: Sites, velocity: Tensor) -> None:
        self._tails = sea.tails
        covariance, same = (
            sea.buoys(sites, sites).double(),
            Pairs(sites, sites).same_tracer.double(),
        )
        with torch.no_grad():
            inverse = torch.linalg.inv(covariance)
            pull = (inverse @ velocity.flatten(-2)[..., None]).view_as(velocity)
            precision = (inverse[..., ::2, ::2] + inverse[..., 1::2, 1::2]) / 2
            precisions = torch.stack(
                [precision.diagonal(dim1=-2, dim2=-1), (same @ precision * same).sum(-1)], -1
            )
            misfit = torch.stack([pull, same @ pull], -2).square().mean(-1) / precisions
            typical = misfit[..., :1].median(-2, keepdim=True).values / _MEDIAN + 1e-3
            self._misfit = torch.minimum(misfit, _WORST * typical)[..., 0]
            typical = self._misfit.mean(-1)[..., None, None] + 1e-3
            misfit = misfit / typical
        gain, threshold = (values.to(misfit) for values in self._tails[:2])
        leg, buoy = (gain * misfit**2 / (misfit + threshold) / precisions + 1e-20).unbind(-1)
        self.added_variance = leg + buoy
        """(patch, n): the variance that is added to each component of each leg."""
        root = buoy.sqrt()
        extra = leg.diag_embed() + same * root[..., :, None] * root[..., None, :]
        eye = torch.eye(2, dtype=extra.dtype, device=extra.device)
        self._covariance = covariance + torch.kron(extra, eye[None])

    def estimate(self, values: Tensor, cross: Tensor, prior: Tensor) -> LocalEstimate:
        """For velocities with the covariances `cross` (patch, 2 n, 2 m) and `prior` (..., 2, 2).

        The mean is that given the legs' `values`: their velocities, or those less a background.
        The variance follows the legs' misfits z^2: it is multiplied by scale z^(2 power), where z^2
        is their mean, weighted towards those that count most by `locality`. Far from any leg the
        factor goes to 1.
        """
        cross, tails = cross.double(), self._tails
        weights = torch.linalg.solve(self._covariance, cross)
        mean = (weights * values.flatten(-2)[..., None]).sum(-2).unflatten(-1, (-1, 2))
        by_site = [matrix.unflatten(-1, (-1, 2)) for matrix in (weights, cross)]
        covariance = prior - (by_site[0][..., None] * by_site[1][..., None, :]).sum(1)
        with torch.no_grad():
            informed = (1 - _trace(covariance) / _trace(prior)).clamp(0, 1)
            size = by_site[0].unflatten(1, (-1, 2)).square().sum((2, 4)).sqrt() + 1e-30
            near = (size * self._misfit[..., None]).sum(1) / size.sum(1)
        misfit = torch.lerp(self._misfit.mean(-1, keepdim=True), near, tails.locality.to(near))
        scale = (tails.scale * (misfit + 1e-3) ** tails.power) ** informed
        return LocalEstimate(mean, covariance, scale, informed, weights)


def predict(
    sea: SeaCovariance, sites: Sites, velocity: Tensor, values: Tensor, targets: Sites
) -> LocalEstimate:
    """Of buoys at `targets` (patch, m), from the legs of each patch. See `Patch`."""
    alone, patch = targets[..., None], Patch(sea, sites, velocity)
    return patch.estimate(values, sea.buoys(sites, targets), sea.buoys(alone, alone))


def _trace(matrices: Tensor) -> Tensor:
    return matrices[..., 0, 0] + matrices[..., 1, 1]
