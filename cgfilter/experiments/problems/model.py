"""The twin experiment of any `ConditionalGaussianModel`, which simulates its own truth."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import torch
from torch import Tensor

from cgfilter.config.schema import parse
from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.observations import Observations
from cgfilter.core.simulation import draw_path
from cgfilter.core.storable import Tree
from cgfilter.core.tensors import seeded, to_real
from cgfilter.evaluation.views import VectorView
from cgfilter.experiments import targets
from cgfilter.experiments.problems.problem import CalibratedOptions, Problem, Training
from cgfilter.experiments.problems.records import MemoryRecord
from cgfilter.experiments.user_inputs import PROBE_STEPS, require_same_code
from cgfilter.io.resources import Stopwatch, require_memory

T = TypeVar("T")

_OVERHEAD = 1000  # bytes that are allowed for each step of a path, beside its values


@dataclass(frozen=True)
class _Start:
    """The keys under `model.start`: the first state, which also gives the model's sizes."""

    observed: list[float] = field(default_factory=lambda: [1.0])
    hidden: list[float] = field(default_factory=lambda: [0.0])
    complex_observed: bool = False
    complex_hidden: bool = False


@dataclass(frozen=True)
class _ModelTwinOptions:
    """The keys under `model` that are not arguments of its class."""

    start: _Start = field(default_factory=_Start)
    lower: list[dict[str, Any]] = field(default_factory=list)
    truth: dict[str, Any] | None = None
    layer_sizes: list[int] | None = None
    top_observed: bool = False

    def sizes(self) -> list[int]:
        """The variables in each hidden layer."""
        layers, hidden = 1 + len(self.lower), len(self.start.hidden)
        sizes = self.layer_sizes or [hidden // layers] * layers
        if len(sizes) != layers or sum(sizes) != hidden or min(sizes) < 1:
            raise InputError(
                f"model.start.hidden has {hidden} variables, which do not divide into {layers} "
                "layers. List every layer's, and set model.layer_sizes if they differ."
            )
        return sizes


def step_size(settings: Settings) -> int:
    """About how many numbers a step of the filter works on: a covariance for each particle."""
    start = parse(_Start, settings.model.get("start", {}), "model.start.")
    particles = settings.filter.get("particles")
    covariance = (len(start.observed) + len(start.hidden)) ** 2
    return covariance * (particles if isinstance(particles, int) else 1)


def model_problem(settings: Settings, watch: Stopwatch) -> Problem:
    """Two independent paths of the model: one gives the climatology, and the other is scored."""
    if (
        settings.observations.holdout
        or settings.observations.kind != "tracers"
        or settings.instruments
    ):
        raise InputError("The observations settings are for the QG flow; a model observes its u1.")
    arguments = dict(settings.model)
    own = {
        key.name: arguments.pop(key.name)
        for key in fields(_ModelTwinOptions)
        if key.name in arguments
    }
    twin = parse(_ModelTwinOptions, own, "model.")
    model = build_model(arguments, ConditionalGaussianModel, "model.")
    lower = [
        build_model(entry, ConditionalGaussianModel, f"model.lower.{n}.")
        for n, entry in enumerate(twin.lower)
    ]
    source = (
        model
        if twin.truth is None
        else build_model(twin.truth, ConditionalGaussianModel, "model.truth.")
    )
    if not settings.numerics.exact_steps:
        for one in (model, source, *lower):
            one.exact_steps = False
    u1 = _state(twin.start.observed, twin.start.complex_observed, settings)
    u2 = _state(twin.start.hidden, twin.start.complex_hidden, settings)
    sizes = twin.sizes()
    try:
        source.check(u1, u2)
    except InputError as error:
        raise InputError(f"{error} The sizes come from model.start.observed and .hidden.") from None
    require_memory(2 * settings.steps * (u1.nbytes + u2.nbytes + _OVERHEAD), "steps", u1.device)
    cache, spin_up = settings.run_cache(), round(settings.simulation.spin_up / settings.dt)

    def simulate(skipped: int, steps: int, *seed: object) -> Tree:
        times = torch.arange(-skipped, steps + 1, dtype=torch.float64) * settings.dt
        generator = seeded(u1, *seed)
        if lower and twin.truth is None:
            observations, hidden = _simulate_layers(
                source, lower[-1], twin, u1, u2, times, generator
            )
        else:
            observations, hidden = source.simulate(u1, u2, times, generator)
        kept = observations[skipped:]
        return {"times": kept.times, "values": kept.values, "hidden": hidden[skipped:]}

    def path(steps: int, *seed: object) -> tuple[Observations, Tensor]:
        kept = cache.keep("path", {"seed": seed}, lambda: simulate(spin_up, steps, *seed))
        values, hidden = (kept[name].to(u1.device) for name in ("values", "hidden"))
        return Observations(kept["times"], values), hidden

    def probe() -> Tensor:
        short = simulate(0, PROBE_STEPS, "probe")
        return torch.cat([to_real(short["values"]), to_real(short["hidden"])], -1)

    require_same_code(cache, [source, *lower], probe)
    training = path(settings.calibration.filter_steps, "training")
    covariance = to_real(training[1]).T.cov().reshape(2 * to_real(u2).shape)
    climatology = Gaussian(training[1].mean(0), covariance)
    watch.lap("calibrate")
    record = MemoryRecord(*path(settings.steps, "scored", settings.seed))
    watch.lap("simulate")
    view, fits = VectorView(sizes, u2.is_complex()), Training(lambda: MemoryRecord(*training), {})
    notes = [f"A twin experiment of {type(model).__name__}."]
    return Problem(
        view,
        record,
        climatology,
        model,
        lower,
        fits,
        sizes,
        top_observed=twin.top_observed,
        notes=notes,
    )


def _simulate_layers(
    top: ConditionalGaussianModel,
    deepest: ConditionalGaussianModel,
    twin: _ModelTwinOptions,
    u1: Tensor,
    u2: Tensor,
    times: Tensor,
    generator: torch.Generator,
) -> tuple[Observations, Tensor]:
    """A path of a chain of models from `u1` and `u2`: what is observed, and the hidden layers.

    The `deepest` model has the equations of every layer, so it simulates them all. The `top` one
    then draws the observations along that path, unless they are among those layers.
    """
    upper, last = u2.tensor_split([-twin.sizes()[-1]])
    if twin.top_observed:
        upper = torch.cat([u1, upper])
    above, below = deepest.simulate(upper, last, times, generator)
    layers = torch.cat([above.values, below], -1)
    if twin.top_observed:
        return Observations(times, layers[:, : len(u1)]), layers[:, len(u1) :]
    return draw_path(top.discretise, u1, u2, times, generator, layers)


def build_model(section: dict[str, Any], base: type[T], prefix: str) -> T:
    """The section's model, without the keys that are left over from the default one."""
    asked = targets.parameters(targets.locate(section.get("_target_"), base))
    unused = {key.name for key in fields(CalibratedOptions)} - asked
    own = {key: value for key, value in section.items() if key not in unused}
    return targets.build_section(own, base, prefix)


def _state(values: list[float], is_complex: bool, settings: Settings) -> Tensor:
    dtype = settings.precision.to_complex() if is_complex else settings.precision
    return torch.tensor(values, dtype=dtype, device=settings.torch_device())
