"""The model's change over a step, g, expanded to first order in the hidden layers.

With a the coordinates of the layers that a step is given and d those of the hidden ones,

    g(a, d) ~ g(a, 0) + Dg(a, 0) d,

where d = 0 is the hidden layers' time mean. That drops the products of two hidden layers, as the
paper does. Dg d is a finite difference, and its transpose comes from PyTorch's gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.tensors import from_real, like, to_real
from cgfilter.models.derived.basis import Basis
from cgfilter.models.derived.linear import ROWS_AT_ONCE
from cgfilter.models.layered import LayeredModel, checked_drift, clock_at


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
    """Whether g is the same at all times."""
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
