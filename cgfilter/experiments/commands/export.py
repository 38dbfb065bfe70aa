"""A twin experiment's tracers and flow, written in the formats that cgfilter reads."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from cgfilter.config.schema import parse
from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError, require_choice, require_count
from cgfilter.experiments.problems.calibrate import build_truth, calibrate, simulate
from cgfilter.experiments.problems.instruments import build_tracers
from cgfilter.flows.modes import Modes
from cgfilter.flows.tracers import wrap
from cgfilter.io.console import say
from cgfilter.io.plane import Plane
from cgfilter.io.resources import Stopwatch, require_memory
from cgfilter.io.store.objects import save
from cgfilter.io.tracks import writers
from cgfilter.io.tracks.table import MOST_FIXES
from cgfilter.qg.truth import Simulation

_FEWEST_POINTS = 32  # along a side of the flow's grid
# Rough peaks of memory, in bytes: for each value of the flow on that grid, and for each fix.
_BYTES_PER_VALUE, _BYTES_PER_FIX = 48, 300


@dataclass(frozen=True)
class _ExportOptions:
    """The keys under `experiment`, which conf/experiment/export.yaml sets."""

    name: str
    format: str
    layout: str
    units: str
    every: int

    def __post_init__(self) -> None:
        require_choice("experiment.format", self.format, *writers.SUFFIXES)
        require_choice("experiment.layout", self.layout, *writers.LAYOUTS)
        require_choice("experiment.units", self.units, "degrees", "metres", "model")
        require_count("experiment.every", self.every)


def run(settings: Settings, folder: Path) -> dict[str, object]:
    """Write the tracks, the flow and, in the model's units, the calibration."""
    options, watch = parse(_ExportOptions, settings.experiment, "experiment."), Stopwatch()
    truth, modes, count = build_truth(settings), Modes(settings.radius), settings.tracers.count
    points = max(_FEWEST_POINTS, 2 * modes.radius + 2)
    times = settings.steps // options.every + 1
    if times * count > MOST_FIXES:
        raise InputError(f"An export is limited to {MOST_FIXES:,} fixes. Raise experiment.every.")
    bytes_per_time = _BYTES_PER_VALUE * truth.flow.layers * points**2 + _BYTES_PER_FIX * count
    require_memory(times * bytes_per_time, "steps or radius")
    writers.require_format(options.format)
    tracers = build_tracers(settings, truth.flow)
    scales = _scales(settings, options.units, tracers.convention)
    simulation = Simulation(truth, "scored", modes, tracers, count, settings.seed)
    simulate(simulation, settings.steps, "Simulating the true flow")
    psi, positions = [], []
    for chunk in simulation.chunks(settings.steps):
        steps = chunk.first + torch.arange(len(chunk.psi), device=chunk.psi.device)
        new = (steps > chunk.first) | (steps == 0)  # a chunk starts with the end of the one before
        kept = new & (steps % options.every == 0)
        if kept.any():
            psi.append(modes.to_grid(chunk.psi[kept].cpu(), points))
        positions.append(wrap(chunk.positions[kept].cpu().double()))
    watch.lap("simulate")

    clock = np.arange(times) * options.every * settings.dt
    tracks = writers.track_dataset(
        clock, torch.cat(positions).numpy().reshape(times, -1, 2), scales
    )
    field = torch.cat(psi).numpy()
    bottom = modes.to_grid(truth.flow.topography.on(modes).cpu(), points).numpy()
    flow = writers.flow_dataset(clock, field, bottom, truth.flow, scales)
    files = [
        writers.write_tracks(folder, tracks, options.format, options.layout),
        writers.write(folder / "flow", flow, "zarr" if options.format == "zarr" else "netcdf"),
    ]
    if scales is None:
        files.append(folder / "calibration.npz")
        save(calibrate(settings, truth), files[-1])
        watch.lap("calibrate")
    metrics = {"steps": settings.steps, "seconds": watch.seconds, "files": [f.name for f in files]}
    say(f"Wrote {', '.join(file.name for file in files)}.")
    if scales is None:
        return metrics
    box, centre = 2 * math.pi * scales.length, list(scales.plane.origin or (0.0, 0.0))
    say(
        f"The tracks wrap around their box. Read them with ocean.periodic=true ocean.box={box:.0f} "
        f"'ocean.centre=[{centre[0]:g},{centre[1]:g}]'."
    )
    return metrics | {"box": box, "centre": centre, "time_unit": scales.time}


def _scales(settings: Settings, units: str, convention: str) -> writers.ExportUnits | None:
    """By default, those that give the flow the ocean's deformation radius and beta."""
    if units == "model":
        return None
    if convention != "physical":
        raise InputError("Paper tracers drift against the flow. Use experiment.units=model.")
    ocean = settings.ocean
    length = ocean.box / (2 * math.pi) if ocean.box else settings.flow.kd * ocean.deformation_radius
    time = ocean.seconds_per_unit(settings.flow.beta, length, None)
    return writers.ExportUnits(length, time, Plane(ocean.place if units == "degrees" else None))
