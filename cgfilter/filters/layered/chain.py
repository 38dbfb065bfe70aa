"""The steps in turn over one window of one record: filter, sample, and hand the paths down."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.storable import storable
from cgfilter.core.tensors import seeded, to_real
from cgfilter.filters.layered.first_step import FirstState, FirstStep
from cgfilter.filters.layered.later_step import DerivedLaterStep, LaterState, Paths
from cgfilter.filters.layered.report import Findings, LayerResult
from cgfilter.filters.layered.smoother import Analysed, smoothed
from cgfilter.models.derived.basis import Basis

_POOLED = 256  # squared draws that a variance is estimated from, at the least

Seen = tuple[Tensor, Tensor | None]
"""The values at one time, and their own errors if they have any."""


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

    With `smooth` every layer but the last is smoothed, and with `smooth_last` that one too.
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
        return -(-self.members // 2) if self.later or self.smooth else 0

    def start(self, prior: tuple[Tensor, Tensor], seen: Seen, seed: int) -> ChainState:
        """From the mean and covariance of z, and the first values."""
        first = self.first.start(prior, seen, self._draws, seeded(prior[0], seed, 0, 0))
        return ChainState(0, seed, first, (), prior if self.later else None)

    def window(
        self, state: ChainState, times: Tensor, seen: Sequence[Seen], count: int
    ) -> tuple[ChainState, list[Findings]]:
        """The state `count` steps later, and the findings up to then, given all that is `seen`.

        `times` and `seen` start at the time of `state`, and so do the findings.
        """
        sampled = self.sample_first(state, seen)
        layers = [
            self._smoothed_layer(sampled.rows[: count + 1, :, own], sampled.states, own.start)
            for own in self.basis.coordinates[: 1 if self.later else None]
        ]
        later = []
        paths = self.top_paths(state, sampled, times, seen) if self.later else None
        for n in range(len(self.later)):
            assert paths is not None
            states, results, paths = self.run_later(n, state, paths, count)
            later.append(states[count])
            layers.append(results)
        findings = [
            Findings(sampled.rows[n, 0], [own[n] for own in layers], seen[n][0], sampled.exact[n])
            for n in range(count + 1)
        ]
        after = ChainState(
            state.index + count, state.seed, sampled.states[count], tuple(later), None
        )
        return after, findings

    def sample_first(self, state: ChainState, seen: Sequence[Seen]) -> Sampled:
        """The first step's pass over a window."""
        states, generators = [state.first], self._generators(state, 0)
        tape = [Analysed(state.first.rows, state.first.covariance, self.first.propagator)]
        for index, observation in enumerate(seen[1:], state.index + 1):
            generator = generators(index) if self._draws else None
            after, entry = self.first.advance(states[-1], observation, generator)
            states.append(after)
            tape.append(entry)
        if self.smooth:
            rows = smoothed(tape, self.first.holds_across_readings)
        else:
            rows = torch.stack([entry.analysis for entry in tape])
        return Sampled(states, rows, [self.first.sensor.exact(*one) for one in seen])

    def top_paths(
        self, state: ChainState, sampled: Sampled, times: Tensor, seen: Sequence[Seen]
    ) -> Paths:
        """The members' paths of the top layer. Where it is seen exactly, they are what is seen."""
        top = sampled.rows[..., self.basis.coordinates[0]]
        values = top[:, :1] + torch.cat([top[:, 1:], -top[:, 1:]], 1)[:, : self.members]
        size = self.basis.entries[0].stop // (2 if self.basis.mean.is_complex() else 1)
        whole = [e is not None and int(e[:size].sum()) == size for e in sampled.exact]
        for n in (n for n, known in enumerate(whole) if known):
            anomaly = to_real(seen[n][0][:size] - self.basis.mean[:size]).double()
            values[n] = anomaly @ self.basis.duals[0]
        return Paths(values, times, list(map(min, whole, whole[1:])), state.index)

    def run_later(
        self, n: int, state: ChainState, paths: Paths, count: int
    ) -> tuple[list[LaterState], list[LayerResult], Paths]:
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
        rows = smoothed(tape, True) if smooth else torch.stack([own.rows for own in states])
        rows = rows[..., :width]
        covariances = [s.forecast if s.gain is None else s.gain.reported for s in states]
        if last:
            pairs = zip(rows[: count + 1], covariances, strict=False)
            return states, [LayerResult(own, covariance, 0) for own, covariance in pairs], paths
        kept = rows[: count + 1]
        means = kept.mean(1, keepdim=True)
        results = _sampled_layer(means, kept - means if self.members > 1 else None, covariances, 0)
        return states, results, paths._replace(values=torch.cat([paths.values, rows], -1))

    def _smoothed_layer(
        self, rows: Tensor, states: Sequence[FirstState], offset: int
    ) -> list[LayerResult]:
        covariances = [state.covariance for state in states]
        return _sampled_layer(
            rows[:, :1], rows[:, 1:] if self.smooth else None, covariances, offset
        )

    def _generators(self, state: ChainState, step: int) -> Callable[[int], torch.Generator]:
        """The same draws for an index in whichever window it falls, so that paths join up."""
        return partial(seeded, self.basis.remainder, state.seed, step)


def _sampled_layer(
    means: Tensor, departures: Tensor | None, covariances: Sequence[Tensor], offset: int
) -> list[LayerResult]:
    """A layer whose covariance is the filter's, scaled to the variance of its sampled paths."""
    if departures is None:
        return [
            LayerResult(mean, own, offset) for mean, own in zip(means, covariances, strict=False)
        ]
    own = slice(offset, offset + means.shape[-1])
    filtered = torch.stack([covariance.diagonal()[own] for covariance in covariances[: len(means)]])
    shares = (departures.square().mean(1) / filtered).mean(1)
    # A few draws of a few variables need pooling over neighbouring times as well.
    reach = min(_POOLED // departures.shape[1:].numel(), len(shares) - 1)
    shares = torch.nn.functional.avg_pool1d(
        shares[None], 2 * reach + 1, 1, reach, count_include_pad=False
    )[0]
    return [
        LayerResult(mean, covariance, offset, share)
        for mean, covariance, share in zip(means, covariances, shares, strict=False)
    ]
