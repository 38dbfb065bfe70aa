"""Measuring each filter's allowances, by running it on the held-out stretch of the history."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.errors import NumericalError
from cgfilter.core.storable import storable
from cgfilter.core.tensors import to_real
from cgfilter.filters.layered.chain import Chain, ChainState
from cgfilter.filters.layered.first_step import FirstStep
from cgfilter.filters.layered.later_step import LaterState, LaterStep, SharedGain
from cgfilter.filters.layered.method import LayeredCGDA
from cgfilter.filters.layered.report import Findings, LayerAllowance
from cgfilter.fitting.layered.derivation import Derivation

_FACTOR = 3.0  # between two values that the search tries
_MOST_MOVES = 4
_LEAST_GAIN = 0.01  # in the log of the squared error; less is taken for chance
_SEARCH_MEMBERS = 4
_SETTLING_SHARE = 0.15  # of the stretch, in which a filter forgets its prior
_BLOCKS = 8  # of the stretch, whose scatter gives a standard error


@storable("step_allowance")
class StepAllowance(NamedTuple):
    """Factors on a step's noises."""

    persistence: float = 1.0
    """On the noise that stands in for lasting residuals."""
    inflation: float = 1.0
    """On the noise of what the step observes."""


class Trial:
    """Runs the steps on the held-out stretch, and compares them with its truth."""

    def __init__(self, derivation: Derivation) -> None:
        self._derivation, self._basis = derivation, derivation.linear.basis
        self._seen = [(values, None) for values in derivation.values]
        self._scored = slice(int(_SETTLING_SHARE * len(self._seen)), None)
        self._anomalies = to_real(derivation.truth - self._basis.mean).double()[self._scored]

    def first_step(self, allowance: StepAllowance) -> FirstStep:
        """The first step with this allowance."""
        return FirstStep(self._derivation.linear, self._derivation.sensor, *allowance)

    def search_first(self) -> StepAllowance:
        """The allowance with which the first step's mean is best, over all the layers."""

        def loss(allowance: StepAllowance) -> float:
            chain = Chain(self._basis, self.first_step(allowance), (), 0, smooth=False)
            means = chain.sample_first(self._start(chain), self._seen).rows[:, 0]
            layers = list(enumerate(self._basis.coordinates))
            scored = layers[self._derivation.exact_top :] or layers
            return sum(self._loss(n, means[:, own]) for n, own in scored) / len(scored)

        # The errors of values are given; those of tracers last, for as long as they stay close.
        tracers = self.first_step(StepAllowance()).holds_across_readings
        return _search(loss, StepAllowance._fields if tracers else ("persistence",))

    def search_later(
        self, first: FirstStep, builders: Sequence[Callable[[StepAllowance], LaterStep]]
    ) -> tuple[tuple[StepAllowance, SharedGain], ...]:
        """For each later step in turn, its best allowance and the time mean of its gain."""
        chain = Chain(self._basis, first, (), _SEARCH_MEMBERS, smooth=True)
        state = replace(self._start(chain), prior=self._prior())
        sampled = chain.sample_first(state, self._seen)
        paths = chain.top_paths(state, sampled, self._derivation.times, self._seen)
        del sampled
        found = []
        for n, build in enumerate(builders):
            runs = {}

            def loss(allowance: StepAllowance) -> float:
                trying = replace(chain, later=[build(allowance)] * (n + 1))  # noqa: B023
                states, layer, below = trying.run_later(n, state, paths, len(self._seen) - 1)  # noqa: B023
                runs[allowance] = _mean_gain(states[self._scored]), below  # noqa: B023
                return self._loss(n + 1, torch.stack([own.rows.mean(0) for own in layer]))  # noqa: B023

            best = _search(loss, StepAllowance._fields[::-1])
            gain, paths = runs[best]
            found.append((best, gain))
        return tuple(found)

    def layers(self, method: LayeredCGDA) -> tuple[LayerAllowance, ...]:
        """The weight, gain and spread of each layer, for a filter that has none yet."""
        basis, count = self._basis, len(self._basis.patterns)
        first, own, variances = [], [], []
        for found in self._findings(method):
            first.append(found.first_mean)
            own.append(torch.cat([layer.rows.mean(0) for layer in found.layers]))
            variance = method.law([found]).variance
            parts = 2 if basis.mean.is_complex() else 1
            variances.append(variance.repeat_interleave(parts) / parts)
        linear, means = (basis.anomaly(torch.stack(z)[self._scored]) for z in (first, own))
        stated = torch.stack(variances)[self._scored].double()
        if not bool(means.isfinite().all() & stated.isfinite().all()):
            raise NumericalError(f"The filter diverged on the history. {method.remedy()}")
        return tuple(
            _layer_allowance(
                *(x[:, basis.entries[n]] for x in (self._anomalies, linear, means, stated))
            )
            for n in range(count)
        )

    def _findings(self, method: LayeredCGDA) -> list[Findings]:
        """Of the whole stretch, in the windows that `method` takes."""
        state, times, findings = self._start(method.chain), self._derivation.times, []
        while (left := len(times) - 1 - state.index) > 0:
            count, reach = method.next_window(left)
            window = slice(state.index, state.index + reach + 1)
            state, found = method.chain.window(state, times[window], self._seen[window], count)
            findings += found[bool(findings) :]
        return findings

    def _prior(self) -> tuple[Tensor, Tensor]:
        covariance = self._derivation.linear.covariance
        return torch.zeros_like(covariance[0]), covariance

    def _start(self, chain: Chain) -> ChainState:
        return chain.start(self._prior(), self._seen[0], 0)

    def _loss(self, layer: int, means: Tensor) -> float:
        """The log of a layer's mean squared error."""
        anomalies = means[self._scored] @ self._basis.patterns[layer]
        error = (anomalies - self._anomalies[:, self._basis.entries[layer]]).square().mean()
        return float(error.log().nan_to_num(math.inf))


def _search(loss: Callable[[StepAllowance], float], names: Sequence[str]) -> StepAllowance:
    """Each factor in turn goes up, or else down, for as long as that clearly helps."""
    best = StepAllowance()
    least = loss(best)
    for name in names:
        for factor in (_FACTOR, 1 / _FACTOR):
            start = best
            for _ in range(_MOST_MOVES):
                other = best._replace(**{name: factor * getattr(best, name)})
                if not (value := loss(other)) < least - _LEAST_GAIN:
                    break
                best, least = other, value
            if best is not start:
                break
    return best


def _mean_gain(states: Sequence[LaterState]) -> SharedGain:
    gains = list({id(s.gain): s.gain for s in states if s.gain is not None}.values())
    return SharedGain(
        *(sum(field[1:], field[0]) / len(gains) for field in zip(*gains, strict=True))
    )


def _layer_allowance(truth: Tensor, first: Tensor, own: Tensor, variance: Tensor) -> LayerAllowance:
    """By least squares. All are (time, entry), and entries that were seen exactly do not count."""
    uncertain = variance > 0
    if not bool(uncertain.any()):
        return LayerAllowance()
    truth, first, own = (x * uncertain for x in (truth, first, own))
    weight = _share(truth - first, own - first)
    mean = torch.lerp(first, own, weight)
    gain = _share(truth, mean)
    squares, stated = (truth - gain * mean).square().sum(1), variance.sum(1)
    log_ratio = float((squares.sum() / stated.sum()).log())
    # A ratio that is within its own sampling error of one is left at one.
    blocks = torch.stack([block.mean() for block in squares.tensor_split(_BLOCKS)])
    sampling_variance = float(blocks.var() / blocks.mean().square()) / _BLOCKS
    trust = max(0.0, 1 - sampling_variance / log_ratio**2) if log_ratio else 0.0
    return LayerAllowance(weight, gain, math.exp(trust * log_ratio / 2))


def _share(target: Tensor, direction: Tensor) -> float:
    """The multiple of `direction`, from 0 to 1, that is nearest to `target`."""
    return float(
        ((target * direction).sum() / direction.square().sum()).nan_to_num(1.0).clamp(0, 1)
    )
