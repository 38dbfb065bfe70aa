"""The exact smoother of a sequence of `Transition`s, for covariances that cannot be inverted.

Each becomes a step of `exact/recursion.py`, whose way back inverts none.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.errors import NumericalError
from cgfilter.core.filter_state import FilterState
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.exact.layout import as_factored, as_states
from cgfilter.core.kalman.exact.recursion import FactoredGaussian, LinearSteps, run_reversibly
from cgfilter.core.kalman.exact.walk import Pass, one_by_one, walk
from cgfilter.core.kalman.step import KalmanFilter
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.observations import Step
from cgfilter.core.posterior import Estimate
from cgfilter.core.tensors import to_real

_MATRICES = 6  # that the pass over one step holds


class RootSmoother:
    """Smooths `steps` from `state` by the transitions of `method`, in about `budget` bytes."""

    def __init__(
        self,
        method: KalmanFilter,
        state: FilterState[KalmanBelief],
        steps: Sequence[Step],
        budget: int,
    ) -> None:
        self._method, self._belief, self._steps = method, state.belief, steps
        self._last_index = state.index + len(steps)
        cycle = state.belief.covariance
        prior = cycle.forecast if cycle.age == cycle.span else cycle.reported
        self._start = as_factored(state.belief.mean, prior.dense())
        self._capacity = max(2, budget // (_MATRICES * self._start.root.nbytes))

    def walk_back(
        self, smooth: bool, count: int, seed: int
    ) -> Iterator[tuple[Estimate | None, Tensor]]:
        """What `backward.walk_back` gives."""
        passes = self._reversed(self._start, self._steps)
        return one_by_one(walk(passes, self._last_index, self._belief.mean, smooth, count, seed))

    def _forward(self, state: FactoredGaussian, steps: Sequence[Step]) -> Iterator[Pass]:
        """One pass for each step, since a transition may depend on the mean."""
        for step in steps:
            hidden = as_states(state.mean, self._belief.mean)
            transition = self._method.transition(self._belief.form, step, hidden)
            linear = _linear_step(transition, to_real(hidden), state.mean.dtype)
            filtered, reversal = run_reversibly(linear, state)
            state = filtered.final
            if not bool(state.mean.isfinite().all() & state.root.isfinite().all()):
                raise NumericalError(f"The smoother diverged. {self._method.remedy()}")
            times = torch.tensor([step.time, step.end], dtype=torch.float64, device="cpu")
            unused = filtered.responses.new_empty(0)  # which grow with the observations' square
            yield Pass(times, filtered._replace(responses=unused), reversal)

    def _reversed(self, state: FactoredGaussian, steps: Sequence[Step]) -> Iterator[Pass]:
        """The passes, last first. Those that do not fit are made again from checkpoints."""
        if len(steps) <= self._capacity:
            yield from reversed(list(self._forward(state, steps)))
            return
        stretch = max(self._capacity, math.ceil(len(steps) / self._capacity))
        passes = enumerate(self._forward(state, steps[:-1]), 1)
        checkpoints = [(n, done.filtered.final) for n, done in passes if n % stretch == 0]
        for n, checkpoint in reversed([(0, state), *checkpoints]):
            yield from self._reversed(checkpoint, steps[n : n + stretch])


def _linear_step(transition: Transition, mean: Tensor, dtype: torch.dtype) -> LinearSteps:
    """`transition` about the real `mean`, as a stack of one step. What is seen is the residual."""
    pad, batch, size = torch.nn.functional.pad, mean.shape[:-1], mean.shape[-1]

    def stacked(matrix: Tensor) -> Tensor:
        shape = matrix.shape[-2:]
        return matrix.expand(*batch, *shape).reshape(1, batch.numel(), *shape).to(dtype)

    H = stacked(transition.observation())
    F, Q = transition.dynamics(1)
    residual = stacked(transition.residual(mean)[..., None])
    before, after = stacked(mean[..., None]), stacked(transition.advance(mean)[..., None])
    observed = residual.shape[-2]
    # The step takes x to (H (x - mean), x'), with the noises I and Q.
    slope = torch.cat([pad(H, (0, size - H.shape[-1])), stacked(F.dense())], -2)
    offset = pad(after, (0, 0, observed, 0)) - slope @ before
    # `LinearSteps` holds the change x' - x.
    standing = pad(linalg.identity(slope), (0, 0, observed, 0))
    white = pad(slope.new_ones(observed), (0, size)).diag_embed()
    noise = pad(stacked(Q.dense()), (observed, 0) * 2) + white
    return LinearSteps(torch.cat([slope - standing, offset], -1), noise, residual[..., 0])
