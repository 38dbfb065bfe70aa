"""The information that a posterior holds beyond a prior, as their relative entropy."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.errors import InputError
from cgfilter.core.gaussian import Distribution, Gaussian
from cgfilter.core.linalg.composites import Independent, join
from cgfilter.core.posterior import Estimate, Posterior
from cgfilter.core.tensors import cast, like, to_real
from cgfilter.io.resources import require_memory

_CHUNK_ENTRIES = 2**21  # of the covariances that are worked on at one time
_WORKSPACE = 8  # copies of a covariance that the work holds
_ROUNDING = 4  # times the rounding margin by which covariances are kept positive
_SAME_TIME = 1e-3  # steps by which the prior's times may differ from the posterior's


@dataclass(frozen=True, eq=False)
class RelativeEntropy:
    """In nats. Each part is (time, *batch) for a `Posterior`, and (*batch) for one distribution."""

    total: Tensor
    """The sum of the two others."""
    signal: Tensor
    """What the change of the mean tells."""
    dispersion: Tensor
    """What the change of the covariance tells."""


@torch.no_grad()
def relative_entropy(
    posterior: Posterior | Estimate | Distribution,
    prior: Posterior | Estimate | Distribution | Sequence[Gaussian],
) -> RelativeEntropy:
    """The Kullback-Leibler divergence of `posterior` N(m, R) from `prior` N(m0, R0).

        signal     = (m - m0)^T R0^-1 (m - m0) / 2
        dispersion = (tr(R0^-1 R) - n - log det(R0^-1 R)) / 2

    A complex variable counts as two real ones. A mixture stands for the Gaussian with its mean and
    covariance. What a singular prior holds fixed is left out while the posterior agrees, and gives
    infinity otherwise. So does a posterior that is certain of more than the prior, such as that of
    fewer members than variables. Singular means to rounding. The result has no gradient.

    Args:
        posterior: What a filter returned, one `Estimate`, or one distribution of (*batch, hidden).
        prior: One distribution, such as a climatology; a list of Gaussians, one for each layer; or
            a `Posterior` at the same times. Its batch axes broadcast against the posterior's.

    Returns:
        `total`, `signal` and `dispersion`, with a value for every time and member of the batch.
    """
    posterior, prior = _unwrapped("posterior", posterior), _unwrapped("prior", prior)
    _require_alike(posterior, prior)
    mean, prior_mean = _first(posterior).mean, _first(prior).mean
    try:
        batch = torch.broadcast_shapes(mean.shape[:-1], prior_mean.shape[:-1])
    except RuntimeError:
        raise InputError(
            f"The posterior has batch shape {tuple(mean.shape[:-1])}, which does not go with the "
            f"prior's {tuple(prior_mean.shape[:-1])}."
        ) from None
    entries = batch.numel() * to_real(mean).shape[-1] ** 2  # of the covariances at one time
    size = _WORKSPACE * entries * torch.float64.itemsize
    require_memory(size, "the batch, or compare a `part` of the state")

    length = max(1, _CHUNK_ENTRIES // entries)
    chunks = _chunks(posterior, length, len(batch), mean.device)
    priors = map(_WhitenedPrior, _chunks(prior, length, len(batch), mean.device))
    if isinstance(prior, Posterior):
        parts = [one.compare(chunk) for one, chunk in zip(priors, chunks, strict=True)]
    else:
        only = next(priors)
        parts = [only.compare(chunk) for chunk in chunks]
    signal, dispersion = (like(torch.cat(part), mean) for part in zip(*parts, strict=True))
    if not isinstance(posterior, Posterior):
        signal, dispersion = signal[0], dispersion[0]
    return RelativeEntropy(signal + dispersion, signal, dispersion)


def _unwrapped(name: str, given: object) -> Posterior | Distribution:
    if isinstance(given, Posterior | Distribution):
        return given
    if isinstance(given, Estimate):
        return given.distribution
    layers = given if name == "prior" and isinstance(given, Sequence) else ()
    if layers and all(isinstance(layer, Gaussian) for layer in layers):
        matrix = Independent(tuple(layer.matrix for layer in layers))
        return Gaussian(join([layer.mean for layer in layers]), matrix)
    raise InputError(
        f"The {name} must be a Posterior, an Estimate, a Gaussian or a GaussianMixture, not a "
        f"{type(given).__name__}."
    )


def _first(distributions: Posterior | Distribution) -> Distribution:
    if not isinstance(distributions, Posterior):
        return distributions
    try:
        return distributions.at(0)
    except InputError:
        raise InputError(
            "The relative entropy needs whole covariances, and those of this run were too large to "
            "keep. Run with a larger `every`, or with a `callback` that calls "
            "relative_entropy(estimate, prior)."
        ) from None


def _require_alike(posterior: Posterior | Distribution, prior: Posterior | Distribution) -> None:
    ours, theirs = (
        f"{distribution.mean.shape[-1]} {'complex' if distribution.mean.is_complex() else 'real'}"
        for distribution in (posterior, prior)
    )
    if ours != theirs:
        raise InputError(f"The posterior has {ours} variables, but the prior has {theirs}.")
    if not isinstance(prior, Posterior):
        return
    if isinstance(posterior, Posterior) and len(posterior) == len(prior):
        step = float(prior.times.diff().min()) if len(prior) > 1 else 1.0
        if torch.allclose(posterior.times, prior.times, rtol=0, atol=_SAME_TIME * step):
            return
    raise InputError(
        "A prior that is a Posterior must have the times of the posterior. For one of its "
        "distributions pass prior.at(index)."
    )


class _Moments(NamedTuple):
    """Real, in float64, with time as a first axis; and the precision that they were held in."""

    mean: Tensor
    covariance: Tensor
    precision: torch.dtype


def _chunks(
    distributions: Posterior | Distribution, length: int, batch_axes: int, device: torch.device
) -> Iterator[_Moments]:
    """The moments of `length` times at once. One distribution counts as one time."""
    count = len(distributions) if isinstance(distributions, Posterior) else 1
    for start in range(0, count, length):
        if isinstance(distributions, Posterior):
            chosen = [distributions.at(n) for n in range(start, min(start + length, count))]
        else:
            chosen = [distributions]
        mean = to_real(torch.stack([distribution.mean for distribution in chosen]))
        covariance = torch.stack([_covariance(distribution) for distribution in chosen])
        # Missing batch axes go in after time, so that the two sides broadcast.
        padding = (slice(None), *(None,) * (batch_axes + 2 - mean.ndim))
        yield _Moments(
            mean=cast(mean[padding], device, torch.float64),
            covariance=cast(covariance[padding], device, torch.float64),
            precision=mean.dtype,
        )


def _covariance(distribution: Distribution) -> Tensor:
    """That within the components, plus that between them."""
    if isinstance(distribution, Gaussian):
        return distribution.covariance
    offsets = to_real(distribution.components.mean - distribution.mean)
    shares = 1 / len(offsets) if distribution.weights is None else distribution.weights[..., None]
    between = torch.einsum("m...i,m...j->...ij", shares * offsets, offsets)
    return distribution.average(distribution.components.covariance) + between


def _correlation(moments: _Moments) -> tuple[Tensor, Tensor, float]:
    """The covariance free of units, those units, and the eigenvalue that is mere rounding."""
    deviations = linalg.diagonal(moments.covariance).clamp(min=0).sqrt()
    # A variable that is fixed has no unit of its own. Only rounding may then move it.
    largest = deviations.amax(-1, keepdim=True)
    epsilon = torch.finfo(moments.precision).eps
    fallback = torch.where(largest > 0, largest, 1.0) * math.sqrt(epsilon)
    units = torch.where(deviations > 0, deviations, fallback)
    rounding = _ROUNDING * linalg.rounding_margin(units.shape[-1], moments.precision)
    return moments.covariance / units[..., :, None] / units[..., None, :], units, rounding


class _WhitenedPrior:
    """A prior, by the directions in which it is free and those that it holds fixed."""

    def __init__(self, prior: _Moments) -> None:
        correlation, units, self._rounding = _correlation(prior)
        values, vectors = torch.linalg.eigh(correlation)
        self._prior, self._free = prior, values > self._rounding
        values = torch.where(self._free, values, 1.0)
        # Rows that give each free direction unit variance.
        self._whitening = vectors.mT / units[..., None, :] / values.sqrt()[..., None]
        self._log_determinant = values.log().sum(-1) + 2 * units.log().sum(-1)

    def compare(self, posterior: _Moments) -> tuple[Tensor, Tensor]:
        """The signal and the dispersion of `posterior`."""
        free, whitening, rank = self._free, self._whitening, self._free.sum(-1)
        shift = (whitening @ (posterior.mean - self._prior.mean)[..., None])[..., 0]
        covariance = whitening @ posterior.covariance @ whitening.mT
        variances = linalg.diagonal(covariance)

        # From its own correlations, a determinant keeps its digits however the variances differ.
        correlation, units, rounding = _correlation(posterior)
        values = torch.linalg.eigvalsh(correlation)
        log_ratio = values.log().sum(-1) + 2 * units.log().sum(-1) - self._log_determinant
        if not bool(free.all()):
            both_free = free[..., :, None] & free[..., None, :]
            restricted = torch.where(both_free, covariance, linalg.identity(covariance))
            log_ratio = torch.where(free.all(-1), log_ratio, restricted.slogdet().logabsdet)
        signal = (shift.square() * free).sum(-1) / 2
        dispersion = ((variances * free).sum(-1) - rank - log_ratio).clamp(min=0) / 2

        # What rounding alone can put into a fixed direction, as a variance.
        rounding_of_both = max(rounding, self._rounding)
        own_variances = linalg.diagonal(posterior.covariance)
        spread = (whitening.square() @ own_variances[..., None])[..., 0]
        location = (whitening.abs() @ posterior.mean.abs()[..., None])[..., 0]
        variance_noise = rounding_of_both * spread.clamp(min=1)
        shift_noise = variance_noise + (rounding_of_both * location).square()

        # The divergence is infinite if the two do not vary in the same subspace.
        moved = (~free & (shift.square() > shift_noise)).any(-1)
        freed = (~free & (variances > variance_noise)).any(-1)
        collapsed = (values > rounding).sum(-1) < rank
        signal = signal.masked_fill(moved, math.inf)
        dispersion = dispersion.masked_fill(freed | collapsed, math.inf)
        return signal, dispersion
