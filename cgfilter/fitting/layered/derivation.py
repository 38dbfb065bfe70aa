"""All that the conditional Gaussian filters of a layered model take from its history."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.storable import storable
from cgfilter.core.tensors import to_real
from cgfilter.filters.layered.sensors import Sensor
from cgfilter.fitting.layered.sensors import is_direct, tracer_sensor, value_sensor
from cgfilter.models.derived.basis import Basis
from cgfilter.models.derived.conditional import ConditionalModel
from cgfilter.models.derived.history import History
from cgfilter.models.derived.linear import LinearModel
from cgfilter.models.derived.statistics import memory
from cgfilter.models.layered import LayeredModel, Stepper, layer_slices
from cgfilter.models.observing import Observer, ValueObserver, simulate_observations

LARGEST_LAYER = 3072  # real variables: the cost of a layer's patterns grows as their cube
_FEWEST_STATES = 100
_FEWEST_MEMORIES = 8  # any stretch of a random walk seems to be about six memories long
_LEAST_RESOLVED = 0.5  # of a layer's variance
_MEMORY_NUMBERS = 2**22  # of a layer's history that its memory is measured on


@storable("layered_derivation")
@dataclass(frozen=True, eq=False)
class Derivation:
    """The first step's model, and a stretch that it was not fitted to, to try filters on."""

    linear: LinearModel
    sensor: Sensor
    memories: tuple[int, ...]
    """The steps for which each layer remembers."""
    exact_top: bool
    times: Tensor
    truth: Tensor
    values: Tensor
    """What was seen of `truth`."""


def is_small(layer_sizes: Sequence[int], state: Tensor) -> bool:
    """Whether each layer of states like this one can have a dense covariance."""
    return max(layer_sizes) * (2 if state.is_complex() else 1) <= LARGEST_LAYER


def require_small(layer_sizes: Sequence[int], state: Tensor) -> None:
    """Refuse a model that is not."""
    if not is_small(layer_sizes, state):
        raise InputError(
            f"The model is too large for this filter: a layer has {max(layer_sizes)} entries, and "
            f"the limit is {LARGEST_LAYER} real variables. Use the ensemble filter."
        )


def derive(
    model: LayeredModel, history: History, observer: Observer, rank: int, count: int, every: int
) -> Derivation:
    """With at most `rank` coordinates for a layer, and `count` tracers or values `every` steps."""
    memories = _checked_memories(model, history)
    states, trial, dt = history.segments[0], history.trial.clone(), history.dt
    sizes = [layer.stop - layer.start for layer in layer_slices(model)]
    exact_top = (
        isinstance(observer, ValueObserver)
        and is_direct(observer, trial)
        and observer(trial).shape[1] >= sizes[0]
        and not bool(observer.error.flatten()[: sizes[0]].any())
    )
    basis = Basis.of(states.flatten(0, 1), sizes, rank, exact_top)
    _require_resolved(model, basis)
    z, step = basis.project(states - basis.mean), Stepper(model)
    unseen = basis.project(trial - basis.mean)
    linear = LinearModel.fit(basis, z, unseen, lambda state: step(state, history.start, dt))
    indices = torch.arange(history.trial_start, len(history.states), device="cpu")
    times = history.start + dt * indices.double()
    values = simulate_observations(model, trial, times, observe=observer, count=count).values
    values[torch.arange(len(values), device=values.device) % every != 0] = torch.nan
    sensor: Sensor
    if isinstance(observer, ValueObserver):
        sensor = value_sensor(observer, basis, states, z)
    else:
        sensor = tracer_sensor(observer, basis, trial, dt)
    return Derivation(linear, sensor, memories, exact_top, times, trial, values)


def derive_later(
    model: LayeredModel, history: History, first: Derivation
) -> tuple[ConditionalModel, ...]:
    """The model of each later step."""
    basis, (states, times) = first.linear.basis, history.segments
    paths = basis.project(states - basis.mean), times
    return tuple(
        ConditionalModel.fit(model, first.linear, paths, history.dt, given, first.exact_top)
        for given in range(1, len(basis.patterns))
    )


def _checked_memories(model: LayeredModel, history: History) -> tuple[int, ...]:
    """Each layer's memory in steps, once the history is known to span enough of them."""
    steps, runs = history.states.shape[:2]
    memories = []
    for number, layer in enumerate(layer_slices(model), 1):
        states = history.states[..., layer]
        if bool((states == states[:1]).all()):
            raise InputError(
                f"Layer {number} never changes in the history, so there is nothing to calibrate. "
                "Start the history away from rest, or give the model some noise."
            )
        series = to_real(states[..., :: -(-states.numel() // _MEMORY_NUMBERS)]).double()
        memories.append(memory(series - series.mean((0, 1))))
    needed = max(_FEWEST_STATES, _FEWEST_MEMORIES * max(memories))
    if steps * runs < needed or len(history.trial) < _FEWEST_STATES // 4:
        raise InputError(
            f"The history is too short for this filter: it has {steps} times, and a layer "
            f"remembers for at least {max(memories)}. Simulate {4 * needed} steps or more, "
            "and give them as (time, run, size)."
        )
    return tuple(memories)


def _require_resolved(model: LayeredModel, basis: Basis) -> None:
    for number, (rows, own) in enumerate(zip(basis.patterns, basis.entries, strict=True), 1):
        kept = float(rows.square().sum())
        if (share := kept / (kept + float(basis.remainder[own].sum()))) < _LEAST_RESOLVED:
            raise InputError(
                f"{type(model).__name__} is too large for this filter: {len(rows)} patterns hold "
                f"only {share:.0%} of the variance of layer {number}. Use the ensemble filter, or "
                "calibrate with a larger rank."
            )
