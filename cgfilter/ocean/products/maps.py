"""The estimated flow on a grid, in physical units, as a CF dataset."""

import numpy as np
import xarray as xr

from cgfilter.core.errors import NumericalError
from cgfilter.flows.modes import Modes
from cgfilter.ocean.model.depth.flow import LayerFlow
from cgfilter.ocean.model.flow import QUANTITIES, MapFields
from cgfilter.ocean.model.parts import Slip
from cgfilter.ocean.model.sea import OceanCalibration
from cgfilter.ocean.products import cf
from cgfilter.ocean.products.grid import MapGrid
from cgfilter.ocean.products.stream import Scale, StreamSolver

# A variable's dimensions, by their number.
_DIMS = {1: ("time",), 3: ("time", "y", "x"), 4: ("time", "layer", "y", "x")}
_ATTRIBUTES = {
    "informed": {
        "units": "1",
        "long_name": "one minus the top layer's error variance over its prior variance",
    },
    "u_uniform": {"units": "m s-1", "long_name": "uniform current of the top layer, along x"},
    "v_uniform": {"units": "m s-1", "long_name": "uniform current of the top layer, along y"},
    **cf.field_attributes(),
}


def map_dataset(
    grid: MapGrid, fields: MapFields, calibration: OceanCalibration, flow: LayerFlow
) -> xr.Dataset:
    """The `fields` of `flow` as maps, with NaN on land and under the sea floor.

    A layer that nothing informs is at rest, with a wide error, and its depth is NaN.

    Args:
        grid: The places and times.
        fields: The posterior's mean and variance there.
        calibration: Gives the prior of the layers that nothing informs, and the scales of psi.
        flow: The posterior, for its depths and its sea floor.

    Returns:
        The dataset of `Currents.maps`, on (time, layer, y, x).
    """
    if not all(np.isfinite(array).all() for array in fields):
        raise NumericalError("The estimate is not finite. Check the tracks' units.")
    area = grid.area
    informed_layers = fields.mean.shape[1]
    depths, dry = _layers(grid, flow)
    energy_ratios = _energy_ratios(grid, calibration, informed_layers, len(depths))
    values = _means_and_errors(fields, energy_ratios)
    for name in ("u_std", "v_std"):
        uninformed = values[name][:, informed_layers:]
        uninformed.clip(min=np.sqrt(flow.unseen_variance), out=uninformed)
    if not area.is_periodic(calibration):
        for layer in range(informed_layers):
            _fill_stream_function(values, layer, ~dry[layer], grid, _scales(calibration, flow))
    for array in values.values():  # so far, all are (time, layer, y, x)
        array[:, dry] = np.nan
    values["informed"] = np.where(grid.land, np.nan, fields.informed).astype("f4")
    values["u_uniform"], values["v_uniform"] = fields.uniform.T.astype("f4")
    layers = np.arange(len(depths), dtype="i4")
    dataset = xr.Dataset(
        {name: (_DIMS[array.ndim], array, _ATTRIBUTES[name]) for name, array in values.items()},
        {
            "time": cf.time_axis(area.legs.time_of(grid.steps)),
            "layer": ("layer", layers, {"long_name": "layer, top first"}),
            "depth": ("layer", depths, cf.DEPTH),
            "y": ("y", grid.y, cf.Y | {"axis": "Y"}),
            "x": ("x", grid.x, cf.X | {"axis": "X"}),
        },
        cf.TITLE,
    )
    dataset["land"] = (("y", "x"), grid.land.astype("i1"), cf.flags("land", "sea land"))
    meaning = cf.flags("whether the tracks inform the layer", "not_informed informed")
    dataset["layer_informed"] = ("layer", (layers < informed_layers).astype("i1"), meaning)
    return dataset if area.plane.origin is None else _on_the_globe(dataset, grid)


def _layers(grid: MapGrid, flow: LayerFlow) -> tuple[np.ndarray, np.ndarray]:
    """The layers' depths in metres, and where each is dry, (layer, y, x)."""
    area, column = grid.area, flow.column
    if column is not None:
        under_floor = np.stack([~column.wet_at(grid.points, depth) for depth in column.depths])
        return column.depths, under_floor | grid.land
    # Of the assumed layers only the ratios of the thicknesses are known.
    depths = np.full(len(area.ocean.depths), np.nan)
    at_surface = flow.layer.top == 0 or area.legs.depth is None
    depths[0] = 0.0 if at_surface else np.nanmedian(np.asarray(area.legs.depth))
    return depths, np.broadcast_to(grid.land, (len(depths), *grid.land.shape))


def _scales(calibration: OceanCalibration, flow: LayerFlow) -> list[Scale]:
    """Of the parts of a real sea that all buoys share."""
    assert calibration.covariance is not None
    shared = [part for part in calibration.covariance.parts if not isinstance(part, Slip)]
    scales = [Scale(float(part.length), float(part.speed) ** 2) for part in shared]
    if flow.column is not None:
        scales.append(Scale(flow.column.length, float(flow.column.flow.prior.mean())))
    return scales


def _energy_ratios(
    grid: MapGrid, calibration: OceanCalibration, informed_layers: int, layers: int
) -> np.ndarray:
    """The assumed eddy energy of each layer that nothing informs, over the top one's."""
    if informed_layers >= layers:
        return np.zeros(0)
    area = grid.area
    ratios = calibration.layer_variances(area.flow, Modes(area.ocean.radius), area.box)
    return ratios[informed_layers:].numpy(force=True)


def _means_and_errors(fields: MapFields, energy_ratios: np.ndarray) -> dict[str, np.ndarray]:
    """Each field and its error (time, layer, y, x), with a layer at rest for each of the ratios."""
    times, *_, rows, columns = fields.mean.shape
    at_rest = np.zeros((times, len(energy_ratios), rows, columns), "f4")
    values = {}
    for n, (name, variable) in enumerate(cf.FIELDS.items()):  # in the order of `QUANTITIES`
        mean, variance = fields.mean[:, :, n], fields.variance[:, :, n]
        if name not in QUANTITIES:  # the strain, from its two components
            mean = np.hypot(mean, fields.mean[:, :, n + 1])
            variance = (variance + fields.variance[:, :, n + 1]) / 2
        prior = (energy_ratios * fields.prior[n]).astype("f4")[:, None, None]
        values[variable.name] = np.concatenate([mean, at_rest], 1)
        values[f"{name}_std"] = np.sqrt(np.concatenate([variance, at_rest + prior], 1))
    return values


def _fill_stream_function(
    values: dict[str, np.ndarray], layer: int, wet: np.ndarray, grid: MapGrid, scales: list[Scale]
) -> None:
    """Derive a real sea's psi_mean and psi_std from its velocity, in place."""
    if not wet.any():
        return
    u, v, u_std, v_std = (values[name][:, layer] for name in ("u", "v", "u_std", "v_std"))
    along_axes = np.einsum("yxij,jtyx->ityx", np.linalg.inv(grid.compass), [u, v])
    solver = StreamSolver(wet, grid.spacing)
    values["psi_mean"][:, layer] = solver.stream_function(*along_axes)
    values["psi_std"][:, layer] = np.sqrt(solver.variance((u_std**2 + v_std**2) / 2, scales))


def _on_the_globe(dataset: xr.Dataset, grid: MapGrid) -> xr.Dataset:
    """With the projection, and each cell's longitude and latitude."""
    plane = grid.area.plane
    lon, lat = np.moveaxis(plane.from_metres(grid.points), -1, 0)
    for variable in dataset.data_vars.values():
        if variable.ndim > 1:
            variable.attrs["grid_mapping"] = "crs"
    dataset = dataset.assign(crs=((), np.int32(0), plane.grid_mapping()))
    cells = ("y", "x")
    return dataset.assign_coords(lon=(cells, lon, cf.LONGITUDE), lat=(cells, lat, cf.LATITUDE))
