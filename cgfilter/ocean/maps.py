"""The estimated flow on a grid, in physical units, as a CF dataset."""

from collections.abc import Mapping

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from cgfilter.core.errors import NumericalError
from cgfilter.core.gaussian import Distribution
from cgfilter.core.tensors import like
from cgfilter.flows.modes import Modes
from cgfilter.io.tracks.cells import as_dates
from cgfilter.ocean.model import DrifterLSM
from cgfilter.ocean.sea import vertical_structure
from cgfilter.ocean.survey import Survey

_FEWEST_POINTS = 32
_FIELDS = {
    "psi": ("psi_mean", "m2 s-1", "stream function, without the uniform current", None),
    "u": ("u", "m s-1", "eastward velocity", "eastward_sea_water_velocity"),
    "v": ("v", "m s-1", "northward velocity", "northward_sea_water_velocity"),
}


class MapMaker:
    """Turns the posterior of `model` at one time into fields on the survey's box."""

    def __init__(self, survey: Survey, model: DrifterLSM) -> None:
        self.survey, self._model = survey, model
        count = max(_FEWEST_POINTS, 3 * model.modes.radius)
        offsets = ((np.arange(count) + 0.5) / count - 0.5) * survey.box
        self._x, self._y = (centre + offsets for centre in survey.middle)
        self._points = np.stack(np.meshgrid(self._x, self._y), -1).reshape(-1, 2)
        compass = torch.tensor(survey.plane.to_compass(self._points)).to(model.prior.mean)
        velocity = compass @ model.velocity_weights(self._points) * model.speed
        psi = 2 * model.waves(self._points) * model.speed * model.length
        psi[:, 0] = 0
        self._weights = torch.cat([psi, *velocity.unbind(1)])  # (field * point, mode)
        self._power = self._weights[:, 1:].abs().square() * model.top_variance[1:] / 2
        # With the top layer alone in the state, the others follow from the assumed physics.
        self._structure = [
            like(part, psi) for part in vertical_structure(survey.flow, Modes(model.modes.radius))
        ]

    def fields(self, posterior: Distribution) -> dict[str, np.ndarray]:
        """Each variable of the dataset, at one time."""
        layers = [self._layer(posterior, n) for n in range(len(self.survey.ocean.depths))]
        shape = (3, len(self._y), len(self._x))
        mean, variance = (
            torch.stack(part).unflatten(1, shape) for part in zip(*layers, strict=True)
        )
        prior = self._power.sum(-1).reshape(shape)
        current = posterior.mean[0] * self._model.speed
        fields = {
            "informed": (1 - variance[0, 1:].sum(0) / prior[1:].sum(0)).clamp(0, 1),
            "u_uniform": current.real,
            "v_uniform": current.imag,
        }
        for n, (name, (mean_name, *_)) in enumerate(_FIELDS.items()):
            fields |= {mean_name: mean[:, n], f"{name}_std": variance[:, n].sqrt()}
        return {name: values.float().numpy(force=True) for name, values in fields.items()}

    def _layer(self, posterior: Distribution, layer: int) -> tuple[Tensor, Tensor]:
        weights, rest = self._weights.clone(), self._power.new_zeros(())
        size, layers = weights.shape[1], self._model.layers
        if layer:
            weights[:, 0] = 0  # nothing is known of a uniform current at depth
        if layers == 1:
            regression, remainder = (part[layer] for part in self._structure)
            weights[:, 1:] *= regression
            rest = self._power @ remainder
        else:
            weights = torch.nn.functional.pad(weights, (layer * size, (layers - 1 - layer) * size))
        marginal = posterior.marginal(weights)
        return marginal.mean, marginal.variance + rest

    def dataset(self, snapshots: Mapping[int, dict[str, np.ndarray]]) -> xr.Dataset:
        """From the `fields` of some steps."""
        steps, legs, plane = sorted(snapshots), self.survey.legs, self.survey.plane
        values = {
            name: np.stack([snapshots[n][name] for n in steps]) for name in snapshots[steps[0]]
        }
        if not all(np.isfinite(array).all() for array in values.values()):
            raise NumericalError("The estimate is not finite. Check the tracks' units.")
        attributes = _attributes()
        dims = {1: ("time",), 3: ("time", "y", "x"), 4: ("time", "layer", "y", "x")}
        dataset = xr.Dataset(
            {name: (dims[array.ndim], array, attributes[name]) for name, array in values.items()},
            {
                "time": ("time", as_dates(legs.origin + np.array(steps) * legs.step)),
                "layer": (
                    "layer",
                    np.arange(values["u"].shape[1]),
                    {"long_name": "layer, top first"},
                ),
                "y": ("y", self._y, {"units": "m", "standard_name": "projection_y_coordinate"}),
                "x": ("x", self._x, {"units": "m", "standard_name": "projection_x_coordinate"}),
            },
            {"Conventions": "CF-1.10", "title": "Currents estimated from drifters"},
        )
        dataset.time.attrs["standard_name"] = "time"
        dataset.time.encoding = {"units": "seconds since 1970-01-01", "dtype": "float64"}
        if plane.origin is None:
            return dataset
        lon, lat = plane.from_metres(self._points).T.reshape(2, len(self._y), len(self._x))
        for name, array in values.items():
            if array.ndim > 1:
                dataset[name].attrs["grid_mapping"] = "crs"
        return dataset.assign(crs=((), np.int32(0), plane.grid_mapping())).assign_coords(
            lon=(("y", "x"), lon, {"units": "degrees_east", "standard_name": "longitude"}),
            lat=(("y", "x"), lat, {"units": "degrees_north", "standard_name": "latitude"}),
        )


def _attributes() -> dict[str, dict[str, str]]:
    attributes = {
        "informed": {
            "units": "1",
            "long_name": "one minus the top layer's error variance over the eddies' prior variance",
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
