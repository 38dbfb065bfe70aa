"""The posterior of any conditional Gaussian model by brute force, and a small test system.

Given the observed path, every increment and hidden state is an affine function of independent
standard normal sources. That function is written out whole, in NumPy, from the discrete model that
docs/method.md states, and one QR factorisation conditions the sources on the record. No covariance
is ever subtracted or inverted, so noises may vanish and priors may be singular or wide. No
recursion and no code of the package is used.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
import torch
from scipy import linalg

import cgfilter as cg

OBSERVED, HIDDEN = 3, 2
NODES, WEIGHTS = np.polynomial.legendre.leggauss(7)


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


def _affine(function, like):
    """The offset and the real matrix of an affine function of states like `like`."""
    units = torch.eye(like.shape[-1], dtype=like.dtype)
    if like.is_complex():
        units = torch.stack([units, 1j * units], 1).flatten(0, 1)
    values = pairs(function(torch.cat([0 * units[:1], units])).numpy())
    return values[0], (values[1:] - values[0]).T


def _factor(noise, size, is_complex):
    full = isinstance(noise, cg.FullNoise)
    matrix = noise.matrix.numpy() if full else np.diag(np.broadcast_to(np.asarray(noise), size))
    if not is_complex:
        return matrix
    return (np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])) / np.sqrt(2)


def _square(root):
    """A square matrix with the same root @ root.T."""
    return np.linalg.qr(np.pad(root, [(0, 0), (0, len(root))]).T, mode="r").T


def _solved(drift, sources, dt):
    """exp(drift dt), its integral, and a root of the covariance that the noise adds."""
    return _solved_once(len(drift), drift.tobytes(), sources.tobytes(), dt)


@lru_cache(16)
def _solved_once(size, drift, sources, dt):
    """Gauss-Legendre quadrature over a short part of the step, which is then doubled."""
    drift, sources = (np.frombuffer(data).reshape(size, -1) for data in (drift, sources))
    doublings = int(np.ceil(np.log2(max(2 * np.linalg.norm(drift, 1) * dt, 1))))
    short = dt / 2**doublings
    weights = (WEIGHTS * short / 2)[:, None, None]
    flows = linalg.expm(drift * ((NODES + 1) * short / 2)[:, None, None])
    flow, integral = linalg.expm(drift * short), (weights * flows).sum(0)
    root = _square(np.hstack(np.sqrt(weights) * flows @ sources))
    for _ in range(doublings):
        root = _square(np.hstack([root, flow @ root]))
        flow, integral = flow @ flow, integral + flow @ integral
    return flow, integral, root


def discrete_step(model, u1, u2, t, dt):
    """(du1, u2') = F u2 + f + root @ white, and the matrix that takes (A0, a0) to f."""

    def drifts(u2):
        held = u1.expand(len(u2), -1)
        return torch.cat([model.observed_drift(held, u2, t), model.hidden_drift(held, u2, t)], -1)

    offset, slope = _affine(drifts, u2)
    S1 = _factor(model.observed_noise(u1, t), len(u1), u1.is_complex())
    S2 = _factor(model.hidden_noise(u1, t), len(u2), u1.is_complex())
    m, n, shared = len(S1), len(S2), model.shared_noise(u1, t)
    if model.exact_steps:
        sources = linalg.block_diag(S1, S2)
        if shared is not None:
            sources[m:, : S1.shape[1]] = _factor(shared, len(u2), u1.is_complex())
        flow, integral, root = _solved(np.hstack([np.zeros((m + n, m)), slope]), sources, dt)
        return flow[:, m:], integral @ offset, root, integral
    assert shared is None
    flow, integral, root = _solved(slope[m:], S2, dt)
    integral = linalg.block_diag(dt * np.eye(m), integral)
    root = linalg.block_diag(_square(S1) * np.sqrt(dt), root)
    return np.vstack([slope[:m] * dt, flow]), integral @ offset, root, integral


def _slope_in_u1(model, u1, u2, t):
    def drifts(u1):
        zero = torch.zeros_like(u2).expand(len(u1), -1)
        return torch.cat([model.observed_drift(u1, zero, t), model.hidden_drift(u1, zero, t)], -1)

    return _affine(drifts, u1)[1]


class Joint:
    """Of one record with no batch. If it has an `error`, the drifts must be affine in u1 too.

    Each quantity is a pair (mean, loading), and equals mean + loading @ sources.
    """

    def __init__(self, model, observations, prior):
        times, path, u2 = observations.times, observations.values, prior.mean
        width, noisy = 1 + path.is_complex(), observations.error is not None
        n, m, steps = width * len(u2), width * path.shape[1], len(times) - 1
        values, there = pairs(path.numpy()), path.isfinite().numpy().repeat(width, 1)
        total = n + steps * (m + n) + noisy * values.size
        errors = np.zeros((steps + 1, m, total))
        if noisy:
            deviations = observations.error.numpy().repeat(width, 1) / np.sqrt(width)
            errors.reshape(-1, total)[:, -values.size :] = np.diag(deviations.ravel())
        variances, axes = np.linalg.eigh(prior.covariance.numpy())
        state = (pairs(u2.numpy()), np.zeros((n, total)))
        state[1][:, :n] = (axes * np.sqrt(variances.clip(0)))[:, ::-1]
        true = (values[0], -errors[0])
        self.states, increments = [state], []
        for k in range(steps):
            u1, t, dt = path[k].nan_to_num(1.0), times[k], float(times[k + 1] - times[k])
            F, f, root, integral = discrete_step(model, u1, u2, t, dt)
            mean, loading = F @ state[0] + f, F @ state[1]
            loading[:, n + k * (m + n) : n + (k + 1) * (m + n)] = root
            if noisy:
                slope = integral @ _slope_in_u1(model, u1, u2, t)
                mean += slope @ (true[0] - pairs(u1.numpy()))
                loading += slope @ true[1]
                true = (true[0] + mean[:m], true[1] + loading[:m])
            increments.append((mean[:m], loading[:m] + errors[k + 1] - errors[k]))
            state = (mean[m:], loading[m:])
            self.states.append(state)
        # What is seen is the sum of the increments between two sightings of a variable.
        seen = []
        for row in range(m):
            for start, stop in pairwise(np.flatnonzero(there[:, row])):
                if model.exact_steps or stop == start + 1:
                    between = increments[start:stop]
                    sums = (sum(step[part][row] for step in between) for part in (0, 1))
                    seen.append((*sums, values[stop, row] - values[start, row], stop - 1))
        seen.sort(key=lambda sighting: sighting[-1])
        self.expected, self.loading, self.seen, self.step_of = map(
            np.array, zip(*seen, strict=True)
        )
        # The first columns of the basis span what the first sightings reveal of the sources.
        self._basis, triangle = np.linalg.qr(self.loading.T, mode="complete")
        self._triangle = triangle[: len(seen)]
        residual = self.seen - self.expected
        self._revealed = linalg.solve_triangular(self._triangle, residual, trans="T")

    def root_given(self, steps, *times):
        """Like `given`, with a root of the covariance."""
        known = int((self.step_of < steps).sum())
        mean, loading = (np.concatenate([self.states[k][part] for k in times]) for part in (0, 1))
        turned = loading @ self._basis
        return mean + turned[:, :known] @ self._revealed[:known], turned[:, known:]

    def given(self, steps, *times):
        """The mean and covariance of the states at `times`, given the first `steps` increments."""
        mean, root = self.root_given(steps, *times)
        return mean, root @ root.T

    def log_likelihood(self):
        scales = np.abs(self._triangle.diagonal()) * np.sqrt(2 * np.pi)
        return -0.5 * self._revealed @ self._revealed - np.log(scales).sum()


def assert_law(law, expected, tolerance=1e-6):
    """`law` has the expected mean and covariance, to within `tolerance` posterior deviations."""
    mean, covariance = expected
    # A deviation may be zero, and then rounding is all that can be asked for.
    scale = np.sqrt(covariance.diagonal()) + 1e-4 * (1 + np.abs(mean))
    assert np.abs((pairs(law.mean.numpy()) - mean) / scale).max() < tolerance
    miss = (law.covariance.numpy() - covariance) / np.outer(scale, scale)
    assert np.abs(miss).max() < tolerance
    assert law.variance.min() >= 0


def assert_paths(paths, mean, root):
    """Paths (time, count, hidden) have this law along each of its axes, and stay where it is."""
    drawn = pairs(paths.transpose(0, 1).flatten(1).numpy()) - mean
    axes, deviations, _ = np.linalg.svd(_square(root))
    rounding = 1e-6 + 1e-11 * deviations[0]
    wide, along = deviations > 100 * rounding, drawn @ axes
    assert (np.abs(along) < 7 * deviations + rounding).all()
    white, count = along[:, wide] / deviations[wide], len(drawn)
    eye = np.eye(wide.sum())
    assert (np.abs(white.mean(0)) < 5.5 / np.sqrt(count)).all()
    assert (np.abs(white.T @ white / count - eye) < 6.5 * np.sqrt((1 + eye) / count)).all()
    if wide.any():
        assert abs(np.mean(white**2) - 1) < 5 * np.sqrt(2 / white.size)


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
