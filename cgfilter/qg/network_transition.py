"""A step of a `Network`'s values, as whitened observations of a flow."""

from typing import Protocol

import torch
from torch import Tensor

from cgfilter.core.kalman.transition import Layout, RowGroup, Transition, diagonal_normaliser
from cgfilter.core.linalg.matrices import Blocks, Packed
from cgfilter.core.observations import Step
from cgfilter.core.tensors import to_complex, to_real
from cgfilter.flows.scales import Scales
from cgfilter.qg.network import Network


class Dynamics(Protocol):
    """The hidden half of a `Transition`."""

    def advance(self, state: Tensor) -> Tensor:
        """F x + f"""

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        """F and Q over `span` steps."""

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        """F and Q of one step, by mode."""


class NetworkTransition(Transition):
    """The instruments observe the top layer, while the flow moves by any dynamics.

    Args:
        network: The instruments.
        step: Their values at both its ends.
        dynamics: How the flow moves over the step.
        scales: The flow's, to allow for its change over a long step; None for no allowance.
        delay: How long after the step's start the state is compared with the values.
    """

    def __init__(
        self,
        network: Network,
        step: Step,
        dynamics: Dynamics,
        scales: Scales | None = None,
        delay: float = 0.0,
    ) -> None:
        self.layout = Layout(network.layers, True)
        self._network, self._step, self._dynamics = network, step, dynamics
        self._top = 2 * len(network.modes)  # the real variables of the top layer
        measurement, self._readings = network.measure(step, scales, delay)
        self._values, self._weights, self._duration, _ = measurement

    def residual(self, state: Tensor) -> Tensor:
        expected = self._readings(to_complex(state[..., : self._top]))
        return (self._values - expected) * self._weights

    def adjoint(self, residual: Tensor) -> Tensor:
        top = to_real(self._readings.adjoint(residual * self._weights))
        return torch.nn.functional.pad(top, (0, (self._network.layers - 1) * self._top))

    def observation(self) -> Tensor:
        return self._readings.matrix() * self._weights[..., None]

    def block_information(self) -> Blocks:
        return Blocks(self._network.information(self._weights.square()).sum(-4))

    def row_groups(self, step: Step) -> list[RowGroup]:
        network = self._network
        present = self._weights > 0
        informations = network.information(self._weights.square()).unbind(-4)
        groups = []
        for (instrument, rows), (_, lengths), information in zip(
            network.split(present),
            network.split(present * self._duration),
            informations,
            strict=True,
        ):
            count = rows.sum(-1)
            interval: float | Tensor = step.dt
            if instrument.size is None and not step.complete:  # a leg may span several steps
                mean_length = lengths.sum(-1) / count.clamp(min=1)
                interval = mean_length.clamp(min=step.dt)[..., None]
            groups.append(RowGroup(rows.shape[-1], count, Blocks(information), interval))
        return groups

    def colour(self, whitened: Tensor) -> Tensor:
        return whitened / self._whitening()

    def log_normaliser(self) -> Tensor:
        return diagonal_normaliser(self._whitening())

    def _whitening(self) -> Tensor:
        """Of what was recorded, where `_weights` are those of its rate."""
        return self._weights / self._duration

    def draw(self, state: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """By the model's own noises: an allowance for a long step is no part of it."""
        plain = NetworkTransition(self._network, self._step, self._dynamics)
        return Transition.draw(plain, state, generator)

    def present(self, step: Step) -> Tensor:
        return (self._weights > 0).sum(-1)

    def advance(self, state: Tensor) -> Tensor:
        return self._dynamics.advance(state)

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        return self._dynamics.dynamics(span)

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        return self._dynamics.block_dynamics()

    def noise(self) -> Packed:
        return self.block_dynamics()[1]
