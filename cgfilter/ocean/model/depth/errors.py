"""What the daily flow's variances alone do not give: random draws, tides, and gradients."""

import math

import numpy as np

from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.depth import constants
from cgfilter.ocean.model.flow import gradient_quantities
from cgfilter.ocean.model.parts import Oscillation
from cgfilter.ocean.model.sea import OceanCalibration

_WAVES = 16  # in each field
# Of the `gradient_quantities` of `UnitErrors`, times length^2. Those have no divergence, but the
# output need not be free of it, so it is given an eighth of the vorticity's.
_GRADIENT_VARIANCES = np.array([8.0, 1.0, 4.0, 4.0])


class UnitErrors:
    """`count` random eddy fields with a unit variance in each component, as sums of waves.

    Their stream function is correlated as exp(-r^2 / 2 length^2 - t^2 / 2 time^2). They come in
    pairs of opposite sign, which steadies an ensemble's centre.
    """

    def __init__(
        self, count: int, length: float, time: float, generator: np.random.Generator
    ) -> None:
        shape = (math.ceil(count / 2), _WAVES)  # one draw for each pair of members
        members = np.arange(count)
        heading = generator.uniform(0, 2 * np.pi, shape)
        wavenumber = np.sqrt(generator.chisquare(4, shape)) / length  # weighted by the energy
        along = np.stack([np.cos(heading), np.sin(heading)], -1)
        across = np.stack([-np.sin(heading), np.cos(heading)], -1)
        pair = members // 2
        sign = 1 - 2 * (members % 2)
        self._wavevector = (wavenumber[..., None] * along)[pair]
        self._frequency = generator.normal(size=shape)[pair] / time
        self._phase = generator.uniform(0, 2 * np.pi, shape)[pair]
        self._velocity = 2 * across[pair] * sign[:, None, None] / np.sqrt(_WAVES)

    def __call__(self, places: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(point, member, 2), at `places` of that shape and `times` (point,)."""
        phase = np.einsum("pmc,mwc->pmw", places, self._wavevector)
        phase += self._phase + self._frequency * times[:, None, None]
        return np.einsum("pmw,mwc->pmc", np.cos(phase), self._velocity)


def tidal_variance(calibration: OceanCalibration, area: Survey) -> float:
    """Of one component of the mapper's tides, which daily output lacks at every depth.

    A tide near the inertial frequency is left out, as the fit cannot tell it from the wind's
    inertial motion, which stays near the surface.
    """
    inertial = abs(area.coriolis(area.middle[None])[0])
    return sum(
        float(part.speed) ** 2
        for part in (calibration.covariance.parts if calibration.covariance else ())
        if isinstance(part, Oscillation)
        and part.frequency is not None
        and abs(inertial / part.frequency - 1) > constants.NEAR_INERTIAL
    )


def gradient_moments(
    velocity: np.ndarray, variance: np.ndarray, spacing: float, length: float
) -> tuple[np.ndarray, np.ndarray]:
    """Vorticity, divergence, stretching and shearing by centred differences, and their variances.

    Args:
        velocity: (time, y, x, 2), along the grid.
        variance: Its error, of that shape, which is taken to be like `UnitErrors`.
        spacing: Of the grid, in metres.
        length: Of the errors.

    Returns:
        The means and the variances, (time, 4, y, x) each.
    """
    dy, dx = np.gradient(velocity, spacing, axis=(1, 2))
    means = gradient_quantities(ux=dx[..., 0], uy=dy[..., 0], vx=dx[..., 1], vy=dy[..., 1])
    squared_length = length**2 + spacing**2  # a difference sees nothing finer than the grid
    variances = _GRADIENT_VARIANCES[:, None, None] * variance.mean(-1)[:, None] / squared_length
    return np.stack(means, 1), variances
