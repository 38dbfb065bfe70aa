"""The exact filter's fast paths, on both sides of each size at which the method changes."""

import numpy as np
import pytest
import torch
from helpers import close
from scipy.linalg import expm

from cgfilter.core.kalman.exact.integration import Change, integrate
from cgfilter.core.kalman.exact.recursion import FactoredGaussian, LinearSteps, run_filter


def van_loan(drift, diffusion, dt, observed):
    size = len(drift)
    rates = np.zeros((size + 1, size + 1))
    rates[:size, observed:] = drift
    blocks = expm(dt * np.block([[rates, np.pad(diffusion, (0, 1))], [0 * rates, -rates.T]]))
    moved = blocks[:size, : size + 1]
    change = (moved - np.eye(size, size + 1))[:, observed:]
    return change, blocks[:size, size + 1 :] @ moved.T


@pytest.mark.parametrize("hidden", [1, 24, 25, 40])
@pytest.mark.parametrize("structure", ["dense", "banded", "zero", "constant"])
@pytest.mark.parametrize("noise", ["diagonal", "singular"])
def test_a_step_is_the_matrix_exponential(hidden, structure, noise):
    random = np.random.default_rng(hidden)
    steps, observed = 17, int(random.integers(1, 4))  # one more than the lanes hold
    size = observed + hidden
    drift = random.normal(size=(steps, size, hidden + 1)) / hidden**0.5
    a1, dt = drift[:, observed:, :-1], random.choice([0.01, 0.3 / hidden**0.5], steps)
    if structure == "constant":
        a1[:], dt[:8] = a1[0], dt[0]
    elif structure != "dense":
        a1 *= (np.eye(hidden) + np.eye(hidden, k=1)) * (structure == "banded")
    root = random.normal(size=(size, 2)) if noise == "singular" else np.diag(np.arange(size) % 3.0)
    diffusion = root @ root.T
    stacks = torch.tensor(drift[:, None]), torch.tensor(diffusion).expand(steps, 1, -1, -1)
    found = integrate(Change(*stacks, observed), torch.tensor(dt), 1e-13)
    for n in (0, 7, 8, 16):
        mean, covariance = van_loan(drift[n], diffusion, dt[n], observed)
        close(found.mean[n, 0], mean, 1e-9)
        close(found.covariance[n, 0], covariance, 1e-9)


@pytest.mark.parametrize("observed", [1, 8, 9])
@pytest.mark.parametrize("hidden", [1, 11, 12, 19, 20, 33])
def test_the_filter_is_the_textbooks(observed, hidden, generator):
    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    size, eye = observed + hidden, torch.eye(hidden, dtype=torch.float64)
    roots, seen = normal(4, 1, size, 2 * size), normal(4, 1, observed)
    steps = LinearSteps(normal(4, 1, size, hidden + 1) / size, roots @ roots.mT / size, seen)
    mean, covariance = normal(hidden), eye
    found = run_filter(steps, FactoredGaussian.of(mean[None], covariance[None]))
    for n, (change, noise, y) in enumerate(zip(*(part[:, 0] for part in steps), strict=True)):
        P = change[:, :-1] + torch.nn.functional.pad(eye, (0, 0, observed, 0))
        expected, joint = P @ mean + change[:, -1], P @ covariance @ P.T + noise
        gain = joint[observed:, :observed] @ joint[:observed, :observed].inverse()
        mean = expected[observed:] + gain @ (y - expected[:observed])
        covariance = joint[observed:, observed:] - gain @ joint[:observed, observed:]
        close(found.means[n + 1, 0], mean, 1e-11)
        close(found.covariances[n + 1, 0], covariance, 1e-11)
