"""What is seen of a layered model: values of a function of its state, or tracers on it."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, require_count
from cgfilter.core.observations import Observations
from cgfilter.core.simulation import time_grid
from cgfilter.core.tensors import ArrayLike, as_floating, from_real, like, normal, seeded, to_real
from cgfilter.models.domain import domain_of
from cgfilter.models.layered import LayeredModel, checked_state, layer_slices, overrides


@dataclass(frozen=True, eq=False)
class ValueObserver:
    """Sees function(state) + error * noise. A complex value has E|noise|^2 = 1."""

    function: Callable[[Tensor], ArrayLike]
    error: Tensor
    """A standard deviation, () or (observed,)."""

    def __call__(self, state: Tensor) -> Tensor:
        """The values without their errors, (*batch, observed), of a state (*batch, size)."""
        values = like(as_floating(self.function(state)), state)
        if values.ndim != state.ndim or values.shape[:-1] != state.shape[:-1]:
            raise InputError(
                f"observe gave shape {tuple(values.shape)} for states of shape "
                f"{tuple(state.shape)}. It must give (*batch, observed): index as state[..., :n]."
            )
        if self.error.numel() not in (1, values.shape[-1]):
            raise InputError(
                f"error has {self.error.numel()} entries, but {values.shape[-1]} values are seen."
            )
        return values


@dataclass(frozen=True, eq=False)
class TracerObserver:
    """Sees tracers, dx = velocity(state, x) dt + noise dW, laid out as (x 0, y 0, x 1, ...)."""

    model: LayeredModel
    noise: float
    position_error: float
    every: int
    """A twin experiment takes a fix at every `every`-th step."""
    corner: Tensor
    """The domain's lowest coordinates, (dimensions,)."""
    extent: Tensor
    """Its sides, (dimensions,)."""
    walled: Tensor
    """Whether each dimension has walls, (dimensions,). The others wrap."""

    @property
    def periodic(self) -> bool:
        """Whether any dimension wraps."""
        return not bool(self.walled.all())

    def velocity(self, state: Tensor, places: Tensor) -> Tensor:
        """At `places` (*batch, observed) in a state (*batch, size), laid out like the places."""
        batch = torch.broadcast_shapes(state.shape[:-1], places.shape[:-1])
        points = self._points(places).expand(*batch, -1, -1)
        velocity = as_floating(self.model.velocity(state.expand(*batch, -1), points))
        if velocity.shape != points.shape or velocity.is_complex():
            raise InputError(
                f"{type(self.model).__name__}.velocity must be real and shaped like the points, "
                f"{tuple(points.shape)}; not {velocity.dtype} of shape {tuple(velocity.shape)}."
            )
        return like(velocity, places).flatten(-2)

    def displacement(self, start: Tensor, end: Tensor) -> Tensor:
        """The shortest way from `start` to `end`, both (*batch, observed)."""
        leg, extent = self._points(end - start), like(self.extent, end)
        turns = (leg / extent).round().masked_fill(self.walled.to(leg.device), 0)
        return (leg - extent * turns).flatten(-2)

    def confined(self, places: Tensor) -> Tensor:
        """`places` (*batch, observed), wrapped into the domain or reflected at its walls."""
        corner, extent = like(self.corner, places), like(self.extent, places)
        offset = self._points(places) - corner
        inside = offset % extent
        if bool(self.walled.any()):
            reflected = extent - (offset % (2 * extent) - extent).abs()
            inside = torch.where(self.walled.to(offset.device), reflected, inside)
        return (corner + inside).flatten(-2)

    def scattered(self, count: int, state: Tensor, generator: torch.Generator) -> Tensor:
        """`count` places drawn evenly over the domain, for each of a batch of states."""
        shape = (*state.shape[:-1], count, len(self.extent))
        shares = torch.rand(shape, generator=generator, device=generator.device)
        return like(self.corner + shares.cpu() * self.extent, state).flatten(-2)

    def carried(self, places: Tensor, before: Tensor, after: Tensor, dt: float) -> Tensor:
        """`places` after Heun's step, without noise, between the states at the step's two ends."""
        first = self.velocity(before, places)
        second = self.velocity(after, self.confined(places + dt * first))
        return places + dt * (first + second) / 2

    def _points(self, places: Tensor) -> Tensor:
        if places.shape[-1] % len(self.extent):
            raise InputError(
                f"Each tracer has {len(self.extent)} coordinates, so {places.shape[-1]} values "
                "cannot be their positions."
            )
        return places.unflatten(-1, (-1, len(self.extent)))


@runtime_checkable
class TracerKind(Protocol):
    """What is read of `Tracers`, whose package this one may not import."""

    @property
    def noise(self) -> float | Tensor: ...
    @property
    def convention(self) -> str: ...
    @property
    def mean_flow(self) -> float: ...
    @property
    def position_error(self) -> float: ...
    @property
    def every(self) -> int: ...


Observer = ValueObserver | TracerObserver
Observe = Callable[[Tensor], ArrayLike] | TracerKind | Observer | None


def as_observer(model: LayeredModel, observe: Observe, error: ArrayLike | None) -> Observer:
    """What the arguments `observe` and `error` of `calibrate` stand for.

    `observe` is a function of the state, `Tracers`, an observer, or None for the top layer.
    """
    if isinstance(observe, Observer):
        return observe
    deviation = as_floating(0.0 if error is None else error, double=True)
    sound = not deviation.is_complex() and bool((deviation.isfinite() & (deviation >= 0)).all())
    if not sound or deviation.ndim > 1:
        raise InputError("error is a standard deviation, or one for each value: 0 or positive.")
    if isinstance(observe, TracerKind):
        return _tracer_observer(model, observe, deviation)
    if observe is None:
        top = layer_slices(model)[0]
        return ValueObserver(lambda state: state[..., top], deviation)
    if not callable(observe):
        raise InputError(f"observe must be a function of the state, or Tracers; not {observe!r}.")
    return ValueObserver(observe, deviation)


def _tracer_observer(model: LayeredModel, tracers: TracerKind, error: Tensor) -> TracerObserver:
    if not overrides(model, "velocity"):
        raise InputError(f"Tracers need {type(model).__name__} to have velocity(state, points).")
    if error.numel() > 1 or (error and tracers.position_error not in (0, float(error))):
        raise InputError("Give the tracers' error once, as Tracers(position_error=).")
    if tracers.mean_flow or tracers.convention != "physical":
        warnings.warn(
            "Tracers follow the model's velocity alone. Put their mean_flow or convention there.",
            stacklevel=4,
        )
    position_error = tracers.position_error or float(error)
    return TracerObserver(
        model, float(tracers.noise), position_error, tracers.every, *domain_of(model)
    )


@torch.no_grad()
def simulate_observations(
    model: LayeredModel,
    truth: ArrayLike,
    times: ArrayLike,
    generator: torch.Generator | None = None,
    *,
    observe: Observe = None,
    error: ArrayLike | None = None,
    count: int = 64,
) -> Observations:
    """What would be seen of a simulated truth, for a twin experiment.

    Args:
        model: The model of the truth.
        truth: Its states, (time, *batch, size).
        times: Theirs, (time,).
        generator: For the errors and the tracers. Without one they come from a fixed seed.
        observe: A function of the state, or `Tracers`. By default the top layer.
        error: Each value's standard deviation.
        count: The number of tracers, which start evenly at random.

    Returns:
        The values or the tracers' positions at every time, with NaN between rare fixes.
    """
    observer, states = as_observer(model, observe, error), checked_state(model, truth, "The truth")
    clock = time_grid(times).times
    if states.ndim < 2 or len(states) != len(clock):
        raise InputError(f"The truth needs a state for each of the {len(clock)} times.")
    generator = generator or seeded(states, "observations")
    if isinstance(observer, ValueObserver):
        values = observer(states)
        noise = from_real(normal(to_real(values).shape, values, generator), values.is_complex())
        noise = noise / math.sqrt(2) if values.is_complex() else noise
        return Observations(times, values + like(observer.error, values) * noise)
    places = [observer.scattered(require_count("count", count), states[0], generator)]
    for dt, (before, after) in zip(clock.diff().tolist(), pairwise(states), strict=True):
        shake = observer.noise * math.sqrt(dt) * normal(places[-1].shape, states, generator)
        places.append(observer.confined(observer.carried(places[-1], before, after, dt) + shake))
    fixes = torch.stack(places)
    fixes = fixes + observer.position_error * normal(fixes.shape, fixes, generator)
    fixes[torch.arange(len(fixes)) % observer.every != 0] = torch.nan
    return Observations(times, fixes)
