"""The settings under `observations`. docs/files.md explains every key."""

from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any

from cgfilter.config.schema import added
from cgfilter.core.errors import InputError, require_choice, require_count, require_positive
from cgfilter.io.tracks.columns import Columns
from cgfilter.io.tracks.options import Options
from cgfilter.io.tracks.read import read_tracks
from cgfilter.io.tracks.record import Tracks


@dataclass(frozen=True)
class ColumnSettings(Columns):
    """The names of the columns. A run that was stored without one of these keys had it off."""

    depth: str | None = added(None, legacy="")
    drogue: str | None = added(None, legacy="")
    error: str | None = added(None, legacy="")
    wind_u: str | None = added(None, legacy="")
    wind_v: str | None = added(None, legacy="")
    background_u: str | None = added(None, legacy="")
    background_v: str | None = added(None, legacy="")
    quality: str | None = added(None, legacy="")


@dataclass(frozen=True)
class ObservationSettings(Options):
    """What is observed, and from which file if it is not simulated."""

    kind: str = "tracers"
    path: Any = None  # a path, a list of them or None
    dt: float | None = None
    window: list[Any] | None = None  # numbers, dates or None
    holdout: int = 0
    columns: ColumnSettings = field(default_factory=ColumnSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("observations.kind", self.kind, "tracers", "upper_layer")
        if self.path is not None and not (self.paths and all(map(_is_path, self.paths))):
            raise InputError(f"observations.path must be a path or a list, not {self.path!r}.")
        require_count("observations.holdout", self.holdout, 0)
        if self.dt is not None:
            require_positive("observations.dt", self.dt)
        if self.window is not None and len(self.window) != 2:
            raise InputError("observations.window must be [start, end]; either may be null.")
        if self.path is None and (self.dt is not None or self.window is not None):
            raise InputError("observations.dt and observations.window need observations.path.")
        if self.kind != "tracers" and (self.path is not None or self.holdout):
            raise InputError("observations.path and observations.holdout are for tracers only.")

    @property
    def paths(self) -> list[str]:
        """`path` as a list."""
        if self.path is None:
            return []
        return self.path if isinstance(self.path, list) else [self.path]

    @property
    def name(self) -> str:
        """A short name for the source, for a title."""
        return Path(self.paths[0]).name + " and others" * (len(self.paths) > 1)

    @property
    def is_authors_file(self) -> bool:
        """Whether `path` is an .npz, which has positions in the model's units and no times."""
        return _is_path(self.path) and Path(self.path).suffix.lower() == ".npz"

    def tracks(self) -> Tracks:
        """Read `path`, and keep what is in the window."""
        options = {entry.name: getattr(self, entry.name) for entry in fields(Options)}
        return read_tracks(self.path, columns=vars(self.columns), **options).within(self.window)


def _is_path(value: object) -> bool:
    return isinstance(value, str | PathLike)
