"""The interchangeable ways in which the one filter carries its covariance."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg, riccati
from cgfilter.core.errors import InputError, require_choice, require_count
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.matrices import Blocks, Dense, Matrix, Packed, propagate, times_transpose
from cgfilter.core.storable import storable
from cgfilter.core.transition import Transition


class Refresh(NamedTuple):
    """A covariance advanced over a span of steps."""

    conditioned: Packed
    """R+, which makes the gain R+ H^T for each step of the span."""
    shown: Packed
    """What the estimates of the span report."""
    end: Packed
    """R at the end of the span."""
    gain: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None
    """For a span of one, where known: a residual's exact correction and its log-likelihood."""


@dataclass(frozen=True, eq=False)
class CovarianceForm(ABC):
    """How a covariance is stored, and every how many steps it is refreshed."""

    refresh: int = 1
    _horizon: float | None = field(default=None, kw_only=True, repr=False)
    """The longest time between two refreshes, where a model's choice must suit any time step."""
    _inflation: float = field(default=1.0, kw_only=True, repr=False)
    """A model's factor on the variance of the observations, for what this form leaves out."""

    _shared: ClassVar[bool] = False  # whether the first sampled path stands in for all

    def __post_init__(self) -> None:
        require_count("The covariance's refresh", self.refresh)

    def _span(self, dt: float) -> int:
        """The most steps of this length from one refresh to the next."""
        return self.refresh if self._horizon is None else min(self.refresh, int(self._horizon / dt))

    @property
    def _scheme(self) -> str:
        """The kind of transition it needs. See `derive`."""
        return "free"

    @property
    def _dense_sampler(self) -> bool:
        return False

    def _initial(self, prior: Matrix, mean: Tensor) -> Packed:
        return Dense(prior.dense())

    @abstractmethod
    def _advance(self, covariance: Packed, transition: Transition, span: int) -> Refresh:
        """Take in `span` steps with the coefficients of `transition`."""


@storable("dense_covariance")
@dataclass(frozen=True, eq=False)
class DenseCovariance(CovarianceForm):
    """Every entry, for every member. With `refresh=1` this is the exact Kalman filter.

    A longer `refresh` takes that many steps' observations in at once, as if the coefficients stood
    still. Backward sampling uses the whole covariance, or with `sampler="per_mode"` its blocks.
    """

    sampler: str = "dense"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("The covariance's sampler", self.sampler, "dense", "per_mode")

    @property
    def _scheme(self) -> str:
        return "dense" if self.refresh == 1 and not self._shared else "free"

    @property
    def _dense_sampler(self) -> bool:
        return self.sampler == "dense"

    def _advance(self, covariance: Packed, transition: Transition, span: int) -> Refresh:
        observation = transition.observation()
        data, gain = riccati.condition(covariance.data, observation * span**0.5)
        conditioned = Dense(data)
        propagator, noise = transition.dynamics(span)
        end = propagate(propagator, conditioned, noise)
        if span == 1:
            return Refresh(conditioned, end, end, gain)
        # Lumping makes a sawtooth of the covariance, and the true one runs through its middle.
        return Refresh(conditioned, Dense(torch.lerp(data, end.data, 0.5)), end)


@storable("shared_covariance")
@dataclass(frozen=True, eq=False)
class SharedCovariance(DenseCovariance):
    """One dense covariance for all sampled paths, which follows the first of them."""

    _shared: ClassVar[bool] = True


@storable("per_mode_covariance")
@dataclass(frozen=True, eq=False)
class PerModeCovariance(CovarianceForm):
    """A small block for each mode, shared by all sampled paths. Its cost is linear in the modes.

    It suits observations that are spread evenly, and gives a spread without spatial structure. By
    itself it ignores the gaps between tracers; the one that `numerics=fast` picks allows for them.
    """

    _shared: ClassVar[bool] = True

    def _initial(self, prior: Matrix, mean: Tensor) -> Packed:
        return prior.packed()

    def _advance(self, covariance: Packed, transition: Transition, span: int) -> Refresh:
        start = covariance.blocks(*transition.layout).data
        propagator, noise = transition.block_dynamics()
        step = riccati.Map(propagator.data, transition.block_information().data, noise.data)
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
    def _scheme(self) -> str:
        return "explicit"

    def _advance(self, covariance: Packed, transition: Transition, span: int) -> Refresh:
        observation, start = transition.observation(), covariance.data
        gain = linalg.product(start[..., : observation.shape[-1]], observation)
        propagator, noise = transition.dynamics(1)
        moved = times_transpose(start, propagator)  # R + R a1^T dt
        end = Dense(moved + moved.mT - start + noise.dense() - linalg.symmetric_product(gain, gain))
        return Refresh(covariance, end, end)


@storable("constant_covariance")
@dataclass(frozen=True, eq=False)
class ConstantCovariance(CovarianceForm):
    """A covariance that never changes. Make one with `ConstantCovariance.of`."""

    refresh: int = 2**30
    _matrix: Packed = field(kw_only=True, repr=False)

    @classmethod
    def of(cls, gaussian: Gaussian) -> "ConstantCovariance":
        """Hold the covariance of `gaussian`."""
        return cls(_matrix=gaussian._matrix.packed())

    def _initial(self, prior: Matrix, mean: Tensor) -> Packed:
        if self._matrix.size != prior.size:
            raise InputError(
                f"The constant covariance is of {self._matrix.size} real variables, but the hidden "
                f"state has {prior.size}."
            )
        return self._matrix.like(mean)

    def _advance(self, covariance: Packed, transition: Transition, span: int) -> Refresh:
        return Refresh(covariance, covariance, covariance)
