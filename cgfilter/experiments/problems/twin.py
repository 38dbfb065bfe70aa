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

_WORKSPACE = 3  # copies of the record that are allowed for, while it is put together


def paper_flow() -> QGFlow:
    """The paper's flow at beta = 22."""
    return QGFlow(topography=[{"kx": 1, "cos": 40}, {"ky": 2, "cos": 80}])


@dataclass(frozen=True, eq=False)
class Twin:
    """A simulated flow, its tracers, and all that a filter of them needs."""

    flow: QGFlow
    """The equations that were simulated."""
    modes: Modes
    """Those that a filter estimates."""
    tracers: Tracers
    """How the tracers move."""
    calibration: Calibration
    """From another history of the same flow."""
    observations: Observations
    """The tracers' positions, with values (time, 2 tracers)."""
    truth: Tensor
    """The stream function on `modes`, complex (time, layer * mode), like a filter's mean."""
    _problem: Problem | None = field(default=None, repr=False)

    def filter(self, name: str = "multi_step", *, numerics: str = "fast", **keys: object) -> Filter:
        """The filter that `cgfilter filter=name` runs on this twin, with the command's defaults.

        Its models have the closure, and it is inflated, trained and tuned as the command would.

        Args:
            name: An option of `filter`, or a class as "module.Class".
            numerics: "fast", "exact" or "euler".
            **keys: The command's settings under `filter`, such as `members=4` or `tune=True`.

        Returns:
            A filter to run on `observations`, from `calibration.climatology()`.
        """
        if self._problem is None:
            raise InputError("Only a twin from simulate_twin has a training stretch to fit on.")
        dt = self._problem.training.dt / self.tracers.every
        options = FilterSettings.of(keys).choosing(name).with_keys_of_its_option(dt)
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

    Args:
        flow: The equations of the truth.
        steps: The length of the record, in steps of `dt`.
        radius: The largest wavenumber that is kept of the truth, and that filters resolve.
        count: The number of tracers.
        noise: The amplitude of their random walk.
        convention: How they follow the stream function, as in `Tracers`.
        dt: The solver's step.
        seed: For the tracers. The flow is the same for every seed.
        training: Record the history that calibrations come from: the one to tune on.
        resolution: The truth's modes along each side.
        spin_up: The time from rest to the start of the record.
        duration: The time that a flow without a shipped calibration first simulates for one.
        device: Where the truth is simulated and the tensors are put.
        filter_steps: The steps on which `Twin.filter` trains a filter.
        every: The steps from one fix to the next; the record keeps only those.
        position_error: The standard deviation of each coordinate of a fix.

    Returns:
        The positions (time, 2 count) and the truth (time, layer * mode), with their calibration.
    """
    flow, modes = flow or paper_flow(), Modes(radius)
    grid, place = SimulationSettings(resolution, spin_up), torch.device(device)
    truth = Truth(flow, grid.resolution, require_positive("dt", dt), grid.spin_up, Cache(), place)
    tracers = Tracers(noise, convention, float(flow.mean_flows[0]), position_error, every)
    history = "training" if training else "scored"
    simulation = Simulation(truth, history, modes, tracers, require_count("count", count), seed)
    record_bytes = require_count("steps", steps) * simulation.bytes_per_time()
    require_memory(_WORKSPACE * record_bytes, "steps")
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
