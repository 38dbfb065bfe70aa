"""Observations as linear functions of the coordinates, whitened: y = H z + e, e ~ N(0, I)."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.storable import storable
from cgfilter.core.tensors import to_real


class SensorReading(NamedTuple):
    """What is seen at one time, before it is whitened. All are (observed,)."""

    values: Tensor
    weights: Tensor
    """One over the standard deviation; zero for a missing value."""
    places: Tensor | None = None


@storable("value_sensor")
@dataclass(frozen=True, eq=False)
class ValueSensor:
    """values = matrix z + offset + error + what z does not explain, in their real view."""

    matrix: Tensor
    offset: Tensor
    error: Tensor
    """The standard deviation of each value, real or complex."""
    unexplained: Tensor
    """The variance of the white stand-in for the last term."""
    direct: bool
    """Whether the values are the leading entries of the state itself."""

    def check(self, observation: Tensor) -> None:
        """Refuse a first observation that is not of what was calibrated."""
        if observation.shape != self.error.shape or to_real(observation).shape != self.offset.shape:
            kind = "real" if self.error.shape == self.offset.shape else "complex"
            raise InputError(
                f"The setup observes {len(self.error)} {kind} values at a time, but the record has "
                f"{len(observation)} of {observation.dtype}. Give NaN for any that are missing."
            )

    def read(
        self, values: Tensor, error: Tensor | None, fixes: Tensor | None, inflation: float
    ) -> tuple[SensorReading, None]:
        """The reading of `values`. Their own `error`, if any, replaces the calibrated one."""
        variance = (self.error if error is None else error.double()).square()
        missing = values.isnan()
        if values.is_complex():
            variance, missing = variance.repeat_interleave(2) / 2, missing.repeat_interleave(2)
        weights = (inflation * (variance + self.unexplained)).rsqrt().masked_fill(missing, 0)
        return SensorReading((to_real(values) - self.offset).nan_to_num(), weights), None

    def whitened(self, reading: SensorReading) -> tuple[Tensor, Tensor]:
        """H and y."""
        return reading.weights[:, None] * self.matrix, reading.weights * reading.values

    def exact(self, values: Tensor, error: Tensor | None) -> Tensor | None:
        """Which leading entries of the state `values` give exactly, if any."""
        if not self.direct:
            return None
        known = ((self.error if error is None else error) == 0) & ~values.isnan()
        return known if bool(known.any()) else None


@storable("velocity_table")
@dataclass(frozen=True, eq=False)
class VelocityTable:
    """Velocity fields at the nodes of a regular grid, which includes both ends of each side."""

    values: Tensor
    """(node, dimensions * field) in float32, with the last dimension's nodes adjacent."""
    cells: int
    corner: Tensor
    extent: Tensor
    periodic: bool

    @cached_property
    def _corners(self) -> Tensor:
        return self.extent.new_tensor(list(product((0, 1), repeat=len(self.extent))))

    def at(self, places: Tensor) -> Tensor:
        """Each field by multilinear interpolation at `places` (observed,), as (observed, field)."""
        dimensions = len(self.extent)
        shares = (places.view(-1, dimensions) - self.corner) / self.extent
        where = self.cells * (shares % 1 if self.periodic else shares.clamp(0, 1))[:, None]
        nodes = where.floor().clamp(max=self.cells - 1) + self._corners
        strides = (self.cells + 1) ** torch.arange(dimensions, device=places.device).flip(0)
        weights = (1 - (where - nodes).abs()).prod(-1).float()
        rows = torch.nn.functional.embedding_bag(
            (nodes.long() * strides).sum(-1), self.values, mode="sum", per_sample_weights=weights
        )
        return rows.view(len(places), -1).double()

    def leg(self, start: Tensor, end: Tensor) -> Tensor:
        """The shortest displacement from `start` to `end`, both (observed,)."""
        leg = (end - start).view(-1, len(self.extent))
        return (leg - self.extent * (leg / self.extent).round() if self.periodic else leg).flatten()


@storable("tracer_sensor")
@dataclass(frozen=True, eq=False)
class TracerSensor:
    """A tracer's mean velocity since its last fix measures the flow at the middle of that leg."""

    table: VelocityTable
    """The velocity of each leading coordinate that has any, then that of the time mean."""
    dt: float
    position_error: float
    leg_variances: Tensor
    """The measured variance of such a reading, for legs of 1, 2, 3, ... steps."""
    memory: float
    """The steps for which the velocity along a track lasts."""

    def check(self, observation: Tensor) -> None:
        """Refuse a first observation that cannot be positions."""
        if observation.is_complex() or len(observation) % len(self.table.extent):
            raise InputError(
                f"Tracers have {len(self.table.extent)} real coordinates each, so "
                f"{len(observation)} values of {observation.dtype} are not their positions."
            )

    def read(
        self, values: Tensor, error: Tensor | None, fixes: Tensor | None, inflation: float
    ) -> tuple[SensorReading, Tensor]:
        """The reading of positions, and the new `fixes`: each last position, and its age."""
        points = values.double().view(-1, len(self.table.extent))
        values = points.masked_fill(points.isnan().any(1, keepdim=True), torch.nan).flatten()
        last, age = (values * torch.nan, torch.zeros_like(values)) if fixes is None else fixes
        steps, leg = age + 1, self.table.leg(last, values)
        missing, leg, duration = leg.isnan(), leg.nan_to_num(), steps * self.dt
        measured = self.leg_variances[age.long().clamp(max=len(self.leg_variances) - 1)]
        # The errors at the ends of consecutive legs cancel, for as long as the velocity lasts.
        ends = 2 * ((self.position_error if error is None else error) / duration).square()
        variance = measured - ends * torch.expm1(-steps / self.memory)
        weights = (inflation * variance).rsqrt().masked_fill(missing, 0)
        fixed = ~values.isnan()
        fixes = torch.stack([torch.where(fixed, values, last), steps * ~fixed])
        return SensorReading(leg / duration, weights, last.nan_to_num() + leg / 2), fixes

    def whitened(self, reading: SensorReading) -> tuple[Tensor, Tensor]:
        """H, without its trailing columns of zeros, and y."""
        assert reading.places is not None
        rows = self.table.at(reading.places).mul_(reading.weights[:, None])
        return rows[:, :-1], reading.weights * reading.values - rows[:, -1]

    def exact(self, values: Tensor, error: Tensor | None) -> None:
        """Tracers give no entry of the state exactly."""


Sensor = ValueSensor | TracerSensor
