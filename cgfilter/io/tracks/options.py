"""What the user says about a source, where the source leaves something open."""

from dataclasses import dataclass

from cgfilter.core.errors import InputError, require_choice
from cgfilter.io.tracks.calendars import TIME_SCALES
from cgfilter.io.tracks.zones import zone_of
from cgfilter.io.units import seconds_in

_CHOICES = {
    "units": ("degrees", "nmea", "metres", "km", "model"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma"),
    "positive": ("NE", "NW", "SE", "SW"),
}


@dataclass(frozen=True)
class Options:
    """What settles a source that is ambiguous. `read_tracks` explains each."""

    units: str | None = None
    time_units: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    time_zone: str | None = None
    positive: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in _CHOICES.items():
            if getattr(self, name) is not None:
                require_choice(f"observations.{name}", getattr(self, name), *allowed)
        counted = self.time_units
        if counted is not None and counted not in TIME_SCALES and seconds_in(str(counted)) is None:
            raise InputError(
                "observations.time_units must be like 'seconds' or 'days since 2020-01-31', or one "
                f"of {', '.join(TIME_SCALES)}; not {counted!r}."
            )
        if self.time_zone is not None and zone_of(str(self.time_zone)) is None:
            raise InputError(
                "observations.time_zone must be like UTC, UTC-4 or America/Halifax, not "
                f"{self.time_zone!r}."
            )
