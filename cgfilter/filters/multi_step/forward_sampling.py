"""Multi-step assimilation with no lag: paths that are sampled forward, beside the filters.

Such a path moves by the model, and by a correction towards the data that is no part of the model.
The steps below must not read the correction as signal. So they see only the first move, and their
own layers take their share of the second. For a linear chain the mixture is then the Kalman filter.
"""

from dataclasses import replace
from functools import partial

import torch

from cgfilter.core.filter_state import state_after
from cgfilter.core.linalg.composites import join
from cgfilter.core.observations import Step
from cgfilter.core.tensors import from_real, to_real
from cgfilter.filters.multi_step.belief import MultiStepBelief
from cgfilter.filters.multi_step.cascade import Cascade
from cgfilter.filters.multi_step.sampled_paths import shifted


def step_forward(
    cascade: Cascade, belief: MultiStepBelief, step: Step, generator: torch.Generator
) -> MultiStepBelief:
    """Every stage's belief, and the paths of all but the last, one `step` later."""
    assert belief.paths is not None
    beliefs, paths = list(belief.settled.belief), list(belief.paths)
    sizes = belief.sizes
    read = step  # what a stage observes: the data at first, and then the layers above it
    for n, stage in enumerate(cascade.stages[:-1]):
        update = stage.update(beliefs[n], read)
        followed = stage.follow(update, paths[n], generator)
        as_state = partial(from_real, is_complex=beliefs[n].mean.is_complex())
        before, after = as_state(paths[n]), as_state(followed.paths)
        beliefs[n], paths[n] = update.belief, followed.paths

        if cascade.discounts_corrections:
            correction = as_state(followed.correction)
            before = before + correction  # which leaves after - before as the model's move
            for below in range(n + 1, len(beliefs)):
                share = correction[..., sum(sizes[n:below]) :]  # from that stage's layer down
                if share.shape[-1] == beliefs[below].mean.shape[-1]:  # it may hold fewer layers
                    beliefs[below] = shifted(beliefs[below], share)
                    if below < len(paths):
                        paths[below] = paths[below] + to_real(share)

        before, after = before[..., : sizes[n]], after[..., : sizes[n]]
        if n or cascade.top_observed:  # this stage's data are layers, which the next reads too
            above = read.after
            if cascade.discounts_corrections:  # as this path's own dynamics would have moved them
                above = above - as_state(update.transition.colour(followed.innovation))
            before, after = join([read.before, before]), join([above, after])
        seen = cascade.sightings(step.seen, before)
        read = replace(step, before=before, after=after, complete=seen is None, seen=seen)

    last = cascade.later[-1]
    if read.complete:
        beliefs[-1] = last.assimilate(beliefs[-1], read)
    else:  # like the stages above, it must not bridge the gap
        beliefs[-1] = last.update(beliefs[-1], read).belief
    return replace(belief, settled=state_after(step, tuple(beliefs)), paths=tuple(paths))
