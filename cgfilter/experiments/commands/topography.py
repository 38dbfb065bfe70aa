"""A twin experiment that recovers the bottom and some scalar parameters from the surface."""

from dataclasses import dataclass, replace
from pathlib import Path

from cgfilter.config.schema import parse
from cgfilter.config.settings import Settings, SimulationSettings
from cgfilter.core.errors import InputError, require_count, require_positive
from cgfilter.core.observations import Observations
from cgfilter.core.storable import Tree
from cgfilter.experiments.commands import topography_report
from cgfilter.experiments.problems.calibrate import build_truth, calibrate, simulate
from cgfilter.experiments.problems.instruments import (
    build_instruments,
    build_tracers,
    fixed_instruments,
    summary,
)
from cgfilter.experiments.problems.records import SimulatedRecord
from cgfilter.flows.instrument import Instrument
from cgfilter.flows.modes import Modes
from cgfilter.io.console import progress_bar, say
from cgfilter.io.resources import Stopwatch, require_memory
from cgfilter.qg.topography.parameters import FEWEST_STEPS, estimate_parameters
from cgfilter.qg.topography.unknowns import check_unknowns
from cgfilter.qg.truth import Simulation, Truth


@dataclass(frozen=True)
class _Options:
    name: str
    quick: bool
    radius: int
    scalars: list[str]
    first_guess: float
    height: float
    passes: int

    def __post_init__(self) -> None:
        require_positive("experiment.first_guess", self.first_guess)
        require_count("experiment.passes", self.passes)


def run(settings: Settings, folder: Path) -> Tree:
    """Fill `folder`, and return the metrics. The estimator only ever observes the truth."""
    options, watch = parse(_Options, settings.experiment, "experiment."), Stopwatch()
    if options.quick:
        settings, options = _quick(settings), replace(options, passes=min(options.passes, 2))
    _check(settings, options)
    truth = build_truth(settings)
    guesses = {name: options.first_guess * getattr(settings.flow, name) for name in options.scalars}
    flat = replace(settings.flow, topography=None, topography_path=None, **guesses)
    guess = build_truth(replace(settings, flow=flat))
    calibration = calibrate(settings, guess)
    watch.lap("calibrate")
    instruments, count = build_instruments(settings, truth.flow)
    observations = _observe(settings, truth, instruments, count)
    watch.lap("simulate")
    most = settings.steps * options.passes + (settings.steps + 1) // 2
    with progress_bar("Estimate (steps, at most)", most) as advance:
        estimate = estimate_parameters(
            guess.flow,
            calibration,
            observations,
            tracers=build_tracers(settings, truth.flow) if count else None,
            gauges=fixed_instruments(settings, truth.flow),
            radius=options.radius,
            scalars=options.scalars,
            height=options.height,
            passes=options.passes,
            progress=advance,
        )
    watch.lap("assimilate")
    notes = [_summary(settings, summary(instruments, count))]
    if options.quick:
        notes.append("This is the quick setting: a small, viscous flow and a short record.")
    if not estimate.converged:
        notes.append(
            "Warning: the estimate had not settled, so its standard errors are too small. "
            "Raise experiment.passes or steps."
        )
    for note in notes:
        say(note)
    scores = topography_report.write(
        folder, estimate, options.radius, truth.flow, guess.flow, notes
    )
    return {"steps": settings.steps, "seconds": watch.seconds, **scores}


def _quick(settings: Settings) -> Settings:
    return replace(
        settings,
        radius=min(settings.radius, 11),
        steps=min(settings.steps, 600),
        dt=2 * settings.dt,
        flow=replace(settings.flow, hyperviscosity=max(settings.flow.hyperviscosity, 5e-8)),
        simulation=SimulationSettings(24, min(settings.simulation.spin_up, 6.0)),
        calibration=replace(settings.calibration, duration=min(settings.calibration.duration, 2.0)),
    )


def _check(settings: Settings, options: _Options) -> None:
    """Refuse before anything is simulated."""
    check_unknowns(options.radius, options.scalars, options.height, settings.radius)
    require_count("With experiment=topography, steps", settings.steps, FEWEST_STEPS)
    if settings.observations.path is not None or settings.observations.holdout:
        raise InputError(
            "experiment=topography simulates its own record: leave out observations.path and "
            "observations.holdout. For a file, call cgfilter.estimate_parameters from Python."
        )
    modes, forecasts = 1.6 * settings.radius**2, 3.2 * options.radius**2 + 10
    rows = 2 * settings.tracers.count + 2 * settings.gauges.grid**2
    numbers = settings.steps * (10 * modes + 3 * rows)
    numbers += forecasts * (400 * modes + 8 * settings.radius * rows)
    require_memory(int(numbers * settings.precision.itemsize), "steps, radius or tracers.count")


def _observe(
    settings: Settings, truth: Truth, instruments: list[Instrument], count: int
) -> Observations:
    """The record of the scored history, which has `count` tracers."""
    tracers = build_tracers(settings, truth.flow) if count else None
    simulation = Simulation(truth, "scored", Modes(settings.radius), tracers, count, settings.seed)
    simulate(simulation, settings.steps, "Simulating the true flow")
    return SimulatedRecord(simulation, settings.steps, settings.precision, instruments).whole()[0]


def _summary(settings: Settings, observed: str) -> str:
    calibrated = settings.calibration.path or "that first guess"
    return (
        f"A twin experiment over {settings.steps:,} steps, observing {observed}. The first guess "
        f"has a flat bottom, and the filter's gain comes from a calibration of {calibrated}."
    )
