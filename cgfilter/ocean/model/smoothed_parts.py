"""The smoother's estimate of the parts on nodes, at any place and time."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.gaussian import Distribution
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.model.covariance import SeaCovariance
from cgfilter.ocean.model.local import Patch
from cgfilter.ocean.model.nodes import NodeBasis, NodeModel
from cgfilter.ocean.model.sites import Sites
from cgfilter.ocean.model.smoother import LegRecord

_MOST_AT_ONCE = 256  # legs in a step: more would say little more of the nodes
_COMPARED = 128  # legs that are tested against one another, to find the outliers


def smooth_nodes(
    sea: SeaCovariance,
    basis: NodeBasis,
    legs: BuoyLegs,
    sites: Sites,
    anomaly: Tensor,
    steps: np.ndarray,
    inflation: float,
    advance: Callable[[int], None],
) -> Iterator[tuple[int, Distribution]]:
    """Each of `steps`, last first, with the posterior of the state given the legs' `anomaly`."""
    chosen = legs.thinning(_MOST_AT_ONCE, np.random.default_rng(0))
    legs, sites, anomaly = legs[chosen], sites[chosen], anomaly[chosen]
    # A block starts where a step does, so that legs of one time are compared with each other.
    starts = np.searchsorted(legs.index, legs.index[::_COMPARED])
    blocks = np.split(np.arange(len(legs)), np.unique(starts)[1:])
    patches = (Patch(sea, sites[block[None]], anomaly[block[None]]) for block in blocks)
    added_variance = torch.cat([patch.added_variance[0] for patch in patches])
    record = LegRecord(legs, steps, anomaly)
    return NodeModel(sea, basis, record, sites, added_variance, inflation).smoothed(advance)


class SmoothedFlow:
    """The flow of `basis` with the mean `states` (time, state) at increasing `times`.

    At other times the mean is that of Ornstein-Uhlenbeck bridges, which decay past either end.
    With the correlations a to the state before and b to the state after, it is

        (a (1 - b^2) before + b (1 - a^2) after) / (1 - a^2 b^2).
    """

    def __init__(self, basis: NodeBasis, times: Tensor, states: Tensor) -> None:
        # States of zero at both infinities give every time a state before it and one after.
        ends = times.new_tensor([torch.inf])
        self._basis, self._times = basis, torch.cat([-ends, times, ends])
        self._states = torch.nn.functional.pad(states, (0, 0, 1, 1))

    def __call__(self, sites: Sites) -> Tensor:
        """The velocity (group, n, 2) at `sites` (group, n), where each group has one time."""
        time = sites.time[:, 0].contiguous()
        after = torch.searchsorted(self._times, time)
        early, late = (
            torch.exp(-(self._times[n] - time).abs()[:, None] * self._basis.rates)
            for n in (after - 1, after)
        )
        state = early * (1 - late**2) * self._states[after - 1]
        state = state + late * (1 - early**2) * self._states[after]
        return self._basis.velocity(sites, state / (1 - (early * late) ** 2))
