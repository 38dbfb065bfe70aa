"""The settings under `observe`: what a twin experiment sees of a `LayeredModel`."""

from collections.abc import Collection
from dataclasses import dataclass

from cgfilter.core.errors import InputError, require_count, require_positive

_FLOW_MODEL = "cgfilter.LinearEigenmodeLSM"
_FLOW_DEFAULTS = (
    *("dt", "simulation.spin_up", "calibration.duration"),
    *("filter", "filter.name", "filter.ensemble", "tracers.count"),
)


@dataclass(frozen=True)
class ObserveSettings:
    """docs/configuration.md explains the keys. Tracers take theirs from `tracers`."""

    what: str = "auto"
    stride: int = 1
    error: float | None = None
    every: int = 1
    missing: float = 0.0

    def __post_init__(self) -> None:
        require_count("observe.stride", self.stride)
        require_count("observe.every", self.every)
        if self.error is not None:
            require_positive("observe.error", self.error, or_zero=True)
        if not 0 <= self.missing < 1:
            raise InputError(f"observe.missing is a share, from 0 to below 1; not {self.missing}.")


def record_typed_for_layered(values: dict[str, object], typed: Collection[str]) -> None:
    """Note under `simulation.typed` the `typed` keys whose defaults suit only the QG flow.

    A layered model settles these itself unless they are given, so that `dt=0.002` means something
    else than silence does, and a stored run must be able to tell the two apart.
    """
    model, section = values.get("model"), values.get("simulation")
    if not isinstance(model, dict) or model.get("_target_") == _FLOW_MODEL:
        return
    if isinstance(section, dict) and isinstance(before := section.get("typed"), list):
        section["typed"] = [key for key in _FLOW_DEFAULTS if key in typed or key in before]
