"""Currents from drifters: calibrate, smooth, map, and test on tracers that were held out."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from functools import cached_property, partial

import numpy as np
import pandas as pd
import torch
import xarray as xr

from cgfilter.core.errors import InputError, require_choice, require_count
from cgfilter.core.tensors import derive_seed
from cgfilter.io.fields import FieldInput
from cgfilter.io.tracks.read import Source, read_tracks
from cgfilter.io.tracks.record import Tracks
from cgfilter.io.units import HOUR
from cgfilter.ocean.inputs.depths import split_by_depth
from cgfilter.ocean.inputs.meters import open_meters
from cgfilter.ocean.inputs.points import place_points, warn_of
from cgfilter.ocean.inputs.survey import Survey, screened, survey
from cgfilter.ocean.model.depth.flow import LayerFlow
from cgfilter.ocean.model.estimator import Estimator, Progress
from cgfilter.ocean.model.flow import Keep, unkept
from cgfilter.ocean.model.forcing.reading import forcing_warnings, with_forcing
from cgfilter.ocean.model.sea import Ocean, OceanCalibration
from cgfilter.ocean.model.smoother import kept_steps
from cgfilter.ocean.model.sources import (
    CalibrationSource,
    is_periodic,
    open_calibration,
    settled_by,
)
from cgfilter.ocean.products.cross_validation import choose_folds, compare, held_out_table
from cgfilter.ocean.products.drift import drift, drift_delays
from cgfilter.ocean.products.grid import MapGrid
from cgfilter.ocean.products.gridded import grid_of, gridded, later_grid, warn_of_ended_inputs
from cgfilter.ocean.products.maps import map_dataset
from cgfilter.ocean.products.notes import describe, find_warnings
from cgfilter.ocean.products.skill import Skill, skill
from cgfilter.ocean.products.trials import FlowGiven, ForecastSkill, cluster_skill, forecast_skill

_UNINFORMED = 0.02  # of the prior variance: where the data remove less, a point is far from them
_UNSEEN = (
    "Nothing informs the flow at this depth, so it is given as at rest with a wide error. Give a "
    "model's output that reaches it, as calibration"
)
_NEVER = 1e12  # seconds after the record, when it has been forgotten


@dataclass(frozen=True, eq=False)
class Currents:
    """What `estimate_currents` found. docs/drifters.md describes each part.

    Attributes:
        maps: The flow and its errors on (time, layer, y, x), in SI units, with NaN on land.
        calibration: The sea's statistics, which a later call can take in place of fitting its own.
        held_out: A row for each displacement of the tracers that were left out: id, time, and u and
            v in m/s. Their endings are `_predicted` and `_std` for the estimate, `_others` for the
            mean of the other tracers at that time, and `_nearest` for the nearest of them.
        scores: Of `held_out`: the skill, the error in m/s and the coverage of the 90% intervals.
        dropped: The number of fixes left out, by reason.
        notes: What the estimate rests on, in sentences.
        warnings: Reasons to distrust it.
        survey: The tracks as they were used: cleaned, projected and cut into displacements.
        flow: The posterior, which `predict`, `drift` and `gridded` evaluate.
    """

    maps: xr.Dataset = field(repr=False)
    calibration: OceanCalibration
    held_out: pd.DataFrame = field(repr=False)
    scores: Skill
    dropped: dict[str, int]
    notes: list[str] = field(repr=False)
    warnings: list[str]
    survey: Survey = field(repr=False)
    flow: LayerFlow = field(repr=False)
    flow_given: FlowGiven | None = field(default=None, repr=False)
    """Maps the sea anew from some of the legs, with the same calibration."""

    @cached_property
    @torch.no_grad()
    def cluster_scores(self) -> Skill | None:
        """As `scores`, but of whole clusters of buoys left out: they apply away from the buoys.

        They are computed when first asked for, and are None if the record is too small.
        """
        area, given = self.survey, self.flow_given
        return None if given is None else cluster_skill(area, area.legs, given)

    @cached_property
    @torch.no_grad()
    def forecast_scores(self) -> ForecastSkill | None:
        """The errors of forecasts up to a day ahead, beside persistence. See `cluster_scores`."""
        area, given = self.survey, self.flow_given
        return None if given is None else forecast_skill(area, area.legs, given)

    @torch.no_grad()
    def gridded(self, hours: float = 0.0) -> xr.Dataset:
        """The current on a regular grid, as OpenDrift and Parcels take it.

        Args:
            hours: How far past the last fix to go on from the maps' times, as a forecast.

        Returns:
            u, v, u_std and v_std on (time, depth, lat, lon): eastward and northward in m/s, with
            CF's standard names, and NaN on land. Tracks in metres give y and x. With model output
            the region and the depths are the output's.
        """
        grid = grid_of(self.survey, self.maps)
        later = later_grid(grid, hours)
        warn_of_ended_inputs(later)
        return gridded(self.flow, self.maps, grid, later)

    @torch.no_grad()
    def predict(self, points: Source) -> pd.DataFrame:
        """The velocity of a new buoy at each of some places and times.

        The errors include the buoy's own noise. A point on land, or far from the data in space,
        depth or time, gets the sea's whole spread as its error, and a warning.

        Args:
            points: A table or a file with time, lon and lat (or x and y in metres, as the tracks
                have), and optionally type and depth in metres.

        Returns:
            A row for each point, in order: u, v, u_std and v_std, eastward and northward in m/s.
        """
        placed = place_points(self.survey, points)
        inland = self.survey.land.inland(placed.places)
        # A point on land is asked about long after the record, when only the prior is left.
        times = placed.times + _NEVER * inland
        found = self.flow.buoys(placed._replace(times=times))
        found = found.turned(self.survey.plane.to_compass(placed.places))
        warn_of(inland, "There is no current on land, so the error is the sea's whole spread")
        unseen, aground = self.flow.unseen(placed), self.flow.aground(placed)
        warn_of(unseen, _UNSEEN)
        warn_of(aground, "There is no current under the sea floor, so the error is wide")
        far = (found.informed < _UNINFORMED) & ~(inland | unseen | aground)
        warn_of(far, "Far from the data, this is the mean flow")
        for trouble, chosen in self.survey.forcing.lacking(placed).items():
            warn_of(chosen, trouble)
        return pd.DataFrame(
            np.hstack([found.mean, np.sqrt(found.variance)]),
            index=points.index if isinstance(points, pd.DataFrame) else None,
            columns=["u", "v", "u_std", "v_std"],
        )

    @torch.no_grad()
    def drift(
        self, points: Source, hours: float = 24.0, members: int = 100, *, seed: int = 0
    ) -> xr.Dataset:
        """Where buoys go, or where they came from.

        A member is one possible flow, the same for every point, so the spread of the members is the
        uncertainty. Past the ends of the record the paths are forecasts.

        Args:
            points: The places and times of the releases, as for `predict`.
            hours: How long to follow them. A negative number goes back in time.
            members: The number of possible flows.
            seed: Of their draws.

        Returns:
            lon and lat (or x and y in metres) and `stranded` on (point, member, elapsed), and
            `time` on (point, elapsed). `elapsed` is in hours since the release.
        """
        area, placed = self.survey, place_points(self.survey, points)
        delays = drift_delays(area.legs.step, len(placed.times), hours, members)
        warn_of(area.land.inland(placed.places), "A release on land stays there")
        warn_of(self.flow.aground(placed), "A release under the sea floor stays there")
        warn_of(self.flow.unseen(placed), _UNSEEN)
        for trouble, chosen in area.forcing.lacking(placed, hours * HOUR).items():
            warn_of(chosen, trouble)
        generator = np.random.default_rng(derive_seed("drift", seed))
        return drift(area, self.flow, placed, delays, members, generator)


def estimate_currents(
    tracks: Tracks | Source,
    *,
    window: Sequence[object] | None = None,
    holdout: int = 0,
    calibration: CalibrationSource = None,
    meters: Source | None = None,
    wind: FieldInput | None = None,
    background: FieldInput | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    **ocean: float | Sequence[float] | None,
) -> Currents:
    """The flow under some tracks, with its errors, given the whole record.

    Args:
        tracks: In degrees or metres: the result of `read_tracks`, or anything that it reads.
        window: (start, end) in dates, to use a part of the record. Either may be None.
        holdout: The number of tracers that are kept from the calibration and the maps, and scored.
            With none, the maps use all and the scores come from cross-validation.
        calibration: An earlier result's, gridded model output, or the path of either. Without it
            the tracks alone are used. A real model's u and v give the current at each of its
            depths.
        meters: A table or a file of time, lon, lat, depth, u and v, from moorings and ADCPs.
        wind: At 10 m: a gridded file, a list of them or a Dataset. Without it the tracks' columns
            `wind_u` and `wind_v` are used, if there are any.
        background: A forecast or analysis of the current, given as `wind` is. Its columns are
            `background_u` and `background_v`.
        seed: Of the random choices, such as which tracers are left out.
        device: Where the calibration and the smoother run.
        **ocean: The command's `ocean` settings, in SI units.

    Returns:
        The maps, the calibration and the scores. Its methods predict velocities and paths.
    """
    for key in ocean:
        require_choice("A keyword of estimate_currents", key, *(f.name for f in fields(Ocean)))
    tracks = tracks if isinstance(tracks, Tracks) else read_tracks(tracks)
    assumed = Ocean(**ocean)  # type: ignore[arg-type]  # it checks its own values
    tracks = tracks.within(window)
    return estimate(
        tracks,
        assumed,
        holdout,
        calibration,
        seed,
        device,
        meters=meters,
        wind=wind,
        background=background,
    )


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
    keep: Keep = unkept,
    check: Callable[[Survey], None] = lambda _: None,
    *,
    meters: Source | None = None,
    wind: FieldInput | None = None,
    background: FieldInput | None = None,
) -> Currents:
    """`estimate_currents`, with a progress bar for each phase and checkpoints within it.

    `check` sees the survey before the fit, to refuse what would only fail afterwards.
    """
    if tracks.units == "model":
        raise InputError("Currents need tracks in degrees or metres; set units in read_tracks.")
    device = torch.device(device)
    generator = np.random.default_rng(derive_seed("drifters", seed))

    # Read and check every input before anything is fitted.
    layer, tracks, floats = split_by_depth(screened(tracks), ocean.surface_depth)
    given = open_calibration(source, ocean.radius, tracks)
    readings = open_meters(meters, tracks)
    area = survey(tracks, settled_by(given, ocean, tracks), generator)
    check(area)
    area = with_forcing(area, wind, background, is_periodic(area, given))
    folds = choose_folds(area.legs, require_count("observations.holdout", holdout, 0), generator)

    # Calibrate, without the tracers that the user asked to hold out.
    estimator = Estimator(area, layer, floats, readings, given, device)
    area = estimator.area
    legs = area.legs
    steps = len(kept_steps(legs))
    seen = legs[~np.isin(legs.tracer, folds[0])] if holdout else legs
    calibration, flow = estimator.fit(seen, generator, progress, keep)

    # Map, and predict each fold of tracers from the others.
    grid = MapGrid.of_box(area) if area.is_periodic(calibration) else MapGrid.of_tracks(area)
    flow_given = partial(estimator.blind, calibration)
    tables = []

    def test(out: np.ndarray) -> np.ndarray:
        # With a holdout there is one fold, which the maps' own flow has not seen.
        blind = flow if holdout else flow_given(legs[~out])
        return compare(area, blind, legs[out], legs[~out])

    with progress("Assimilate", steps * (1 + len(folds)) + len(grid.steps)) as advance:
        maps = map_dataset(grid, flow.fields(grid, keep, advance), calibration, flow)
        for n, fold in enumerate(folds):
            out = np.isin(legs.tracer, fold)
            tables.append(held_out_table(area, legs[out], keep(f"test_{n}", partial(test, out))))
            advance(steps)
    held_out = pd.concat(tables).sort_values(["id", "time"], ignore_index=True)
    scores = skill(held_out)

    if isinstance(given, OceanCalibration):
        origin = "saved"
    else:
        origin = "tracks" if given is None else "gridded"
    notes = describe(grid, calibration, origin, folds, holdout) + estimator.notes(calibration)
    warnings = (
        estimator.warnings + forcing_warnings(area) + find_warnings(area, calibration, scores)
    )
    if readings is not None:
        warnings += [f"In the meters, {warning}" for warning in readings.warnings]
    maps.attrs["comment"] = " ".join([*warnings, *notes])
    dropped = dict(area.tracks.dropped)
    return Currents(
        maps, calibration, held_out, scores, dropped, notes, warnings, area, flow, flow_given
    )
