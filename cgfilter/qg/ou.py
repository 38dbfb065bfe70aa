"""Complex Ornstein-Uhlenbeck processes da = ((-gamma + i omega) a + f) dt + noise, and fits."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.errors import InputError, require_choice, require_positive
from cgfilter.core.kalman.scheme import Scheme

# Of the fit. They keep it off the autocorrelation's sampling noise, and its steps stable.
_LONGEST_LAG = 0.1  # of the record
_FIT_DECAY_TIMES = 5  # the lags that are fitted, in e-folding times
_LOST_IN_NOISE = 0.1  # the correlation at which its integral is cut off
_LEAST_FACTOR = 1e-3  # per lag: a faster decay cannot be told from white noise
_FASTEST_RATE = 7  # per lag: about minus the logarithm of that
_FIT_ITERATIONS = 30
_STEP_SHARE = 0.7  # of a Gauss-Newton step, at most
_LARGEST_CHANGE = 0.3  # of the rate in one such step, over that of the first guess
_FEWEST_TIMES = 40
_SERIES_AT_ONCE = 256  # for memory


@dataclass(frozen=True, eq=False)
class OUProcess:
    """Processes that are coupled by their noise alone, in independent groups.

    `rate` is -gamma + i omega. It and `forcing` are (group, process); `diffusion`, the covariance
    E[dW dW^H] / dt of the noise, is (group, process, process).
    """

    rate: Tensor
    forcing: Tensor
    diffusion: Tensor

    @classmethod
    def matching(cls, rate: Tensor, mean: Tensor, covariance: Tensor) -> "OUProcess":
        """The process with this stationary mean and covariance, by the Lyapunov equation.

            forcing = -rate mean,    diffusion_ij = -(rate_i + conj(rate_j)) covariance_ij

        Where no noise can give that covariance, the nearest positive one is used.
        """
        diffusion = linalg.clip_positive(-_pair_rates(rate) * covariance)
        return cls(rate, -rate * mean, diffusion)

    def stationary(self) -> tuple[Tensor, Tensor]:
        """The mean and the covariance E[a a^H] about it."""
        return -self.forcing / self.rate, -self.diffusion / _pair_rates(self.rate)

    def step(self, dt: float, scheme: Scheme) -> tuple[Tensor, Tensor, Tensor]:
        """The factor, offset and noise covariance of a step."""
        factor, integral = scheme.exponential(self.rate, dt)
        _, pair_integral = scheme.exponential(_pair_rates(self.rate), dt)
        return factor, integral * self.forcing, pair_integral * self.diffusion


def _pair_rates(rate: Tensor) -> Tensor:
    """rate_i + conj(rate_j): the rate at which a_i conj(a_j) changes."""
    return rate[..., :, None] + rate[..., None, :].conj()


def fit_rates(series: Tensor, dt: float, method: str = "fit") -> Tensor:
    """The rate of each series, from its autocorrelation (appendix A of arXiv:2412.11042).

    Args:
        series: Complex (time, ...).
        dt: The time between two samples.
        method: "fit" matches exp((-gamma + i omega) s) to the autocorrelation by least squares.
            "decorrelation" matches its integral, 1 / (gamma - i omega).

    Returns:
        -gamma + i omega, complex (...).
    """
    require_choice("calibration.method", method, "fit", "decorrelation")
    require_positive("dt", dt)
    if len(series) < _FEWEST_TIMES:
        raise InputError(f"A calibration needs at least {_FEWEST_TIMES} times, not {len(series)}.")
    columns = series.reshape(len(series), -1).split(_SERIES_AT_ONCE, 1)
    estimate = _least_squares if method == "fit" else _from_integral
    rates = torch.cat([estimate(autocorrelation(part)) for part in columns])
    slowest = 1 / len(series)  # nothing slower can be told from a constant
    fastest = math.pi  # the Nyquist rate, per lag
    rates = torch.complex(rates.real.clamp(-fastest, -slowest), rates.imag)
    return rates.reshape(series.shape[1:]) / dt


def autocorrelation(series: Tensor) -> Tensor:
    """E[a(t + s) conj(a(t))] / variance, about the mean: (time, series) to (lag, series)."""
    length = len(series)
    # Padded to twice the length, so that no lag wraps around.
    spectrum = torch.fft.fft(series - series.mean(0), 2 * length, dim=0)
    sums = torch.fft.ifft(spectrum.abs().square(), dim=0)[: int(_LONGEST_LAG * length)]
    covariance = sums / (length - _lags(sums))
    variance = covariance[0].real.clamp(min=torch.finfo(sums.dtype).tiny)
    correlation = covariance / variance
    correlation[0] = 1  # also for a constant series
    return correlation


def _lags(correlation: Tensor) -> Tensor:
    return torch.arange(len(correlation), device=correlation.device)[:, None]


def _first_below(correlation: Tensor, level: float) -> Tensor:
    """The first lag at which each envelope is below `level`, or else the last: (1, series)."""
    last = len(correlation) - 1
    return torch.where(correlation.abs() < level, _lags(correlation), last).amin(0, keepdim=True)


def _from_integral(correlation: Tensor) -> Tensor:
    """The rate per lag, from the sum of the correlation up to where it is lost in sampling noise.

    For a correlation f^n, the sum over n < N is (1 - f^N) / (1 - f), which is solved for f.
    """
    stop = _first_below(correlation, _LOST_IN_NOISE)
    total = (correlation * (_lags(correlation) < stop)).sum(0)
    at_stop = correlation.gather(0, stop)[0]
    factor = 1 - (1 - at_stop) / total
    return torch.where(factor.abs() > _LEAST_FACTOR, factor, _LEAST_FACTOR).log()


def _least_squares(correlation: Tensor) -> Tensor:
    """The rate per lag, by damped Gauss-Newton steps from where the envelope falls to 1 / e."""
    lags = _lags(correlation)
    decay_lag = _first_below(correlation, 1 / math.e)

    # The first guess: the envelope at that lag, and the mean turn from lag to lag until then.
    envelope = correlation.gather(0, decay_lag)[0].abs().clamp(_LEAST_FACTOR, 1)
    turns = correlation[1:] * correlation[:-1].conj()
    frequency = (turns * (lags[1:] <= decay_lag)).sum(0).angle()
    rate = torch.complex(envelope.log() / decay_lag[0], frequency)

    window = lags <= _FIT_DECAY_TIMES * decay_lag
    for _ in range(_FIT_ITERATIONS):
        model = torch.exp(lags * rate)
        slope = lags * model * window  # d model / d rate
        change = (slope.conj() * (correlation - model)).sum(0) / slope.abs().square().sum(0)
        relative_change = change.abs() * decay_lag[0]
        share = (_LARGEST_CHANGE / relative_change).clamp(max=_STEP_SHARE)
        rate = rate + change * share
        rate = torch.complex(rate.real.clamp(-_FASTEST_RATE, 0), rate.imag)
    return rate
