"""The command's twin experiment as tensors, for use from Python."""

from dataclasses import asdict, dataclass, field

import torch
from torch import Tensor

from cgfilter.config.filter import FilterSettings
from cgfilter.config.settings import (
    CalibrationSettings,
    FlowSettings,
    NumericsSettings,
    Settings,
    SimulationSettings,
)
from cgfilter.core.errors import InputError, require_count, require_positive
from cgfilter.core.filter import Filter
from cgfilter.core.observations import Observations
from cgfilter.experiments.methods import build_filter
from cgfilter.experiments.problems.calibrate import own_calibration, simulate
from cgfilter.experiments.problems.flow import flow_problem
from cgfilter.experiments.problems.problem import CalibratedOptions, Problem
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
    _problem: Problem | None = field(default=None, repr=False)

    def filter(self, name: str = "multi_step", *, numerics: str = "fast", **keys: object) -> Filter:
        """The filter that `cgfilter filter=name` runs on this twin, with the command's defaults.

        Its models have the closure, and it is inflated, trained and tuned as the command would.
        `keys` are the command's settings under `filter`, such as `members=4` or `tune=True`.
        """
        if self._problem is None:
            raise InputError("Only a twin from simulate_twin has a training stretch to fit on.")
        options = FilterSettings.of(keys).choosing(name)
        with torch.no_grad():
            return build_filter(options, NumericsSettings(numerics), self._problem)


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
    filter_steps: int = 2000,
    every: int = 1,
    position_error: float = 0.0,
) -> Twin:
    """`count` tracers in `flow`, by default the paper's at beta = 22. The result is cached.

    With `training` the record is of the history that calibrations come from: the one to tune on.
    `seed` changes the tracers only. A flow without a shipped calibration first simulates
    `duration` time units for one, and says how long that will take. `Twin.filter` trains on
    `filter_steps` steps. The record keeps every `every`-th of the `steps`, and each coordinate of
    a fix has an error of deviation `position_error`.
    """
    flow, modes = flow or paper_flow(), Modes(radius)
    grid, place = SimulationSettings(resolution, spin_up), torch.device(device)
    truth = Truth(flow, grid.resolution, require_positive("dt", dt), grid.spin_up, Cache(), place)
    tracers = Tracers(noise, convention, float(flow.mean_flows[0]), position_error, every)
    history = "training" if training else "scored"
    simulation = Simulation(truth, history, modes, tracers, require_count("count", count), seed)
    require_memory(3 * require_count("steps", steps) * simulation.bytes_per_time(), "steps")
    settings = Settings(  # `truth` stands for its flow and its grid
        flow=FlowSettings(0, 0, 0, 0, 0),
        calibration=CalibrationSettings(duration, filter_steps=filter_steps),
        filter={},
        model={"_target_": "cgfilter.LinearEigenmodeLSM", **asdict(CalibratedOptions())},
        experiment={},
    )
    calibration = own_calibration(settings.calibration, truth, radius).to(place)
    simulate(simulation, steps, "Simulating the true flow")
    record = SimulatedRecord(simulation, steps, torch.float32, [tracers])
    observations, psi = record.whole()
    assert psi is not None
    problem = flow_problem(settings, truth, calibration, tracers, count, record)
    return Twin(flow, modes, tracers, calibration, observations, psi, problem)
