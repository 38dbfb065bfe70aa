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
    step of the Jacobians and the noise (Strang splitting). With L the exact part, N the rest,
    and a0 what does not depend on the hidden state x,

        x' = E ((I + N dt) E x + a0 dt + noise),    E = exp(L dt / 2).

    The explicit scheme is all Euler: L = 0.

    Over topography the two parts balance in the mean, and taking them in turn would shift it. So
    the half steps move only the departure from the model's `centre`, if it has one.

    Args:
        model: Its noises and its centre.
        mix: `Coupling.mix`, (mode, layer, hidden + 2).
        dt: The step's length.
        scheme: It says which part is integrated exactly.
        other: A tensor with the device and precision that the constants are to have.

    Attributes:
        whitening: One over the deviation of each real part of an observed increment.
        observation: The whitened H, as weights of `Tendency.terms`.
        adjoint: Their conjugate transpose.
        half: E.
        euler: N dt, as weights of `Tendency.terms`.
        offsets: What the first half step adds, and the second; None without a centre.
        linear: The whole step's propagator F, without the Jacobians.
        noise: Its covariance Q, of the real parts.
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
        self.adjoint = Blocks(observation.mH).like(other)

        hidden_rows = mix[:, observed:]
        exact = scheme.exact_part(hidden_rows[..., :hidden])
        half = torch.linalg.matrix_exp(exact.contiguous() * (dt / 2))
        # The last two columns weigh the Jacobians, of which no part is exact.
        euler = (hidden_rows - torch.nn.functional.pad(exact, (0, 2))) * dt
        self.half = Blocks(half).like(other)
        self.euler = Blocks(euler).like(other)

        self.offsets: tuple[Tensor | None, ...] = (None, None)
        if model.centre is not None:
            # A half step takes x to c + E (x - c). That leaves out the drift L c of the centre
            # itself, which goes into the Euler step and so through the second half step.
            centre = like(model.centre, mix)
            first = centre - Blocks(half).mix(centre)
            second = Blocks(half @ exact * dt).mix(centre, plus=first)
            self.offsets = (like(first, other), like(second, other))

        linear_euler = linalg.identity(half) + euler[..., :hidden]
        self.linear = Blocks(half @ linear_euler @ half).like(other)

        noise_root = half * hidden_noise.T[:, None, :]  # the noise enters half way
        noise_rate = linalg.hermitian(noise_root @ noise_root.mH)
        self.noise = Blocks(noise_rate * (dt / 2)).like(other)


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
        known_drift = self._known[0].flatten(-2)
        increment = (step.after - step.before).add(known_drift, alpha=-step.dt)
        terms = self._tendency.terms(self._layers(state))
        expected = constants.observation.combine(terms)
        return to_real(increment) * constants.whitening - _vector(expected)

    def adjoint(self, residual: Tensor) -> Tensor:
        terms = self._constants.adjoint.mix(self._layers(residual))
        return _vector(self._tendency.terms_adjoint(terms))

    def advance(self, state: Tensor) -> Tensor:
        constants = self._constants
        first_offset, second_offset = constants.offsets
        middle = constants.half.mix(self._layers(state), plus=first_offset)
        middle = constants.euler.combine(self._tendency.terms(middle), plus=middle)
        middle = middle.add(self._known[1], alpha=self._step.dt)
        return _vector(constants.half.mix(middle, plus=second_offset))

    def observation(self) -> Tensor:
        return self._tendency.matrix(self._constants.observation)

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        constants = self._splitting(span * self._step.dt)
        # F = E (I + N dt) E is built transposed, which is how `Tendency.matrix` lies in memory.
        middle = self._tendency.matrix(constants.euler).mT
        if span > 1:  # an Euler step this long would amplify what it should only rotate
            squared = linalg.product(middle, middle.mT)
            middle = middle.add(squared, alpha=0.5)  # the next term of exp(N dt)
        middle.diagonal(dim1=-2, dim2=-1).add_(1)
        half_transpose = Blocks(constants.half.data.mH)
        transpose = half_transpose.times(times_transpose(middle, constants.half))
        return Dense(transpose.mT), constants.noise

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
