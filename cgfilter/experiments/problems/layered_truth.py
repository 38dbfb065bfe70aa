"""The paths of a `LayeredModel` in a twin experiment: its spin-up, its history and its truth."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from cgfilter.core.storable import Tree
from cgfilter.core.tensors import derive_seed
from cgfilter.io.console import progress_bar
from cgfilter.io.store.cache import Cache
from cgfilter.models.layered import LayeredModel, layer_slices

_BLOCK = 500  # steps that are simulated, and stored, at a time
_LONGEST_SPIN_UP = 64 * _BLOCK
_SETTLED = 1.5  # the factor by which a layer's variance may differ between two rounds of a spin-up


def host_generator(*seed: object) -> torch.Generator:
    """Random numbers that are the same whichever device they are then used on."""
    return torch.Generator().manual_seed(derive_seed(*seed))


@dataclass(frozen=True)
class SpunUp:
    """Independent `states` (path, size) after `steps` steps, and whether they had `settled`."""

    states: Tensor
    steps: int
    settled: bool


@dataclass(frozen=True, eq=False)
class PathSimulator:
    """Simulates `model` in steps of `dt`. The run's `cache` holds each block as it is finished."""

    model: LayeredModel
    dt: float
    cache: Cache

    def times(self, first: int, steps: int) -> Tensor:
        """Those of the steps from `first` on, counted from the start of the spin-up."""
        return self.dt * torch.arange(first, first + steps + 1, dtype=torch.float64)

    def spin_up(self, states: Tensor, steps: int | None) -> SpunUp:
        """`states` (path, size) after `steps` steps; or with None, once they have settled.

        A model's time scales are not known beforehand. So the spin-up doubles its length until
        each layer's variance in the new half is about that in the round before.
        """

        def build() -> Tree:
            done, state, before, settled = 0, states, None, False
            while not settled and done < (_LONGEST_SPIN_UP if steps is None else steps):
                length = max(done, _BLOCK) if steps is None else steps
                state, variance = self._round(state, done, length)
                settled = before is not None and _alike(variance, before)
                done, before = done + length, variance
            return {"states": state, "steps": done, "settled": settled or steps is not None}

        tree = self.cache.keep("spin_up", {}, build, states.device)
        return SpunUp(tree["states"], tree["steps"], tree["settled"])

    def simulate(self, name: str, start: Tensor, first: int, steps: int, seed: int = 0) -> Tensor:
        """The path (steps + 1, *batch, size) called `name`, from `start` at the step `first`."""
        path = start.new_empty(steps + 1, *start.shape)
        path[0] = start
        with progress_bar(f"Simulate ({name})", steps) as advance:
            for done in range(0, steps, _BLOCK):
                length = min(_BLOCK, steps - done)
                build = partial(self._block, path[done], first + done, length, name, seed)
                block = self.cache.keep("path", {"name": name, "first": done}, build)
                path[done + 1 : done + 1 + length] = block
                advance(length)
        return path

    def _block(self, start: Tensor, first: int, steps: int, *seed: object) -> Tensor:
        """The `steps` states that follow `start`."""
        generator = host_generator(*seed, first)
        return self.model.simulate(start, self.times(first, steps), generator)[1:]

    def _round(self, state: Tensor, first: int, steps: int) -> tuple[Tensor, Tensor]:
        """The state `steps` later, and each layer's mean variance in time meanwhile, (layer,)."""
        means, variances = [], []
        with progress_bar("Spin up", first + steps, first) as advance:
            for done in range(0, steps, _BLOCK):
                block = self._block(state, first + done, min(_BLOCK, steps - done), "spin-up")
                state = block[-1].clone()
                means.append(block.mean(0))
                variances.append(block.var(0, correction=0))
                advance(len(block))
        variance = torch.stack(variances).mean(0) + torch.stack(means).var(0, correction=0)
        return state, torch.stack([variance[..., part].mean() for part in layer_slices(self.model)])


def _alike(first: Tensor, second: Tensor) -> bool:
    return bool(((first <= _SETTLED * second) & (second <= _SETTLED * first)).all())
