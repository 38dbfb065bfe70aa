"""The base class of every model."""

from typing import Any

import torch
from torch import Tensor

from cgfilter.core.checks import check_equations
from cgfilter.core.covariance import CovarianceForm, DenseCovariance, SharedCovariance
from cgfilter.core.derived import derive
from cgfilter.core.equations import Equations
from cgfilter.core.errors import InputError, NumericalError
from cgfilter.core.observations import Observations, Step, split_steps
from cgfilter.core.tensors import as_floating, cast, from_real, to_real
from cgfilter.core.transition import Transition

SMALL = 64
"""The real size up to which exact dense algebra costs no more than any shortcut."""

_EQUATIONS = {*Equations.__abstractmethods__, "shared_noise", "increment"}
_SHORTCUTS = ("_transition", "_fast_covariance", "coefficients", "observed_adjoint")


class ConditionalGaussianModel(Equations):
    """A system that is linear in its hidden state u2 once the observed state u1 is given:

        du1 = (A0 + A1 u2) dt + Sigma1 dW1
        du2 = (a0 + a1 u2) dt + Sigma2 dW2 + Sigma21 dW1

    Every coefficient may depend on u1 and t. A subclass writes the two drifts and the two noises,
    for real or complex states (*batch, size); t is a scalar tensor. The drifts must be affine in u2
    over the reals, so conjugates are allowed. Complex noise has E|dW|^2 = dt.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        """A shortcut holds only for the equations it was written for: new equations undo it."""
        super().__init_subclass__(**options)
        if _EQUATIONS & vars(cls).keys():
            for name in _SHORTCUTS:
                general = getattr(ConditionalGaussianModel, name)
                if name not in vars(cls) and getattr(cls, name) is not general:
                    setattr(cls, name, general)

    def check(self, u1: Any, u2: Any, t: float = 0.0) -> None:
        """Raise an `InputError` if, near this state, a drift is not affine or a shape is wrong.

        Every filter calls it when it starts.
        """
        check_equations(self, *align(as_floating(u1), as_floating(u2)), t)

    def simulate(
        self, u1: Any, u2: Any, times: Any, generator: torch.Generator
    ) -> tuple[Observations, Tensor]:
        """A path from (u1, u2) at times[0]: its observations, and u2 as (time, *batch, hidden).

        It follows the very discrete model that the filters assume.
        """
        return self._simulate(u1, u2, times, generator)

    def _simulate(
        self, u1: Any, u2: Any, times: Any, generator: torch.Generator, path: Tensor | None = None
    ) -> tuple[Observations, Tensor]:
        """With a `path`, u2 follows that instead of its own equation."""
        u1, u2 = align(as_floating(u1), as_floating(u2))
        times = torch.as_tensor(times, dtype=torch.float64, device="cpu")
        grid = Observations(times, times.reshape(-1, 1))
        self.check(u1, u2, float(times[0]))
        observed, hidden = [u1], [u2]
        for step in split_steps(times.tolist(), grid.values, 0.0):
            transition = self._transition(step._replace(before=u1, after=u1), u2, "dense")
            increment, state = transition.draw(to_real(u2), generator)
            u1, u2 = u1 + from_real(increment, u1.is_complex()), from_real(state, u2.is_complex())
            u2 = u2 if path is None else path[len(hidden)]
            observed.append(u1)
            hidden.append(u2)
        if not bool(u1.isfinite().all() & u2.isfinite().all()):
            raise NumericalError("The simulation blew up. Use a smaller time step.")
        return Observations(times, torch.stack(observed)), torch.stack(hidden)

    def _transition(self, step: Step, hidden: Tensor, scheme: str) -> Transition:
        """The discrete model over `step`, for a state like `hidden`. See `derive` for `scheme`."""
        small = scheme == "free" and to_real(hidden).shape[-1] <= SMALL
        return derive(self, step, hidden, "dense" if small else scheme)

    def _fast_covariance(self, u1: Tensor, hidden: Tensor, members: bool) -> CovarianceForm:
        """What `numerics=fast` means here. With `members`, the first axis holds sampled paths."""
        if members and to_real(hidden).shape[-1] > SMALL:
            return SharedCovariance(refresh=5)
        return DenseCovariance()


def align(u1: Tensor, u2: Tensor, double: bool = False) -> tuple[Tensor, Tensor]:
    """Both states with one batch shape, at the higher of their precisions."""
    if u1.ndim == 0 or u2.ndim == 0:
        raise InputError("A state needs a last axis for its variables: write [0.0] for one.")
    if u1.device != u2.device:
        raise InputError(
            f"The observed state is on {u1.device} but the hidden one on {u2.device}. Move one."
        )
    try:
        batch = torch.broadcast_shapes(u1.shape[:-1], u2.shape[:-1])
    except RuntimeError:
        raise InputError(
            f"The observations have batch shape {tuple(u1.shape[:-1])}, which does not go with the "
            f"hidden state's {tuple(u2.shape[:-1])}."
        ) from None
    precision = torch.float64 if double else torch.promote_types(u1.dtype, u2.dtype).to_real()
    u1, u2 = (cast(u, u.device, precision).expand(*batch, -1) for u in (u1, u2))
    return u1, u2
