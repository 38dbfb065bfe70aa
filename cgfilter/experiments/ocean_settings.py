"""The settings under `ocean`: the physics assumed for tracks in degrees and dates."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OceanSettings:
    """In SI units."""

    deformation_radius: float
    depths: list[float]
