"""Two small conditional Gaussian systems, for learning and for tests."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from cgfilter.core.errors import InputError
from cgfilter.core.inputs import ArrayLike, as_floating
from cgfilter.core.model import ConditionalGaussianModel

Parameter = float | Tensor


class _Textbook(ConditionalGaussianModel):
    """A dataclass whose fields may be numbers, tensors or `torch.nn.Parameter`s."""

    def parameters(self, recurse: bool = True) -> Iterator[Tensor]:
        """The fields that require a gradient, for an optimiser."""
        yield from (v for v in vars(self).values() if isinstance(v, Tensor) and v.requires_grad)
        if isinstance(self, nn.Module):  # a subclass may add a network
            yield from nn.Module.parameters(self, recurse)


@dataclass(eq=False)
class Dyad(_Textbook):
    """One observed and one hidden variable that exchange energy. u2 sets off bursts of u1.

        du1 = ((coupling u2 - damping1) u1 + forcing1) dt + sigma1 dW1
        du2 = (-damping2 u2 - coupling u1^2 + forcing2) dt + sigma2 dW2

    With n columns in both states it is n independent dyads. Each argument may be a number, a tensor
    or a `torch.nn.Parameter`.

    Args:
        coupling: The strength of the exchange, which conserves u1^2 + u2^2.
        damping1: The rate at which u1 decays. It grows while coupling u2 exceeds this.
        damping2: The rate at which u2 decays.
        forcing1: The constant force on u1.
        forcing2: That on u2.
        sigma1: The amplitude of the noise of u1.
        sigma2: That of u2.
    """

    coupling: Parameter = 1.2
    damping1: Parameter = 0.8
    damping2: Parameter = 0.8
    forcing1: Parameter = 1.0
    forcing2: Parameter = 1.0
    sigma1: Parameter = 0.5
    sigma2: Parameter = 2.0

    def check(self, u1: ArrayLike, u2: ArrayLike, t: float = 0.0) -> None:
        observed, hidden = _size(u1), _size(u2)
        own = _inherits(self, Dyad, "observed_drift") and _inherits(self, Dyad, "hidden_drift")
        if own and observed != hidden:
            raise InputError(
                f"{type(self).__name__} has 1 observed and 1 hidden variable, but the observations "
                f"have size {observed} and the hidden state has size {hidden}."
            )
        super().check(u1, u2, t)

    def observed_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        return (self.coupling * u2 - self.damping1) * u1 + self.forcing1

    def hidden_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        return -self.damping2 * u2 - self.coupling * u1**2 + self.forcing2

    def observed_noise(self, u1: Tensor, t: Tensor) -> Parameter:
        return self.sigma1

    def hidden_noise(self, u1: Tensor, t: Tensor) -> Parameter:
        return self.sigma2


@dataclass(eq=False)
class Lorenz63(_Textbook):
    """Lorenz's 1963 system with noise. u1 is (x,), and u2 is (y, z).

        dx = sigma (y - x) dt + noise1 dW
        dy = (x (rho - z) - y) dt + noise2 dW
        dz = (x y - beta z) dt + noise2 dW

    Each argument may be a number, a tensor or a `torch.nn.Parameter`.

    Args:
        sigma: The Prandtl number.
        rho: The Rayleigh number, over its critical value.
        beta: The rate at which z decays.
        noise1: The amplitude of the noise of x.
        noise2: That of the independent noises of y and z.
    """

    sigma: Parameter = 10.0
    rho: Parameter = 28.0
    beta: Parameter = 8 / 3
    noise1: Parameter = 5.0
    noise2: Parameter = 5.0

    def check(self, u1: ArrayLike, u2: ArrayLike, t: float = 0.0) -> None:
        if _inherits(self, Lorenz63, "observed_drift") and _size(u1) != 1:
            raise InputError(
                f"{type(self).__name__} has 1 observed variable, x, but the observations have size "
                f"{_size(u1)}. Pass the column of x alone: values[..., :1]."
            )
        if _inherits(self, Lorenz63, "hidden_drift") and _size(u2) != 2:
            raise InputError(
                f"{type(self).__name__} has 2 hidden variables, y and z, but the hidden state or "
                f"its prior has size {_size(u2)}."
            )
        super().check(u1, u2, t)

    def observed_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        return self.sigma * (u2[..., :1] - u1)

    def hidden_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        x, y, z = u1[..., 0], u2[..., 0], u2[..., 1]
        return torch.stack([x * (self.rho - z) - y, x * y - self.beta * z], -1)

    def observed_noise(self, u1: Tensor, t: Tensor) -> Parameter:
        return self.noise1

    def hidden_noise(self, u1: Tensor, t: Tensor) -> Parameter:
        return self.noise2


def _size(state: ArrayLike) -> int:
    return torch.atleast_1d(as_floating(state)).shape[-1]


def _inherits(model: _Textbook, parent: type, drift: str) -> bool:
    """Whether `drift` is still the parent's. A subclass that rewrites it may have other sizes."""
    return getattr(type(model), drift) is getattr(parent, drift)
