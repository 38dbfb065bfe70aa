"""The unknown parts of a flow, as one real vector."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, require_choice, require_count, require_positive
from cgfilter.core.tensors import to_complex
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.topography import Topography
from cgfilter.qg.calibration import Calibration

_LARGEST_RADIUS = 12  # each real coefficient costs one more forecast
_LEAST = {"beta": -math.inf, "drag": 0.0}
_VISCOSITY = {2: 0.1, 4: 1.0}  # by power of k: the first guess, in decorrelation rates at the edge
_VISCOSITY_SCALE = 2.0  # their prior standard deviation, in the same unit
_SCALAR_SCALE = 0.5  # that of a scalar, as a share of its first guess or of 1 if that is more


def check_unknowns(radius: int, scalars: Sequence[str], height: float, retained: int) -> None:
    """Refuse what cannot be estimated with a model of radius `retained`."""
    largest = min(retained, _LARGEST_RADIUS)
    if require_count("The topography's radius", radius, 0) > largest:
        raise InputError(f"The topography's radius can be at most {largest} here, not {radius}.")
    require_positive("height", height)
    if isinstance(scalars, str) or len(set(scalars)) != len(scalars):
        raise InputError(
            f"scalars must list each name once, such as [beta, drag]; not {scalars!r}."
        )
    for name in scalars:
        require_choice("Each of scalars", name, *_LEAST)
    if not (radius or scalars):
        raise InputError("Nothing is unknown: give the topography a radius, or name some scalars.")


class Unknowns:
    """The bottom up to `radius`, then `scalars`, then two eddy viscosities for each layer.

    A `point` is float64 on the host. It holds their departures from the first guess `flow` in units
    of `scale`, the prior's standard deviations.
    """

    def __init__(
        self,
        flow: QGFlow,
        calibration: Calibration,
        radius: int,
        scalars: Sequence[str],
        height: float,
    ) -> None:
        check_unknowns(radius, scalars, height, calibration.radius)
        modes = calibration.modes
        count = len(Modes(radius)) if radius else 0
        self._flow, self._scalars = flow, tuple(scalars)
        self._kx, self._ky = modes.kx[:count], modes.ky[:count]
        self.bottom = slice(2 * count)
        self.scalars = slice(2 * count, 2 * count + len(scalars))
        each_scalar = [slice(n, n + 1) for n in range(self.scalars.start, self.scalars.stop)]
        self.groups = [self.bottom, *each_scalar] if radius else each_scalar
        """The reported unknowns, with those of one kind together."""
        self.rate = -float(calibration.rates.real.median())
        """The flow's typical rate of decorrelation."""
        wavenumber = modes.k_squared.sqrt() / modes.radius
        self._shapes = torch.stack([self.rate * wavenumber**power for power in _VISCOSITY])
        guesses = [float(getattr(flow, name)) for name in scalars]
        # Each mode and its conjugate have two real parts: 4 `count` squares add up to height^2.
        bottom_scale = height / math.sqrt(4 * count or 1)
        # For each unknown: its first guess, its prior standard deviation and its lower bound.
        parts = [(0.0, bottom_scale, -math.inf)] * (2 * count)
        for name, guess in zip(scalars, guesses, strict=True):
            parts.append((guess, _SCALAR_SCALE * max(abs(guess), 1), _LEAST[name]))
        viscosities = [(guess, _VISCOSITY_SCALE, -math.inf) for guess in _VISCOSITY.values()]
        parts += viscosities * flow.layers
        self._guess, self.scale, least = self._shapes.new_tensor(parts).T
        self.least = (least - self._guess) / self.scale
        """The bound below which a point is no flow."""

    def flow(self, point: Tensor) -> QGFlow:
        """The flow at `point`."""
        values, known = self._guess + self.scale * point, self._flow.topography
        bottom = Topography(
            torch.cat([known.kx, self._kx]),
            torch.cat([known.ky, self._ky]),
            torch.cat([known.coefficients.cpu(), to_complex(values[self.bottom])]),
        )
        scalars = dict(zip(self._scalars, values[self.scalars].tolist(), strict=True))
        return self._flow.replace(topography=bottom, **scalars)

    def damping(self, points: Tensor) -> Tensor:
        """The rates of the eddy viscosity, (point, mode, layer)."""
        values = (self._guess + self.scale * points)[:, self.scalars.stop :]
        strengths = values.unflatten(-1, (self._flow.layers, -1))  # (point, layer, power of k)
        return (strengths @ self._shapes).mT
