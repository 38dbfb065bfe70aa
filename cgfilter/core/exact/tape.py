"""Smoothing and path sampling over the chunks of a whole record, in bounded memory."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.backward import Tape, walk_back
from cgfilter.core.exact.chunk import ChunkPass, chunk_length
from cgfilter.core.exact.layout import as_gaussians, as_states
from cgfilter.core.exact.recursion import FactoredGaussian, sample_back, smooth_back
from cgfilter.core.filter import FilterState
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman import KalmanBelief, KalmanFilter
from cgfilter.core.observations import Record, Step
from cgfilter.core.posterior import Estimate
from cgfilter.core.recorder import estimates
from cgfilter.core.tensors import normal, seeded

_KEPT_BYTES = 2**28
_NOISE_NUMBERS = 2**15  # that are drawn from one seed


class Smoothed(NamedTuple):
    """Some consecutive times, from that with the index `first`. Time is the first axis."""

    first: int
    times: Tensor
    gaussians: Gaussian | None
    paths: Tensor
    """(time, count, *batch, hidden)"""


class ChunkTape:
    """A pass of the filter over a `record` that can be read backward, a chunk at a time.

    Of the chunks that do not fit in the budget it keeps only the start, and filters them again.
    What goes back is the standardised state z of `recursion.py`.
    """

    def __init__(
        self,
        method: KalmanFilter,
        state: FilterState[KalmanBelief],
        record: Record,
        count: int,
        mark: int = 0,
    ) -> None:
        self._method, self._count = method, count
        self._chunks: list[tuple[Record, KalmanBelief, ChunkPass | None]] = []
        self._end = (state.index + len(record.times) - 1, record.times[-1:])
        self.marked = self.final = state.belief
        """The beliefs after `mark` steps, and after all."""
        length, room = chunk_length(state.observation, state.belief.mean, count), _KEPT_BYTES
        for first, chunk in record.chunks(length, mark):
            done, after = method.take_chunk(self.final, chunk, reversible=True)
            room -= done.nbytes
            self._chunks.append((chunk, self.final.unchecked(), done if room > 0 else None))
            self.final = after
            if first + len(chunk.times) - 1 == mark:
                self.marked = after

    def backward(self, *, smooth: bool, seed: int = 0) -> Iterator[Smoothed]:
        """The smoother's estimates and `count` paths: of the last time, then of each chunk."""
        hidden, last, (index, times) = self.final.mean, self.final.factored(), self._end
        z_mean = torch.zeros_like(last.mean)
        z_root = linalg.identity(last.root).expand_as(last.root)
        z_paths = self._noise(seed, index, 1, last.mean)[0]
        paths = _coloured(last.mean[None], last.root[None], z_paths[None], hidden)
        yield Smoothed(
            index, times, as_gaussians(last.mean[None], last.covariance[None], hidden), paths
        )
        for chunk, start, kept in reversed(self._chunks):
            done = kept or self._method.take_chunk(start, chunk, reversible=True)[0]
            filtered, reversal, steps = done.filtered, done.reversal, len(chunk.times) - 1
            assert reversal is not None
            index -= steps
            z_mean, z_root, z_paths = self._resized(
                z_mean, z_root, z_paths, filtered.final, (seed, index)
            )
            gaussians = None
            if smooth:
                means, covariances, z_mean, z_root = smooth_back(filtered, reversal, z_mean, z_root)
                gaussians = as_gaussians(means, covariances, hidden)
            drawn = self._noise(seed, index, steps, z_mean)
            if self._count:
                drawn = sample_back(reversal, z_paths, drawn)
            z_paths, paths = (
                drawn[0],
                _coloured(filtered.means[:-1], filtered.roots[:-1], drawn, hidden),
            )
            yield Smoothed(index, chunk.times[:-1], gaussians, paths)

    @staticmethod
    def _resized(
        mean: Tensor, root: Tensor, paths: Tensor, like: FactoredGaussian, seed: tuple[int, int]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For the chunk before, whose state may have displacements where this one has none.

        They are zero where the chunks meet, so the later data say nothing about their part of z.
        """
        size, pad = like.mean.shape[-1], torch.nn.functional.pad
        extra = size - mean.shape[-1]
        if extra <= 0:
            return mean[..., :size], root[..., :size, :size], paths[..., :size, :]
        unknown = pad(mean.new_ones(extra), (size - extra, 0)).diag_embed()
        draws = normal((len(mean), extra, paths.shape[-1]), mean, seeded(mean, "gap", *seed))
        return (
            pad(mean, (0, extra)),
            pad(root, (0, extra) * 2) + unknown,
            torch.cat([paths, draws], -2),
        )

    def _noise(self, seed: int, first: int, times: int, state: Tensor) -> Tensor:
        """Standard normals (time, *state.shape, count) that depend only on `seed` and index."""
        shape = (*state.shape, self._count)
        if not self._count:
            return state.new_empty((times, *shape))
        block = max(1, _NOISE_NUMBERS // torch.Size(shape).numel())
        blocks = range(first // block, (first + times - 1) // block + 1)
        noise = [normal((block, *shape), state, seeded(state, seed, n)) for n in blocks]
        return torch.cat(noise)[first % block :][:times]


def _coloured(means: Tensor, roots: Tensor, z: Tensor, hidden: Tensor) -> Tensor:
    """x = m + L z for paths z (time, batch, size, count), as (time, count, *batch, hidden)."""
    return as_states((means[..., None] + roots @ z).movedim(-1, 1), hidden)


@walk_back.register
def _walk_back(
    tape: ChunkTape, *, smooth: bool, count: int = 0, seed: int = 0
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
) -> Tape | ChunkTape:
    """The tape of `steps`, from which `walk_back` will draw `count` paths."""
    if not (steps and method.takes_chunks(state.belief)):
        return Tape(method, state, steps, mark)
    return ChunkTape(method, state, Record.of(steps), count, mark)
