"""The smoother and its paths, back through the filter's passes over the parts of a record.

What goes back is the standardised state z of `recursion.py`.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.exact.layout import as_gaussians, as_states
from cgfilter.core.kalman.exact.recursion import (
    FactoredGaussian,
    Filtered,
    Reversal,
    sample_back,
    smooth_back,
)
from cgfilter.core.posterior import Estimate
from cgfilter.core.recorder import estimates
from cgfilter.core.tensors import normal, seeded

_NOISE_NUMBERS = 2**15  # that are drawn from one seed


class Smoothed(NamedTuple):
    """Some consecutive times, from that with the index `first`. Time is the first axis."""

    first: int
    times: Tensor
    gaussians: Gaussian | None
    paths: Tensor
    """(time, count, *batch, hidden)"""


class Pass(NamedTuple):
    """What `run_reversibly` gave for the steps between these `times`."""

    times: Tensor
    filtered: Filtered
    reversal: Reversal


def walk(
    passes: Iterator[Pass], index: int, hidden: Tensor, smooth: bool, count: int, seed: int
) -> Iterator[Smoothed]:
    """Estimates and `count` paths of states like `hidden`: at the last time, then over each pass.

    The `passes` come last first, and end at the time with this `index`.
    """
    newest = next(passes)
    last = newest.filtered.final
    z_mean = torch.zeros_like(last.mean)
    z_root = linalg.identity(last.root).expand_as(last.root)
    z_paths = _noise(seed, count, index, 1, last.mean)[0]
    paths = _coloured(last.mean[None], last.root[None], z_paths[None], hidden)
    final = as_gaussians(last.mean[None], last.covariance[None], hidden)
    yield Smoothed(index, newest.times[-1:], final, paths)
    for times, filtered, reversal in chain([newest], passes):
        steps = len(times) - 1
        index -= steps
        z_mean, z_root, z_paths = _resized(z_mean, z_root, z_paths, filtered.final, (seed, index))
        gaussians = None
        if smooth:
            means, covariances, z_mean, z_root = smooth_back(filtered, reversal, z_mean, z_root)
            gaussians = as_gaussians(means, covariances, hidden)
        drawn = _noise(seed, count, index, steps, z_mean)
        if count:
            drawn = sample_back(reversal, z_paths, drawn)
        z_paths = drawn[0]
        paths = _coloured(filtered.means[:-1], filtered.roots[:-1], drawn, hidden)
        yield Smoothed(index, times[:-1], gaussians, paths)


def one_by_one(parts: Iterable[Smoothed]) -> Iterator[tuple[Estimate | None, Tensor]]:
    """The estimate and the paths at each time of a `walk`, last first."""
    for first, times, gaussians, paths in parts:
        found = list(estimates(first, times, gaussians)) if gaussians else [None] * len(times)
        yield from zip(reversed(found), reversed(paths.unbind()), strict=True)


def _resized(
    mean: Tensor, root: Tensor, paths: Tensor, like: FactoredGaussian, seed: tuple[int, int]
) -> tuple[Tensor, Tensor, Tensor]:
    """For the chunk before, whose state may have displacements where this one has none.

    They are zero where the chunks meet, so the later data say nothing about their part of z.
    """
    size, pad = like.mean.shape[-1], torch.nn.functional.pad
    extra = size - mean.shape[-1]
    if extra <= 0:
        return mean[..., :size], root[..., :size, :size], paths[..., :size, :]
    unknown = pad(mean.new_ones(extra), (size - extra, 0)).diag_embed()
    draws = normal((len(mean), extra, paths.shape[-1]), mean, seeded(mean, "gap", *seed))
    return (
        pad(mean, (0, extra)),
        pad(root, (0, extra) * 2) + unknown,
        torch.cat([paths, draws], -2),
    )


def _noise(seed: int, count: int, first: int, times: int, state: Tensor) -> Tensor:
    """Standard normals (time, *state.shape, count) that depend only on `seed` and index."""
    shape = (*state.shape, count)
    if not count:
        return state.new_empty((times, *shape))
    block = max(1, _NOISE_NUMBERS // torch.Size(shape).numel())
    blocks = range(first // block, (first + times - 1) // block + 1)
    noise = [normal((block, *shape), state, seeded(state, seed, n)) for n in blocks]
    return torch.cat(noise)[first % block :][:times]


def _coloured(means: Tensor, roots: Tensor, z: Tensor, hidden: Tensor) -> Tensor:
    """x = m + L z for paths z (time, batch, size, count), as (time, count, *batch, hidden)."""
    return as_states((means[..., None] + roots @ z).movedim(-1, 1), hidden)
