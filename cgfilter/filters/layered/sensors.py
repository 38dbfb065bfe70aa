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
from cgfilter.models.derived.basis import applied

Seen = tuple[Tensor, Tensor | None]
"""The values at one time, and their own errors if they have any."""


@storable("sensor_reading")
class SensorReading(NamedTuple):
    """What is seen at one time, before it is whitened. All are (observed,)."""

    values: Tensor
    weights: Tensor
    """One over the standard deviation; zero for a missing value."""
    places: Tensor | None = None


class LinearSystem(NamedTuple):
    """y = H z + e, with H = diag(weights) matrix. Its trailing columns of zeros are left off."""

    matrix: Tensor
    """(observed, leading coordinates), at any precision."""
    weights: Tensor
    values: Tensor
    """y"""

    def whitened(self) -> Tensor:
        """H"""
        return self.weights[:, None] * self.matrix

    def predicted(self, rows: Tensor) -> Tensor:
        """H z for each of the `rows` z."""
        return self.weights * applied(rows[:, : self.matrix.shape[1]], self.matrix.T)

    def adjoint(self, residuals: Tensor) -> Tensor:
        """H^T r for each of the rows r, on the leading coordinates."""
        return applied(self.weights * residuals, self.matrix)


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

    def differs(self, before: Seen, now: Seen) -> bool:
        """Whether the covariance must be renewed, as what is seen has changed or is nothing."""
        (values, error), (earlier, earlier_error) = now, before
        if error is None or earlier_error is None:
            same_errors = error is earlier_error
        else:
            same_errors = torch.equal(error.nan_to_num(), earlier_error.nan_to_num())
        missing = values.isnan()
        return bool(missing.all(-1).any()) or not (
            same_errors and torch.equal(missing, earlier.isnan())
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

    def system(self, reading: SensorReading) -> LinearSystem:
        """What the `reading` says of z."""
        return LinearSystem(self.matrix, reading.weights, reading.weights * reading.values)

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
    """Whether any dimension wraps."""
    walled: Tensor | None = None
    """For a channel, the dimensions that do not."""

    @cached_property
    def _wraps(self) -> Tensor:
        wraps = torch.full_like(self.extent, self.periodic, dtype=torch.bool)
        return wraps if self.walled is None else wraps & ~self.walled

    @cached_property
    def _stencil(self) -> tuple[Tensor, Tensor, Tensor]:
        """A cell's corners (corner, dimension), the strides of the nodes, and their products."""
        dimensions = len(self.extent)
        corners = self.extent.new_tensor(list(product((0, 1), repeat=dimensions)))
        strides = self.extent.new_tensor([(self.cells + 1) ** n for n in range(dimensions)][::-1])
        return corners, strides, corners @ strides

    def at(self, places: Tensor) -> Tensor:
        """Each field by multilinear interpolation at `places` (observed,), as (observed, field)."""
        corners, strides, offsets = self._stencil
        shares = (places.view(-1, len(self.extent)) - self.corner) / self.extent
        where = self.cells * torch.where(self._wraps, shares % 1, shares.clamp(0, 1))
        cell = where.floor().clamp_(max=self.cells - 1)
        nodes = ((cell @ strides)[:, None] + offsets).long()
        weights = (1 - ((where - cell)[:, None] - corners).abs_()).prod(-1).float()
        rows = torch.nn.functional.embedding_bag(
            nodes, self.values, mode="sum", per_sample_weights=weights
        )
        return rows.view(len(places), -1)

    def leg(self, start: Tensor, end: Tensor) -> Tensor:
        """The shortest displacement from `start` to `end`, both (observed,)."""
        leg = (end - start).view(-1, len(self.extent))
        return (leg - self._wraps * self.extent * (leg / self.extent).round()).flatten()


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

    @property
    def still(self) -> int:
        """The steps for which the tracers may be taken to stand still."""
        return max(1, int(self.memory) // 2)

    def check(self, observation: Tensor) -> None:
        """Refuse a first observation that cannot be positions."""
        if observation.is_complex() or len(observation) % len(self.table.extent):
            raise InputError(
                f"Tracers have {len(self.table.extent)} real coordinates each, so "
                f"{len(observation)} values of {observation.dtype} are not their positions."
            )

    def differs(self, before: Seen, now: Seen) -> bool:
        """Whether the covariance must be renewed, as no tracer is seen now or was seen before."""
        return any(bool(values.isnan().all(-1).any()) for values, _ in (before, now))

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

    def system(self, reading: SensorReading) -> LinearSystem:
        """What the `reading` says of z."""
        assert reading.places is not None
        velocities = self.table.at(reading.places)
        anomaly = reading.values - velocities[:, -1]
        return LinearSystem(velocities[:, :-1], reading.weights, reading.weights * anomaly)

    def exact(self, values: Tensor, error: Tensor | None) -> None:
        """Tracers give no entry of the state exactly."""


Sensor = ValueSensor | TracerSensor
