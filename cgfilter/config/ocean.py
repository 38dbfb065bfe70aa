"""The settings under `ocean`: the physics assumed for tracks in degrees and dates."""

from dataclasses import dataclass
from typing import Any

from cgfilter.core.errors import InputError, require_positive
from cgfilter.io.plane import beta_at
from cgfilter.ocean.model.sea import Ocean
from cgfilter.ocean.products.drift import require_ensemble
from cgfilter.ocean.products.gridded import require_hours

_MIDLATITUDE = [-30.0, 45.0]  # the open North Atlantic, as (longitude, latitude)
_NO_BETA = 1e-14  # 1 / (m s): any less is that of a pole


@dataclass(frozen=True)
class OceanSettings(Ocean):
    """With further files, a release to follow, and what places a model's flow on the globe."""

    time_unit: float | None = None
    release: str | None = None
    hours: float = 24.0
    members: int = 100
    wind: Any = None  # a path, a list of them or None
    background: Any = None  # likewise
    meters: str | None = None
    forecast_hours: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_ensemble(self.hours, self.members, "ocean.")
        require_hours(self.forecast_hours, "ocean.forecast_hours")
        if self.time_unit is not None:
            require_positive("ocean.time_unit", self.time_unit)
        for name, given in (("wind", self.wind), ("background", self.background)):
            paths = given if isinstance(given, list) and given else [given]
            if given is not None and not all(isinstance(path, str) for path in paths):
                raise InputError(f"ocean.{name} must be a path or a list of them, not {given!r}.")

    @property
    def mapper_keys(self) -> list[str]:
        """Those of the keys that only the drifter mapper takes which are set."""
        names = ("release", "wind", "background", "meters", "forecast_hours")
        return [f"ocean.{name}" for name in names if getattr(self, name)]

    @property
    def place(self) -> tuple[float, float]:
        """The longitude and latitude that a simulated flow is put at."""
        lon, lat = self.centre or _MIDLATITUDE
        if abs(lat) > 90 or abs(lon) > 360:
            raise InputError(f"ocean.centre must be [longitude, latitude], not {self.centre}.")
        return lon, lat

    def seconds_per_unit(self, model_beta: float, length: float, beta: float | None) -> float:
        """The model's unit of time, if that of length is `length` metres.

        Unless it is set, it makes the model's beta the real `beta`, or else that of `place`.
        """
        if self.time_unit is not None:
            return self.time_unit
        real = beta or beta_at(self.place[1])
        if model_beta <= 0 or real < _NO_BETA:
            raise InputError("Without a beta to match, set ocean.time_unit, in seconds.")
        return model_beta / (real * length)
