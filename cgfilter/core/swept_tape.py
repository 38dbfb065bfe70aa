"""Smoothing and path sampling by prefix scans, for the models that `sweep.py` filters."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.backward import Tape, walk_back
from cgfilter.core.filter import FilterState
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman import KalmanBelief, KalmanFilter
from cgfilter.core.observations import Record, Step
from cgfilter.core.posterior import Estimate
from cgfilter.core.recorder import estimates
from cgfilter.core.scan import Affine, Moments, draw, scan
from cgfilter.core.stacks import arranged
from cgfilter.core.sweep import Sweep, as_gaussians, as_states, chunk_length, resized
from cgfilter.core.tensors import normal, recomputed, seeded

_KEPT_BYTES = 2**28
_NOISE_NUMBERS = 2**15  # that are drawn from one seed


class Smoothed(NamedTuple):
    """Some consecutive times, from that with the index `first`. Time is the first axis."""

    first: int
    times: Tensor
    gaussians: Gaussian | None
    paths: Tensor


class SweptTape:
    """A pass of the filter over a `record` that can be read backward, a chunk at a time.

    Of the chunks that do not fit in the budget it keeps only the start, and filters them again.
    """

    def __init__(
        self,
        method: KalmanFilter,
        state: FilterState[KalmanBelief],
        record: Record,
        count: int,
        mark: int = 0,
    ) -> None:
        self._method, self._count, self._index = method, count, state.index
        self._chunks: list[tuple[Record, KalmanBelief, Sweep | None]] = []
        self._end = (state.index + len(record.times) - 1, record.times[-1:])
        self.marked = self.final = state.belief
        """The beliefs after `mark` steps, and after all."""
        length, room = chunk_length(state.observation, state.belief.mean, count), _KEPT_BYTES
        for first, chunk in record.chunks(length, mark):
            done, after = recomputed(method.sweep, self.final, chunk)
            room -= sum(part.nbytes for part in (*done.steps, *done.moments))
            self._chunks.append((chunk, self.final, done if room > 0 else None))
            self.final = after
            if first + len(chunk.times) - 1 == mark:
                self.marked = after

    def backward(self, *, smooth: bool, seed: int = 0) -> Iterator[Smoothed]:
        """The smoother's estimates and `count` paths: of the last time, then of each chunk."""
        hidden, moments, (index, times) = self.final.mean, self.final.moments, self._end
        paths = moments[0][..., :0]
        if self._count:
            paths = draw(moments, self._noise(seed, index, 1, moments[0]))
        yield Smoothed(index, times, as_gaussians(moments, hidden), as_states(paths, hidden))
        for chunk, start, kept in reversed(self._chunks):
            done = kept or recomputed(self._method.sweep, start, chunk)[0]
            index -= len(chunk.times) - 1
            moments, paths = recomputed(
                self._back, done, moments if smooth else (), paths, seed, index
            )
            earlier = tuple(part[1:].flip(0) for part in (*moments, paths))
            gaussians = as_gaussians(earlier, hidden) if smooth else None
            yield Smoothed(index, chunk.times[:-1], gaussians, as_states(earlier[-1], hidden))

    def _back(
        self, done: Sweep, moments: Moments, paths: Tensor, seed: int, first: int
    ) -> tuple[Moments, Tensor]:
        """The smoother's `moments` if any, and the `paths`, from a chunk's end to its start."""
        F, f, Q = kernel = done.backward()
        assert Q is not None
        steps, size = len(F), F.shape[-1]
        if moments:
            moments = scan(kernel, steps, resized([part[-1:] for part in moments], size))
        if not self._count:
            return moments, done.moments[0][..., :0]
        shaken = draw((f, Q), arranged(self._noise(seed, first, steps, f).flip(0)))
        return moments, scan(Affine(F, shaken), steps, resized([paths[-1:]], size))[0]

    def _noise(self, seed: int, first: int, times: int, column: Tensor) -> Tensor:
        """Standard normals that depend on `seed` and on each time's index alone."""
        shape = (*column.shape[1:-1], self._count)
        block = max(1, _NOISE_NUMBERS // torch.Size(shape).numel())
        blocks = range(first // block, (first + times - 1) // block + 1)
        noise = [normal((block, *shape), column, seeded(column, seed, n)) for n in blocks]
        return torch.cat(noise)[first % block :][:times]


@walk_back.register
def _walk_back(
    tape: SweptTape, *, smooth: bool, count: int = 0, seed: int = 0
) -> Iterator[tuple[Estimate | None, Tensor]]:
    for first, times, gaussians, paths in tape.backward(smooth=smooth, seed=seed):
        found = list(estimates(first, times, gaussians)) if gaussians else [None] * len(times)
        yield from zip(reversed(found), reversed(paths.unbind()), strict=True)


def forward_pass(
    method: KalmanFilter,
    state: FilterState[KalmanBelief],
    steps: Sequence[Step],
    count: int = 0,
    mark: int = 0,
) -> Tape | SweptTape:
    """The faster tape of `steps`, from which `walk_back` will draw `count` paths."""
    if not (steps and method.sweeps(state.belief)):
        return Tape(method, state, steps, mark)
    return SweptTape(method, state, Record.of(steps), count, mark)
