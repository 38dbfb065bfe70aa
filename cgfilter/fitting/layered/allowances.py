"""Measuring each filter's allowances, by running it on the held-out stretch of the history."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, starmap
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.errors import NumericalError
from cgfilter.core.storable import storable
from cgfilter.core.tensors import to_real
from cgfilter.filters.layered.chain import Chain, ChainState
from cgfilter.filters.layered.first_step import FirstStep
from cgfilter.filters.layered.later_step import DerivedLaterStep, LaterState, Paths, SharedGain
from cgfilter.filters.layered.method import LayeredCGDA
from cgfilter.filters.layered.report import Findings, LayerAllowance
from cgfilter.filters.layered.sensors import TracerSensor
from cgfilter.fitting.layered.corrections import (
    LayerSeries,
    block_means,
    layer_allowance,
    standard_error,
)
from cgfilter.fitting.layered.derivation import Derivation

# The search is coarse, since an error is flat near its least. These weigh its time against that.
_FACTOR = 4.0  # between two values that it tries
_MOST_MOVES = 4
_LEAST_GAIN = 0.01  # in the log of the squared error; less is taken for sampling error
_SEARCH_MEMBERS = 4
# Two allowances are compared on one stretch, so it can be short: a few memories, for a large model.
_SEARCH_MEMORIES = 12
_SEARCH_NUMBERS = 200_000  # steps times coordinates, at the least
_FIRST_SEARCH_STEPS = 1200  # at the most
_SEARCH_STEPS = 500  # for a later step, which is dearer and gets half as many
_SETTLING_SHARE = 0.15  # of a search, in which a filter forgets its prior
_DIVERGED = 1e3  # the loss of a run that is not finite


@storable("step_allowance")
class StepAllowance(NamedTuple):
    """Factors on a step's noises."""

    persistence: float = 1.0
    """On the noise that stands in for lasting residuals."""
    inflation: float = 1.0
    """On the noise of what the step observes."""


# A later step's error has a second valley, where it takes the sampled paths at their word.
_TRUSTING = StepAllowance(persistence=_FACTOR**2, inflation=_FACTOR**-3)


class HeldOutTrial:
    """Runs the steps on the held-out stretch, and compares them with its truth."""

    def __init__(self, derivation: Derivation) -> None:
        self._derivation, self._basis = derivation, derivation.linear.basis
        self._seen = [(values, None) for values in derivation.values]
        longest = min(len(self._seen), _FIRST_SEARCH_STEPS)
        in_memories = _SEARCH_MEMORIES * max(derivation.memories)
        enough = max(in_memories, _SEARCH_NUMBERS // self._basis.rank)
        self._searched, self._later_searched = min(longest, enough), min(longest, enough // 2)
        # The times that count in a search, and in a pass over the whole stretch.
        self._scored = slice(int(_SETTLING_SHARE * self._searched), None)
        self._settled = slice(int(_SETTLING_SHARE * longest), None)
        self._anomalies = to_real(derivation.truth - self._basis.mean).double()

    def first_step(self, allowance: StepAllowance) -> FirstStep:
        """The first step with this allowance."""
        return FirstStep(self._derivation.linear, self._derivation.sensor, *allowance)

    def search_first(self) -> StepAllowance:
        """The allowance with which the first step's mean is best, over all the layers."""

        def loss(allowance: StepAllowance) -> Tensor:
            chain = Chain(self._basis, self.first_step(allowance), (), 0, smooth=False)
            seen = self._seen[: self._searched]
            means = chain.sample_first(self._start(chain), seen).rows[:, 0]
            layers = list(enumerate(self._basis.coordinates))
            scored = layers[self._derivation.exact_top :] or layers
            return torch.stack([self._loss(n, means[:, own]) for n, own in scored]).mean(0)

        # The errors of values are given; those of tracers last, for as long as they stay close.
        tracers = isinstance(self._derivation.sensor, TracerSensor)
        return _search(loss, StepAllowance._fields if tracers else ("persistence",))

    def search_later(
        self, first: FirstStep, builders: Sequence[Callable[[StepAllowance], DerivedLaterStep]]
    ) -> tuple[tuple[StepAllowance, SharedGain], ...]:
        """For each later step in turn, its best allowance and the time mean of its gain."""
        chain = Chain(self._basis, first, (), _SEARCH_MEMBERS, smooth=True)
        steps = min(self._later_searched, _SEARCH_STEPS)
        state = replace(self._start(chain), prior=self._prior())
        seen, times = self._seen[:steps], self._derivation.times[:steps]
        paths = chain.top_paths(state, chain.sample_first(state, seen), times, seen)
        found = []
        for n, build in enumerate(builders):
            best, gain, paths = self._search_step(chain, n, build, state, paths)
            found.append((best, gain))
        return tuple(found)

    def _search_step(
        self,
        chain: Chain,
        n: int,
        build: Callable[[StepAllowance], DerivedLaterStep],
        state: ChainState,
        paths: Paths,
    ) -> tuple[StepAllowance, SharedGain, Paths]:
        """For later step `n`. The paths that it returns have that step's layer too."""
        runs: dict[StepAllowance, tuple[SharedGain, Paths]] = {}

        def loss(allowance: StepAllowance) -> Tensor:
            trying = replace(chain, later=[build(allowance)] * (n + 1))
            states, layer, below = trying.run_later(n, state, paths, len(paths.times) - 1)
            runs[allowance] = _mean_gain(states[self._scored]), below
            return self._loss(n + 1, layer.rows.mean(1))

        best = _search(loss, ("inflation", "persistence"), _TRUSTING)
        return best, *runs[best]

    def layers(self, method: LayeredCGDA) -> tuple[LayerAllowance, ...]:
        """The weight, gain and spread of each layer, for a filter that has none yet."""
        basis, first, own, observed, variances = self._basis, [], [], [], []
        for found, times in self._findings(method):
            first.append(found.first_means[times])
            own.append(torch.cat([layer.rows[times].mean(1) for layer in found.layers], 1))
            observed.append(found.observed[times])
            variances += [law.variance for law in method.laws([found], times)]
        linear, means = (basis.anomaly(torch.cat(z)[self._settled]) for z in (first, own))
        parts = 2 if basis.mean.is_complex() else 1
        stated = torch.stack(variances)[self._settled].double().repeat_interleave(parts, 1) / parts
        seen = torch.cat(observed)[self._settled]
        if not bool(means.isfinite().all() & stated.isfinite().all()):
            raise NumericalError(f"The filter diverged on the history. {method.remedy()}")
        truth, allowances = self._anomalies[self._settled], []
        for n, entries in enumerate(basis.entries):
            independent_errors = len(means) * len(basis.patterns[n]) / self._derivation.memories[n]
            series = LayerSeries(*(values[:, entries] for values in (truth, linear, means, stated)))
            allowances.append(layer_allowance(series, seen, independent_errors**-0.5))
        return tuple(allowances)

    def _findings(self, method: LayeredCGDA) -> Iterator[tuple[Findings, list[int]]]:
        """Of the stretch, in the windows that `method` takes, each with its new times."""
        state, times = self._start(method.chain), self._derivation.times
        renews = list(starmap(self._derivation.sensor.differs, pairwise(self._seen)))
        while left := renews[state.index :]:
            count, reach = method.next_window(left) or (len(left), len(left))
            window = slice(state.index, state.index + reach + 1)
            new = list(range(1 if state.index else 0, count + 1))
            state, found = method.chain.window(state, times[window], self._seen[window], count)
            yield found, new

    def _prior(self) -> tuple[Tensor, Tensor]:
        covariance = self._derivation.linear.covariance
        return torch.zeros_like(covariance[0]), covariance

    def _start(self, chain: Chain) -> ChainState:
        return chain.start(self._prior(), self._seen[0], 0)

    def _loss(self, layer: int, means: Tensor) -> Tensor:
        """The log of a layer's mean squared error, in each block of time."""
        anomalies = means[self._scored] @ self._basis.patterns[layer]
        truth = self._anomalies[: len(means), self._basis.entries[layer]][self._scored]
        return block_means((anomalies - truth).square()).log().nan_to_num(_DIVERGED, _DIVERGED)


def _search(
    loss: Callable[[StepAllowance], Tensor], names: Sequence[str], *starts: StepAllowance
) -> StepAllowance:
    """Each factor in turn goes up, or else down, for as long as that clearly helps."""
    best = StepAllowance()
    least = loss(best)
    for other in starts:
        if _is_better(losses := loss(other), least):
            best, least = other, losses
    for name in names:
        for factor in (_FACTOR, 1 / _FACTOR):
            start = best
            for _ in range(_MOST_MOVES):
                other = best._replace(**{name: factor * getattr(best, name)})
                if not _is_better(losses := loss(other), least):
                    break
                best, least = other, losses
            if best is not start:
                break
    return best


def _is_better(losses: Tensor, rival: Tensor) -> bool:
    gains = rival - losses
    return float(gains.mean()) > max(_LEAST_GAIN, standard_error(gains))


def _mean_gain(states: Sequence[LaterState]) -> SharedGain:
    """Over the renewals among these states."""
    gains = {id(state.gain): state.gain for state in states if state.gain is not None}
    totals = (sum(field[1:], field[0]) for field in zip(*gains.values(), strict=True))
    return SharedGain(*(total / len(gains) for total in totals))
