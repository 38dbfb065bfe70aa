"""Time stepping of the full quasi-geostrophic equations."""

import torch
from torch import Tensor

from cgfilter.core.errors import require_positive
from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.tensors import Tables, like, normal
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.transforms import product_grid

# The flow that a spin-up starts from. Any faint one would do, but stored histories begin with this.
_FAINT = 0.01  # the amplitude of its vorticity in each mode
_FLAT_UP_TO = 2  # the wavenumber below which its stream function grows no more


class QGSolver:
    """Dealiased pseudo-spectral Runge-Kutta steps of a `QGFlow` on `modes`.

    The state is the stream function, complex (*batch, layer, mode). The linear terms, waves and
    damping alike, are integrated exactly by an integrating factor.

    Args:
        flow: The equations' parameters.
        modes: The wavenumbers that are kept.
        dt: The length of a step.
    """

    def __init__(self, flow: QGFlow, modes: Modes, dt: float) -> None:
        self.flow, self.modes, self.dt = flow, modes, require_positive("dt", dt)
        self._tables = Tables(not flow.trainable)

    def near_rest(self, generator: torch.Generator, dtype: torch.dtype = torch.complex64) -> Tensor:
        """A faint random flow to spin up from, on the generator's device.

        Args:
            generator: For its phases and sizes.
            dtype: A complex one.

        Returns:
            The stream function, (layer, mode).
        """
        other = torch.empty(0, dtype=dtype, device=generator.device)
        noise = normal((self.flow.layers, len(self.modes), 2), other, generator)
        amplitude = _FAINT / (_FLAT_UP_TO**2 + self.modes.k_squared)
        return torch.view_as_complex(noise) * like(amplitude, other)

    def step(self, psi: Tensor) -> Tensor:
        """The stream function one step later, by the classical fourth-order scheme.

        With E = exp(L dt / 2), and k1 to k4 the other terms at the four stages,

            psi' = E (E psi + (E k1 + 2 k2 + 2 k3) dt / 6) + k4 dt / 6.

        Args:
            psi: Complex (*batch, layer, mode).

        Returns:
            The same shape.
        """
        terms = self._tables.get("terms", psi, lambda: QGTerms(self.flow, self.modes, psi))
        half = self._tables.get("half", psi, lambda: terms.propagator(self.dt / 2)).mix
        dt = self.dt
        # All but the last stage are held as of the middle of the step.
        centre = half(psi)
        k1 = half(terms.nonlinear(psi))
        k2 = terms.nonlinear(centre.add(k1, alpha=dt / 2))
        k3 = terms.nonlinear(centre.add(k2, alpha=dt / 2))
        k4 = terms.nonlinear(half(centre.add(k3, alpha=dt)))
        all_but_last = centre.add(k1, alpha=dt / 6).add(k2 + k3, alpha=dt / 3)
        return half(all_but_last).add(k4, alpha=dt / 6)


class QGTerms:
    """The right-hand side L psi + c - M^-1 J(psi, q), for tensors like `other`."""

    def __init__(
        self, flow: QGFlow, modes: Modes, other: Tensor, closure: Tensor | None = None
    ) -> None:
        self.operator, forcing, inverse = flow.linear_terms(modes, closure)
        self.grid = product_grid(modes, other)
        # Pointwise operations are vectorised only if every operand is contiguous.
        self._forcing = like(forcing, other).contiguous()
        self._bottom = like(flow.bottom_vorticity(modes), other)
        self._vorticity = Blocks(flow.vorticity_operator(modes).to(inverse.dtype)).like(other)
        self._minus_inverse = Blocks(-inverse).like(other)

    def propagator(self, dt: float) -> Blocks:
        """exp(L dt)"""
        return Blocks(torch.linalg.matrix_exp(self.operator * dt)).like(self._forcing)

    def nonlinear(self, psi: Tensor) -> Tensor:
        """Everything but L psi, (*batch, layer, mode)."""
        q = self.grid.values(self._vorticity.mix(psi) + self._bottom)
        advection = self.grid.advect(self.grid.gradient(psi), q)  # J(psi, q)
        return self._minus_inverse.mix(advection) + self._forcing
