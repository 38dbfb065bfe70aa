"""What a twin experiment observes of a `LayeredModel`, from the settings under `observe`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.config.observe import ObserveSettings
from cgfilter.config.settings import Settings
from cgfilter.config.tracers import TracerSettings
from cgfilter.core.errors import InputError
from cgfilter.core.observations import Observations
from cgfilter.core.tensors import as_floating
from cgfilter.experiments.problems.layered_truth import host_generator
from cgfilter.flows.tracers import Tracers
from cgfilter.models.layered import LayeredModel, layer_slices, overrides
from cgfilter.models.observing import simulate_observations

_RELATIVE_ERROR = 0.1  # of the values' own deviation, where `observe.error` is not given


@dataclass(frozen=True, eq=False)
class ObservingSystem:
    """What is observed of `model`, how often and how well."""

    model: LayeredModel
    options: ObserveSettings
    observe: Callable[[Tensor], Tensor] | Tracers
    """As `calibrate` takes it."""
    subject: str
    """The same in words."""
    count: int
    """The number of tracers, or 0."""

    @classmethod
    def of(cls, model: LayeredModel, settings: Settings) -> "ObservingSystem":
        """From the settings, none of which may be passed over."""
        options, given = settings.observe, settings.tracers
        if settings.observations.kind == "upper_layer":
            options = replace(options, what="top", error=0.0)
        if options.what == "auto":
            options = replace(options, what="tracers" if overrides(model, "velocity") else "top")
        if options.what != "tracers":
            counted = "tracers.count" in settings.simulation.typed  # a model's option may set it
            if replace(given, count=0) != TracerSettings(count=0) or counted:
                raise InputError("The tracers settings need observe.what=tracers.")
            return cls(model, options, *_values(model, options), 0)
        if options.stride > 1 or options.error is not None:
            raise InputError(
                "For tracers, set tracers.count and tracers.position_error in place of "
                "observe.stride and observe.error."
            )
        options = replace(options, every=options.every * given.every)
        tracers = Tracers(given.noise, position_error=given.position_error, every=options.every)
        return cls(model, options, tracers, f"{given.count} tracers", given.count)

    def error(self, history: Tensor) -> float | None:
        """That of each value: as given, or else in proportion to how much the values vary."""
        if isinstance(self.observe, Tracers) or self.options.error is not None:
            return self.options.error
        values = as_floating(self.observe(history.flatten(0, -2)))
        deviation = float(values.var(0).mean().sqrt())
        return float(f"{_RELATIVE_ERROR * deviation:.2g}")  # as the report gives it

    def simulate(
        self, truth: Tensor, times: Tensor, error: float | None, *seed: object
    ) -> Observations:
        """What is seen of `truth` (time, size), with NaN where nothing is."""
        generator = host_generator("observations", *seed)
        values = simulate_observations(
            self.model, truth, times, generator, observe=self.observe, error=error, count=self.count
        ).values
        instruments = self.count or values.shape[-1]
        lost = torch.rand(len(times), instruments, generator=generator) < self.options.missing
        lost[0] = False  # a filter starts from a whole observation
        between_observations = torch.arange(len(times)) % self.options.every > 0
        lost[between_observations] = True
        lost = lost.repeat_interleave(values.shape[-1] // instruments, -1)
        return Observations(times, values.masked_fill(lost.to(values.device), torch.nan))

    def summary(self, error: float | None) -> str:
        """In words."""
        parts = [self.subject]
        if error is not None:
            parts.append(f"with an error of {error:g}" if error else "exactly")
        if self.options.every > 1:
            parts.append(f"every {self.options.every} steps")
        if self.options.missing:
            parts.append(f"with {self.options.missing:.0%} missing")
        return " ".join(parts)


def _values(
    model: LayeredModel, options: ObserveSettings
) -> tuple[Callable[[Tensor], Tensor], str]:
    """The function of the state that `observe.what` and `.stride` stand for, and its name."""
    what, stride, top = options.what, options.stride, layer_slices(model)[0]
    share = f"one in {stride} of " if stride > 1 else ""
    if what == "top":
        return lambda state: state[..., : top.stop : stride], f"{share}the top layer"
    if what == "all":
        return lambda state: state[..., ::stride], f"{share}all the variables"
    method = getattr(model, what, None)
    if what.startswith("_") or hasattr(LayeredModel, what) or not callable(method):
        raise InputError(
            f"observe.what must be top, all, tracers, or a method of {type(model).__name__} that "
            f"takes the state and returns what is seen; not {what!r}."
        )
    return lambda state: method(state)[..., ::stride], f"{share}its {what}"
