"""What the author of a model writes, and the coefficients that follow from it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.noise import Noise
from cgfilter.core.tensors import from_real, like, to_real

_PROBE = 2.0**20  # an affine drift allows any step; a large one drowns the rounding of its offset


class Coefficients(NamedTuple):
    """The drifts as A0 + A1 x and a0 + a1 x, all real, where x is `to_real(u2)`."""

    A0: Tensor
    A1: Tensor
    a0: Tensor
    a1: Tensor


class Equations(ABC):
    """The two stochastic differential equations. See `ConditionalGaussianModel`."""

    @abstractmethod
    def observed_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        """A0 + A1 u2, shaped like u1."""

    @abstractmethod
    def hidden_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        """a0 + a1 u2, shaped like u2."""

    @abstractmethod
    def observed_noise(self, u1: Tensor, t: Tensor) -> Noise:
        """Sigma1: diagonal amplitudes that broadcast against u1, or a `FullNoise`."""

    @abstractmethod
    def hidden_noise(self, u1: Tensor, t: Tensor) -> Noise:
        """Sigma2: diagonal amplitudes that broadcast against u2, or a `FullNoise`."""

    def shared_noise(self, u1: Tensor, t: Tensor) -> Noise | None:
        """Sigma21, with which the observed equation's dW1 drives u2 too. None by default."""
        return None

    def increment(self, before: Tensor, after: Tensor) -> Tensor:
        """du1 between two observations. Override it for angles and periodic positions."""
        return after - before

    def coefficients(self, u1: Tensor, u2: Tensor, t: Tensor) -> Coefficients:
        """The coefficients at u1. Of u2, only the size and the dtype matter.

        They are read off one call of each drift, on zero and on every unit vector.
        """
        size = to_real(u2).shape[-1]
        units = torch.eye(size + 1, dtype=u2.dtype.to_real(), device=u2.device)[:, 1:] * _PROBE
        probes = from_real(units, u2.is_complex()).view(size + 1, *(1,) * (u1.ndim - 1), -1)
        u1, probes = u1.expand(size + 1, *u1.shape), probes.expand(-1, *u1.shape[:-1], -1)
        parts = []
        for values in self._real_drifts(u1, probes, t):
            parts += [values[0], ((values[1:] - values[0]) / _PROBE).movedim(0, -1)]
        return Coefficients(*parts)

    def observed_adjoint(self, u1: Tensor, u2: Tensor, t: Tensor, weights: Tensor) -> Tensor:
        """A1^T weights over the reals, with no matrix: from the shape of u1 to that of u2."""

        def drift(state: Tensor) -> Tensor:
            return _real(self.observed_drift(u1, from_real(state, u2.is_complex()), t), u1)

        with torch.inference_mode(False):
            u1, t, state = u1.clone(), t.clone(), to_real(u2).clone()
            (gradient,) = torch.func.vjp(drift, state)[1](to_real(weights).clone())
        return from_real(gradient, u2.is_complex())

    def _real_drifts(self, u1: Tensor, u2: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        return _real(self.observed_drift(u1, u2, t), u1), _real(self.hidden_drift(u1, u2, t), u2)


def _real(drift: Tensor, state: Tensor) -> Tensor:
    """A drift as a real vector with the shape and precision of its state."""
    return to_real(like(drift, state).to(state.dtype).expand_as(state))


def clock(time: float) -> Tensor:
    """The time as the equations get it. A scalar on the host mixes with any device and dtype."""
    return torch.tensor(time, dtype=torch.float64, device="cpu")
