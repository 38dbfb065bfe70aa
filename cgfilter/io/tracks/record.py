"""The fixes of some tracers, whatever they were read from."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError, require_number
from cgfilter.io.tracks import cells


@dataclass(frozen=True, eq=False)
class Tracks:
    """Fixes in order of tracer and time. `to_frame` shows them.

    With `units` "degrees" or "metres", times are seconds since 1970 in UTC. With "model" they and
    the positions are in the model's own units.

    Attributes:
        ids: The name of each tracer.
        units: "degrees", "metres" or "model".
        tracer: (fix,), indices into `ids`.
        time: (fix,).
        position: (fix, 2), longitude and latitude or x and y.
        dropped: The number of fixes left out, by reason.
        notes: What had to be assumed.
        types: The kind of buoy for each of `ids` ("" if it is not given), or None.
        understood: How the source was read.
        along: Those of the following that the source has, each (fix,) with NaN for unknown:
            `depth` in metres downward; `wind_u`, `wind_v`, `background_u` and `background_v` in
            m/s; `error`, of each coordinate, in metres; `drogued`, 1 or 0.
        warnings: The columns that could matter and were not used, and why.
    """

    ids: tuple[str, ...] = field(repr=False)
    units: str
    tracer: np.ndarray = field(repr=False)
    time: np.ndarray = field(repr=False)
    position: np.ndarray = field(repr=False)
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    types: tuple[str, ...] | None = field(default=None, repr=False)
    understood: Mapping[str, str] = field(default_factory=dict, repr=False)
    along: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    warnings: tuple[str, ...] = field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self.time)

    def to_frame(self) -> pd.DataFrame:
        """The fixes as a table.

        Returns:
            A row for each fix: id, time, lon and lat or x and y, and type if there are types.
            Times are dates in UTC, unless the units are "model".
        """
        x, y = ("lon", "lat") if self.units == "degrees" else ("x", "y")
        time = self.time if self.units == "model" else cells.as_dates(self.time)
        ids = np.array(self.ids, dtype=object)[self.tracer]
        east, north = self.position.T
        frame = pd.DataFrame({"id": ids, "time": time, x: east, y: north})
        if self.types is not None:
            frame["type"] = np.array(self.types, dtype=object)[self.tracer]
        return frame

    @property
    def joined(self) -> np.ndarray:
        """(fix - 1,): whether a fix and the next are of one tracer."""
        return np.diff(self.tracer) == 0

    def vector(self, name: str) -> np.ndarray | None:
        """A velocity that the tracks carry.

        Args:
            name: "wind" or "background".

        Returns:
            (fix, 2) in m/s, or None if the tracks do not carry it.
        """
        if f"{name}_u" not in self.along:
            return None
        return np.stack([self.along[f"{name}_u"], self.along[f"{name}_v"]], -1)

    def take(self, chosen: np.ndarray) -> "Tracks":
        """Some of the fixes. The others are not counted in `dropped`.

        Args:
            chosen: A mask (fix,), or indices of fixes.

        Returns:
            Tracks of those fixes, with the same `ids`.
        """
        return replace(
            self,
            tracer=self.tracer[chosen],
            time=self.time[chosen],
            position=self.position[chosen],
            along={name: values[chosen] for name, values in self.along.items()},
        )

    def without(self, unwanted: np.ndarray, reason: str) -> "Tracks":
        """Leave some fixes out, and count them in `dropped`.

        Args:
            unwanted: A mask (fix,).
            reason: The key of `dropped` that they are counted under.

        Returns:
            Tracks of the other fixes.
        """
        if not unwanted.any():
            return self
        dropped = Counter(self.dropped) + Counter({reason: int(unwanted.sum())})
        return replace(self.take(~unwanted), dropped=dict(dropped))

    def within(self, window: Sequence[object] | None) -> "Tracks":
        """The fixes in a span of time.

        Args:
            window: (start, end), both included, as dates or in the model's time. None in place of
                either leaves that end open, and in place of both keeps every fix.

        Returns:
            Tracks of those fixes. The others are counted in `dropped`.
        """
        if window is None:
            return self
        if isinstance(window, str) or len(window) != 2:
            raise InputError("observations.window must be [start, end]; either may be null.")
        read = require_number if self.units == "model" else lambda n, v: cells.instant(v, n)
        start, end = (
            open_end if edge is None else read("Each end of observations.window", edge)
            for edge, open_end in zip(window, (-np.inf, np.inf), strict=True)
        )
        # An end that is on a fix must keep it. Dates are read to the millisecond.
        slack = 1e-9 * np.abs(self.time).max() if self.units == "model" else 1e-3
        outside = (self.time < start - slack) | (self.time > end + slack)
        if outside.all():
            first, last = self.to_frame()["time"].agg(["min", "max"])
            raise InputError(
                f"No fix is in observations.window. The record runs from {first} to {last}."
            )
        return self.without(outside, "outside observations.window")
