"""What an estimate of the currents rests on, and the warnings about it, in words."""

import numpy as np

from cgfilter.io.tracks.cells import as_dates
from cgfilter.io.units import DAY, HOUR, MINUTE
from cgfilter.ocean.inputs.land import NO_SHORELINE, has_shoreline
from cgfilter.ocean.inputs.survey import Survey, dropped_text
from cgfilter.ocean.model.sea import OceanCalibration
from cgfilter.ocean.products.grid import MapGrid
from cgfilter.ocean.products.skill import Skill

# The thresholds of the warnings.
_PRECISE = 0.1  # an error, over the rms of the velocities, under which the skill is not judged
_FEWEST_AT_ONCE = 4  # tracers
_LEAST_COVERAGE = 0.75  # of the 90% interval
_LEAST_SKILL = 0.1
_SKILL_MARGIN = 0.01  # by which the other tracers' mean must be better, to be worth a warning
_TIME_UNITS = (  # the seconds from which a unit is used, its own, and its name
    (2 * DAY, DAY, "days"),
    (HOUR, HOUR, "h"),
    (2 * MINUTE, MINUTE, "min"),
    (0, 1, "s"),
)
_ORIGINS = {
    "tracks": "The calibration is fitted to the tracks alone.",
    "gridded": "The eddies are calibrated on gridded output; the uniform current and the noise are "
    "fitted to the tracks.",
    "output": "The calibration is fitted to the tracks and to a model's output.",
    "saved": "The calibration is a saved one.",
}


def duration_text(seconds: float) -> str:
    """A length of time, in a unit that suits it."""
    unit, name = next((unit, name) for limit, unit, name in _TIME_UNITS if seconds >= limit)
    return f"{seconds / unit:,.3g} {name}"


def describe(
    grid: MapGrid, calibration: OceanCalibration, origin: str, folds: list[np.ndarray], holdout: int
) -> list[str]:
    """The data, the box, the assumptions and the test, a paragraph each.

    Args:
        grid: The maps', with their survey.
        calibration: The one that was used.
        origin: Where that came from: "tracks", "gridded", "output" or "saved".
        folds: The groups of tracers that were left out, from `choose_folds`.
        holdout: How many tracers were kept from the maps and the fit too.
    """
    area = grid.area
    return [
        _data_text(area),
        *area.tracks.notes,
        _box_text(area) if area.is_periodic(calibration) else _map_text(grid),
        _calibration_text(area, calibration, origin),
        _test_text(folds, holdout),
    ]


def _data_text(area: Survey) -> str:
    legs, tracks = area.legs, area.tracks
    first, last = as_dates(np.array([tracks.time.min(), tracks.time.max()])).astype("M8[m]")
    return (
        f"{len(legs):,} displacements of {len(np.unique(legs.tracer)):,} tracers, of "
        f"{len(set(tracks.ids)):,} in the data, from {first} to {last} UTC. Velocities are "
        f"means over steps of {duration_text(legs.step)}.{dropped_text(tracks, area.gaps)}"
    )


def _calibration_text(area: Survey, calibration: OceanCalibration, origin: str) -> str:
    if calibration.output is not None:
        return _ORIGINS["saved" if origin == "saved" else "output"]
    below = "the flow there rests on the statistics of the gridded output"
    if calibration.flow is None:
        ocean = area.ocean
        below = (
            "the lower layers are not informed, and are given as at rest. Their error rests on the "
            f"assumed physics: a deformation radius of {ocean.deformation_radius / 1e3:g} km, "
            f"depths in the ratio {' : '.join(f'{depth:g}' for depth in ocean.depths)}, and equal "
            "energy in each vertical mode"
        )
    return f"{_ORIGINS[origin]} No tracer sees below the top layer: {below}."


def _test_text(folds: list[np.ndarray], holdout: int) -> str:
    which = "Each tracer in turn is" if len(folds) > 1 else f"{len(folds[0])} of the tracers are"
    use = "neither the maps nor the fit use them" if holdout else "the maps and the fit use all"
    return f"{which} left out and predicted from the others; {use}."


def _box_text(area: Survey) -> str:
    return (
        f"The box is {area.box / 1e3:,.1f} km wide, and beta is {area.beta:.2e} /m/s. It resolves "
        f"wavelengths down to {area.box / area.ocean.radius / 1e3:,.1f} km (ocean.radius="
        f"{area.ocean.radius}). The flow is taken to be doubly periodic and without divergence."
    )


def _map_text(grid: MapGrid) -> str:
    area = grid.area
    interval = np.median(np.diff(grid.steps)) if len(grid.steps) > 1 else 1
    coasts = "Land is masked by the GSHHG shoreline; the flow itself does not feel the coast."
    if area.plane.origin is None:
        inertial = "" if area.ocean.latitude else ", and no inertial motion without ocean.latitude"
        coasts = f"Tracks in metres have no coasts{inertial}."
    elif area.mask is not None:
        coasts = "Land and the sea floor are the output's own."
    elif not has_shoreline():
        coasts = NO_SHORELINE
    elif not area.land.known:
        coasts = "No land is masked, since the shoreline has much of the tracks on land."
    return (
        f"The maps have cells of {grid.spacing / 1e3:,.3g} km, every "
        f"{duration_text(interval * area.legs.step)}. Vorticity, divergence and strain are "
        f"differences across two cells. {coasts}"
    )


def find_warnings(area: Survey, calibration: OceanCalibration, scores: Skill) -> list[str]:
    """Reasons not to trust the maps."""
    legs = area.legs
    found = list(area.tracks.warnings)
    tracers = len(np.unique(legs.tracer))
    _, together = np.unique(legs.index, return_counts=True)
    if np.median(together) < _FEWEST_AT_ONCE:
        found.append(
            f"Only {tracers} buoys, and typically {np.median(together):.0f} at a time: so few say "
            "little about a flow. Away from their tracks the maps are the prior."
        )
    # A uniform current has no variance to explain, so its skill says nothing.
    precise = scores["rmse"] < _PRECISE * np.sqrt(np.mean(legs.velocity**2))
    if not precise:
        found += _skill_warnings(scores)
    if scores["nearest_rmse"] is not None and scores["nearest_rmse"] < scores["rmse"]:
        found.append(
            f"Copying the nearest buoy predicts a held-out one better: its error is "
            f"{scores['nearest_rmse']:.3g} m/s, against {scores['rmse']:.3g}."
        )
    if area.plane.origin is not None and area.ocean.latitude is not None:
        found.append("ocean.latitude is not used, since the tracks have their own.")
    if scores["coverage_90"] < _LEAST_COVERAGE:
        found.append(
            f"The error bars are too narrow: their 90% interval holds {scores['coverage_90']:.0%} "
            "of the held-out velocities."
        )
    if _has_long_steps(area, calibration):
        found.append(
            f"Steps of {duration_text(legs.step)} are long for this flow. The maps show the mean "
            "over a step, and the water moves faster than that."
        )
    return found


def _has_long_steps(area: Survey, calibration: OceanCalibration) -> bool:
    """Whether the flow changes within a step, or a buoy crosses half a wavelength in one."""
    lifetimes = [time for time in (calibration.current_time, calibration.eddy_time) if time]
    if area.is_periodic(calibration):
        lifetime = min(lifetimes)
        half_wavelength = area.box / area.ocean.radius / 2
    else:
        lifetime = max(lifetimes)
        half_wavelength = np.pi * float(calibration.eddy_length or 0)
    usual_leg = np.median(np.hypot(*area.legs.chord.T))
    return bool(area.legs.step > lifetime or usual_leg > half_wavelength)


def _skill_warnings(scores: Skill) -> list[str]:
    if scores["skill"] is None or scores["skill"] < _LEAST_SKILL:
        return ["The estimate has little or no skill on tracers that it has not seen."]
    if scores["skill"] < (scores["others_mean_skill"] or 0) - _SKILL_MARGIN:
        return ["The plain mean of the other tracers predicts a held-out one better."]
    return []
