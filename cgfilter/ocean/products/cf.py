"""What the products' netCDF files say of their variables, by the CF conventions."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from cgfilter.io.tracks.cells import as_dates

TITLE = {"Conventions": "CF-1.10", "title": "Currents estimated from drifters"}
TIME_ENCODING = {"units": "seconds since 1970-01-01", "dtype": "float64", "calendar": "standard"}
LONGITUDE = {"units": "degrees_east", "standard_name": "longitude"}
LATITUDE = {"units": "degrees_north", "standard_name": "latitude"}
X = {"units": "m", "standard_name": "projection_x_coordinate"}
Y = {"units": "m", "standard_name": "projection_y_coordinate"}
DEPTH = {"units": "m", "standard_name": "depth", "positive": "down"}


class MapVariable(NamedTuple):
    """A mapped quantity as a file has it. `name` is that of its mean."""

    name: str
    units: str
    long_name: str
    standard_name: str | None = None


FIELDS = {
    "psi": MapVariable("psi_mean", "m2 s-1", "stream function, without the uniform current"),
    "u": MapVariable("u", "m s-1", "eastward velocity", "eastward_sea_water_velocity"),
    "v": MapVariable("v", "m s-1", "northward velocity", "northward_sea_water_velocity"),
    "vorticity": MapVariable("vorticity", "s-1", "relative vorticity"),
    "divergence": MapVariable("divergence", "s-1", "horizontal divergence"),
    "strain": MapVariable("strain", "s-1", "rate of strain"),
}


def field_attributes() -> dict[str, dict[str, str]]:
    """The attributes of each of `FIELDS` and of its error, by the variable's name."""
    attributes = {}
    for quantity, (mean, units, long_name, standard_name) in FIELDS.items():
        error = f"{quantity}_std"
        attributes[mean] = {"units": units, "long_name": long_name, "ancillary_variables": error}
        attributes[error] = {"units": units, "long_name": f"standard deviation of the {long_name}"}
        if standard_name:
            attributes[mean]["standard_name"] = standard_name
            attributes[error]["standard_name"] = f"{standard_name} standard_error"
    return attributes


def flags(text: str, meanings: str) -> dict[str, object]:
    """The attributes of a variable that is 0 or 1."""
    return {"long_name": text, "flag_values": np.array([0, 1], "i1"), "flag_meanings": meanings}


def time_axis(seconds: np.ndarray) -> xr.Variable:
    """The coordinate `time`, from seconds since 1970."""
    return xr.Variable("time", as_dates(seconds), {"standard_name": "time"}, dict(TIME_ENCODING))


def seconds_of(time: xr.DataArray) -> np.ndarray:
    """Dates as seconds since 1970."""
    return (time.values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
