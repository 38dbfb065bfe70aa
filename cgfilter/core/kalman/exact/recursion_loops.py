"""The recursions of `recursion.py` and the filter's adjoint, compiled. The equations are there."""

import math

import numpy as np

from cgfilter.core.linalg.compiled import (
    compiled,
    covariance_of,
    factor_,
    inlined,
    lower_factor,
    mirror_,
    noisy_gram,
    product,
    times_lower_,
)

_FEW_OBSERVED = 8  # variables, up to which `_condition_` is faster than a product of the roots


@compiled
def filter_loop(
    change: np.ndarray,
    noise: np.ndarray,
    seen: np.ndarray,
    first_mean: np.ndarray,
    first_covariance: np.ndarray,
    first_root: np.ndarray,
    reversible: bool,
) -> tuple[np.ndarray, ...]:
    """The fields of `Filtered`, then those of `Reversal`.

    Unless it is `reversible`, only the last root is kept and the reversal has no steps.
    """
    steps, batch, observed = seen.shape
    size = first_mean.shape[1]
    joint = observed + size
    kept = steps if reversible else 0
    means = np.empty((steps + 1, batch, size))
    covariances = np.empty((steps + 1, batch, size, size))
    roots = np.zeros((kept + 1, batch, size, size))
    log_densities = np.empty((steps, batch))
    innovations = np.empty((steps, batch, observed))
    responses = np.empty((steps, batch, joint, observed))
    offsets = np.empty((kept, batch, size))
    gains = np.empty((kept, batch, size, size))
    residual_roots = np.empty((kept, batch, size, size))

    rows = joint + size if reversible else joint
    loading, factor = np.zeros((rows, size)), np.zeros((rows, rows))
    root, expected, scratch = np.zeros((size, size)), np.empty(joint), np.empty(rows)
    for i in range(joint, rows):
        loading[i, i - joint] = 1.0
    for b in range(batch):
        for i in range(size):
            means[0, b, i] = first_mean[b, i]
            for j in range(size):
                root[i, j] = roots[0, b, i, j] = first_root[b, i, j]
                covariances[0, b, i, j] = first_covariance[b, i, j]
        for t in range(steps):
            _forecast(change[t, b], means[t, b], loading, expected)
            times_lower_(loading, root, joint)
            noisy_gram(loading, noise[t, b], factor)
            for i in range(size):
                for j in range(i + 1):
                    covariances[t + 1, b, i, j] = factor[observed + i, observed + j]
            safe = factor_(loading, noise[t, b], factor, scratch)

            log_density = 0.0
            for i in range(observed):
                residual = seen[t, b, i] - expected[i]
                for j in range(i):
                    residual -= factor[i, j] * innovations[t, b, j]
                innovations[t, b, i] = residual / factor[i, i]
                log_density -= innovations[t, b, i] ** 2 / 2 + math.log(factor[i, i])
            log_densities[t, b] = log_density
            for i in range(joint):
                for j in range(observed):
                    responses[t, b, i, j] = factor[i, j]

            for i in range(size):
                mean = expected[observed + i]
                for j in range(observed):
                    mean += factor[observed + i, j] * innovations[t, b, j]
                means[t + 1, b, i] = mean
                for j in range(i + 1):
                    root[i, j] = factor[observed + i, observed + j]
            if safe and observed <= _FEW_OBSERVED:
                _condition_(covariances[t + 1, b], responses[t, b, observed:])
            else:
                covariance_of(root, covariances[t + 1, b])

            for i in range(rows - joint):
                offset = 0.0
                for j in range(observed):
                    offset += factor[joint + i, j] * innovations[t, b, j]
                offsets[t, b, i] = offset
                for j in range(size):
                    gains[t, b, i, j] = factor[joint + i, observed + j]
                    residual_roots[t, b, i, j] = factor[joint + i, joint + j]
                    roots[t + 1, b, i, j] = root[i, j]
        for i in range(size):
            for j in range(i + 1):
                roots[kept, b, i, j] = root[i, j]
    filtered = (means, covariances, log_densities, roots, innovations, responses)
    return (*filtered, offsets, gains, residual_roots)


@inlined
def _condition_(covariance: np.ndarray, K: np.ndarray) -> None:
    """From the forecast's lower triangle to all of L' L'^T, by taking K K^T off."""
    for k in range(K.shape[1]):
        for i in range(len(K)):
            for j in range(i + 1):
                covariance[i, j] -= K[i, k] * K[j, k]
    mirror_(covariance)


@inlined
def _forecast(
    change: np.ndarray, mean: np.ndarray, propagator: np.ndarray, expected: np.ndarray
) -> None:
    """P, and the mean P m + c of (y, x')."""
    joint, size = len(change), len(mean)
    for i in range(joint):
        total = change[i, size]
        for j in range(size):
            propagator[i, j] = change[i, j]
            total += change[i, j] * mean[j]
        expected[i] = total
    for j in range(size):
        propagator[joint - size + j, j] += 1.0
        expected[joint - size + j] += mean[j]


@compiled
def filter_adjoint(
    change: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    innovations: np.ndarray,
    responses: np.ndarray,
    by_means: np.ndarray,
    by_covariances: np.ndarray,
    by_log_densities: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The gradients by the change, the noise, y, and the first mean and covariance.

    It goes by covariances, since a singular one has a derivative and its root has none. Let (y, x')
    have the moments mu and J, let S be the block of y in J, and let

        U = (-J_xy S^-1, I),    e = (S^-1 (y - mu_y), 0),    so that    R' = U J U^T.

    From the gradients a by m', A by R' and g by the log-density, those by mu and J are

        U^T a + g e    and    U^T A U + sym(U^T a e^T) + g (e e^T - S^-1) / 2.
    """
    steps, batch, observed = innovations.shape
    size = means.shape[2]
    joint = observed + size
    by_change, by_noise = np.empty(change.shape), np.empty((steps, batch, joint, joint))
    by_seen = np.empty(innovations.shape)
    by_mean, by_covariance = np.zeros((batch, size)), np.zeros((batch, size, size))

    propagator, transposed = np.empty((joint, size)), np.empty((size, joint))
    cross, weighted = np.empty((joint, size)), np.empty((joint, size))
    inverse, gain = np.zeros((observed, observed)), np.empty((size, observed))
    by_expected, e = np.empty(joint), np.empty(observed)
    for b in range(batch):
        a, A = by_mean[b], by_covariance[b]
        _add_direct(a, A, by_means[steps, b], by_covariances[steps, b])
        for t in range(steps - 1, -1, -1):
            _forecast(change[t, b], means[t, b], propagator, by_expected)
            for i in range(joint):
                for j in range(size):
                    transposed[j, i] = propagator[i, j]
            _solve(responses[t, b], innovations[t, b], inverse, gain, e)
            by_joint = by_noise[t, b]
            _by_forecast(inverse, gain, e, a, A, by_log_densities[t, b], by_expected, by_joint)

            # mu = P m + c and J = P R P^T + N
            for i in range(observed):
                by_seen[t, b, i] = -by_expected[i]
            product(propagator, covariances[t, b], cross, joint, size, size)
            product(by_joint, cross, weighted, joint, joint, size)
            for i in range(joint):
                for j in range(size):
                    by_change[t, b, i, j] = by_expected[i] * means[t, b, j] + 2 * weighted[i, j]
                by_change[t, b, i, size] = by_expected[i]
            product(by_joint, propagator, weighted, joint, joint, size)
            product(transposed, weighted, A, size, joint, size)
            for j in range(size):
                a[j] = 0.0
                for i in range(joint):
                    a[j] += transposed[j, i] * by_expected[i]
            _add_direct(a, A, by_means[t, b], by_covariances[t, b])
    return by_change, by_noise, by_seen, by_mean, by_covariance


@inlined
def _add_direct(
    a: np.ndarray, A: np.ndarray, by_mean: np.ndarray, by_covariance: np.ndarray
) -> None:
    """Add the gradients by one time's own moments, and keep A symmetric."""
    for i in range(len(a)):
        a[i] += by_mean[i]
        for j in range(i + 1):
            A[i, j] = A[j, i] = (A[i, j] + A[j, i] + by_covariance[i, j] + by_covariance[j, i]) / 2


@inlined
def _solve(
    response: np.ndarray,
    innovation: np.ndarray,
    inverse: np.ndarray,
    gain: np.ndarray,
    e: np.ndarray,
) -> None:
    """The `inverse` of S's lower root, the `gain` J_xy S^-1, and `e`."""
    size, observed = gain.shape
    for i in range(observed):
        for j in range(i + 1):
            total = 1.0 if i == j else 0.0
            for k in range(j, i):
                total -= response[i, k] * inverse[k, j]
            inverse[i, j] = total / response[i, i]
    for j in range(observed):
        e[j] = 0.0
        for k in range(j, observed):
            e[j] += inverse[k, j] * innovation[k]
    product(response[observed:], inverse, gain, size, observed, observed)


@inlined
def _by_forecast(
    inverse: np.ndarray,
    gain: np.ndarray,
    e: np.ndarray,
    a: np.ndarray,
    A: np.ndarray,
    g: float,
    by_expected: np.ndarray,
    by_joint: np.ndarray,
) -> None:
    """The gradients by mu and J, as in `filter_adjoint`."""
    size, observed = gain.shape
    for j in range(observed):
        by_expected[j] = 0.0
        for k in range(size):
            by_expected[j] -= gain[k, j] * a[k]
    for i in range(size):
        by_expected[observed + i] = a[i]
        for j in range(size):
            by_joint[observed + i, observed + j] = A[i, j]
        for j in range(observed):
            total = 0.0
            for k in range(size):
                total -= A[i, k] * gain[k, j]
            by_joint[observed + i, j] = total
    for i in range(observed):
        for j in range(i + 1):
            total = (by_expected[i] * e[j] + e[i] * by_expected[j] + g * e[i] * e[j]) / 2
            for k in range(size):
                total -= gain[k, i] * by_joint[observed + k, j]
            for k in range(i, observed):
                total -= g * inverse[k, i] * inverse[k, j] / 2
            by_joint[i, j] = by_joint[j, i] = total
    for j in range(observed):
        by_expected[j] += g * e[j]
        for i in range(size):
            by_joint[observed + i, j] += a[i] * e[j] / 2
            by_joint[j, observed + i] = by_joint[observed + i, j]


@compiled
def smoother_loop(
    offsets: np.ndarray,
    gains: np.ndarray,
    residual_roots: np.ndarray,
    means: np.ndarray,
    roots: np.ndarray,
    last_mean: np.ndarray,
    last_root: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The smoothed mean and covariance at each step's start, then the law of the first z."""
    steps, batch, size = offsets.shape
    smoothed, covariances = np.empty(offsets.shape), np.empty(gains.shape)
    z_means, z_roots = last_mean.copy(), last_root.copy()
    loading = np.empty((size, size))
    earlier, scratch = np.empty(size), np.empty(size)
    joined, no_noise = np.empty((size, 2 * size)), np.empty((0, 0))
    for b in range(batch):
        z_mean, z_root = z_means[b], z_roots[b]
        for t in range(steps - 1, -1, -1):
            for i in range(size):
                earlier[i] = offsets[t, b, i]
                for j in range(size):
                    earlier[i] += gains[t, b, i, j] * z_mean[j]
                    joined[i, j] = gains[t, b, i, j]
                    joined[i, size + j] = residual_roots[t, b, i, j]
            times_lower_(joined, z_root, size)
            lower_factor(joined, no_noise, z_root, scratch)
            for i in range(size):
                z_mean[i] = earlier[i]
                smoothed[t, b, i] = means[t, b, i]
                for j in range(size):
                    smoothed[t, b, i] += roots[t, b, i, j] * earlier[j]
                    loading[i, j] = roots[t, b, i, j]
            times_lower_(loading, z_root, size)
            covariance_of(loading, covariances[t, b])
    return smoothed, covariances, z_means, z_roots


@compiled
def path_loop(gains: np.ndarray, shocks: np.ndarray, last: np.ndarray) -> np.ndarray:
    """z = G z' + shock at each step's start, for columns z' (batch, size, count) at the end."""
    steps, batch, size, count = shocks.shape
    paths = np.empty(shocks.shape)
    for b in range(batch):
        for t in range(steps - 1, -1, -1):
            later = last[b] if t == steps - 1 else paths[t + 1, b]
            product(gains[t, b], later, paths[t, b], size, size, count)
            for i in range(size):
                for j in range(count):
                    paths[t, b, i, j] += shocks[t, b, i, j]
    return paths
