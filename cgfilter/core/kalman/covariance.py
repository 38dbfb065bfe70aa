"""The interchangeable ways in which the one filter carries its covariance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.errors import InputError, require_choice, require_count
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman import riccati
from cgfilter.core.kalman.scheme import DENSE, EXPLICIT, MATRIX_FREE, Scheme
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.linalg.matrices import Blocks, Dense, Matrix, Packed, propagate, times_transpose
from cgfilter.core.observations import Step
from cgfilter.core.storable import storable
from cgfilter.core.tensors import like, to_real

_DENSE_BYTES = 2**29  # the limit on one copy of all the members' dense covariances


@storable("held_gain")
@dataclass(frozen=True, eq=False)
class HeldGain:
    """The gain K = B H^T U^T U, for whichever H a step has."""

    covariance: Packed
    """B"""
    whitening: Tensor | None = None
    """U, (*batch, observed, observed); or its diagonal, (*batch, observed or 1, 1)."""

    def correction(self, scheme: Scheme, transition: Transition, innovation: Tensor) -> Tensor:
        """K r, shortened where it would overshoot."""
        white = weighted = innovation
        if self.whitening is not None:
            white = _scale(self.whitening, innovation)
            is_diagonal = self.whitening.shape[-1] == 1
            weighted = _scale(self.whitening if is_diagonal else self.whitening.mT, white)
        adjoint = transition.adjoint(weighted)  # H^T U^T U r
        return scheme.limit(self.covariance.apply(adjoint), adjoint, white)


def _scale(matrix: Tensor, vector: Tensor) -> Tensor:
    return matrix[..., 0] * vector if matrix.shape[-1] == 1 else linalg.matvec(matrix, vector)


class Refresh(NamedTuple):
    """A covariance advanced over a span of steps."""

    analysis: Packed
    """R+, which makes the gain R+ H^T for each step of the span."""
    reported: Packed
    """What the estimates of the span give as their covariance."""
    forecast: Packed
    """R at the end of the span."""
    gain: riccati.Gain | None = None
    """The exact gain, where the span is one step and that is known."""
    held: HeldGain | None = None
    """The gain for each step of the span, where it is not R+ H^T."""


@storable("covariance_cycle")
@dataclass(frozen=True, eq=False)
class CovarianceCycle:
    """The covariances of a `Refresh`, `age` steps into its `span`."""

    analysis: Packed
    reported: Packed
    forecast: Packed
    span: int = 0
    age: int = 0
    steady_steps: int = 0
    """Since the step's length or its gaps changed. No span is longer, so spans start short."""
    held: HeldGain | None = None

    @property
    def gain(self) -> HeldGain:
        """For the steps that have no exact one."""
        return self.held or HeldGain(self.analysis)

    def older(self) -> "CovarianceCycle":
        """One steady step later."""
        matrices = (self.analysis, self.reported, self.forecast)
        return CovarianceCycle(*matrices, self.span, self.age + 1, self.steady_steps + 1, self.held)

    def renewed(
        self, form: "CovarianceForm", step: Step, transition: Transition
    ) -> tuple["CovarianceCycle", riccati.Gain | None]:
        """The cycle that begins with `step`, and its exact gain if there is one."""
        steady_steps = self.steady_steps + 1 if step.steady else 0
        span = max(1, min(form.longest_span(step.dt), steady_steps))
        # A span that was cut short has not reached its forecast.
        start = self.forecast if self.age == self.span else self.reported
        analysis, reported, forecast, gain, held = form.renew(start, transition, step, span)
        return CovarianceCycle(analysis, reported, forecast, span, 1, steady_steps, held), gain


@dataclass(frozen=True, eq=False)
class CovarianceForm(ABC):
    """How a covariance is stored, and every how many steps it is refreshed."""

    refresh: int = 1
    horizon: float | None = field(default=None, kw_only=True, repr=False)
    """The longest time between two refreshes, where a model's choice must suit any time step."""
    inflation: float = field(default=1.0, kw_only=True, repr=False)
    """A model's factor on the variance of the observations, for what this form leaves out."""

    shared: ClassVar[bool] = False  # whether the first sampled path stands in for all

    def __post_init__(self) -> None:
        require_count("The covariance's refresh", self.refresh)

    def longest_span(self, dt: float) -> int:
        """The most steps of this length from one refresh to the next."""
        return self.refresh if self.horizon is None else min(self.refresh, int(self.horizon / dt))

    @property
    def scheme(self) -> Scheme:
        """How the steps are taken."""
        return MATRIX_FREE

    @property
    def dense_sampler(self) -> bool:
        """Whether backward sampling uses the whole covariance, and not just its blocks."""
        return False

    def initial(self, prior: Matrix, mean: Tensor) -> Packed:
        """The prior's covariance in this form, for the states `mean` that each have their own."""
        real = to_real(mean)
        if (size := real.nbytes * real.shape[-1]) > _DENSE_BYTES:
            raise InputError(
                f"Dense covariances would take {size / 2**30:.1f} GB a copy, and the limit is 0.5. "
                "Lower the radius or the number of members, or use a shared or per-mode covariance."
            )
        data = like(prior.dense(), mean)
        return Dense(data if self.scheme.matrix_free else data.expand(*mean.shape[:-1], -1, -1))

    def renew(self, covariance: Packed, transition: Transition, step: Step, span: int) -> Refresh:
        """`advance`, for a form to override if it needs the span's first `step` too."""
        return self.advance(covariance, transition, span)

    @abstractmethod
    def advance(self, covariance: Packed, transition: Transition, span: int) -> Refresh:
        """Take in `span` steps with the coefficients of `transition`.

        Args:
            covariance: R at the start of the span.
            transition: The linear system of its first step.
            span: The number of steps.

        Returns:
            The covariances to use during the span, and the one at its end.
        """


@storable("dense_covariance")
@dataclass(frozen=True, eq=False)
class DenseCovariance(CovarianceForm):
    """Every entry, for every member. With `refresh=1` this is the exact Kalman filter.

    For the H, F and Q of a `Transition`, the covariance R moves by

        R+ = R - R H^T (H R H^T + I)^-1 H R,    R' = F R+ F^T + Q.

    Args:
        refresh: The steps whose observations are taken in at once, as if the coefficients stood
            still. The mean still moves at every step.
        sampler: What backward sampling uses: "dense", the whole covariance, or "per_mode", its
            blocks.
    """

    sampler: str = "dense"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("The covariance's sampler", self.sampler, "dense", "per_mode")

    @property
    def scheme(self) -> Scheme:
        return DENSE if self.refresh == 1 and not self.shared else MATRIX_FREE

    @property
    def dense_sampler(self) -> bool:
        return self.sampler == "dense"

    def advance(self, covariance: Packed, transition: Transition, span: int) -> Refresh:
        return advance_dense(
            covariance.data, transition.observation(), *transition.dynamics(span), span
        )


def advance_dense(
    covariance: Tensor, observation: Tensor, propagator: Packed, noise: Packed, span: int
) -> Refresh:
    """Condition on `span` times the `observation` H, and predict by the F and Q of them all."""
    # `span` independent looks through H bring the information of one through sqrt(span) H.
    data, gain = riccati.condition(covariance, observation * span**0.5)
    analysis = Dense(data)
    end = propagate(propagator, analysis, noise)
    if span == 1:
        return Refresh(analysis, end, end, gain)
    # Lumping makes a sawtooth of the covariance, and the true one runs through its middle.
    room = linalg.large_empty(end.data.shape, data) if linalg.is_large(end.data) else None
    return Refresh(analysis, Dense(torch.lerp(data, end.data, 0.5, out=room)), end)


@storable("shared_covariance")
@dataclass(frozen=True, eq=False)
class SharedCovariance(DenseCovariance):
    """One dense covariance for all sampled paths, which follows the first of them.

    Args:
        refresh: The steps from one update of the covariance to the next.
        sampler: "dense" or "per_mode", as in `DenseCovariance`.
    """

    shared: ClassVar[bool] = True


@storable("per_mode_covariance")
@dataclass(frozen=True, eq=False)
class PerModeCovariance(CovarianceForm):
    """A small block for each mode, shared by all sampled paths. Its cost is linear in the modes.

    It suits observations that are spread evenly, and gives a spread without spatial structure. By
    itself it ignores the gaps between tracers; the one that `numerics=fast` picks allows for them.

    Args:
        refresh: The steps from one update of the covariance to the next.
    """

    shared: ClassVar[bool] = True

    def initial(self, prior: Matrix, mean: Tensor) -> Packed:
        return prior.packed().like(mean)

    def advance(self, covariance: Packed, transition: Transition, span: int) -> Refresh:
        return self.informed(covariance, transition, transition.block_information(), span)

    def informed(
        self, covariance: Packed, transition: Transition, information: Blocks, span: int
    ) -> Refresh:
        """`advance`, where each step brings this `information`."""
        start = covariance.blocks(*transition.layout).data
        propagator, noise = transition.block_dynamics()
        step = riccati.Map(propagator.data, information.data, noise.data)
        end = Blocks(step.repeated(span).apply(start))
        if span == 1:
            return Refresh(Blocks(riccati.inform(start, step.information)), end, end)
        middle = (start + end.data) / 2
        return Refresh(Blocks(riccati.inform(middle, step.information)), Blocks(middle), end)


@storable("euler_covariance")
@dataclass(frozen=True, eq=False)
class EulerCovariance(CovarianceForm):
    """The paper's explicit step of the Riccati equation. It can lose positivity."""

    @property
    def scheme(self) -> Scheme:
        return EXPLICIT

    def advance(self, covariance: Packed, transition: Transition, span: int) -> Refresh:
        observation, start = transition.observation(), covariance.data
        gain = linalg.product(start[..., : observation.shape[-1]], observation)
        propagator, noise = transition.dynamics(1)
        moved = times_transpose(start, propagator)  # R + R a1^T dt
        predicted = moved + moved.mT - start + noise.dense()  # R + (a1 R + R a1^T) dt + Q
        end = Dense(predicted - linalg.symmetric_product(gain, gain))
        return Refresh(covariance, end, end)


@storable("constant_covariance")
@dataclass(frozen=True, eq=False)
class ConstantCovariance(CovarianceForm):
    """A covariance that never changes. Make one with `ConstantCovariance.of`.

    Args:
        refresh: The steps from one update to the next; by default there is none.
        matrix: The covariance of the real hidden state.
    """

    refresh: int = 2**30
    matrix: Packed = field(kw_only=True, repr=False)

    @classmethod
    def of(cls, gaussian: Gaussian) -> "ConstantCovariance":
        """Hold the covariance of `gaussian`.

        Args:
            gaussian: A law of the hidden state, such as its climatology. Its mean is not used.

        Returns:
            A form to pass as a filter's `covariance`.
        """
        return cls(matrix=gaussian.matrix.packed())

    def initial(self, prior: Matrix, mean: Tensor) -> Packed:
        if self.matrix.size != prior.size:
            raise InputError(
                f"The constant covariance is of {self.matrix.size} real variables, but the hidden "
                f"state has {prior.size}."
            )
        return self.matrix.like(mean)

    def advance(self, covariance: Packed, transition: Transition, span: int) -> Refresh:
        return Refresh(covariance, covariance, covariance)
