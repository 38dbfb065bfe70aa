"""A time step of `QGConditionalGaussian`, as a `Transition` that moves a mean without matrices."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.kalman.scheme import Scheme
from cgfilter.core.kalman.transition import Layout, Transition, diagonal_normaliser
from cgfilter.core.linalg.matrices import Blocks, Dense, Packed, times_transpose
from cgfilter.core.observations import Step
from cgfilter.core.tensors import like, to_real
from cgfilter.qg.coupling import Tendency

if TYPE_CHECKING:
    from cgfilter.qg.conditional import QGConditionalGaussian


class Splitting:
    """The constants of a step of length `dt`.

    The hidden layers' own waves and damping take an exact half step on either side of an Euler
    step of the Jacobians and the noise (Strang splitting). The explicit scheme is all Euler.

    Over topography the two parts balance in the mean, and taking them in turn would shift it. So
    the half steps move only the departure from the model's `centre`, if it has one.

    Args:
        model: Its noises and its centre.
        mix: `Coupling.mix`, (mode, layer, hidden + 2).
        dt: The step's length.
        scheme: It says which part is integrated exactly.
        other: A tensor with the device and precision that the constants are to have.
    """

    def __init__(
        self, model: "QGConditionalGaussian", mix: Tensor, dt: float, scheme: Scheme, other: Tensor
    ) -> None:
        observed, hidden = model.observed_layers, model.hidden_layers
        observed_noise = like(model.sigma1, mix).view(observed, -1)
        hidden_noise = like(model.sigma2, mix).view(hidden, -1)

        # Each real part of an increment has the variance sigma1^2 dt / 2.
        whitening = 1 / (observed_noise * math.sqrt(dt / 2))
        self.whitening = like(whitening.flatten().repeat_interleave(2), other)
        observation = mix[:, :observed] * (whitening.T * dt)[..., None]
        self.observation = Blocks(observation).like(other)
        """H, as weights of `Tendency.terms`."""
        self.adjoint = Blocks(observation.mH).like(other)

        exact = scheme.exact_part(mix[:, observed:, :hidden])
        half = torch.linalg.matrix_exp(exact.contiguous() * (dt / 2))
        self.half = Blocks(half).like(other)
        """The propagator of a half step."""
        euler = mix[:, observed:] - torch.nn.functional.pad(exact, (0, 2))  # all of both Jacobians
        self.euler = Blocks(euler * dt).like(other)
        """The change over the Euler step, as weights of `Tendency.terms`."""
        self.offsets: tuple[Tensor | None, ...] = (None, None)
        """What the first half step adds, and the second."""
        if model.centre is not None:
            centre = like(model.centre, mix)
            first = centre - Blocks(half).mix(centre)
            second = Blocks(half @ exact * dt).mix(centre, first)  # with the centre's own drift
            self.offsets = (like(first, other), like(second, other))
        whole = half @ (linalg.identity(half) + euler[..., :hidden] * dt) @ half
        self.linear = Blocks(whole).like(other)
        """F without the Jacobians."""
        noise_root = half * hidden_noise.T[:, None, :]  # the noise enters half way
        self.noise = Blocks(linalg.hermitian(noise_root @ noise_root.mH) * (dt / 2)).like(other)
        """Q"""


class QGTransition(Transition):
    """One step of the conditional Gaussian flow.

    Args:
        model: The equations.
        step: The observed layers at both its ends.
        tendency: That at its start.
        splitting: Gives the constants of a step of any length.
    """

    def __init__(
        self,
        model: "QGConditionalGaussian",
        step: Step,
        tendency: Tendency,
        splitting: Callable[[float], Splitting],
    ) -> None:
        self.layout = Layout(model.hidden_layers, True)
        self._model, self._step, self._tendency = model, step, tendency
        self._splitting, self._constants = splitting, splitting(step.dt)

    @cached_property
    def _known(self) -> tuple[Tensor, ...]:
        """A0 and a0, each (*batch, layer, mode)."""
        return self._tendency.known.tensor_split([self._model.observed_layers], -2)

    def _layers(self, vector: Tensor) -> Tensor:
        """Real (..., 2 layer mode) as complex (..., layer, mode)."""
        *batch, size = vector.shape
        modes = len(self._model.modes)
        return torch.view_as_complex(vector.contiguous().view(*batch, size // modes // 2, modes, 2))

    def residual(self, state: Tensor) -> Tensor:
        step, constants = self._step, self._constants
        increment = (step.after - step.before).add(self._known[0].flatten(-2), alpha=-step.dt)
        expected = constants.observation.combine(self._tendency.terms(self._layers(state)))
        return to_real(increment) * constants.whitening - _vector(expected)

    def adjoint(self, residual: Tensor) -> Tensor:
        terms = self._constants.adjoint.mix(self._layers(residual))
        return _vector(self._tendency.terms_adjoint(terms))

    def advance(self, state: Tensor) -> Tensor:
        constants = self._constants
        middle = constants.half.mix(self._layers(state), constants.offsets[0])
        middle = constants.euler.combine(self._tendency.terms(middle), middle)
        middle = middle.add(self._known[1], alpha=self._step.dt)
        return _vector(constants.half.mix(middle, constants.offsets[1]))

    def observation(self) -> Tensor:
        return self._tendency.matrix(self._constants.observation)

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        constants = self._splitting(span * self._step.dt)
        middle = self._tendency.matrix(constants.euler).mT  # transposed, which is how it is stored
        if span > 1:  # an Euler step this long would amplify what it should only rotate
            middle = middle.add(linalg.product(middle, middle.mT), alpha=0.5)
        middle.diagonal(dim1=-2, dim2=-1).add_(1)
        left = Blocks(constants.half.data.mH).times(times_transpose(middle, constants.half))
        return Dense(left.mT), constants.noise

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        return self._constants.linear, self._constants.noise

    def block_information(self) -> Blocks:
        return self._tendency.gram_blocks(self._constants.observation)

    def colour(self, whitened: Tensor) -> Tensor:
        return whitened / self._constants.whitening

    def log_normaliser(self) -> Tensor:
        return diagonal_normaliser(self._constants.whitening)

    def noise(self) -> Packed:
        return self._constants.noise


def _vector(layers: Tensor) -> Tensor:
    """Complex (..., layer, mode) as real (..., 2 layer mode)."""
    return torch.view_as_real(layers).flatten(-3)
