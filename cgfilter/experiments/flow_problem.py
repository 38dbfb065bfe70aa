"""Problems about the quasi-geostrophic flow: a twin experiment, or a file of tracers."""

import inspect
import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from cgfilter.core.errors import InputError, require_number
from cgfilter.core.observations import Observations
from cgfilter.core.tensors import cast
from cgfilter.evaluation.views import FieldView
from cgfilter.experiments.calibrate import build_truth, calibrate, calibration_key, simulate
from cgfilter.experiments.problem import Problem, Training, model_class
from cgfilter.experiments.records import Holdout, MemoryRecord, Record, SimulatedRecord
from cgfilter.experiments.resources import Stopwatch
from cgfilter.experiments.schema import parse, unknown_key
from cgfilter.experiments.settings import Settings
from cgfilter.experiments.truth import Simulation, Truth
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.tracers import Tracers, wrap
from cgfilter.io.tracks import TrackFile, read_track_file
from cgfilter.models.calibration import Calibration
from cgfilter.models.eigenmode import LinearEigenmodeLSM
from cgfilter.models.qg_conditional import QGConditionalGaussian
from cgfilter.models.upper_layer import UpperLayerLSM

_PAPER_BOTTOM = [[0, 2, 40.0, 0.0], [1, 0, 20.0, 0.0]]


@dataclass(frozen=True)
class _Calibrated:
    correlated_noise: bool = False
    closure: bool = True


def build_tracers(settings: Settings, flow: QGFlow, convention: str = "physical") -> Tracers:
    """The configured tracers, with `convention` standing in for `auto`."""
    chosen = convention if settings.tracers.convention == "auto" else settings.tracers.convention
    return Tracers(settings.tracers.noise, chosen, float(flow.mean_flows[0]))


def build_models(
    settings: Settings, flow: QGFlow, calibration: Calibration, tracers: Tracers
) -> tuple[LinearEigenmodeLSM, list[QGConditionalGaussian]]:
    """The linear model and those of the later steps. `_target_` may subclass either."""
    options = dict(settings.model)
    target = model_class(options.pop("_target_", None))
    own = {key: options.pop(key) for key in asdict(_Calibrated()) if key in options}
    chosen = parse(_Calibrated, own, "model.")
    for key in options.keys() - inspect.signature(target).parameters.keys():
        raise unknown_key(f"model.{key}", (f"model.{name}" for name in asdict(chosen)))
    custom: dict[str, Any] = {"model_class": target, **options}
    linear = issubclass(target, LinearEigenmodeLSM)
    return (
        calibration.linear_model(
            tracers, correlated_noise=chosen.correlated_noise, **(custom if linear else {})
        ),
        calibration.nonlinear_models(flow, closure=chosen.closure, **({} if linear else custom)),
    )


def twin_problem(settings: Settings, watch: Stopwatch) -> Problem:
    """Simulated observations of the scored history."""
    truth, modes = build_truth(settings), Modes(settings.radius)
    tracers, count = build_tracers(settings, truth.flow), settings.tracers.count
    holdout = Holdout.choose(tracers, modes, settings.observations.holdout, count, settings.seed)
    with_tracers = settings.observations.kind == "tracers"
    simulation = Simulation(truth, "scored", modes, tracers, count * with_tracers, settings.seed)
    record = SimulatedRecord(simulation, settings.steps, settings.precision, holdout)
    seen = count - settings.observations.holdout
    problem = flow_problem(settings, truth, calibrate(settings, truth), tracers, seen, record)
    watch.lap("calibrate")
    simulate(simulation, settings.steps, "Simulating the true flow")
    watch.lap("simulate")
    source = f"{seen} {tracers.convention} tracers" if with_tracers else "the whole upper layer"
    problem.notes.append(f"A twin experiment at beta = {settings.flow.beta:g}, observing {source}.")
    return problem if with_tracers else _observe_upper_layer(settings, problem)


def _observe_upper_layer(settings: Settings, problem: Problem) -> Problem:
    """With the top layer known there is nothing to sample: one step recovers the rest."""
    assert isinstance(problem.model, LinearEigenmodeLSM)
    linear = UpperLayerLSM(problem.model)
    model = linear if settings.filter.name == "one_step" else problem.lower[0]
    return replace(problem, model=model, baseline_model=linear, lower=(), known=len(linear.modes))


def file_problem(settings: Settings, watch: Stopwatch) -> Problem:
    """The tracers in observations.path, which are in the model's units."""
    options = settings.observations
    assert options.path is not None
    file = read_track_file(Path(options.path).expanduser(), options.dt or settings.dt)
    return track_problem(settings, file, watch)


def track_problem(settings: Settings, file: TrackFile, watch: Stopwatch) -> Problem:
    """Tracks in the model's units, assimilated with the configured flow's calibration."""
    if settings.initial == "truth":
        raise InputError("initial=truth needs a simulated flow; a file has no truth to start from.")
    truth, modes = build_truth(settings), Modes(settings.radius)
    tracers = build_tracers(settings, truth.flow, "paper" if file.authors_layout else "physical")
    tracers = tracers if file.noise is None else replace(tracers, noise=file.noise)
    times, positions = _window(file.observations, settings.observations.window)
    count, held = positions.shape[1] // 2, settings.observations.holdout
    observations = Observations(times, cast(wrap(positions), truth.device, settings.precision))
    record = MemoryRecord(
        observations, None, Holdout.choose(tracers, modes, held, count, settings.seed)
    )
    calibration, shift = calibrate(settings, truth), 0.0
    notes = [
        f"{count} tracers from {settings.observations.path}, {held} of them held out, taken to "
        f"follow the {tracers.convention} convention with noise {float(tracers.noise):g}."
    ]
    if file.authors_layout and truth.flow._describe()["topography"] == _PAPER_BOTTOM:
        shift = math.pi
        notes.append(
            "The authors' x origin is shifted by pi, so the topography is shifted with it."
        )
    problem = flow_problem(settings, truth, calibration, tracers, count - held, record, shift)
    watch.lap("calibrate")
    return replace(problem, notes=notes)


def _window(
    observations: Observations, window: list[Any] | None
) -> tuple[torch.Tensor, torch.Tensor]:
    start, end = (
        open_end if edge is None else require_number("Each end of observations.window", edge)
        for edge, open_end in zip(window or (None, None), (-math.inf, math.inf), strict=True)
    )
    times = observations.times
    slack = 1e-9 * float(times.abs().max())
    inside = (times >= start - slack) & (times <= end + slack)
    values = observations.values[inside]
    if not bool(values.diff(dim=0).isfinite().any()):
        raise InputError(
            f"No tracer is seen at two times in a row{' in observations.window' * bool(window)}. "
            f"The record runs from t={float(times[0]):g} to {float(times[-1]):g}."
        )
    return times[inside], values


def flow_problem(
    settings: Settings,
    truth: Truth,
    calibration: Calibration,
    tracers: Tracers,
    count: int,
    record: Record,
    shift: float = 0.0,
) -> Problem:
    """The models for `count` tracers, in a frame where the flow is moved east by `shift`."""
    flow, modes = (
        truth.flow._with(topography=truth.flow.topography.shifted(shift)),
        calibration.modes,
    )
    calibration = calibration._shifted(shift)
    linear, lower = build_models(settings, flow, calibration, tracers)
    steps = settings.calibration.filter_steps
    twin = Simulation(truth, "training", modes, tracers, count)

    def training_record() -> Record:
        simulate(twin, steps, "Simulating a training stretch for the filter")
        return SimulatedRecord(twin, steps, settings.precision, shift=shift)

    key = {
        **calibration_key(settings, truth, modes.radius),
        "tracers": [float(tracers.noise), tracers.convention, count, shift],
        "steps": steps,
        "model": settings.model,
    }
    ours = {type(linear), type(lower[0])} == {LinearEigenmodeLSM, QGConditionalGaussian}
    training = Training(
        training_record, key, truth.cache if ours and not settings.calibration.path else None
    )
    view = FieldView(modes, flow.layers, settings.scores.point)
    return Problem(view, record, calibration.climatology(), linear, lower, training)
