"""The lasting and the wide parts of a sea, held on nodes and estimated by the smoother."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from cgfilter.ocean.model.constants import CONDITIONING
from cgfilter.ocean.model.covariance import SeaCovariance
from cgfilter.ocean.model.parts import Part
from cgfilter.ocean.model.sites import Pairs, Sites

_LEAST_GAIN = 1e-8  # of the first node's


@dataclass(frozen=True, eq=False)
class _Nodes:
    """A `part` that never forgets, at `sites`; and L^-1 for its covariance L L^T there."""

    part: Part
    sites: Sites
    whitener: Tensor

    def weights(self, sites: Sites) -> Tensor:
        """k^T L^-T, where k is the covariance of the nodes with `sites`."""
        cross = self.part.covariance(Pairs(self.sites, sites, torch.float64)).matrix()
        return cross.T @ self.whitener.T


class NodeBasis:
    """Up to `count` nodes, placed at some of `legs`. Each holds the u and v of one part.

    The state is the nodes' whitened values: independent Ornstein-Uhlenbeck processes of variance 1,
    with the `rates` of their parts. A part elsewhere is its regression on its nodes. Each node in
    turn goes to the part and place where it explains the most lasting variance at the legs, so
    nodes are densest where buoys cluster, and a part that the data do not support gets none.

    Args:
        sea: Whose parts are held.
        legs: (leg,): where nodes may be placed.
        step: Of the record, in seconds.
        count: Of the nodes of all the parts together.
    """

    def __init__(self, sea: SeaCovariance, legs: Sites, step: float, count: int) -> None:
        candidates = np.random.default_rng(0).permutation(len(legs))[: CONDITIONING.candidates]
        # A node is an instant's velocity, and all share the time that oscillations turn from.
        sample = legs[candidates].at(float(legs.time[0]))
        sample = replace(sample, excess=torch.zeros_like(sample.excess))
        parts = [one for part in sea.parts for one in part.resolvable()]
        self._nodes, rates = [], []
        for part, chosen in zip(parts, _place(parts, sample, step, count), strict=True):
            if chosen:
                frozen = replace(part, time=part.time * math.inf)  # the state does the forgetting
                sites = sample[chosen]
                covariance = frozen.covariance(Pairs(sites, sites, torch.float64)).matrix()
                eye = torch.eye(len(covariance), dtype=torch.float64, device=covariance.device)
                jitter = CONDITIONING.node_jitter * part.speed**2
                root = torch.linalg.cholesky(covariance + jitter * eye)
                whitener = torch.linalg.solve_triangular(root, eye, upper=False)
                self._nodes.append(_Nodes(frozen, sites, whitener))
                rates += [1 / float(part.time)] * len(eye)
        self.rates = legs.x.new_tensor(rates)
        """(state,), in 1 / s."""

    def weights(self, sites: Sites) -> Tensor:
        """From the state to the velocities at `sites` (n,): (2 n, state)."""
        return torch.cat([nodes.weights(sites) for nodes in self._nodes], 1)

    def velocity(self, sites: Sites, state: Tensor) -> Tensor:
        """(group, n, 2) at `sites` (group, n), where each group has its `state` (group, state)."""
        total = sites.x.new_zeros(len(sites), 2 * sites.x.shape[1])
        states = state.split([len(nodes.whitener) for nodes in self._nodes], -1)
        for nodes, values in zip(self._nodes, states, strict=True):
            cross = nodes.part.covariance(Pairs(nodes.sites[None], sites)).matrix()
            coefficients = (values @ nodes.whitener).float()  # K^-1 times the nodes' velocities
            total += (coefficients[:, None] @ cross)[:, 0]
        return total.unflatten(1, (-1, 2))


def _place(parts: list[Part], sample: Sites, step: float, count: int) -> list[list[int]]:
    """For each part the indices of its nodes, by one pivoted Cholesky factorisation of them all.

    With C the covariance that a part's nodes leave, a node at i explains sum_j C_ij^2 / C_ii, and
    leaves C - C_i C_i^T / C_ii. That gain is weighted by the steps for which the part lasts.
    """
    blocks = (part.covariance(Pairs(sample, sample, torch.float64)) for part in parts)
    left = [(block.uu + block.vv).numpy(force=True) for block in blocks]
    floor = CONDITIONING.leg_jitter * sum(float(part.speed) ** 2 for part in parts)

    def gains(n: int) -> np.ndarray:
        explained = np.einsum("ij,ij->i", left[n], left[n]) / (left[n].diagonal() + floor)
        return explained * min(float(parts[n].time) / step, CONDITIONING.node_memory)

    gain = np.array([gains(n) for n in range(len(parts))])
    least = _LEAST_GAIN * gain.max()
    chosen: list[list[int]] = [[] for _ in parts]
    for _ in range(count):
        if gain.max() < least:
            break
        n, node = divmod(int(gain.argmax()), len(sample))
        chosen[n].append(node)
        left[n] -= np.outer(left[n][node], left[n][node] / left[n][node, node])
        gain[n] = gains(n)
    return chosen
