"""The box in which a layered model's tracers move, from its positions, period and velocity."""

import math
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.tensors import as_floating, cast, like
from cgfilter.models.layered import LayeredModel

_PROBES = 32  # points at which the velocity is compared
_MARGINS = 9  # places for a wall, from the outermost position to one spacing beyond it
_CLOSED = 0.1  # the flow across a wall is less than this share of that at the outermost position
_PERIODIC = 1e-2  # the share by which the velocity may differ from that a period away


class Domain(NamedTuple):
    """A box that is periodic or has walls."""

    corner: Tensor
    """Its lowest coordinates, (dimensions,)."""
    extent: Tensor
    """Its sides, (dimensions,)."""
    periodic: bool


def domain_of(model: LayeredModel) -> Domain:
    """Periodic if `model` has a period or no positions; or else with walls around its positions."""
    given = model.positions()
    if given is None:
        # With no period either, the domain is that of `Tracers`: a 2 pi square.
        extent = _sides(model.period or 2 * math.pi, 2)
        if model.period is None:
            _require_periodic(model, extent)
        return Domain(-extent / 2, extent, True)
    positions = as_floating(given).double().cpu()
    positions = positions.reshape(len(positions), -1)
    if model.period is not None:
        return Domain(positions.amin(0), _sides(model.period, positions.shape[1]), True)
    axes = range(positions.shape[1])
    low, high = (
        torch.stack([_wall(model, positions, n, up) for n in axes]) for up in (False, True)
    )
    return Domain(low, high - low, False)


def _sides(period: object, dimensions: int) -> Tensor:
    sides = torch.tensor(period, dtype=torch.float64, device="cpu")
    return sides.repeat(dimensions) if sides.ndim == 0 else sides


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
            velocity = model.velocity(state[None], like(points, state).flatten(0, -2)[None])
            if bool(velocity.any()):
                return velocity.reshape(points.shape).double().cpu()
    return None
