"""The smoother's estimate of the parts on nodes, at any place and time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.gaussian import Distribution, Gaussian
from cgfilter.core.kalman.covariance import CovarianceForm, DenseCovariance
from cgfilter.core.kalman.scheme import DENSE, Scheme
from cgfilter.core.kalman.transition import Layout, Transition
from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.noise import FullNoise
from cgfilter.core.observations import Step
from cgfilter.core.tensors import ArrayLike
from cgfilter.io.units import DAY
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.model.constants import CONDITIONING
from cgfilter.ocean.model.covariance import SeaCovariance
from cgfilter.ocean.model.local import Patch
from cgfilter.ocean.model.nodes import NodeBasis
from cgfilter.ocean.model.sites import Sites
from cgfilter.ocean.model.smoother import LegModel, LegRecord, LegTransition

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
    """Run the Kalman smoother on the nodes, with less weight on outlying legs.

    Args:
        sea: The statistics.
        basis: The nodes.
        legs: The observations.
        sites: (leg,): their middles.
        anomaly: (leg, 2): their velocities, less the mean flow.
        steps: Those that the filter stops at, in order. They include every step with a leg.
        inflation: The factor on the variance of the legs' errors.
        advance: Called with 1 for each of `steps`.

    Returns:
        Each of `steps`, last first, with the posterior of the nodes' state.
    """
    chosen = legs.thinning(_MOST_AT_ONCE, np.random.default_rng(0))
    legs, sites, anomaly = legs[chosen], sites[chosen], anomaly[chosen]
    # A block starts where a step does, so that legs of one time are compared with each other.
    starts = np.searchsorted(legs.index, legs.index[::_COMPARED])
    blocks = np.split(np.arange(len(legs)), np.unique(starts)[1:])
    patches = (Patch(sea, sites[block[None]], anomaly[block[None]]) for block in blocks)
    added_variance = torch.cat([patch.added_variance[0] for patch in patches])
    record = LegRecord(legs, steps, anomaly)
    return NodeModel(sea, basis, record, sites, added_variance, inflation).smoothed(advance)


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
        rows = self._observation(float(t))[0]
        return torch.nn.functional.pad(u2 @ rows.T, (0, u1.shape[-1] - len(rows)))

    def hidden_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        return -self._rates * u2

    def observed_noise(self, u1: Tensor, t: Tensor) -> FullNoise:
        return self.record.noise(self._observation(float(t))[1], float(t), u1.shape[-1])

    def hidden_noise(self, u1: Tensor, t: Tensor) -> Tensor:
        return (2 * self._rates).sqrt()

    def increment(self, before: Tensor, after: Tensor) -> Tensor:
        return after

    def check(self, u1: ArrayLike, u2: ArrayLike, t: float = 0.0) -> None:
        """The drifts are linear as they stand."""

    def discretise(self, step: Step, hidden: Tensor, scheme: Scheme = DENSE) -> Transition:
        decay = _Decay(self._rates * step.dt)
        return LegTransition(*self._observation(step.time), step, decay, Layout(1, False))

    def fast_covariance(self, u1: Tensor, hidden: Tensor, members: bool) -> CovarianceForm:
        return DenseCovariance()

    def _observation(self, time: float) -> tuple[Tensor, Tensor]:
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
        before = after - 1
        a = torch.exp(-(time - self._times[before])[:, None] * self._basis.rates)
        b = torch.exp(-(self._times[after] - time)[:, None] * self._basis.rates)
        state = a * (1 - b**2) * self._states[before] + b * (1 - a**2) * self._states[after]
        return self._basis.velocity(sites, state / (1 - (a * b) ** 2))
