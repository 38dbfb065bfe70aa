"""Where a layered model's entries are, and the box in which its tracers move."""

import math
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.tensors import as_floating, cast, like
from cgfilter.models.layered import LayeredModel, layer_slices

_PROBES = 32  # points at which the velocity is compared
_MARGINS = 9  # places for a wall, from the outermost position to one spacing beyond it
_CLOSED = 0.1  # the flow across a wall is less than this share of that at the outermost position
_PERIODIC = 1e-2  # the share by which the velocity may differ from that a period away


class Domain(NamedTuple):
    """A box that is periodic or has walls, or is a channel with both."""

    corner: Tensor
    """Its lowest coordinates, (dimensions,)."""
    extent: Tensor
    """Its sides, (dimensions,)."""
    walled: Tensor
    """Whether each dimension has walls, (dimensions,). The others wrap."""


def positions_of(model: LayeredModel, size: int) -> Tensor | None:
    """The model's own, (size, dimensions) in float64 on the host, if it has any."""
    given = model.positions() if callable(model.positions) else model.positions
    if given is None:
        return None
    positions = as_floating(given, double=True).detach().to("cpu", torch.float64)
    positions = positions[:, None] if positions.ndim == 1 else positions
    if positions.ndim != 2 or len(positions) != size or not bool(positions.isfinite().all()):
        raise InputError(
            f"{type(model).__name__}.positions must give finite numbers of shape ({size}, "
            f"dimensions), a row for each entry of the state; not {tuple(positions.shape)}."
        )
    return positions


def periods_of(model: LayeredModel, dimensions: int) -> tuple[float, ...]:
    """The length over which each coordinate wraps; infinite if it does not."""
    given = np.ravel(np.array(model.period, dtype=object))
    lengths = [math.inf if length is None else float(length) for length in given]
    if len(lengths) not in (1, dimensions) or not all(length > 0 for length in lengths):
        raise InputError(
            f"period must be a positive length, or one for each of the {dimensions} dimensions; "
            f"not {model.period!r}."
        )
    return tuple(lengths * (dimensions // len(lengths)))


def domain_of(model: LayeredModel) -> Domain:
    """Periodic where `model` has a period or no positions; elsewhere with walls around those."""
    positions = positions_of(model, layer_slices(model)[-1].stop)
    if positions is None:
        return _periodic_domain(model)
    periods = periods_of(model, positions.shape[1])
    corner = positions.amin(0)
    extent = corner.new_tensor(periods)
    walled = extent.isinf()
    for axis in walled.nonzero().flatten().tolist():
        corner[axis] = _wall(model, positions, axis, upper=False)
        extent[axis] = _wall(model, positions, axis, upper=True) - corner[axis]
    return Domain(corner, extent, walled)


def _periodic_domain(model: LayeredModel) -> Domain:
    """About the origin. Without a period it is that of `Tracers`: a 2 pi square."""
    listed = np.ndim(np.array(model.period, dtype=object)) > 0
    periods = periods_of(model, len(model.period) if listed else 2)  # type: ignore[arg-type]
    extent = torch.tensor(periods, dtype=torch.float64, device="cpu")
    if model.period is None:
        _require_periodic(model, extent.fill_(2 * math.pi))
    elif bool(extent.isinf().any()):
        raise InputError(f"Tracers between walls need {type(model).__name__} to have positions().")
    return Domain(-extent / 2, extent, extent.isinf())


def _wall(model: LayeredModel, positions: Tensor, axis: int, upper: bool) -> Tensor:
    """The coordinate of the lower or upper wall along `axis`.

    A grid may hold its walls, or end half a cell or a whole one short of them. So the wall is
    where no flow crosses, within one spacing; failing that, at the outermost position.
    """
    levels = positions[:, axis].unique()
    levels = levels.flip(0) if upper else levels
    if len(levels) < 2:
        return levels[0]
    margins = torch.linspace(0, 1, _MARGINS, dtype=torch.float64, device="cpu")
    places = levels[0] + margins * (levels[0] - levels[1])
    points = _scattered(positions.amin(0), positions.amax(0)).repeat(_MARGINS, 1, 1)
    points[..., axis] = places[:, None]
    velocity = _some_velocity(model, points)
    if velocity is None:
        return levels[0]
    crossing = velocity[..., axis].norm(dim=-1).nan_to_num(math.inf)
    return places[crossing.argmin()] if crossing.min() < _CLOSED * crossing[0] else levels[0]


def _require_periodic(model: LayeredModel, extent: Tensor) -> None:
    """Refuse a velocity that differs between opposite sides of the box about the origin."""
    points = _scattered(-extent / 2, extent / 2).repeat(2, len(extent), 1, 1)
    for axis, side in enumerate(extent):
        points[0, axis, :, axis], points[1, axis, :, axis] = -side / 2, side / 2
    inside = _some_velocity(model, points[0] / 2)
    edges = _some_velocity(model, points)
    if inside is None or edges is None:
        return
    if (edges[0] - edges[1]).norm() > _PERIODIC * inside.norm():
        raise InputError(
            f"Tracers need the domain of {type(model).__name__}, whose velocity does not have the "
            "default period of 2 pi. Set its period, or for walls write positions()."
        )


def _scattered(low: Tensor, high: Tensor) -> Tensor:
    """Always the same points between two corners, (point, dimensions)."""
    generator = torch.Generator().manual_seed(0)
    shares = torch.rand(_PROBES, len(low), generator=generator, dtype=torch.float64, device="cpu")
    return low + shares * (high - low)


@torch.no_grad()
def _some_velocity(model: LayeredModel, points: Tensor) -> Tensor | None:
    """At `points` (..., dimensions) in some moving state; None if the model cannot give it there.

    No history is at hand, so the precision that the model's own tensors need is found by trial.
    """
    generator = torch.Generator().manual_seed(0)
    starts = (model.initial_state, lambda random: LayeredModel.initial_state(model, random))
    for start, precision in product(starts, (torch.float64, torch.float32)):
        with suppress(RuntimeError, ValueError, IndexError, TypeError):
            state = as_floating(start(generator))
            state = cast(state, state.device, precision)
            places = like(points, state).flatten(0, -2)
            velocity = as_floating(model.velocity(state[None], places[None]))
            if bool(velocity.any()):
                return velocity.reshape(points.shape).double().cpu()
    return None
