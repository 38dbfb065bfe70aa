"""Another model's gridded output in SI units, as a flow in the units of ours."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import xarray as xr

from cgfilter.core.errors import InputError
from cgfilter.flows.modes import Modes
from cgfilter.flows.topography import Topography
from cgfilter.io.datasets import opened, reading
from cgfilter.io.gridded import GriddedFlow, read_axes, read_bottom, read_flow
from cgfilter.io.physics import Physics, read_physics, stated
from cgfilter.io.units import factor
from cgfilter.qg.gridded_calibration import require_record
from cgfilter.qg.replica import Replica, eddy_time, resolving_radius

_FINEST = 42  # the largest wavenumber that is read
_REPLICA_ENERGY = 0.9999  # the share of the energy that the modes of the replica must hold


@dataclass(frozen=True, eq=False)
class ModelOutput:
    """The `replica`'s units are `length` metres and `time` seconds, which is one eddy time."""

    gridded: GriddedFlow
    axes: tuple[np.ndarray, np.ndarray]
    physics: Physics
    replica: Replica
    length: float
    time: float


def read_output(
    source: Path | xr.Dataset, given: Mapping[str, object], radius: int | None = None
) -> ModelOutput:
    """Read another model's run, and make the `Replica` of it.

    Args:
        source: Its gridded output, in SI units.
        given: Physical parameters, in place of those that it states.
        radius: The replica's modes reach at least this far.
    """
    if isinstance(source, Path):
        with reading(source, "calibration.path"), opened(source) as dataset:
            return read_output(dataset, given, radius)
    axes = read_axes(source)
    below_nyquist = (min(map(len, axes)) - 1) // 2
    finest = min(_FINEST, below_nyquist)
    modes = Modes(max(finest, radius or 1))
    gridded = read_flow(source, modes)
    if gridded.in_model_units:
        raise InputError("It is in the model's units, and the tracks are not. Give it in metres.")
    require_record(gridded)
    physics = read_physics(source, gridded.psi.shape[1], given)
    # The units in which the side of the square is 2 pi, and the top layer's rms vorticity is 1.
    length = gridded.side / (2 * math.pi)
    time = eddy_time(gridded.psi / length**2, modes)
    modes = Modes(max(resolving_radius(gridded.psi, modes, _REPLICA_ENERGY), radius or 1))
    psi = (gridded.psi[..., : len(modes)] * time / length**2).to(torch.complex64)
    flow = physics.flow(length, time, _bottom(source, modes, physics))
    replica = Replica(flow, modes, psi, gridded.dt / time)
    return ModelOutput(gridded, axes, physics, replica, length, time)


def _bottom(dataset: xr.Dataset, modes: Modes, physics: Physics) -> Topography | None:
    """As a potential vorticity in 1/s: f times the height over the bottom layer's depth."""
    if (found := read_bottom(dataset, modes)) is None or not found[0].any():
        return None
    values, units = found
    if (scale := factor(units, "1/s")) is None:
        known, metres = stated(dataset, len(physics.depths)), factor(units, "m")
        if metres is None or not {"coriolis", "depths"} <= known.keys():
            raise InputError(
                "Its bottom must have the units s-1, as a potential vorticity. Or give it in m, as "
                "a height, with the attributes f0 and depths (in metres)."
            )
        scale = metres * known["coriolis"][0] / known["depths"][-1]
    return Topography(modes.kx, modes.ky, values * scale)
