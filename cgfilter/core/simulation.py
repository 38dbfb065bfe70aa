"""Random paths of a model, by the very discrete steps that the filters assume."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from cgfilter.core.errors import NumericalError
from cgfilter.core.inputs import as_times
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.observations import Observations, Step, split_steps
from cgfilter.core.tensors import ArrayLike, from_real, to_real


def time_grid(times: ArrayLike) -> Observations:
    """A record that holds nothing but these times, which are checked."""
    clock = as_times(times)[0]
    return Observations(clock, clock.reshape(-1, 1))


def draw_path(
    discretise: Callable[[Step, Tensor], Transition],
    u1: Tensor,
    u2: Tensor,
    times: ArrayLike,
    generator: torch.Generator,
    given: Tensor | None = None,
) -> tuple[Observations, Tensor]:
    """From (u1, u2) at times[0]. With a `given` path, u2 follows that and not its own equation."""
    grid = time_grid(times)
    observed, hidden = [u1], [u2]
    for step in split_steps(grid.times.tolist(), grid.values):
        transition = discretise(replace(step, before=u1, after=u1), u2)
        increment, state = transition.draw(to_real(u2), generator)
        u1 = u1 + from_real(increment, u1.is_complex())
        u2 = from_real(state, u2.is_complex()) if given is None else given[step.index + 1]
        observed.append(u1)
        hidden.append(u2)
    if not bool(u1.isfinite().all() & u2.isfinite().all()):
        raise NumericalError("The simulation blew up. Use a smaller time step.")
    return Observations(grid.times, torch.stack(observed)), torch.stack(hidden)
