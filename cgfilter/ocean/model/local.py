"""Conditioning on a few legs nearby, with heavy tails."""

from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.ocean.model.covariance import SeaCovariance
from cgfilter.ocean.model.sites import Pairs, Sites

_MEDIAN = 0.693  # of half a chi-squared with two degrees of freedom
_WORST = 30.0  # typical misfits: the most that one leg adds to the local variance
_LEAST_MISFIT = 1e-3  # so that legs which agree exactly still have an error
_TINY = 1e-20  # keeps roots and quotients finite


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
    """Gaussian conditioning on some legs, in which those that disagree count for less.

    Each leg, and each buoy as a whole, is first predicted from the rest. A miss of z standard
    deviations, against the patch's mean, adds gain z^4 / (z^2 + threshold) times that prediction's
    variance to its error. Like a step of a Student-t fit, this leaves a bad fix or a lost drogue
    with little weight.

    Args:
        sea: The statistics.
        sites: (patch, n): the legs.
        velocity: (patch, n, 2): theirs, less the mean.
        covariance: (patch, 2 n, 2 n): theirs, if it is at hand.

    Attributes:
        added_variance: (patch, n): what is added to each component of each leg.
    """

    def __init__(
        self, sea: SeaCovariance, sites: Sites, velocity: Tensor, covariance: Tensor | None = None
    ) -> None:
        self._tails = sea.tails
        if covariance is None:
            covariance = sea.buoys(sites, sites)
        covariance = covariance.double()
        same_buoy = Pairs(sites, sites).same_tracer.double()
        misfit, precision = _left_out(covariance, same_buoy, velocity)
        # Misfits are capped by their median, then taken against the mean of the capped ones.
        typical = misfit[..., :1].median(-2, keepdim=True).values / _MEDIAN + _LEAST_MISFIT
        self._misfit = torch.minimum(misfit, _WORST * typical)[..., 0]
        misfit = misfit / (self._misfit.mean(-1)[..., None, None] + _LEAST_MISFIT)

        gain, threshold = self._tails.gain.to(misfit), self._tails.threshold.to(misfit)
        added = gain * misfit**2 / (misfit + threshold) / precision
        of_leg, of_buoy = (added + _TINY).unbind(-1)
        self.added_variance = of_leg + of_buoy
        # A leg's added error is its own, and a buoy's is shared by all of its legs.
        root = of_buoy.sqrt()
        extra = of_leg.diag_embed() + same_buoy * root[..., :, None] * root[..., None, :]
        eye = torch.eye(2, dtype=extra.dtype, device=extra.device)
        self._covariance = covariance + torch.kron(extra, eye[None])

    def estimate(self, values: Tensor, cross: Tensor, prior: Tensor) -> LocalEstimate:
        """The mean k^T K^-1 values and the covariance prior - k^T K^-1 k, at m sites.

        The covariance is to be multiplied by scale z^(2 power), where z^2 is the mean of the legs'
        misfits, weighted by `locality` towards those that count most. Far from any leg that factor
        goes to 1.

        Args:
            values: (patch, n, 2): the legs' velocities, less the mean or less a first estimate.
            cross: (patch, 2 n, 2 m): k, the covariance of the legs with the sites.
            prior: (..., 2, 2): that of each site.
        """
        cross, tails = cross.double(), self._tails
        weights = torch.linalg.solve(self._covariance, cross)
        mean = (weights * values.flatten(-2)[..., None]).sum(-2).unflatten(-1, (-1, 2))
        site_weights, site_cross = (matrix.unflatten(-1, (-1, 2)) for matrix in (weights, cross))
        covariance = prior - (site_weights[..., None] * site_cross[..., None, :]).sum(1)
        with torch.no_grad():
            informed = (1 - _trace(covariance) / _trace(prior)).clamp(0, 1)
            # (patch, n, m): the norm of the 2 by 2 weights of each leg on each site.
            influence = site_weights.unflatten(1, (-1, 2)).square().sum((2, 4)).sqrt() + _TINY
            local_misfit = (influence * self._misfit[..., None]).sum(1) / influence.sum(1)
        mean_misfit = self._misfit.mean(-1, keepdim=True)
        misfit = torch.lerp(mean_misfit, local_misfit, tails.locality.to(local_misfit))
        scale = (tails.scale * (misfit + _LEAST_MISFIT) ** tails.power) ** informed
        return LocalEstimate(mean, covariance, scale, informed, weights)


@torch.no_grad()
def _left_out(covariance: Tensor, same_buoy: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
    """z^2 of a prediction from the other legs, and that prediction's precision: (patch, n, 2).

    The last axis is for the leg alone, and for a shift of all its buoy's legs. For the indicator e
    of those legs the precision is e^T K^-1 e, and the miss is e^T K^-1 w over it.
    """
    inverse = torch.linalg.inv(covariance)
    weighted_miss = (inverse @ velocity.flatten(-2)[..., None]).view_as(velocity)
    between_legs = (inverse[..., ::2, ::2] + inverse[..., 1::2, 1::2]) / 2  # the mean of uu and vv
    of_leg = between_legs.diagonal(dim1=-2, dim2=-1)
    of_buoy = (same_buoy @ between_legs * same_buoy).sum(-1)
    precision = torch.stack([of_leg, of_buoy], -1)
    weighted_misses = torch.stack([weighted_miss, same_buoy @ weighted_miss], -2)
    return weighted_misses.square().mean(-1) / precision, precision


def predict(
    sea: SeaCovariance, sites: Sites, velocity: Tensor, values: Tensor, targets: Sites
) -> LocalEstimate:
    """Of buoys at `targets` (patch, m), from the legs of each patch. See `Patch`."""
    alone = targets[..., None]  # each by itself, for its prior (2, 2)
    patch = Patch(sea, sites, velocity)
    return patch.estimate(values, sea.buoys(sites, targets), sea.buoys(alone, alone))


def _trace(matrices: Tensor) -> Tensor:
    return matrices[..., 0, 0] + matrices[..., 1, 1]
