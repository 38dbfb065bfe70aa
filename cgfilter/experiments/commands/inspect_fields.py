"""How the gridded files of a run are understood: the model's output, the wind, the background."""

from pathlib import Path

import numpy as np

from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError
from cgfilter.io.datasets import is_saved, match_dataset, opened, reading
from cgfilter.io.fields import FieldSource, open_field
from cgfilter.io.gridded import read_axes
from cgfilter.io.tracks.record import Tracks

_MOST_FIXES = 10_000  # that are tested against a grid
_GLIMPSE_BYTES = 4e6


def describe_fields(settings: Settings, tracks: Tracks | None) -> dict[str, dict[str, str]]:
    """For each setting that names gridded velocities, the facts about them."""
    output = settings.calibration.path
    given = {
        "calibration.path": (output if output and _is_real_output(output) else None, "current"),
        "ocean.wind": (settings.ocean.wind, "wind"),
        "ocean.background": (settings.ocean.background, "current"),
    }
    sources = {key: open_field(path, kind, key) for key, (path, kind) in given.items() if path}
    return {
        key: source.describe() | _glimpse(source) | _overlap(source, tracks)
        for key, source in sources.items()
    }


def _is_real_output(name: str) -> bool:
    """Whether calibration.path is neither a saved calibration nor a periodic stream function."""
    path = Path(name).expanduser()
    if not match_dataset(path):
        return not (path.exists() and is_saved(path))
    with reading(path, "calibration.path"), opened(path) as dataset:
        try:
            read_axes(dataset)
        except InputError:
            return True
    return False


def _glimpse(source: FieldSource) -> dict[str, str]:
    """The speeds of the first map's top level, in which wrong units show."""
    first = (source.times[0], source.times[0])
    field = source.read(period=first, depths=source.depths[:1], max_bytes=_GLIMPSE_BYTES)
    speeds = np.linalg.norm(field.values[0, field.wet], axis=-1)
    if not speeds.size:
        return {"first map": "it has no values"}
    return {"first map": f"median speed {np.median(speeds):.3g} m/s, at most {speeds.max():.3g}"}


def _overlap(source: FieldSource, tracks: Tracks | None) -> dict[str, str]:
    if tracks is None or tracks.units != ("degrees" if source.in_degrees else "metres"):
        return {}
    some = slice(None, None, 1 + len(tracks) // _MOST_FIXES)
    on_grid = source.covers(tracks.position[some]).mean()
    in_time = np.mean((tracks.time >= source.times[0]) & (tracks.time <= source.times[-1]))
    return {"the fixes": f"{on_grid:.0%} are on its grid, and {in_time:.0%} within its times"}
