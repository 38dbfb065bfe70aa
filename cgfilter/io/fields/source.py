"""A gridded velocity in its files: understood at once, and read only where it is needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cgfilter.core.errors import InputError
from cgfilter.io.fields.component import VALUES_AT_ONCE, Component, Interpolator
from cgfilter.io.fields.field import VectorField
from cgfilter.io.fields.grids import HorizontalGrid, RectilinearGrid
from cgfilter.io.fields.levels import TerrainLevels
from cgfilter.io.fields.names import VOCABULARIES
from cgfilter.io.fields.region import box_around, regular_axes
from cgfilter.io.fields.times import as_text
from cgfilter.io.units import HOUR

Period = tuple[float, float]
Depths = Sequence[float] | np.ndarray


@dataclass(frozen=True, eq=False)
class FieldSource:
    """What `open_field` found. No velocity is read until `read` or `series` asks for it.

    Attributes:
        name: Of the files, for messages.
        kind: "current" or "wind".
        times: Seconds since 1970, rising.
        components: Along the first and the second axis.
        along_grid: Whether those axes are the grid's, rather than east and north.
        is_mean: Whether each value is said to be a mean over time.
        variables: Their names and units, in words.
    """

    name: str
    kind: str
    times: np.ndarray
    components: tuple[Component, Component]
    along_grid: bool
    is_mean: bool
    variables: str

    @property
    def depths(self) -> np.ndarray:
        """The file's levels in metres, rising; standard ones if its own follow the bottom."""
        return self.components[0].layout.levels.depths

    @property
    def spacing(self) -> float:
        """Between the grid's nodes, in metres."""
        return self._grid.spacing

    @property
    def in_degrees(self) -> bool:
        """False for a field on a plane, where positions are x and y in metres."""
        return self._grid.in_degrees

    @property
    def interval(self) -> float:
        """The usual seconds between times, or 0 if there is one time."""
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else 0.0

    @property
    def warnings(self) -> list[str]:
        """What had to be guessed, and may change the result."""
        levels = self.components[0].layout.levels
        if isinstance(levels, TerrainLevels) and levels.guessed:
            return [f"The depths in {self.name} are rough. Its levels are {levels.summary}."]
        return []

    @cached_property
    def _grid(self) -> HorizontalGrid:
        first, second = (component.layout.grid for component in self.components)
        if isinstance(first, RectilinearGrid) and isinstance(second, RectilinearGrid):
            return RectilinearGrid(second.x, first.y, first.in_degrees)  # a C grid's centres
        return first

    def covers(self, lon_lat: np.ndarray) -> np.ndarray:
        """Whether each of (point, 2) is on the grid, be it land or water."""
        return np.isfinite(self._grid.locate(np.asarray(lon_lat, float))).all(-1)

    def series(
        self, lon_lat: np.ndarray, depths: Depths | None = None, period: Period | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The record at some positions, a few times at once.

        Args:
            lon_lat: (point, 2).
            depths: In metres; `self.depths` by default. The top level holds up to the surface.
            period: First and last second. The times just outside it are read too.

        Yields:
            Times (time,), and eastward and northward velocities (time, depth, point, 2) in m/s,
            which are NaN on land, under the floor and off the grid.
        """
        positions = np.asarray(lon_lat, float)
        levels = self.depths if depths is None else np.asarray(depths, float)
        readers = [Interpolator(component, positions, levels) for component in self.components]
        angle = self._grid.angle(positions) if self.along_grid else np.zeros(len(positions))
        # With velocities as u + iv, this factor turns the grid's axes to east and north.
        turn = np.exp(1j * angle).astype(np.complex64)
        dry = self._unmarked_land(readers, positions)
        indices = self._time_indices(period)
        at_once = max(1, VALUES_AT_ONCE // (2 * readers[0].values_per_time))
        for block in np.split(indices, range(at_once, len(indices), at_once)):
            velocity = (readers[0](block) + 1j * readers[1](block)) * turn
            velocity = np.where(dry, complex(np.nan, np.nan), velocity)
            self._require_plausible(np.abs(velocity))
            yield self.times[block], np.stack([velocity.real, velocity.imag], -1)

    def read(
        self,
        around: np.ndarray | None = None,
        margin: float = 0.0,
        period: Period | None = None,
        depths: Depths | None = None,
        spacing: float | None = None,
        max_bytes: float = 400e6,
    ) -> VectorField:
        """A part of the field, in memory and on a regular grid.

        Args:
            around: Positions (point, 2) whose box is wanted, or None for the whole grid.
            margin: Metres to add around that box.
            period: First and last second. The times just outside it are read too.
            depths: Rising, in metres; `self.depths` by default.
            spacing: Metres between nodes, roughly. By default a regular file keeps its own nodes.
            max_bytes: The grid is thinned until the values fit in this.

        Returns:
            The velocities there, on (time, depth, lat, lon, 2).
        """
        levels = self.depths if depths is None else np.asarray(depths, float)
        times = self.times[self._time_indices(period)]
        box = None if around is None else box_around(around, margin, self.in_degrees)
        bytes_per_node = len(times) * len(levels) * 2 * np.float32().itemsize
        axes = regular_axes(self._grid, box, spacing, max_bytes / bytes_per_node)
        if axes is None:
            raise InputError(
                f"{self.name} covers {self._region()}, and the tracks lie outside it. Give a "
                "file for their region."
            )
        lon, lat = axes
        nodes = np.stack(np.meshgrid(lon, lat), -1).reshape(-1, 2)
        values = np.empty((len(times), len(levels), len(nodes), 2), np.float32)
        for block_times, block in self.series(nodes, levels, period):
            values[np.searchsorted(times, block_times)] = block
        values = values.reshape(len(times), len(levels), len(lat), len(lon), 2)
        return VectorField(times, levels, lat, lon, values, self.in_degrees)

    def describe(self) -> dict[str, str]:
        """How the files were understood, as lines of a table."""
        first, second = (component.layout for component in self.components)
        regular = isinstance(first.grid, RectilinearGrid)
        rows, columns = first.grid.shape
        grid = f"{'regular' if regular else 'curvilinear or projected'}, {columns} by {rows}"
        if not np.array_equal(first.grid.bounds(), second.grid.bounds()):
            grid += ", staggered"
        times = f"{len(self.times):,}, {as_text(self.times[0])} to {as_text(self.times[-1])}"
        if self.interval:
            times += f", {'means over' if self.is_mean else 'every'} {self.interval / HOUR:.4g} h"
        turned = self.along_grid and not regular
        lines = {
            "files": self.name,
            "variables": self.variables,
            "directions": "along the grid, turned to east and north"
            if turned
            else "east and north",
            "grid": f"{grid}, {self.spacing / 1e3:.3g} km apart",
            "region": self._region(),
            "levels": first.levels.summary,
            "times": times,
        }
        if self.kind == "current":
            unmasked = "where values are missing or, if none is, always zero"
            lines["land"] = unmasked if first.mask is None else f"from {first.mask.name}"
        return lines

    def _region(self) -> str:
        (west, south), (east, north) = self._grid.bounds()
        if self.in_degrees:
            return f"{west:.2f} to {east:.2f} °E, {south:.2f} to {north:.2f} °N"
        return f"x from {west:.0f} to {east:.0f} m, y from {south:.0f} to {north:.0f} m"

    def _time_indices(self, period: Period | None) -> np.ndarray:
        """The times in `period`, and the nearest on each side, which interpolation needs."""
        indices = np.arange(len(self.times))
        if period is None:
            return indices
        first = max(int(np.searchsorted(self.times, period[0], side="right")) - 1, 0)
        return indices[first : np.searchsorted(self.times, period[1]) + 1]

    def _unmarked_land(
        self, readers: list[Interpolator], positions: np.ndarray
    ) -> np.ndarray | bool:
        """(depth, point): land as MITgcm and NEMO write it, with no mask and no missing values.

        It is where the speed is exactly zero at the first, the middle and the last time.
        """
        if self.kind != "current" or self.components[0].layout.mask is not None:
            return False
        probes = np.unique([0, len(self.times) // 2, len(self.times) - 1])[:, None]
        speeds = np.concatenate(
            [np.hypot(readers[0](probe), readers[1](probe)) for probe in probes]
        )
        still = (speeds == 0).all(0)
        # A sea at rest is no land, and a file with missing values marks its land with those.
        if still.all() or np.isnan(speeds[:, 0, self.covers(positions)]).any():
            return False
        return still

    def _require_plausible(self, speeds: np.ndarray) -> None:
        fastest = np.fmax.reduce(speeds, axis=None, initial=0)
        if fastest > VOCABULARIES[self.kind].fastest:
            raise InputError(
                f"{self.name}: It has a {self.kind} of {fastest:.3g} m/s, from {self.variables}. "
                "Correct its units or its _FillValue."
            )
