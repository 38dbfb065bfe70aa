"""The conditional Gaussian model of a later step, derived from the drift.

With a the coordinates of the layers that a step is given and d those of the hidden ones, the
model's change over a step is expanded about d = 0, the hidden layers' time mean:

    (a', d') = g(a, 0) + Dg(a, 0) d + closure (a, d) + noise.

That drops the products of two hidden layers, as the paper does, and leaves it linear in d.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.storable import storable
from cgfilter.core.tensors import from_real, like, to_real
from cgfilter.models.derived.basis import Basis
from cgfilter.models.derived.linear import ROWS_AT_ONCE, Closure, LinearModel, secant
from cgfilter.models.layered import LayeredModel, checked_drift, clock_at, overrides

_PROBED_STEPS = 256  # on which the two ways to step are compared
_WORTH_RUNGE_KUTTA = 0.7  # it costs four times as much, so it must leave at most this variance


@dataclass(frozen=True, eq=False)
class Expansion:
    """g and its slope in the hidden layers, when the first `given` layers are known."""

    model: LayeredModel
    basis: Basis
    dt: float
    given: int
    runge_kutta: bool
    """Whether g is the model's whole step, or dt times its drift."""
    autonomous: bool
    linear: bool = False
    """Whether g is linear in d as it stands, so that nothing is dropped."""

    @property
    def split(self) -> int:
        """The length of a."""
        return self.basis.coordinates[self.given].start

    @property
    def _nudge(self) -> float:
        """The share of d over which a slope is taken. Rounding and curvature both stay small."""
        return float(torch.finfo(self.basis.mean.dtype).eps ** 0.25)

    def change(self, state: Tensor, time: float) -> Tensor:
        """g, as a change of the model's state."""
        t = clock_at(time, state)
        if self.runge_kutta:
            return self.model.step(state, t, self.dt) - state
        return self.dt * checked_drift(self.model, state, t)

    def along(self, z: Tensor, times: Tensor) -> Tensor:
        """g at z (time, row, coordinates), as a change of z. Layers left off are at their mean."""
        parts = []
        length = max(1, ROWS_AT_ONCE // z.shape[1]) if self.autonomous else 1
        for start in range(0, len(z), length):
            states = self.basis.state(z[start : start + length].flatten(0, 1))
            parts.append(self.basis.project(self.change(states, float(times[start]))))
        return torch.cat(parts).unflatten(0, z.shape[:2])

    def expanded(self, z: Tensor, times: Tensor) -> Tensor:
        """g(a, 0) + Dg(a, 0) d at z = (a, d), (time, row, rank)."""
        given, hidden = z[..., : self.split], z[..., self.split :]
        base = self.along(given, times)
        nudged = self.along(torch.cat([given, self._nudge * hidden], -1), times)
        return base + (nudged - base) / self._nudge

    def slope(self, given: Tensor, time: float) -> Tensor:
        """Dg(a, 0) at each row of `given` (row, split), as (row, rank, hidden)."""
        units = self.basis.identity()[self.split :]
        nudges = self.basis.anomaly(torch.cat([0 * units[:1], self._nudge * units]))
        anomalies = (self.basis.anomaly(given)[:, None] + nudges).flatten(0, 1)
        states = self.basis.displaced(anomalies).split(ROWS_AT_ONCE)
        changes = torch.cat([self.change(part, time) for part in states])
        changes = changes.unflatten(0, (len(given), -1))
        return self.basis.project(changes[:, 1:] - changes[:, :1]).mT / self._nudge

    def linearised(
        self, given: Tensor, hidden: Tensor, time: float
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """`expanded` for rows at one time, and the adjoint from a change of a to one of d."""
        basis, first = self.basis, self.basis.entries[self.given].start
        share = 1.0 if self.linear else self._nudge
        anomaly = basis.anomaly(torch.cat([given, share * hidden], -1))
        nudged = None
        if not self.linear:
            nudged = self.change(basis.displaced(anomaly), time)
            anomaly[:, first:] = 0
        with torch.enable_grad():
            state = basis.displaced(anomaly).requires_grad_()
            base = self.change(state, time)

        def adjoint(weights: Tensor) -> Tensor:
            cotangent = from_real(like(basis.project_adjoint(weights), state), state.is_complex())
            gradient = torch.autograd.grad(base, state, cotangent)[0]
            return basis.anomaly_adjoint(to_real(gradient), self.given)

        change = base.detach() if nudged is None else base + (nudged - base) / share
        return basis.project(change), adjoint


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
        """To `paths`: z (segment, step, rank) and its times. `exact` says that a is seen so."""
        basis, (z, times) = linear.basis, paths
        before, clock = z[:, :-1].flatten(0, 1)[:, None], times[:, :-1].flatten()
        probes = slice(None, None, max(1, len(before) // _PROBED_STEPS))
        some, some_times = before[probes], clock[probes]
        _require_derivative(model, basis.state(some[0]), float(clock[0]))
        timed = Expansion(model, basis, dt, given, False, False)
        repeated = some[:1].expand(len(some), -1, -1)
        autonomous = not bool(timed.along(repeated, some_times).diff(dim=0).any())
        euler = Expansion(model, basis, dt, given, False, autonomous)
        additive = autonomous and _is_additive(euler, some, some_times)

        def terms(expansion: Expansion, z: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
            """g, and the matrix that makes up the rest of the slope of the model's own step."""
            slope = basis.project(secant(basis, lambda x: expansion.change(x, float(clock[0])))).T
            if not additive:
                return expansion.expanded(z, times)[:, 0], linear.tangent - slope
            slope[:, expansion.split :] = 0
            return expansion.along(z[..., : expansion.split], times)[:, 0], linear.tangent - slope

        def misfit(expansion: Expansion) -> Tensor:
            change, matrix = terms(expansion, some, some_times)
            left = (z[:, 1:].flatten(0, 1)[probes] - change - some[:, 0] @ matrix.T).var(0)
            if not exact:  # sampled paths hide any error below the first step's noise
                left = left + linear.closure.noise.diagonal()
            return torch.stack([left[own].mean() for own in basis.coordinates])

        chosen, whole = euler, Expansion(model, basis, dt, given, True, autonomous)
        if not overrides(model, "step"):
            chosen = whole if (misfit(whole) < _WORTH_RUNGE_KUTTA * misfit(euler)).any() else euler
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
