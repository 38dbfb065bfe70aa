"""The top layer, observed whole and without noise."""

import torch
from torch import Tensor

from cgfilter.flows.instrument import Instrument
from cgfilter.flows.modes import Modes


class UpperLayer(Instrument):
    """Its values are the top layer's complex coefficients, so only the deeper ones are hidden."""

    size, noise = None, 0.0

    def summary(self, size: int) -> str:
        return "the whole upper layer"

    def known(self, modes: Modes) -> int:
        return len(modes)

    def simulate(
        self, modes: Modes, psi: Tensor, positions: Tensor, generator: torch.Generator
    ) -> Tensor:
        return psi
