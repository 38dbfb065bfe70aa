"""The lasting and the wide parts of a sea, held on nodes and estimated by the smoother."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.covariance import CovarianceForm, DenseCovariance
from cgfilter.core.kalman.scheme import DENSE, Scheme
from cgfilter.core.kalman.transition import Layout, Transition
from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.noise import FullNoise
from cgfilter.core.observations import Step
from cgfilter.core.tensors import ArrayLike
from cgfilter.io.units import DAY
from cgfilter.ocean.model.constants import CONDITIONING
from cgfilter.ocean.model.covariance import SeaCovariance
from cgfilter.ocean.model.parts import Part
from cgfilter.ocean.model.sites import Pairs, Sites
from cgfilter.ocean.model.smoother import LegModel, LegRecord, LegTransition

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
    """

    def __init__(self, sea: SeaCovariance, legs: Sites, step: float, count: int) -> None:
        sample = legs[np.random.default_rng(0).permutation(len(legs))[: CONDITIONING.candidates]]
        sample = replace(sample.at(float(legs.time[0])), excess=0 * sample.excess)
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
            total += ((values @ nodes.whitener)[:, None].float() @ cross)[:, 0]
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


@dataclass(frozen=True, eq=False)
class _Decay:
    """Unit Ornstein-Uhlenbeck processes over a step that is `lengths` decorrelation times long."""

    lengths: Tensor

    def advance(self, state: Tensor) -> Tensor:
        return state * torch.exp(-self.lengths)

    def dynamics(self, span: int) -> tuple[Blocks, Blocks]:
        exponent = -span * self.lengths[:, None, None]
        return Blocks(exponent.exp()), Blocks(-torch.expm1(2 * exponent))


class NodeModel(LegModel):
    """The state of `basis`, observed by the legs of `record`, which are at `sites`.

    A leg's error is all of `sea` that the nodes leave out, which legs close together share, and its
    own `added_variance` (leg,).
    """

    def __init__(
        self,
        sea: SeaCovariance,
        basis: NodeBasis,
        record: LegRecord,
        sites: Sites,
        added_variance: Tensor,
        inflation: float,
    ) -> None:
        self.record, self.inflation = record, inflation
        self.prior = Gaussian.diagonal(torch.zeros_like(basis.rates), 1.0)
        self._sea = sea
        self._basis = basis
        self._sites = sites
        self._added_variance = added_variance
        self._rates = basis.rates * DAY

    def observed_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        rows = self._sense(float(t))[0]
        return torch.nn.functional.pad(u2 @ rows.T, (0, u1.shape[-1] - len(rows)))

    def hidden_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        return -self._rates * u2

    def observed_noise(self, u1: Tensor, t: Tensor) -> FullNoise:
        return self.record.noise(self._sense(float(t))[1], float(t), u1.shape[-1])

    def hidden_noise(self, u1: Tensor, t: Tensor) -> Tensor:
        return (2 * self._rates).sqrt()

    def increment(self, before: Tensor, after: Tensor) -> Tensor:
        return after

    def check(self, u1: ArrayLike, u2: ArrayLike, t: float = 0.0) -> None:
        """The drifts are linear as they stand."""

    def discretise(self, step: Step, hidden: Tensor, scheme: Scheme = DENSE) -> Transition:
        decay = _Decay(self._rates * step.dt)
        return LegTransition(*self._sense(step.time), step, decay, Layout(1, False))

    def fast_covariance(self, u1: Tensor, hidden: Tensor, members: bool) -> CovarianceForm:
        return DenseCovariance()

    def _sense(self, time: float) -> tuple[Tensor, Tensor]:
        """From the state to the velocities of a step's legs, and a factor of their errors."""
        record, now = self.record, self.record.during(time)
        step = record.steps[record.place(time)]
        sites = self._sites[now].at(float(record.legs.time_of(step)))
        rows = self._basis.weights(sites)
        jitter = CONDITIONING.leg_jitter * self._sea.variance
        own = self._added_variance[now].repeat_interleave(2) + jitter
        # The state has a unit variance, so the nodes hold rows rows^T of the covariance.
        errors = self._sea.buoys(sites, sites).double() - rows @ rows.T + own.diag()
        return rows, torch.linalg.cholesky(errors)
