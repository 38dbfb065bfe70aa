"""The true flow and its tracers, simulated chunk by chunk into the cache."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, NumericalError
from cgfilter.core.tensors import seeded
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.solver import QGSolver
from cgfilter.flows.tracers import Tracers, TracerSolver
from cgfilter.io.console import progress_bar
from cgfilter.io.store.cache import Cache, RunCache, entry_name

CHUNK = 250
"""Stored times per file, not counting the one that it shares with the file before."""

_TRACER_BATCH = 256  # tracers are simulated in multiples of this, so smaller counts share a run
_CHECK_EVERY = 10  # solver steps between two looks for a blow-up, which wait for the device
_PAIR_BYTES = 8  # a complex number or a position, in single precision


@dataclass(frozen=True, eq=False)
class Truth:
    """A flow at full resolution.

    It has two independent histories, each spun up from its own faint noise: `training` serves
    every calibration, and `scored` is the only one that a filter is judged on.
    """

    flow: QGFlow
    resolution: int
    dt: float
    spin_up: float
    cache: Cache
    device: torch.device

    @cached_property
    def solver(self) -> QGSolver:
        """The solver on every mode that the grid resolves."""
        return QGSolver(self.flow, Modes(self.resolution // 2 - 1, square=True), self.dt)

    @property
    def spin_up_steps(self) -> int:
        """The steps from rest to the start of a history."""
        return round(self.spin_up / self.dt)

    def key(self, history: str) -> dict[str, object]:
        """What a history depends on."""
        grid = {"resolution": self.resolution, "dt": self.dt, "spin_up": self.spin_up_steps}
        return {"flow": self.flow.describe(), "history": history, **grid}

    def start(self, history: str) -> Tensor:
        """The spun-up stream function (layer, mode) from which a history starts."""

        def spin_up() -> Tensor:
            generator = seeded(torch.empty(0, device="cpu"), history)  # the same on every device
            psi = self.solver.near_rest(generator).to(self.device)
            with progress_bar(f"Spin up ({history})", self.spin_up_steps) as advance:
                for state in self.evolve(psi, self.spin_up_steps):
                    psi = state
                    advance(1)
            return psi

        stored: Tensor = self.cache.get("state", self.key(history), spin_up)
        return stored.to(self.device)

    def evolve(self, psi: Tensor, steps: int) -> Iterator[Tensor]:
        """The state after each of `steps` steps."""
        for n in range(1, steps + 1):
            psi = self.solver.step(psi)
            if (n % _CHECK_EVERY == 0 or n == steps) and not bool(psi.abs().sum().isfinite()):
                raise NumericalError(
                    f"The true flow blew up with dt={self.dt:g}. Use a smaller dt, or more "
                    "flow.hyperviscosity or flow.drag."
                )
            yield psi

    def seconds_per_step(self) -> float:
        """A quick measurement, for saying how long a simulation will take."""
        psi = self.solver.step(self.solver.near_rest(torch.Generator(self.device).manual_seed(0)))
        began = time.perf_counter()
        for _ in self.evolve(psi, _CHECK_EVERY):
            pass
        return (time.perf_counter() - began) / _CHECK_EVERY


class Chunk(NamedTuple):
    """Consecutive stored times of a simulation. The first is the last of the chunk before."""

    first: int
    """The index of its first time."""
    psi: Tensor
    """(time, layer, mode) on the retained modes."""
    unresolved: Tensor
    """(time, layer): the rms of the stream function beyond them."""
    positions: Tensor
    """(time, 2 tracers)"""
    final: Tensor
    """(layer, mode): the state at the end of the whole chunk, at full resolution."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """One history of the truth, kept on `modes` at every `stride`-th step, with `count` tracers.

    Its length is not one of its parameters: a longer run continues a shorter one.
    """

    truth: Truth
    history: str
    modes: Modes
    tracers: Tracers | None = None
    count: int = 0
    seed: int = 0
    stride: int = 1

    def __post_init__(self) -> None:
        largest = self.truth.resolution // 2 - 1
        if self.modes.radius > largest:
            raise InputError(
                f"radius={self.modes.radius} is too large for a grid of {self.truth.resolution} "
                f"modes a side. Use radius={largest} or less, or raise simulation.resolution."
            )

    def missing_steps(self, length: int) -> int:
        """How many solver steps `ensure(length)` would take, the spin-up included."""
        cache, chunks = self.truth.cache, math.ceil(length / CHUNK)
        missing = sum(not cache.has("chunk", self._key(n)) for n in range(chunks))
        steps = missing * CHUNK * self.stride
        spun_up = cache.has("state", self.truth.key(self.history))
        return steps + (0 if spun_up or not steps else self.truth.spin_up_steps)

    def bytes_per_time(self) -> int:
        """What one stored time takes on disk."""
        final_state = self.truth.resolution**2 // 2  # modes, which the times of a chunk share
        per_layer = len(self.modes) + final_state // CHUNK + 1  # the last is `Chunk.unresolved`
        return _PAIR_BYTES * (self.truth.flow.layers * per_layer + self._simulated)

    def ensure(self, length: int) -> None:
        """Simulate what is missing of the first `length` stored steps, with a progress bar."""
        chunks = math.ceil(length / CHUNK)
        if not self.missing_steps(length):
            for n in range(chunks):
                self._hold(n)
            return
        self.truth.start(self.history)
        with progress_bar(f"Simulate ({self.history})", chunks * CHUNK * self.stride) as advance:
            for n in range(chunks):
                self._hold(n)
                advance(CHUNK * self.stride)

    def chunks(self, length: int, start: int = 0) -> Iterator[Chunk]:
        """The stored times from `start`, a multiple of `CHUNK`, to `length`."""
        for first in range(start, length, CHUNK):
            yield self.chunk(first, length)

    def chunk(self, first: int, length: int) -> Chunk:
        """The chunk that starts at the stored time `first`, cut off at `length`."""
        tree = self._stored(first // CHUNK)
        rows = min(CHUNK, length - first) + 1
        series = (tree["psi"], tree["unresolved"], tree["positions"][:, : 2 * self.count])
        psi, unresolved, positions = (t[:rows].to(self.truth.device) for t in series)
        return Chunk(first, psi, unresolved, positions, tree["final"])

    def thinned(self, first: int, last: int, every: int) -> Chunk:
        """Every `every`-th stored time from `first`, a multiple of `CHUNK`, to `last`."""
        kept = []
        for chunk in self.chunks(last, first):
            skipped = (first - chunk.first) % every
            if skipped == 0 and chunk.first > first:  # that time came with the chunk before
                skipped = every
            all_series = (chunk.psi, chunk.unresolved, chunk.positions)
            kept.append([series[skipped::every].clone() for series in all_series])
        psi, unresolved, positions = map(torch.cat, zip(*kept, strict=True))
        return Chunk(first, psi, unresolved, positions, chunk.final)

    def record(self, length: int) -> Tensor:
        """The stream function at the first `length` stored times, (time, layer, mode)."""
        return torch.cat([chunk.psi[:-1] for chunk in self.chunks(length)])

    @property
    def _simulated(self) -> int:
        """The number of tracers that are moved, of which the first `count` are used."""
        return _TRACER_BATCH * math.ceil(self.count / _TRACER_BATCH)

    @cached_property
    def _first_device(self) -> str:
        """Each kind of device draws other tracers. A run keeps to those that it began with."""
        cache, own = self.truth.cache, self.truth.device.type
        if not isinstance(cache, RunCache):
            return own
        held = (kind for kind in ("cpu", "cuda") if cache.holds("chunk", self._key(0, kind)))
        return next(held, own)

    def _key(self, chunk: int, device: str | None = None) -> dict[str, object]:
        key = self.truth.key(self.history)
        key |= {"radius": self.modes.radius, "stride": self.stride, "chunk": chunk}
        if self.tracers is not None:
            motion = [float(self.tracers.noise), self.tracers.convention, self._simulated]
            key["tracers"] = [*motion, self.seed, device or self._first_device]
        return key

    def _hold(self, chunk: int) -> None:
        if not self.truth.cache.holds("chunk", self._key(chunk)):
            self._stored(chunk)

    def _stored(self, chunk: int) -> dict[str, Tensor]:
        """One chunk's file, simulated onward from the last whole one before it."""
        cache, tree, last = self.truth.cache, None, chunk
        while last >= 0 and (tree := cache.find("chunk", self._key(last))) is None:
            last -= 1
        for n in range(last + 1, chunk + 1):
            source = ("chunk", self._key(n - 1)) if n else ("state", self.truth.key(self.history))
            simulate = partial(self._simulate, n, tree)
            tree = cache.get("chunk", self._key(n), simulate, entry_name(*source))
        assert tree is not None
        return tree

    @torch.inference_mode()
    def _simulate(self, chunk: int, previous: dict[str, Tensor] | None) -> dict[str, Tensor]:
        truth = self.truth
        full = truth.solver.modes
        kept = len(self.modes)  # they are the leading ones of `full`
        psi = truth.start(self.history) if previous is None else previous["final"].to(truth.device)
        generator = seeded(psi, "tracers", self.history, self.seed, chunk)
        if previous is None:
            uniform = torch.rand(2 * self._simulated, generator=generator, device=psi.device)
            positions = (2 * uniform.float() - 1) * math.pi
        else:
            positions = previous["positions"][-1].to(psi.device)
        mover = self.tracers and TracerSolver(self.tracers, full, truth.dt, psi)

        def row() -> tuple[Tensor, Tensor, Tensor]:
            unresolved_rms = full.mean_square(psi[:, kept:]).sqrt()
            return psi[:, :kept].clone(), unresolved_rms, positions

        rows = [row()]
        for n, psi_next in enumerate(truth.evolve(psi, CHUNK * self.stride), 1):
            if mover:
                positions = mover.step(positions, psi[0], psi_next[0], generator)
            psi = psi_next
            if n % self.stride == 0:
                rows.append(row())
        resolved, unresolved, tracks = map(torch.stack, zip(*rows, strict=True))
        return {"psi": resolved, "unresolved": unresolved, "positions": tracks, "final": psi}
