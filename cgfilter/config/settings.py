"""A run's settings, checked. docs/configuration.md explains them.

A field's default is the command's. A field without one is set by an option in conf/.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from cgfilter.config.calibration import CalibrationSettings
from cgfilter.config.filter import SECTION_DEFAULTS, FilterSettings
from cgfilter.config.folder import options
from cgfilter.config.observations import ObservationSettings
from cgfilter.config.observe import ObserveSettings
from cgfilter.config.ocean import OceanSettings
from cgfilter.config.schema import added
from cgfilter.config.tracers import GaugeSettings, TracerSettings
from cgfilter.core.errors import InputError, require_choice, require_count, require_positive
from cgfilter.io.store.cache import Cache, RunCache

_MOST_STEPS = 10**7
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
class CovarianceSettings:
    """How a step of the filter holds its covariance, and every how many steps it renews it."""

    covariance: str = "auto"
    refresh: int | None = None

    def __post_init__(self) -> None:
        require_choice("A covariance", self.covariance, "auto", "dense", "shared", "per_mode")
        if self.refresh is not None:
            require_count("A covariance's refresh", self.refresh)
            if self.covariance == "auto":
                raise InputError("A refresh needs its covariance named: dense, shared or per_mode.")


@dataclass(frozen=True)
class NumericsSettings:
    """The keys under `numerics`. `first` is for the top layer's step, and `later` for the rest."""

    name: str = "fast"
    first: CovarianceSettings = field(default_factory=CovarianceSettings)
    later: CovarianceSettings = field(default_factory=CovarianceSettings)
    exact_steps: bool = added(True, legacy=False)
    local_spread: bool = added(True, legacy=False)
    """Whether the spread of a flow follows the instruments where the covariance is held by mode."""

    def __post_init__(self) -> None:
        require_choice("numerics", self.name, "fast", "exact", "euler")


@dataclass(frozen=True)
class SimulationSettings:
    """The keys under `simulation`: how the truth of a twin experiment is made."""

    resolution: int = 128
    spin_up: float = 10.0
    typed: list[str] = field(default_factory=list)
    """Filled in by the command: see `record_typed_for_layered`."""
    derived: list[str] = field(default_factory=list)
    """Filled in by the command: the keys whose values a layered model settled."""

    def __post_init__(self) -> None:
        require_count("simulation.resolution", self.resolution, 8)
        _require_at_most("simulation.resolution", self.resolution, _FINEST_GRID)
        require_positive("simulation.spin_up", self.spin_up, or_zero=True)


@dataclass(frozen=True)
class ScoreSettings:
    """The keys under `scores`: what is scored, and beside which other filters."""

    skip: float = 0.2
    baseline: bool = True
    compare: Any = None  # "all", a list of filters, or None
    point: list[float] = field(default_factory=lambda: [-2.4, -2.4])

    def __post_init__(self) -> None:
        if not 0 <= self.skip < 1:
            raise InputError(
                f"scores.skip is a share of the record, from 0 to below 1; not {self.skip}."
            )
        listed = isinstance(self.compare, list) and all(isinstance(n, str) for n in self.compare)
        if not (listed or self.compare in (None, "all")):
            raise InputError("scores.compare must be all, or a list such as [one_step,ensemble].")
        for name in self.compare if listed else ():
            if "." not in name:
                require_choice("Each of scores.compare", name, *options("filter"))
        if len(self.point) != 2:
            raise InputError("scores.point must be [x, y].")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The whole configuration. A filter's, model's or experiment's keys are theirs to check."""

    radius: int = 16
    steps: int = 2000
    dt: float = 0.002
    seed: int = 0
    device: str = "auto"
    dtype: str = "float32"
    initial: str = "climatology"
    out: str | None = None
    resume: str | None = None
    cache: str | None = None
    checkpoint_seconds: float = 30.0
    flow: FlowSettings
    tracers: TracerSettings = field(default_factory=TracerSettings)
    gauges: GaugeSettings = field(default_factory=GaugeSettings)
    observations: ObservationSettings = field(default_factory=ObservationSettings)
    observe: ObserveSettings = field(default_factory=ObserveSettings)
    ocean: OceanSettings = field(default_factory=OceanSettings)
    filter: dict[str, Any] = field(default_factory=SECTION_DEFAULTS.copy)
    numerics: NumericsSettings = field(default_factory=NumericsSettings)
    simulation: SimulationSettings = field(default_factory=SimulationSettings)
    calibration: CalibrationSettings = field(default_factory=CalibrationSettings)
    scores: ScoreSettings = field(default_factory=ScoreSettings)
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
        if self.instruments and not simulated:
            raise InputError("instruments are for twin experiments with observations.kind=tracers.")
        if not (self.tracers.count or self.gauges.any or self.instruments):
            raise InputError(
                "Nothing is observed: tracers.count must be at least 1 without gauges."
            )
        self.torch_device()

    @property
    def precision(self) -> torch.dtype:
        """The filter's real dtype."""
        return torch.float32 if self.dtype == "float32" else torch.float64

    @property
    def published(self) -> bool:
        """Whether the run keeps to the paper's method."""
        return self.numerics.name == "euler" or FilterSettings.of(self.filter).published

    @property
    def names_a_filter(self) -> bool:
        """Whether the filter was chosen, and is not just the default."""
        chosen = FilterSettings.of(self.filter)
        typed = any(key in self.simulation.typed for key in ("filter", "filter.name"))
        return typed or not chosen.shipped or chosen.name != FilterSettings.name

    def was_set(self, key: str) -> bool:
        """Whether the dotted `key` was typed, or else has been given another value in a file."""
        *group, name = key.split(".")
        section = getattr(self, group[0]) if group else self
        default = getattr(type(section), name)
        return key in self.simulation.typed or getattr(section, name) != default

    def run_cache(self) -> Cache:
        """The cache, as seen by the run in `out`, which holds whatever it takes from there."""
        shared = Cache(self.cache)
        return shared if self.out is None else RunCache(Path(self.out), shared)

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
