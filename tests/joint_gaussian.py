"""A small test system, and its posterior by brute force.

Given the observed path, every increment and hidden state is an affine function of the initial
state and the noises. Their joint Gaussian is written out whole, in NumPy, from the discrete model
that docs/method.md states. No recursion and no code of the package is used.
"""

from itertools import pairwise

import numpy as np
import torch
from scipy import integrate, linalg, stats

import cgfilter as cg

OBSERVED, HIDDEN = 3, 2


def pairs(z):
    return np.stack([z.real, z.imag], -1).reshape(*z.shape[:-1], -1) if np.iscomplexobj(z) else z


class System(cg.ConditionalGaussianModel):
    """Nonlinear in u1[0] and in time, with conjugates if complex. u1[1:] may go missing."""

    def __init__(self, dtype, noise, seed=0):
        generator = torch.Generator().manual_seed(seed)
        shapes = [(OBSERVED, HIDDEN)] * 2 + [(HIDDEN, HIDDEN)] * 3 + [(OBSERVED, 4), (HIDDEN, 4)]
        drawn = [torch.randn(shape, dtype=dtype, generator=generator) for shape in shapes]
        self.A, self.B, self.a, self.b, self.S2, self.S1, self.S21 = drawn
        self.noise = noise

    def observed_drift(self, u1, u2, t):
        return u1[..., :1].sin() + u2 @ self.A.T * u1[..., :1].cos() + u2.conj() @ self.B.T * t

    def hidden_drift(self, u1, u2, t):
        turning = u2 @ self.a.T * (1 + u1[..., :1].abs()) + 0.5 * u2.conj() @ self.b.T
        return turning - 2 * u2 + u1[..., :1] ** 2 + t.cos()

    def observed_noise(self, u1, t):
        if self.noise == "diagonal":
            return 0.4 + 0.3 * u1[..., :1].abs().tanh() * torch.arange(OBSERVED, device=u1.device)
        return cg.FullNoise(self.S1 * (0.5 + u1[..., :1, None].abs().tanh()))

    def hidden_noise(self, u1, t):
        return 0.7 + t if self.noise == "diagonal" else cg.FullNoise(self.S2)

    def shared_noise(self, u1, t):
        return cg.FullNoise(self.S21) if self.noise == "shared" else None


def _affine(drift, u1, t):
    """The offset and the real matrix of a drift."""
    units = np.eye(HIDDEN)
    if u1.is_complex():
        units = np.stack([units, 1j * units], 1).reshape(-1, HIDDEN)
    values = np.array(
        [pairs(drift(u1, torch.tensor(u).to(u1.dtype), t).numpy()) for u in [0 * units[0], *units]]
    )
    return values[0], (values[1:] - values[0]).T


def _factor(noise, size, is_complex):
    full = isinstance(noise, cg.FullNoise)
    matrix = noise.matrix.numpy() if full else np.diag(np.broadcast_to(noise.numpy(), size))
    if not is_complex:
        return matrix
    return (np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])) / np.sqrt(2)


class Joint:
    def __init__(self, model, observations, prior):
        times, path = observations.times, observations.values
        is_complex = path.is_complex()
        n, m = (size * (1 + is_complex) for size in (HIDDEN, OBSERVED))
        steps = len(times) - 1
        noises = [prior.covariance.numpy()]
        state = (pairs(prior.mean.numpy()), np.eye(n, n + steps * (m + n)))
        self.states, increments = [state], []
        for k in range(steps):
            u1, t, dt = path[k].nan_to_num(1.0), times[k], float(times[k + 1] - times[k])
            A0, A1 = _affine(model.observed_drift, u1, t)
            a0, a1 = _affine(model.hidden_drift, u1, t)
            S1 = _factor(model.observed_noise(u1, t), OBSERVED, is_complex)
            S2 = _factor(model.hidden_noise(u1, t), HIDDEN, is_complex)
            shared = model.shared_noise(u1, t)
            S21 = (
                np.zeros((n, S1.shape[1]))
                if shared is None
                else _factor(shared, HIDDEN, is_complex)
            )
            sources = np.block([[S1, np.zeros((m, S2.shape[1]))], [S21, S2]])
            drift = np.block([[np.zeros((m, m)), A1], [np.zeros((n, m)), a1]])

            def integrand(s, drift=drift, sources=sources):
                E = linalg.expm(drift * s)
                return np.stack([E, E @ sources @ sources.T @ E.T])

            Phi, Q = integrate.quad_vec(integrand, 0, dt, epsabs=1e-14, epsrel=1e-14)[0]
            F, f = linalg.expm(drift * dt)[:, m:], Phi @ np.concatenate([A0, a0])
            noises.append(Q)
            own = np.eye(m + n, n + steps * (m + n), n + k * (m + n))
            mean, loading = F @ state[0] + f, F @ state[1] + own
            increments.append((mean[:m], loading[:m]))
            state = (mean[m:], loading[m:])
            self.states.append(state)
        self.noise = linalg.block_diag(*noises)
        # What is seen is the sum of the increments between two sightings of a variable.
        there = np.isfinite(path.numpy()).repeat(1 + is_complex, 1)
        values, seen = pairs(path.numpy()), []
        for row in range(m):
            for start, stop in pairwise(np.flatnonzero(there[:, row])):
                sums = (sum(step[part][row] for step in increments[start:stop]) for part in (0, 1))
                seen.append((*sums, values[stop, row] - values[start, row], stop - 1))
        self.expected, self.loading, self.seen, self.step_of = map(
            np.array, zip(*seen, strict=True)
        )

    def given(self, steps, *times):
        """The mean and covariance of the states at `times`, given the first `steps` increments."""
        rows = self.step_of < steps
        mean, loading = (np.concatenate([self.states[k][part] for k in times]) for part in (0, 1))
        seen = self.loading[rows]
        cross = loading @ self.noise @ seen.T
        gain = cross @ np.linalg.inv(seen @ self.noise @ seen.T)
        covariance = loading @ self.noise @ loading.T - gain @ cross.T
        return mean + gain @ (self.seen - self.expected)[rows], covariance

    def log_likelihood(self):
        law = stats.multivariate_normal(self.expected, self.loading @ self.noise @ self.loading.T)
        return law.logpdf(self.seen)


def case(dtype, noise, gaps=False, seed=0):
    """A model, a record with uneven steps, and a prior."""
    generator = torch.Generator().manual_seed(seed)
    times = (0.02 + 0.1 * torch.rand(8, generator=generator, dtype=torch.float64)).cumsum(0)
    values = 0.3 * torch.randn(8, OBSERVED, generator=generator, dtype=dtype).cumsum(0)
    if gaps:
        values[0, 2] = values[2:4, 1] = values[5, 1] = values[6:, 2] = torch.nan
    size = HIDDEN * (1 + dtype.is_complex)
    root = torch.randn(size, size, generator=generator, dtype=torch.float64)
    prior = cg.Gaussian(torch.randn(HIDDEN, generator=generator, dtype=dtype), root @ root.T)
    return System(dtype, noise, seed), cg.Observations(times, values), prior
