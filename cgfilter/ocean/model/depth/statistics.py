"""What a model's output teaches: a mean flow, and samples of how the flow departs from it."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cgfilter.io.fields import VectorField
from cgfilter.io.units import DAY
from cgfilter.ocean.model.depth import constants
from cgfilter.ocean.model.depth.mesh import Mesh

_TINY = 1e-12  # (m/s)^2, to keep a level at rest from dividing by zero
_FEWEST_EDDIES_ACROSS = 6  # the mesh's longer side over the longest that its eddies are taken to be


@dataclass(frozen=True, eq=False)
class Patterns:
    """Samples of a flow, whose mean product is a covariance across places, depths and days.

    Sample (move, start) on day d is `gain` times snapshot start + `pace` d of `values`, read at
    the column that `move` leads to. The record is taken as a loop, so that the covariance stays
    positive at every lag.
    """

    values: Tensor
    """(column + 1, depth, 2, snapshot). The last column is zero, for moves that leave the mesh."""
    sources: Tensor
    """(move, column): the column that each one reads."""
    gain: Tensor
    """(column, depth)"""
    starts: Tensor
    pace: float
    """Snapshots a day; 0 for patterns that stand still."""

    def __len__(self) -> int:
        return len(self.sources) * len(self.starts)

    def at(self, cells: Tensor, day: int) -> Tensor:
        """The samples (n, 2, sample) at `cells` (n,) on `day`."""
        level, column = cells // len(self.gain), cells % len(self.gain)
        records = self.values[self.sources[:, column].T, level[:, None]]
        samples = self._on(records, day) * self.gain[column, level][:, None, None, None]
        return samples.transpose(1, 2).flatten(2)

    def combined(self, modes: Tensor, weights: Tensor, day: int, levels: int) -> Tensor:
        """A sum of the samples on `day`, with weights that vary from place to place.

        Args:
            modes: (column, mode), the shapes of that variation.
            weights: (mode, sample).
            day: Since 1970.
            levels: How many to give, from the top.

        Returns:
            The flow (level, column, 2).
        """
        snapshots = self._on(self.values[:, :levels], day).flatten(1, 2)
        # Each column is multiplied once, by the weights of all the columns that read it.
        moves = torch.arange(len(self.sources), device=modes.device)[:, None]
        moved = modes.new_zeros(len(moves), len(snapshots), modes.shape[1])
        moved[moves, self.sources] = modes
        local = moved @ weights.unflatten(1, (len(moves), -1)).transpose(0, 1)
        sums = local.transpose(0, 1) @ snapshots.mT
        total = sums[self.sources, moves].sum(0).unflatten(1, (levels, 2))
        return (total * self.gain[:, :levels, None]).transpose(0, 1)

    def _on(self, records: Tensor, day: int) -> Tensor:
        """From (..., snapshot) to (..., start). Between two snapshots the flow is interpolated."""
        whole, part = divmod(self.pace * day, 1)
        first = (self.starts + int(whole)) % records.shape[-1]
        if not part:
            return _picked(records, first)
        second = (first + 1) % records.shape[-1]
        return torch.lerp(_picked(records, first), _picked(records, second), part)


class OutputStatistics:
    """The statistics of `record`, east and north in m/s.

    Attributes:
        mesh: The record's grid.
        days: Its length.
        mean: (cell, 2), its time mean.
        length: Of its eddies in metres: the top level's rms velocity over its rms gradient.
        level_variance: (depth,), of one component about the mean.
        patterns: By name. "own" is each place's record; "moved" is its neighbours', scaled to its
            own variance; "strength" and "position" are the mean flow and its slopes.
        loadings: By name, (cell, mode): the amplitudes of generic eddies on the record's vertical
            modes. "local" has each place's variance, and "even" that of the whole level.
    """

    def __init__(self, record: VectorField, device: torch.device) -> None:
        self.mesh = mesh = Mesh(record.lon, record.lat, record.depths, record.wet)
        self.device = device
        interval = float(np.median(np.diff(record.times))) / DAY if len(record.times) > 1 else 1.0
        self.days = interval * len(record.times)
        flow = np.nan_to_num(record.values.astype("f4"), copy=False)
        flow *= mesh.wet[..., None]
        mean = flow.mean(0)
        if not self.is_short:  # otherwise the mean is itself the best sample of the eddies
            flow -= mean
        variance = np.einsum("tzyxc,tzyxc->zyx", flow, flow) / (2 * len(flow)) + _TINY
        self.mean = self.tensor(mean.reshape(-1, 2))
        self.length = _eddy_length(flow[:, 0], mesh)
        level_variance = (variance * mesh.wet).sum((1, 2)) / mesh.wet.sum((1, 2))
        self.level_variance = self.tensor(level_variance)

        smooth = mesh.smoothed(variance, constants.SMOOTHING * self.length)
        modes = _vertical_modes(flow, smooth)[:, None, None]
        even = level_variance[:, None, None] * mesh.wet
        self.loadings = {
            name: self.tensor(np.sqrt(energy)[..., None] * modes).flatten(0, 2)
            for name, energy in (("local", smooth), ("even", even))
        }

        pace = 0.0 if self.is_short else 1 / interval
        own = self._in_place(flow, pace)
        # Land takes the nearest water's mean, so that a coast is not taken for a steep slope.
        filled = mean.reshape(-1, 2)[mesh.nearest_wet].reshape(mean.shape)
        slopes = np.stack(np.gradient(filled, *mesh.spacing[::-1], axis=(1, 2)))
        self.patterns = {
            "own": own,
            "moved": self._moved(own, variance, smooth),
            "strength": self._in_place(mean[None], 0.0),
            "position": self._in_place(self.length * slopes * mesh.wet[..., None], 0.0),
        }

    @property
    def is_short(self) -> bool:
        """Whether the record is too short to tell its mean from its eddies."""
        return self.days < constants.SHORT_RECORD

    def tensor(self, values: np.ndarray) -> Tensor:
        """`values` on the device, in single precision unless they are indices."""
        dtype = torch.float32 if values.dtype.kind == "f" else None
        return torch.as_tensor(values, dtype=dtype, device=self.device)

    def _in_place(self, flow: np.ndarray, pace: float) -> Patterns:
        """Each snapshot of `flow` (snapshot, depth, lat, lon, 2) as a sample."""
        count, levels = flow.shape[:2]
        columns = self.mesh.columns
        values = np.zeros((columns + 1, levels, 2, count), "f4")
        values[:-1] = flow.reshape(count, levels, columns, 2).transpose(2, 1, 3, 0)
        return Patterns(
            values=self.tensor(values),
            sources=self.tensor(np.arange(columns)[None]),
            gain=self.tensor(np.ones((columns, levels))),
            starts=self.tensor(np.arange(count)),
            pace=pace,
        )

    def _moved(self, own: Patterns, variance: np.ndarray, smooth: np.ndarray) -> Patterns:
        """A year has few independent eddies at one place, so each borrows its neighbours'."""
        mesh, levels = self.mesh, len(variance)
        sources = _moves(mesh, self.length)
        padded = np.pad(variance.reshape(levels, -1), ((0, 0), (0, 1)))
        borrowed = padded[:, sources].mean(1).reshape(variance.shape)
        borrowed = mesh.smoothed(borrowed, constants.SMOOTHING * self.length)
        gain = np.sqrt(smooth / (borrowed + _TINY)).clip(max=constants.LARGEST_GAIN)
        stride = math.ceil(len(own.starts) / constants.SAMPLES_PER_MOVE)
        starts = own.starts[::stride]
        by_column = self.tensor(gain.reshape(levels, -1).T)
        return Patterns(own.values, self.tensor(sources), by_column, starts, own.pace)


def _picked(records: Tensor, snapshots: Tensor) -> Tensor:
    """`records[..., snapshots]`, by the faster routine."""
    return records.gather(-1, snapshots.expand(*records.shape[:-1], -1))


def _moves(mesh: Mesh, length: float) -> np.ndarray:
    """(move, column): the columns on rings about each, or one past the last if off the mesh."""
    offsets = []
    for ring, (radius, count) in enumerate(constants.RINGS):
        angle = 2 * np.pi * (np.arange(count) + ring / 2) / count
        offsets.append(radius * length * np.column_stack([np.cos(angle), np.sin(angle)]))
    steps = np.unique((np.concatenate(offsets) / mesh.spacing).round().astype(int), axis=0)
    north, east = np.indices(mesh.shape).reshape(2, 1, -1) + steps.T[::-1, :, None]
    rows, columns = mesh.shape
    inside = (north >= 0) & (north < rows) & (east >= 0) & (east < columns)
    return np.where(inside, north * columns + east, mesh.columns)


def _eddy_length(top: np.ndarray, mesh: Mesh) -> float:
    """The Taylor scale of `top` (snapshot, lat, lon, 2): from one cell to a sixth of the mesh."""
    wet, slopes = mesh.wet[0], []
    for axis, spacing in enumerate(mesh.spacing[::-1]):
        both_wet = np.delete(wet, 0, axis) & np.delete(wet, -1, axis)
        differences = np.diff(top, axis=axis + 1)[:, both_wet]
        slopes.append(np.square(differences).sum() / max(differences.size, 1) / spacing**2)
    length = np.sqrt(np.square(top[:, wet]).mean() / max(np.mean(slopes), _TINY**2))
    widest = mesh.places[-1].max() / _FEWEST_EDDIES_ACROSS
    return float(max(min(length, widest), mesh.spacing.max()))


def _vertical_modes(flow: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """(depth, mode): rows of unit length, whose products are the correlations between levels."""
    scale = np.where(variance > 0, 1 / np.sqrt(variance + _TINY), 0)[..., None]
    products = np.zeros((len(variance), len(variance)))
    for snapshot in flow:
        levels = (snapshot * scale).reshape(len(variance), -1)
        products += levels @ levels.T
    size = np.sqrt(products.diagonal()) + _TINY
    energy, shapes = np.linalg.eigh(products / np.outer(size, size))
    modes = (shapes * np.sqrt(energy.clip(min=0)))[:, -constants.VERTICAL_MODES :]
    return modes / (np.linalg.norm(modes, axis=1, keepdims=True) + _TINY)
