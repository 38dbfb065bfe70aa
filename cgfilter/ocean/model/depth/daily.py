"""Each instrument's daily mean velocity, as a linear functional of the flow on the mesh."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from cgfilter.io.units import DAY
from cgfilter.ocean.inputs.depths import MeasuredVelocities
from cgfilter.ocean.model.depth import constants
from cgfilter.ocean.model.depth.mesh import Mesh
from cgfilter.ocean.model.depth.statistics import OutputStatistics


@dataclass(frozen=True, eq=False)
class Features:
    """All that the covariance needs to know of some velocities, each at a place, depth and day."""

    places: Tensor
    """(n, 2), in the mesh's metres."""
    days: Tensor
    """(n,), since 1970."""
    samples: dict[str, Tensor]
    """(n, 2, sample) for each of the output's patterns."""
    loadings: dict[str, Tensor]
    """(n, mode) for each kind of generic eddy."""

    def __getitem__(self, rows: slice) -> "Features":
        samples = {name: values[rows] for name, values in self.samples.items()}
        loadings = {name: values[rows] for name, values in self.loadings.items()}
        return Features(self.places[rows], self.days[rows], samples, loadings)

    @classmethod
    def of_cells(cls, output: OutputStatistics, cells: Tensor, day: int) -> "Features":
        """Of the flow at `cells` (n,) on `day`."""
        places = output.tensor(output.mesh.places)[cells % output.mesh.columns]
        samples = {name: one.at(cells, day) for name, one in output.patterns.items()}
        loadings = {name: values[cells] for name, values in output.loadings.items()}
        return cls(places, torch.full_like(cells, day), samples, loadings)


@dataclass(frozen=True, eq=False)
class DailyMeans:
    """In order of day. Every array has a row for each mean."""

    days: np.ndarray
    operator: sparse.csr_array
    """(n, cell): the mean of the interpolation weights along the day's path."""
    velocity: np.ndarray
    """(n, 2), east and north."""
    places: np.ndarray
    instrument: np.ndarray
    kind: np.ndarray
    """The index of a buoy's type."""
    span: np.ndarray
    """The days that the measurements cover: under 1 for part of a day, over 1 for a long leg."""
    wind: np.ndarray
    """(n, 2), zero where it is unknown."""

    def __len__(self) -> int:
        return len(self.days)

    def __getitem__(self, rows: slice) -> "DailyMeans":
        return DailyMeans(**{name: values[rows] for name, values in vars(self).items()})

    @classmethod
    def of(cls, measured: MeasuredVelocities, mesh: Mesh) -> "DailyMeans":
        """The means of those of `measured` that lie within the mesh."""
        measured = measured[within(measured, mesh)]
        days = (measured.time // DAY).astype(int)
        indices = mesh.indices(measured.lon_lat)
        group = _groups(measured, days, indices, mesh.level(measured.depth))
        count, rows = np.bincount(group), np.arange(len(group))
        # The operator interpolates from the cells to each measurement, then averages each group.
        average = sparse.csr_array((1 / count[group], (group, rows)), (len(count), len(rows)))
        cells, weights = mesh.stencil(measured.lon_lat, measured.depth)
        entries = (weights.ravel(), (rows.repeat(cells.shape[1]), cells.ravel()))
        operator = average @ sparse.csr_array(entries, (len(rows), mesh.wet.size))
        operator.eliminate_zeros()
        _, first = np.unique(group, return_index=True)
        start, end = np.full(len(count), np.inf), np.full(len(count), -np.inf)
        np.minimum.at(start, group, measured.time - measured.duration / 2)
        np.maximum.at(end, group, measured.time + measured.duration / 2)
        return cls(
            days=days[first],
            operator=operator,
            velocity=average @ measured.velocity,
            places=average @ indices * mesh.spacing,
            instrument=measured.instrument[first],
            kind=measured.kind[first],
            span=(end - start) / DAY,
            wind=average @ measured.wind,
        )

    def apply(self, output: OutputStatistics, values: Tensor) -> Tensor:
        """The means (n, k) of a field that has `values` (cell, k) on every day."""
        return output.tensor(self.operator @ values.numpy(force=True))

    def features(self, output: OutputStatistics) -> Features:
        """What each sample of the output would have given for these means."""
        samples: dict[str, list[Tensor]] = {name: [] for name in output.patterns}
        days, starts = np.unique(self.days, return_index=True)
        for day, start, end in zip(days, starts, [*starts[1:], len(self)], strict=True):
            operator = self.operator[start:end]
            cells = np.unique(operator.indices).astype(np.int64)
            weights = output.tensor(operator[:, cells].toarray())
            for name, patterns in output.patterns.items():
                at_cells = patterns.at(output.tensor(cells), int(day))
                samples[name].append(torch.tensordot(weights, at_cells, 1))
        return Features(
            output.tensor(self.places),
            output.tensor(self.days),
            {name: torch.cat(parts) for name, parts in samples.items()},
            {name: self.apply(output, values) for name, values in output.loadings.items()},
        )


def within(measured: MeasuredVelocities, mesh: Mesh) -> np.ndarray:
    """Which of `measured` are in the output's water, or in the mapped layer above it."""
    too_deep = mesh.too_deep(measured.depth) & (measured.instrument != MeasuredVelocities.BUOY)
    dry = mesh.is_dry(measured.lon_lat, measured.depth)
    return (mesh.beyond(measured.lon_lat) == 0) & ~too_deep & ~dry


def _groups(
    measured: MeasuredVelocities, days: np.ndarray, indices: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Number the means in order of day: one for each tracer or each meter's cell, at each level.

    On a day with too many of one instrument, those in one box are merged, in ever larger boxes.
    """
    where = np.column_stack([indices, levels]).round().astype(int)
    moored = measured.instrument == MeasuredVelocities.METER
    # Rows with one key make one mean: (day, instrument, tracer, east, north, level).
    keys = np.column_stack([days, measured.instrument, measured.tracer, where])
    keys[~moored, 3:5] = 0  # a tracer's mean follows it from cell to cell
    batch = np.unique(keys[:, :2], axis=0, return_inverse=True)[1].ravel()  # day and instrument
    box = 1.0
    while True:
        _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        crowded = (np.bincount(batch[first]) > constants.MOST_PER_DAY)[batch]
        if not crowded.any():
            return group.ravel()
        keys[crowded, 2] = 0  # tracers are no longer told apart
        keys[crowded, 3:] = where[crowded] // [box, box, np.sqrt(box)]
        box *= np.sqrt(2)  # which doubles its area
