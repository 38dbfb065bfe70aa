"""Several instruments as one, and a step of their values as whitened observations."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.matrices import Blocks, Packed
from cgfilter.core.observations import Step
from cgfilter.core.tensors import Tables, like, to_complex, to_real
from cgfilter.core.transition import Layout, Transition, diagonal_normaliser
from cgfilter.flows.instrument import Instrument
from cgfilter.flows.modes import Modes
from cgfilter.flows.readings import Readings, StackedReadings

_PLENTY = 128  # points; with fewer, the gaps between them shape the covariance
_CLUSTERED = 3.0  # structure factor at large scales, which is 1 for a uniform random scatter


class Dynamics(Protocol):
    """The hidden half of a `Transition`."""

    def advance(self, state: Tensor) -> Tensor:
        """F x + f"""

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        """F and Q over `span` steps."""

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        """F and Q of one step, by mode."""


class Network:
    """What looks at the top one of `layers` layers. An observation is the values of each of the
    `instruments` in turn."""

    def __init__(self, instruments: Sequence[Instrument], modes: Modes, layers: int) -> None:
        for instrument in instruments:
            if not isinstance(instrument, Instrument):
                raise InputError(f"Expected an Instrument such as Gauges, not {instrument!r}.")
        self.instruments, self.modes, self.layers = tuple(instruments), modes, layers
        self._sizes = [instrument.size for instrument in instruments]
        self._fixed = sum(size or 0 for size in self._sizes)
        self._tables = Tables()

    def split(self, observation: Tensor) -> list[tuple[Instrument, Tensor]]:
        """Each instrument with its values."""
        rest = observation.shape[-1] - self._fixed
        parts = observation.split_with_sizes([rest if n is None else n for n in self._sizes], -1)
        return list(zip(self.instruments, parts, strict=True))

    def check(self, observation: Tensor) -> None:
        """Refuse an observation of the wrong kind."""
        rest = observation.shape[-1] - self._fixed
        if observation.is_complex() or rest < 0 or rest % 2:
            raise InputError(
                "An observation must be real: the tracers' (x 0, y 0, x 1, y 1, ...)"
                f"{f', then the {self._fixed} values of the gauges' * bool(self._fixed)}. It is "
                f"{observation.dtype} of shape {tuple(observation.shape)}."
            )

    def readings(self, observation: Tensor) -> Readings:
        """What is measured over a step that starts at `observation`, which must be finite."""
        operators = self._tables.get(
            "operators",
            observation,
            lambda: [one.operator(self.modes, observation) for one in self.instruments],
        )
        if len(operators) == 1:
            return operators[0].at(observation)
        pairs = zip(operators, self.split(observation), strict=True)
        used = [(operator, values) for operator, (_, values) in pairs if values.shape[-1]]
        return StackedReadings([op.at(v) for op, v in used], [v.shape[-1] for _, v in used])

    def places(self, observation: Tensor) -> Tensor:
        """Where each entry of an observation is taken, (*batch, observed, 2)."""
        return torch.cat([one.places(values) for one, values in self.split(observation)], -2)

    def evenly_spread(self, observation: Tensor) -> bool:
        """Whether enough is observed, and everywhere, for a per-mode covariance."""
        x, y = self.places(observation).unbind(-1)
        large, present = Modes(3), (x + y + observation).isfinite()
        phase = x[..., None] * like(large.kx, x) + y[..., None] * like(large.ky, x)
        waves = torch.where(present[..., None], torch.exp(1j * phase), 0)
        count = present.sum(-1) / 2  # most points have two entries
        structure = (waves.sum(-2) / 2).abs().square().mean(-1) / count
        plenty = count >= min(_PLENTY, len(self.modes) / 2)
        return bool((plenty & (structure < _CLUSTERED)).all())

    def scatter_inflation(self, observation: Tensor, variance: Tensor, diffusion: Tensor) -> float:
        """The least `Instrument.scatter_inflation`: one placed by design fills the others' gaps."""
        return min(
            one.scatter_inflation(self.modes, values, variance, diffusion)
            for one, values in self.split(observation)
        )

    def information(self, precision: Tensor) -> Blocks:
        """H^T H by mode for entries of this `precision`, averaged over where they might be."""

        def build() -> Tensor:
            top = torch.stack([one.information(self.modes) for one in self.instruments])
            corner = top.to(torch.complex128)[..., None, None]
            return like(torch.nn.functional.pad(corner, (0, self.layers - 1) * 2), precision)

        totals = torch.stack([part.sum(-1) for _, part in self.split(precision)], -1)
        each = self._tables.get("information", precision, build)
        return Blocks((totals[..., None, None, None] * each).sum(-4))


class NetworkTransition(Transition):
    """The `network` observes, while the flow moves by `dynamics`."""

    def __init__(self, network: Network, step: Step, dynamics: Dynamics) -> None:
        self.layout = Layout(network.layers, True)
        self._network, self._dynamics, self._top = network, dynamics, 2 * len(network.modes)
        ends = zip(network.split(step.before), network.split(step.after), strict=True)
        self._parts = [one.measurement(before, after, step) for (one, before), (_, after) in ends]
        self._values = _joined([part.values for part in self._parts])
        self._weights = _joined([part.weights for part in self._parts])
        self._readings = network.readings(
            step.before if step.complete else step.before.nan_to_num()
        )

    def residual(self, state: Tensor) -> Tensor:
        return (self._values - self._readings(to_complex(state[..., : self._top]))) * self._weights

    def adjoint(self, residual: Tensor) -> Tensor:
        pull = to_real(self._readings.adjoint(residual * self._weights))
        return torch.nn.functional.pad(pull, (0, (self._network.layers - 1) * self._top))

    def observation(self) -> Tensor:
        return self._readings.matrix() * self._weights[..., None]

    def block_information(self) -> Blocks:
        return self._network.information(self._weights.square())

    def colour(self, whitened: Tensor) -> Tensor:
        return whitened / self._whitening()

    def log_normaliser(self) -> Tensor:
        return diagonal_normaliser(self._whitening())

    def _whitening(self) -> Tensor:
        """Of what was recorded, where `_weights` are those of its rate."""
        return _joined([part.weights / part.duration for part in self._parts])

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


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)
