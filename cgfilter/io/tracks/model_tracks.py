"""Tracks in the model's units, as the observations of a filter."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from cgfilter.core.errors import InputError
from cgfilter.core.observations import Observations
from cgfilter.io.datasets import reading
from cgfilter.io.store.archive import DAMAGE
from cgfilter.io.tracks.record import Tracks

_MOST_POSITIONS = 10**8
_LONGEST_GAP = 1.75  # usual intervals: one lost fix is already a gap


@dataclass(frozen=True, eq=False)
class TrackFile:
    """The tracers' positions in a file, and what else it says.

    Attributes:
        observations: Values (time, 2 tracers): x and y of each in turn, NaN where it has no fix.
        noise: The strength of the tracers' own noise, if the file states it.
        authors_layout: Whether it is an .npz of the paper's authors.
        notes: What was dropped or assumed.
    """

    observations: Observations
    noise: float | None = None
    authors_layout: bool = False
    notes: tuple[str, ...] = ()

    @property
    def interval(self) -> float:
        """The usual time between two fixes of one tracer."""
        tracer, row = self.observations.values[:, ::2].isfinite().T.nonzero().T
        gaps = self.observations.times[row].diff()[tracer.diff() == 0]
        return float(gaps.median()) if len(gaps) else 0.0


def read_authors_file(path: Path, dt: float, every: int = 1) -> TrackFile:
    """Every `every`-th row of the authors' .npz, whose rows are `dt` apart."""
    with reading(path, "observations.path"):
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                positions = np.stack([archive["xt"], archive["yt"]], -1).astype(float)
                values = torch.from_numpy(positions.transpose(1, 0, 2)).flatten(1)
                noise = float(archive["sigma_xy"]) if "sigma_xy" in archive else None
        except DAMAGE as error:
            raise InputError("It must hold arrays xt and yt, each (tracer, step).") from error
    observations = Observations(np.arange(len(values)) * dt, values)[::every]
    return TrackFile(observations, noise, authors_layout=True)


def on_one_clock(tracks: Tracks, every: int = 1, interpolate: bool = True) -> TrackFile:
    """Every `every`-th fix of each tracer, at all their times, with NaN where one has no fix.

    Args:
        tracks: In the model's units.
        every: 1 keeps all the fixes.
        interpolate: Whether tracers that have their own clocks are put on even steps instead.
    """
    if every > 1:
        number = np.arange(len(tracks)) - np.searchsorted(tracks.tracer, tracks.tracer)
        if _share_a_clock(tracks):  # stay on it, whenever a tracer joins
            number = np.unique(tracks.time, return_inverse=True)[1]
        tracks = tracks.without(number % every > 0, f"for tracers.every={every}")
    if not tracks.joined.any():
        raise InputError("There is too little data: no tracer is seen at two times.")
    alone = np.bincount(tracks.tracer)[tracks.tracer] == 1
    tracks = tracks.without(alone, "of tracers that are seen only once")
    notes = [*tracks.notes, *(f"Dropped {n:,} fixes {why}." for why, n in tracks.dropped.items())]
    present, tracer = np.unique(tracks.tracer, return_inverse=True)
    times, row = np.unique(tracks.time, return_inverse=True)
    if not interpolate or _share_a_clock(tracks):
        positions = _empty(len(times), len(present))
        positions[row, tracer] = tracks.position
    else:
        step = float(np.median(np.diff(tracks.time)[tracks.joined]))
        positions = _empty(int((times[-1] - times[0]) / step) + 1, len(present))
        times = times[0] + step * np.arange(len(positions))
        starts = np.flatnonzero(~tracks.joined) + 1
        for n, fixes in enumerate(np.split(np.arange(len(tracks)), starts)):
            positions[:, n] = _interpolate(times, tracks.time[fixes], tracks.position[fixes], step)
        notes.append(
            f"The tracers have their own clocks, so are interpolated to steps of {step:g}."
        )
    return TrackFile(Observations(times, torch.from_numpy(positions).flatten(1)), notes=(*notes,))


def _share_a_clock(tracks: Tracks) -> bool:
    """Whether at least half of the steps go from one of the record's times to the very next."""
    row = np.unique(tracks.time, return_inverse=True)[1]
    return 2 * np.sum(np.diff(row)[tracks.joined] == 1) >= np.sum(tracks.joined)


def _empty(times: int, tracers: int) -> np.ndarray:
    if times * tracers > _MOST_POSITIONS:
        raise InputError(
            f"{times:,} times of {tracers:,} tracers pass the limit of {_MOST_POSITIONS:,} "
            "positions. Take a part with observations.window, or if each tracer has its own "
            "clock, set tracers.interpolate=true."
        )
    return np.full((times, tracers, 2), np.nan)


def _interpolate(
    times: np.ndarray, own: np.ndarray, position: np.ndarray, step: float
) -> np.ndarray:
    """One tracer at `times`; NaN before, after and within its gaps."""
    path = np.unwrap(position, axis=0)  # the model's square has a period of 2 pi
    values = np.stack([np.interp(times, own, axis) for axis in path.T], -1)
    gaps = np.diff(own, prepend=-np.inf, append=np.inf)[np.searchsorted(own, times)]
    values[(gaps > _LONGEST_GAP * step) & ~np.isin(times, own)] = np.nan
    return values
