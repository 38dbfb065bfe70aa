"""The flow of a layered model in modes, as maps that its `velocity` gives."""

import torch
import xarray as xr
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.tensors import like
from cgfilter.flows.tracers import Tracers
from cgfilter.models.domain import positions_of
from cgfilter.models.layered import LayeredModel, overrides
from cgfilter.models.observing import TracerObserver, as_observer

_POINTS = 64  # along each side of a map


def velocity_maps(model: LayeredModel, truth: Tensor, estimate: Tensor) -> xr.Dataset | None:
    """The velocity of two states on a grid over the domain of the model's tracers.

    `velocity` is the top layer's. Where all layers have one size they are taken to share their
    modes, as in the ensemble's localisation, so each is drawn by putting it on top.

    Args:
        model: The model.
        truth: A state, (size,).
        estimate: Another, (size,).

    Returns:
        `truth` and `estimate` on (layer, y, x, component). None if the model has no velocity in
        a plane, or has `positions`, which give maps of the state itself.
    """
    if not overrides(model, "velocity") or positions_of(model, len(truth)) is not None:
        return None
    try:
        return _maps(model, truth, estimate)
    except (InputError, RuntimeError, IndexError):
        # A run without tracers has never called `velocity`, and must not be lost to a picture.
        return None


def _maps(model: LayeredModel, truth: Tensor, estimate: Tensor) -> xr.Dataset | None:
    observer = as_observer(model, Tracers(), None)
    assert isinstance(observer, TracerObserver)
    if len(observer.extent) != 2:
        return None
    centres = (torch.arange(_POINTS, dtype=torch.float64, device="cpu") + 0.5) / _POINTS
    x, y = observer.corner[:, None] + observer.extent[:, None] * centres
    places = like(torch.cartesian_prod(y, x).flip(-1).flatten(), truth)
    sizes = [int(size) for size in model.layer_sizes]
    drawn = len(sizes) if len(set(sizes)) == 1 else 1

    def maps(state: Tensor) -> tuple[tuple[str, ...], object]:
        on_top = (state.roll(-layer * sizes[0]) for layer in range(drawn))
        velocity = torch.stack([observer.velocity(one, places) for one in on_top])
        grid = velocity.unflatten(-1, (_POINTS, _POINTS, 2))
        return ("layer", "y", "x", "component"), grid.numpy(force=True)

    fields = {"truth": maps(truth), "estimate": maps(estimate)}
    return xr.Dataset(fields, {"x": x.numpy(), "y": y.numpy()}, {"layers": len(sizes)})
