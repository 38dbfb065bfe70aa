"""A two-layer model that is not QG, written as a user would: outside the package.

A noisy gauge integrates each site of the top layer. Each top site grows or decays with the site
below it, which it drains in turn.
"""

import torch

import cgfilter as cg


class Surface(cg.ConditionalGaussianModel):
    """The gauges are observed. Both layers are hidden, and modelled as independent and linear."""

    def observed_drift(self, u1, u2, t):
        return u2.chunk(2, -1)[0]

    def hidden_drift(self, u1, u2, t):
        top, bottom = u2.chunk(2, -1)
        return torch.cat([1.2 - top, -0.4 - bottom], -1)

    def observed_noise(self, u1, t):
        return 0.01

    def hidden_noise(self, u1, t):
        return 1.1


class Deep(cg.ConditionalGaussianModel):
    """The top layer is observed, and the bottom one hidden."""

    def __init__(self, coupling=1.2):
        self.coupling = coupling

    def observed_drift(self, u1, u2, t):
        return (self.coupling * u2 - 0.8) * u1 + 1

    def hidden_drift(self, u1, u2, t):
        return -0.8 * u2 + 0.3 * (u2.roll(1, -1) - u2) - self.coupling * u1**2 + 1

    def observed_noise(self, u1, t):
        return 0.5

    def hidden_noise(self, u1, t):
        return 2.0
