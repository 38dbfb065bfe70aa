"""Multi-step assimilation with no lag: paths that are sampled forward, beside the filters.

Such a path moves by the model, and by a correction towards the data that is no part of the model.
The steps below must not read the correction as signal. So they see only the first move, and their
own layers take their share of the second. For a linear chain the mixture is then the Kalman filter.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from cgfilter.core.kalman.step import KalmanBelief, KalmanFilter
from cgfilter.core.observations import Step
from cgfilter.core.tensors import from_real, to_real
from cgfilter.filters.multi_step.sampled_paths import shifted


def step_forward(
    stages: Sequence[KalmanFilter],
    sizes: Sequence[int],
    start: tuple[Sequence[KalmanBelief], Sequence[Tensor]],
    step: Step,
    generator: torch.Generator,
    *,
    corrected: bool,
) -> tuple[tuple[KalmanBelief, ...], tuple[Tensor, ...]]:
    """Every stage's belief, and the real paths of all but the last, one `step` after `start`.

    Unless `corrected`, the steps below take a path's whole move for the model's.
    """
    beliefs, paths = list(start[0]), list(start[1])
    seen = step  # what a stage observes: the data at first, and then the paths above it
    for n, stage in enumerate(stages[:-1]):
        update = stage.update(beliefs[n], seen)
        followed = stage.follow(update, paths[n], generator)
        as_state = partial(from_real, is_complex=beliefs[n].mean.is_complex())
        before, after = as_state(paths[n]), as_state(followed.paths)
        above = seen.after
        beliefs[n], paths[n] = update.belief, followed.paths
        if corrected:
            correction = as_state(followed.correction)
            before = before + correction  # which leaves after - before as the model's move
            if n:  # the layers above, as this path's own dynamics would have moved them
                above = above - as_state(update.transition.colour(followed.innovation))
            for below in range(n + 1, len(stages)):
                share = correction[..., sum(sizes[n:below]) :]
                if share.shape[-1] == beliefs[below].mean.shape[-1]:
                    beliefs[below] = shifted(beliefs[below], share)
                    if below < len(paths):
                        paths[below] = paths[below] + to_real(share)
        before, after = before[..., : sizes[n]], after[..., : sizes[n]]
        if n:
            before, after = torch.cat([seen.before, before], -1), torch.cat([above, after], -1)
        seen = replace(step, before=before, after=after, complete=True, seen=None)
    beliefs[-1] = stages[-1].assimilate(beliefs[-1], seen)
    return tuple(beliefs), tuple(paths)
