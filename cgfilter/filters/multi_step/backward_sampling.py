"""Multi-step assimilation over a window: each stage is filtered, then sampled backward."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.filter import Callback
from cgfilter.core.filter_state import FilterState, state_after
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.backward import Tape, walk_back
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.exact.tape import ChunkTape, forward_pass
from cgfilter.core.kalman.step import KalmanFilter
from cgfilter.core.linalg.composites import join
from cgfilter.core.observations import Step, split_steps
from cgfilter.core.posterior import Estimate
from cgfilter.core.tensors import derive_seed
from cgfilter.filters.multi_step.belief import Beliefs, MultiStepBelief
from cgfilter.filters.multi_step.cascade import Cascade
from cgfilter.filters.multi_step.sampled_paths import shifted


class _SampledLayer(NamedTuple):
    """What one stage makes of a window, first time first."""

    marginals: list[Gaussian]
    """The smoother of its own layer."""
    paths: Tensor
    """Of that layer, (time, draw, *batch, size)."""
    whole: Tensor
    """Those draws of its whole hidden state, at the window's start and its last settled time."""


def sample_window(
    cascade: Cascade,
    belief: MultiStepBelief,
    emit: Callback,
    *,
    count: int,
    reach: int | None,
    members: int,
    smooth: bool,
) -> tuple[FilterState[Beliefs], list[Tensor]]:
    """Sample over the observations that wait in `belief`, and settle the first of them.

    Args:
        cascade: The stages.
        belief: Theirs at the window's start, with the observations since.
        emit: Gets each estimate.
        count: The number of steps to settle.
        reach: The number to sample over; None for all.
        members: The number of paths.
        smooth: Whether the last layer is smoothed too.

    Returns:
        The stages after `count` steps; and for each later one, the draws there that it was given:
        the sampled layers above it, then what the stage before it drew of its hidden state.
    """
    start = belief.settled
    times = [start.time, *belief.times[:reach]]
    values = torch.stack([start.observation, *belief.values[:reach]])
    observed = split_steps(times, values, start.dt, start.index, seen=start.seen)
    beliefs = list(start.belief)

    def smoothed(n: int, steps: Sequence[Step], draws: int) -> _SampledLayer:
        """Stage `n` over the window. It leaves `beliefs[n]` at the last time that is settled."""
        tape = forward_pass(cascade.stages[n], start.holding(beliefs[n]), steps, draws, mark=count)
        beliefs[n] = tape.marked
        marks = (start.index, start.index + count)
        return _sampled(tape, belief.sizes[n], draws, derive_seed(belief.seed, n), marks)

    steps, ends = observed, []
    layers: list[Iterator[Gaussian]] = []
    for n in range(len(cascade.later)):
        # The members branch at the top layer. Below it, each draws one path of its own.
        layer = smoothed(n, steps, 1 if n else members)
        layers.append(iter(layer.marginals[: count + 1]))
        if n == 0:
            paths, whole = layer.paths, layer.whole
        else:
            whole = torch.cat([paths[[0, count]], layer.whole.squeeze(1)], -1)
            paths = torch.cat([paths, layer.paths.squeeze(1)], -1)
        at_start, at_settled = whole
        ends.append(at_settled)
        # The next stage's mean was given where the paths stood before; these start elsewhere.
        if belief.regressions and (regression := belief.regressions[n]):
            beliefs[n + 1] = shifted(beliefs[n + 1], regression.shift(at_start))
        u1 = join([values[:, None], paths]) if cascade.top_observed else paths
        seen = cascade.sightings(start.seen, u1[0])
        steps = split_steps(times, u1, start.dt, start.index, seen=seen)

    last = cascade.later[-1]
    if smooth:
        layer = smoothed(len(cascade.later), steps, draws=0)
        layers.append(iter(layer.marginals[: count + 1]))
    else:
        layers.append(_filtered(last, beliefs, steps[:count]))
    for n, laws in enumerate(zip(*layers, strict=True)):
        if n or start.index == 0:  # a later window starts at a time that has its estimate
            emit(Estimate(start.index + n, times[n], cascade.mixture(laws)))
    if not count:
        return start, ends
    last.verify(beliefs[-1], times[count])
    return state_after(observed[count - 1], tuple(beliefs)), ends


def _filtered(
    stage: KalmanFilter, beliefs: list[KalmanBelief], steps: Sequence[Step]
) -> Iterator[Gaussian]:
    """The last stage's estimate at each time. Once all are read, `beliefs` has its new belief.

    They are made one at a time, since a window of dense covariances would fill the memory.
    """
    yield beliefs[-1].gaussian
    beliefs[-1] = yield from stage.filtered(beliefs[-1], steps)


def _sampled(
    tape: Tape | ChunkTape, size: int, draws: int, seed: int, marks: tuple[int, int]
) -> _SampledLayer:
    """The first `size` hidden variables along `tape`, and all of them at the indices `marks`."""
    marginals, paths, whole = [], [], {}
    for estimate, drawn in walk_back(tape, smooth=True, count=draws, seed=seed):
        assert estimate is not None and isinstance(estimate.distribution, Gaussian)
        layer = estimate.distribution.part(0, size)
        matrix = layer.matrix.packed().compact(1, layer.mean.is_complex())
        marginals.append(Gaussian(layer.mean, matrix))
        paths.append(drawn[..., :size].clone())
        if estimate.index in marks:
            whole[estimate.index] = drawn
    at_marks = torch.stack([whole[index] for index in marks])
    return _SampledLayer(marginals[::-1], torch.stack(paths[::-1]), at_marks)
