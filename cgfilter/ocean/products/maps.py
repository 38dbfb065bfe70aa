"""The estimated flow on a grid, in physical units, as a CF dataset."""

import numpy as np
import xarray as xr

from cgfilter.core.errors import NumericalError
from cgfilter.flows.modes import Modes
from cgfilter.io.tracks.cells import as_dates
from cgfilter.ocean.model.flow import QUANTITIES, Fields
from cgfilter.ocean.model.sea import OceanCalibration
from cgfilter.ocean.products.grid import Grid

TIME_ENCODING = {"units": "seconds since 1970-01-01", "dtype": "float64", "calendar": "standard"}
LONGITUDE = {"units": "degrees_east", "standard_name": "longitude"}
LATITUDE = {"units": "degrees_north", "standard_name": "latitude"}
X = {"units": "m", "standard_name": "projection_x_coordinate"}
Y = {"units": "m", "standard_name": "projection_y_coordinate"}

_FIELDS = {
    "psi": ("psi_mean", "m2 s-1", "stream function, without the uniform current", None),
    "u": ("u", "m s-1", "eastward velocity", "eastward_sea_water_velocity"),
    "v": ("v", "m s-1", "northward velocity", "northward_sea_water_velocity"),
    "vorticity": ("vorticity", "s-1", "relative vorticity", None),
    "divergence": ("divergence", "s-1", "horizontal divergence", None),
    "strain": ("strain", "s-1", "rate of strain", None),
}
_DIMS = {1: ("time",), 3: ("time", "y", "x"), 4: ("time", "layer", "y", "x")}


def map_dataset(grid: Grid, fields: Fields, calibration: OceanCalibration) -> xr.Dataset:
    """NaN marks the land. A layer that the tracks do not inform is at rest, with a prior error."""
    if not all(np.isfinite(array).all() for array in fields):
        raise NumericalError("The estimate is not finite. Check the tracks' units.")
    area, known = grid.area, fields.mean.shape[1]
    layers = np.arange(len(area.ocean.depths), dtype="i4")
    deep = np.zeros(0)
    if known < len(layers):
        modes = Modes(area.ocean.radius)
        deep = calibration.layer_variances(area.flow, modes, area.box)[known:].numpy(force=True)
    values = {"informed": fields.informed.astype("f4")}
    values["u_uniform"], values["v_uniform"] = fields.uniform.T.astype("f4")
    for n, (name, (mean_name, *_)) in enumerate(_FIELDS.items()):
        mean, variance = fields.mean[:, :, n], fields.variance[:, :, n]
        if name not in QUANTITIES:  # the strain, from its two components
            mean = np.hypot(mean, fields.mean[:, :, n + 1])
            variance = (variance + fields.variance[:, :, n + 1]) / 2
        rest = np.zeros((len(mean), len(deep), *grid.land.shape), "f4")
        prior = (deep * fields.prior[n]).astype("f4")[:, None, None]
        values[mean_name] = np.concatenate([mean, rest], 1)
        values[f"{name}_std"] = np.sqrt(np.concatenate([variance, rest + prior], 1))
    for array in values.values():
        if array.ndim > 1:
            array[..., grid.land] = np.nan
    attributes = _attributes()
    dataset = xr.Dataset(
        {name: (_DIMS[array.ndim], array, attributes[name]) for name, array in values.items()},
        {
            "time": ("time", as_dates(area.legs.time_of(grid.steps)), {"standard_name": "time"}),
            "layer": ("layer", layers, {"long_name": "layer, top first"}),
            "y": ("y", grid.y, Y | {"axis": "Y"}),
            "x": ("x", grid.x, X | {"axis": "X"}),
        },
        {"Conventions": "CF-1.10", "title": "Currents estimated from drifters"},
    ).assign(
        land=(("y", "x"), grid.land.astype("i1"), flags("land", "sea land")),
        layer_informed=(
            "layer",
            (layers < known).astype("i1"),
            flags("whether the tracks inform the layer", "not_informed informed"),
        ),
    )
    dataset.time.encoding = dict(TIME_ENCODING)
    if area.plane.origin is None:
        return dataset
    lon, lat = np.moveaxis(area.plane.from_metres(grid.points), -1, 0)
    for variable in dataset.data_vars.values():
        if variable.ndim > 1:
            variable.attrs["grid_mapping"] = "crs"
    dataset = dataset.assign(crs=((), np.int32(0), area.plane.grid_mapping()))
    return dataset.assign_coords(lon=(("y", "x"), lon, LONGITUDE), lat=(("y", "x"), lat, LATITUDE))


def flags(text: str, meanings: str) -> dict[str, object]:
    """CF's attributes of a variable that is 0 or 1."""
    return {"long_name": text, "flag_values": np.array([0, 1], "i1"), "flag_meanings": meanings}


def _attributes() -> dict[str, dict[str, str]]:
    attributes = {
        "informed": {
            "units": "1",
            "long_name": "one minus the top layer's error variance over its prior variance",
        },
        "u_uniform": {"units": "m s-1", "long_name": "uniform current of the top layer, along x"},
        "v_uniform": {"units": "m s-1", "long_name": "uniform current of the top layer, along y"},
    }
    for name, (mean, units, text, standard) in _FIELDS.items():
        error = f"{name}_std"
        attributes[mean] = {"units": units, "long_name": text, "ancillary_variables": error}
        attributes[error] = {"units": units, "long_name": f"standard deviation of the {text}"}
        if standard:
            attributes[mean]["standard_name"] = standard
            attributes[error]["standard_name"] = f"{standard} standard_error"
    return attributes
