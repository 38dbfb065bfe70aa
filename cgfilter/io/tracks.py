"""Tracer tracks from a file, in the model's units."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from cgfilter.core.errors import InputError
from cgfilter.core.observations import Observations
from cgfilter.io.archive import DAMAGE

_COLUMNS = ["id", "time", "x", "y"]
_MOST_POSITIONS = 10**8


@dataclass(frozen=True, eq=False)
class TrackFile:
    """The positions (time, 2 tracers) in a file, and what else it says."""

    observations: Observations
    noise: float | None = None
    authors_layout: bool = False


def read_track_file(path: Path, dt: float) -> TrackFile:
    """A CSV with columns id, time, x and y, or the authors' .npz, whose rows are `dt` apart."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check observations.path.")
    return _read_npz(path, dt) if path.suffix.lower() == ".npz" else _read_csv(path)


def _read_npz(path: Path, dt: float) -> TrackFile:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            positions = (
                np.stack([archive["xt"], archive["yt"]], -1).astype(float).transpose(1, 0, 2)
            )
            noise = float(archive["sigma_xy"]) if "sigma_xy" in archive else None
    except DAMAGE as error:
        raise InputError(f"{path} must hold arrays xt and yt, each (tracer, step).") from error
    values = torch.from_numpy(positions).flatten(1)
    return TrackFile(Observations(np.arange(len(values)) * dt, values), noise, authors_layout=True)


def _read_csv(path: Path) -> TrackFile:
    try:
        table = pd.read_csv(path, dtype={"id": str}, skipinitialspace=True)
        table = table.rename(columns=lambda name: name.strip().lower())[_COLUMNS].drop_duplicates()
        numbers = table[_COLUMNS[1:]].to_numpy(float)
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{path} must be a CSV with numbers in the columns id,time,x,y."
        ) from error
    if table[["id", "time"]].isna().to_numpy().any() or table.duplicated(["id", "time"]).any():
        raise InputError(f"Each row of {path} needs an id and a time that no other row has.")
    tracer, ids = pd.factorize(table["id"], sort=True)
    times, row = np.unique(numbers[:, 0], return_inverse=True)
    if len(times) < 2 or len(times) * len(ids) > _MOST_POSITIONS:
        raise InputError(f"{path} has {len(times)} times; tracers must share two or more.")
    positions = np.full((len(times), len(ids), 2), np.nan)
    positions[row, tracer] = numbers[:, 1:]
    return TrackFile(Observations(times, torch.from_numpy(positions).flatten(1)))
