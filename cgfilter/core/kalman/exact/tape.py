"""Smoothing and path sampling over the chunks of a whole record, in bounded memory."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from cgfilter.core.filter_state import FilterState
from cgfilter.core.kalman.backward import Tape, walk_back
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.exact.chunk import ChunkPass, chunk_length
from cgfilter.core.kalman.exact.walk import Pass, Smoothed, one_by_one, walk
from cgfilter.core.kalman.step import KalmanFilter
from cgfilter.core.observations import Record, Step
from cgfilter.core.posterior import Estimate

_KEPT_BYTES = 2**28


class ChunkTape:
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
        self._method, self._count = method, count
        self._chunks: list[tuple[Record, KalmanBelief, ChunkPass | None]] = []
        self._last_index = state.index + len(record.times) - 1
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
        return walk(self._passes(), self._last_index, self.final.mean, smooth, self._count, seed)

    def _passes(self) -> Iterator[Pass]:
        for chunk, start, kept in reversed(self._chunks):
            done = kept or self._method.take_chunk(start, chunk, reversible=True)[0]
            assert done.reversal is not None
            yield Pass(chunk.times, done.filtered, done.reversal)


@walk_back.register
def _walk_back(
    tape: ChunkTape, *, smooth: bool, count: int = 0, seed: int = 0
) -> Iterator[tuple[Estimate | None, Tensor]]:
    return one_by_one(tape.backward(smooth=smooth, seed=seed))


def forward_pass(
    method: KalmanFilter,
    state: FilterState[KalmanBelief],
    steps: Sequence[Step],
    count: int = 0,
    mark: int = 0,
) -> Tape | ChunkTape:
    """The tape of `steps`, from which `walk_back` will draw `count` paths."""
    if not (steps and method.is_compiled(state.belief)):
        return Tape(method, state, steps, mark)
    return ChunkTape(method, state, Record.of(steps), count, mark)
