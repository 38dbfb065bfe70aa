"""The whole truncated quasi-geostrophic model as a forecast, and a per-mode model of its errors."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.storable import storable
from cgfilter.core.tensors import Tables, like, to_complex, to_real
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.solver import QGTerms


@storable("forecast_errors")
@dataclass(frozen=True, eq=False)
class ForecastErrors:
    """What a truncated forecast gets wrong. `cgfilter.tune` fits it."""

    closure: Tensor
    """(mode, layer, layer + 1): the linear and constant part of what the unresolved modes do."""
    model_noise: Tensor
    """(mode, layer, layer): the rest of that, as a rate of covariance E[w w^H] / dt."""
    decay: Tensor
    """(mode, 2): the rates at which a filter's error is forgotten, for each of its `parts`,"""
    growth: Tensor
    """(mode, layer, layer): and the rate at which its covariance is fed."""
    longest_step: float
    """A longer step is divided into parts."""
    diffusion: float = 0.0
    """The rate at which the unresolved modes add variance to a tracer's coordinate."""
    least_diffusion: float = 0.0
    """What is known of that rate. An ensemble adapts it to the innovations, but not below this."""
    adaptive: bool = False
    """Whether they were made for the adaptive ensemble. Errors suit only the form of the ensemble
    that they were made for, so an `EnsembleFilter` that is given them takes that form."""


def parts(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Split (mode, layer, layer) into what goes with the top layer, and the rest.

    The first projector takes x to (C[:, 0] / C[0, 0]) x[0], its regression on the top layer.

    Returns:
        The two projectors, and the two covariances; each (mode, 2, layer, layer).
    """
    top_variance = covariance[..., :1, :1] + torch.finfo(covariance.dtype).tiny
    regression = covariance[..., :1] / top_variance
    eye = linalg.identity(covariance)
    with_top = regression * eye[:1]
    projectors = torch.stack([with_top, eye - with_top], 1)
    return projectors, linalg.sandwich(projectors, covariance[:, None])


class Forecast:
    """Steps of `flow` on `modes` by the midpoint rule, with an integrating factor."""

    def __init__(self, flow: QGFlow, modes: Modes, errors: ForecastErrors) -> None:
        self.flow, self.modes, self.errors = flow, modes, errors
        self._tables = Tables(not flow.trainable)

    def over(self, dt: float, other: Tensor) -> "ForecastStep":
        """The `Dynamics` of a step, for tensors like `other`."""
        closure = self.errors.closure
        terms = self._tables.get(
            "terms", other, lambda: QGTerms(self.flow, self.modes, other, closure)
        )
        return self._tables.get(dt, other, lambda: ForecastStep(terms, self.errors, dt, other))


class ForecastStep:
    """The mean follows the nonlinear equations, and the covariance the model of their errors."""

    def __init__(self, terms: QGTerms, errors: ForecastErrors, dt: float, other: Tensor) -> None:
        self._terms, self._errors, self._dt = terms, errors, dt
        self.substeps = math.ceil(dt / errors.longest_step)
        self.length = dt / self.substeps
        """Of one substep."""
        self._half = terms.propagator(self.length / 2)
        self._rates = like(errors.decay, other)[..., None, None]

    @cached_property
    def shock(self) -> Blocks:
        """A factor of the model noise of the whole step."""
        return Blocks(self._errors.model_noise * (self._dt / 2)).like(self._rates).root()

    @cached_property
    def _parts(self) -> tuple[Tensor, Tensor]:
        return parts(like(self._errors.growth, self._rates))

    @cached_property
    def _single(self) -> tuple[Blocks, Blocks]:
        return self.dynamics(1)

    def substep(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The states half a substep and a whole one later, from a real (*batch, 2 layer mode).

        With E = exp(L dt / 2), and N for all the terms but L psi,

            middle = E (psi + N(psi) dt / 2),    end = E (E psi + N(middle) dt).
        """
        half, nonlinear, dt = self._half.mix, self._terms.nonlinear, self.length
        layers = self._errors.growth.shape[-1]
        psi = to_complex(state).unflatten(-1, (layers, -1))
        middle = half(psi.add(nonlinear(psi), alpha=dt / 2))
        end = half(half(psi).add(nonlinear(middle), alpha=dt))
        return to_real(middle.flatten(-2)), to_real(end.flatten(-2))

    def advance(self, state: Tensor) -> Tensor:
        """The state at the end of the step."""
        for _ in range(self.substeps):
            state = self.substep(state)[1]
        return state

    def dynamics(self, span: int) -> tuple[Blocks, Blocks]:
        """F and Q of the error over `span` steps, a time T.

        Each of its `parts` is an Ornstein-Uhlenbeck process, and the real parts have half of Q:

            F = sum exp(-decay T) projector,    Q = sum growth (1 - exp(-2 decay T)) / (4 decay).
        """
        projectors, growth = self._parts
        exponent = self._rates * (-span * self._dt)
        propagator = exponent.exp() * projectors
        noise = growth * (torch.expm1(2 * exponent) / (-4 * self._rates))
        return Blocks(propagator.sum(1)), Blocks(noise.sum(1))

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        """F and Q of the error over one step."""
        return self._single
