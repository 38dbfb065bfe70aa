"""The steps in turn over one window of one record: filter, sample, and hand the paths down."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.storable import storable
from cgfilter.core.tensors import seeded, to_real
from cgfilter.filters.layered.first_step import FirstState, FirstStep
from cgfilter.filters.layered.later_step import DerivedLaterStep, LaterState, Paths
from cgfilter.filters.layered.report import Findings, LayerResult
from cgfilter.filters.layered.sensors import Seen
from cgfilter.filters.layered.smoother import smoothed
from cgfilter.models.derived.basis import Basis

_POOLED = 256  # squared draws that a variance is estimated from, at the least


@storable("layered_chain_state")
@dataclass(frozen=True, eq=False)
class ChainState:
    """Every step's state after `index` steps of the model."""

    index: int
    seed: int
    first: FirstState
    later: tuple[LaterState, ...]
    prior: tuple[Tensor, Tensor] | None
    """The mean and covariance of z, until the later steps have started from them."""


class Sampled(NamedTuple):
    """What the first step makes of a window."""

    states: list[FirstState]
    rows: Tensor
    """The mean and the departures, (time, 1 + draws, rank)."""
    exact: list[Tensor | None]


@dataclass(frozen=True, eq=False)
class Chain:
    """The `first` step and the `later` ones.

    This is the method of section 2.3 of arXiv:2412.11042, on a window of the record.

    Args:
        basis: The coordinates of the layers.
        first: Filters all the layers, and samples the top one.
        later: One for each deeper layer, or none for the one-step filter.
        members: The sampled paths.
        smooth: Whether every layer but the last is smoothed.
        smooth_last: Whether that one is too.
    """

    basis: Basis
    first: FirstStep
    later: Sequence[DerivedLaterStep]
    members: int
    smooth: bool
    smooth_last: bool = False

    @property
    def _draws(self) -> int:
        """The members are pairs about the mean, so half as many departures serve."""
        return math.ceil(self.members / 2) if self.later or self.smooth else 0

    def start(self, prior: tuple[Tensor, Tensor], seen: Seen, seed: int) -> ChainState:
        """From the mean and covariance of z, and the first values."""
        first = self.first.start(prior, seen, self._draws, seeded(prior[0], seed, 0, 0))
        return ChainState(0, seed, first, (), prior if self.later else None)

    def window(
        self, state: ChainState, times: Tensor, seen: Sequence[Seen], count: int
    ) -> tuple[ChainState, Findings]:
        """The state `count` steps later, and the findings up to then, given all that is `seen`.

        `times` and `seen` start at the time of `state`, and so do the findings.
        """
        sampled = self.sample_first(state, seen)
        kept, reported = slice(count + 1), sampled.states[: count + 1]
        observed = torch.stack([own.weights for own in reported]).any(1)
        layers = []
        for own in self.basis.coordinates[: 1 if self.later else None]:
            rows = sampled.rows[kept, :, own]
            layer = LayerResult(rows[:, :1], [state.covariance for state in reported], own.start)
            layers.append(_with_spread_of(rows[:, 1:], layer, observed) if self.smooth else layer)
        later = []
        paths = self.top_paths(state, sampled, times, seen) if self.later else None
        for n in range(len(self.later)):
            assert paths is not None
            states, layer, paths = self.run_later(n, state, paths, count)
            later.append(states[count])
            if n + 2 < len(self.basis.patterns):  # its members are draws, not means
                means = layer.rows.mean(1, keepdim=True)
                departures, layer = layer.rows - means, layer._replace(rows=means)
                layer = _with_spread_of(departures, layer, observed) if self.members > 1 else layer
            layers.append(layer)
        values = [own[0] for own in seen[kept]]
        findings = Findings(sampled.rows[kept, 0], layers, observed, values, sampled.exact[kept])
        after = ChainState(
            state.index + count, state.seed, sampled.states[count], tuple(later), None
        )
        return after, findings

    def sample_first(self, state: ChainState, seen: Sequence[Seen]) -> Sampled:
        """The first step's pass over a window."""
        states, generators = [state.first], self._generators(state, 0)
        tape = []
        for index, observation in enumerate(seen[1:], state.index + 1):
            generator = generators(index) if self._draws else None
            after, entry = self.first.advance(states[-1], observation, generator)
            states.append(after)
            tape.append(entry)
        if self.smooth:
            rows = smoothed(tape, states[-1].rows, self.basis.mean)
        else:
            rows = torch.stack([own.rows for own in states])
        return Sampled(states, rows, [self.first.sensor.exact(*one) for one in seen])

    def top_paths(
        self, state: ChainState, sampled: Sampled, times: Tensor, seen: Sequence[Seen]
    ) -> Paths:
        """The members' paths of the top layer. Where it is seen exactly, they are what is seen."""
        basis = self.basis
        mean, departures = sampled.rows[..., basis.coordinates[0]].tensor_split([1], 1)
        values = mean + torch.cat([departures, -departures], 1)[:, : self.members]
        size = basis.entries[0].stop // (2 if basis.mean.is_complex() else 1)
        known = [exact is not None and int(exact[:size].sum()) == size for exact in sampled.exact]
        for n in compress(range(len(known)), known):
            anomaly = to_real(seen[n][0][:size] - basis.mean[:size]).double()
            values[n] = anomaly @ basis.duals[0]
        at_both_ends = [start and end for start, end in pairwise(known)]
        return Paths(values, times, at_both_ends, state.index)

    def run_later(
        self, n: int, state: ChainState, paths: Paths, count: int
    ) -> tuple[list[LaterState], LayerResult, Paths]:
        """Later step `n`: its states, its layer for `count` steps, and the paths with it."""
        step, width = self.later[n], len(self.basis.patterns[n + 1])
        last = n + 2 == len(self.basis.patterns)
        generators = None if last else self._generators(state, n + 1)
        smooth = self.smooth and (self.smooth_last or not last)
        if last and not smooth:  # it need not look ahead
            paths = paths._replace(values=paths.values[: count + 1], times=paths.times[: count + 1])
        if state.prior is None:
            start = state.later[n]
        else:
            start = step.start(state.prior, paths.values[0], generators and generators(0))
        states, tape = step.run(start, paths, generators)
        if smooth:
            rows = smoothed(tape, states[-1].rows, self.basis.mean)[..., :width]
        else:
            rows = torch.stack([own.rows[:, :width] for own in states])
        covariances = [s.forecast if s.gain is None else s.gain.reported for s in states]
        layer = LayerResult(rows[: count + 1], covariances[: count + 1], 0)
        if not last:
            paths = paths._replace(values=torch.cat([paths.values, rows], -1))
        return states, layer, paths

    def _generators(self, state: ChainState, step: int) -> Callable[[int], torch.Generator]:
        """The same draws for an index in whichever window it falls, so that paths join up."""
        return partial(seeded, self.basis.remainder, state.seed, step)


def _with_spread_of(departures: Tensor, layer: LayerResult, observed: Tensor) -> LayerResult:
    """`layer`, with the filter's covariance scaled to the variance of its sampled paths.

    Args:
        departures: Of the paths from their mean, (time, draw, coordinates).
        layer: With the filter's covariances.
        observed: Whether anything was seen at each time. Smoothing takes far more off in a gap.
    """
    own = slice(layer.offset, layer.offset + departures.shape[-1])
    filtered = torch.stack([covariance.diagonal()[own] for covariance in layer.covariances])
    shares = (departures.square().mean(1) / filtered).mean(1)
    # A few draws of a few variables need pooling over neighbouring times as well.
    reach = min(_POOLED // departures.shape[1:].numel(), len(shares) - 1)
    kinds = torch.stack([observed, ~observed]).to(shares)
    totals, counts = (
        torch.nn.functional.avg_pool1d(series, 2 * reach + 1, 1, reach)
        for series in (kinds * shares, kinds)
    )
    when_observed, in_gaps = totals / counts
    return layer._replace(shares=torch.where(observed, when_observed, in_gaps))
