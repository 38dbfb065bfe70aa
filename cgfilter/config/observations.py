"""The settings under `observations`. docs/drifters.md explains every key."""

from dataclasses import dataclass, field
from typing import Any

from cgfilter.core.errors import InputError, require_choice, require_count, require_positive
from cgfilter.io.tracks.columns import Columns


@dataclass(frozen=True)
class ObservationSettings:
    """What is observed, and from which file if it is not simulated."""

    kind: str = "tracers"
    path: str | None = None
    dt: float | None = None
    window: list[Any] | None = None  # numbers, dates or None
    holdout: int = 0
    columns: Columns = field(default_factory=Columns)
    units: str | None = None
    time_units: str | None = None
    date_order: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        require_choice("observations.kind", self.kind, "tracers", "upper_layer")
        require_count("observations.holdout", self.holdout, 0)
        if self.dt is not None:
            require_positive("observations.dt", self.dt)
        if self.window is not None and len(self.window) != 2:
            raise InputError("observations.window must be [start, end]; either may be null.")
        if self.path is None and (self.dt is not None or self.window is not None):
            raise InputError("observations.dt and observations.window need observations.path.")
        if self.kind != "tracers" and (self.path is not None or self.holdout):
            raise InputError("observations.path and observations.holdout are for tracers only.")
