"""The quasi-geostrophic flow as a `LayeredModel`.

The rest of this package holds faster forms of what `calibrate` derives from it:

| Derived from the drift | Here |
|---|---|
| The linear stochastic model | `eigenmode.py`: by mode, since the flow is homogeneous |
| The later steps' conditional Gaussian models | `conditional.py` and `coupling.py` |
| The tracers' velocities, linear in the state | `flows/tracers.py` |
| Closures, noises and the prior | `calibration.py` and `rough_paths.py` |
"""

import math

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.tensors import Tables
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.solver import QGSolver, QGTerms
from cgfilter.flows.tracers import Tracers
from cgfilter.models.layered import LayeredModel
from cgfilter.qg.eigenmode import split_layers


class LayeredQG(LayeredModel):
    """A `QGFlow`, truncated to some modes, for `calibrate` and the general filters.

        dpsi/dt = L psi + c - M^-1 J(psi, q),    q = M psi + h

    The state is the stream function's coefficients, complex (*batch, layer * mode), as in the
    flow's own filters. Those are faster, so this is for comparing with them, and for subclassing
    where a change of the equations couples the modes in ways that they do not know.

    Args:
        flow: The equations' parameters.
        modes: The wavenumbers that are kept.
    """

    period = (2 * math.pi, 2 * math.pi)

    def __init__(self, flow: QGFlow, modes: Modes) -> None:
        if not isinstance(flow, QGFlow) or not isinstance(modes, Modes):
            raise InputError("LayeredQG takes a QGFlow and its Modes, such as Modes(16).")
        self.flow, self.modes = flow, modes
        self.layer_sizes = (len(modes),) * flow.layers
        self._tables = Tables(not flow.trainable)

    def drift(self, state: Tensor, t: Tensor) -> Tensor:
        def build() -> tuple[Blocks, QGTerms]:
            terms = QGTerms(self.flow, self.modes, state)
            return Blocks(terms.operator).like(state), terms

        linear, terms = self._tables.get("terms", state, build)
        psi = split_layers(state, self.flow.layers, self.modes)
        return linear.mix(psi, terms.nonlinear(psi)).flatten(-2)

    def velocity(self, state: Tensor, points: Tensor) -> Tensor:
        tracers = Tracers(mean_flow=float(self.flow.mean_flows[0]))
        operator = self._tables.get("velocity", state, lambda: tracers.operator(self.modes, state))
        top = split_layers(state, self.flow.layers, self.modes)[..., 0, :]
        positions = points.flatten(-2).to(top.real.dtype)
        velocities = operator.at(positions)(top)
        return velocities.unflatten(-1, (-1, 2))

    def initial_state(self, generator: torch.Generator) -> Tensor:
        solver = QGSolver(self.flow, self.modes, dt=1.0)  # it takes no step
        return solver.near_rest(generator, torch.cdouble).flatten()
