"""A problem of any size. None is fitted: a step costs the same for any flow of this speed."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch

import cgfilter as cg
from cgfilter.experiments.problems.twin import paper_flow

DT = 0.002


@dataclass(frozen=True)
class Problem:
    """The paper's flow with a made-up red spectrum."""

    radius: int = 16
    members: int = 16
    tracers: int = 256
    device: str = "cpu"

    @cached_property
    def modes(self) -> cg.Modes:
        return cg.Modes(self.radius)

    @cached_property
    def resolved(self) -> cg.Modes:
        """The true flow's modes: 128 a side."""
        return cg.Modes(63, square=True)

    @cached_property
    def flow(self) -> cg.QGFlow:
        return paper_flow()

    @cached_property
    def linear(self) -> cg.LinearEigenmodeLSM:
        k = self.modes.k_squared.sqrt()[:, None].expand(-1, 2)
        gamma, variance = 1 + k, 0.01 / (1 + (k / 4) ** 6)
        parameters = (gamma, 0 * k, 0 * k, (2 * gamma * variance).sqrt())
        vectors = self.flow.eigenmodes(self.modes)[1]
        return cg.LinearEigenmodeLSM(
            self.modes, vectors, *parameters, tracers=cg.Tracers(convention="paper")
        )

    @cached_property
    def nonlinear(self) -> cg.QGConditionalGaussian:
        return cg.QGConditionalGaussian(self.flow, self.modes, 0.013, 0.011)

    @cached_property
    def prior(self) -> cg.Gaussian:
        """Of both layers, in single precision."""
        variance = self.linear.stationary().variance.to(self.device, torch.float32)
        return cg.Gaussian.diagonal(0j * variance, variance)

    @cached_property
    def lower_prior(self) -> cg.Gaussian:
        variance = self.prior.variance[len(self.modes) :]
        return cg.Gaussian.diagonal(0j * variance, variance)

    def twin(self, steps: int) -> tuple[cg.Observations, torch.Tensor]:
        """Tracers in a flow of the linear model, and that flow."""
        generator = torch.Generator().manual_seed(0)
        start = (2 * torch.rand(2 * self.tracers, generator=generator) - 1) * math.pi
        times = torch.arange(steps + 1, dtype=torch.float64) * DT
        psi = self.prior.sample(1, generator)[0]
        return self.linear.simulate(start.to(self.device), psi, times, generator)

    def upper_layer(self, steps: int) -> cg.Observations:
        """A path of the upper layer."""
        observations, psi = self.twin(steps)
        return cg.Observations(observations.times, psi[:, : len(self.modes)])
