"""The default experiment: one filter on a file of tracks, or on a twin of the flow or a model."""

from pathlib import Path

from cgfilter.config.filter import FilterSettings
from cgfilter.config.observe import ObserveSettings
from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError
from cgfilter.core.storable import Tree
from cgfilter.experiments.commands import ocean
from cgfilter.experiments.methods import filter_class
from cgfilter.experiments.pipeline import solve
from cgfilter.experiments.problems.file import read_observations, track_problem
from cgfilter.experiments.problems.flow import is_flow_model, twin_problem
from cgfilter.experiments.problems.layered import is_layered_model, layered_problem
from cgfilter.experiments.problems.model import model_problem, step_size
from cgfilter.experiments.problems.model_output import output_case
from cgfilter.experiments.threads import placed, threads_for
from cgfilter.fitting.layered.setup import FILTERS
from cgfilter.io.console import say
from cgfilter.io.datasets import is_saved
from cgfilter.io.resources import Stopwatch, require_memory, require_output_disk
from cgfilter.io.store.archive import write_text
from cgfilter.io.store.folder import config_text, read_config
from cgfilter.io.tracks.model_tracks import TrackFile
from cgfilter.io.tracks.record import Tracks


def run(settings: Settings, folder: Path) -> Tree:
    """Fill `folder`, and return the metrics."""
    options, watch = FilterSettings.of(settings.filter), Stopwatch()
    filter_class(options)  # refuse a wrong one before anything is simulated
    file = None if settings.observations.path is None else read_observations(settings)
    if isinstance(file, Tracks) and not _wants_filter(settings, options):
        return ocean.run(settings, file, folder)
    for key in settings.ocean.mapper_keys:
        raise InputError(
            f"{key} needs the drifter mapper: tracks in degrees or metres, and no filter."
        )
    if is_layered_model(settings):
        return _run_layered(settings, options, folder, watch)
    if settings.observe != ObserveSettings():
        raise InputError("The observe settings are for the twin experiment of a LayeredModel.")
    if isinstance(file, TrackFile):
        return solve(settings, options, track_problem(settings, file, watch), folder, watch)
    if file is not None:
        case = output_case(settings, file, Path(str(settings.calibration.path)).expanduser())
        metrics = solve(case.settings, case.options, case.problem, folder, watch, [case.table()])
        return {**metrics, **case.metrics()}
    layers = len(settings.flow.depths or (1, 1))
    require_output_disk(folder, settings.steps, layers)
    if is_flow_model(settings):
        size = _peak_bytes(settings, options, layers)
        require_memory(size, "filter.members, radius or steps", settings.torch_device())
        with threads_for(layers * settings.simulation.resolution**2):
            problem = twin_problem(settings, watch)
    else:
        settings = placed(settings, step_size(settings))
        problem = model_problem(settings, watch)
        if options.label == "multi_step" and not problem.lower:
            problem.notes.append("With one hidden layer, multi_step is one_step.")
            options = options.choosing("one_step")
    return solve(settings, options, problem, folder, watch)


def _run_layered(
    settings: Settings, options: FilterSettings, folder: Path, watch: Stopwatch
) -> Tree:
    if options.shipped and options.name not in FILTERS:
        raise InputError(
            f"filter={options.name} is not for a layered model. Choose from: {', '.join(FILTERS)}."
        )
    try:
        settings, problem = layered_problem(settings, watch)
        _store_used(folder, settings, problem.derived)
        options = FilterSettings.of(settings.filter)
        if not settings.names_a_filter and options.name not in problem.setup.filters:
            options = options.choosing("ensemble")
        # The filters are calibrated in there too, on covariances of the whole state.
        size = len(problem.climatology.mean)
        with threads_for(size * max(size, options.ensemble)):
            metrics = solve(settings, options, problem, folder, watch)
        return {**metrics, "dt": settings.dt, "ensemble_size": options.ensemble}
    except InputError as error:
        if "history is too short" not in str(error):
            raise
        raise InputError(f"{error} Set calibration.duration to those steps times dt.") from error


def _store_used(folder: Path, settings: Settings, derived: dict[str, float]) -> None:
    """Make config.yaml hold the values that the model settled, in place of the QG flow's."""
    listed = sorted({*settings.simulation.derived, *derived})
    used = {**derived, "dtype": settings.dtype, "simulation.derived": listed}
    config: Tree = read_config(folder)
    for key, value in used.items():
        group, _, name = key.rpartition(".")
        section = config.setdefault(group, {}) if group else config
        section[name] = value
    write_text(folder / "config.yaml", config_text(config))


def _wants_filter(settings: Settings, options: FilterSettings) -> bool:
    """Whether tracks in physical units go to the filter, and not to the drifter mapper."""
    use, path = settings.calibration.use, settings.calibration.path
    default = options.shipped and options.name == FilterSettings.name
    if use == "mapper" or (use == "auto" and default):
        return False
    if path is None or is_saved(Path(path).expanduser()):
        say(
            f"Warning: the drifter mapper runs, not {options.label}. On tracks in metres or "
            "degrees a filter needs gridded model output, as calibration.path."
        )
        return False
    return True


def _peak_bytes(settings: Settings, options: FilterSettings, layers: int) -> int:
    """A rough estimate of the memory that the run needs at one time."""
    variables = 3.2 * settings.radius**2  # real ones in a layer: the area of a disc, rounded up
    members = 1 if options.label == "one_step" else options.members
    paths_and_products = 1500 * members * variables * layers
    scores = 40 * settings.steps * layers
    numbers = paths_and_products + scores
    if settings.numerics.name != "fast":
        # Dense covariances: one of all the layers, and each member's of the lower ones.
        numbers += 12 * variables**2 * (layers**2 + members * (layers - 1) ** 2)
    return int(numbers * settings.precision.itemsize)
