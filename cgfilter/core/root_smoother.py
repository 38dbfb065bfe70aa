"""The exact smoother of a sequence of `Transition`s, for covariances that cannot be inverted.

The state is x = m + L z, where m and L L^T are the filter's moments and z ~ N(0, I). One orthogonal
transformation makes a step's array lower triangular:

    y - H m        [ H L   I   0     ]       [ S   0   0 ]
    x' - F m - f   [ F L   0   Q^1/2 ]  ->   [ K   L'  0 ]
    z              [ I     0   0     ]       [ A   G   N ]

With the whitened innovation v = S^-1 (y - H m), the next mean is F m + f + K v, and the step back
is z = A v + G z' + N e for a standard normal e. Only S is inverted, and S S^T >= I. The gain G is
part of an orthogonal matrix, so no error grows on the way back, however singular L is.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.errors import NumericalError
from cgfilter.core.filter import FilterState
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman import KalmanBelief, KalmanFilter
from cgfilter.core.matrices import Dense
from cgfilter.core.observations import Step
from cgfilter.core.posterior import Estimate
from cgfilter.core.tensors import from_real, normal, seeded, to_real
from cgfilter.core.transition import Transition

_MATRICES = 3  # that a link holds


class _State(NamedTuple):
    mean: Tensor
    """m"""
    root: Tensor
    """L"""


class _Link(NamedTuple):
    step: Step
    start: _State
    end: _State
    offset: Tensor
    """A v"""
    gain: Tensor
    """G"""
    noise_root: Tensor
    """N"""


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
        mean = to_real(state.belief.mean)
        self._capacity = max(2, budget // (_MATRICES * mean.nbytes * mean.shape[-1]))

    def walk_back(
        self, smooth: bool, count: int, seed: int
    ) -> Iterator[tuple[Estimate | None, Tensor]]:
        """What `backward.walk_back` gives."""
        cycle, is_complex = self._belief.covariance, self._belief.mean.is_complex()
        prior = cycle.forecast if cycle.age == cycle.span else cycle.reported
        start = _State(to_real(self._belief.mean), linalg.root(prior.dense()))

        def shocks(index: int) -> Tensor:
            return normal((count, *start.mean.shape), start.mean, seeded(start.mean, seed, index))

        def result(index: int, time: float, at: _State) -> tuple[Estimate | None, Tensor]:
            drawn = from_real(at.mean + linalg.matvec(at.root, paths), is_complex)
            if not smooth:
                return None, drawn
            centre = from_real(at.mean + linalg.matvec(at.root, mean), is_complex)
            root = at.root @ spread
            law = Gaussian(centre, Dense(linalg.symmetric_product(root, root)))
            return Estimate(index, time, law), drawn

        # These three are of z: its smoothed mean, a root of its covariance, and its draws.
        mean = torch.zeros_like(start.mean)
        spread = linalg.identity(start.root)
        paths = shocks(self._last_index)
        for n, link in enumerate(self._reversed(start, self._steps)):
            if n == 0:
                if not bool(link.end.mean.isfinite().all() & link.end.root.isfinite().all()):
                    raise NumericalError(f"The smoother diverged. {self._method.remedy()}")
                yield result(self._last_index, link.step.end, link.end)
            if smooth:
                mean = link.offset + linalg.matvec(link.gain, mean)
                spread = _triangular(torch.cat([link.gain @ spread, link.noise_root], -1))
            if count:
                shock = linalg.matvec(link.noise_root, shocks(link.step.index))
                paths = link.offset + linalg.matvec(link.gain, paths) + shock
            yield result(link.step.index, link.step.time, link.start)

    def _forward(self, state: _State, steps: Sequence[Step]) -> Iterator[_Link]:
        for step in steps:
            hidden = from_real(state.mean, self._belief.mean.is_complex())
            link = _link(state, step, self._method.transition(self._belief.form, step, hidden))
            state = link.end
            yield link

    def _reversed(self, state: _State, steps: Sequence[Step]) -> Iterator[_Link]:
        """The links, last first. Those that do not fit are made again from checkpoints."""
        if len(steps) <= self._capacity:
            yield from reversed(list(self._forward(state, steps)))
            return
        stretch = max(self._capacity, math.ceil(len(steps) / self._capacity))
        links = enumerate(self._forward(state, steps))
        checkpoints = [(n, link.start) for n, link in links if n % stretch == 0]
        for n, checkpoint in reversed(checkpoints):
            yield from self._reversed(checkpoint, steps[n : n + stretch])


def _link(state: _State, step: Step, transition: Transition) -> _Link:
    observation, innovation = transition.observation(), transition.residual(state.mean)
    propagator, noise = transition.dynamics(1)
    observed, size = innovation.shape[-1], state.mean.shape[-1]
    # The blocks of rows, for y, x' and z, and of the triangular array's columns.
    first, second, third = slice(observed), slice(observed, -size), slice(-size, None)
    array = state.mean.new_zeros((*state.mean.shape[:-1], *(observed + 2 * size,) * 2))
    loading, sources = array[..., :size], array[..., size:]
    loading[..., first, :] = observation @ state.root[..., : observation.shape[-1], :]
    loading[..., second, :] = propagator.dense() @ state.root
    loading[..., third, :] = linalg.identity(state.root)
    sources[..., first, first] = linalg.identity(innovation)
    sources[..., second, third] = linalg.root(noise.dense())
    lower = _triangular(array)

    innovation_root = lower[..., first, first]
    white = torch.linalg.solve_triangular(innovation_root, innovation[..., None], upper=False)
    mean = transition.advance(state.mean) + (lower[..., second, first] @ white)[..., 0]
    offset = (lower[..., third, first] @ white)[..., 0]
    end = _State(mean, lower[..., second, second].clone())
    gain, noise_root = lower[..., third, second].clone(), lower[..., third, third].clone()
    return _Link(step, state, end, offset, gain, noise_root)


def _triangular(array: Tensor) -> Tensor:
    """The lower triangular T with T T^T = array array^T, and no negative entry on its diagonal."""
    lower: Tensor = torch.linalg.qr(array.mT, "reduced" if array.requires_grad else "r").R.mT
    return torch.where(linalg.diagonal(lower)[..., None, :] < 0, -lower, lower)
