"""The settings under `filter`: its class, the keys that all filters share, and its own."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from omegaconf import DictConfig, OmegaConf

from cgfilter.config.folder import CONF, options
from cgfilter.config.schema import added, parse
from cgfilter.core.errors import require_choice, require_count, require_positive


@dataclass(frozen=True)
class FilterSettings:
    """A filter ignores the shared keys that it has no use for, so that mixed sweeps work."""

    name: str = "multi_step"
    _target_: str | None = None
    """A class of the user's, in place of that of the option `name`."""
    members: int = 16
    inflation: float | None = None
    smooth: bool = False
    lag: float | None = None
    first: str = "one_step"
    tune: bool | None = None
    ensemble: int = 96
    localisation: float | None = None
    adaptive: bool = added(True, legacy=False)
    published: bool = added(False, legacy=True)
    """The paper's method as it stands, with no allowance for what it leaves out."""
    one_step_lag: bool = added(True, legacy=False)
    """Whether the one-step filter smooths over `lag`, rather than ignore it."""
    own: dict[str, Any] = field(default_factory=dict)
    """The section's other keys, which are arguments of the class."""

    def __post_init__(self) -> None:
        if self._target_ is None:
            require_choice("filter", self.name, *options("filter"))
        if "." not in self.first:
            require_choice("filter.first", self.first, *options("filter"))
        require_count("filter.members", self.members)
        require_count("filter.ensemble", self.ensemble, 2)
        if self.lag is not None:
            require_positive("filter.lag", self.lag, or_zero=True)
        if self.inflation is not None:
            require_positive("filter.inflation", self.inflation)

    @classmethod
    def of(cls, section: Mapping[str, object]) -> "FilterSettings":
        """From the section as it is configured."""
        section, shared = normalised(section), {key.name for key in fields(cls)} - {"own"}
        settings = parse(cls, {k: v for k, v in section.items() if k in shared}, "filter.")
        return replace(settings, own={k: v for k, v in section.items() if k not in shared})

    def choosing(self, choice: str) -> "FilterSettings":
        """These settings for another option, or for a class given as module.Class."""
        if "." in choice:
            return replace(self, _target_=choice)
        return replace(self, name=choice, _target_=None)

    @property
    def shipped(self) -> bool:
        """Whether the filter is one of the package's options."""
        return self._target_ is None

    @property
    def target(self) -> str:
        """The filter's class, as module.Class."""
        if self._target_ is not None:
            return self._target_
        return str(_option(self.name)._target_)

    def with_keys_of_its_option(self, dt: float) -> "FilterSettings":
        """With the arguments that `filter=name` brings in a run with this time step."""
        if not self.shipped:
            return self
        section = OmegaConf.create({"dt": dt, "filter": _option(self.name)}).filter
        own = {key: value for key, value in section.items() if key not in SECTION_DEFAULTS}
        return replace(self, own=own | self.own)

    @property
    def label(self) -> str:
        """What tables and checkpoints call it."""
        return self.name if self.shipped else self.target.rpartition(".")[2]


SECTION_DEFAULTS = {key: value for key, value in asdict(FilterSettings()).items() if key != "own"}


def _option(name: str) -> DictConfig:
    """The file of `filter=name`."""
    return DictConfig(OmegaConf.load(CONF / "filter" / f"{name}.yaml"))


def normalised(section: Mapping[str, object]) -> dict[str, object]:
    """`section` without a `_target_` in one of the package's modules, which follows from `name`.

    So a stored run holds no private path, and overriding `filter.name` alone changes the filter.
    """
    package, *rest = str(section.get("_target_")).split(".")
    is_private = package == "cgfilter" and len(rest) > 1  # as against cgfilter.OneStepCGDA
    return {**section, "_target_": None} if is_private else dict(section)
