"""Measuring each filter's allowances, by running it on the held-out stretch of the history."""

import math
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
from cgfilter.fitting.layered.derivation import Derivation

_FACTOR = 4.0  # between two values that the search tries
_MOST_MOVES = 4
_LEAST_GAIN = 0.01  # in the log of the squared error; less is taken for chance
_SEARCH_MEMBERS = 4
# Two allowances are compared on one stretch, so it can be short: a few memories, for a large model.
_FIRST_SEARCH_STEPS = 1200
_SEARCH_STEPS = 500  # of a later step, which is dearer
_SEARCH_MEMORIES = 6
_SEARCH_NUMBERS = 100_000  # steps times coordinates, at the least
_SETTLING_SHARE = 0.15  # of the stretch, in which a filter forgets its prior
_BLOCKS = 8  # of the stretch, whose scatter gives a standard error
_STANDARD_ERRORS = 1.5  # a correction within so many is not made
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
        memories = _SEARCH_MEMORIES * max(derivation.memories)
        self._searched = min(
            len(self._seen), _FIRST_SEARCH_STEPS, max(memories, _SEARCH_NUMBERS // self._basis.rank)
        )
        self._scored = slice(int(_SETTLING_SHARE * self._searched), None)
        self._settled = slice(
            int(_SETTLING_SHARE * min(len(self._seen), _FIRST_SEARCH_STEPS)), None
        )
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
        steps = min(self._searched, _SEARCH_STEPS)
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
        allowances = []
        for n, entries in enumerate(basis.entries):
            independent = len(means) * len(basis.patterns[n]) / self._derivation.memories[n]
            series = (
                x[:, entries] for x in (self._anomalies[self._settled], linear, means, stated)
            )
            allowances.append(_layer_allowance(independent**-0.5, seen, *series))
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
        return _blocks((anomalies - truth).square()).log().nan_to_num(_DIVERGED, _DIVERGED)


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
    return float(gains.mean()) > max(_LEAST_GAIN, _standard_error(gains))


def _mean_gain(states: Sequence[LaterState]) -> SharedGain:
    gains = list({id(s.gain): s.gain for s in states if s.gain is not None}.values())
    return SharedGain(
        *(sum(field[1:], field[0]) / len(gains) for field in zip(*gains, strict=True))
    )


def _layer_allowance(
    least_error: float, seen: Tensor, truth: Tensor, first: Tensor, own: Tensor, variance: Tensor
) -> LayerAllowance:
    """By least squares on series (time, entry). Entries that were seen exactly do not count.

    Blocks that are shorter than the layer's memory agree too well, so no standard error is taken
    to be below `least_error`.
    """
    uncertain = variance > 0
    if not bool(uncertain.any()):
        return LayerAllowance()
    truth, first, own = (x * uncertain for x in (truth, first, own))
    weight = _share(truth - first, own - first, least_error)
    mean = torch.lerp(first, own, weight)
    gain = _share(truth, mean, least_error)
    squares = (truth - gain * mean).square()
    at_observations, in_gaps = (
        _spread(squares[times], variance[times], least_error) for times in (seen, ~seen)
    )
    return LayerAllowance(weight, gain, at_observations or 1.0, in_gaps)


def _spread(squares: Tensor, variance: Tensor, least_error: float) -> float | None:
    """The root of the mean squared error over the mean `variance`, if that can be told."""
    if len(squares) < _BLOCKS or not bool(variance.any()):
        return None
    squares, stated = _blocks(squares), _blocks(variance)
    ratio = squares.mean() / stated.mean()
    scatter = (squares - ratio * stated) / squares.mean()
    return math.exp(_significant_part(float(ratio.log()), scatter, least_error) / 2)


def _share(target: Tensor, direction: Tensor, least_error: float) -> float:
    """The multiple of `direction` that is nearest to `target`, if that is clearly below one."""
    products, squares = _blocks(target * direction), _blocks(direction.square())
    if not squares.mean() > 0:
        return 1.0
    share = float(products.mean() / squares.mean())
    shortfall = _significant_part(
        1 - share, (products - share * squares) / squares.mean(), least_error
    )
    return min(1.0, max(0.0, 1 - shortfall))


def _significant_part(correction: float, scatter: Tensor, least_error: float) -> float:
    """`correction`, shrunk to nothing as it comes within the sampling error of `scatter`."""
    threshold = _STANDARD_ERRORS * max(_standard_error(scatter), least_error)
    return correction - threshold**2 / correction if abs(correction) > threshold else 0.0


def _blocks(series: Tensor) -> Tensor:
    """The mean of (time, ...) in each block of time."""
    return torch.stack([block.mean() for block in series.tensor_split(_BLOCKS)])


def _standard_error(blocks: Tensor) -> float:
    return float(blocks.std()) / math.sqrt(len(blocks))
