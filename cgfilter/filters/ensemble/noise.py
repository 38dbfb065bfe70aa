"""Noise for the members that has no spurious correlation with them."""

import math

import torch
from torch import Tensor

from cgfilter.core.tensors import normal
from cgfilter.filters.ensemble.gain import centred

_MOST_AVOIDED = 0.75  # of the members' degrees of freedom; the noise needs some of its own
_LARGEST_STATE = 4  # variables for each member, beyond which too few of them could be avoided
_LEAST_SHARE = 0.1  # of the usual sampling error: a nonlinear model always makes some


def uncorrelated_normal(
    shape: tuple[int, ...], members: Tensor, generator: torch.Generator
) -> Tensor:
    """Draws of unit variance, with no mean and no sample covariance with a small state.

    Noise E changes the members' covariance by (X^T E + E^T X + E^T E) / (N - 1). The first two
    terms are sampling error, and over a short step far larger than the third. They vanish once E
    is orthogonal to the anomalies X; or to their leading patterns, if those are too many.

    Args:
        shape: (member, source).
        members: Real (member, variable).
        generator: The source of the draws.

    Returns:
        (member, source).
    """
    size, variables = members.shape
    draws = centred(normal(shape, members, generator))
    if variables > _LARGEST_STATE * size:
        return draws
    anomalies = centred(members)
    standardised = (anomalies / anomalies.norm(dim=0)).nan_to_num(0, 0, 0)
    count = min(variables, int(_MOST_AVOIDED * (size - 1)))
    patterns = torch.linalg.svd(standardised, full_matrices=False).U[:, :count]
    # A pattern with no variance is arbitrary, and may not have been centred.
    basis = torch.linalg.qr(torch.cat([torch.ones_like(members[:, :1]), patterns], 1)).Q
    orthogonal = draws - basis @ (basis.T @ draws)
    # The projection took `count` of their degrees of freedom, and as much of their variance.
    return orthogonal * math.sqrt((size - 1) / (size - 1 - count))


def sampling_error_share(size: int, variables: int) -> float:
    """The share of the usual sampling error that `size` members of such a state are left with.

    Members that span the state, and whose noise avoids all of it, follow a linear model exactly.
    """
    avoided = _MOST_AVOIDED * (size - 1)
    return min(max((variables - avoided) / (size - avoided), _LEAST_SHARE), 1)
