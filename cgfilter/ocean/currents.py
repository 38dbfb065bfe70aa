"""Maps of the current from drifters: calibrate, smooth, and test on tracers that were held out."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr

from cgfilter.core.errors import InputError, require_choice, require_count
from cgfilter.core.tensors import derive_seed
from cgfilter.flows.modes import Modes
from cgfilter.io.datasets import is_saved
from cgfilter.io.gridded import GriddedFlow, read_flow
from cgfilter.io.store.objects import load
from cgfilter.io.tracks.read import read_tracks
from cgfilter.io.tracks.record import Tracks
from cgfilter.ocean.cross_validation import (
    INFLATIONS,
    choose_folds,
    predict,
    smooth,
    with_inflation,
)
from cgfilter.ocean.fit import MOST_EVALUATIONS, KnownEddies, fit_tracks
from cgfilter.ocean.maps import MapMaker
from cgfilter.ocean.model import kept_steps
from cgfilter.ocean.notes import describe, find_warnings
from cgfilter.ocean.sea import DAY, Ocean, OceanCalibration
from cgfilter.ocean.skill import Skill, skill
from cgfilter.ocean.survey import Survey, survey
from cgfilter.qg.gridded_calibration import fit_gridded

Progress = Callable[[str, int], AbstractContextManager[Callable[[int], None]]]
CalibrationSource = OceanCalibration | str | os.PathLike[str] | xr.Dataset | None

_MOST_MAPS = 200


@dataclass(frozen=True, eq=False)
class Currents:
    """What `estimate_currents` found. docs/drifters.md describes each part."""

    maps: xr.Dataset = field(repr=False)
    calibration: OceanCalibration
    held_out: pd.DataFrame = field(repr=False)
    scores: Skill
    dropped: dict[str, int]
    notes: list[str] = field(repr=False)
    warnings: list[str]
    survey: Survey = field(repr=False)


def estimate_currents(
    tracks: Tracks | str | os.PathLike[str] | pd.DataFrame | xr.Dataset,
    *,
    window: Sequence[object] | None = None,
    holdout: int = 0,
    calibration: CalibrationSource = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    **ocean: float | Sequence[float] | None,
) -> Currents:
    """The flow under tracks in degrees or metres, with its errors, given the whole record.

    `window` is (start, end) in dates. `holdout` tracers are kept from the calibration and the maps,
    and scored; with none, the maps use all and the scores come from cross-validation.
    `calibration` is an earlier result's, gridded model output, or the path of either; without it
    the tracks alone are used. Further keywords are the command's `ocean` settings, in SI units.
    """
    for key in ocean:
        require_choice("A keyword of estimate_currents", key, *(f.name for f in fields(Ocean)))
    tracks = tracks if isinstance(tracks, Tracks) else read_tracks(tracks)
    assumed = Ocean(**ocean)  # type: ignore[arg-type]  # it checks its own values
    return estimate(tracks.within(window), assumed, holdout, calibration, seed, device)


@contextmanager
def _silent(description: str, total: int) -> Iterator[Callable[[int], None]]:
    yield lambda _: None


@torch.no_grad()
def estimate(
    tracks: Tracks,
    ocean: Ocean,
    holdout: int,
    source: CalibrationSource,
    seed: int,
    device: torch.device | str,
    progress: Progress = _silent,
) -> Currents:
    """`estimate_currents`, with a progress bar for each phase."""
    if tracks.units == "model":
        raise InputError("Currents need tracks in degrees or metres; set units in read_tracks.")
    device, generator = torch.device(device), np.random.default_rng(derive_seed("drifters", seed))
    given = _open_calibration(source, ocean.radius)
    area = survey(tracks, _fitted_to(given, ocean, tracks.units), generator)
    require_count("observations.holdout", holdout, 0)
    folds = choose_folds(area.legs, holdout, generator)
    legs, steps = area.legs, kept_steps(area.legs)
    seen = legs[~np.isin(legs.tracer, folds[0])] if holdout else legs
    if isinstance(given, OceanCalibration):
        calibration = given
    else:
        with progress("Calibrate", MOST_EVALUATIONS + len(INFLATIONS)) as advance:
            known = KnownEddies() if given is None else _gridded_eddies(given, area)
            calibration = fit_tracks(area, seen, known, generator, device, advance)
            part = replace(area, legs=seen)
            calibration = with_inflation(part, calibration, generator, device, advance)

    with progress("Assimilate", len(steps) * (1 + len(folds))) as advance:
        model = area.model(calibration, seen, device, steps)
        maker, mapped = MapMaker(area, model), set(steps[:: -(-len(steps) // _MOST_MAPS)])
        smoothed = smooth(model, steps, advance)
        maps = maker.dataset({n: maker.fields(one) for n, one in smoothed if n in mapped})
        held_out = pd.concat(predict(area, calibration, f, steps, device, advance) for f in folds)
    held_out = held_out.sort_values(["id", "time"], ignore_index=True)
    scores = skill(held_out)
    origin = "tracks" if given is None else "saved" if calibration is given else "gridded"
    notes = describe(area, calibration, origin, folds, holdout)
    warnings = find_warnings(area, calibration, scores)
    maps.attrs["comment"] = " ".join([*warnings, *notes])
    dropped = dict(area.tracks.dropped)
    return Currents(maps, calibration, held_out, scores, dropped, notes, warnings, area)


def _open_calibration(
    source: CalibrationSource, radius: int
) -> OceanCalibration | GriddedFlow | None:
    given: object = source
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        given = load(path) if is_saved(path) else path
    if isinstance(given, Path | xr.Dataset):
        given = read_flow(given, Modes(radius))
    if given is None or isinstance(given, OceanCalibration):
        return given
    if isinstance(given, GriddedFlow) and not given.in_model_units:
        return given
    raise InputError(
        "These tracks need a calibration in metres and seconds: gridded output in those units, or "
        "the calibration.npz of a run on such tracks. Change calibration.path, or leave it out."
    )


def _fitted_to(given: OceanCalibration | GriddedFlow | None, ocean: Ocean, units: str) -> Ocean:
    """Gridded output settles the box, the layers and, where it says, the place."""
    if isinstance(given, GriddedFlow):
        lon, lat = (given.parameter(f"centre_{axis}") for axis in ("longitude", "latitude"))
        place = None if lon is None or lat is None else [lon, lat]
        layers, ratio = given.psi.shape[1], given.parameter("delta")
        box, centre = given.side, place if units == "degrees" else list(given.middle)
        ocean = replace(
            ocean,
            deformation_radius=given.parameter("rd") or ocean.deformation_radius,
            depths=[ratio, 1.0] if ratio and layers == 2 else ocean.depths,
        )
    elif given is not None and given.flow is not None and given.box is not None:
        if len(given.flow.mean) != len(ocean.depths):
            raise InputError(f"The calibration needs {len(given.flow.mean)} ocean.depths.")
        box, centre = given.box, None if given.centre is None else list(given.centre)
        ocean = replace(ocean, radius=given.flow.radius)
    else:
        return ocean
    if ocean.box is not None and abs(ocean.box / box - 1) > 1e-3:
        raise InputError(f"The calibration's box is {box:g} m. Leave ocean.box out.")
    return replace(ocean, box=box, centre=ocean.centre or centre)


def _gridded_eddies(gridded: GriddedFlow, area: Survey) -> KnownEddies:
    modes = Modes(area.ocean.radius)
    if area.plane.origin is not None:  # the plane's origin is the middle of the file's square
        phase = modes.kx.double() * gridded.middle[0] + modes.ky.double() * gridded.middle[1]
        gridded = replace(gridded, psi=gridded.psi * torch.exp(2j * np.pi / area.box * phase))
    flow = area.ocean.flow(area.box, gridded.parameter("beta") or area.beta)
    centre = area.plane.origin or tuple(area.middle.tolist())
    return {"flow": fit_gridded(gridded, flow, modes, DAY), "box": area.box, "centre": centre}
