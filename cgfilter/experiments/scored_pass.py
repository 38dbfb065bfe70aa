"""One pass of a filter over a record, scored as it goes and checkpointed against a crash."""

import time
import zlib
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import torch

from cgfilter.config.filter import FilterSettings
from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError
from cgfilter.core.filter import Filter, FilterState
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.linalg.composites import Independent
from cgfilter.core.posterior import Estimate
from cgfilter.core.storable import from_tree, to_tree
from cgfilter.core.tensors import derive_seed
from cgfilter.evaluation.scores import Scorer
from cgfilter.experiments.problems.problem import Problem
from cgfilter.experiments.problems.records import Record, SimulatedRecord
from cgfilter.experiments.threads import threads_for
from cgfilter.io.console import progress_bar, say
from cgfilter.io.store.archive import read_archive, write_archive
from cgfilter.qg.truth import CHUNK

_FEED_SECONDS = 1.0  # a slow filter is fed fewer steps at a time, to reach its checkpoints


@dataclass
class Pass:
    """The scores of a filter, and the seconds that it and they took."""

    scorer: Scorer
    seconds: float = 0.0


def assimilate(
    method: Filter,
    problem: Problem,
    settings: Settings,
    label: str,
    checkpoint: Path | None = None,
) -> Pass:
    """Run `method`, from `checkpoint` if that exists. The result is the same either way."""
    record = problem.record
    scorer = Scorer(
        problem.view, record.steps, settings.scores.skip, problem.climatology.mean, record.reference
    )
    result, shipped = Pass(scorer), FilterSettings.of(settings.filter).shipped
    state = _restore(checkpoint, result, record, settings.torch_device()) if checkpoint else None
    first = record.observations(0)
    with (
        progress_bar(f"Assimilate ({label})", record.steps + 1, scorer.count) as advance,
        torch.inference_mode()
        if problem.built_in and shipped
        else torch.no_grad(),  # a sixth faster
        ExitStack() as stack,
    ):

        def emit(estimate: Estimate) -> None:
            scorer(_with_known(estimate, problem) if problem.known else estimate)
            advance(1)

        began = saved = time.perf_counter()
        if state is None:
            generator = torch.Generator().manual_seed(derive_seed("filter", settings.seed))
            state = method.start(
                float(first.times[0]), first.values[0], problem.prior(settings.initial), generator
            )
            for estimate in state.estimates:
                emit(estimate)
        law = method.distribution(state.belief).components
        stack.enter_context(threads_for(sum(t.numel() for t in (law.mean, *law.matrix.tensors()))))
        stride = 1
        while scorer.count <= record.steps:
            if state.index < record.steps:
                done = state.index % CHUNK
                piece = record.observations(state.index - done)
                state = method.feed(state, piece[done + 1 : done + 1 + stride], emit)
            else:
                state = method.finish(state, emit)
            if state.index % CHUNK == 0 or scorer.count > record.steps:
                scorer.flush()
            now = time.perf_counter()
            stride = min(2 * stride, CHUNK) if now - began < _FEED_SECONDS else -(-stride // 2)
            result.seconds, began = result.seconds + now - began, now
            due = now - saved >= settings.checkpoint_seconds or scorer.count > record.steps
            # Only between the scorer's batches, whose sizes decide the last digit of a score.
            if checkpoint and due and not scorer.waiting:
                _save(checkpoint, result, record, state)
                began = saved = time.perf_counter()
    return result


def _with_known(estimate: Estimate, problem: Problem) -> Estimate:
    """The estimate of the whole state, with the observed part certain."""
    truth, rest = problem.record.reference(estimate.index, 1).truth, estimate.distribution
    assert truth is not None and isinstance(rest, Gaussian)
    top = Gaussian.diagonal(truth[0, : problem.known].to(rest.mean.dtype), 0.0)
    whole = Gaussian(torch.cat([top.mean, rest.mean]), Independent((top.matrix, rest.matrix)))
    return Estimate(estimate.index, estimate.time, whole)


def _fingerprint(record: Record, index: int) -> int:
    """A checksum of the observations that a filter at `index` is to go on with.

    A simulation is too long to read again, but a change in it would show in every later piece.
    """
    starts = range(0, record.steps, CHUNK)
    if isinstance(record, SimulatedRecord):
        starts = starts[min(index, record.steps - 1) // CHUNK :][:1]
    checksum = record.steps
    for first in starts:
        piece = record.observations(first)
        for values in (piece.times, piece.values.nan_to_num()):
            checksum = zlib.crc32(values.numpy(force=True).tobytes(), checksum)
    return checksum


def _save(path: Path, result: Pass, record: Record, state: FilterState) -> None:
    scorer = result.scorer
    tree = {"state": to_tree(state), "tallies": scorer.tallies, "count": scorer.count}
    tree |= {"seconds": result.seconds, "record": _fingerprint(record, state.index)}
    write_archive(path, "checkpoint", tree)


def _restore(path: Path, result: Pass, record: Record, device: torch.device) -> FilterState | None:
    if not path.exists():
        return None
    try:
        tree = read_archive(path, "checkpoint", device)
    except InputError as error:
        say(f"{error} Starting this pass again.")
        return None
    state: FilterState = from_tree(tree["state"])
    if tree.get("record") not in (None, _fingerprint(record, state.index)):
        raise InputError(
            f"The observations have changed since {path} was written. Put the old ones back, or "
            "delete that file to assimilate the new ones from the start."
        )
    result.scorer.tallies = {name: values.cpu() for name, values in tree["tallies"].items()}
    result.scorer.count, result.seconds = tree["count"], tree["seconds"]
    return state
