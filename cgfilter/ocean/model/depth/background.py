"""A gridded background as data: a flawed measurement of the top level, everywhere at once.

As a term of the mean it would explain the surface, and hide from the output's parts the eddies that
tell of the depths. As data it shows them those eddies.
"""

from dataclasses import replace

import numpy as np

from cgfilter.io.plane import Plane
from cgfilter.io.units import DAY
from cgfilter.ocean.inputs.depths import MeasuredVelocities
from cgfilter.ocean.model.depth import constants
from cgfilter.ocean.model.depth.daily import DailyMeans
from cgfilter.ocean.model.depth.statistics import OutputStatistics
from cgfilter.ocean.model.forcing.drivers import GriddedDriver

_TIMES_OF_DAY = np.array([-3, -1, 1, 3]) / 8 * DAY  # about noon; in their mean the tides cancel
_EVEN_STEPS = np.array([0.7548776662, 0.5698402910])  # multiples fill a square evenly, modulo 1


def sample_background(
    driver: GriddedDriver,
    plane: Plane,
    output: OutputStatistics,
    buoys: MeasuredVelocities,
) -> list[MeasuredVelocities]:
    """Daily means of the background at scattered places, on the scale of the buoys' velocities.

    With the output's mean m, the background b is regressed on the buoys' daily velocities v, as
    b = gain (v - m) + bias m + error. Then m + (b - bias m) / gain measures v.

    Args:
        driver: The background.
        plane: That it is given on.
        output: Whose mesh is sampled.
        buoys: The legs that it is scaled to.

    Returns:
        The samples, or nothing if the background has too little to do with the buoys.
    """
    mesh, mean_flow = output.mesh, output.mean.numpy(force=True)
    at_buoys, known = _read(driver, plane, buoys.lon_lat, buoys.time)
    observed = DailyMeans.of(buoys[known], mesh)
    background = DailyMeans.of(replace(buoys, velocity=at_buoys)[known], mesh)
    mean = observed.operator @ mean_flow
    design = np.column_stack([(observed.velocity - mean).ravel(), mean.ravel()])
    gain, bias = np.linalg.lstsq(design, background.velocity.ravel(), rcond=None)[0]
    if gain < constants.LEAST_BACKGROUND_GAIN:
        return []

    ahead = np.arange(constants.BACKGROUND_DAYS_AHEAD + 1)
    days = np.unique(np.unique(observed.days)[:, None] + ahead)
    count = constants.BACKGROUND_PER_DAY
    numbers = (days[:, None] * count + np.arange(count)).ravel()
    in_unit_square = numbers[:, None] * _EVEN_STEPS % 1
    east, north = (in_unit_square * mesh.shape[::-1]).astype(int).T
    columns = north * len(mesh.lon) + east
    lon_lat = mesh.lon_lat[columns]
    noon = (days.repeat(count) + 0.5) * DAY
    readings = [_read(driver, plane, lon_lat, noon + offset) for offset in _TIMES_OF_DAY]
    values, reached = zip(*readings, strict=True)
    mean = mean_flow[columns]
    samples = MeasuredVelocities(
        lon_lat=lon_lat,
        depth=np.zeros(len(columns)),
        time=noon,
        duration=np.full(len(columns), DAY),
        velocity=mean + (np.mean(values, 0) - bias * mean) / gain,
        instrument=np.full(len(columns), MeasuredVelocities.BACKGROUND),
        tracer=columns,
        kind=np.zeros(len(columns), int),
        wind=np.zeros_like(mean),
    )
    return [samples[np.all(reached, 0)]]


def _read(
    driver: GriddedDriver, plane: Plane, lon_lat: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The background (n, 2), east and north, and whether its file reaches there (n,)."""
    places = plane.to_metres(lon_lat)
    value, unknown = driver.value(places, times)
    velocity = np.einsum("nij,jn->ni", plane.to_compass(places), [value.real, value.imag])
    return velocity, unknown < constants.BACKGROUND_UNKNOWN
