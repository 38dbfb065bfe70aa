"""How far to trust each of the output's statistics, by the likelihood of the daily means."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from cgfilter.ocean.inputs.depths import MeasuredVelocities
from cgfilter.ocean.model.depth import constants
from cgfilter.ocean.model.depth.covariance import OutputCovariance, PartScales
from cgfilter.ocean.model.depth.daily import DailyMeans
from cgfilter.ocean.model.depth.statistics import OutputStatistics

_INSTRUMENTS = MeasuredVelocities.BACKGROUND + 1  # they are numbered from 0, and that is the last


@torch.no_grad()
def fit_output(
    output: OutputStatistics,
    means: DailyMeans,
    generator: np.random.Generator,
    advance: Callable[[int], None],
) -> OutputCovariance:
    """Stochastic gradient ascent of the Gaussian likelihood, on a window of `means` each round.

    With the covariance K, the departures r and a = K^-1 r, the gradient of minus the
    log-likelihood is tr((K^-1 - a a^T) dK) / 2. The factor on the mean flow is found alongside, by
    generalised least squares.

    Args:
        output: The statistics to weigh.
        means: The data.
        generator: Chooses the windows.
        advance: Called with 1 after each of `constants.FIT_ROUNDS`.

    Returns:
        The fitted covariance.
    """
    search = _OutputSearch(output, means)
    optimiser = torch.optim.Adam(search.offsets.values(), betas=constants.FIT_MOMENTUM)
    size = min(constants.FIT_WINDOW, len(means))
    windows = len(means) / size  # among which the prior is shared
    evidence = output.mean.new_zeros(2)  # m^T K^-1 v and m^T K^-1 m, of the mean m and the data v
    for done in range(constants.FIT_ROUNDS):
        start = generator.integers(len(means) - size + 1)
        window = means[start : start + size]
        features = window.features(output)
        with torch.enable_grad():
            covariance = search.covariance()
            matrix = covariance.data(output, window, features)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(matrix.double())).to(matrix)
        weights = inverse @ covariance.departures(output, window)
        optimiser.zero_grad()
        matrix.backward((inverse - weights.outer(weights)) / 2)
        for offset in search.offsets.values():
            of_prior = offset / (constants.PRIOR_WIDTH**2 * windows)
            offset.grad = of_prior if offset.grad is None else offset.grad + of_prior
        optimiser.param_groups[0]["lr"] = constants.FIT_RATE * (1 - done / constants.FIT_ROUNDS)
        optimiser.step()

        # The normal equation of the mean's factor, with the earlier rounds fading out.
        mean = window.apply(output, output.mean).flatten()
        weighted_mean = inverse @ mean
        velocity = output.tensor(window.velocity).flatten()
        latest = torch.stack([weighted_mean @ velocity, weighted_mean @ mean])
        share = max(1 / (done + 1), 1 - constants.FIT_MOMENTUM[1])
        evidence = evidence.lerp(latest, share)
        prior_precision = constants.MEAN_TRUST_WIDTH**-2
        search.mean_trust = (evidence[0] + prior_precision) / (evidence[1] + prior_precision)
        advance(1)
    search.offsets = {name: offset.detach() for name, offset in search.offsets.items()}
    covariance = search.covariance()
    return replace(covariance, error_factor=_error_factor(output, covariance, means))


def _error_factor(
    output: OutputStatistics, covariance: OutputCovariance, means: DailyMeans
) -> float:
    """The squared misses of data that are left out a square at a time, over their variances.

    The likelihood is ruled by what neighbours say of each other. A covariance from few eddies can
    do that well and still be too sure further off. With P = K^-1, the data g are missed by
    P_gg^-1 (P r)_g when predicted from the rest, and that prediction has the covariance P_gg^-1.
    """
    start = max(0, (len(means) - constants.WINDOW_DATA) // 2)
    means = means[start : start + constants.WINDOW_DATA]
    matrix = covariance.data(output, means, means.features(output))
    precision = torch.cholesky_inverse(torch.linalg.cholesky(matrix.double()))
    weights = precision @ covariance.departures(output, means).double()
    measured = output.tensor(means.instrument.repeat(2) != MeasuredVelocities.BACKGROUND)
    # The second set of squares is shifted by half a side, so that their edges matter less.
    in_sides = means.places / (constants.HELD_OUT_SIDE * output.length)
    tilings = [np.floor(in_sides), np.floor(in_sides + 0.5)]
    missed = expected = 0.0
    for corners in tilings:
        _, square_of_mean = np.unique(corners, axis=0, return_inverse=True)
        square = output.tensor(square_of_mean.repeat(2))
        for number in square[measured].unique():
            held = (measured & (square == number)).nonzero()[:, 0]
            error = torch.linalg.inv(precision[held[:, None], held])
            missed += float((error @ weights[held]).square().sum())
            expected += float(error.trace())
    ratio = np.clip(missed / expected, 1, constants.LARGEST_ERROR_FACTOR) if expected else 1.0
    # From a few eddies the ratio is mostly sampling error, so it is drawn towards 1.
    spells = np.column_stack([tilings[-1], means.days // constants.HELD_OUT_DAYS])
    samples = len(np.unique(spells, axis=0))
    return float(ratio ** (samples / (samples + constants.HELD_OUT_PRIOR)))


class _OutputSearch:
    """An `OutputCovariance` as the logarithms of its numbers over their first guesses."""

    def __init__(self, output: OutputStatistics, means: DailyMeans) -> None:
        self._output = output
        self.mean_trust = output.mean.new_ones(())
        # The first guesses follow the data's energy, so that a sluggish model starts level.
        departures = output.tensor(means.velocity) - means.apply(output, output.mean)
        expected = means.apply(output, output.loadings["even"]).square().sum(1).mean()
        self._energy = float(departures.square().mean() / expected) + constants.NOISE_FLOOR
        sizes = dict.fromkeys([*constants.PART_GUESSES, "surface"], len(PartScales._fields))
        sizes |= {"slip": 1, "noise": _INSTRUMENTS, "aliasing": _INSTRUMENTS}
        if (means.instrument == MeasuredVelocities.BACKGROUND).any():
            sizes["background"] = len(PartScales._fields)
        if means.wind.any():
            sizes["windage"] = 1
        self.offsets: dict[str, Tensor] = {
            name: output.mean.new_zeros(size).requires_grad_() for name, size in sizes.items()
        }

    def covariance(self) -> OutputCovariance:
        windage = self.offsets.get("windage", self._output.mean.new_zeros(1))
        background = None
        if "background" in self.offsets:
            background = self._scales("background", constants.BACKGROUND_GUESS)
        guesses = constants.PART_GUESSES
        return OutputCovariance(
            parts={name: self._scales(name, guess) for name, guess in guesses.items()},
            mean_trust=self.mean_trust,
            surface=self._scales("surface", constants.SURFACE_GUESS),
            slip=self._weights("slip", constants.SLIP_GUESS)[0],
            windage=constants.WINDAGE_GUESS * windage[0].exp(),
            noise=self._weights("noise", constants.NOISE_GUESS),
            aliasing=self._weights("aliasing", constants.ALIASING_GUESS),
            background=background,
        )

    def _weights(self, name: str, guess: float) -> Tensor:
        return guess * self._energy * (constants.WEIGHT_PACE * self.offsets[name]).exp()

    def _scales(self, name: str, guess: constants.ScalesGuess) -> PartScales:
        weight = self._weights(name, guess.weight)[0]
        _, longer, slower = self.offsets[name].exp()
        metres = guess.length * self._output.length
        return PartScales(weight, metres * longer, guess.days * slower)
