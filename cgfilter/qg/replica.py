"""Our equations, made to behave like another model's, from snapshots of its flow.

Snapshots are usually too far apart to calibrate a filter on, and have no tracers to tune it with.
The replica goes on from one of them, and gives both.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from cgfilter.core.errors import NumericalError
from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.observations import Observations
from cgfilter.core.tensors import like
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow, rings_of
from cgfilter.flows.solver import QGSolver, QGTerms
from cgfilter.flows.tracers import Tracers, TracerSolver
from cgfilter.qg.calibration import Calibration
from cgfilter.qg.forecast_errors import moments

_MOST_SNAPSHOTS = 400  # in a budget
_AT_ONCE = 20  # snapshots that are put on a grid together, for memory
_COURANT = 1.0  # the largest wavenumber times the peak speed and the step; the scheme bears 2.8
_FORECASTS = 4  # that `forecast_error` averages
_SPEED_POINTS = 3  # on each side of the grid of `speeds`, over the radius
_LONGEST_FORECAST = 10.0  # eddy times
_CLIMATE = 200.0  # eddy times in the record that a calibration is fitted to
_SAMPLING = (0.1, 1.0)  # eddy times between its samples, at least and at most


def resolving_radius(psi: Tensor, modes: Modes, share: float) -> int:
    """The least radius that holds this `share` of every layer's kinetic energy."""
    energy = (psi.abs().square().mean(0) * modes.k_squared).cumsum(-1)
    enough = (energy >= share * energy[:, -1:]).all(0).nonzero()[0, 0]
    return math.ceil(math.sqrt(modes.k_squared[enough]))


def eddy_time(psi: Tensor, modes: Modes) -> float:
    """One over the rms vorticity of the top layer of (time, layer, mode)."""
    return float(modes.mean_square(psi[:, 0] * modes.k_squared).mean()) ** -0.5


def missing_damping(flow: QGFlow, modes: Modes, psi: Tensor, dt: float) -> Tensor:
    """The rates (layer, ring) that close the enstrophy budget of snapshots `dt` apart.

    Whatever `flow` on `modes` feeds into a ring, and does not pile up there, was taken out by the
    other model's dissipation or passed on to finer scales. For q' = q less its time mean,

        rate <|q'|^2> = <Re conj(q') dq/dt> - (|q'|^2 at the end - at the start) / (2 duration)

    with dq/dt from `flow`. No two snapshots are compared, so they may be far apart.
    """
    stride = math.ceil(len(psi) / _MOST_SNAPSHOTS)
    psi = psi[::stride]
    duration = dt * stride * (len(psi) - 1)
    terms = QGTerms(flow, modes, psi)
    linear = Blocks(terms.operator).like(psi)
    vorticity = Blocks(flow.vorticity_operator(modes) + 0j).like(psi)

    dpsi_dt = torch.cat([terms.nonlinear(part) + linear.mix(part) for part in psi.split(_AT_ONCE)])
    q = vorticity.mix(psi - psi.mean(0))
    enstrophy = q.abs().square()
    supply = (q.conj() * vorticity.mix(dpsi_dt)).real.mean(0)
    storage = (enstrophy[-1] - enstrophy[0]) / (2 * duration)

    rings = rings_of(modes)

    def by_ring(of_modes: Tensor) -> Tensor:
        return of_modes.new_zeros(flow.layers, int(rings.max()) + 1).index_add(1, rings, of_modes)

    rates = by_ring(supply - storage) / by_ring(enstrophy.mean(0))
    return rates.nan_to_num(0, 0, 0).clamp(min=0)


@dataclass(frozen=True, eq=False)
class Replica:
    """`physics`, with the damping that keeps it like the `snapshots`.

    They are (time, layer, mode) on `modes`, `dt` apart, in the units of `physics`.
    """

    physics: QGFlow
    modes: Modes
    snapshots: Tensor
    dt: float

    def truncated(self, modes: Modes) -> QGFlow:
        """The flow for a model that has only these modes."""
        psi = self.snapshots[..., : len(modes)]
        return self.physics.replace(damping=missing_damping(self.physics, modes, psi, self.dt))

    @cached_property
    def flow(self) -> QGFlow:
        """The replica's own equations."""
        return self.truncated(self.modes)

    @cached_property
    def eddy_time(self) -> float:
        """One over the top layer's rms vorticity."""
        return eddy_time(self.snapshots, self.modes)

    @cached_property
    def speeds(self) -> Tensor:
        """(layer, point): the speed all over the square in some snapshots, with the mean flow."""
        psi = self.snapshots[:: math.ceil(len(self.snapshots) / _AT_ONCE)]
        modes, points = self.modes, _SPEED_POINTS * self.modes.radius
        u = modes.to_grid(-1j * modes.ky * psi, points)
        v = modes.to_grid(1j * modes.kx * psi, points)
        u = u + like(self.physics.mean_flows, u)[:, None, None]
        return torch.hypot(u, v).transpose(0, 1).flatten(1)

    def solver(self, interval: float) -> QGSolver:
        """A stable one, whose steps divide `interval`."""
        steps = interval * float(self.speeds.max()) * self.modes.radius / _COURANT
        return QGSolver(self.flow, self.modes, interval / math.ceil(steps))

    def forecast_error(self) -> float | None:
        """The rms error in forecasting the next snapshot, over the rms change between the two.

        It is near 0 if these are the other model's equations. None if they are too far apart.
        """
        if self.dt > _LONGEST_FORECAST * self.eddy_time:
            return None
        starts = torch.linspace(0, len(self.snapshots) - 2, _FORECASTS).long()
        before, after = self.snapshots[starts], self.snapshots[starts + 1]
        *_, forecast = self._evolve(before, self.solver(self.dt), self.dt)
        return float((forecast - after).norm() / (before - after).norm())

    def calibrate(self, flow: QGFlow, modes: Modes, step: float, method: str) -> Calibration:
        """For a filter of `flow` on `modes` that steps by `step`.

        The time scales and the noise are those of a run of the replica. The covariance is the
        mean of that run's and the snapshots'.
        """
        least, most = (bound * self.eddy_time for bound in _SAMPLING)
        interval = min(max(step, least), most)
        psi, samples = self.snapshots[-1], []
        solver = self.solver(interval)
        for _ in range(round(_CLIMATE * self.eddy_time / interval)):
            *_, psi = self._evolve(psi, solver, interval)
            samples.append(psi[:, : len(modes)].clone())
        run, given = torch.stack(samples), self.snapshots[..., : len(modes)]
        # Over a flat bottom no place is special, and a time mean is only the luck of one run.
        mean = given.mean(0) * bool(flow.topography.on(modes).any())
        covariance = (moments(run - mean, run - mean) + moments(given - mean, given - mean)) / 2
        fitted = Calibration.fit(flow, modes, run, interval, lag=1, method=method)
        return replace(fitted, mean=mean, covariance=covariance)

    def twin(
        self, tracers: Tracers, count: int, interval: float, steps: int, generator: torch.Generator
    ) -> tuple[Observations, Tensor]:
        """`count` tracers seen every `interval`, and the flow (time, layer, mode) under them."""
        psi, solver = self.snapshots[len(self.snapshots) // 2], self.solver(interval)
        mover = TracerSolver(tracers, self.modes, solver.dt, psi)
        positions = like((2 * torch.rand(2 * count, generator=generator) - 1) * math.pi, psi)
        flows, fixes = [psi], [positions]
        for _ in range(steps):
            for later in self._evolve(psi, solver, interval):
                positions = mover.step(positions, psi[0], later[0], generator)
                psi = later
            flows.append(psi)
            fixes.append(positions)
        psi = torch.stack(flows)
        values = tracers.simulate(self.modes, psi[:, 0], torch.stack(fixes), generator)
        times = torch.arange(steps + 1, dtype=torch.float64) * interval
        return Observations(times, values), psi

    def _evolve(self, psi: Tensor, solver: QGSolver, interval: float) -> Iterator[Tensor]:
        """The state after each step of `interval`."""
        for _ in range(round(interval / solver.dt)):
            psi = solver.step(psi)
            yield psi
        if not bool(psi.abs().sum().isfinite()):
            raise NumericalError(
                "The flow in calibration.path blows up when our equations go on from it. Check "
                "its parameters and their units."
            )
