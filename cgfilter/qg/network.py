"""Several instruments as one: what they measure over a step, and where they are."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.observations import Sightings, Step
from cgfilter.core.tensors import Tables, like
from cgfilter.flows.instrument import Instrument, Look, Measurement
from cgfilter.flows.modes import Modes
from cgfilter.flows.readings import Readings, StackedReadings
from cgfilter.flows.scales import Scales
from cgfilter.flows.transforms import Separable

_PLENTY = 128  # points; with fewer, the gaps between them shape the covariance
_CLUSTERED = 3.0  # structure factor at large scales, which is 1 for a uniform random scatter
_GAP_SCALES = 3  # the wavenumbers up to which that factor is averaged


class Network:
    """The instruments that look at a flow's top layer. An observation is their values in turn.

    Args:
        instruments: Tracers, whose number the observations give, and any of a fixed size.
        modes: Those of the flow.
        layers: The number of its layers.
    """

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
        return list(zip(self.instruments, self._parts(observation), strict=True))

    def _parts(self, observation: Tensor) -> Sequence[Tensor]:
        of_tracers = observation.shape[-1] - self._fixed
        return observation.split_with_sizes(
            [of_tracers if n is None else n for n in self._sizes], -1
        )

    def check(self, observation: Tensor) -> None:
        """Refuse an observation of the wrong kind."""
        rest = observation.shape[-1] - self._fixed
        if observation.is_complex() or rest < 0 or rest % 2:
            gauges = f", then the {self._fixed} values of the gauges" if self._fixed else ""
            raise InputError(
                f"An observation must be real: the tracers' (x 0, y 0, x 1, y 1, ...){gauges}. It "
                f"is {observation.dtype} of shape {tuple(observation.shape)}."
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
        parts, sizes = [], []
        for operator, values in zip(operators, self._parts(observation), strict=True):
            if values.shape[-1]:  # there may be no tracers
                parts.append(operator.at(values))
                sizes.append(values.shape[-1])
        return StackedReadings(parts, sizes)

    def measure(
        self, step: Step, scales: Scales | None = None, delay: float = 0.0
    ) -> tuple[Measurement, Readings]:
        """What all the instruments say over a step, and its operator. The rest is as in `Look`."""
        if len(self.instruments) == 1:
            found = self.instruments[0].measurement(Look(step, scales, delay))
            return found, self.readings(_where(found, step))
        parts = []
        for one, own in zip(self.instruments, self._own_steps(step), strict=True):
            found = one.measurement(Look(own, scales, delay))
            duration = torch.ones_like(own.before) * found.duration
            parts.append((found.values, found.weights, duration, _where(found, own)))
        values, weights, duration, where = (torch.cat(p, -1) for p in zip(*parts, strict=True))
        return Measurement(values, weights, duration, where), self.readings(where)

    def _own_steps(self, step: Step) -> list[Step]:
        """`step` for each instrument, with only its own values."""
        series = (step.before, step.after, *(step.seen or ()))
        by_instrument = zip(*map(self._parts, series), strict=True)
        return [
            replace(step, before=before, after=after, seen=Sightings(*seen) if seen else None)
            for before, after, *seen in by_instrument
        ]

    def places(self, observation: Tensor) -> Tensor:
        """Where each entry of an observation is taken, (*batch, observed, 2)."""
        return torch.cat([one.places(values) for one, values in self.split(observation)], -2)

    def evenly_spread(self, observation: Tensor, per_mode: float = 1.0) -> bool:
        """Whether there are plenty of points, or this many `per_mode`, and they are everywhere."""
        present = self.places(observation).isfinite().all(-1) & observation.isfinite()
        points = present.sum(-1) / 2  # most have two entries
        plenty = points >= min(_PLENTY, per_mode * len(self.modes))
        return bool(plenty.all()) and not self.clustered(observation)

    def clustered(self, observation: Tensor) -> bool:
        """Whether the points leave wider gaps than a random scatter would."""
        x, y = self.places(observation).unbind(-1)
        large = Modes(_GAP_SCALES)
        present = (x + y + observation).isfinite()
        phase = x[..., None] * like(large.kx, x) + y[..., None] * like(large.ky, x)
        waves = torch.where(present[..., None], torch.exp(1j * phase), 0)
        count = present.sum(-1) / 2  # most points have two entries
        # The structure factor |sum_j exp(i k.x_j)|^2 / count, averaged over the large waves k.
        total = waves.sum(-2) / 2
        structure = total.abs().square().mean(-1) / count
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
        cells = (along_x * weights[..., None, :]) @ along_y.mT
        return separable.unpack(cells) / 2  # `unpack` counts each mode's mirror image too

    def footprint(self, instrument: Instrument, other: Tensor) -> tuple[Tensor, Tensor]:
        """The `fields` and the `information` of one of the instruments, like `other`."""

        def build() -> tuple[Tensor, Tensor]:
            fields, information = instrument.fields(self.modes), instrument.information(self.modes)
            return like(fields, other), like(information, other)

        return self._tables.get(("footprint", id(instrument)), other, build)

    def _unit_information(self, other: Tensor) -> Tensor:
        """That of one value of unit noise, (instrument, mode, layer, layer)."""

        def build() -> Tensor:
            top = torch.stack([one.information(self.modes) for one in self.instruments])
            corner = top.to(torch.complex128)[..., None, None]
            # The deeper layers are not read, so their rows and columns are zero.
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


def _where(found: Measurement, step: Step) -> Tensor:
    """The finite values at which an instrument's operator is taken."""
    if found.where is not None:
        return found.where
    return step.before if step.complete else step.before.nan_to_num()
