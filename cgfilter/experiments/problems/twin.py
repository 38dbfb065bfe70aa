"""The command's twin experiment as tensors, for use from Python."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.config.settings import CalibrationSettings, SimulationSettings
from cgfilter.core.errors import require_count, require_positive
from cgfilter.core.observations import Observations
from cgfilter.experiments.problems.calibrate import own_calibration, simulate
from cgfilter.experiments.problems.records import SimulatedRecord
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.tracers import Tracers
from cgfilter.io.resources import require_memory
from cgfilter.io.store.cache import Cache
from cgfilter.qg.calibration import Calibration
from cgfilter.qg.truth import Simulation, Truth


def paper_flow() -> QGFlow:
    """The paper's flow at beta = 22."""
    return QGFlow(topography=[{"kx": 1, "cos": 40}, {"ky": 2, "cos": 80}])


@dataclass(frozen=True, eq=False)
class Twin:
    """A simulated flow, its tracers, and all that a filter of them needs."""

    flow: QGFlow
    modes: Modes
    tracers: Tracers
    calibration: Calibration
    """From another history of the same flow."""
    observations: Observations
    truth: Tensor
    """The stream function on `modes`, complex (time, layer * mode), like a filter's mean."""


def simulate_twin(
    flow: QGFlow | None = None,
    *,
    steps: int = 2000,
    radius: int = 16,
    count: int = 256,
    noise: float = 0.1,
    convention: str = "physical",
    dt: float = 0.002,
    seed: int = 0,
    training: bool = False,
    resolution: int = 128,
    spin_up: float = 10.0,
    duration: float = 60.0,
    device: torch.device | str = "cpu",
) -> Twin:
    """`count` tracers in `flow`, by default the paper's at beta = 22. The result is cached.

    With `training` the record is of the history that calibrations come from: the one to tune on.
    `seed` changes the tracers only. A flow without a shipped calibration first simulates
    `duration` time units for one, and says how long that will take.
    """
    flow, modes = flow or paper_flow(), Modes(radius)
    grid, place = SimulationSettings(resolution, spin_up), torch.device(device)
    truth = Truth(flow, grid.resolution, require_positive("dt", dt), grid.spin_up, Cache(), place)
    tracers = Tracers(noise, convention, float(flow.mean_flows[0]))
    history = "training" if training else "scored"
    simulation = Simulation(truth, history, modes, tracers, require_count("count", count), seed)
    require_memory(3 * require_count("steps", steps) * simulation.bytes_per_time(), "steps")
    calibration = own_calibration(CalibrationSettings(duration, "fit", None, 2000), truth, radius)
    simulate(simulation, steps, "Simulating the true flow")
    observations, psi = SimulatedRecord(simulation, steps, torch.float32).whole()
    assert psi is not None
    return Twin(flow, modes, tracers, calibration.to(place), observations, psi)
