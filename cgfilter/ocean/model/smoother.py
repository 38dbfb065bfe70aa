"""Legs as the observations of a conditional Gaussian model, and its smoother over them."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.filter import begin
from cgfilter.core.gaussian import Distribution, Gaussian
from cgfilter.core.kalman.backward import Tape, walk_back
from cgfilter.core.kalman.exact.tape import ChunkTape
from cgfilter.core.kalman.transition import Layout, Transition, diagonal_normaliser
from cgfilter.core.linalg.matrices import Packed
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.noise import FullNoise
from cgfilter.core.observations import Observations, Step
from cgfilter.filters.one_step import OneStepCGDA
from cgfilter.filters.whole_record import record_tape
from cgfilter.io.units import DAY
from cgfilter.ocean.inputs.legs import BuoyLegs

_MOST_STEPS = 10**5
_MOST_SLOTS = 5 * 10**7  # steps times the most legs in a step: the table of observations
_FADING = 12  # empty steps that are kept after data; the rest of a gap is crossed in one


def kept_steps(legs: BuoyLegs) -> np.ndarray:
    """The steps that the filter takes: those with a leg, and the first few of each gap."""
    busy, counts = np.unique(legs.index, return_counts=True)
    with_followers = busy[: _MOST_STEPS + 1, None] + np.arange(_FADING + 1)
    steps = np.unique(np.minimum(with_followers, busy[-1]))
    if len(steps) > _MOST_STEPS or len(steps) * counts.max() > _MOST_SLOTS:
        raise InputError(
            f"The record passes the limit of {_MOST_STEPS:,} steps, or of {_MOST_SLOTS:,} steps "
            "times tracers. Raise ocean.step, or take a part with observations.window."
        )
    return steps


class LegRecord:
    """`legs` over `steps`, on a clock in days. The state is the flow in the middle of a step.

    The observed increment over a step is dt times `velocity` (leg, 2) of each leg in it, in the
    order (u 0, v 0, u 1, ...).
    """

    def __init__(self, legs: BuoyLegs, steps: np.ndarray, velocity: Tensor) -> None:
        self.legs, self.steps, self._velocity = legs, steps, velocity
        edges = np.append(steps, steps[-1] + 1)
        self._times = (edges - steps[0]) * legs.step / DAY
        # (step, 2): the first leg of each step, and one past its last.
        self._bounds = np.searchsorted(legs.index, np.stack([steps, steps + 1], -1))

    def observations(self) -> Observations:
        """Row n + 1 is the increment over step n."""
        counts = np.diff(self._bounds)[:, 0]
        row = np.repeat(np.arange(len(counts)), counts)
        values = self._velocity.new_full((len(self._times), max(1, counts.max()), 2), torch.nan)
        dt = self._velocity.new_tensor(np.diff(self._times)[row, None])
        slot = np.arange(len(row)) - self._bounds[row, 0]  # each leg's place within its step
        values[row + 1, slot] = self._velocity * dt
        return Observations(self._times, values.flatten(1))

    def place(self, time: float) -> int:
        """Which of the steps starts at `time`."""
        return int(np.searchsorted(self._times, time + self.legs.step / DAY / 2)) - 1

    def during(self, time: float) -> slice:
        """The legs of the step that starts at `time`."""
        return slice(*self._bounds[self.place(time)])

    def noise(self, factor: Tensor, time: float, size: int) -> FullNoise:
        """Sigma1 of `size` observed values, if the legs' velocities err by `factor` times white."""
        eye = torch.eye(size - len(factor), dtype=factor.dtype, device=factor.device)
        root_dt = float(np.sqrt(np.diff(self._times)[self.place(time)]))
        return FullNoise(torch.block_diag(factor * root_dt, eye))


class FlowDynamics(Protocol):
    """How the flow moves over a step."""

    def advance(self, state: Tensor) -> Tensor:
        """F x + f"""

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        """F and Q over `span` steps."""


class LegTransition(Transition):
    """velocity = rows x + `factor` times white noise, while the flow moves by `dynamics`.

    `factor` is lower triangular. If it has a row for each leg and not two, u and v share it.
    """

    def __init__(
        self, rows: Tensor, factor: Tensor, step: Step, dynamics: FlowDynamics, layout: Layout
    ) -> None:
        self.layout = layout
        self._dynamics = dynamics
        self._factor = factor * step.dt
        self._sharing = len(rows) // max(1, len(factor))  # 2 if u and v share it, or else 1
        # One solve whitens the rows and, as a last column, the observed velocities.
        both = torch.cat([rows, step.after[: len(rows), None] / step.dt], 1)
        by_leg = both.reshape(len(factor), self._sharing * both.shape[1])
        white = torch.linalg.solve_triangular(factor, by_leg, upper=False).reshape(both.shape)
        self._rows, self._white = white[:, :-1], white[:, -1]

    def residual(self, state: Tensor) -> Tensor:
        return self._white - state[..., : self._rows.shape[1]] @ self._rows.T

    def adjoint(self, residual: Tensor) -> Tensor:
        deeper = (self.layout.entries - 1) * self._rows.shape[1]  # the legs see the top layer only
        return torch.nn.functional.pad(residual @ self._rows, (0, deeper))

    def observation(self) -> Tensor:
        return self._rows

    def colour(self, whitened: Tensor) -> Tensor:
        by_leg = whitened.unflatten(-1, (len(self._factor), self._sharing))
        return (self._factor @ by_leg).flatten(-2)

    def log_normaliser(self) -> Tensor:
        return self._sharing * diagonal_normaliser(1 / self._factor.diagonal())

    def advance(self, state: Tensor) -> Tensor:
        return self._dynamics.advance(state)

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        return self._dynamics.dynamics(span)


class LegModel(ConditionalGaussianModel):
    """A model that observes a `record` of legs."""

    record: LegRecord
    prior: Gaussian
    inflation: float
    """The factor on the variance of the legs' errors, which a buoy repeats from step to step."""

    def tape(self) -> Tape | ChunkTape:
        """The filter's pass over the record."""
        method = OneStepCGDA(self, inflation=self.inflation)
        observations = self.record.observations()
        state = begin(method, observations, self.prior, every=len(self.record.steps) + 1)
        return record_tape(method, state, observations)

    def smoothed(self, advance: Callable[[int], None]) -> Iterator[tuple[int, Distribution]]:
        """Each step with its posterior given all the legs, the last first."""
        steps = self.record.steps
        for found, _ in walk_back(self.tape(), smooth=True):
            assert found is not None
            if found.index < len(steps):
                advance(1)
                yield int(steps[found.index]), found.distribution
