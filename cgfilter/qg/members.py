"""The forecast of an ensemble of truncated flows that carry tracers.

Members are real (*batch, member, state), and their tracers (*batch, member, 2 tracers).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.tensors import like, normal, seeded, to_complex
from cgfilter.filters.ensemble.gain import MEMBER
from cgfilter.filters.ensemble.members import Ensemble
from cgfilter.filters.ensemble.observations import legs_of
from cgfilter.filters.ensemble.tracers import Legs
from cgfilter.flows.scales import edge
from cgfilter.flows.tracers import Velocities
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.ensemble_constants import CONSTANTS
from cgfilter.qg.forecast import ForecastErrors, ForecastStep


def shocks(factor: Blocks, members: Tensor, generator: torch.Generator) -> Tensor:
    """Noise for each member that leaves their mean alone, and is the same throughout a batch."""
    noise = normal(members.shape[-2:], members, generator)
    return factor.apply(noise - noise.mean(0))


def top_layer(model: LinearEigenmodeLSM, state: Tensor) -> Tensor:
    """Of a real state, as complex coefficients (..., mode)."""
    return to_complex(state[..., : 2 * len(model.modes)])


class ModelTables(NamedTuple):
    """A `model`, with its constants for tensors of one kind."""

    model: LinearEigenmodeLSM
    velocities: Velocities
    climate: Blocks
    """A lower triangular factor of E[psi psi^H]."""
    unresolved: Tensor
    """The variance that the unresolved modes add to each value of the fixed instruments."""

    @classmethod
    def of(cls, model: LinearEigenmodeLSM, other: Tensor) -> "ModelTables":
        """For tensors like `other`."""
        modes, climate = model.modes, model.host_climate()
        # The smallest resolved modes, made stronger, stand for those beyond them.
        beyond = CONSTANTS.beyond_edge * edge(modes) * climate[:, 0, 0].real
        unresolved = [
            (one.information(modes).to(beyond) @ beyond).expand(one.size or 0)
            for one in model.network.fixed.instruments
        ]
        return cls(
            model,
            Velocities(model.tracers, modes, other),
            Blocks(like(Blocks(climate).root().data, other)),
            like(torch.cat([beyond[:0], *unresolved]), other),
        )

    def velocity(self, positions: Tensor, state: Tensor) -> Tensor:
        """That of tracers at these `positions` in a real `state`, laid out like them."""
        return self.velocities.at(positions)(top_layer(self.model, state))


def unresolved_share(model: LinearEigenmodeLSM, errors: ForecastErrors, legs: Legs) -> Tensor:
    """How much of the guessed effect of the unresolved modes there is, (*batch, 1).

    They both stir the flow and scatter the tracers. Tracers that scatter far less than was guessed
    show that there is little of either, if they feel all the modes.
    """
    usual = CONSTANTS.usual_diffusion * errors.diffusion
    if not usual or model.tracers.convention == "paper":
        return torch.ones_like(legs.diffusion)
    return (legs.diffusion / usual).clamp(CONSTANTS.least_model_noise, 1)


@dataclass(frozen=True, eq=False)
class FlowForecast:
    """QG's form of `MemberForecast`: the members and their tracers by the midpoint rule.

    Args:
        tables: Of the model.
        step: The flow's equations over the whole interval.
        noise: A factor on the variance of the model noise, (*batch, 1).
        seed: Of that noise.
    """

    tables: ModelTables
    step: ForecastStep
    noise: Tensor
    seed: tuple[int, int]

    def __call__(self, ensemble: Ensemble) -> Ensemble:
        """The ensemble at the end of the interval."""
        step, velocity_at = self.step, self.tables.velocity
        legs = legs_of(ensemble)
        members, carried = ensemble.members, legs.carried
        generator = seeded(members, *self.seed)
        amplitude = (self.noise[..., None] / step.substeps).sqrt()  # each substep adds its share
        # The last velocity is good enough to find the next midpoint, and at first the mean's is.
        velocity = velocity_at(
            carried.mean(MEMBER, keepdim=True), members.mean(MEMBER, keepdim=True)
        )
        for _ in range(step.substeps):
            middle, members = step.substep(members)
            half_way = carried.add(velocity, alpha=step.length / 2)
            velocity = velocity_at(half_way, middle)
            carried = carried.add(velocity, alpha=step.length)
            members = members.addcmul(shocks(step.shock, members, generator), amplitude)
        return replace(ensemble, members=members, legs=replace(legs, carried=carried))
