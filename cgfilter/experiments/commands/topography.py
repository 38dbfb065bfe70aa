"""A twin experiment that recovers the bottom and some scalar parameters from the surface."""

import shutil
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from cgfilter.config.schema import parse
from cgfilter.config.settings import Settings, SimulationSettings
from cgfilter.core.errors import InputError, require_count, require_positive
from cgfilter.core.observations import Observations
from cgfilter.core.storable import Tree, from_tree, to_tree
from cgfilter.experiments.commands import topography_report
from cgfilter.experiments.problems.calibrate import build_truth, calibrate, simulate
from cgfilter.experiments.problems.instruments import (
    build_instruments,
    build_tracers,
    fixed_instruments,
    summary,
)
from cgfilter.experiments.problems.records import SimulatedRecord
from cgfilter.experiments.threads import threads_for
from cgfilter.experiments.user_inputs import edited_after, require_same_code
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.io.console import progress_bar, say
from cgfilter.io.resources import Stopwatch, require_memory
from cgfilter.io.store.cache import Cache, RunCache
from cgfilter.io.store.checkpoint import ChangedError, Checkpoint, set_aside
from cgfilter.qg.topography.parameters import FEWEST_STEPS, ParameterEstimate, estimate_parameters
from cgfilter.qg.topography.unknowns import check_unknowns
from cgfilter.qg.truth import Simulation, Truth


@dataclass(frozen=True)
class _TopographyOptions:
    """The keys under `experiment`, which conf/experiment/topography.yaml explains."""

    name: str
    quick: bool
    radius: int
    scalars: list[str]
    first_guess: float
    height: float
    passes: int
    replicas: int = 0  # for a configuration that was stored without the key

    def __post_init__(self) -> None:
        require_positive("experiment.first_guess", self.first_guess)
        require_count("experiment.passes", self.passes)
        require_count("experiment.replicas", self.replicas, 0)


def run(settings: Settings, folder: Path) -> Tree:
    """Fill `folder`, and return the metrics. The estimator only ever observes the truth."""
    options, watch = parse(_TopographyOptions, settings.experiment, "experiment."), Stopwatch()
    if options.quick:
        settings = _quick(settings)
    _check(settings, options)
    truth = build_truth(settings)
    guesses = {name: options.first_guess * getattr(settings.flow, name) for name in options.scalars}
    flat = replace(settings.flow, topography=None, topography_path=None, **guesses)
    guess = build_truth(replace(settings, flow=flat))
    with threads_for(truth.flow.layers * truth.resolution**2):
        found = to_tree(calibrate(settings, guess))
    # The search knows its inputs by their last digits, so the run holds them as they first were.
    cache = RunCache(folder, Cache(settings.cache))
    calibration = from_tree(cache.keep("gain", {}, lambda: found)).to(truth.device)
    watch.lap("calibrate")
    instruments, count = build_instruments(settings, truth.flow)
    observations = _observe(settings, truth, "scored", cache)
    watch.lap("simulate")
    scratch = Cache(folder / "replicas", shipped=False)  # no other run has a use for them

    def replica(history: str, flow: QGFlow) -> Observations:
        return _observe(settings, replace(truth, flow=flow, cache=scratch), history, cache)

    checkpoint = Checkpoint.named(folder, "topography").path
    most_steps = settings.steps * (options.passes + options.replicas) + (settings.steps + 1) // 2

    def search() -> ParameterEstimate:
        with progress_bar("Estimate (steps, at most)", most_steps) as advance:
            return estimate_parameters(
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
                replicas=[partial(replica, f"replica {n + 1}") for n in range(options.replicas)],
                checkpoint=checkpoint,
                checkpoint_seconds=settings.checkpoint_seconds,
            )

    try:
        estimate = search()
    except ChangedError:  # a released run, which did not hold its truth
        if edited_after(settings, checkpoint):
            raise
        set_aside(checkpoint)
        cache.forget("replica")
        estimate = search()
    watch.lap("assimilate")
    notes = [_summary(settings, summary(instruments, count))]
    if options.quick:
        notes.append("This is the quick setting: a small, viscous flow and a short record.")
    notes.append(_verdict(estimate, options.replicas))
    for note in notes:
        say(note)
    scores = topography_report.write(
        folder, estimate, options.radius, truth.flow, guess.flow, notes
    )
    shutil.rmtree(scratch.folder, ignore_errors=True)
    return {"steps": settings.steps, "seconds": watch.seconds, **scores}


def _verdict(estimate: ParameterEstimate, replicas: int) -> str:
    """How far the standard errors can be trusted."""
    if not estimate.converged:
        return (
            "Warning: the estimate had not settled, so its standard errors are too small. "
            "Raise experiment.passes or steps."
        )
    if estimate.replicas < replicas:
        return (
            f"Warning: the estimated flow blew up in {replicas - estimate.replicas} of {replicas} "
            "replicas, so the standard errors may be too small. Use a smaller dt."
        )
    if replicas < 2:
        return "Warning: with experiment.replicas below 2 the standard errors may be too small."
    return f"The bias and the standard errors were measured on {replicas} simulated replicas."


def _quick(settings: Settings) -> Settings:
    """A short record of a flow on a coarse grid, which needs more hyperviscosity."""
    return replace(
        settings,
        radius=min(settings.radius, 11),
        steps=min(settings.steps, 600),
        dt=2 * settings.dt,
        flow=replace(settings.flow, hyperviscosity=max(settings.flow.hyperviscosity, 5e-8)),
        simulation=SimulationSettings(24, min(settings.simulation.spin_up, 6.0)),
        calibration=replace(settings.calibration, duration=min(settings.calibration.duration, 2.0)),
    )


def _check(settings: Settings, options: _TopographyOptions) -> None:
    """Refuse before anything is simulated."""
    check_unknowns(options.radius, options.scalars, options.height, settings.radius)
    require_count("With experiment=topography, steps", settings.steps, FEWEST_STEPS)
    if settings.observations.path is not None or settings.observations.holdout:
        raise InputError(
            "experiment=topography simulates its own record: leave out observations.path and "
            "observations.holdout. For a file, call cgfilter.estimate_parameters from Python."
        )
    size = _peak_bytes(settings, options)
    require_memory(size, "steps, radius or tracers.count", settings.torch_device())


def _peak_bytes(settings: Settings, options: _TopographyOptions) -> int:
    """A rough estimate of the memory that the run needs at one time."""
    modes = 1.6 * settings.radius**2  # half a disc, rounded up
    forecasts = 3.2 * options.radius**2 + 10  # about one for each real unknown
    observed = 2 * settings.tracers.count + 2 * settings.gauges.grid**2
    per_step = 10 * modes + 3 * observed
    per_forecast = 400 * modes + 8 * settings.radius * observed
    numbers = settings.steps * per_step + forecasts * per_forecast
    return int(numbers * settings.precision.itemsize)


def _observe(settings: Settings, truth: Truth, history: str, cache: RunCache) -> Observations:
    """What the instruments record of one history, as the run's `cache` holds it."""
    instruments, count = build_instruments(settings, truth.flow)
    tracers = build_tracers(settings, truth.flow) if count else None
    simulation = Simulation(truth, history, Modes(settings.radius), tracers, count, settings.seed)
    record = SimulatedRecord(simulation, settings.steps, settings.precision, instruments)

    def observe() -> Tree:
        with threads_for(truth.flow.layers * truth.resolution**2):
            simulate(simulation, settings.steps, f"Simulating the flow ({history})")
        whole = record.whole()[0]
        return {"times": whole.times, "values": whole.values}

    kept = cache.keep(history.split()[0], {"history": history}, observe)
    if history == "scored":
        require_same_code(cache, instruments, lambda: record.piece(0).values[:2])
    return Observations(kept["times"], kept["values"].to(truth.device))


def _summary(settings: Settings, observed: str) -> str:
    calibrated = settings.calibration.path or "that first guess"
    return (
        f"A twin experiment over {settings.steps:,} steps, observing {observed}. The first guess "
        f"has a flat bottom, and the filter's gain comes from a calibration of {calibrated}."
    )
