"""What the later steps of multi-step assimilation must allow for when their data are samples."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from functools import partial, singledispatch
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.covariance import CovarianceForm
from cgfilter.core.kalman.engine import STEPWISE
from cgfilter.core.kalman.scheme import Scheme
from cgfilter.core.kalman.smoother import Kernel
from cgfilter.core.kalman.step import KalmanFilter
from cgfilter.core.kalman.transition import Inflated, Transition
from cgfilter.core.linalg.matrices import Blocks, Packed
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.observations import Step
from cgfilter.core.tensors import to_real

_MOST_PARTS = 1000  # of one long step
_LEAST_ROOM = 1e-30  # a variance that is positive even in float32, so that 0 / 0 cannot arise
_MOST_TOGETHER = 3  # short steps in one; more would save little, beside the cost of the paths


class Allowance(NamedTuple):
    """A later step, for paths that are drawn from another model than its own."""

    model: ConditionalGaussianModel
    """With the noise that such paths have, and leave in the layers below."""
    widening: float = 1.0
    """The factor on how far each member's estimate is reported from the mean of all."""
    longest_step: float = math.inf
    """Of the model. A longer one between two samples is taken in parts."""
    widest: float = math.inf
    """The total variance of the step's own layer that the mixture may be given: its climate's."""


@singledispatch
def for_paths(model: ConditionalGaussianModel, source: ConditionalGaussianModel) -> Allowance:
    """`model`, given paths of `source`. Unless its kind registers a rule, the two must agree."""
    return Allowance(model)


class InParts(Inflated):
    """A long `step` as `count` short ones, along the straight line between its two ends.

    The increment is read once, and the covariance moves, with the coefficients of the middle part.
    """

    def __init__(self, discretise: Callable[[Step], Transition], step: Step, count: int) -> None:
        dt = step.dt / count
        change = (step.after - step.before) / count

        def part(n: int) -> Transition:
            # Coefficients are those at the start of a step, so each starts half a step late.
            before = step.before + (n + 0.5) * change
            time = step.time + n * dt
            return discretise(
                replace(step, time=time, end=time + dt, dt=dt, before=before, after=before + change)
            )

        self._part, self._count = part, count
        self._middle = part(count // 2)
        # The whole increment is `count` of the middle part's, and is that much more precise.
        super().__init__(self._middle, step, 1 / count)

    def advance(self, state: Tensor) -> Tensor:
        for n in range(self._count):
            part = self._middle if n == self._count // 2 else self._part(n)
            state = part.advance(state)
        return state

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        return _chained(self._middle.dynamics(1), self._count * span)

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        propagator, noise = _chained(self._middle.block_dynamics(), self._count)
        return Blocks(propagator.data), Blocks(noise.data)

    def noise(self) -> Packed:
        return self.block_dynamics()[1]


def _chained(step: tuple[Packed, Packed], count: int) -> tuple[Packed, Packed]:
    """F and Q of `count` such steps."""
    propagator, noise = step
    whole = Kernel(propagator, noise.shaped_as(propagator)).repeated(count)
    return whole.gain, whole.noise


class LaterStep(KalmanFilter):
    """Filters the deeper layers, given sampled paths of those above."""

    over_paths = True

    def __init__(
        self, allowance: Allowance, numerics: str, form: CovarianceForm | None, inflation: float
    ) -> None:
        super().__init__(
            allowance.model,
            numerics=numerics,
            covariance=form,
            inflation=inflation,
            engine=self.requested_engine,
        )
        self.allowance = allowance

    @staticmethod
    def of(
        allowance: Allowance, numerics: str, form: CovarianceForm | None, inflation: float
    ) -> "LaterStep":
        """The kind that `allowance` needs."""
        kind = LaterStep if allowance.longest_step == math.inf else _PacedLaterStep
        return kind(allowance, numerics, form, inflation)

    def remedy(self) -> str:
        return (
            f"{super().remedy()} Multi-step also fails where products of two deeper layers "
            "dominate: for such a QG flow use filter=nonlinear."
        )

    def reported(self, layer: Gaussian) -> Tensor:
        """The means of the members' estimates of a `layer`, as far apart as the allowance says."""
        widening, widest = self.allowance.widening, self.allowance.widest
        if widening == 1:
            return layer.mean
        centre = layer.mean.mean(0)
        apart = layer.mean - centre
        between = torch.linalg.vector_norm(to_real(apart), dim=(0, -1)).square() / len(apart)
        within = layer.matrix.diagonal().sum(-1)
        # The mixture's variance, within + factor^2 between, may not exceed the climate's.
        room = (widest - within).clamp(min=_LEAST_ROOM)
        factor = (room / between).clamp(max=widening**2).sqrt()
        return torch.addcmul(centre, apart, factor[..., None])


class _PacedLaterStep(LaterStep):
    """Keeps near the model's `longest_step`: it splits longer steps and joins shorter ones."""

    requested_engine = STEPWISE

    def discretise(self, step: Step, mean: Tensor, scheme: Scheme) -> Transition:
        whole = partial(super().discretise, mean=mean, scheme=scheme)
        count = min(math.ceil(step.dt / self.allowance.longest_step), _MOST_PARTS)
        return whole(step) if count == 1 else InParts(whole, step, count)

    def filtered(
        self, belief: KalmanBelief, steps: Sequence[Step]
    ) -> Generator[Gaussian, None, KalmanBelief]:
        """Under "fast", short steps are taken together, and the means between are interpolated."""
        longest = self.allowance.longest_step if self.numerics == "fast" else 0.0
        for run in _runs(steps, longest):
            whole = _together(run)
            start = belief.mean
            belief = self.assimilate(belief, whole)
            end = belief.gaussian
            for step in run[:-1]:
                share = (step.end - whole.time) / whole.dt
                yield Gaussian(start.lerp(end.mean, share), end.matrix)
            yield end
        return belief


def _runs(steps: Sequence[Step], longest: float) -> list[list[Step]]:
    """Consecutive steps that last no longer than `longest` together, or else one alone."""
    runs: list[list[Step]] = []
    for step in steps:
        if runs and len(runs[-1]) < _MOST_TOGETHER and step.end - runs[-1][0].time <= longest:
            runs[-1].append(step)
        else:
            runs.append([step])
    return runs


def _together(run: Sequence[Step]) -> Step:
    """One step with the increment of all, and the coefficients of the middle one."""
    if len(run) == 1:
        return run[0]
    before = run[len(run) // 2].before
    return replace(
        run[0],
        end=run[-1].end,
        dt=sum(step.dt for step in run),
        before=before,
        after=before + (run[-1].after - run[0].before),
        steady=all(step.steady for step in run),
    )


def shifted(belief: KalmanBelief, change: Tensor) -> KalmanBelief:
    """`belief` with `change` added to its mean."""
    return replace(belief, mean=belief.mean + change, precise=None)
