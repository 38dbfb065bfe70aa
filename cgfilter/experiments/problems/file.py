"""The problem of a file of tracers."""

import math
from dataclasses import replace
from pathlib import Path

import torch

from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError, require_number
from cgfilter.core.observations import Observations
from cgfilter.core.tensors import cast
from cgfilter.experiments.problems.calibrate import build_truth, calibrate
from cgfilter.experiments.problems.flow import flow_problem
from cgfilter.experiments.problems.instruments import build_tracers
from cgfilter.experiments.problems.problem import Problem
from cgfilter.experiments.problems.records import Holdout, MemoryRecord
from cgfilter.experiments.problems.twin import paper_flow
from cgfilter.flows.modes import Modes
from cgfilter.flows.tracers import wrap
from cgfilter.io.console import say
from cgfilter.io.resources import Stopwatch
from cgfilter.io.tracks.model_tracks import TrackFile, on_one_clock, read_authors_file
from cgfilter.io.tracks.record import Tracks


def read_observations(settings: Settings) -> TrackFile | Tracks:
    """The tracers in observations.path: on one clock if they are in the model's units."""
    options, every = settings.observations, settings.tracers.every
    assert options.path is not None
    if settings.initial == "truth":
        raise InputError("initial=truth needs a simulated flow; a file has no truth to start from.")
    if options.is_authors_file:
        path = Path(str(options.path)).expanduser()
        return read_authors_file(path, options.dt or settings.dt, every)
    if options.dt is not None:
        say("Warning: observations.dt is not used; only the authors' .npz has no times.")
    tracks = options.tracks()
    if tracks.units != "model":
        return tracks
    return on_one_clock(tracks, every, settings.tracers.interpolate)


def track_problem(settings: Settings, file: TrackFile, watch: Stopwatch) -> Problem:
    """Tracks in the model's units, assimilated with the configured flow's calibration."""
    truth, modes = build_truth(settings), Modes(settings.radius)
    tracers = build_tracers(settings, truth.flow, "paper" if file.authors_layout else "physical")
    tracers = tracers if file.noise is None else replace(tracers, noise=file.noise)
    # So that the training twin has the file's interval between fixes.
    tracers = replace(tracers, every=max(1, round(file.interval / settings.dt)))
    times, positions = _window(file.observations, settings.observations.window)
    count, held = positions.shape[1] // 2, settings.observations.holdout
    observations = Observations(times, cast(wrap(positions), truth.device, settings.precision))
    record = MemoryRecord(
        observations, None, Holdout.choose(tracers, modes, held, count, settings.seed)
    )
    calibration, shift = calibrate(settings, truth), 0.0
    notes = [
        f"{count} tracers from {settings.observations.name}, {held} of them held out, taken to "
        f"follow the {tracers.convention} convention with noise {float(tracers.noise):g}.",
        *file.notes,
    ]
    ours, papers = (flow.describe()["topography"] for flow in (truth.flow, paper_flow()))
    if file.authors_layout and ours == papers:
        shift = math.pi
        notes.append(
            "The authors' x origin is shifted by pi, so the topography is shifted with it."
        )
    problem = flow_problem(settings, truth, calibration, tracers, count - held, record, shift)
    watch.lap("calibrate")
    return replace(problem, notes=notes)


def _window(
    observations: Observations, window: list[object] | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """The times and the values within `window`, either of whose ends may be None."""
    start, end = (
        open_end if edge is None else require_number("Each end of observations.window", edge)
        for edge, open_end in zip(window or (None, None), (-math.inf, math.inf), strict=True)
    )
    times = observations.times
    slack = 1e-9 * float(times.abs().max())  # a time on an edge is inside, however it was rounded
    inside = (times >= start - slack) & (times <= end + slack)
    values = observations.values[inside]
    if not bool(values.diff(dim=0).isfinite().any()):
        raise InputError(
            f"No tracer is seen at two times in a row{' in observations.window' * bool(window)}. "
            f"The record runs from t={float(times[0]):g} to {float(times[-1]):g}."
        )
    return times[inside], values
