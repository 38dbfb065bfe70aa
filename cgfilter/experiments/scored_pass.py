"""One pass of a filter over a record, scored as it goes and checkpointed against a crash."""

import math
import time
from contextlib import ExitStack
from dataclasses import dataclass

import torch

from cgfilter.config.filter import FilterSettings
from cgfilter.config.settings import Settings
from cgfilter.core.filter import Filter, FilterState
from cgfilter.core.gaussian import Gaussian, GaussianMixture
from cgfilter.core.linalg.composites import Independent, join
from cgfilter.core.posterior import Estimate
from cgfilter.core.storable import from_tree, to_tree
from cgfilter.core.tensors import derive_seed
from cgfilter.evaluation.scores import Scorer
from cgfilter.experiments.problems.problem import Task
from cgfilter.experiments.problems.records import PiecewiseRecord, SimulatedRecord
from cgfilter.experiments.threads import threads_for
from cgfilter.experiments.user_inputs import edited_after
from cgfilter.io.console import progress_bar
from cgfilter.io.store.checkpoint import Checkpoint, checksum, set_aside
from cgfilter.qg.truth import CHUNK

_FEED_SECONDS = 1.0  # a slow filter is fed fewer steps at a time, to reach its checkpoints


@dataclass
class ScoredPass:
    """The scores of a filter, and the seconds that it and they took."""

    scorer: Scorer
    seconds: float = 0.0


def assimilate(
    method: Filter,
    problem: Task,
    settings: Settings,
    label: str,
    checkpoint: Checkpoint | None = None,
) -> ScoredPass:
    """Run a filter over a problem's record, and score it.

    Args:
        method: The filter.
        problem: Its record and prior, and what it is scored against.
        settings: The run's.
        label: Names the filter in the progress bar.
        checkpoint: Where to save the pass as it goes. If that exists the pass goes on from it, and
            has the same result as one that never stopped.
    """
    record = problem.record
    scorer = Scorer(
        problem.view, record.steps, settings.scores.skip, problem.climatology.mean, record.reference
    )
    result, shipped = ScoredPass(scorer), FilterSettings.of(settings.filter).shipped
    state = None
    if checkpoint is not None:
        state = _restore(checkpoint, result, record, settings)
        checkpoint = checkpoint.every(settings.checkpoint_seconds, time.perf_counter)
    first = record.observations(0)
    # Inference mode is a sixth faster, but a user's model or filter may need autograd.
    without_gradients = torch.inference_mode if problem.built_in and shipped else torch.no_grad
    with (
        progress_bar(f"Assimilate ({label})", record.steps + 1, scorer.count) as advance,
        without_gradients(),
        ExitStack() as stack,
    ):

        def emit(estimate: Estimate) -> None:
            scorer(_with_known(estimate, problem) if problem.known else estimate)
            advance(1)

        began = time.perf_counter()
        if state is None:
            generator = torch.Generator().manual_seed(derive_seed("filter", settings.seed))
            state = method.start(
                float(first.times[0]), first.values[0], problem.prior(settings.initial), generator
            )
            for estimate in state.estimates:
                emit(estimate)
        gaussians = method.distribution(state.belief).components
        size = sum(part.numel() for part in (gaussians.mean, *gaussians.matrix.tensors()))
        stack.enter_context(threads_for(size))
        stride = 1  # the steps that are fed at a time
        while scorer.count <= record.steps:
            if state.index < record.steps:
                done = state.index % CHUNK
                piece = record.observations(state.index - done)
                state = method.feed(state, piece[done + 1 : done + 1 + stride], emit)
            else:
                state = method.finish(state, emit)
            finished = scorer.count > record.steps
            if state.index % CHUNK == 0 or finished:
                scorer.flush()
            now = time.perf_counter()
            elapsed, began = now - began, now
            result.seconds += elapsed
            stride = min(2 * stride, CHUNK) if elapsed < _FEED_SECONDS else math.ceil(stride / 2)
            # Only between the scorer's batches, whose sizes decide the last digit of a score.
            if checkpoint and (checkpoint.due or finished) and not scorer.waiting:
                _save(checkpoint, result, record, state)
                began = time.perf_counter()
    return result


def _with_known(estimate: Estimate, problem: Task) -> Estimate:
    """The estimate of the whole state, with the observed part certain."""
    truth, rest = problem.record.reference(estimate.index, 1).truth, estimate.distribution
    assert truth is not None
    below = rest if isinstance(rest, Gaussian) else rest.components
    top = Gaussian.diagonal(truth[0, : problem.known].to(rest.mean.dtype), 0.0)
    whole = Gaussian(join([top.mean, below.mean]), Independent((top.matrix, below.matrix)))
    distribution = whole if below is rest else GaussianMixture(whole, rest.weights)
    return Estimate(estimate.index, estimate.time, distribution)


def _save(
    checkpoint: Checkpoint, result: ScoredPass, record: PiecewiseRecord, state: FilterState
) -> None:
    scorer = result.scorer
    tree = {"state": to_tree(state), "tallies": scorer.tallies, "count": scorer.count}
    if record.has_truth:
        subject = {"truth": _truth_checksum(record, state.index)}
    else:
        subject = {"record": _observation_checksum(record, state.index)}
    checkpoint.write({**tree, "seconds": result.seconds, **subject})


def _restore(
    checkpoint: Checkpoint, result: ScoredPass, record: PiecewiseRecord, settings: Settings
) -> FilterState | None:
    """The stored state, with its scores put into `result`; or None to start from the beginning."""
    if (tree := checkpoint.read(settings.torch_device())) is None:
        return None
    state: FilterState = from_tree(tree["state"])
    if "truth" in tree:
        same = tree["truth"] == _truth_checksum(record, state.index)
    else:
        same = tree.get("record") in (None, _observation_checksum(record, state.index))
    if not same:
        released = "truth" not in tree
        if not record.has_truth or (released and edited_after(settings, checkpoint.path)):
            raise checkpoint.changed()
        set_aside(checkpoint.path)
        return None
    result.scorer.tallies = {name: values.cpu() for name, values in tree["tallies"].items()}
    result.scorer.count, result.seconds = tree["count"], tree["seconds"]
    return state


def _piece_at(record: PiecewiseRecord, index: int) -> int:
    return min(index, record.steps - 1) // CHUNK * CHUNK


def _truth_checksum(record: PiecewiseRecord, index: int) -> int:
    """That of the truth around `index`. A change before it would show there too.

    The observations will not do: their noise is drawn anew, and differs between devices.
    """
    truth = record.piece(_piece_at(record, index)).truth
    assert truth is not None
    return checksum(truth)


def _observation_checksum(record: PiecewiseRecord, index: int) -> int:
    """That of a file's observations. Formats 1 and 2 took it of a twin's too, around `index`."""
    simulated = isinstance(record, SimulatedRecord)
    total = record.steps
    for first in [_piece_at(record, index)] if simulated else range(0, record.steps, CHUNK):
        piece = record.observations(first)
        total = checksum(piece.times, piece.values, start=total)
    return total
