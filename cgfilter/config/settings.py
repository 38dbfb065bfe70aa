"""A run's settings, checked. conf/ has the defaults; docs/configuration.md explains them."""

from dataclasses import dataclass, field
from typing import Any

import torch

from cgfilter.config.observations import ObservationSettings
from cgfilter.config.ocean import OceanSettings
from cgfilter.core.errors import InputError, require_choice, require_count, require_positive

_MOST_STEPS = 10**7
_MOST_TRACERS = 2**16
_FINEST_GRID = 2048


@dataclass(frozen=True)
class FlowSettings:
    """The arguments of `QGFlow`."""

    beta: float
    kd: float
    shear: float
    drag: float
    hyperviscosity: float
    topography: Any = None
    topography_path: str | None = None
    depths: list[float] | None = None
    mean_flows: list[float] | None = None
    reduced_gravities: list[float] | None = None


@dataclass(frozen=True)
class TracerSettings:
    count: int
    noise: float
    convention: str

    def __post_init__(self) -> None:
        _require_at_most(
            "tracers.count", require_count("tracers.count", self.count, 0), _MOST_TRACERS
        )
        require_positive("tracers.noise", self.noise)
        require_choice("tracers.convention", self.convention, "physical", "paper", "auto")


@dataclass(frozen=True)
class GaugeSettings:
    grid: int
    points: list[list[float]]
    quantity: str
    noise: float
    missing: float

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


@dataclass(frozen=True)
class FilterSettings:
    name: str
    members: int
    inflation: float | None
    smooth: bool
    lag: float | None
    first: str
    tune: bool | None
    ensemble: int
    localisation: float | None
    _target_: str | None = None

    def __post_init__(self) -> None:
        causal = ("one_step", "nonlinear", "extended")
        require_choice("filter", self.name, "multi_step", "constant_covariance", *causal)
        require_choice("filter.first", self.first, *causal)
        require_count("filter.ensemble", self.ensemble, 2)
        if self.lag is not None:
            require_positive("filter.lag", self.lag, or_zero=True)
        require_count("filter.members", self.members)
        if self.inflation is not None:
            require_positive("filter.inflation", self.inflation)


@dataclass(frozen=True)
class CovarianceSettings:
    covariance: str
    refresh: int | None

    def __post_init__(self) -> None:
        require_choice("A covariance", self.covariance, "auto", "dense", "shared", "per_mode")
        if self.refresh is not None:
            require_count("A covariance's refresh", self.refresh)
            if self.covariance == "auto":
                raise InputError("A refresh needs its covariance named: dense, shared or per_mode.")


@dataclass(frozen=True)
class NumericsSettings:
    name: str
    first: CovarianceSettings
    later: CovarianceSettings

    def __post_init__(self) -> None:
        require_choice("numerics", self.name, "fast", "exact", "euler")


@dataclass(frozen=True)
class SimulationSettings:
    resolution: int
    spin_up: float

    def __post_init__(self) -> None:
        require_count("simulation.resolution", self.resolution, 8)
        _require_at_most("simulation.resolution", self.resolution, _FINEST_GRID)
        require_positive("simulation.spin_up", self.spin_up, or_zero=True)


@dataclass(frozen=True)
class CalibrationSettings:
    duration: float
    method: str
    path: str | None
    filter_steps: int

    def __post_init__(self) -> None:
        require_positive("calibration.duration", self.duration)
        require_choice("calibration.method", self.method, "fit", "decorrelation")
        require_count("calibration.filter_steps", self.filter_steps, 20)


@dataclass(frozen=True)
class ScoreSettings:
    skip: float
    baseline: bool
    point: list[float]

    def __post_init__(self) -> None:
        if not 0 <= self.skip < 1:
            raise InputError(
                f"scores.skip is a share of the record, from 0 to below 1; not {self.skip}."
            )
        if len(self.point) != 2:
            raise InputError("scores.point must be [x, y].")


@dataclass(frozen=True)
class Settings:
    """The whole configuration. A model's and an experiment's own keys are theirs to check."""

    radius: int
    steps: int
    dt: float
    seed: int
    device: str
    dtype: str
    initial: str
    out: str | None
    resume: str | None
    cache: str | None
    checkpoint_seconds: float
    flow: FlowSettings
    tracers: TracerSettings
    gauges: GaugeSettings
    observations: ObservationSettings
    ocean: OceanSettings
    filter: FilterSettings
    numerics: NumericsSettings
    simulation: SimulationSettings
    calibration: CalibrationSettings
    scores: ScoreSettings
    model: dict[str, Any]
    experiment: dict[str, Any]
    instruments: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_count("radius", self.radius)
        _require_at_most("steps", require_count("steps", self.steps), _MOST_STEPS)
        require_positive("dt", self.dt)
        require_positive("checkpoint_seconds", self.checkpoint_seconds, or_zero=True)
        require_choice("dtype", self.dtype, "float32", "float64")
        require_choice("initial", self.initial, "climatology", "truth")
        simulated = self.observations.path is None and self.observations.kind == "tracers"
        if self.gauges.any and not simulated:
            raise InputError("gauges are for twin experiments with observations.kind=tracers.")
        if not (self.tracers.count or self.gauges.any):
            raise InputError(
                "Nothing is observed: tracers.count must be at least 1 without gauges."
            )
        self.torch_device()

    @property
    def precision(self) -> torch.dtype:
        """The filter's real dtype."""
        return torch.float32 if self.dtype == "float32" else torch.float64

    def torch_device(self) -> torch.device:
        """The device, which must exist."""
        if self.device == "auto":
            return torch.device("cuda" if torch.cuda.is_available() else "cpu")
        kind, colon, number = self.device.partition(":")
        if self.device != "cpu" and (kind != "cuda" or (colon and not number.isdecimal())):
            raise InputError(f"device must be auto, cpu, cuda or cuda:N; not {self.device!r}.")
        if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
            raise InputError(
                f"device={self.device}, but PyTorch finds no such GPU here. Use device=cpu."
            )
        return torch.device(self.device)


def _require_at_most(name: str, value: int, limit: int) -> None:
    if value > limit:
        raise InputError(f"{name} is limited to {limit:,}, not {value:,}.")
