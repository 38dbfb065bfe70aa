"""The paper's equations as printed, in NumPy complex128 on the whole plane of wavenumbers.

It is the yardstick for speed, so it is written fairly: every loop is vectorised, index tables are
made once, a diagonal matrix is a vector, and no product is computed twice.
"""

import numpy as np
import torch
from numpy.typing import NDArray

import cgfilter as cg

Array = NDArray[np.complex128]


def whole_plane(half: torch.Tensor) -> Array:
    """Values (..., mode) on the half plane, followed by those at -k."""
    values = half.numpy(force=True).astype(np.complex128)
    return np.concatenate([values, values.conj()], -1)


def wavenumbers(modes: cg.Modes) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """kx and ky in the order of `whole_plane`."""
    kx, ky = modes.kx.numpy(), modes.ky.numpy()
    return np.concatenate([kx, -kx]), np.concatenate([ky, -ky])


class FirstStep:
    """The filter of the eigenmodes given the paper's tracers. Its state is (eigenmode * mode,)."""

    def __init__(self, model: cg.LinearEigenmodeLSM, dt: float) -> None:
        self.kx, self.ky = wavenumbers(model.modes)
        self.dt, self.noise = dt, float(model.tracers.noise)
        self.top = whole_plane(model.eigenvectors[:, 0].T)
        self.rate = whole_plane((1j * model.omega - model.gamma).T).ravel()
        self.forcing = whole_plane(model.forcing.T).ravel()
        self.diffusion = np.diag(whole_plane(model.sigma.T).ravel() ** 2)

    def step(self, mean: Array, cov: Array, before: Array, after: Array) -> tuple[Array, Array]:
        """One Euler step between two sets of positions, (tracer, 2)."""
        waves = np.exp(1j * (before[:, :1] * self.kx + before[:, 1:] * self.ky))
        velocities = np.concatenate([waves * (1j * self.ky), waves * (-1j * self.kx)])
        A = np.concatenate([velocities * top for top in self.top], 1)
        moved = ((after - before + np.pi) % (2 * np.pi) - np.pi).T.ravel()
        RA = cov @ A.conj().T
        gain, a = RA / self.noise**2, self.rate
        mean = mean + (self.forcing + a * mean) * self.dt + gain @ (moved - A @ mean * self.dt)
        change = (a[:, None] + a.conj()) * cov + self.diffusion - gain @ RA.conj().T
        return mean, cov + change * self.dt


class SecondStep:
    """The filter of the lower layer given one path of the upper (appendix C)."""

    def __init__(self, model: cg.QGConditionalGaussian, dt: float) -> None:
        self.flow, self.dt = model.flow, dt
        self.kx, self.ky = kx, ky = wavenumbers(model.modes)
        self.bottom = whole_plane(model.flow.topography.on(model.modes))
        self.precision = 1 / whole_plane(model.sigma1) ** 2
        self.diffusion = np.diag(whole_plane(model.sigma2) ** 2)
        reach = 2 * model.modes.radius
        place = np.full((2 * reach + 1, 2 * reach + 1), len(kx))
        place[kx + reach, ky + reach] = np.arange(len(kx))
        self.difference = place[kx[:, None] - kx + reach, ky[:, None] - ky + reach]
        self.cross = kx * ky[:, None] - ky * kx[:, None]  # the determinant of m and k - m
        self.over_bottom = self.convolution(self.bottom)

    def convolution(self, field: Array) -> Array:
        """The determinant times field[k - m], with k by row and m by column."""
        return self.cross * np.append(field, 0)[self.difference]

    def coefficients(self, psi: Array) -> tuple[Array, Array, Array, Array]:
        """A0, A1, a0 and a1."""
        flow, h, ikx, k2 = self.flow, self.bottom, 1j * self.kx, self.kx**2.0 + self.ky**2
        beta, U, drag, F = flow.beta, flow.shear, flow.drag, flow.kd**2 / 2
        nu, K = flow.hyperviscosity * k2**4, k2 + F
        C = 1 / (k2 * (k2 + 2 * F))
        advection = self.convolution(psi)
        own = advection @ (K * psi)
        A0 = ikx * ((K * beta - k2**2 * U) * psi - F * U * h) - nu * (psi / C - F * h) - K * own
        a0 = ikx * ((F * beta - 2 * F * k2 * U) * psi - K * U * h) + nu * K * h - F * own
        A1 = np.diag(ikx * (F * beta + 2 * F * k2 * U) - drag * F * k2)
        A1 += F * (k2[:, None] * advection - self.over_bottom)
        a1 = np.diag(ikx * (K * beta + k2**2 * U) - drag * K * k2 - nu / C)
        a1 -= F * k2[:, None] * advection + K[:, None] * self.over_bottom
        return C * A0, C[:, None] * A1, C * a0, C[:, None] * a1

    def step(self, mean: Array, cov: Array, before: Array, after: Array) -> tuple[Array, Array]:
        """One Euler step between two values of the upper layer."""
        A0, A1, a0, a1 = self.coefficients(before)
        RA, aR = cov @ A1.conj().T, a1 @ cov
        gain, surprise = RA * self.precision, after - before - (A0 + A1 @ mean) * self.dt
        mean = mean + (a0 + a1 @ mean) * self.dt + gain @ surprise
        return mean, cov + (aR + aR.conj().T + self.diffusion - gain @ RA.conj().T) * self.dt
