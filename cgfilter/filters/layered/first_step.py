"""The first step: the Kalman filter of the linear stochastic model of all the layers."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.kalman import riccati
from cgfilter.core.storable import storable
from cgfilter.core.tensors import normal
from cgfilter.filters.layered.sensors import Sensor, SensorReading, ValueSensor
from cgfilter.filters.layered.smoother import Analysed, power_of_two, safe_share
from cgfilter.models.derived.linear import LinearModel

# With tracers a stale covariance spoils the smoother, so it is held only as far as its cost asks:
# for the square of the rank over this many steps.
_UNHELD_RANK = 120
_LONGEST_HOLD = 256
_TRANSIENT_RANK = 512  # over this, the rank gives the share of a steady run that is held


@storable("layered_first_state")
@dataclass(frozen=True, eq=False)
class FirstState:
    """The analysis at one time."""

    rows: Tensor
    """The mean, then each sampled departure from it, (1 + draws, rank)."""
    covariance: Tensor
    forecast: Tensor
    """The covariance before its last conditioning."""
    weights: Tensor
    fixes: Tensor | None
    steady: int = 0
    """The steps for which the same values, or any tracers, have been seen without a break."""
    age: int = 0
    """The steps for which the covariance has been held."""


class FirstStep:
    """Filters z' = F z + w from the readings of a `sensor`.

    The mean takes every step. The covariance is renewed at each change in what is seen, and less
    and less often between such changes.
    """

    def __init__(
        self, model: LinearModel, sensor: Sensor, persistence: float, inflation: float
    ) -> None:
        self.sensor, self.inflation = sensor, inflation
        self.propagator, self.noise = model.dynamics(persistence)
        self._noise_root = linalg.root(self.noise)
        self._jumps: dict[int, riccati.Map] = {}
        self._jump_weights = self.noise.new_empty(0)

    @property
    def holds_across_readings(self) -> bool:
        """Whether a covariance may serve another H than the one that it was conditioned on."""
        return not isinstance(self.sensor, ValueSensor)

    def start(
        self,
        prior: tuple[Tensor, Tensor],
        observation: tuple[Tensor, Tensor | None],
        draws: int,
        generator: torch.Generator,
    ) -> FirstState:
        """From the `prior` mean and covariance of z, and the first values with their errors."""
        mean, forecast = prior
        departures = normal((draws, len(mean)), mean, generator) @ linalg.root(forecast).T
        reading, fixes = self.sensor.read(*observation, None, self.inflation)
        matrix, values = self.sensor.whitened(reading)
        covariance = riccati.condition(forecast, matrix)[0]
        rows = torch.cat([mean[None], departures])
        entry = self._analysed(rows, covariance, reading, (matrix, values), generator)
        return FirstState(entry.analysis, covariance, forecast, reading.weights, fixes)

    def advance(
        self,
        state: FirstState,
        observation: tuple[Tensor, Tensor | None],
        generator: torch.Generator | None,
    ) -> tuple[FirstState, Analysed]:
        """One step of the model, and the values at its end. Only draws need a `generator`."""
        rows = state.rows @ self.propagator.T
        if generator is not None:
            rows[1:] += normal(rows[1:].shape, rows, generator) @ self._noise_root.T
        reading, fixes = self.sensor.read(*observation, state.fixes, self.inflation)
        system = self.sensor.whitened(reading) if bool(reading.weights.any()) else None
        if self.holds_across_readings:
            unbroken = (system is not None) == bool(state.weights.any())
        else:
            unbroken = torch.equal(reading.weights, state.weights)
        age, forecast, covariance = state.age + 1, state.forecast, state.covariance
        if not unbroken or age >= self._hold(state.steady - state.age, system is not None):
            matrix = None if system is None else system[0]
            forecast, covariance = self._renewed(state, matrix, age if unbroken else 1)
            age = 0
        entry = Analysed(rows, covariance, self.propagator)
        if system is not None:
            entry = self._analysed(rows, covariance, reading, system, generator)
        steady = state.steady + 1 if unbroken else 0
        after = FirstState(
            entry.analysis, covariance, forecast, reading.weights, fixes, steady, age
        )
        return after, entry

    def _hold(self, steady: int, seen: bool) -> int:
        """The steps for which to hold a covariance that was renewed after `steady` like ones."""
        rank = len(self.noise)
        if not seen:
            return 1
        if self.holds_across_readings:
            return power_of_two(min(steady / 2, (rank / _UNHELD_RANK) ** 2))
        return power_of_two(min(steady * min(rank / _TRANSIENT_RANK, 1 / 2), _LONGEST_HOLD))

    def _renewed(
        self, state: FirstState, matrix: Tensor | None, steps: int
    ) -> tuple[Tensor, Tensor]:
        """The covariance `steps` like steps later, before and after it is conditioned on H."""
        if steps == 1 or matrix is None:
            forecast = linalg.sandwich(self.propagator, state.covariance) + self.noise
        elif self.holds_across_readings:  # the readings of all those steps count as if made now
            jump = self._jump(steps, None, self._jump_weights)
            forecast = linalg.sandwich(jump.propagator, state.covariance) + jump.noise
            matrix = matrix * steps**0.5
        else:
            forecast = self._jump(steps, matrix, state.weights).apply(state.forecast)
        return forecast, forecast if matrix is None else riccati.condition(forecast, matrix)[0]

    def _jump(self, steps: int, matrix: Tensor | None, weights: Tensor) -> riccati.Map:
        """The exact map of the covariance over `steps` steps with this H, a power of two."""
        if not torch.equal(weights, self._jump_weights):
            self._jumps, self._jump_weights = {}, weights
        if steps == 1:
            information = 0 * self.noise if matrix is None else matrix.T @ matrix
            return riccati.Map(self.propagator, information, self.noise)
        if steps not in self._jumps:
            self._jumps[steps] = self._jump(steps // 2, matrix, weights).repeated(2)
        return self._jumps[steps]

    def _analysed(
        self,
        rows: Tensor,
        covariance: Tensor,
        reading: SensorReading,
        system: tuple[Tensor, Tensor],
        generator: torch.Generator | None,
    ) -> Analysed:
        """The mean takes in the values y, and each departure its own draw of their errors."""
        matrix, values = system
        seen, targets = matrix.shape[1], values[None]
        if generator is not None:
            errors = normal((len(rows) - 1, len(values)), rows, generator)
            targets = torch.cat([targets, errors * (reading.weights > 0)])
        innovation = targets - rows[:, :seen] @ matrix.T
        gradient = innovation @ matrix
        correction = gradient @ covariance[:seen]
        if self.holds_across_readings:
            share = safe_share(innovation.square().sum(1), gradient, correction[:, :seen])
            gradient, correction = share * gradient, share * correction
        gradient = torch.nn.functional.pad(gradient, (0, rows.shape[1] - seen))
        information = partial(self._information, reading)
        return Analysed(
            rows + correction, covariance, self.propagator, gradient, correction, information
        )

    def _information(self, reading: SensorReading, rows: Tensor) -> Tensor:
        """rows H^T H. H is made again, since a window of them would fill the memory."""
        matrix = self.sensor.whitened(reading)[0]
        seen = matrix.shape[1]
        return torch.nn.functional.pad(
            rows[:, :seen] @ matrix.T @ matrix, (0, len(self.noise) - seen)
        )
