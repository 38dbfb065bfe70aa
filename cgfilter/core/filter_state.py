"""Where a filter stands in a record: its clock, its last observation and its belief."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.observations import Observations, Record, Sightings, Step, split_steps
from cgfilter.core.posterior import Estimate
from cgfilter.core.storable import storable
from cgfilter.core.tensors import like

Belief = TypeVar("Belief")
Other = TypeVar("Other")


@storable("filter_state")
@dataclass(frozen=True, eq=False, kw_only=True)
class FilterState(Generic[Belief]):
    """All that a filter needs to go on after the `observation` at `time`. It never changes.

    Attributes:
        index: The number of steps taken.
        time: That of the last observation.
        observation: Its values, (*batch, observed).
    """

    index: int
    time: float
    dt: float = field(repr=False)
    """The length of the last step, or 0 before the first."""
    observation: Tensor = field(repr=False)
    belief: Belief = field(repr=False)
    """Whatever the filter carries from step to step."""
    seen: Sightings | None = field(default=None, repr=False)
    """The last values of the observed variables, after a step in which some were missing."""
    estimates: tuple[Estimate, ...] = field(default=(), repr=False, metadata={"stored": False})
    """What the `start`, `step` or `finish` that made this state settled. A causal filter gives
    exactly one from each `start` and `step`; one with a lag gives none, then several."""

    @property
    def estimate(self) -> Estimate:
        """The newest of `estimates`."""
        if not self.estimates:
            raise InputError("No estimate was settled by this step; see `estimates`.")
        return self.estimates[-1]

    def holding(self, belief: Other) -> "FilterState[Other]":
        """The state at this time with another `belief`, and no `estimates`."""
        return FilterState(
            index=self.index,
            time=self.time,
            dt=self.dt,
            observation=self.observation,
            belief=belief,
            seen=self.seen,
        )

    def steps(self, observations: Observations) -> list[Step]:
        """The steps from this state through some later `observations`."""
        times, values, _, error = self.continued(observations)
        return split_steps(times.tolist(), values, self.dt, self.index, error, self.seen)

    def continued(self, observations: Observations) -> Record:
        """This state's observation, then some later ones."""
        last, values = self.observation, observations.values
        if observations.times[0] <= self.time:
            raise InputError(
                f"The filter is at t={self.time:g}; the next observation must be later, not at "
                f"t={float(observations.times[0]):g}."
            )
        if (
            not _broadcasts(values.shape[1:], last.shape)
            or values.is_complex() != last.is_complex()
        ):
            raise InputError(
                f"Each observation must be like the first, {last.dtype} of shape "
                f"{tuple(last.shape)}; not {values.dtype} of shape {tuple(values.shape[1:])}."
            )
        times = torch.nn.functional.pad(observations.times, (1, 0), value=self.time)
        error = None if observations.error is None else self._like_mine(observations.error)
        return Record(times, torch.cat([last[None], self._like_mine(values)]), self.seen, error)

    def _like_mine(self, rows: Tensor) -> Tensor:
        """`rows` (time, ..., observed) with the batch axes, device and precision of its own."""
        last = self.observation
        shape = (len(rows), *(1,) * (last.ndim + 1 - rows.ndim), *rows.shape[1:])
        return like(rows, last).reshape(shape).expand(-1, *last.shape)


def _broadcasts(shape: torch.Size, target: torch.Size) -> bool:
    """Whether an observation of this `shape` differs from the `target` only by lacking batches."""
    if len(shape) > len(target) or shape[-1] != target[-1]:
        return False
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return all(size in (1, wanted) for size, wanted in pairs)


def state_after(step: Step, belief: Belief) -> FilterState[Belief]:
    """The state at the end of `step`."""
    return FilterState(
        index=step.index + 1,
        time=step.end,
        dt=step.dt,
        observation=step.after,
        belief=belief,
        seen=step.seen_after(),
    )


def state_at_end(state: FilterState[Belief], record: Record, belief: Belief) -> FilterState[Belief]:
    """The state after a `record` that began at `state`."""
    before, time = record.times[-2:].tolist()
    return FilterState(
        index=state.index + len(record.times) - 1,
        time=time,
        dt=time - before,
        observation=record.values[-1].clone(),
        belief=belief,
        seen=record.seen_after(),
    )
