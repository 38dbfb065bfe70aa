"""Several instruments as one, and a step of their values as whitened observations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.kalman.transition import Layout, RowGroup, Transition, diagonal_normaliser
from cgfilter.core.linalg.matrices import Blocks, Packed
from cgfilter.core.observations import Sightings, Step
from cgfilter.core.tensors import Tables, like, to_complex, to_real
from cgfilter.flows.instrument import Instrument, Look, Measurement
from cgfilter.flows.modes import Modes
from cgfilter.flows.readings import Readings, StackedReadings
from cgfilter.flows.scales import Scales
from cgfilter.flows.transforms import Separable

_PLENTY = 128  # points; with fewer, the gaps between them shape the covariance
_CLUSTERED = 3.0  # structure factor at large scales, which is 1 for a uniform random scatter
_GAP_SCALES = 3  # the wavenumbers up to which that factor is averaged
_MOST_COMPARED = 4096  # values of an instrument; one with more is taken to tell all modes apart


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
        large, present = Modes(_GAP_SCALES), (x + y + observation).isfinite()
        phase = x[..., None] * like(large.kx, x) + y[..., None] * like(large.ky, x)
        waves = torch.where(present[..., None], torch.exp(1j * phase), 0)
        count = present.sum(-1) / 2  # most points have two entries
        structure = (waves.sum(-2) / 2).abs().square().mean(-1) / count
        return not bool((structure < _CLUSTERED).all())

    def density(self, places: Tensor, weights: Tensor) -> Tensor:
        """sum_r weights_r exp(-i k.x_r) over the `places` x_r that are not NaN.

        Args:
            places: (*batch, row, 2)
            weights: (*batch, row)

        Returns:
            Complex (*batch, mode).
        """
        separable = self._tables.get("separable", weights, lambda: Separable(self.modes, weights))
        weights = weights * places.isfinite().all(-1)
        along_x, along_y = separable.basis(places.nan_to_num().mT.contiguous()).unbind(-3)
        return separable.unpack((along_x * weights[..., None, :]) @ along_y.mT) / 2

    def footprint(self, instrument: Instrument, other: Tensor) -> tuple[Tensor, Tensor]:
        """The `fields` and the `information` of one of the instruments, like `other`."""

        def build() -> tuple[Tensor, Tensor]:
            fields, information = instrument.fields(self.modes), instrument.information(self.modes)
            return like(fields, other), like(information, other)

        return self._tables.get(("footprint", id(instrument)), other, build)

    def crosstalk(self, climate: Tensor) -> tuple[float, ...]:
        """How far each fixed instrument confuses the modes, beside as many points at random.

        Let v be the variance that one of its observations leaves in each mode of the `climate`,
        float64 (mode,). With S = H diag(v) H^T and the blocks J of H^T H, the crosstalk is

            (sum_rs S_rs^2 - sum_k |v_k J_k|^2) / sum_r S_rr^2.

        That is 1 for a random scatter, 0 for a grid that tells all modes apart, and n for n gauges
        in one place.
        """
        return tuple(_crosstalk(one, self.modes, climate) for one in self.fixed.instruments)

    def _unit_information(self, other: Tensor) -> Tensor:
        """That of one value of unit noise, (instrument, mode, layer, layer)."""

        def build() -> Tensor:
            top = torch.stack([one.information(self.modes) for one in self.instruments])
            corner = top.to(torch.complex128)[..., None, None]
            return like(torch.nn.functional.pad(corner, (0, self.layers - 1) * 2), other)

        return self._tables.get("information", other, build)

    def information(self, precision: Tensor) -> Tensor:
        """Each instrument's H^T H by mode, averaged over where it might be.

        Args:
            precision: One over the variance of each entry's noise, (*batch, observed).

        Returns:
            Complex (*batch, instrument, mode, layer, layer).
        """
        totals = torch.stack([part.sum(-1) for _, part in self.split(precision)], -1)
        return totals[..., None, None, None] * self._unit_information(precision)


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
        top = to_real(self._readings.adjoint(residual * self._weights))
        return torch.nn.functional.pad(top, (0, (self._network.layers - 1) * self._top))

    def observation(self) -> Tensor:
        return self._readings.matrix() * self._weights[..., None]

    def block_information(self) -> Blocks:
        return Blocks(self._network.information(self._weights.square()).sum(-4))

    def row_groups(self, step: Step) -> list[RowGroup]:
        network, present = self._network, self._weights > 0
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
                interval = (lengths.sum(-1) / count.clamp(min=1)).clamp(min=step.dt)[..., None]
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


def _crosstalk(instrument: Instrument, modes: Modes, climate: Tensor) -> float:
    values = climate.new_zeros(instrument.size or 0)
    if len(values) > _MOST_COMPARED:
        return 0.0
    rows = instrument.operator(modes, climate).at(values).matrix() / instrument.noise
    rows = rows.detach() * (climate / 2).sqrt().repeat_interleave(2)
    # By H = U s V^T, a direction of V keeps the share 1 / (1 + s^2) of its variance.
    _, singular, directions = torch.linalg.svd(rows, full_matrices=False)
    removed = (singular.square() / (1 + singular.square())) @ directions.square()
    left = (1 - removed).clamp(min=0).view(-1, 2).mean(-1)
    rows = rows * left.sqrt().repeat_interleave(2)

    coupled = (rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows).square().sum()
    by_mode = rows.square().sum(0).view(-1, 2).sum(-1).square().sum() / 2
    own = rows.square().sum(-1).square().sum().clamp(min=1e-300)
    return max(float((coupled - by_mode) / own), 0.0)


def _where(found: Measurement, step: Step) -> Tensor:
    if found.where is not None:
        return found.where
    return step.before if step.complete else step.before.nan_to_num()
