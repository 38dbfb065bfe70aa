"""Problems about the quasi-geostrophic flow, and its twin experiment."""

import inspect
from dataclasses import asdict, replace
from typing import Any

from cgfilter.config.schema import parse, unknown_key
from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError
from cgfilter.evaluation.views import FieldView
from cgfilter.experiments.problems.calibrate import (
    build_truth,
    calibrate,
    calibration_key,
    simulate,
)
from cgfilter.experiments.problems.problem import CalibratedOptions, Problem, Training, model_class
from cgfilter.experiments.problems.records import Holdout, Record, SimulatedRecord
from cgfilter.flows.gauges import Gauges
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.tracers import Tracers
from cgfilter.io.resources import Stopwatch
from cgfilter.qg.calibration import Calibration
from cgfilter.qg.conditional import QGConditionalGaussian
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.truth import Simulation, Truth
from cgfilter.qg.upper_layer import UpperLayerLSM

FLOW_MODELS = (LinearEigenmodeLSM, QGConditionalGaussian)


def build_tracers(settings: Settings, flow: QGFlow, convention: str = "physical") -> Tracers:
    """The configured tracers, with `convention` standing in for `auto`."""
    chosen = convention if settings.tracers.convention == "auto" else settings.tracers.convention
    return Tracers(settings.tracers.noise, chosen, float(flow.mean_flows[0]))


def build_gauges(settings: Settings, flow: QGFlow) -> Gauges | None:
    """The configured gauges, if any."""
    given = settings.gauges
    options: dict[str, Any] = {"quantity": given.quantity, "noise": given.noise}
    options["mean_flow"] = float(flow.mean_flows[0])
    if given.points:
        x, y = zip(*given.points, strict=True)
        return Gauges(x, y, **options)
    return Gauges.on_grid(given.grid, **options) if given.grid else None


def build_models(
    settings: Settings, flow: QGFlow, calibration: Calibration, tracers: Tracers
) -> tuple[LinearEigenmodeLSM, list[QGConditionalGaussian]]:
    """The linear model and those of the later steps. `_target_` may subclass either."""
    options = dict(settings.model)
    target = model_class(options.pop("_target_", None))
    if not issubclass(target, FLOW_MODELS):
        raise InputError(
            f"{target.__name__} runs only its own twin experiment from the command. For this flow, "
            "subclass LinearEigenmodeLSM or QGConditionalGaussian."
        )
    own = {key: options.pop(key) for key in asdict(CalibratedOptions()) if key in options}
    chosen = parse(CalibratedOptions, own, "model.")
    for key in options.keys() - inspect.signature(target).parameters.keys():
        raise unknown_key(f"model.{key}", (f"model.{name}" for name in asdict(chosen)))
    custom: dict[str, Any] = {"model_class": target, **options}
    linear = issubclass(target, LinearEigenmodeLSM)
    gauges: dict[str, Any] = {"gauges": build_gauges(settings, flow)} if settings.gauges.any else {}
    return (
        calibration.linear_model(
            tracers,
            correlated_noise=chosen.correlated_noise,
            **gauges,
            **(custom if linear else {}),
        ),
        calibration.nonlinear_models(flow, closure=chosen.closure, **({} if linear else custom)),
    )


def twin_problem(settings: Settings, watch: Stopwatch) -> Problem:
    """Simulated observations of the scored history."""
    truth, modes = build_truth(settings), Modes(settings.radius)
    tracers, count = build_tracers(settings, truth.flow), settings.tracers.count
    holdout = Holdout.choose(tracers, modes, settings.observations.holdout, count, settings.seed)
    with_tracers = settings.observations.kind == "tracers"
    moving = with_tracers and count > 0
    simulation = Simulation(
        truth, "scored", modes, tracers if moving else None, count * moving, settings.seed
    )
    gauges, missing = build_gauges(settings, truth.flow), settings.gauges.missing
    record = SimulatedRecord(
        simulation, settings.steps, settings.precision, holdout, 0, gauges, missing
    )
    seen = count - settings.observations.holdout
    problem = flow_problem(settings, truth, calibrate(settings, truth), tracers, seen, record)
    watch.lap("calibrate")
    simulate(simulation, settings.steps, "Simulating the true flow")
    watch.lap("simulate")
    source = f"{seen} {tracers.convention} tracers" if with_tracers else "the whole upper layer"
    if gauges is not None:
        source += f" and {len(gauges.points)} gauges of {gauges.quantity.replace('_', ' ')}"
    problem.notes.append(f"A twin experiment at beta = {settings.flow.beta:g}, observing {source}.")
    return problem if with_tracers else _observe_upper_layer(settings, problem)


def _observe_upper_layer(settings: Settings, problem: Problem) -> Problem:
    """With the top layer known there is nothing to sample: one step recovers the rest."""
    assert isinstance(problem.model, LinearEigenmodeLSM)
    linear = UpperLayerLSM(problem.model)
    model = linear if settings.filter.name == "one_step" else problem.lower[0]
    return replace(problem, model=model, baseline_model=linear, lower=(), known=len(linear.modes))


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
        truth.flow.replace(topography=truth.flow.topography.shifted(shift)),
        calibration.modes,
    )
    calibration = calibration.shifted(shift)
    linear, lower = build_models(settings, flow, calibration, tracers)
    steps = settings.calibration.filter_steps
    twin = Simulation(truth, "training", modes, tracers if count else None, count)

    def training_record() -> Record:
        simulate(twin, steps, "Simulating a training stretch for the filter")
        return SimulatedRecord(
            twin, steps, settings.precision, None, shift, linear.gauges, settings.gauges.missing
        )

    key = {
        **calibration_key(settings.calibration, truth, modes.radius),
        "tracers": [float(tracers.noise), tracers.convention, count, shift],
        "gauges": asdict(settings.gauges) if settings.gauges.any else None,
        "steps": steps,
        "model": settings.model,
    }
    ours = {type(linear), type(lower[0])} == set(FLOW_MODELS)
    training = Training(
        training_record, key, truth.cache if ours and not settings.calibration.path else None
    )
    view = FieldView(modes, flow.layers, settings.scores.point)
    return Problem(view, record, calibration.climatology(), linear, lower, training, built_in=ours)
