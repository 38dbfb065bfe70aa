"""The covariance of the daily mean flow at all depths, and of the errors of its measurements.

For velocities at the distance r and the lag t, the flow's covariance is

    sum over patterns p of  w_p exp(-r^2 / 2 L_p^2 - t^2 / 2 T_p^2) mean over samples of a a'^T
  + sum over eddies e of    w_e (1 + t / T_e) exp(-t / T_e) (l . l') E(r / L_e),

where a and a' are one sample's two velocities, l and l' are loadings on the vertical modes, and E
is the covariance of the curl of a Matérn 5/2 stream function. A product of covariances is one too,
so the tapers keep it positive while they remove the spurious correlations of a short record.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.storable import storable
from cgfilter.io.fields import VectorField
from cgfilter.ocean.inputs.depths import MeasuredVelocities
from cgfilter.ocean.model.depth import constants
from cgfilter.ocean.model.depth.daily import DailyMeans, Features
from cgfilter.ocean.model.depth.statistics import OutputStatistics
from cgfilter.ocean.model.parts import LEAST_SQUARE, NEGLIGIBLE_EXPONENT


@storable("ocean_output_scales")
class PartScales(NamedTuple):
    """Of one part: a factor on its variance, a length in metres and a time in days."""

    weight: Tensor
    length: Tensor
    time: Tensor

    def taper(self, squared_distance: Tensor, lag: Tensor) -> Tensor:
        """The weight times the Gaussians of a pattern."""
        exponent = squared_distance / (-2 * self.length**2) + lag**2 / (-2 * self.time**2)
        return self.weight * _decay(exponent)

    def memory(self, lag: Tensor) -> Tensor:
        """The weight times the correlation in time of generic eddies."""
        scaled = lag.abs() / self.time
        return self.weight * (1 + scaled) * _decay(-scaled)

    def eddies(self, first: Tensor, second: Tensor) -> Tensor:
        """E (n, 2, m, 2) between the places `first` (n, 2) and `second` (m, 2).

        At the offset d, in lengths, and with s = |d|, E = exp(-s) ((1 + s - s^2) I + d d^T).
        """
        x, y = ((first[:, None, axis] - second[:, axis]) / self.length for axis in (0, 1))
        distance = (x * x + y * y).clamp(min=LEAST_SQUARE).sqrt()
        decay = _decay(-distance)
        across = decay * (1 + distance - distance**2)
        mixed = decay * x * y
        rows = ((across + decay * x * x, mixed), (mixed, across + decay * y * y))
        return torch.stack([torch.stack(row, -1) for row in rows], 1)


@storable("ocean_output_covariance")
@dataclass(frozen=True, eq=False)
class OutputCovariance:
    """How far the data trust each of the output's statistics."""

    parts: dict[str, PartScales]
    """For each of the output's patterns and loadings."""
    mean_trust: Tensor
    """The factor on the output's mean flow."""
    surface: PartScales
    """Wide, brief motion that only the buoys feel, such as the wind's. The mapper maps it."""
    slip: Tensor
    """The weight of such motion that each kind of buoy has to itself."""
    windage: Tensor
    """The variance of each kind's velocity per unit of wind."""
    noise: Tensor
    """(instrument,): the error of a whole day's mean, against the variance at its depth."""
    aliasing: Tensor
    """(instrument,): what an instant adds to that, against the variance at the top."""
    background: PartScales | None = None
    """The errors of a gridded background, as generic eddies, if it was fitted with one."""
    error_factor: float = 1.0
    """On the flow's variance, from cross-validation."""

    def flow(self, first: Features, second: Features) -> Tensor:
        """The covariance (n, 2, m, 2) of the flow."""
        squared_distance, lag = _separation(first, second)
        total = lag.new_zeros(len(first.days), 2, len(second.days), 2)
        for name, samples in first.samples.items():
            products = samples.flatten(0, 1) @ second.samples[name].flatten(0, 1).T
            taper = self.parts[name].taper(squared_distance, lag) / samples.shape[-1]
            total = total.addcmul(products.view_as(total), taper[:, None, :, None])
        for name, loadings in first.loadings.items():
            part = self.parts[name]
            shared = part.memory(lag) * (loadings @ second.loadings[name].T)
            eddies = part.eddies(first.places, second.places)
            total = total.addcmul(eddies, shared[:, None, :, None])
        return total

    def variance(self, features: Features) -> Tensor:
        """The diagonal (n, 2) of `flow`."""
        total = torch.zeros_like(features.places)
        for name, samples in features.samples.items():
            total = total + self.parts[name].weight * samples.square().mean(-1)
        for name, loadings in features.loadings.items():
            total = total + self.parts[name].weight * loadings.square().sum(-1, keepdim=True)
        return total

    def data(self, output: OutputStatistics, means: DailyMeans, features: Features) -> Tensor:
        """The covariance (2 n, 2 n) of `means`, whose `features` are given.

        It is that of the flow, plus those of the errors: the surface's wide motion and each kind's
        slip, each mean's own noise, a background's errors, and each kind's windage.
        """
        instrument, kind = output.tensor(means.instrument), output.tensor(means.kind)
        squared_distance, lag = _separation(features, features)
        buoys = (instrument == MeasuredVelocities.BUOY).to(lag)
        both_buoys = buoys[:, None] * buoys
        same_kind = both_buoys * (kind[:, None] == kind)
        wide = _decay(squared_distance / (-2 * self.surface.length**2) - lag / self.surface.time)
        shared = wide * (self.surface.weight * both_buoys + self.slip * same_kind)
        errors = output.level_variance[0] * shared + self._noise(output, means, features).diag()
        identity = torch.eye(2, dtype=lag.dtype, device=lag.device)[:, None]
        total = self.flow(features, features).addcmul(errors[:, None, :, None], identity)
        if self.background is not None:
            sampled = (instrument == MeasuredVelocities.BACKGROUND).to(lag)
            size = self.background.memory(lag) * sampled.outer(sampled) * output.level_variance[0]
            eddies = self.background.eddies(features.places, features.places)
            total = total.addcmul(eddies, size[:, None, :, None])
        if means.wind.any():
            # An unknown complex factor on the wind: a share along it, and a share across it.
            along = output.tensor(means.wind)
            across = torch.stack([-along[:, 1], along[:, 0]], 1)
            response = torch.stack([along, across], -1)
            products = torch.tensordot(response, response, ([2], [2]))
            total = total.addcmul(products, self.windage * same_kind[:, None, :, None])
        return total.flatten(2).flatten(0, 1)

    def departures(self, output: OutputStatistics, means: DailyMeans) -> Tensor:
        """(2 n,): the velocities of `means` less the trusted mean flow."""
        expected = self.mean_trust * means.apply(output, output.mean)
        return (output.tensor(means.velocity) - expected).flatten()

    def _noise(self, output: OutputStatistics, means: DailyMeans, features: Features) -> Tensor:
        """(n,): the variance of each mean's own error."""
        instrument, span = output.tensor(means.instrument), output.tensor(means.span)
        at_depth = features.loadings["even"].square().sum(-1)  # the whole level's variance
        own = self.variance(features).mean(1)  # the flow's, at that place
        # Tides and inertial motion do not cancel over part of a day.
        missing = (1 - span).clamp(min=0) ** 2
        aliased = self.aliasing[instrument] * missing * output.level_variance[0]
        # A leg of many days is taken for its middle day, from which the flow drifts away.
        excess = ((span - 1).clamp(min=0) / (2 * self.parts["own"].time)) ** 2
        blurred = own * (excess / (1 + excess)) ** 2
        return self.noise[instrument] * at_depth + aliased + blurred + constants.NOISE_FLOOR * own


@storable("ocean_output_calibration")
@dataclass(frozen=True, eq=False)
class OutputCalibration:
    """The region of the output that was read, and how far it is trusted. It needs no other file."""

    record: VectorField
    covariance: OutputCovariance


def _separation(first: Features, second: Features) -> tuple[Tensor, Tensor]:
    """The squared distances and the lags in days, (n, m) each."""
    x, y = (first.places[:, None, axis] - second.places[:, axis] for axis in (0, 1))
    return x * x + y * y, (first.days[:, None] - second.days).abs().to(x)


def _decay(exponent: Tensor) -> Tensor:
    return exponent.clamp(min=NEGLIGIBLE_EXPONENT).exp()
