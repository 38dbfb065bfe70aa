"""The flow of a configuration, and its calibration from the training history."""

import math
from dataclasses import asdict
from pathlib import Path

from cgfilter.config.settings import CalibrationSettings, Settings
from cgfilter.core.errors import InputError
from cgfilter.core.storable import from_tree, to_tree
from cgfilter.experiments.user_inputs import require_same_file
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.topography import Topography
from cgfilter.io.console import duration, say
from cgfilter.io.datasets import is_saved
from cgfilter.io.gridded import read_flow, read_topography
from cgfilter.io.resources import require_disk, require_memory, same_disk
from cgfilter.io.store.cache import Cache, RunCache
from cgfilter.io.store.objects import load
from cgfilter.qg.calibration import Calibration
from cgfilter.qg.gridded_calibration import fit_gridded
from cgfilter.qg.truth import Simulation, Truth

_STRIDE = 4  # steps between the samples of the training record
_LAG = 2  # samples across which residuals are taken: the authors' 8 steps
_FEWEST_SAMPLES = 40
_QUICK = 5.0  # seconds of simulation that are not worth a warning
_WORKSPACE = 4  # copies of the training record that a fit holds
_SAME_KD = 0.01  # the relative difference from a file's deformation wavenumber that passes


def build_truth(settings: Settings, cache: Cache | None = None) -> Truth:
    """The configured flow at full resolution. Nothing is simulated yet."""
    grid, cache = settings.simulation, cache or settings.run_cache()
    arguments = {key: value for key, value in asdict(settings.flow).items() if value is not None}
    if (path := arguments.pop("topography_path", None)) is not None:
        arguments["topography"] = _topography(Path(path).expanduser(), grid.resolution, cache)
    flow = QGFlow(**arguments)
    return Truth(flow, grid.resolution, settings.dt, grid.spin_up, cache, settings.torch_device())


def _topography(path: Path, resolution: int, cache: Cache) -> Topography:
    """The bottom as the run first read it, since its last digits name the truth's entries."""
    largest = resolution // 2 - 1
    read = read_topography(path, largest)
    require_same_file(cache, path, read.on(Modes(largest, square=True)))
    return Topography(**cache.keep("topography", {"largest": largest}, lambda: vars(read)))


def simulate(simulation: Simulation, length: int, purpose: str) -> None:
    """Make sure that `length` stored steps exist. A wait is announced, with its `purpose`."""
    cache, steps = simulation.truth.cache, simulation.missing_steps(length)
    shared = cache.shared if isinstance(cache, RunCache) else cache
    missing = min(length, steps // simulation.stride)
    require_disk(shared.folder, missing * simulation.bytes_per_time())
    if not same_disk(cache.folder, shared.folder):  # the run then holds copies, not links
        held = cache.bytes_held("chunk")
        require_disk(cache.folder, length * simulation.bytes_per_time() - held, "out")
    seconds = steps and steps * simulation.truth.seconds_per_step()
    if seconds > _QUICK or (steps and simulation.history == "training"):
        say(f"{purpose}: {steps:,} steps, about {duration(seconds)}. The result is cached.")
    simulation.ensure(length)


def training_record(
    options: CalibrationSettings, truth: Truth, radius: int
) -> tuple[Simulation, int]:
    """The record that calibrations come from, and its length."""
    length = round(options.duration / (_STRIDE * truth.dt))
    if length < _FEWEST_SAMPLES:
        shortest = _FEWEST_SAMPLES * _STRIDE * truth.dt
        raise InputError(
            f"With dt={truth.dt:g}, calibration.duration must be at least {shortest:g}."
        )
    return Simulation(truth, "training", Modes(radius), stride=_STRIDE), length


def calibration_key(options: CalibrationSettings, truth: Truth, radius: int) -> dict[str, object]:
    """What a calibration depends on."""
    fit = {"duration": options.duration, "method": options.method}
    return {**truth.key("training"), **fit, "radius": radius}


def fit(
    options: CalibrationSettings, simulation: Simulation, length: int, radius: int
) -> Calibration:
    """The calibration at `radius`, which is at most that of the training record."""
    truth, modes = simulation.truth, Modes(radius)
    size = _WORKSPACE * length * simulation.bytes_per_time()
    require_memory(size, "calibration.duration or radius", truth.device)
    simulate(
        simulation, length, "This flow has no calibration yet. Simulating its training stretch"
    )
    psi = simulation.record(length)[..., : len(modes)]
    return Calibration.fit(
        truth.flow, modes, psi, _STRIDE * truth.dt, lag=_LAG, method=options.method
    )


def own_calibration(options: CalibrationSettings, truth: Truth, radius: int) -> Calibration:
    """From the package or the cache; fitted first if it is in neither."""
    record, key = training_record(options, truth, radius), calibration_key(options, truth, radius)
    tree = truth.cache.get("calibration", key, lambda: to_tree(fit(options, *record, radius)))
    calibration: Calibration = from_tree(tree)
    return calibration


def calibrate(settings: Settings, truth: Truth) -> Calibration:
    """That of calibration.path, or else the flow's own."""
    radius = settings.radius
    if settings.calibration.path is not None:
        path = Path(settings.calibration.path).expanduser()
        calibration = load(path) if is_saved(path) else _from_gridded(settings, truth.flow, path)
        if not isinstance(calibration, Calibration):
            raise InputError(f"{path} is not a calibration in the model's units.")
        if (calibration.radius, len(calibration.mean)) != (radius, truth.flow.layers):
            raise InputError(
                f"{settings.calibration.path} is for radius={calibration.radius} and "
                f"{len(calibration.mean)} layers. Use those, or leave calibration.path out."
            )
        require_same_file(truth.cache, path, calibration.covariance)
    else:
        calibration = own_calibration(settings.calibration, truth, radius)
    return calibration.to(truth.device, settings.precision)


def _from_gridded(settings: Settings, flow: QGFlow, path: Path) -> Calibration:
    """Output in metres and seconds is first brought to the units of the configured flow."""
    modes = Modes(settings.radius)
    gridded, unit = read_flow(path, modes), 1.0
    length = gridded.side / (2 * math.pi)
    if not gridded.in_model_units:
        unit = settings.ocean.seconds_per_unit(float(flow.beta), length, gridded.parameter("beta"))
        say(f"For {path}, the model's units are {length:.6g} m and {unit:.6g} s.")
    radius = gridded.parameter("rd")
    if radius and not math.isclose(length / radius, float(flow.kd), rel_tol=_SAME_KD):
        say(f"Warning: {path} has flow.kd={length / radius:.4g}, not {float(flow.kd):g}.")
    return fit_gridded(gridded, flow, modes, unit, settings.calibration.method)
