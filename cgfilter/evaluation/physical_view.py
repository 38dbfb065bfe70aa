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
_STORED_POINTS = 200 * 64**2  # times by points of one field


class PhysicalView(FieldView):
    """The stream function and the velocity on the axes of `frame`, in SI units.

    `mean_flows` are the layers' own, in m/s.
    """

    dims = ("layer", "quantity", "y", "x")

    def __init__(
        self, modes: Modes, frame: Frame, mean_flows: Sequence[float], point: Sequence[float]
    ) -> None:
        super().__init__(modes, len(mean_flows), point)
        self.frame, self.mean_flows, self.points = frame, mean_flows, len(frame.x)
        self.snapshots = min(max(_STORED_POINTS // self.points**2, FieldView.snapshots), 200)
        self._unit = frame.length * frame.speed
        kx, ky = modes.kx.double(), modes.ky.double()
        x, y = (float(axis[0]) / frame.length + math.pi for axis in (frame.x, frame.y))
        slopes = torch.stack([torch.full_like(kx, frame.length) + 0j, -1j * ky, 1j * kx])
        self.factors = frame.speed * slopes * torch.exp(1j * (kx * x + ky * y))

    def layer_mean(self, power: Tensor) -> Tensor:
        return super().layer_mean(power) * self._unit**2

    def probes(self) -> Tensor:
        return super().probes() * self._unit

    def draw(self, coefficients: Tensor) -> Tensor:
        return super().draw(coefficients[..., None, :] * like(self.factors, coefficients))

    def coordinates(self) -> dict[str, object]:
        axes = {
            name: (
                name,
                axis,
                {
                    "units": "m",
                    "standard_name": f"projection_{name}_coordinate",
                    "axis": name.upper(),
                },
            )
            for name, axis in (("y", self.frame.y), ("x", self.frame.x))
        }
        return super().coordinates() | axes | {"quantity": list(_QUANTITIES)}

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
