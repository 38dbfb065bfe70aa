"""The linear model when the top layer is observed whole (appendix C of the paper)."""

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.kalman.covariance import CovarianceForm, PerModeCovariance
from cgfilter.core.kalman.scheme import DENSE, Scheme
from cgfilter.core.kalman.smoother import Kernel
from cgfilter.core.kalman.transition import Layout, Transition, diagonal_normaliser
from cgfilter.core.linalg.matrices import Blocks, Packed
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.noise import FullNoise
from cgfilter.core.observations import Step
from cgfilter.core.tensors import ArrayLike, as_floating, to_real
from cgfilter.qg.eigenmode import LinearEigenmodeLSM, layered, require_whole, split_layers


class UpperLayerLSM(ConditionalGaussianModel):
    """`linear` with its top layer as the observed state, and the layers below it hidden.

    The eigenmodes' noise drives every layer, so the two equations share it.

    Args:
        linear: The model of all layers. Its instruments are not used.
    """

    def __init__(self, linear: LinearEigenmodeLSM) -> None:
        self.linear, self.modes = linear, linear.modes

    def observed_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        return self.linear.hidden_drift(u1, torch.cat([u1, u2], -1), t)[..., : len(self.modes)]

    def hidden_drift(self, u1: Tensor, u2: Tensor, t: Tensor) -> Tensor:
        return self.linear.hidden_drift(u1, torch.cat([u1, u2], -1), t)[..., len(self.modes) :]

    def observed_noise(self, u1: Tensor, t: Tensor) -> Tensor:
        return self.linear.continuous(u1)[2][:, 0, 0]

    def hidden_noise(self, u1: Tensor, t: Tensor) -> FullNoise:
        return FullNoise(layered(self.linear.continuous(u1)[2][:, 1:, 1:]))

    def shared_noise(self, u1: Tensor, t: Tensor) -> FullNoise:
        return FullNoise(layered(self.linear.continuous(u1)[2][:, 1:, :1]))

    def check(self, u1: ArrayLike, u2: ArrayLike, t: float = 0.0) -> None:
        split_layers(as_floating(u1), 1, self.modes)
        split_layers(as_floating(u2), self.linear.layers - 1, self.modes)

    def discretise(self, step: Step, hidden: Tensor, scheme: Scheme = DENSE) -> Transition:
        require_whole(step)
        return _PerModeTransition(*self.linear.discrete(step.dt, scheme, hidden), step)

    def fast_covariance(self, u1: Tensor, hidden: Tensor, members: bool) -> CovarianceForm:
        return PerModeCovariance()  # exact here, since no two modes are coupled


class _PerModeTransition(Transition):
    """The step of all layers, psi' = F psi + f + w, conditioned on its top row.

    With 1 for the top layer, 2 for the hidden ones x, and s^2 = Q11 the variance of w1,

        y = H x + e,    H = F12 / s,    y = (psi1' - F11 psi1 - f1) / s,
        x' = (F22 - C H) x + F21 psi1 + f2 + C y + w',    C = Q21 / s,

    where e is standard normal, and w' is independent of it with the covariance Q22 - C C^H.
    """

    def __init__(self, propagator: Blocks, offset: Tensor, noise: Blocks, step: Step) -> None:
        F, Q = propagator.data, noise.data
        self.layout = Layout(F.shape[-1] - 1, True)
        known = Blocks(F[:, :, :1]).apply(to_real(step.before)) + offset  # given the top layer

        top_deviation = Q[:, :1, :1].real.sqrt()
        self._weights = (1 / top_deviation).flatten().repeat_interleave(2)
        top_size = len(self._weights)
        self._observation = Blocks(F[:, :1, 1:] / top_deviation)
        self._target = (to_real(step.after) - known[..., :top_size]) * self._weights

        # The hidden noise is C e + w', and the top layer's e = y - H x is known given x.
        cross = Q[:, 1:, :1] / top_deviation
        self._cross = Blocks(cross)
        self._offset = known[..., top_size:] + self._cross.apply(self._target)
        self._propagator = Blocks(F[:, 1:, 1:] - cross @ self._observation.data)
        rest = Q[:, 1:, 1:] - cross @ cross.mH
        self._rest = Blocks(linalg.lift_(rest, linalg.diagonal(Q[:, 1:, 1:])))

    def residual(self, state: Tensor) -> Tensor:
        return self._target - self._observation.apply(state)

    def adjoint(self, residual: Tensor) -> Tensor:
        return Blocks(self._observation.data.mH).apply(residual)

    def advance(self, state: Tensor) -> Tensor:
        return self._propagator.apply(state) + self._offset

    def observation(self) -> Tensor:
        return self._observation.dense()

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        whole = Kernel(self._propagator, self._rest).repeated(span)
        return whole.gain, whole.noise

    def block_information(self) -> Blocks:
        return Blocks(self._observation.data.mH @ self._observation.data)

    def colour(self, whitened: Tensor) -> Tensor:
        return whitened / self._weights

    def log_normaliser(self) -> Tensor:
        return diagonal_normaliser(self._weights)

    def carry(self, whitened: Tensor) -> Tensor:
        return self._cross.apply(whitened)
