"""An ensemble: what it holds, its first members, and its forecast."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.linalg.composites import LowRank
from cgfilter.core.observations import Step
from cgfilter.core.storable import storable
from cgfilter.core.tensors import from_real, like, normal, to_real
from cgfilter.filters.ensemble.adaptation import Adaptation
from cgfilter.filters.ensemble.gain import MEMBER, centred
from cgfilter.filters.ensemble.model_error import ModelError
from cgfilter.filters.ensemble.noise import uncorrelated_normal
from cgfilter.filters.ensemble.smoother import PastEnsemble
from cgfilter.filters.ensemble.tracers import Legs
from cgfilter.models.layered import Stepper
from cgfilter.models.observing import TracerObserver

_MOST_SUBSTEPS = 10**6
_TIME_ROUNDING = 1e-3  # of a step: times in float32 jitter by that much


@storable("ensemble_members")
@dataclass(frozen=True, eq=False)
class Ensemble:
    """The members that follow one record, or in the QG form each record of a batch."""

    members: Tensor
    """Real or complex, (*batch, member, size)."""
    adaptation: Adaptation = field(default_factory=Adaptation)
    legs: Legs | None = None
    """The tracers that they carry."""
    past: tuple[PastEnsemble, ...] = ()
    """The estimates that a smoother still corrects, oldest first."""


def first_members(prior: Gaussian, mean: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """Members (*batch, member, size) with the prior's mean, and its covariance if they suffice."""
    centre, matrix = to_real(mean), prior.matrix
    sources = matrix.rows.shape[-2] if isinstance(matrix, LowRank) else centre.shape[-1]
    noise = centred(normal((size, sources), centre, generator))
    if size > sources:  # orthogonal columns have exactly the identity as their sample covariance
        noise = torch.linalg.qr(noise).Q * math.sqrt(size - 1)
    if isinstance(matrix, LowRank):  # whose dense form may not fit in memory
        anomalies = noise @ like(matrix.rows, centre)
    else:
        noise = like(noise, prior.mean).view(size, *(1,) * (centre.ndim - 1), -1)
        anomalies = like(matrix.colour(noise), centre).movedim(0, MEMBER)
    return from_real(centre[..., None, :] + anomalies, mean.is_complex())


def with_failures_replaced(ensemble: Ensemble, finite: Tensor) -> Ensemble:
    """With a copy of another member in place of each that is not `finite`, (member,).

    At least half must be. The mixing after the next analysis sets the copies apart.
    """
    survivors, failures = finite.nonzero()[:, 0], (~finite).nonzero()[:, 0]
    source = torch.arange(len(finite), device=finite.device)
    source[failures] = survivors[: len(failures)]
    legs = ensemble.legs and replace(ensemble.legs, carried=ensemble.legs.carried[source])
    past = tuple(replace(one, anomalies=centred(one.anomalies[source])) for one in ensemble.past)
    return replace(ensemble, members=ensemble.members[source], legs=legs, past=past)


@dataclass(frozen=True, eq=False)
class MemberForecast:
    """Takes each member from one observation to the next, and its tracers with it."""

    advance: Stepper
    dt: float | None
    """The longest step of the model, if it has one."""
    model_error: ModelError | None
    tracers: TracerObserver | None

    def __call__(self, record: Ensemble, step: Step, generator: torch.Generator) -> Ensemble:
        """The members at the end of `step`."""
        usual = self.dt or step.dt
        count = max(math.ceil(step.dt / usual - _TIME_ROUNDING), 1)
        if count > _MOST_SUBSTEPS:
            raise InputError(
                f"The gap after t={step.time:g} is {count:,} steps of dt={usual:g}. Check the "
                "units of the times, or start again after it."
            )
        dt = step.dt / count
        members, legs, model_error = record.members, record.legs, self.model_error
        for n in range(count):
            start = step.time + n * dt
            if model_error is None:
                later = self.advance(members, start, dt, generator, uncorrelated_normal)
            else:  # whose residuals hold the model's own noise too
                # The error is scaled by dt / usual below. A noise's variance must follow that
                # factor, and not its square.
                share = math.exp(record.adaptation.model_error) * usual / dt
                error = model_error.draw(members, share, generator)
                later = self.advance(members, start, dt).add(error, alpha=dt / usual)
            if legs is not None and self.tracers is not None:
                # The model sees them inside its domain, but a leg must stay unwrapped.
                inside = self.tracers.confined(legs.carried)
                moved = self.tracers.carried(inside, members, later, dt) - inside
                legs = replace(legs, carried=legs.carried + moved)
            members = later
        return replace(record, members=members, legs=legs)
