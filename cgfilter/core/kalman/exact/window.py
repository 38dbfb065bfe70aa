"""The smoother over a sliding window, at a cost for each time that does not grow with the window.

The steps back of `recursion.py`, z = offset + G z' + T w, compose into steps of the same form. Some
times serve as pivots, so that each window holds one. The steps before a pivot are composed from it
backward, those after it forward, and a window is then one more composition.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.kalman.exact.recursion import Filtered, Reversal, _lower_factor, smooth_back
from cgfilter.core.storable import storable

Indices = NDArray[np.intp]

_FEW_ENDS = 8  # up to which a compiled pass back from each is quicker than batched compositions


@storable("smoothing_window")
class SmoothingWindow(NamedTuple):
    """The filter's x = m + L z at consecutive times, and the steps back between them."""

    means: Tensor
    """(time + 1, batch, size)"""
    roots: Tensor
    """(time + 1, batch, size, size)"""
    offsets: Tensor
    gains: Tensor
    residual_roots: Tensor

    @property
    def reversal(self) -> Reversal:
        """The last three fields."""
        return Reversal(self.offsets, self.gains, self.residual_roots)

    def since(self, first: int) -> "SmoothingWindow":
        """A copy without the `first` times."""
        return SmoothingWindow(*(part[first:].clone() for part in self))

    def then(self, later: "SmoothingWindow") -> "SmoothingWindow":
        """Joined to a window that starts at its last time."""
        size = max(self.means.shape[-1], later.means.shape[-1])
        pairs = zip(self.widened(size), later.widened(size), strict=True)
        return SmoothingWindow(*(torch.cat([old[: len(self.gains)], new]) for old, new in pairs))

    def widened(self, size: int) -> "SmoothingWindow":
        """With displacements that are zero, and of whose part of z the data say nothing."""
        extra, pad = size - self.means.shape[-1], torch.nn.functional.pad
        if not extra:
            return self
        unknown = pad(self.means.new_ones(extra), (size - extra, 0)).diag_embed()
        wide = SmoothingWindow(*(pad(part, (0, extra) * (part.ndim - 2)) for part in self))
        return wide._replace(residual_roots=wide.residual_roots + unknown)

    def smoothed(self, ends: Indices) -> tuple[Tensor, Tensor]:
        """The mean and covariance of x at each time n, given the data up to the time `ends[n]`.

        The ends must not decrease, nor come before their own times.
        """
        distinct, firsts = np.unique(ends, return_index=True)
        if len(distinct) > _FEW_ENDS:
            offsets, gains, residual_roots = _spans(self.reversal, ends)
            means, roots = self.means[: len(ends)], self.roots[: len(ends)]
            spread = roots @ torch.cat([gains, residual_roots], -1)
            return means + linalg.matvec(roots, offsets), spread @ spread.mT
        groups = zip(firsts, [*firsts[1:], len(ends)], distinct, strict=True)
        means_of, covariances_of = zip(*(self._back_from(*group) for group in groups), strict=True)
        return torch.cat(means_of), torch.cat(covariances_of)

    def _back_from(self, first: int, stop: int, end: int) -> tuple[Tensor, Tensor]:
        """The moments at the times from `first` to before `stop`, given the data up to `end`."""
        means, roots = self.means[first : end + 1], self.roots[first : end + 1]
        mean, covariance = means[-1:], roots[-1:] @ roots[-1:].mT
        if first < end:
            unused = means[:0]
            filtered = Filtered(means, unused, unused, roots, unused, unused)
            reversal = Reversal(*(part[first:end] for part in self.reversal))
            eye = linalg.identity(roots).expand_as(roots[0])
            earlier = smooth_back(filtered, reversal, torch.zeros_like(means[0]), eye)
            mean, covariance = torch.cat([earlier[0], mean]), torch.cat([earlier[1], covariance])
        return mean[: stop - first], covariance[: stop - first]


def _spans(steps: Reversal, ends: Indices) -> Reversal:
    """For each time n, the step back to it from `ends[n]`."""
    times, starts = np.arange(len(ends)), [0]
    while ends[starts[-1]] + 1 < len(ends):
        starts.append(int(ends[starts[-1]]) + 1)
    pivots = ends[starts]
    block = np.searchsorted(starts, times, side="right") - 1  # the pivot that serves each time
    before = _outward(steps, pivots, block, pivots[block] - times, backward=True)
    after = _outward(steps, pivots, block, ends - pivots[block], backward=False)
    return _composed(before, after)


def _outward(
    steps: Reversal, pivots: Indices, block: Indices, lengths: Indices, *, backward: bool
) -> Reversal:
    """For each n, the composition of the `lengths[n]` steps on one side of `pivots[block[n]]`."""
    reach = np.zeros_like(pivots)
    np.maximum.at(reach, block, lengths)
    order = np.argsort(-reach, kind="stable")  # so the pivots that go on are always the first
    pivots, reach = pivots[order], reach[order]
    zero = steps.gains.new_zeros((len(pivots), *steps.gains.shape[1:]))
    rounds = [Reversal(zero[..., 0], zero + linalg.identity(zero), zero)]
    for length in range(1, reach[0] + 1):
        going = pivots[reach >= length]
        so_far = _rows(rounds[-1], slice(len(going)))
        if backward:
            rounds.append(_composed(_rows(steps, going - length), so_far))
        else:
            rounds.append(_composed(so_far, _rows(steps, going + length - 1)))
    firsts = np.cumsum([0, *(len(one.gains) for one in rounds)])
    table = Reversal(*map(torch.cat, zip(*rounds, strict=True)))
    return _rows(table, firsts[lengths] + np.argsort(order)[block])


def _rows(steps: Reversal, rows: Indices | slice) -> Reversal:
    return Reversal(*(part[rows] for part in steps))


def _composed(earlier: Reversal, later: Reversal) -> Reversal:
    """The step back over `later`, and then over `earlier`."""
    offsets = earlier.offsets + linalg.matvec(earlier.gains, later.offsets)
    noises = torch.cat([earlier.gains @ later.residual_roots, earlier.residual_roots], -1)
    return Reversal(offsets, earlier.gains @ later.gains, _lower_factor(noises))
