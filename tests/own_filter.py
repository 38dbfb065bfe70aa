"""A filter written as a user would: outside the package, from public names."""

import torch

import cgfilter as cg


class EnKF(cg.Filter):
    """The stochastic ensemble Kalman filter. Its belief is the members and a seed."""

    tunable = ("stretch",)

    def __init__(self, model, size=200, stretch=1.0):
        self.model, self.size, self.stretch = model, size, stretch

    def initialise(self, time, observation, prior, generator):
        generator = generator or torch.Generator().manual_seed(0)
        seed = int(torch.randint(2**31, (), generator=generator))
        return prior.sample(self.size, generator), seed

    def assimilate(self, belief, step):
        members, seed = belief
        generator, x = step.generator(seed), cg.to_real(members)
        system = self.model.discretise(step, members[0])  # y = H x + e, x' = F x + f + w

        def noise(like):
            return torch.randn(like.shape, generator=generator, dtype=like.dtype)

        misfit = system.residual(x)  # y - H x
        dx, dy = x - x.mean(0), misfit.mean(0) - misfit
        spread = dy.T @ dy + (self.size - 1) * torch.eye(dy.shape[1])
        x = x + (misfit + noise(misfit)) @ torch.linalg.solve(spread, dy.T @ dx)
        x = system.advance(x) + self.stretch * system.noise().colour(noise(x))
        return cg.from_real(x, members.is_complex()), seed

    def distribution(self, belief):
        members = belief[0]
        return cg.Gaussian(members.mean(0), torch.atleast_2d(cg.to_real(members).T.cov()))
