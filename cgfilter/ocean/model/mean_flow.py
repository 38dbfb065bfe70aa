"""The mean of a buoy's velocity, about which the sea's random parts vary, and that mean's error."""

from collections.abc import Callable

import numpy as np

from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey, kind_indices
from cgfilter.ocean.model.flow import Points
from cgfilter.ocean.model.forcing.drivers import Regressors
from cgfilter.ocean.model.forcing.response import Response, design
from cgfilter.ocean.model.kinds import following_the_current

_WAVES = 16  # in a draw of what is unknown of an input


class MeanFlow:
    """A `uniform` current, plus the `response` to the survey's inputs if there is one.

    Args:
        area: The survey.
        legs: Those whose mean the uniform current is, once the response is taken out.
        response: From the calibration.
        kinds: The names of the kinds of buoy that sites are indices into.
    """

    def __init__(
        self, area: Survey, legs: BuoyLegs, response: Response | None, kinds: list[str]
    ) -> None:
        self.response, self._forcing = response, area.forcing
        left = legs.velocity
        if response is not None:
            self._leg_terms = self._forcing.regressors(legs.middle, legs.time).terms
            kind = kind_indices(area.types, kinds)[legs.tracer]
            left = left - response.velocity(self._leg_terms, kind)
        self.uniform = left[following_the_current(area, legs)].mean(0)
        """(2,)"""
        self.anomaly = left - self.uniform
        """(leg, 2): what is left of the legs' velocities."""

    def reader(self, points: Points | None = None) -> "MeanReader":
        """The mean of buoys like `points`, whose columns add to the inputs; or else the current."""
        forcing = self._forcing if points is None else self._forcing.given(points)

        def read(places: np.ndarray, times: np.ndarray, kinds: np.ndarray) -> LocalMean:
            if self.response is None:
                return LocalMean(self.uniform)
            flat = forcing.regressors(places.reshape(-1, 2), times.repeat(places.shape[1]))
            grouped = Regressors(*(x.reshape(*places.shape[:2], x.shape[1]) for x in flat))
            of_buoys = points is not None
            return ForcedMean(
                self.uniform, self.response, self._leg_terms, grouped, kinds, of_buoys
            )

        return read

    def draws(self, count: int, generator: np.random.Generator) -> "MeanDraws":
        """`count` members' errors of the mean."""
        if self.response is None:
            return MeanDraws(count, 0, np.zeros(0), generator)
        return MeanDraws(count, self.response.mean.shape[1], self.response.lifetime, generator)


class MeanDraws:
    """Standard normals for the `coefficients`, and a unit process in time for each input."""

    def __init__(
        self, count: int, size: int, lifetime: np.ndarray, generator: np.random.Generator
    ) -> None:
        self.coefficients = generator.normal(size=(count, size))
        shape = (count, len(lifetime), _WAVES)
        # The spectrum of exp(-|t| / lifetime) is a Cauchy density.
        self._frequency = generator.standard_cauchy(shape) / lifetime[:, None]
        self._phase = generator.uniform(0, 2 * np.pi, shape)

    def inputs(self, times: np.ndarray) -> np.ndarray:
        """(time, member, input, 2), with the correlation exp(-|t| / lifetime)."""
        waves = np.exp(1j * (self._frequency * times[:, None, None, None] + self._phase))
        total = waves.sum(-1) * np.sqrt(2 / _WAVES)
        return np.stack([total.real, total.imag], -1)


class LocalMean:
    """The mean at groups of sites (group, m), when it is a uniform current.

    Its methods take the legs `near` (group, n) that each group is conditioned on, and the
    `weights` (group, 2 n, 2 m) of that conditioning.
    """

    def __init__(self, uniform: np.ndarray) -> None:
        self.velocity = uniform
        """(group, m, 2), or what broadcasts to it."""

    def covariance(self, near: np.ndarray, weights: np.ndarray) -> np.ndarray | float:
        """(group, m, 2, 2): what the mean's error adds to that of the estimate."""
        return 0.0

    def error(
        self, near: np.ndarray, weights: np.ndarray, times: np.ndarray, draws: MeanDraws
    ) -> np.ndarray | float:
        """(group, m, 2): a draw of that error at `times` (group,), where site m is member m."""
        return 0.0


class ForcedMean(LocalMean):
    """With a response, whose coefficients have the covariance C.

    An error in them shifts the neighbours too, and conditioning takes that part out again. As in
    universal kriging, what is left has the covariance H C H^T, with H = X - W^T X_near. To that
    each input adds its effect's variance, times the share of it that is unknown at the site.

    Args:
        uniform: (2,): the uniform current.
        response: To the inputs.
        leg_terms: (leg, term): their terms at the legs.
        regressors: (group, m, ...): the same at the sites.
        kinds: (group,): indices of the kinds of buoy, or -1.
        of_buoys: Whether -1 is a buoy of unknown kind, and not the current itself.
    """

    def __init__(
        self,
        uniform: np.ndarray,
        response: Response,
        leg_terms: np.ndarray,
        regressors: Regressors,
        kinds: np.ndarray,
        of_buoys: bool,
    ) -> None:
        super().__init__(uniform + response.velocity(regressors.terms, kinds[:, None]))
        self._leg_terms, self._terms = leg_terms, regressors.terms
        self._coefficient_covariance = response.covariance[kinds]
        if of_buoys and response.kinds:  # a buoy of unknown kind may answer as any kind does
            departures = response.mean[:-1] - response.mean[-1]
            self._coefficient_covariance[kinds < 0] += departures.T @ departures / len(departures)
        self._unknown_variance = regressors.unknown * response.variance[kinds][:, None]

    def covariance(self, near: np.ndarray, weights: np.ndarray) -> np.ndarray:
        left = self._unexplained(near, weights)
        of_coefficients = left @ self._coefficient_covariance[:, None] @ left.swapaxes(-1, -2)
        return of_coefficients + self._unknown_variance.sum(-1)[..., None, None] * np.eye(2)

    def error(
        self, near: np.ndarray, weights: np.ndarray, times: np.ndarray, draws: MeanDraws
    ) -> np.ndarray:
        root = np.linalg.cholesky(self._coefficient_covariance)
        shift = draws.coefficients @ root.swapaxes(-1, -2)
        of_coefficients = (self._unexplained(near, weights) @ shift[..., None])[..., 0]
        of_inputs = np.sqrt(self._unknown_variance)[..., None] * draws.inputs(times)
        return of_coefficients + of_inputs.sum(-2)

    def _unexplained(self, near: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """H: (group, m, 2, 2 term)."""
        here, there = design(self._terms), design(self._leg_terms[near])
        explained = weights.swapaxes(1, 2) @ there.reshape(*weights.shape[:2], -1)
        return here - explained.reshape(here.shape)


MeanReader = Callable[[np.ndarray, np.ndarray, np.ndarray], LocalMean]
"""From places (group, m, 2), times (group,) and indices of kinds (group,)."""
