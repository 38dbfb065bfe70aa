"""The conditional Gaussian model of a later step, fitted to a history.

With the expansion of `expansion.py`, a step is linear in the hidden coordinates d:

    (a', d') = g(a, 0) + Dg(a, 0) d + closure (a, d) + noise.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.storable import storable
from cgfilter.core.tensors import to_real
from cgfilter.models.derived.basis import Basis
from cgfilter.models.derived.expansion import Expansion
from cgfilter.models.derived.linear import Closure, LinearModel, secant
from cgfilter.models.layered import LayeredModel, checked_drift, clock_at, overrides

_PROBED_STEPS = 256  # on which the two ways to step are compared
_WORTH_RUNGE_KUTTA = 0.7  # it costs four times as much, so it must leave at most this variance


@storable("conditional_model")
@dataclass(frozen=True, eq=False)
class ConditionalModel:
    """What is fitted of a later step's model. With the model's code it gives an `Expansion`."""

    given: int
    runge_kutta: bool
    autonomous: bool
    additive: bool
    """Whether Dg is the same for every a. It is then part of the closure's matrix."""
    closure: Closure
    linear: bool = False
    """Whether g is linear in d as it stands."""

    @classmethod
    def fit(
        cls,
        model: LayeredModel,
        linear: LinearModel,
        paths: tuple[Tensor, Tensor],
        dt: float,
        given: int,
        exact: bool,
    ) -> "ConditionalModel":
        """The model of one later step.

        Args:
            model: With a drift that PyTorch can differentiate.
            linear: The first step's model.
            paths: z (segment, step, rank) over the history, and its times (segment, step).
            dt: Their interval.
            given: The number of layers in a.
            exact: Whether the top layer is seen exactly.
        """
        basis, (z, times) = linear.basis, paths
        before, clock = z[:, :-1].flatten(0, 1)[:, None], times[:, :-1].flatten()
        after = z[:, 1:].flatten(0, 1)
        probes = slice(None, None, max(1, len(before) // _PROBED_STEPS))
        some, some_times = before[probes], clock[probes]
        _require_derivative(model, basis.state(some[0]), float(clock[0]))

        # Where one state has the same drift at all times, many times can go into one call.
        euler = Expansion(model, basis, dt, given, runge_kutta=False, autonomous=False)
        one_state = some[:1].expand(len(some), -1, -1)
        autonomous = not bool(euler.along(one_state, some_times).diff(dim=0).any())
        euler = replace(euler, autonomous=autonomous)
        additive = autonomous and _is_additive(euler, some, some_times)

        def terms(expansion: Expansion, z: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
            """g, and the matrix that makes up the rest of the slope of the model's own step."""
            slope = basis.project(secant(basis, lambda x: expansion.change(x, float(clock[0])))).T
            if not additive:
                return expansion.expanded(z, times)[:, 0], linear.tangent - slope
            slope[:, expansion.split :] = 0
            return expansion.along(z[..., : expansion.split], times)[:, 0], linear.tangent - slope

        def misfit(expansion: Expansion) -> Tensor:
            """The variance that a step leaves unexplained, in each layer."""
            change, matrix = terms(expansion, some, some_times)
            left = (after[probes] - change - some[:, 0] @ matrix.T).var(0)
            if not exact:  # sampled paths hide any error below the first step's noise
                left = left + linear.closure.noise.diagonal()
            return torch.stack([left[own].mean() for own in basis.coordinates])

        chosen = euler
        if not overrides(model, "step"):  # PyTorch may be unable to differentiate a model's own
            runge_kutta = replace(euler, runge_kutta=True)
            worthwhile = misfit(runge_kutta) < _WORTH_RUNGE_KUTTA * misfit(euler)
            chosen = runge_kutta if worthwhile.any() else euler
        change, matrix = terms(chosen, before, clock)
        if not bool(change.isfinite().all()):
            raise InputError(
                f"{type(model).__name__}.drift is not finite with the lower layers at their time "
                "mean, so it has no multi-step filter. Use one_step or ensemble."
            )
        closure = Closure.fit(basis, linear.frame, z, matrix, change.unflatten(0, (len(z), -1)))
        is_linear = _is_linear(chosen, some, some_times)
        return cls(given, chosen.runge_kutta, autonomous, additive, closure, is_linear)

    def expansion(self, model: LayeredModel, basis: Basis, dt: float) -> Expansion:
        """The part of this model that needs the code of `model`."""
        return Expansion(
            model, basis, dt, self.given, self.runge_kutta, self.autonomous, self.linear
        )


def _is_additive(expansion: Expansion, z: Tensor, times: Tensor) -> bool:
    """Whether g(a, d) = g(a, 0) + g(0, d) - g(0, 0), to rounding."""
    given, hidden = z.clone(), z.clone()
    given[..., expansion.split :], hidden[..., : expansion.split] = 0, 0
    both, upper, lower, neither = (expansion.along(x, times) for x in (z, given, hidden, 0 * z))
    return _is_rounding(both - upper - lower + neither, both, expansion)


def _is_linear(expansion: Expansion, z: Tensor, times: Tensor) -> bool:
    """Whether g(a, d) - g(a, 0) = 2 (g(a, d / 2) - g(a, 0)), to rounding."""
    given, hidden = z[..., : expansion.split], z[..., expansion.split :]
    whole, half, without = (
        expansion.along(torch.cat([given, share * hidden], -1), times) for share in (1, 0.5, 0)
    )
    return _is_rounding(whole - 2 * half + without, whole, expansion)


def _is_rounding(difference: Tensor, change: Tensor, expansion: Expansion) -> bool:
    rounding = torch.finfo(expansion.basis.mean.dtype).eps ** 0.5
    return bool((difference.std(0) <= rounding * change.std(0)).all())


def _require_derivative(model: LayeredModel, state: Tensor, time: float) -> None:
    try:
        with torch.enable_grad():
            state = state.requires_grad_()
            rate = checked_drift(model, state, clock_at(time, state))
            torch.autograd.grad(to_real(rate).sum(), state)
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"PyTorch cannot differentiate {type(model).__name__}.drift, as the later steps must: "
            f"{str(error).splitlines()[0]} Use one_step or ensemble."
        ) from error
