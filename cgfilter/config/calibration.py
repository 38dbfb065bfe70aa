"""The settings under `calibration`: how the models are fitted to a training history."""

from collections.abc import Collection
from dataclasses import dataclass

from cgfilter.config.schema import added
from cgfilter.core.errors import require_choice, require_count, require_positive

_FILTER_KEYS = ("filter", "filter.name", "filter._target_")  # each of which chooses a filter
# Each of these, if it is typed, stands for the key of its name under `calibration`.
_ALIASES = ("radius", "filter.ensemble", "ocean.deformation_radius", "ocean.depths")


@dataclass(frozen=True)
class CalibrationSettings:
    """From `use` on, the keys are for model output in SI units: see docs/model-output.md."""

    duration: float = 60.0
    method: str = "fit"
    path: str | None = None
    filter_steps: int = 2000
    use: str = added("auto", legacy="mapper")
    radius: int | None = None
    ensemble: int | None = None
    beta: float | None = None
    deformation_radius: float | None = None
    depths: list[float] | None = None
    reduced_gravities: list[float] | None = None
    drag: float | None = None
    mean_flows: list[float] | None = None
    diffusivity: float | None = None

    def __post_init__(self) -> None:
        require_positive("calibration.duration", self.duration)
        require_choice("calibration.method", self.method, "fit", "decorrelation")
        require_count("calibration.filter_steps", self.filter_steps, 20)
        require_choice("calibration.use", self.use, "auto", "filter", "mapper")
        if self.radius is not None:
            require_count("calibration.radius", self.radius)
        if self.ensemble is not None:
            require_count("calibration.ensemble", self.ensemble, 2)
        if self.diffusivity is not None:
            require_positive("calibration.diffusivity", self.diffusivity, or_zero=True)


def record_typed_for_output(values: dict[str, object], typed: Collection[str]) -> None:
    """Note under `calibration` the `typed` keys that a stored run must tell from their defaults.

    Model output settles these itself, unless they are given: `filter=multi_step` and `radius=16`
    then mean something else than silence does.
    """
    section = values.get("calibration")
    if not isinstance(section, dict) or section.get("path") is None:
        return
    if any(key in typed for key in _FILTER_KEYS) and "calibration.use" not in typed:
        section["use"] = "filter"
    for key in _ALIASES:
        group, _, name = key.rpartition(".")
        source = values.get(group) if group else values
        if key in typed and f"calibration.{name}" not in typed and isinstance(source, dict):
            section[name] = source.get(name)
