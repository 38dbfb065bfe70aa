"""A run on tracks in physical units: maps of the current, drift, and their report."""

import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path

import pandas as pd
import yaml

from cgfilter.config.folder import CONF
from cgfilter.config.schema import with_defaults
from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError
from cgfilter.io.console import print_table, progress_bar, say
from cgfilter.io.datasets import naming
from cgfilter.io.resources import Stopwatch
from cgfilter.io.store.checkpoint import Stages
from cgfilter.io.store.folder import leaves
from cgfilter.io.store.objects import save
from cgfilter.io.store.results import write_dataset
from cgfilter.io.tracks.read import read_points
from cgfilter.io.tracks.record import Tracks
from cgfilter.ocean.currents import estimate
from cgfilter.ocean.inputs.points import place_points
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.smoother import kept_steps
from cgfilter.ocean.products.drift import as_trajectories, drift_delays
from cgfilter.ocean.products.report import report

# Whole sections, and single keys, that a run on such tracks heeds.
_USED = (
    *("seed", "device", "out", "resume", "cache", "checkpoint_seconds", "observations", "ocean"),
    *("experiment", "calibration.path", "calibration.use"),
)


def run(settings: Settings, tracks: Tracks, folder: Path) -> dict[str, object]:
    """Fill `folder`, and return the metrics."""
    if settings.flow.topography_path is not None:
        raise InputError(
            "flow.topography_path is for flows in the model's units. For these tracks a bottom "
            "counts through model output that has it: give that as calibration.path."
        )
    watch, points = Stopwatch(), _release_points(settings, tracks)

    @contextmanager
    def phase(description: str, total: int) -> Iterator[Callable[[int], None]]:
        with progress_bar(description, total) as advance:
            yield advance
        watch.lap(description.lower())

    holdout, source = settings.observations.holdout, settings.calibration.path
    arrays = (tracks.tracer, tracks.time, tracks.position)
    checksum = zlib.crc32(b"".join(array.tobytes() for array in arrays))
    keep = Stages(folder, checksum, settings.torch_device())  # which refuses other tracks
    ocean = settings.ocean
    found = estimate(
        tracks,
        ocean,
        holdout,
        source,
        settings.seed,
        keep.device,
        phase,
        keep,
        check=partial(_require_release, points, settings),
        meters=ocean.meters,
        wind=ocean.wind,
        background=ocean.background,
    )
    write_dataset(folder / "posterior.nc", found.maps)
    save(found.calibration, folder / "calibration.npz")
    cautions, paths = [*found.warnings, *_unused(settings)], None
    with _warnings_into(cautions):
        write_dataset(folder / "currents.nc", found.gridded(ocean.forecast_hours))
        watch.lap("currents")
        if points is not None:
            paths = found.drift(points, ocean.hours, ocean.members, seed=settings.seed)
            write_dataset(folder / "drift.nc", as_trajectories(paths))
            watch.lap("drift")
    with phase("Score", 1) as advance:
        clusters, forecast = keep("trials", lambda: (found.cluster_scores, found.forecast_scores))
        advance(1)
    page = report(found, clusters, forecast, paths, settings.observations.name, cautions, folder)
    page.write(folder)
    for note in (*(f"Warning: {caution}" for caution in cautions), *page.notes):
        say(note)
    print_table(*page.tables[0])
    legs = found.survey.legs
    return {
        "steps": len(kept_steps(legs)),
        "seconds": watch.seconds,
        "holdout_skill": found.scores["skill"],
        "holdout_skill_with_noise": found.scores["skill"],
        "holdout": found.scores,
        "cluster_holdout": clusters,
        "forecast": forecast,
        "tracers": len(set(legs.tracer.tolist())),
        "step_seconds": legs.step,
        "dropped": found.dropped,
        "calibration": found.calibration.parameters(),
        "warnings": cautions,
    }


def _release_points(settings: Settings, tracks: Tracks) -> pd.DataFrame | None:
    """Read before the fit, so that a mistake in them costs no time."""
    if settings.ocean.release is None:
        return None
    units = settings.observations.units
    points = read_points(settings.ocean.release, units=units, key="ocean.release")
    if points.units != tracks.units:
        raise InputError(f"ocean.release must be in {tracks.units}, as the tracks are.")
    return points.to_frame().assign(**points.along)


def _require_release(points: pd.DataFrame | None, settings: Settings, area: Survey) -> None:
    """Refuse a release that is too large or too far away. The size depends on the survey's step."""
    if points is not None:
        with naming("ocean.release"):
            place_points(area, points)
            drift_delays(area.legs.step, len(points), settings.ocean.hours, settings.ocean.members)


@contextmanager
def _warnings_into(cautions: list[str]) -> Iterator[None]:
    """Collect the library's warnings, so that they reach the report."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    cautions += [str(one.message) for one in caught if one.category is UserWarning]


def _unused(settings: Settings) -> list[str]:
    """A warning that names each setting that was changed to no effect."""
    usual = _default_values()
    changed = [
        key
        for key, value in leaves(asdict(settings))
        if value != usual.get(key) and key not in _USED and key.partition(".")[0] not in _USED
    ]
    if settings.ocean.release is None:
        of_release = {"ocean.hours": settings.ocean.hours, "ocean.members": settings.ocean.members}
        changed += [key for key, value in of_release.items() if value != usual[key]]
    if not changed:
        return []
    return [f"These settings do not apply to this run, and are not used: {', '.join(changed)}."]


def _default_values() -> dict[str, object]:
    """By dotted key: the dataclasses' defaults, under those of each group's default option."""
    values = dict(leaves(with_defaults(Settings, {})))
    for choice in yaml.safe_load((CONF / "config.yaml").read_text(encoding="utf-8"))["defaults"]:
        for group, option in choice.items() if isinstance(choice, dict) else ():
            text = (CONF / group / f"{option}.yaml").read_text(encoding="utf-8")
            values |= leaves(yaml.safe_load(text), f"{group}.")
    del values["filter._target_"]  # a shipped filter is known by its name
    return values
