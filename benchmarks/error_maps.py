"""Whether each filter's map of its error is right, in the gaps between tracers and in the crowds.

    python -m benchmarks.error_maps [tracers ...]

It prints the table of docs/filters.md. The tracers are counted at each point with a Gaussian
weight, and the points are ranked by that count at each time. Cost is in processor time, as a ratio
to the same filter with an even spread.
"""

import copy
import math
import statistics
import sys
import time

import torch
from torch import Tensor

import cgfilter as cg
from cgfilter.evaluation.views import FieldView
from cgfilter.flows.tracers import wrap
from cgfilter.qg.error_map import EvenSpread

FILTERS = ("one_step", "multi_step", "constant_covariance", "nonlinear")
WIDTH = 0.25  # of the Gaussian weight
SKIPPED = 0.2  # of the record, for the filter to forget its prior
SEED = 1  # of the tracers: not those that the constants were chosen with
MAP_EVERY = 40  # steps, as in the command's default run
TIMED_STEPS = 200
TRIES = 5


def tracer_count(positions: Tensor, points: int, width: float = WIDTH) -> Tensor:
    """The weighted count on the grid (y, x), for positions (x 0, y 0, x 1, ...)."""
    axis = torch.arange(points) * (2 * math.pi / points) - math.pi
    distances = wrap(positions.view(-1, 2).T[..., None] - axis)
    along_x, along_y = torch.exp(-distances.square() / (2 * width**2))
    return along_y.T @ along_x


def mapped_run(twin: cg.Twin, method: cg.Filter, steps: int) -> list[tuple[int, Tensor, Tensor]]:
    """The index, the mean and the map of the upper layer's spread, at every so many `steps`."""
    view, maps = FieldView(twin.modes, twin.flow.layers), []

    def draw(estimate: cg.Estimate) -> None:
        if estimate.index % MAP_EVERY == 0:
            maps.append((estimate.index, estimate.mean, view.deviation(estimate.distribution)[0]))

    observations, prior = twin.observations[: steps + 1], twin.calibration.climatology()
    with torch.inference_mode():
        method.run(observations, prior, every=steps, callback=draw)
    return maps


def cost(twin: cg.Twin, method: cg.Filter, other: cg.Filter) -> float:
    """The time of a run with its maps over that of `other`: the median of tries taken in turn."""

    def seconds(one: cg.Filter) -> float:
        began = time.process_time()
        mapped_run(twin, one, TIMED_STEPS)
        return time.process_time() - began

    return statistics.median(seconds(method) / seconds(other) for _ in range(TRIES))


def spread_over_error(twin: cg.Twin, method: cg.Filter) -> Tensor:
    """The upper layer's in the emptiest tenth, everywhere, and in the fullest tenth."""
    view, steps = FieldView(twin.modes, twin.flow.layers), len(twin.observations) - 1
    sums = torch.zeros(2, 3)
    for index, mean, spread in mapped_run(twin, method, steps):
        if index >= SKIPPED * steps:
            error = view.render(mean - twin.truth[index])[0]
            order = tracer_count(twin.observations.values[index], view.points).flatten().argsort()
            squares = torch.stack([spread, error]).flatten(1)[:, order].square()
            emptiest, *_, fullest = squares.tensor_split(10, -1)
            sums += torch.stack([part.sum(-1) for part in (emptiest, squares, fullest)], -1)
    return (sums[0] / sums[1]).sqrt()


def with_even_spread(method: cg.Filter) -> cg.Filter:
    """A copy of one of `FILTERS` as `numerics.local_spread=false` gives it."""
    method = copy.deepcopy(method)
    inner = getattr(method, "method", method)
    getattr(inner, "first", inner).model.error_map = EvenSpread()
    return method


def main(counts: list[int]) -> None:
    """Print a row for each number of tracers and each filter."""
    torch.set_num_threads(1)
    print("| Tracers | Filter | Emptiest tenth | Everywhere | Fullest tenth | Without | Cost |")
    print("|---" * 7 + "|")
    for count in counts:
        twin = cg.simulate_twin(count=count, seed=SEED)
        for name in FILTERS:
            method = twin.filter(name)
            plain = with_even_spread(method)
            gaps, _, crowds = spread_over_error(twin, plain)
            cells = [f"{ratio:.2f}" for ratio in spread_over_error(twin, method)]
            cells += [f"{gaps:.2f}, {crowds:.2f}", f"{cost(twin, method, plain):.2f}"]
            print(f"| {count} | `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or [256, 64])
