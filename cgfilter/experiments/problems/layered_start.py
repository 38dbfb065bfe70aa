"""The states that a layered model is spun up from, in a precision and on a device that suit it."""

import traceback
from dataclasses import replace
from itertools import product
from pathlib import Path

import torch
from torch import Tensor

from cgfilter.config.settings import Settings
from cgfilter.core.errors import CGFilterError, InputError, NumericalError
from cgfilter.core.tensors import cast
from cgfilter.experiments.problems.layered_truth import host_generator
from cgfilter.io.console import say
from cgfilter.models.layered import LayeredModel, checked_state, overrides


def first_states(model: LayeredModel, settings: Settings, count: int) -> tuple[Settings, Tensor]:
    """`count` states to spin up from, and settings under which the model can step them.

    A model's own tensors may tie it to float64 or to the CPU. The run then follows the model.
    One without an `initial_state` starts from complex states, if it cannot step real ones.
    """
    drawn = [model.initial_state(host_generator("first state", n)) for n in range(count)]
    states = torch.stack([checked_state(model, state, "initial_state") for state in drawn])
    if states.ndim != 2:
        raise InputError(f"initial_state must be one state, not {tuple(states.shape[1:])}.")
    if isinstance(model, torch.nn.Module):
        model.to(settings.torch_device())
    starts = [states]
    if not overrides(model, "initial_state"):
        starts.append(torch.complex(states, states.roll(1, 0)))
    devices = [settings.device, *["cpu"] * (settings.device == "auto")]
    precisions = dict.fromkeys([settings.dtype, "float64", "float32"])
    failures = []
    for start, device, precision in product(starts, devices, precisions):
        tried = replace(settings, device=device, dtype=precision)
        placed = cast(start, tried.torch_device(), tried.precision)
        try:
            model.simulate(placed, [0.0, settings.dt], host_generator("trial"))
        except NumericalError:  # complex states would hide the root of a negative number
            raise
        except Exception as error:
            failures.append(error)
        else:
            if precision != settings.dtype:
                say(f"{type(model).__name__} does not run in {settings.dtype}: using {precision}.")
            return tried, placed
    if isinstance(failures[0], CGFilterError):
        raise failures[0]
    raise _refusal(model, states, failures[0]) from failures[0]


def _refusal(model: LayeredModel, states: Tensor, error: Exception) -> InputError:
    """One line for an `error` in the user's code, with the place where it arose."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__") == type(model).__module__:
            place = f", at line {line} of {Path(frame.f_code.co_filename).name}"
    return InputError(
        f"{type(model).__name__} failed on states of shape {tuple(states.shape)}{place}: "
        f"{type(error).__name__}: {str(error).rstrip('.')}. Check its layer_sizes, and that "
        "drift(state, t) works along the last axis."
    )
