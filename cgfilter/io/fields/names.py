"""Which variables of a file are the two components of a velocity, and in what units."""

from collections.abc import Iterable
from typing import NamedTuple

import xarray as xr

from cgfilter.core.errors import InputError
from cgfilter.io.fields.files import attribute
from cgfilter.io.units import factor_or_one


class Vocabulary(NamedTuple):
    """How files name one kind of field. Pairs are (first, second) component, the best first."""

    standard: tuple[tuple[str, str], ...]
    """CF's standard names."""
    usual: tuple[tuple[str, str], ...]
    """Variables' names, in lower case."""
    fastest: float
    """In m/s: well above anything measured, so that more betrays wrong units."""


def _pairs(text: str) -> tuple[tuple[str, str], ...]:
    """`"u/v uo/vo"` as `(("u", "v"), ("uo", "vo"))`."""
    return tuple((pair.split("/")[0], pair.split("/")[1]) for pair in text.split())


VOCABULARIES = {
    "current": Vocabulary(
        standard=_pairs(
            """eastward_sea_water_velocity/northward_sea_water_velocity
            sea_water_x_velocity/sea_water_y_velocity x_sea_water_velocity/y_sea_water_velocity
            baroclinic_eastward_sea_water_velocity/baroclinic_northward_sea_water_velocity
            surface_eastward_sea_water_velocity/surface_northward_sea_water_velocity
            surface_geostrophic_eastward_sea_water_velocity/"""
            """surface_geostrophic_northward_sea_water_velocity
            geostrophic_eastward_sea_water_velocity/geostrophic_northward_sea_water_velocity"""
        ),
        usual=_pairs(
            """u_eastward/v_northward uo/vo water_u/water_v u/v vozocrtx/vomecrty evel/nvel
            uvel/vvel uoce/voce u_velocity/v_velocity ucur/vcur utotal/vtotal uos/vos ssu/ssv
            u_sur/v_sur sozocrtx/somecrty ugos/vgos background_u/background_v
            ubar_eastward/vbar_northward ubar/vbar"""
        ),
        fastest=15.0,
    ),
    "wind": Vocabulary(
        standard=_pairs("eastward_wind/northward_wind x_wind/y_wind"),
        usual=_pairs(
            """u10/v10 10u/10v u10m/v10m uas/vas x_wind_10m/y_wind_10m ugrd_10m/vgrd_10m
            ugrd10m/vgrd10m uwnd/vwnd uwind/vwind wind_u/wind_v u_wind/v_wind u10n/v10n u/v"""
        ),
        fastest=150.0,
    ),
}
# Variables that point east even on a turned grid, with no standard name to say so.
_EASTWARD_NAMES = ("water_u", "evel", "ugos", "uas")


def find_components(variables: Iterable[xr.DataArray], kind: str) -> tuple[str, str] | None:
    """The names of the velocity's two components, or None if there is no such pair.

    Of several pairs, the one with the most dimensions is taken, so that a current at every depth
    goes before its depth mean; then a standard name, and then the more usual name. For a wind the
    usual names go first, since they single out the wind at 10 m.
    """
    vocabulary = VOCABULARIES[kind]
    fields = {str(variable.name): variable for variable in variables if variable.ndim >= 2}
    standard = {name: attribute(field, "standard_name") for name, field in fields.items()}
    # `u` and `v` may be a wind or a current, so a standard name of the other rules them out.
    other_medium = "sea_water" if kind == "wind" else "wind"
    by_lower = {name.lower(): name for name in fields if other_medium not in standard[name]}
    usual = [(by_lower[u], by_lower[v]) for u, v in vocabulary.usual if {u, v} <= by_lower.keys()]
    by_standard = []
    for pair in vocabulary.standard:
        firsts, seconds = (sorted(n for n in fields if standard[n] == wanted) for wanted in pair)
        matches = list(zip(firsts, seconds, strict=False))
        by_standard += sorted(matches, key=lambda match: match not in usual)
    if kind == "wind":
        return next(iter(usual + by_standard), None)
    return max(by_standard + usual, key=lambda pair: fields[pair[0]].ndim, default=None)


def points_east(variable: xr.DataArray) -> bool:
    """Whether the first component is said to point east, rather than along the grid."""
    if standard := attribute(variable, "standard_name"):
        return "eastward" in standard
    name = str(variable.name).lower()
    return name in _EASTWARD_NAMES or "east" in name + attribute(variable, "long_name").lower()


def to_metres_per_second(variable: xr.DataArray) -> float:
    """The factor from the variable's units, which are m/s if it has none."""
    units = attribute(variable, "units")
    scale = factor_or_one(units, "m s-1")
    if scale is None:
        raise InputError(
            f"Its {variable.name} is in {units!r}, which cannot be converted to m/s. "
            "Correct its units attribute."
        )
    return scale
