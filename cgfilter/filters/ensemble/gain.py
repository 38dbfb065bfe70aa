"""The Kalman update of an ensemble, as weights on its covariance with the observations.

With X the members' anomalies and Y those of their predicted values, both a row for each member,

    S = taper * Y^T Y / (N - 1),    C = taper * Y^T X / (N - 1),    S + R = L L^T.

A *correction* is `weights @ C`, (1 + member, variable): the mean's change, then each anomaly's.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.tensors import to_real

MEMBER = -2
"""The axis of the members."""
_ROUNDING = 4  # units in the last place of a value: nothing is seen more exactly than that


class Misfit(NamedTuple):
    """Observed values as an ensemble sees them. A missing one has 0, 0 and 1 in the three."""

    anomalies: Tensor
    """Y: the members' predicted values about their mean, (..., member, value)."""
    innovation: Tensor
    """The observed values less that mean, (..., value)."""
    variance: Tensor
    """The diagonal of R, (..., value)."""


class EnsembleGain(Protocol):
    """The corrections of one analysis, each (..., 1 + member, n)."""

    @property
    def correction(self) -> Tensor:
        """That of the members which it was built for."""

    def of_states(self, anomalies: Tensor) -> Tensor:
        """That of earlier states of those members, with these real anomalies."""

    def of_values(self, anomalies: Tensor) -> Tensor:
        """That of the first n of the predicted values, with these anomalies."""


def misfit_of(predicted: Tensor, values: Tensor, error: Tensor) -> Misfit:
    """Real or complex `values` with this `error`, beside the members' `predicted` ones."""
    if values.is_complex():  # the error is that of the whole value
        missing = values.isnan().repeat_interleave(2)
        error = error.expand(values.shape).repeat_interleave(2) / math.sqrt(2)
    else:
        missing = values.isnan()
    predicted, values = to_real(predicted), to_real(values)
    mean = predicted.mean(MEMBER)
    rounding = _ROUNDING * torch.finfo(mean.dtype).eps * mean
    return Misfit(
        torch.where(missing, 0, predicted - mean),
        torch.where(missing, 0, values - mean),
        torch.where(missing, 1, error.square() + rounding.square()),
    )


def kalman_weights(factor: Tensor, misfit: Misfit, share: float | None = None) -> Tensor:
    """The weights of a correction.

    The mean takes the Kalman gain C^T (S + R)^-1. The anomalies take C^T L^-T (L + R^1/2)^-1,
    which without a taper leaves them with exactly the Kalman covariance, and allows R = 0.

    Args:
        factor: L, (..., value, value).
        misfit: The values.
        share: If given, the anomalies take this share of the Kalman gain instead. A half is the
            first-order form of the exact update, and less than that inflates the ensemble.

    Returns:
        (..., 1 + member, value).
    """
    innovation = misfit.innovation[..., None, :]
    if share is None:
        root_sum = factor + misfit.variance.sqrt().diag_embed()  # L + R^1/2
        of_mean = linalg.divide(innovation, factor)
        of_anomalies = -linalg.divide(misfit.anomalies, root_sum)
        whitened = torch.cat([of_mean, of_anomalies], MEMBER)
    else:
        rows = torch.cat([innovation, -share * misfit.anomalies], MEMBER)
        whitened = linalg.divide(rows, factor)
    weights: Tensor = torch.linalg.solve_triangular(factor, whitened, upper=False, left=False)
    return weights.contiguous()


def sample_covariance(left: Tensor, right: Tensor) -> Tensor:
    """Between anomalies (..., member, m) and (..., member, n); (..., m, n)."""
    return (left.mT / (left.shape[MEMBER] - 1)) @ right


def centred(members: Tensor) -> Tensor:
    """The anomalies of `members`, (..., member, variable)."""
    return members - members.mean(MEMBER, keepdim=True)


def with_correction(members: Tensor, correction: Tensor) -> Tensor:
    """`members` after a `correction` of their mean and of their anomalies."""
    return members + correction[..., :1, :] + correction[..., 1:, :]


def random_rotation(size: int, other: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """A random order of `size` members, and a random phase for each wave along that order."""
    options = {"generator": generator, "device": generator.device}
    order = torch.randperm(size, **options)  # type: ignore[call-overload]
    angles = 2 * torch.pi * torch.rand(size // 2 + 1, **options)  # type: ignore[call-overload]
    angles[0] = 0  # which keeps the mean
    if size % 2 == 0:  # the shortest wave is real
        angles[-1] = 0
    angles = angles.to(other)
    return order.to(other.device), torch.polar(torch.ones_like(angles), angles)


def rotated(anomalies: Tensor, order: Tensor, phases: Tensor) -> Tensor:
    """Anomalies with the same mean and covariance, mixed among the members by a random rotation.

    A deterministic update otherwise leaves ever more of the variance to a few outliers.
    """
    waves = torch.fft.rfft(anomalies.index_select(MEMBER, order), dim=MEMBER)
    mixed: Tensor = torch.fft.irfft(waves * phases[:, None], len(order), dim=MEMBER)
    return mixed
