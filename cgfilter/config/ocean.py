"""The settings under `ocean`: the physics assumed for tracks in degrees and dates."""

from dataclasses import dataclass

from cgfilter.core.errors import InputError, require_positive
from cgfilter.io.plane import beta_at
from cgfilter.ocean.model.sea import Ocean
from cgfilter.ocean.products.drift import require_ensemble

_MIDLATITUDE = [-30.0, 45.0]


@dataclass(frozen=True)
class OceanSettings(Ocean):
    """With a release to follow, and what it takes to place a model's flow on the globe."""

    time_unit: float | None = None
    release: str | None = None
    hours: float = 24.0
    members: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        require_ensemble(self.hours, self.members, "ocean.")
        if self.time_unit is not None:
            require_positive("ocean.time_unit", self.time_unit)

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
        if model_beta <= 0 or real < 1e-14:
            raise InputError("Without a beta to match, set ocean.time_unit, in seconds.")
        return model_beta / (real * length)
