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
    ours, theirs = _first(posterior).mean, _first(prior).mean
    try:
        batch = torch.broadcast_shapes(ours.shape[:-1], theirs.shape[:-1])
    except RuntimeError:
        raise InputError(
            f"The posterior has batch shape {tuple(ours.shape[:-1])}, which does not go with the "
            f"prior's {tuple(theirs.shape[:-1])}."
        ) from None
    entries = batch.numel() * to_real(ours).shape[-1] ** 2
    require_memory(8 * _WORKSPACE * entries, "the batch, or compare a `part` of the state")

    length = max(1, _CHUNK_ENTRIES // entries)
    laws = _chunks(posterior, length, len(batch), ours.device)
    references = map(_Reference, _chunks(prior, length, len(batch), ours.device))
    if isinstance(prior, Posterior):
        parts = [reference.compare(law) for reference, law in zip(references, laws, strict=True)]
    else:
        parts = list(map(next(references).compare, laws))
    signal, dispersion = (like(torch.cat(part), ours) for part in zip(*parts, strict=True))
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


def _first(laws: Posterior | Distribution) -> Distribution:
    if not isinstance(laws, Posterior):
        return laws
    try:
        return laws.at(0)
    except InputError:
        raise InputError(
            "The relative entropy needs whole covariances, and those of this run were too large to "
            "keep. Run with a larger `every`, or with a `callback` that calls "
            "relative_entropy(estimate, prior)."
        ) from None


def _require_alike(posterior: Posterior | Distribution, prior: Posterior | Distribution) -> None:
    ours, theirs = (
        f"{law.mean.shape[-1]} {'complex' if law.mean.is_complex() else 'real'}"
        for law in (posterior, prior)
    )
    if ours != theirs:
        raise InputError(f"The posterior has {ours} variables, but the prior has {theirs}.")
    if not isinstance(prior, Posterior):
        return
    if isinstance(posterior, Posterior) and len(posterior) == len(prior):
        step = float(prior.times.diff().min()) if len(prior) > 1 else 1.0
        if torch.allclose(posterior.times, prior.times, rtol=0, atol=1e-3 * step):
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
    laws: Posterior | Distribution, length: int, batch_axes: int, device: torch.device
) -> Iterator[_Moments]:
    """The moments of `length` times at once. One distribution counts as one time."""
    count = len(laws) if isinstance(laws, Posterior) else 1
    for start in range(0, count, length):
        indices = range(start, min(start + length, count))
        chosen = [laws.at(n) for n in indices] if isinstance(laws, Posterior) else [laws]
        mean = to_real(torch.stack([law.mean for law in chosen]))
        covariance = torch.stack([_covariance(law) for law in chosen])
        padding = (slice(None), *(None,) * (batch_axes + 2 - mean.ndim))
        moments = (cast(m[padding], device, torch.float64) for m in (mean, covariance))
        yield _Moments(next(moments), next(moments), mean.dtype)


def _covariance(law: Distribution) -> Tensor:
    """That within the components, plus that between them."""
    if isinstance(law, Gaussian):
        return law.covariance
    offsets = to_real(law.components.mean - law.mean)
    shares = 1 / len(offsets) if law.weights is None else law.weights[..., None]
    between = torch.einsum("m...i,m...j->...ij", shares * offsets, offsets)
    return law.average(law.components.covariance) + between


def _correlation(law: _Moments) -> tuple[Tensor, Tensor, float]:
    """The covariance free of units, those units, and the eigenvalue that is mere rounding."""
    deviations = linalg.diagonal(law.covariance).clamp(min=0).sqrt()
    # A variable that is fixed has no unit of its own. Only rounding may then move it.
    largest = deviations.amax(-1, keepdim=True)
    fallback = torch.where(largest > 0, largest, 1.0) * math.sqrt(torch.finfo(law.precision).eps)
    units = torch.where(deviations > 0, deviations, fallback)
    rounding = _ROUNDING * linalg.rounding_margin(units.shape[-1], law.precision)
    return law.covariance / units[..., :, None] / units[..., None, :], units, rounding


class _Reference:
    """A prior, by the directions in which it is free and those that it holds fixed."""

    def __init__(self, prior: _Moments) -> None:
        correlation, units, self._rounding = _correlation(prior)
        values, vectors = torch.linalg.eigh(correlation)
        self._prior, self._free = prior, values > self._rounding
        values = torch.where(self._free, values, 1.0)
        # Rows that give each free direction unit variance.
        self._whitening = vectors.mT / units[..., None, :] / values.sqrt()[..., None]
        self._log_determinant = values.log().sum(-1) + 2 * units.log().sum(-1)

    def compare(self, law: _Moments) -> tuple[Tensor, Tensor]:
        """The signal and the dispersion of `law`."""
        free, whitening, rank = self._free, self._whitening, self._free.sum(-1)
        shift = (whitening @ (law.mean - self._prior.mean)[..., None])[..., 0]
        covariance = whitening @ law.covariance @ whitening.mT
        variances = linalg.diagonal(covariance)

        # From its own correlations, a determinant keeps its digits however the variances differ.
        correlation, units, rounding = _correlation(law)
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
        spread = (whitening.square() @ linalg.diagonal(law.covariance)[..., None])[..., 0]
        location = (whitening.abs() @ law.mean.abs()[..., None])[..., 0]
        noise = rounding_of_both * spread.clamp(min=1)
        moved = (~free & (shift.square() > noise + (rounding_of_both * location).square())).any(-1)
        freed = (~free & (variances > noise)).any(-1)
        certain = (values > rounding).sum(-1) < rank
        return signal.masked_fill(moved, math.inf), dispersion.masked_fill(
            freed | certain, math.inf
        )
