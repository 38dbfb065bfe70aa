"""What a filter is fed and judged against, a piece at a time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.observations import Observations, sightings
from cgfilter.core.tensors import cast, like, seeded
from cgfilter.evaluation.scores import Verification, velocity_sums
from cgfilter.flows.instrument import Instrument
from cgfilter.flows.modes import Modes
from cgfilter.flows.tracers import Tracers, Velocities, wrap
from cgfilter.qg.truth import CHUNK, Simulation

_LONG_LEG = 0.25  # radians of the shortest wave, past which a leg is predicted at its middle


class Piece(NamedTuple):
    """Up to `CHUNK` steps of a record. Its first time is the last of the piece before."""

    times: Tensor
    values: Tensor
    """(time, observed), with those that are held out."""
    truth: Tensor | None = None
    """(time, hidden)"""
    unresolved: Tensor | None = None
    """(time, layer): the rms of what the state leaves out."""


@dataclass(frozen=True, eq=False)
class Holdout:
    """Tracers that the filter does not see, chosen at random."""

    tracers: Tracers
    modes: Modes
    hidden: Tensor
    """(2 tracers,): true for the columns that are held out."""

    @classmethod
    def choose(
        cls, tracers: Tracers, modes: Modes, count: int, total: int, seed: int
    ) -> "Holdout | None":
        """`count` of `total` tracers, or None for none."""
        if count and count >= total:
            raise InputError(
                f"observations.holdout={count} leaves none of the {total} tracers. Lower it."
            )
        order = torch.randperm(total, generator=seeded(torch.empty(0), "holdout", seed))
        return cls(tracers, modes, (order < count).repeat_interleave(2)) if count else None

    def columns(self, values: Tensor) -> Tensor:
        """`hidden`, for observations that may have gauges after the tracers."""
        return torch.nn.functional.pad(self.hidden, (0, values.shape[-1] - len(self.hidden)))

    def sums(self, times: Tensor, positions: Tensor, first: int, mean: Tensor) -> Tensor:
        """`velocity_sums` of the legs that end a step after each time of `mean`, from `first` on.

        Args:
            times: Those of a piece.
            positions: Its values, (time, observed).
            first: The row of the piece at which `mean` starts.
            mean: The filter's estimates, (time, hidden).

        Returns:
            (time, 6), with zeros for the record's last time, which has no step after it.
        """
        positions = like(positions[:, self.columns(positions)], mean)
        last_fix, age = (series[:-1] for series in sightings(times, positions, None))
        legs = wrap(positions[1:] - last_fix)
        durations = like(age, mean) + like(times.diff(), mean)[:, None]
        is_long = legs.abs().nanmedian() * self.modes.radius > _LONG_LEG
        rows = slice(first, first + len(mean))
        places = (last_fix + is_long * legs / 2)[rows]
        observed = (legs / durations)[rows]
        velocity_of = Velocities(self.tracers, self.modes, mean).at(places.nan_to_num())
        top_layer = mean[: len(places), : len(self.modes)]
        predicted = velocity_of(top_layer) if len(places) else observed
        # The variance of a leg's velocity: from the random walk, and from the errors of two fixes.
        walk_variance = self.tracers.noise**2 / durations
        fix_variance = 2 * (self.tracers.position_error / durations) ** 2
        sums = velocity_sums(observed, predicted, (walk_variance + fix_variance)[rows])
        return torch.nn.functional.pad(sums, (0, 0, 0, len(mean) - len(places)))


class PiecewiseRecord(ABC):
    """A record of `steps` steps."""

    def __init__(self, steps: int, holdout: Holdout | None) -> None:
        self.steps, self.holdout = steps, holdout
        self.piece = lru_cache(2)(self._read)  # the filter and the scores are at two places

    @abstractmethod
    def _read(self, first: int) -> Piece:
        """The piece that starts at the index `first`, a multiple of `CHUNK`."""

    @cached_property
    def has_truth(self) -> bool:
        """Whether it is a twin experiment's, and not a user's file."""
        return self.piece(0).truth is not None

    def observations(self, first: int) -> Observations:
        """What the filter sees of a piece."""
        times, values, *_ = self.piece(first)
        return Observations(
            times, values if self.holdout is None else values[:, ~self.holdout.columns(values)]
        )

    def reference(self, first: int, count: int) -> Verification:
        """What the scores may know about `count` times. They lie within one piece."""
        start = min(first, self.steps - 1) // CHUNK * CHUNK
        piece, low = self.piece(start), first - start
        rows = slice(low, low + count)
        truth = None if piece.truth is None else piece.truth[rows]
        unresolved = None if piece.unresolved is None else piece.unresolved[rows]
        if self.holdout is None:
            return Verification(truth, unresolved)
        sums = partial(self.holdout.sums, piece.times, piece.values, low)
        return Verification(truth, unresolved, sums)

    def whole(self) -> tuple[Observations, Tensor | None]:
        """All of a short record: its observations, and its truth if it has one."""
        times, values, truths = [], [], []
        for first in range(0, self.steps, CHUNK):
            new = slice(1 if first else 0, None)  # a piece starts with the end of the one before
            seen, truth = self.observations(first), self.piece(first).truth
            times.append(seen.times[new])
            values.append(seen.values[new])
            if truth is not None:
                truths.append(truth[new])
        observations = Observations(torch.cat(times), torch.cat(values))
        return observations, torch.cat(truths) if truths else None


class MemoryRecord(PiecewiseRecord):
    """Observations that are all in memory, with the truth (time, hidden) if it is known."""

    def __init__(
        self,
        observations: Observations,
        truth: Tensor | None = None,
        holdout: Holdout | None = None,
    ) -> None:
        super().__init__(len(observations) - 1, holdout)
        self._observations, self._truth = observations, truth

    def _read(self, first: int) -> Piece:
        rows = slice(first, first + CHUNK + 1)
        truth = None if self._truth is None else self._truth[rows]
        return Piece(self._observations.times[rows], self._observations.values[rows], truth)


class SimulatedRecord(PiecewiseRecord):
    """The values of `instruments` in a simulation, side by side, all moved east by `shift`.

    Tracers alone give a record of their fixes. Beside other instruments, they are NaN in between.
    """

    def __init__(
        self,
        simulation: Simulation,
        steps: int,
        precision: torch.dtype,
        instruments: Sequence[Instrument],
        holdout: Holdout | None = None,
        shift: float = 0.0,
    ) -> None:
        self._every = simulation.tracers.every if simulation.tracers else 1
        if steps < self._every:
            raise InputError(f"steps={steps} holds no second fix with tracers.every={self._every}.")
        self._thinning = 1 if any(one.size for one in instruments) else self._every
        super().__init__(steps // self._thinning, holdout)
        self.simulation, self._precision, self._shift = simulation, precision, shift
        self._instruments = instruments

    def _read(self, first: int) -> Piece:
        thinning, last = self._thinning, min(first + CHUNK, self.steps)
        chunk = self.simulation.thinned(first * thinning, last * thinning, thinning)
        psi, positions = (cast(t, t.device, self._precision) for t in (chunk.psi, chunk.positions))
        if self._shift:
            psi = psi * like(self.simulation.modes.shift_factors(self._shift), psi)
            positions = wrap(
                positions + positions.new_tensor([self._shift, 0]).repeat(self.simulation.count)
            )
        steps = torch.arange(first, last + 1, dtype=torch.float64) * thinning
        times = steps * self.simulation.truth.dt
        between_fixes = like(steps % self._every, psi)[:, None] > 0
        positions = positions.masked_fill(between_fixes, torch.nan)
        source = self.simulation
        generator = seeded(psi, "gauges", source.history, source.seed, first)
        parts = [
            i.simulate(source.modes, psi[:, 0], positions, generator) for i in self._instruments
        ]
        values = torch.cat(parts, -1)
        return Piece(times, values, psi.flatten(1), chunk.unresolved)
