"""The settings under `tracers` and `gauges`: the instruments of a twin experiment."""

from dataclasses import dataclass, field

from cgfilter.config.schema import added
from cgfilter.core.errors import InputError, require_choice, require_count, require_positive
from cgfilter.flows.tracers import CONVENTIONS

_MOST_TRACERS = 2**16


@dataclass(frozen=True)
class TracerSettings:
    """The keys under `tracers`: their number, and the arguments of `Tracers`."""

    count: int = 256
    noise: float = 0.1
    convention: str = "auto"  # physical, except for a file in the authors' layout
    every: int = 1
    position_error: float = 0.0
    long_legs: bool | None = None  # as in Tracers
    interpolate: bool = added(False, legacy=True)

    def __post_init__(self) -> None:
        if require_count("tracers.count", self.count, 0) > _MOST_TRACERS:
            raise InputError(f"tracers.count is limited to {_MOST_TRACERS:,}, not {self.count:,}.")
        require_positive("tracers.noise", self.noise)
        require_choice("tracers.convention", self.convention, *CONVENTIONS, "auto")
        require_count("tracers.every", self.every)
        require_positive("tracers.position_error", self.position_error, or_zero=True)


@dataclass(frozen=True)
class GaugeSettings:
    """The keys under `gauges`: a `grid` with so many to a side, or else these `points`."""

    grid: int = 0
    points: list[list[float]] = field(default_factory=list)
    quantity: str = "stream_function"
    noise: float = 0.1
    missing: float = 0.0

    def __post_init__(self) -> None:
        require_count("gauges.grid", self.grid, 0)
        if any(len(point) != 2 for point in self.points) or (self.grid and self.points):
            raise InputError("Give either gauges.grid, or gauges.points as [[x, y], ...].")
        if not 0 <= self.missing < 1:
            raise InputError(f"gauges.missing is a share, from 0 to below 1; not {self.missing}.")

    @property
    def any(self) -> bool:
        """Whether there are gauges."""
        return bool(self.grid or self.points)
