"""The settings under `calibration`: how the models are fitted to a training history."""

from dataclasses import dataclass

from cgfilter.core.errors import require_choice, require_count, require_positive


@dataclass(frozen=True)
class CalibrationSettings:
    duration: float = 60.0
    method: str = "fit"
    path: str | None = None
    filter_steps: int = 2000

    def __post_init__(self) -> None:
        require_positive("calibration.duration", self.duration)
        require_choice("calibration.method", self.method, "fit", "decorrelation")
        require_count("calibration.filter_steps", self.filter_steps, 20)
