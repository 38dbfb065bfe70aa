"""Where a calibration comes from: a saved one, gridded model output, or the tracks."""

import glob
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
import torch
import xarray as xr

from cgfilter.core.errors import InputError
from cgfilter.flows.modes import Modes
from cgfilter.io.datasets import is_saved, match_dataset, opened, reading
from cgfilter.io.fields import FieldInput, FieldSource, open_field
from cgfilter.io.fields.names import find_components
from cgfilter.io.gridded import GriddedFlow, read_axes, read_flow
from cgfilter.io.plane import Plane
from cgfilter.io.store.objects import load
from cgfilter.io.tracks.record import Tracks
from cgfilter.io.units import DAY
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.depth.output import require_usable
from cgfilter.ocean.model.fit import fit_sea, rounds
from cgfilter.ocean.model.sea import Ocean, OceanCalibration
from cgfilter.ocean.periodic.fit import MOST_EVALUATIONS, KnownEddies, fit_periodic, with_inflation
from cgfilter.qg.gridded_calibration import fit_gridded

_SAME_BOX = 1e-3  # the relative difference within which two boxes are one
_LEAP = (0.75, 1.01)  # of the box's side: a move this long between two fixes wraps around it

CalibrationSource = OceanCalibration | FieldInput | None
OpenedCalibration = OceanCalibration | GriddedFlow | FieldSource | None


def is_periodic(area: Survey, given: OpenedCalibration) -> bool:
    """Whether the calibration that follows from `given` will be that of a periodic sea."""
    if isinstance(given, OceanCalibration):
        return area.is_periodic(given)
    return area.ocean.periodic or isinstance(given, GriddedFlow)


def fitting_rounds(area: Survey, legs: BuoyLegs, gridded: GriddedFlow | None) -> int:
    """How often `calibrate` advances."""
    return MOST_EVALUATIONS if gridded or area.ocean.periodic else rounds(legs)


def calibrate(
    area: Survey,
    legs: BuoyLegs,
    gridded: GriddedFlow | None,
    generator: np.random.Generator,
    device: torch.device,
    advance: Callable[[int], None],
) -> OceanCalibration:
    """Fit to `legs` whatever `gridded` leaves open. A sea that is not periodic is a real one."""
    if gridded is None and not area.ocean.periodic:
        return fit_sea(area, legs, generator, device, advance)
    known = KnownEddies() if gridded is None else _gridded_eddies(gridded, area)
    fitted = fit_periodic(area, legs, known, generator, device, advance)
    return with_inflation(area, fitted, legs, generator, device)


def open_calibration(source: CalibrationSource, radius: int, tracks: Tracks) -> OpenedCalibration:
    """What `source` holds, which must be in metres and seconds and suit `tracks`.

    A stream function on a periodic square is read. A real model's u and v are only opened, since
    the region to read is not yet known.
    """
    given: object = source
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        is_pattern = not path.exists() and glob.has_magic(str(path))
        given = load(path) if is_saved(path) and not is_pattern else path
    if isinstance(given, Path | xr.Dataset) and _holds_stream_function(given):
        given = read_flow(given, Modes(radius))
    elif isinstance(given, Path | xr.Dataset | list) or isinstance(source, tuple):
        output = open_field(cast(FieldInput, source), "current", "calibration.path")
        require_usable(output, tracks)
        return output
    if isinstance(given, OceanCalibration) and given.output and tracks.units != "degrees":
        raise InputError("This calibration needs tracks in longitude and latitude.")
    if given is None or isinstance(given, OceanCalibration):
        return given
    if isinstance(given, GriddedFlow) and not given.in_model_units:
        return given
    raise InputError(
        "These tracks need a calibration in metres and seconds: gridded output in those units, or "
        "the calibration.npz of a run on such tracks. Change calibration.path, or leave it out."
    )


def _holds_stream_function(source: Path | xr.Dataset) -> bool:
    """Whether it is the output of a periodic model, which may have u and v beside it."""
    if isinstance(source, Path):
        if not match_dataset(source):
            return False
        with reading(source, "calibration.path"), opened(source) as dataset:
            return _holds_stream_function(dataset)
    try:
        read_axes(source)
    except InputError:
        # With no velocity either, the stream function's reader says what is amiss.
        return find_components(source.data_vars.values(), "current") is None
    return True


def settled_by(given: OpenedCalibration, ocean: Ocean, tracks: Tracks) -> Ocean:
    """Gridded output settles the box, the layers and, where it says, the place."""
    if isinstance(given, GriddedFlow):
        lon, lat = (given.parameter(f"centre_{axis}") for axis in ("longitude", "latitude"))
        place = None if lon is None or lat is None else [lon, lat]
        layers = given.psi.shape[1]
        ratio = given.parameter("delta")  # of the layers' depths
        box = given.side
        centre = place if tracks.units == "degrees" else list(given.middle)
        ocean = replace(
            ocean,
            deformation_radius=given.parameter("rd") or ocean.deformation_radius,
            depths=[ratio, 1.0] if ratio and layers == 2 else ocean.depths,
        )
    elif isinstance(given, OceanCalibration) and given.flow is not None and given.box is not None:
        if len(given.flow.mean) != len(ocean.depths):
            raise InputError(f"The calibration needs {len(given.flow.mean)} ocean.depths.")
        box, centre = given.box, None if given.centre is None else list(given.centre)
        ocean = replace(ocean, radius=given.flow.radius)
    else:
        return ocean
    if ocean.box is not None and abs(ocean.box / box - 1) > _SAME_BOX:
        raise InputError(f"The calibration's box is {box:g} m. Leave ocean.box out.")
    ocean = replace(ocean, box=box, centre=ocean.centre or centre)
    return replace(ocean, periodic=ocean.periodic or _wraps(tracks, ocean.centre, box))


def _wraps(tracks: Tracks, centre: list[float] | None, box: float) -> bool:
    """Whether some tracks leap across the box, as those of a periodic model do."""
    if centre is None:
        return False
    plane = Plane((centre[0], centre[1]) if tracks.units == "degrees" else None)
    hops = np.diff(plane.to_metres(tracks.position), axis=0)[tracks.joined]
    leaps = np.abs(hops).max(-1, initial=0) / box
    shortest, longest = _LEAP
    return bool(((leaps > shortest) & (leaps < longest)).any())


def _gridded_eddies(gridded: GriddedFlow, area: Survey) -> KnownEddies:
    """The eddies' statistics from a periodic model's stream function."""
    modes = Modes(area.ocean.radius)
    if area.plane.origin is not None:  # the plane's origin is the middle of the file's square
        phase = modes.kx.double() * gridded.middle[0] + modes.ky.double() * gridded.middle[1]
        gridded = replace(gridded, psi=gridded.psi * torch.exp(2j * np.pi / area.box * phase))
    flow = area.ocean.flow(area.box, gridded.parameter("beta") or area.beta)
    centre = area.plane.origin or tuple(area.middle.tolist())
    return {"flow": fit_gridded(gridded, flow, modes, DAY), "box": area.box, "centre": centre}
