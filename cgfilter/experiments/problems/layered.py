"""The twin experiment of a `LayeredModel`: calibrated on one history, and scored on another."""

import inspect
from dataclasses import replace

import torch
from torch import Tensor

from cgfilter.config.filter import FilterSettings
from cgfilter.config.settings import NumericsSettings, Settings
from cgfilter.core.errors import InputError, require_positive
from cgfilter.core.storable import Tree, from_tree, to_tree
from cgfilter.core.tensors import to_real
from cgfilter.evaluation.views import LayeredView
from cgfilter.experiments import targets
from cgfilter.experiments.problems.layered_observing import ObservingSystem
from cgfilter.experiments.problems.layered_start import first_states
from cgfilter.experiments.problems.layered_truth import PathSimulator, SpunUp, host_generator
from cgfilter.experiments.problems.model import build_model
from cgfilter.experiments.problems.problem import LayeredProblem
from cgfilter.experiments.problems.records import MemoryRecord
from cgfilter.experiments.threads import placed, threads_for
from cgfilter.experiments.user_inputs import PROBE_STEPS, require_same_code
from cgfilter.fitting.layered.setup import Setup, calibrate
from cgfilter.io.resources import Stopwatch, require_disk, require_memory
from cgfilter.models.domain import positions_of
from cgfilter.models.layered import LayeredModel, layer_slices
from cgfilter.models.observing import as_observer

_HISTORY_STEPS = 4000  # of each history, unless a duration is given
_HISTORY_ENTRIES = 2**26  # at most, unless a duration is given: 256 MB in float32
_MOST_HISTORIES = 8  # side by side, since a step of a small model costs the same for several
_WORKSPACE = 4  # copies of a path: itself, its observations, and their temporaries


def is_layered_model(settings: Settings) -> bool:
    """Whether `model._target_` is a `LayeredModel`."""
    return issubclass(targets.locate_model(settings.model), LayeredModel)


def layered_problem(settings: Settings, watch: Stopwatch) -> tuple[Settings, LayeredProblem]:
    """The problem; and the settings with the defaults, device and precision that suit the model."""
    model = build_model(settings.model, LayeredModel, "model.")
    size = layer_slices(model)[-1].stop
    positions = positions_of(model, size)
    _refuse_keys_of_the_flow(settings)
    observing = ObservingSystem.of(model, settings)
    left_open = _left_open(settings)
    settings = _with_own_defaults(settings, model, left_open)
    histories, history_steps = _history_shape(settings, size)
    settings = placed(settings, size * FilterSettings.of(settings.filter).ensemble)
    settings, starts = first_states(model, settings, histories + 1)
    stored = (histories * history_steps + 2 * settings.steps) * starts[0].nbytes
    require_memory(_WORKSPACE * stored // 2, "steps or calibration.duration", starts.device)
    paths = PathSimulator(model, settings.dt, settings.run_cache())
    require_disk(paths.cache.folder, stored - paths.cache.bytes_held("path"), "out")

    with threads_for(starts.numel()):
        spun = paths.spin_up(starts, _spin_up_steps(settings))
        require_same_code(paths.cache, [model], lambda: _probe(paths, spun, observing))
        setup, error = _calibrate(paths, spun, history_steps, observing)
        watch.lap("calibrate")

        def record(name: str, steps: int, seed: int) -> MemoryRecord:
            # The training twin starts where a history did, and so shares nothing with the truth.
            start = spun.states[-1 if name == "scored" else 0]
            truth = paths.simulate(name, start, spun.steps, steps, seed)
            times = paths.times(spun.steps, steps)
            return MemoryRecord(observing.simulate(truth, times, error, name, seed), truth)

        scored = record("scored", settings.steps, settings.seed)
        watch.lap("simulate")

    notes = [
        f"A twin experiment of {type(model).__name__} in steps of {settings.dt:g}, observing "
        f"{observing.summary(error)}. It was spun up for {spun.steps:,} steps, and calibrated on "
        f"{histories} x {history_steps:,} steps of other paths."
    ]
    if "dt" in left_open and model.time_step is None:
        notes.append("That step is only the default. Set dt, or give the model a time_step.")
    if not spun.settled:
        notes.append("Warning: the model had not settled by then. Set simulation.spin_up.")
    used = {
        "dt": settings.dt,
        "filter.ensemble": FilterSettings.of(settings.filter).ensemble,
        "simulation.spin_up": spun.steps * settings.dt,
        "calibration.duration": history_steps * settings.dt,
    }
    problem = LayeredProblem(
        LayeredView(model.layer_sizes, starts.is_complex(), positions),
        scored,
        setup.prior,
        setup,
        as_observer(model, observing.observe, error),
        lambda: record("training", settings.calibration.filter_steps, 0),
        lambda: paths.cache.update("setup", {}, _stored(setup, error)),
        {key: used[key] for key in left_open},
        notes=notes,
    )
    return settings, problem


def _left_open(settings: Settings) -> list[str]:
    """The keys that still have a default which suits only the QG flow."""
    keys = ["dt", "simulation.spin_up", "calibration.duration"]
    keys = [key for key in keys if not settings.was_set(key)]
    changed = FilterSettings.of(settings.filter).ensemble != FilterSettings.ensemble
    if not changed and "filter.ensemble" not in settings.simulation.typed:
        keys.append("filter.ensemble")
    return keys


def _with_own_defaults(settings: Settings, model: LayeredModel, left_open: list[str]) -> Settings:
    """In place of the QG flow's step and ensemble size: the model's, and that of `Setup.filter`."""
    if "dt" in left_open and model.time_step is not None:
        settings = replace(settings, dt=require_positive("time_step", model.time_step))
    if "filter.ensemble" not in left_open:
        return settings
    size = inspect.signature(Setup.filter).parameters["ensemble"].default
    return replace(settings, filter={**settings.filter, "ensemble": size})


def _refuse_keys_of_the_flow(settings: Settings) -> None:
    options = FilterSettings.of(settings.filter)
    changed = {
        "gauges": settings.gauges.any,
        "instruments": settings.instruments,
        "tracers.long_legs": settings.tracers.long_legs is not None,
        "tracers.convention": settings.tracers.convention not in ("auto", "physical"),
        "observations.path": settings.observations.path,
        "observations.holdout": settings.observations.holdout,
        "calibration.path": settings.calibration.path,
        "numerics": replace(settings.numerics, exact_steps=True) != NumericsSettings(),
        **{f"filter.{key}": True for key in options.own if options.shipped},
        "filter.first": options.first != FilterSettings.first,
        "filter.published": settings.published,
        "radius": settings.was_set("radius"),
    }
    for key in filter(changed.get, changed):
        raise InputError(f"{key} does not apply to a layered model. Leave it out.")


def _spin_up_steps(settings: Settings) -> int | None:
    """None, for as long as it takes, unless a time is given. The default is the QG flow's."""
    given = settings.was_set("simulation.spin_up")
    return round(settings.simulation.spin_up / settings.dt) if given else None


def _history_shape(settings: Settings, size: int) -> tuple[int, int]:
    """How many histories there are, and the steps of each."""
    steps = min(_HISTORY_STEPS, _HISTORY_ENTRIES // size)
    if settings.was_set("calibration.duration"):
        steps = max(round(settings.calibration.duration / settings.dt), 1)
    affordable = _HISTORY_ENTRIES // (_WORKSPACE * steps * size)
    return max(1, min(_MOST_HISTORIES, affordable)), steps


def _calibrate(
    paths: PathSimulator, spun: SpunUp, steps: int, observing: ObservingSystem
) -> tuple[Setup, float | None]:
    """The setup, and the error of the values that it is for.

    It is held, and not derived anew on resuming: a filter's state is in the setup's own patterns,
    whose signs may come out otherwise on another processor.
    """

    def build() -> Tree:
        history = paths.simulate("history", spun.states[:-1], spun.steps, steps)
        error, start = observing.error(history), spun.steps * paths.dt
        seen = {"count": observing.count or 1, "every": observing.options.every}
        setup = calibrate(
            paths.model, history, paths.dt, observing.observe, error, start=start, **seen
        )
        return _stored(setup, error)

    tree = paths.cache.keep("setup", {}, build, spun.states.device)
    stored: Setup = from_tree(tree["setup"])
    return stored.attach(paths.model, observe=observing.observe), tree["error"]


def _stored(setup: Setup, error: float | None) -> Tree:
    return {"setup": to_tree(setup), "error": error}


def _probe(paths: PathSimulator, spun: SpunUp, observing: ObservingSystem) -> Tensor:
    """A few steps of the model and of what is seen of it, by which an edit is noticed."""
    times = paths.times(spun.steps, PROBE_STEPS)
    path = paths.model.simulate(spun.states[0], times, host_generator("probe"))
    seen = observing.simulate(path, times, None, "probe").values
    return torch.cat([to_real(path), to_real(seen)], -1)
