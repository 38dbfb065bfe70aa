"""The base class of every model."""

import torch
from torch import Tensor

from cgfilter.core.checks import check_equations
from cgfilter.core.equations import Equations
from cgfilter.core.kalman.covariance import CovarianceForm, DenseCovariance, SharedCovariance
from cgfilter.core.kalman.derived import derive
from cgfilter.core.kalman.exact.layout import SMALL as SMALL
from cgfilter.core.kalman.exact.single import applies, single_path
from cgfilter.core.kalman.scheme import DENSE, Scheme
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.linalg.matrices import Matrix
from cgfilter.core.observations import Observations, Sightings, Step
from cgfilter.core.simulation import draw_path, time_grid
from cgfilter.core.tensors import ArrayLike, align, as_floating, to_real

_EQUATIONS = {*Equations.__abstractmethods__, "shared_noise", "increment"}
_SHORTCUTS = ("discretise", "fast_covariance", "coefficients", "observed_adjoint")


class ConditionalGaussianModel(Equations):
    """A system that is linear in its hidden state u2 once the observed state u1 is given:

        du1 = (A0 + A1 u2) dt + Sigma1 dW1
        du2 = (a0 + a1 u2) dt + Sigma2 dW2 + Sigma21 dW1

    Every coefficient may depend on u1 and t. A subclass writes the two drifts and the two noises,
    for real or complex states (*batch, size); t is a scalar tensor. The drifts must be affine in u2
    over the reals, so conjugates are allowed. Complex noise has E|dW|^2 = dt.

    A model may also derive from `torch.nn.Module`, and is then trained like any other.
    """

    def __init_subclass__(cls, **options: object) -> None:
        """A shortcut holds only for the equations it was written for: new equations undo it."""
        super().__init_subclass__(**options)
        if _EQUATIONS & vars(cls).keys():
            for name in _SHORTCUTS:
                general = getattr(ConditionalGaussianModel, name)
                if name not in vars(cls) and getattr(cls, name) is not general:
                    setattr(cls, name, general)
                    if name == "discretise":  # the step stays the one that the shortcut took
                        cls.exact_steps = vars(cls).get("exact_steps", False)

    def check(self, u1: ArrayLike, u2: ArrayLike, t: float = 0.0) -> None:
        """Raise an `InputError` if, near this state, a drift is not affine or a shape is wrong.

        Every filter calls it when it starts.

        Args:
            u1: The observed state, (*batch, observed).
            u2: The hidden state, (*batch, hidden).
            t: The time.
        """
        check_equations(self, *align(as_floating(u1), as_floating(u2)), t)

    def simulate(
        self, u1: ArrayLike, u2: ArrayLike, times: ArrayLike, generator: torch.Generator
    ) -> tuple[Observations, Tensor]:
        """A random path of the very discrete model that the filters assume.

        Args:
            u1: The observed state at the first time, (*batch, observed).
            u2: The hidden state then, (*batch, hidden).
            times: (time,), increasing.
            generator: The source of the noise.

        Returns:
            The record of u1, and u2 as (time, *batch, hidden).
        """
        u1, u2 = align(as_floating(u1), as_floating(u2))
        clock = time_grid(times).times
        self.check(u1, u2, float(clock[0]))
        if not (self.solves_its_equations and applies(self, u1, u2)):
            return draw_path(self.discretise, u1, u2, clock, generator)
        observed, hidden = single_path(self, u1, u2, clock.tolist(), generator)
        done = len(observed) - 1
        rest, last = draw_path(self.discretise, observed[-1], hidden[-1], clock[done:], generator)
        values = torch.cat([observed[:-1], rest.values])
        return Observations(times, values), torch.cat([hidden[:-1], last])

    @property
    def solves_its_equations(self) -> bool:
        """Whether its steps are those that follow from the drifts, with no shortcut."""
        return type(self).discretise is ConditionalGaussianModel.discretise

    def discretise(self, step: Step, hidden: Tensor, scheme: Scheme = DENSE) -> Transition:
        """The linear Gaussian system of one step.

        Args:
            step: Its times and observations.
            hidden: A hidden state near the step, (*batch, hidden).
            scheme: How time is stepped.

        Returns:
            The `Transition` on the real vectors of `to_real`.
        """
        small = scheme.matrix_free and to_real(hidden).shape[-1] <= SMALL
        return derive(self, step, hidden, DENSE if small else scheme, self.exact_steps)

    def fast_covariance(self, u1: Tensor, hidden: Tensor, members: bool) -> CovarianceForm:
        """What `numerics=fast` means for this model.

        Args:
            u1: The first observation, (*batch, observed).
            hidden: The prior's mean, (*batch, hidden).
            members: Whether the first batch axis holds sampled paths.

        Returns:
            The form in which the filter keeps its covariance.
        """
        if members and to_real(hidden).shape[-1] > SMALL:
            return SharedCovariance(refresh=5)
        return DenseCovariance()

    def reported_covariance(
        self, matrix: Matrix, u1: Tensor, seen: Sightings | None, dt: float, *, causal: bool
    ) -> Matrix:
        """What an estimate gives as its covariance. It has no effect on any later estimate.

        A model may restore here some of what its `fast_covariance` leaves out.

        Args:
            matrix: The covariance that the filter or the smoother holds.
            u1: The observation at the estimate's time, (*batch, observed).
            seen: The last values of its variables, if some are missing.
            dt: The length of the step that led there.
            causal: Whether the estimate is this model's filter, and not its smoother.
        """
        return matrix
