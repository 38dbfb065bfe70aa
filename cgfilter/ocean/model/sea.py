"""The sea that drifters are taken to be in: what is assumed about it, and what is fitted.

Settings and parameters are in SI units. The models' own time unit is the day, and their length
unit is the box's side over 2 pi.
"""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, require_count, require_number, require_positive
from cgfilter.core.storable import storable
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.io.units import DAY
from cgfilter.ocean.model.constants import CONDITIONING
from cgfilter.ocean.model.covariance import SeaCovariance
from cgfilter.ocean.model.forcing.response import Response
from cgfilter.qg.calibration import Calibration
from cgfilter.qg.eigenmode import LinearEigenmodeLSM

if TYPE_CHECKING:  # its data come from a survey, which holds an `Ocean`
    from cgfilter.ocean.model.depth.covariance import OutputCalibration

Parameter = float | Tensor
"""A tensor while it is being fitted."""

_LARGEST_RADIUS = 20
_MOST_LAYERS = 10
_LEAST_DEFORMATION_RADIUS = 100  # metres: a smaller one was meant as kilometres
_MATERN_SLOPE = 4.0  # the energy spectrum of a Matérn 5/2 stream function falls as k^-4


@dataclass(frozen=True)
class Ocean:
    """What is assumed. docs/drifters.md explains each value; None is chosen from the tracks."""

    deformation_radius: float = 20e3
    depths: list[float] = field(default_factory=lambda: [1.0, 4.0])
    radius: int = 8
    centre: list[float] | None = None
    box: float | None = None
    periodic: bool = False
    step: float | None = None
    max_gap: float | None = None
    max_speed: float = 3.0
    min_speed: float = 0.005
    latitude: float | None = None
    surface_depth: float = 30.0

    def __post_init__(self) -> None:
        for name in ("deformation_radius", "max_speed", "min_speed", "box", "step", "max_gap"):
            if getattr(self, name) is not None:
                require_positive(f"ocean.{name}", getattr(self, name), or_zero=name == "min_speed")
        require_positive("ocean.surface_depth", self.surface_depth)
        if self.deformation_radius < _LEAST_DEFORMATION_RADIUS:
            raise InputError("ocean.deformation_radius is in metres: write 20000 for 20 km.")
        if require_count("ocean.radius", self.radius) > _LARGEST_RADIUS:
            raise InputError(f"ocean.radius is limited to {_LARGEST_RADIUS}, not {self.radius}.")
        if not 2 <= len(self.depths) <= _MOST_LAYERS:
            raise InputError(f"ocean.depths must list 2 to {_MOST_LAYERS} layers, top first.")
        for depth in self.depths:
            require_positive("Each of ocean.depths", depth)
        if self.latitude is not None and abs(require_number("ocean.latitude", self.latitude)) > 90:
            raise InputError(f"ocean.latitude must be from -90 to 90, not {self.latitude}.")
        if self.centre is not None:
            if len(self.centre) != 2:
                raise InputError("ocean.centre must be [longitude, latitude], or [x, y] in metres.")
            for value in self.centre:
                require_number("Each of ocean.centre", value)

    def flow(self, box: float, beta: float) -> QGFlow:
        """These layers at rest over a flat bottom, in the models' units."""
        length = box / (2 * math.pi)
        kd = length / self.deformation_radius
        return QGFlow(beta * length * DAY, kd, 0.0, 0.0, 0.0, depths=self.depths)


@storable("ocean_calibration")
@dataclass(frozen=True, eq=False)
class OceanCalibration:
    """The statistics of a sea. Speeds are the rms of one component of the velocity.

    A real sea is its `covariance`, which the first nine numbers only sum up. Without one the sea is
    periodic: a uniform current and Fourier modes. Those are the eddies of `flow`, fitted to gridded
    output on a square of side `box` about `centre`; or else their energy spectrum is
    k^3 (1 + (k eddy_length)^2)^-((3 + slope) / 2), and they decorrelate at the rate
    sqrt(1 + (k eddy_length)^2) / eddy_time.
    """

    current_speed: Parameter
    current_time: Parameter
    noise: Parameter
    """The error of one component of a drifter's velocity over a step."""
    unresolved_speed: Parameter
    """Of the flow that is too fine for the modes. Drifters close together share it."""
    eddy_speed: Parameter | None = None
    eddy_length: Parameter | None = None
    eddy_time: Parameter | None = None
    slope: Parameter | None = None
    inflation: float = 1.0
    """The filter's factor on the variance of both errors, which a drifter repeats step by step."""
    flow: Calibration | None = field(default=None, repr=False)
    box: float | None = None
    centre: tuple[float, float] | None = None
    covariance: SeaCovariance | None = field(default=None, repr=False)
    output: "OutputCalibration | None" = field(default=None, repr=False)
    """A model's output and the trust in it. With it, the rest describes what it leaves."""
    response: Response | None = field(default=None, repr=False)
    """To the wind and a background, if the tracks came with them: `response.table()` lists it."""

    @classmethod
    def of(cls, sea: SeaCovariance) -> "OceanCalibration":
        """With the largest eddies as the current, and means over the others' energy."""
        current, *eddies = sorted(sea.eddies, key=lambda part: -float(part.length))
        energy = torch.stack([part.speed**2 for part in eddies])
        scales = torch.stack([torch.stack([part.length, part.time]) for part in eddies])
        length, time = (energy @ scales.log() / energy.sum()).exp()  # geometric means
        return cls(
            current_speed=float(current.speed),
            current_time=float(current.time),
            noise=float(sea.noise),
            unresolved_speed=float(sea.own_speed),
            eddy_speed=float(energy.sum().sqrt()),
            eddy_length=float(length),
            eddy_time=float(time),
            slope=_MATERN_SLOPE,
            inflation=CONDITIONING.inflation,
            covariance=sea,
        )

    def parameters(self) -> dict[str, float]:
        """The numbers that are fitted to tracks.

        Returns:
            Each by name, in SI units. Those of a real sea's parts start with the part's name, as
            in `large_speed`.
        """
        others = ("flow", "box", "centre", "covariance", "output", "response")
        values = {name: value for name, value in vars(self).items() if name not in others}
        for part in self.covariance.parts if self.covariance else ():
            for name, value in vars(part).items():
                if getattr(value, "ndim", None) == 0:
                    values[f"{part.name}_{name}"] = value
        return {name: float(value) for name, value in values.items() if value is not None}

    def spectrum(self, modes: Modes, box: float) -> tuple[Tensor, Tensor]:
        """Without `flow`: each mode's variance in the models' units, and its rate of decay."""
        assert self.eddy_speed and self.eddy_length and self.eddy_time and self.slope
        length = box / (2 * math.pi)
        bend = 1 + modes.k_squared * (self.eddy_length / length) ** 2
        shape = bend ** (-(3 + self.slope) / 2)
        speed = self.eddy_speed * DAY / length
        variance = shape / (shape * modes.k_squared).sum() * speed**2
        return variance, bend.sqrt() * DAY / self.eddy_time

    def eddies(self, flow: QGFlow, modes: Modes, box: float) -> LinearEigenmodeLSM:
        """Their model, in double precision: of every layer if gridded, or else of the top one."""
        if self.flow is not None:
            return self.flow.to("cpu", torch.float64).linear_model(correlated_noise=True)
        variance, gamma = self.spectrum(modes, box)
        sigma = (2 * gamma * variance).sqrt()  # the noise that keeps up this variance
        omega = _rossby_frequency(flow, modes)
        # With one layer, each mode's only eigenvector is 1. Nothing forces it.
        eigenvectors = (torch.ones_like(gamma) + 0j)[:, None, None]
        forcing = torch.zeros_like(eigenvectors[:, 0])
        return LinearEigenmodeLSM(
            modes, eigenvectors, gamma[:, None], omega[:, None], forcing, sigma[:, None]
        )

    def layer_variances(self, flow: QGFlow, modes: Modes, box: float) -> Tensor:
        """Without gridded output: each layer's eddy energy over the top one's, (layer,).

        At each wavenumber the vertical modes are taken as independent, with equal energies.
        """
        energy = self.spectrum(modes, box)[0] * modes.k_squared
        ratios = _equipartition(flow, modes).diagonal(dim1=1, dim2=2)
        return energy.to(ratios) @ ratios / energy.sum()


def _equipartition(flow: QGFlow, modes: Modes) -> Tensor:
    """The layers' covariance (mode, layer, layer): the energy's inverse, scaled to 1 on top."""
    inverse = torch.linalg.inv(flow.vorticity_operator(modes))
    covariance = inverse / inverse.new_tensor(flow.depths)
    return covariance / covariance[:, :1, :1]


def _rossby_frequency(flow: QGFlow, modes: Modes) -> Tensor:
    """The vertical modes' frequencies, weighted by their variance in the top layer."""
    return modes.kx * (flow.wave_speeds(modes) @ _equipartition(flow, modes))[:, 0, 0]
