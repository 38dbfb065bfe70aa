"""What the author of a model writes, and the coefficients that follow from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.noise import Noise
from cgfilter.core.probes import read_affine
from cgfilter.core.tensors import cast, from_real, like, to_real

T = TypeVar("T")


class Coefficients(NamedTuple):
    """The drifts as A0 + A1 x and a0 + a1 x, all real, where x is `to_real(u2)`."""

    A0: Tensor
    A1: Tensor
    a0: Tensor
    a1: Tensor


class Equations(ABC):
    """The two stochastic differential equations. See `ConditionalGaussianModel`."""

    exact_steps: bool = True
    """Whether both equations are solved together over a step, with their coefficients held.
    Otherwise u1 moves as if u2 stood still, which is the paper's step and needs a short one."""

    @abstractmethod
    def observed_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        """The drift A0 + A1 u2 of the observed variables.

        Args:
            u1: The observed state, (*batch, observed).
            u2: The hidden state, (*batch, hidden).
            t: The time, a scalar tensor.

        Returns:
            (*batch, observed), affine in `u2`.
        """

    @abstractmethod
    def hidden_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        """The drift a0 + a1 u2 of the hidden variables.

        Args:
            u1: The observed state, (*batch, observed).
            u2: The hidden state, (*batch, hidden).
            t: The time, a scalar tensor.

        Returns:
            (*batch, hidden), affine in `u2`.
        """

    @abstractmethod
    def observed_noise(self, u1: Tensor, t: Tensor) -> Noise:
        """The noise Sigma1 of the observed variables, each of which needs some.

        Args:
            u1: The observed state, (*batch, observed).
            t: The time, a scalar tensor.

        Returns:
            Amplitudes that broadcast against `u1`, or a `FullNoise` (*batch, observed, sources).
        """

    @abstractmethod
    def hidden_noise(self, u1: Tensor, t: Tensor) -> Noise:
        """The noise Sigma2 of the hidden variables, which may be zero.

        Args:
            u1: The observed state, (*batch, observed).
            t: The time, a scalar tensor.

        Returns:
            Amplitudes that broadcast against u2, or a `FullNoise` (*batch, hidden, sources).
        """

    def shared_noise(self, u1: Tensor, t: Tensor) -> Noise | None:
        """Sigma21, with which the observed equation's dW1 drives u2 too.

        Args:
            u1: The observed state, (*batch, observed).
            t: The time, a scalar tensor.

        Returns:
            None by default; or a `FullNoise` (*batch, hidden, sources of dW1).
        """
        return None

    def increment(self, before: Tensor, after: Tensor) -> Tensor:
        """du1 between two observations. Override it for angles and periodic positions.

        Args:
            before: (*batch, observed).
            after: (*batch, observed).

        Returns:
            (*batch, observed), by default `after - before`.
        """
        return after - before

    def coefficients(self, u1: Tensor, u2: Tensor, t: Tensor) -> Coefficients:
        """The drifts' coefficients, read off one call of each, on zero and along every axis.

        Args:
            u1: The observed state, (*batch, observed).
            u2: A hidden state that may occur, (*batch, hidden). It gives the size and the dtype.
            t: The time, a scalar tensor.

        Returns:
            A0, A1, a0 and a1, which act on and give the real vectors of `to_real`.
        """

        def drifts(points: Tensor) -> tuple[Tensor, Tensor]:
            states = from_real(points, u2.is_complex()).view(len(points), *(1,) * (u1.ndim - 1), -1)
            states = states.expand(-1, *u1.shape[:-1], -1)
            return real_drifts(self, u1.expand(len(points), *u1.shape), states, t)

        read, wrong = read_affine(drifts, to_real(u2.reshape(-1, u2.shape[-1])[0]), u2.dtype)
        rows = to_real(u1).shape[-1]
        if wrong is not None and bool(read.isfinite().all()):
            raise not_affine(self, wrong[..., :rows], float(t))
        upper, lower = read[..., :rows, :], read[..., rows:, :]
        return Coefficients(upper[..., -1], upper[..., :-1], lower[..., -1], lower[..., :-1])

    def observed_adjoint(self, u1: Tensor, u2: Tensor, t: Tensor, weights: Tensor) -> Tensor:
        """A1^T weights over the reals, with no matrix.

        Args:
            u1: The observed state, (*batch, observed).
            u2: The hidden state, (*batch, hidden).
            t: The time, a scalar tensor.
            weights: (*batch, observed).

        Returns:
            (*batch, hidden)
        """

        def drift(state: Tensor) -> Tensor:
            values = evaluate(self.observed_drift, t, u1, from_real(state, u2.is_complex()))
            return like(_real(values, u1), u1)

        with torch.inference_mode(False):
            u1, t, state = u1.clone(), t.clone(), to_real(u2).clone()
            (gradient,) = torch.func.vjp(drift, state)[1](to_real(weights).clone())
        return from_real(gradient, u2.is_complex())


def evaluate(method: Callable[..., T], t: Tensor | None, *states: Tensor) -> T:
    """method(*states, t) on copies, which it may change in place.

    It is called in single precision if a model's float32 tensors refuse double.
    """

    def call(*states: Tensor) -> T:
        return method(*(argument.clone() for argument in (*states, t) if argument is not None))

    try:
        return call(*states)
    except RuntimeError:
        if states[0].dtype.to_real() != torch.float64:
            raise
    return call(*(cast(state, state.device, torch.float32) for state in states))


def real_drifts(model: Equations, u1: Tensor, u2: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """Both drifts as real vectors, each shaped like its state."""
    observed, hidden = (evaluate(f, t, u1, u2) for f in (model.observed_drift, model.hidden_drift))
    return _real(observed, u1), _real(hidden, u2)


def _real(drift: Tensor, state: Tensor) -> Tensor:
    if state.is_complex():
        drift = drift.to(torch.promote_types(drift.dtype, torch.complex64))
    elif not drift.is_floating_point():
        drift = drift.to(state.dtype)
    return to_real(drift.expand_as(state))


def not_affine(model: Equations, in_observed: Tensor, time: float) -> InputError:
    """The error for a drift that failed at `time`: the observed one if any flag is set."""
    name = "observed_drift" if bool(in_observed.any()) else "hidden_drift"
    return InputError(
        f"{type(model).__name__}.{name} is not affine in the hidden state u2 at t={time:g}, or it "
        "mixes the members of a batch. Drop products and other nonlinear functions of hidden "
        "variables, widen any limit on them, and work along the last axis only."
    )


def clock(time: float) -> Tensor:
    """The time as the equations get it. A scalar on the host mixes with any device and dtype."""
    return torch.from_numpy(np.array(time, dtype=float))
