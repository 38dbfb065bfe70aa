"""Several instruments as one, and a step of their values as whitened observations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.kalman.transition import Layout, Transition, diagonal_normaliser
from cgfilter.core.linalg.matrices import Blocks, Packed
from cgfilter.core.observations import Sightings, Step
from cgfilter.core.tensors import Tables, like, to_complex, to_real
from cgfilter.flows.instrument import Instrument, Look, Measurement
from cgfilter.flows.modes import Modes
from cgfilter.flows.readings import Readings, StackedReadings
from cgfilter.flows.scales import Scales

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

    @cached_property
    def fixed(self) -> "Network":
        """The instruments that have a size of their own: all but the tracers."""
        instruments = [one for one in self.instruments if one.size is not None]
        return Network(instruments, self.modes, self.layers)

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

    def measure(
        self, step: Step, scales: Scales | None = None, delay: float = 0.0
    ) -> tuple[Measurement, Readings]:
        """What all the instruments say over a step, and its operator. The rest is as in `Look`."""
        if len(self.instruments) == 1:
            found = self.instruments[0].measurement(Look(step, scales, delay))
            return found, self.readings(_where(found, step))
        series = (step.before, step.after, *(step.seen or ()))
        parts = []
        for (one, before), *others in zip(*map(self.split, series), strict=True):
            after, *seen = (values for _, values in others)
            own = replace(step, before=before, after=after, seen=Sightings(*seen) if seen else None)
            found = one.measurement(Look(own, scales, delay))
            duration = torch.ones_like(before) * found.duration
            parts.append((found.values, found.weights, duration, _where(found, own)))
        values, weights, duration, where = (torch.cat(p, -1) for p in zip(*parts, strict=True))
        return Measurement(values, weights, duration, where), self.readings(where)

    def places(self, observation: Tensor) -> Tensor:
        """Where each entry of an observation is taken, (*batch, observed, 2)."""
        return torch.cat([one.places(values) for one, values in self.split(observation)], -2)

    def evenly_spread(self, observation: Tensor, per_mode: float = 1.0) -> bool:
        """Whether there are plenty of points, or this many `per_mode`, and they are everywhere."""
        present = (self.places(observation).sum(-1) + observation).isfinite()
        plenty = present.sum(-1) / 2 >= min(_PLENTY, per_mode * len(self.modes))
        return bool(plenty.all()) and not self.clustered(observation)

    def clustered(self, observation: Tensor) -> bool:
        """Whether the points leave wider gaps than a random scatter would."""
        x, y = self.places(observation).unbind(-1)
        large, present = Modes(3), (x + y + observation).isfinite()
        phase = x[..., None] * like(large.kx, x) + y[..., None] * like(large.ky, x)
        waves = torch.where(present[..., None], torch.exp(1j * phase), 0)
        count = present.sum(-1) / 2  # most points have two entries
        structure = (waves.sum(-2) / 2).abs().square().mean(-1) / count
        return not bool((structure < _CLUSTERED).all())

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
    """The `network` observes, while the flow moves by `dynamics`. The rest is as in `Look`."""

    def __init__(
        self,
        network: Network,
        step: Step,
        dynamics: Dynamics,
        scales: Scales | None = None,
        delay: float = 0.0,
    ) -> None:
        self.layout = Layout(network.layers, True)
        self._network, self._dynamics, self._top = network, dynamics, 2 * len(network.modes)
        self._step, (found, self._readings) = step, network.measure(step, scales, delay)
        self._values, self._weights, self._duration, _ = found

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


def _where(found: Measurement, step: Step) -> Tensor:
    if found.where is not None:
        return found.where
    return step.before if step.complete else step.before.nan_to_num()
