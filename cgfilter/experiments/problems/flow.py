"""Problems about the quasi-geostrophic flow, and its twin experiment."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from cgfilter.config.schema import parse
from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.evaluation.views import FieldView
from cgfilter.experiments import targets
from cgfilter.experiments.problems.calibrate import (
    build_truth,
    calibrate,
    calibration_key,
    simulate,
)
from cgfilter.experiments.problems.instruments import (
    build_instruments,
    build_tracers,
    fixed_instruments,
    summary,
)
from cgfilter.experiments.problems.problem import CalibratedOptions, Problem, Training
from cgfilter.experiments.problems.records import Holdout, PiecewiseRecord, SimulatedRecord
from cgfilter.experiments.user_inputs import require_same_code
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.tracers import PAPER_WAVENUMBER, Tracers
from cgfilter.io.resources import Stopwatch
from cgfilter.qg import published
from cgfilter.qg.calibration import Calibration
from cgfilter.qg.conditional import QGConditionalGaussian
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.error_map import EvenSpread, SmoothFlowSpread
from cgfilter.qg.truth import Simulation, Truth
from cgfilter.qg.upper_layer import UpperLayerLSM

_FEWEST_FIXES = 40  # of a training stretch
_FLOW_MODELS = (LinearEigenmodeLSM, QGConditionalGaussian)


def is_flow_model(settings: Settings) -> bool:
    """Whether `model._target_` is one of the flow's two models, or a subclass."""
    target = targets.locate(settings.model.get("_target_"), ConditionalGaussianModel)
    return issubclass(target, _FLOW_MODELS)


def build_models(
    settings: Settings, flow: QGFlow, calibration: Calibration, tracers: Tracers
) -> tuple[LinearEigenmodeLSM, list[QGConditionalGaussian]]:
    """The linear model and those of the later steps. `_target_` may subclass either."""
    options = dict(settings.model)
    target = targets.locate(options.pop("_target_", None), ConditionalGaussianModel)
    if not issubclass(target, _FLOW_MODELS):
        raise InputError(
            f"{target.__name__} runs only its own twin experiment from the command. For this flow, "
            "subclass LinearEigenmodeLSM or QGConditionalGaussian."
        )
    own = {key: options.pop(key) for key in asdict(CalibratedOptions()) if key in options}
    chosen = parse(CalibratedOptions, own, "model.")
    targets.require_arguments(target, options, "model.", asdict(chosen))
    custom, linear = {"model_class": target, **options}, issubclass(target, LinearEigenmodeLSM)
    fixed = fixed_instruments(settings, flow)
    gauges: dict[str, Any] = {"gauges": fixed if len(fixed) > 1 else fixed[0]} if fixed else {}
    correlated = chosen.correlated_noise
    first = calibration.linear_model(
        tracers,
        correlated_noise=not settings.published if correlated is None else correlated,
        **gauges,
        **(custom if linear else {}),
    )
    first.error_map = SmoothFlowSpread() if settings.numerics.local_spread else EvenSpread()
    if settings.published:
        published.adopt(first)
    later = calibration.nonlinear_models(flow, closure=chosen.closure, **({} if linear else custom))
    return first, later


def _unresolved_inflation(linear: LinearEigenmodeLSM, dt: float) -> float | None:
    """The factor on the tracers' noise variance that stands for the modes beyond the radius.

    Those move the tracers too, like more diffusion. It is None if the tracers feel none of them,
    and over a long step `dt`, where the tracers' own model allows for them.
    """
    tracers, scales = linear.tracers, linear.scales
    all_felt_are_resolved = tracers.convention == "paper" and linear.modes.radius > PAPER_WAVENUMBER
    if all_felt_are_resolved or tracers.is_long(dt, scales):
        return None
    return 1 + scales.diffusion / float(tracers.noise) ** 2


def _with_allowances(problem: Problem, dt: float, again: Callable[[], Problem]) -> Problem:
    """`problem` for the default method. `again` makes it for the published one."""
    linear = problem.model
    assert isinstance(linear, LinearEigenmodeLSM)
    inflation = _unresolved_inflation(linear, dt)
    if inflation is None or not linear.network.fixed.instruments:
        return replace(problem, inflation=inflation, published=again)
    # A filter's inflation is of all instruments, but only the tracers feel those modes.
    return replace(problem, inflated=linear.with_noisier_tracers(inflation), published=again)


def twin_problem(settings: Settings, watch: Stopwatch) -> Problem:
    """Simulated observations of the scored history."""
    truth, modes = build_truth(settings), Modes(settings.radius)
    tracers, held = build_tracers(settings, truth.flow), settings.observations.holdout
    instruments, count = build_instruments(settings, truth.flow)
    holdout = Holdout.choose(tracers, modes, held, count, settings.seed)
    simulation = Simulation(
        truth, "scored", modes, tracers if count else None, count, settings.seed
    )
    record = SimulatedRecord(simulation, settings.steps, settings.precision, instruments, holdout)
    calibration = calibrate(settings, truth)
    problem = flow_problem(settings, truth, calibration, tracers, count - held, record)
    watch.lap("calibrate")
    simulate(simulation, settings.steps, "Simulating the true flow")
    require_same_code(truth.cache, instruments, lambda: record.piece(0).values[:2])
    watch.lap("simulate")
    source = summary(instruments, count - held)
    problem.notes.append(f"A twin experiment at beta = {settings.flow.beta:g}, observing {source}.")
    if not (known := sum(one.known(modes) for one in instruments)):
        return problem
    assert isinstance(problem.model, LinearEigenmodeLSM)
    return replace(
        problem,
        model=UpperLayerLSM(problem.model),
        flow=None,
        known=known,
        inflation=None,
        inflated=None,
        published=None,
    )


def flow_problem(
    settings: Settings,
    truth: Truth,
    calibration: Calibration,
    tracers: Tracers,
    count: int,
    record: PiecewiseRecord,
    shift: float = 0.0,
) -> Problem:
    """The flow's models and training twin, for a record from a simulation or from a file.

    Args:
        settings: The run's.
        truth: The flow, which the training twin is simulated from.
        calibration: That of the flow.
        tracers: How they move.
        count: How many of them the filter sees.
        record: What it is fed.
        shift: How far east the flow is moved in the record's frame.
    """
    as_published = replace(settings, filter={**settings.filter, "published": True})
    again = partial(flow_problem, as_published, truth, calibration, tracers, count, record, shift)
    flow = truth.flow.replace(topography=truth.flow.topography.shifted(shift))
    modes = calibration.modes
    calibration = calibration.shifted(shift)
    linear, lower = build_models(settings, flow, calibration, tracers)
    steps = max(settings.calibration.filter_steps, _FEWEST_FIXES * (tracers.every - 1))
    twin = Simulation(truth, "training", modes, tracers if count else None, count)

    def training_record() -> PiecewiseRecord:
        simulate(twin, steps, "Simulating a training stretch for the filter")
        return SimulatedRecord(
            twin, steps, settings.precision, linear.network.instruments, None, shift
        )

    # Later settings join the key only where they are in use, so that old entries keep their names.
    key = {
        **calibration_key(settings.calibration, truth, modes.radius),
        "tracers": [float(tracers.noise), tracers.convention, count, shift],
        "gauges": asdict(settings.gauges) if settings.gauges.any else None,
        "steps": steps,
        "model": {**settings.model, "correlated_noise": linear.correlation is not None},
    }
    if tracers.every > 1 or tracers.position_error:
        key["fixes"] = [tracers.every, tracers.position_error]
    if tracers.long_legs is not None:
        key["long_legs"] = tracers.long_legs
    if settings.numerics.local_spread and not settings.published:
        key["local_spread"] = True
    if linear.network.fixed.instruments:
        key["gauge_noise"] = "effective"
    built_in = {type(linear), type(lower[0])} == set(_FLOW_MODELS) and not settings.instruments
    cache = truth.cache if built_in and not settings.calibration.path else None
    problem = Problem(
        FieldView(modes, flow.layers, settings.scores.point),
        record,
        calibration.climatology(),
        linear,
        lower,
        Training(training_record, key, cache, truth.dt * tracers.every),
        flow=flow,
        built_in=built_in,
    )
    if settings.published:
        return replace(problem, path_inflation=published.path_inflation(flow.layers))
    return _with_allowances(problem, truth.dt, again)
