"""Seeded random models of every structure, with a record of their own and a prior."""

from dataclasses import dataclass, fields
from functools import cache

import numpy as np
import torch
from joint_gaussian import Joint

import cgfilter as cg

STEPS = 8


@dataclass(frozen=True)
class Case:
    seed: int
    hidden: int
    observed: int = 2
    structure: str = "dense"  # or banded, diagonal
    numbers: str = "real"  # or complex
    noise: str = "diagonal"  # or full, shared, some, none
    prior: str = "dense"  # or singular, zero, 1e9, 1e12, partly_wide
    clock: str = "even"  # or uneven, stiff
    matrices: str = "constant"  # or varying
    record: str = "whole"  # or gaps
    step: str = "exact"  # or paper
    error: str = "errorless"  # or error, some_error

    def __str__(self):
        return "-".join(str(getattr(self, field.name)) for field in fields(self))

    @property
    def dtype(self):
        return torch.complex128 if self.numbers == "complex" else torch.float64

    @property
    def tolerance(self):
        """In posterior deviations. A deviation of 1e6 takes six digits from any method."""
        return 1e-4 if self.prior in ("1e9", "1e12", "partly_wide") else 1e-6


CHOICES = {
    "observed": (1, 2, 3, 5),
    "structure": ("dense", "banded", "diagonal"),
    "numbers": ("real", "real", "complex"),
    "noise": ("diagonal", "full", "shared", "some", "none"),
    "prior": ("dense", "dense", "singular", "zero", "1e9", "1e12", "partly_wide"),
    "clock": ("even", "uneven", "stiff"),
    "matrices": ("constant", "varying"),
    "record": ("whole", "gaps"),
    "step": ("exact", "exact", "exact", "paper"),
}


def random_cases(first_seed, sizes, **choices):
    """A case of each size. Every choice is dealt out equally often, in random combinations."""
    random = np.random.default_rng(first_seed)
    dealt = {
        name: random.permutation(np.resize(options, len(sizes))).tolist()
        for name, options in (CHOICES | choices).items()
    }
    cases = []
    for n, hidden in enumerate(sizes):
        own = {name: options[n] for name, options in dealt.items()}
        if own["noise"] == "shared" or ("error" in own and own["record"] == "gaps"):
            own["step"] = "exact"
        if hidden > 32:
            own["numbers"] = "real"
        cases.append(Case(first_seed + n, hidden, **own))
    return cases


class RandomModel(cg.ConditionalGaussianModel):
    """Nonlinear in u1[0] and blind to u1[1:], which may go missing; or, with errors, affine in u1.

    The five `factors` scale the coupling, the hidden matrix, the forcing and the two noises.
    """

    def __init__(self, case, factors=(1.0,) * 5):
        generator = torch.Generator().manual_seed(case.seed)
        m, n = case.observed, case.hidden

        def draw(rows, columns):
            return torch.randn(rows, columns, dtype=case.dtype, generator=generator) / columns**0.5

        reach = {"dense": n, "banded": 1, "diagonal": 0}[case.structure]
        scale = (n / min(n, 2 * reach + 1)) ** 0.5
        self.a, self.b = (scale * draw(n, n).triu(-reach).tril(reach) for _ in range(2))
        fastest = 3 if case.clock == "stiff" else 0.5
        self.a -= torch.logspace(0, fastest, n + 1, dtype=torch.float64)[1:].diag()
        self.A, self.B, self.C, self.c = draw(m, n), draw(m, n), draw(m, m), draw(n, m)
        self.S1 = 0.5 * torch.eye(m, m + 1) + 0.1 * draw(m, m + 1)
        self.S2, self.S21 = draw(n, (n + 1) // 2), draw(n, m + 1)
        self.sigma1 = torch.linspace(0.3, 0.6, m, dtype=torch.float64)
        self.sigma2 = 0.2 + torch.rand(n, dtype=torch.float64, generator=generator)
        if case.noise in ("some", "none"):
            self.sigma2[:: 2 if case.noise == "some" else 1] = 0
        self.case, self.factors, self.exact_steps = case, factors, case.step == "exact"

    def _swing(self, u1, t):
        if self.case.matrices == "constant":
            return 0.3
        phase = 3 * t + (u1[..., :1].real if self.case.error == "errorless" else 0)
        return 0.3 * phase.cos()

    def _forcing(self, matrix, u1, t):
        if self.case.error == "errorless":
            u1 = u1[..., :1].real.sin().to(u1.dtype).expand(u1.shape)
        inputs = u1 + t.cos()
        return 0.5 * self.factors[2] * (inputs + 0.3 * inputs.conj()) @ matrix.T

    def observed_drift(self, u1, u2, t):
        coupling = u2 @ self.A.T + self._swing(u1, t) * (u2.conj() @ self.B.T)
        return self.factors[0] * coupling + self._forcing(self.C, u1, t)

    def hidden_drift(self, u1, u2, t):
        own = u2 @ self.a.T + self._swing(u1, t) * (u2.conj() @ self.b.T)
        return self.factors[1] * own + self._forcing(self.c, u1, t)

    def observed_noise(self, u1, t):
        if self.case.noise in ("full", "shared"):
            return cg.FullNoise(self.factors[3] * self.S1)
        return self.factors[3] * self.sigma1 * (1 + self._swing(u1, t))

    def hidden_noise(self, u1, t):
        if self.case.noise in ("full", "shared"):
            return cg.FullNoise(self.factors[4] * self.S2)
        return self.factors[4] * self.sigma2 * (1 - self._swing(u1, t))

    def shared_noise(self, u1, t):
        return cg.FullNoise(self.S21) if self.case.noise == "shared" else None


def random_prior(case, member=0):
    generator = torch.Generator().manual_seed(case.seed + 1000 * (member + 1))
    mean = torch.randn(case.hidden, dtype=case.dtype, generator=generator)
    size = case.hidden * (1 + case.dtype.is_complex)
    if case.prior == "partly_wide":
        return cg.Gaussian.diagonal(mean, [1.0 if n % 3 else 1e12 for n in range(case.hidden)])
    rank = {"singular": size // 3, "zero": 0}.get(case.prior, 2 * size + 2)
    root = torch.randn(size, rank, dtype=torch.float64, generator=generator) / max(rank, 1) ** 0.5
    width = float(case.prior) if case.prior in ("1e9", "1e12") else 1.0
    return cg.Gaussian(mean, width * (root @ root.T))


def random_record(case, member=0, steps=STEPS):
    """Members of one case share its clock, and differ in their values, gaps and errors."""
    generator = torch.Generator().manual_seed(case.seed)
    lengths = torch.full((steps + 1,), 0.125, dtype=torch.float64)
    if case.clock != "even":
        lengths = 10 ** (-3 * torch.rand(steps + 1, dtype=torch.float64, generator=generator))
    generator.manual_seed(case.seed + 1000 * (member + 1))
    u1 = torch.randn(case.observed, dtype=case.dtype, generator=generator)
    u2, times = random_prior(case, member).mean, lengths.cumsum(0)
    values = RandomModel(case).simulate(u1, u2, times, generator)[0].values.clone()

    def uniform():
        return torch.rand(values.shape, dtype=torch.float64, generator=generator)

    error = None
    if case.error != "errorless":
        error = 0.05 + 0.4 * uniform()
        if case.error == "some_error":
            error[uniform() < 0.4] = error[3] = 0
        values += error * torch.randn(values.shape, dtype=case.dtype, generator=generator)
    if case.record == "gaps":
        missing = uniform() < 0.3
        missing[4] = True
        missing[(slice(None), 0) if error is None else slice(2)] = False
        values[missing] = torch.nan
    return cg.Observations(times, values, error)


@cache
def problem(case):
    """The filter, a record, a prior, and their joint Gaussian."""
    model, observations, prior = RandomModel(case), random_record(case), random_prior(case)
    return cg.OneStepCGDA(model), observations, prior, Joint(model, observations, prior)
