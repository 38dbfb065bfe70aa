"""A layered model, given by its right-hand side alone."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.errors import InputError, NumericalError
from cgfilter.core.noise import FullNoise, Noise, amplitudes
from cgfilter.core.simulation import time_grid
from cgfilter.core.tensors import ArrayLike, as_floating, from_real, like, normal, seeded, to_real

_STEPS_BETWEEN_CHECKS = 64  # each check for a blow-up waits for the device
_ROUNDING_ULPS = 16
_TOLERATED_LEAK = 1e-3  # of a step's change: an adaptive solver couples a batch by its tolerance

Sampler = Callable[[tuple[int, ...], Tensor, torch.Generator], Tensor]
"""Called like `normal`."""


class LayeredModel:
    """A nonlinear system of layers, d(state) = drift(state, t) dt + noise(state, t) dW.

    A state is the layers side by side, top first: real or complex, (*batch, size). A subclass
    sets `layer_sizes` and writes `drift`, or `step` alone. All the rest is optional. It need not
    call `super().__init__()`, and may be a `torch.nn.Module` too. `calibrate` derives the filters.
    """

    layer_sizes: Sequence[int]
    """The number of entries of each layer, top first."""
    period: float | Sequence[float | None] | None = None
    """The length over which `positions` and tracers wrap: one, or one for each dimension.

    A channel has None for the dimension with walls.
    """
    time_step: float | None = None
    """A step at which `step` is accurate. The command takes it unless it is given another."""

    def drift(self, state: Tensor, t: Tensor) -> Tensor:
        """The whole nonlinear right-hand side.

        Args:
            state: (*batch, size).
            t: The time, a scalar tensor.

        Returns:
            The rate of change, (*batch, size).
        """
        raise InputError(f"{type(self).__name__} needs a method drift(state, t), or step.")

    def noise(self, state: Tensor, t: Tensor) -> Noise | None:
        """The amplitude of the noise; none by default. Complex noise has E|dW|^2 = dt.

        Args:
            state: (*batch, size).
            t: The time, a scalar tensor.

        Returns:
            A number, an amplitude for each entry (*batch, size), a `FullNoise`, or None.
        """
        return None

    def step(self, state: Tensor, t: Tensor, dt: float) -> Tensor:
        """The state `dt` later, without the noise; by default the classical Runge-Kutta step.

        A subclass's own may be written in NumPy, or call another program. It then gets arrays.
        If it is written for a single state, it gets those of a batch one by one.

        Args:
            state: (*batch, size).
            t: The time at the start, a scalar tensor.
            dt: The length of the step.

        Returns:
            (*batch, size).
        """
        middle = t + dt / 2
        first = checked_drift(self, state, t)
        second = self.drift(state.add(first, alpha=dt / 2), middle)
        third = self.drift(state.add(second, alpha=dt / 2), middle)
        fourth = self.drift(state.add(third, alpha=dt), t + dt)
        return state.add((first + fourth).add(second + third, alpha=2), alpha=dt / 6)

    def positions(self) -> ArrayLike | None:
        """Where each entry of the state is, for localisation.

        Returns:
            (size, dimensions), or None to let localisation follow from the history.
        """
        return None

    def velocity(self, state: Tensor, points: Tensor) -> Tensor:
        """The velocity of the top layer, so that tracers can ride on it.

        They wrap over `period`, which is 2 pi for a model without `positions`. With positions and
        no period they stay between walls: where no flow crosses, within one spacing of the
        outermost positions, or else at those.

        Args:
            state: (*batch, size).
            points: (*batch, point, dimensions), with the same batch shape.

        Returns:
            (*batch, point, dimensions).
        """
        raise InputError(f"Tracers need {type(self).__name__} to have velocity(state, points).")

    def initial_state(self, generator: torch.Generator) -> Tensor:
        """A state to spin up from: by default real, and near rest.

        The command makes that default complex for a model that cannot step a real state.

        Args:
            generator: For its random part.

        Returns:
            (size,).
        """
        size = layer_slices(self)[-1].stop
        return 0.01 * torch.randn(size, generator=generator, dtype=torch.float64)

    def simulate(
        self, start: ArrayLike, times: ArrayLike, generator: torch.Generator | None = None
    ) -> Tensor:
        """A path of the model, by one `step` and its noise from each time to the next.

        Args:
            start: The state at the first time, (*batch, size).
            times: Increasing, (time,).
            generator: For the noise. Without one it comes from a fixed seed.

        Returns:
            The states, (time, *batch, size), without gradients.
        """
        state = checked_state(self, start, "The first state")
        clock = time_grid(times).times.tolist()
        generator = generator or seeded(state, "simulate")
        advance = Stepper(self)
        path = state.new_empty(len(clock), *state.shape)
        path[0] = state
        for index, (time, end) in enumerate(pairwise(clock), 1):
            path[index] = state = advance(state, time, end - time, generator)
            due = index % _STEPS_BETWEEN_CHECKS == 0 or index == len(clock) - 1
            if due and not bool(state.isfinite().all()):
                sound = int(path[: index + 1].flatten(1).isfinite().all(1).sum())
                raise NumericalError(
                    f"{type(self).__name__} blew up by t={clock[sound]:g}, with steps of "
                    f"{end - time:g}. Use a smaller time step, or check the signs in its drift "
                    "and the state that it starts from."
                )
        return path.detach()


class Stepper:
    """Takes a model's steps on tensors, however its `step` is written.

    The first steps show whether that is PyTorch or NumPy, and whether it keeps the states of a
    batch apart. A `step` that does not is given one state at a time; such a `drift` is refused.
    """

    def __init__(self, model: LayeredModel) -> None:
        self.model = model
        self._has_step = overrides(model, "step")
        self._takes_arrays: bool | None = None
        self._takes_batches = True
        self._known = False

    @torch.no_grad()
    def __call__(
        self,
        state: Tensor,
        time: float,
        dt: float,
        generator: torch.Generator | None = None,
        sample: Sampler = normal,
    ) -> Tensor:
        """`state` (*batch, size) a step later; with the model's noise if there is a `generator`.

        `sample` makes that noise's standard normal draws, given the real state without them.
        """
        t = clock_at(time, state)
        after = self._step(state, t, dt) if self._known else self._first_step(state, t, dt)
        noise = None if generator is None else noise_of(self.model, state, t)
        if generator is None or noise is None:
            return after
        return after.add(_draw(noise, after, generator, sample), alpha=math.sqrt(dt))

    def _step(self, state: Tensor, t: Tensor, dt: float) -> Tensor:
        if self._takes_batches:
            return self._call(state, t, dt)
        return torch.stack([self._call(one, t, dt) for one in _rows(state)]).reshape(state.shape)

    def _call(self, state: Tensor, t: Tensor, dt: float) -> Tensor:
        # A copy, since a user's code may work in place, as when it sets a boundary value.
        if self._takes_arrays:
            after = self.model.step(state.numpy(force=True).copy(), float(t), dt)  # type: ignore[arg-type]
        else:
            after = self.model.step(state.clone(), t, dt)
        return _like_state(self.model, "step", as_floating(after), state)

    def _first_step(self, state: Tensor, t: Tensor, dt: float) -> Tensor:
        """`_step`, while finding out how the model must be called."""
        rows = _rows(state)
        if self._takes_arrays is None:
            self._takes_arrays = self._is_numpy(state, t, dt)
        try:
            after = self._call(state, t, dt)
        except Exception:
            if state.ndim == 1 or not self._takes_one_state(rows[0], t, dt):
                raise
        else:
            if len(rows) < 2 or torch.equal(rows[0], rows[-1]):
                return after  # only different states can show whether they are mixed
            if not self._mixes(state, after, t, dt):
                self._known = True
                return after
        if not self._has_step:
            raise InputError(
                f"{type(self.model).__name__}.drift must treat each state of a batch, here of "
                f"shape {tuple(state.shape)}, on its own. Work along the last axis, as in "
                "state[..., :n], x.roll(1, -1), x.sum(-1, keepdim=True) and torch.cat(parts, -1)."
            )
        self._takes_batches, self._known = False, True
        self._takes_arrays = self._is_numpy(rows[0], t, dt)
        return self._step(state, t, dt)

    def _is_numpy(self, state: Tensor, t: Tensor, dt: float) -> bool:
        """A step is taken for NumPy's if it works on arrays and gives one back."""
        if not self._has_step:
            return False
        try:
            after = self.model.step(state.numpy(force=True).copy(), float(t), dt)  # type: ignore[arg-type]
        except Exception:  # a fault of its own shows again when it is given a tensor
            return False
        return isinstance(after, np.ndarray)

    def _takes_one_state(self, state: Tensor, t: Tensor, dt: float) -> bool:
        self._takes_arrays = self._is_numpy(state, t, dt)
        try:
            self._call(state, t, dt)
        except Exception:  # the caller raises the first failure, which was on the states as given
            return False
        return True

    def _mixes(self, state: Tensor, after: Tensor, t: Tensor, dt: float) -> bool:
        """Whether the step of the other states, which gave `after`, depends on the last one."""
        rows = _rows(state)
        changed = torch.cat([rows[:-1], rows[:1]]).reshape(state.shape)
        rounding = _ROUNDING_ULPS * torch.finfo(state.dtype).eps * after.abs()
        tolerance = _rows(rounding + _TOLERATED_LEAK * (after - state).abs()).amax(0)

        def differs(start: Tensor) -> bool:
            return bool((_rows(self._call(start, t, dt) - after)[:-1].abs() > tolerance).any())

        # A step that draws its own random numbers differs even from itself.
        return differs(changed) and not differs(state)


def _rows(state: Tensor) -> Tensor:
    """(*batch, size) as (state, size)."""
    return state.reshape(-1, state.shape[-1])


def overrides(model: LayeredModel, method: str) -> bool:
    """Whether `model` has its own version of one of the optional methods."""
    own = getattr(model, method)
    return getattr(own, "__func__", own) is not getattr(LayeredModel, method)


def clock_at(time: float, state: Tensor) -> Tensor:
    """The time as a model gets it: a scalar tensor beside `state`."""
    return torch.full((), time, dtype=state.dtype.to_real(), device=state.device)


def layer_slices(model: LayeredModel) -> list[slice]:
    """Where each layer lies in a state, top first."""
    if not isinstance(model, LayeredModel):
        raise InputError(f"The model must be an instance of a LayeredModel, not {model!r}.")
    sizes = getattr(model, "layer_sizes", None)
    whole = isinstance(sizes, Sequence) and all(isinstance(n, int | np.integer) for n in sizes)
    if not (sizes is not None and whole and len(sizes) and min(sizes) > 0):
        raise InputError(
            f"{type(model).__name__} needs layer_sizes, the number of entries of each layer, such "
            f"as (36, 360) or (40,); not {sizes!r}."
        )
    return [slice(*ends) for ends in pairwise(accumulate(map(int, sizes), initial=0))]


def checked_state(model: LayeredModel, values: ArrayLike, name: str) -> Tensor:
    """`values` as finite states of `model`, (*batch, size)."""
    state = as_floating(values, double=not hasattr(values, "dtype")).detach()
    size = layer_slices(model)[-1].stop
    if state.shape[-1:] != (size,):
        raise InputError(
            f"{name} has shape {tuple(state.shape)}, but the layer_sizes of "
            f"{type(model).__name__} add up to {size}. Its last axis must have that length."
        )
    # The sum needs no second array the size of a history.
    if not bool(state.sum().isfinite()):
        raise InputError(f"{name} holds NaN or infinity. If it blew up, use a smaller time step.")
    return state


def checked_drift(model: LayeredModel, state: Tensor, t: Tensor) -> Tensor:
    """The model's drift, once it is known to be shaped like `state`."""
    rate = model.drift(state, t)
    if not isinstance(rate, Tensor):
        raise InputError(
            f"{type(model).__name__}.drift returned a {type(rate).__name__}, not a tensor. Write "
            "it in PyTorch, or write step(state, t, dt) in its place, which may be NumPy."
        )
    return _like_state(model, "drift", rate, state)


def noise_of(model: LayeredModel, state: Tensor, t: Tensor) -> Noise | None:
    """The model's noise at `state`. A subclass may have set `noise` to a constant."""
    return model.noise(state, t) if callable(model.noise) else model.noise


def _like_state(model: LayeredModel, method: str, result: Tensor, state: Tensor) -> Tensor:
    name = f"{type(model).__name__}.{method}"
    if result.shape != state.shape:
        raise InputError(
            f"{name} returned shape {tuple(result.shape)} for a state of shape "
            f"{tuple(state.shape)}. It must keep the shape: index and join along the last axis."
        )
    if result.is_complex() and not state.is_complex():
        raise InputError(f"{name} is complex, but the state is real. Start from a complex state.")
    return result.to(state)


def _draw(noise: Noise, state: Tensor, generator: torch.Generator, sample: Sampler) -> Tensor:
    """The noise over unit time, shaped like `state`."""

    def white(count: int) -> Tensor:
        parts = 2 if state.is_complex() else 1
        draws = sample((*state.shape[:-1], parts * count), to_real(state), generator)
        return from_real(draws / math.sqrt(parts), state.is_complex())

    try:
        if not isinstance(noise, FullNoise):
            return (amplitudes(noise, state) * white(state.shape[-1])).expand(state.shape)
        matrix = like(noise.matrix, state).to(state.dtype)
        return (white(matrix.shape[-1])[..., None, :] @ matrix.mT)[..., 0, :].expand(state.shape)
    except RuntimeError:
        raise InputError(
            f"The model's noise does not go with a state of shape {tuple(state.shape)}. Return a "
            "number, an amplitude for each entry, or a FullNoise of shape (size, sources)."
        ) from None
