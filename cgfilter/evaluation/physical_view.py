"""The layers of a flow in metres, seconds and dates."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from cgfilter.core.tensors import like
from cgfilter.evaluation.views import FieldView
from cgfilter.flows.modes import Modes
from cgfilter.io.frame import Frame
from cgfilter.io.tracks.cells import as_dates

_QUANTITIES = {
    "psi": ("m2 s-1", "stream function, without the mean flow"),
    "u": ("m s-1", "velocity along x, with the mean flow"),
    "v": ("m s-1", "velocity along y"),
}
_MOST_SNAPSHOTS = 200
_STORED_POINTS = _MOST_SNAPSHOTS * 64**2  # of one field, all times together


class PhysicalView(FieldView):
    """The stream function and the velocity on the axes of `frame`, in SI units.

    Args:
        modes: Those of each layer.
        frame: The model's units, and the axes of its square.
        mean_flows: Each layer's, in m/s.
        point: The (x, y) whose value is followed in time, in the model's units.
    """

    dims = ("layer", "quantity", "y", "x")

    def __init__(
        self, modes: Modes, frame: Frame, mean_flows: Sequence[float], point: Sequence[float]
    ) -> None:
        super().__init__(modes, len(mean_flows), point)
        self.frame, self.mean_flows, self.points = frame, mean_flows, len(frame.x)
        affordable = _STORED_POINTS // self.points**2
        self.snapshots = min(max(affordable, FieldView.snapshots), _MOST_SNAPSHOTS)
        self._unit = frame.length * frame.speed  # of the stream function
        kx, ky = modes.kx.double(), modes.ky.double()
        # From a coefficient of psi to those of psi, u = -dpsi/dy and v = dpsi/dx.
        quantities = torch.stack([torch.full_like(kx, frame.length) + 0j, -1j * ky, 1j * kx])
        # The modes' grid starts at -pi. This moves its first point to the frame's.
        x, y = (float(axis[0]) / frame.length + math.pi for axis in (frame.x, frame.y))
        shift = torch.exp(1j * (kx * x + ky * y))
        self.factors = frame.speed * quantities * shift

    def layer_mean(self, power: Tensor) -> Tensor:
        return super().layer_mean(power) * self._unit**2

    def probes(self) -> Tensor:
        return super().probes() * self._unit

    def draw(self, coefficients: Tensor) -> Tensor:
        return super().draw(coefficients[..., None, :] * like(self.factors, coefficients))

    def coordinates(self) -> dict[str, object]:
        coordinates = super().coordinates()
        for name, axis in (("y", self.frame.y), ("x", self.frame.x)):
            standard_name = f"projection_{name}_coordinate"
            attributes = {"units": "m", "standard_name": standard_name, "axis": name.upper()}
            coordinates[name] = (name, axis, attributes)
        return coordinates | {"quantity": list(_QUANTITIES)}

    def times(self, times: Tensor) -> np.ndarray:
        return as_dates(self.frame.start + self.frame.time * times.numpy()).astype("M8[ns]")

    def describe(self, dataset: xr.Dataset) -> xr.Dataset:
        if "quantity" in dataset.dims:
            dataset = self._maps(dataset)
        else:
            for variable in dataset.data_vars.values():
                variable.attrs["units"] = _QUANTITIES["psi"][0]
        dataset.time.attrs["standard_name"] = "time"
        dataset.time.encoding = {"units": "seconds since 1970-01-01", "dtype": "float64"}
        return dataset

    def _maps(self, stacked: xr.Dataset) -> xr.Dataset:
        """A variable for each of the quantities that `stacked` has along one dimension."""
        maps = stacked.drop_dims("quantity")
        for name, (units, text) in _QUANTITIES.items():
            one = stacked.sel(quantity=name, drop=True)
            maps["psi_mean" if name == "psi" else name] = one.psi_mean.assign_attrs(
                units=units, long_name=text
            )
            maps[f"{name}_std"] = one.psi_std.assign_attrs(
                units=units, long_name=f"standard deviation of {name}"
            )
        for name, direction in (("u", "eastward"), ("v", "northward")):  # on the beta plane
            standard = f"{direction}_sea_water_velocity"
            maps[name].attrs["standard_name"] = standard
            maps[f"{name}_std"].attrs["standard_name"] = f"{standard} standard_error"
        maps.u.values += np.array(self.mean_flows, np.float32)[:, None, None]
        if self.frame.plane.origin is None:
            return maps
        lon, lat = self.frame.lon_lat()
        return maps.assign_coords(
            lon=(("y", "x"), lon, {"units": "degrees_east", "standard_name": "longitude"}),
            lat=(("y", "x"), lat, {"units": "degrees_north", "standard_name": "latitude"}),
        )
