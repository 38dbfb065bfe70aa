"""The problem of tracks in metres or degrees, in the flow of another model's gridded output."""

import hashlib
import math
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import torch
import xarray as xr

from cgfilter.config.filter import FilterSettings
from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError
from cgfilter.core.observations import Observations
from cgfilter.core.storable import from_tree, to_tree
from cgfilter.core.tensors import cast, seeded
from cgfilter.evaluation.physical_view import PhysicalView
from cgfilter.evaluation.report import Table
from cgfilter.experiments.methods import filter_class
from cgfilter.experiments.problems.flow import build_models
from cgfilter.experiments.problems.problem import Problem, Training
from cgfilter.experiments.problems.records import Holdout, MemoryRecord, PiecewiseRecord
from cgfilter.flows.modes import Modes
from cgfilter.flows.tracers import Tracers, wrap
from cgfilter.io.frame import Frame
from cgfilter.io.plane import Plane
from cgfilter.io.tracks.model_tracks import on_one_clock
from cgfilter.io.tracks.record import Tracks
from cgfilter.qg.calibration import Calibration
from cgfilter.qg.conditional import QGConditionalGaussian
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.ensemble import EnsembleFilter
from cgfilter.qg.model_output import ModelOutput, read_output
from cgfilter.qg.periodic_tracks import in_frame, roughness, usual_interval
from cgfilter.qg.replica import Replica, resolving_radius

_RESOLVED_ENERGY = 0.995  # the share of the output's energy within the default radius
_LARGEST_RADIUS = 24  # unless it is set: the cost of an ensemble's step grows with its cube
_MEMBERS = 192  # where the model is nearly perfect, sampling is the ensemble's main error
_MOST_POINTS = 128  # a side of the maps
_FASTEST = 3.0  # the fastest that a tracer can be, in peak speeds of the output
_QUIETEST = 0.01  # the least error of a tracer's velocity over a step, in rms speeds
_TRAINING = 40.0  # the length of the training twin, in eddy times
_FEWEST_TRAINING_STEPS = 100
# A warning is given past either of these.
_POOR_FORECAST = 0.5  # our equations' miss of the next snapshot, over the change to it
_SPEEDS_APART = 2.0  # the factor between the tracers' median speed and the top layer's
_UNITS = {
    "beta": "1/(m s)",
    "deformation_radius": "m",
    "drag": "1/s",
    "mean_flows": "m/s",
    "side": "m",
    "shortest_wave": "m",
    "eddy_time": "s",
    "interval": "s",
    "diffusivity": "m2/s",
}


@dataclass(frozen=True, eq=False)
class OutputCase:
    """A problem, the settings to solve it with, and what was found on the way, in SI units."""

    problem: Problem
    settings: Settings
    options: FilterSettings
    parameters: dict[str, float | list[float] | None]
    dropped: dict[str, int]
    warnings: list[str]

    def table(self) -> Table:
        """The parameters, for the report."""
        rows = [
            [
                key.replace("_", " "),
                ", ".join(f"{v:.4g}" for v in np.ravel(value)),
                _UNITS.get(key, ""),
            ]
            for key, value in self.parameters.items()
            if value is not None
        ]
        return Table(["model", "", "unit"], rows)

    def metrics(self) -> dict[str, object]:
        """What metrics.json holds beside the scores."""
        return {"calibration": self.parameters, "dropped": self.dropped, "warnings": self.warnings}


def output_case(settings: Settings, tracks: Tracks, source: Path | xr.Dataset) -> OutputCase:
    """The equations, the radius, the damping and the tracers' noise all follow from the files."""
    if settings.flow.topography_path is not None:
        raise InputError(
            "flow.topography_path is for flows in the model's units. Put the bottom in the file "
            "of calibration.path, as a variable h."
        )
    asked = settings.calibration
    radius = _if_set(asked.radius, settings.radius, Settings.radius)
    output = read_output(source, asdict(asked), radius)
    replica, frame = output.replica, _frame(output, tracks, settings.ocean.centre)
    enough = resolving_radius(replica.snapshots, replica.modes, _RESOLVED_ENERGY)
    settings = replace(settings, radius=radius or min(enough, _LARGEST_RADIUS))
    tracks = in_frame(tracks, frame, _FASTEST * float(replica.speeds[0].max()))
    tracers, error = _tracers(settings, tracks, replica, frame), replica.forecast_error()
    warnings = _warnings(replica, tracks, error)
    view = PhysicalView(
        Modes(settings.radius), frame, output.physics.mean_flows, settings.scores.point
    )
    problem = _problem(settings, replica, tracks, tracers, view)
    problem.notes[:0] = [f"Warning: {warning}" for warning in warnings]
    parameters = asdict(output.physics) | {
        "side": frame.side,
        "radius": settings.radius,
        "shortest_wave": frame.side / settings.radius,
        "eddy_time": frame.time,
        "interval": round(usual_interval(tracks) * settings.tracers.every * frame.time, 3),
        "diffusivity": float(tracers.noise) ** 2 / 2 * frame.length * frame.speed,
        "forecast_error": error,
    }
    options = _options(settings, frame)
    return OutputCase(problem, settings, options, parameters, dict(tracks.dropped), warnings)


def _problem(
    settings: Settings, replica: Replica, tracks: Tracks, tracers: Tracers, view: PhysicalView
) -> Problem:
    """From tracks in the model's units. The replica gives the calibration and the training twin."""
    modes, asked, store = view.modes, settings.calibration, settings.run_cache()
    file = on_one_clock(tracks, settings.tracers.every, settings.tracers.interpolate)
    interval = float(f"{file.interval:.6g}")  # rounded, since it names entries of the cache
    count, held = file.observations.values.shape[1] // 2, settings.observations.holdout
    holdout = Holdout.choose(tracers, modes, held, count, settings.seed)
    record = MemoryRecord(_placed(file.observations, settings), None, holdout)

    flow = replica.truncated(modes)
    key = _replica_key(replica) | {
        "radius": modes.radius,
        "interval": interval,
        "method": asked.method,
    }
    tree = store.get(
        "calibration", key, lambda: to_tree(replica.calibrate(flow, modes, interval, asked.method))
    )
    calibration: Calibration = from_tree(tree).to(settings.torch_device(), settings.precision)
    linear, lower = build_models(settings, flow, calibration, tracers)
    adrift = tracks.joined.sum() * usual_interval(tracks) / np.ptp(tracks.time)  # at a usual time
    seen = max(1, round(min(adrift, count) * (1 - held / count)))
    steps = min(max(round(_TRAINING / interval), _FEWEST_TRAINING_STEPS), asked.filter_steps)

    @cache
    def training_record() -> PiecewiseRecord:
        generator = seeded(replica.snapshots, "training")
        observations, psi = replica.twin(tracers, seen, interval, steps, generator)
        truth = cast(psi[..., : len(modes)].flatten(1), settings.torch_device(), settings.precision)
        return MemoryRecord(_placed(observations, settings), truth)

    key = key | {"tracers": [asdict(tracers), seen], "steps": steps, "model": settings.model}
    ours = (type(linear), type(lower[0])) == (LinearEigenmodeLSM, QGConditionalGaussian)
    side = view.frame.side / 1e3
    summary = (
        f"{count} tracers, {held} of them held out, in a periodic square of {side:,.0f} km with "
        f"{flow.layers} layers. The shortest wave is {side / modes.radius:.3g} km. The spread is "
        "that of the stream function, in m2/s."
    )
    return Problem(
        view,
        record,
        calibration.climatology(),
        linear,
        lower,
        Training(training_record, key, store if ours else None),
        flow=flow,
        built_in=ours,
        notes=[summary, *file.notes],
    )


def _if_set(typed: int | None, configured: int, default: int) -> int | None:
    """A setting that was typed, or changed in a configuration file; None if it was left alone."""
    return typed or (None if configured == default else configured)


def _frame(output: ModelOutput, tracks: Tracks, centre: list[float] | None) -> Frame:
    gridded, plane = output.gridded, Plane(None)
    if tracks.units == "degrees":
        lon, lat = centre or (gridded.parameter(f"centre_{a}") for a in ("longitude", "latitude"))
        if lon is None or lat is None or abs(lat) > 90:
            raise InputError(
                "Tracks in degrees need the place of the model's square. Set ocean.centre to the "
                "[longitude, latitude] of its middle."
            )
        plane = Plane((lon, lat))
    x, y = output.axes
    points = max(min(len(x), len(y), _MOST_POINTS), 2 * output.replica.modes.radius + 1)
    if not len(x) == len(y) == points:
        x, y = (axis[0] + gridded.side * np.arange(points) / points for axis in output.axes)
    return Frame(output.length, output.time, tracks.time.min(), x, y, plane, gridded.middle)


def _tracers(settings: Settings, tracks: Tracks, replica: Replica, frame: Frame) -> Tracers:
    """Their random walk is the configured one, or else as large as their tracks allow."""
    error, given = settings.tracers.position_error / frame.length, settings.calibration.diffusivity
    if given is None:
        noise = roughness(tracks, error)
    else:
        diffusivity = given / (frame.length * frame.speed)
        noise = math.sqrt(2 * diffusivity)
    speed = float(replica.speeds[0].square().mean().sqrt())
    least = _QUIETEST * speed * math.sqrt(usual_interval(tracks))
    # Rounded, so that the cache knows the same tracks again.
    noise = float(f"{max(noise, least):.2g}")
    # Whatever the fixes' interval, the flow's change over a leg outweighs so small a noise.
    long_legs = settings.tracers.long_legs is not False
    mean_flow = float(replica.physics.mean_flows[0])
    return Tracers(noise, "physical", mean_flow, error, long_legs=long_legs)


def _placed(observations: Observations, settings: Settings) -> Observations:
    values = cast(wrap(observations.values), settings.torch_device(), settings.precision)
    return Observations(observations.times, values)


def _replica_key(replica: Replica) -> dict[str, object]:
    """All that a run of the replica depends on."""
    digest = hashlib.sha256(replica.snapshots.numpy().tobytes()).hexdigest()
    return {"flow": replica.physics.describe(), "snapshots": digest, "dt": replica.dt}


def _options(settings: Settings, frame: Frame) -> FilterSettings:
    """In the model's units. The paper's defaults suit no other flow, so its filters are tuned."""
    options = FilterSettings.of(settings.filter)
    members = _if_set(settings.calibration.ensemble, options.ensemble, FilterSettings.ensemble)
    at_defaults = options.shipped and options.tune is None and options.inflation is None
    # An ensemble costs too much to search over.
    needs_tuning = at_defaults and filter_class(options) is not EnsembleFilter
    return replace(
        options,
        ensemble=members or _MEMBERS,
        tune=True if needs_tuning else options.tune,
        lag=options.lag and options.lag / frame.time,
        localisation=options.localisation and options.localisation / frame.length,
    )


def _warnings(replica: Replica, tracks: Tracks, forecast_error: float | None) -> list[str]:
    found = []
    if forecast_error is not None and not forecast_error < _POOR_FORECAST:
        found.append(
            "Our equations forecast the model output poorly: they miss its next snapshot by "
            f"{forecast_error:.0%} of the change. Check the parameters in the report, the sign of "
            "the stream function, and whether the model has a bottom or a forcing that the file "
            "lacks. The error bars will be too small."
        )
    speeds = np.hypot(*np.diff(tracks.position, axis=0).T)[tracks.joined]
    speeds = speeds / np.diff(tracks.time)[tracks.joined]
    ratio = float(np.median(speeds)) / float(torch.median(replica.speeds[0]))
    if not 1 / _SPEEDS_APART < ratio < _SPEEDS_APART:
        found.append(
            f"The tracers move {ratio:.2g} times as fast as the top layer of the model output. "
            "Check that they are from the same flow, and the units of both files."
        )
    return found
