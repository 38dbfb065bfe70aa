"""The first step: the Kalman filter of the linear stochastic model of all the layers."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.kalman import riccati
from cgfilter.core.storable import storable
from cgfilter.core.tensors import like, normal
from cgfilter.filters.layered import holding
from cgfilter.filters.layered.sensors import Sensor, SensorReading, TracerSensor
from cgfilter.filters.layered.smoother import TakenStep
from cgfilter.models.derived.basis import applied
from cgfilter.models.derived.linear import LinearModel

_AVERAGED_READINGS = 8  # of the tracers: with so many, the gaps of any one hardly show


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
    """Those of the reading at this time."""
    fixes: Tensor | None
    """Each tracer's last position, and its age."""
    steady: int = 0
    """The steps for which the same values, or any tracers, have been seen without a break."""
    age: int = 0
    """The steps for which the covariance has been held."""
    recent: tuple[SensorReading, ...] = ()
    """Earlier readings of the tracers, far enough apart for them to have moved."""


class FirstStep:
    """Filters z' = F z + w from the readings of a `sensor`.

    The mean takes every step. The covariance is renewed at each change in what is seen, and less
    and less often between such changes. While tracers move less than that, it knows the gaps
    between them. Otherwise it is that of their mean information H^T H over the last few readings.

    Args:
        model: F and the covariance of w.
        sensor: How the observations depend on z.
        persistence: The factor on the noise that stands in for lasting residuals.
        inflation: The factor on the variance of the readings' errors.
    """

    def __init__(
        self, model: LinearModel, sensor: Sensor, persistence: float, inflation: float
    ) -> None:
        self.sensor, self.inflation = sensor, inflation
        self.propagator, self.noise = model.dynamics(persistence)
        self._onward = like(self.propagator.T, model.basis.mean).contiguous()
        self._colouring = like(linalg.root(self.noise).T, model.basis.mean).contiguous()
        self._jumps: dict[int, riccati.Map] = {}
        self._jump_weights = self.noise.new_empty(0)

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
        covariance = riccati.condition(forecast, self.sensor.system(reading).whitened())[0]
        rows = self._analysed(torch.cat([mean[None], departures]), covariance, reading, generator)
        return FirstState(rows, covariance, forecast, reading.weights, fixes)

    def advance(
        self,
        state: FirstState,
        observation: tuple[Tensor, Tensor | None],
        generator: torch.Generator | None,
    ) -> tuple[FirstState, TakenStep]:
        """One step of the model, and the values at its end. Only draws need a `generator`."""
        rows = applied(state.rows, self._onward)
        if generator is not None:
            rows[1:] += applied(normal(rows[1:].shape, rows, generator), self._colouring)
        taken = TakenStep(state.rows, rows, state.covariance, self.propagator, self.noise)
        reading, fixes = self.sensor.read(*observation, state.fixes, self.inflation)
        if not bool(reading.weights.any()):
            forecast = self._forecast(state.covariance)
            after = FirstState(rows, forecast, forecast, reading.weights, fixes)
            return after, taken
        if isinstance(self.sensor, TracerSensor):
            state = self._follow_tracers(state, reading, self.sensor.still)
        else:
            state = self._follow_values(state, reading)
        rows = self._analysed(rows, state.covariance, reading, generator)
        return replace(state, rows=rows, weights=reading.weights, fixes=fixes), taken

    def _forecast(self, covariance: Tensor) -> Tensor:
        return linalg.sandwich(self.propagator, covariance) + self.noise

    def _follow_values(self, state: FirstState, reading: SensorReading) -> FirstState:
        """The covariance a step later. Whenever it is renewed, it is exact."""
        unbroken = torch.equal(reading.weights, state.weights)
        steady, steps = (state.steady + 1, state.age + 1) if unbroken else (0, 1)
        if unbroken and steps < holding.with_values(len(self.noise), steady - steps):
            return replace(state, steady=steady, age=steps)
        matrix = self.sensor.system(reading).whitened()
        if steps == 1:
            forecast = self._forecast(state.covariance)
        else:
            forecast = self._jump(steps, matrix, reading.weights).apply(state.forecast)
        covariance = riccati.condition(forecast, matrix)[0]
        return replace(state, covariance=covariance, forecast=forecast, steady=steady, age=0)

    def _follow_tracers(self, state: FirstState, reading: SensorReading, still: int) -> FirstState:
        """The covariance a step later, for tracers that hardly move in `still` steps."""
        unbroken = bool(state.weights.any())
        steady, steps = (state.steady + 1, state.age + 1) if unbroken else (0, 1)
        recent = state.recent
        if steady % still == 0:
            recent = (*recent, reading)[-_AVERAGED_READINGS:]
        if unbroken and steps < holding.with_tracers(len(self.noise), steady - steps, still):
            return replace(state, steady=steady, age=steps, recent=recent)
        coming = holding.with_tracers(len(self.noise), steady, still)
        readings = recent if coming > still else (reading,)
        # The readings of the steps since the last renewal count as if all were made now. That is
        # fair only for a short time, so over a long hold the covariance's clock runs slow.
        steps = holding.power_of_two(min(steps, still))
        matrix = torch.cat([self.sensor.system(one).whitened() for one in readings or [reading]])
        matrix *= (steps * len(reading.weights) / len(matrix)) ** 0.5
        jump = self._jump(steps, None, self._jump_weights)
        forecast = linalg.sandwich(jump.propagator, state.covariance) + jump.noise
        covariance = riccati.condition(forecast, matrix)[0]
        return replace(
            state, covariance=covariance, forecast=forecast, steady=steady, age=0, recent=recent
        )

    def _jump(self, steps: int, matrix: Tensor | None, weights: Tensor) -> riccati.Map:
        """The exact map of the covariance over `steps` steps with this H, a power of two."""
        if not torch.equal(weights, self._jump_weights):
            self._jumps, self._jump_weights = {}, weights
        if steps not in self._jumps:
            if steps > 1:
                self._jumps[steps] = self._jump(steps // 2, matrix, weights).repeated(2)
            else:
                information = torch.zeros_like(self.noise)
                if matrix is not None:
                    information[: matrix.shape[1], : matrix.shape[1]] = matrix.T @ matrix
                self._jumps[steps] = riccati.Map(self.propagator, information, self.noise)
        return self._jumps[steps]

    def _analysed(
        self,
        rows: Tensor,
        covariance: Tensor,
        reading: SensorReading,
        generator: torch.Generator | None,
    ) -> Tensor:
        """x + R+ H^T (y - H x). The mean takes in y, and each departure its own draw of errors."""
        system = self.sensor.system(reading)
        targets = system.values[None]
        if generator is not None:
            errors = normal((len(rows) - 1, targets.shape[1]), rows, generator)
            targets = torch.cat([targets, errors * (reading.weights > 0)])
        innovation = targets - system.predicted(rows)
        gradient = system.adjoint(innovation)
        seen = gradient.shape[1]
        correction = gradient @ covariance[:seen]
        if isinstance(self.sensor, TracerSensor):  # the covariance may be that of other places
            misfit = innovation.square().sum(1)
            correction *= riccati.safe_share(misfit, gradient, correction[:, :seen])
        return rows + correction
