"""The posterior of a periodic sea, such as a model's: Fourier modes, by the smoother alone."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.gaussian import Distribution
from cgfilter.core.kalman.backward import walk_back
from cgfilter.io.resources import require_memory
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.flow import (
    QUANTITIES,
    VELOCITY,
    Keep,
    MapFields,
    Points,
    Prediction,
    Velocities,
    gradient_quantities,
)
from cgfilter.ocean.model.sea import OceanCalibration
from cgfilter.ocean.model.smoother import kept_steps
from cgfilter.ocean.periodic.model import DrifterLSM
from cgfilter.ocean.products.grid import MapGrid

_BYTES = 32  # for a drawn coefficient: a complex double, and its copy when they are stacked


class PeriodicFlow:
    """A `Flow` given `legs`. Each question takes a pass of the smoother."""

    def __init__(
        self, area: Survey, calibration: OceanCalibration, legs: BuoyLegs, device: torch.device
    ) -> None:
        self._area = area
        self._calibration = calibration
        self._legs = legs
        self._device = device
        self._own_variance = float(calibration.noise**2 + calibration.unresolved_speed**2)

    def buoys(self, points: Points) -> Prediction:
        """See `Flow`."""
        steps = self._legs.step_of(points.times)
        model = self._model(steps)
        # Of u, v and u + v, since var(u + v) = var(u) + var(v) + 2 cov(u, v).
        mean, variance = np.zeros((2, len(steps), 3))
        for step, belief in model.smoothed(lambda _: None):
            if (now := steps == step).any():
                u, v = (model.velocity_weights(points.places[now]) * model.speed).unbind(1)
                found = _marginal(model, belief, torch.stack([u, v, u + v], 1), 0)
                mean[now], variance[now] = found
        u_variance, v_variance, sum_variance = variance.T
        cross = (sum_variance - u_variance - v_variance) / 2
        covariance = np.stack([u_variance, cross, cross, v_variance], -1).reshape(-1, 2, 2)
        # The prior is the same everywhere, so one point serves for all.
        prior = _prior_variance(model, model.velocity_weights(points.places[:1]) * model.speed)
        prior = prior.sum() + 2 * float(self._calibration.current_speed) ** 2
        informed = (1 - variance[:, :2].sum(1) / prior).clip(0, 1)
        return Prediction(mean[:, :2], covariance + self._own_variance * np.eye(2), informed)

    def members(
        self, points: Points, delays: np.ndarray, count: int, generator: np.random.Generator
    ) -> Velocities:
        """See `Flow`. They are the smoother's sampled paths, and a buoy's own error is white."""
        wanted = np.unique(self._legs.step_of(np.unique(points.times)[:, None] + delays))
        model = self._model(wanted)
        size = len(model.modes)
        steps = model.record.steps
        require_memory(_BYTES * len(wanted) * count * size, "members or hours")
        seed = int(generator.integers(2**62))
        walk = walk_back(model.tape(), smooth=False, count=count, seed=seed)
        # The walk goes from the last state to the first, and has one more than there are steps.
        kept = np.append(np.isin(steps, wanted), False)[::-1]
        drawn = [paths[:, :size].clone() for (_, paths), k in zip(walk, kept, strict=True) if k]
        states = torch.stack(drawn[::-1]) * model.speed
        own_seed = int(generator.integers(2**62))

        def velocities(places: np.ndarray, times: np.ndarray) -> np.ndarray:
            now = np.searchsorted(wanted, self._legs.step_of(times))
            each = [
                (model.velocity_weights(members) * states[n, :, None]).sum(-1).real
                for members, n in zip(places, now, strict=True)
            ]
            # Seeded by the step, since a path asks for one step's velocity several times.
            noise = np.random.default_rng([own_seed, now[0]]).normal(size=places.shape)
            return torch.stack(each).numpy(force=True) + np.sqrt(self._own_variance) * noise

        return velocities

    def fields(self, grid: MapGrid, keep: Keep, advance: Callable[[int], None]) -> MapFields:
        """See `Flow`."""
        return MapFields(*keep("maps", lambda: list(self._fields(grid, advance))))

    def _fields(self, grid: MapGrid, advance: Callable[[int], None]) -> MapFields:
        model = self._model(np.union1d(kept_steps(grid.area.legs), grid.steps))
        weights = _quantities(model, grid)
        found = []  # from the last map to the first, as the smoother gives them
        for step, belief in model.smoothed(advance):
            if step in grid.steps:
                layers = [_marginal(model, belief, weights, n) for n in range(model.layers)]
                current = complex(belief.mean[0]) * model.speed
                found.append((np.stack(layers, 1).astype("f4"), [current.real, current.imag]))
                advance(1)
        moments, uniform = map(np.array, zip(*found[::-1], strict=True))
        mean, variance = moments.swapaxes(0, 1)
        prior = _prior_variance(model, weights)
        informed = (1 - variance[:, 0, VELOCITY].sum(1) / prior[VELOCITY].sum(0)).clip(0, 1)
        return MapFields(mean, variance, informed, uniform, prior.mean((1, 2)))

    def _model(self, steps: np.ndarray) -> DrifterLSM:
        steps = np.union1d(self._legs.index, steps)
        return DrifterLSM(self._area, self._calibration, self._legs, steps, self._device)


def _quantities(model: DrifterLSM, grid: MapGrid) -> Tensor:
    """From one layer's coefficients to the `QUANTITIES`: complex (quantity, y, x, mode)."""
    points = grid.points.reshape(-1, 2)
    velocity = model.velocity_weights(points) * model.speed
    psi = 2 * model.waves(points) * model.speed * model.length
    psi[:, 0] = 0  # the uniform current has no periodic stream function
    compass = torch.tensor(grid.compass.reshape(-1, 2, 2)).to(velocity)
    dx, dy = (1j * k.to(psi) / model.length for k in (model.modes.kx, model.modes.ky))
    u, v = velocity.unbind(1)
    vorticity, _, stretching, shearing = gradient_quantities(dx * u, dy * u, dx * v, dy * v)
    divergence = torch.zeros_like(u)  # exactly, since the flow has a stream function
    gradients = (vorticity, divergence, stretching, shearing)
    weights = torch.stack([psi, *(compass @ velocity).unbind(1), *gradients])
    return weights.reshape(len(QUANTITIES), *grid.land.shape, -1)


def _marginal(model: DrifterLSM, belief: Distribution, weights: Tensor, layer: int) -> np.ndarray:
    """The mean and the variance (2, ...) of what `weights` (..., mode) make of a layer."""
    rows = weights.flatten(0, -2).clone()
    size = weights.shape[-1]
    if layer:
        rows[:, 0] = 0  # nothing is known of a uniform current at depth
    padding = (layer * size, (model.layers - 1 - layer) * size)
    marginal = belief.marginal(torch.nn.functional.pad(rows, padding))
    both = torch.stack([marginal.mean, marginal.variance])
    return both.reshape(2, *weights.shape[:-1]).numpy(force=True)


def _prior_variance(model: DrifterLSM, weights: Tensor) -> np.ndarray:
    """Of what `weights` (..., mode) make of the top layer's eddies."""
    return (weights[..., 1:].abs().square() @ model.top_variance[1:] / 2).numpy(force=True)
