"""The parameters of a quasi-geostrophic model, as its output states them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import xarray as xr

from cgfilter.core.errors import InputError, require_number, require_positive
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.topography import Topography
from cgfilter.io.gridded import top_first
from cgfilter.io.units import factor, is_dimensionless

_GRAVITY = 9.81  # m/s2
_LEAST_RADIUS = 100  # metres: a smaller deformation radius was surely meant in kilometres
_NAMES = {
    "beta": ("1/(m s)", "beta", "β"),
    "deformation_radius": ("m", "deformation_radius", "rossby_radius", "rd", "ld", "l_d", "r_d"),
    "depths": ("m", "depths", "layer_depths", "layer_thickness", "thickness", "h", "hi"),
    "reduced_gravities": (
        "m/s2",
        "reduced_gravities",
        "reduced_gravity",
        "gprime",
        "g_prime",
        "gpi",
    ),
    "drag": ("1/s", "drag", "bottom_drag", "linear_drag", "rek", "r_ek", "mu", "μ"),
    "mean_flows": ("m/s", "mean_flows", "mean_flow", "ubg", "u"),
    "northward": ("m/s", "vbg"),
    "coriolis": ("1/s", "f0", "f_0", "f₀", "f", "coriolis_parameter"),
    "ratio": ("1", "delta"),
    "radii": ("m", "radii"),
    "densities": ("kg/m3", "rho", "rhoi"),
}
"""Each quantity's SI unit, then its names."""
_KNOWN = {
    f"{name}{layer}" for _, *names in _NAMES.values() for name in names for layer in ("", 1, 2, 3)
}
_TIMES = ("time", "t")
_MEANINGS = {
    "beta": "in 1/(m s), such as 1.5e-11",
    "deformation_radius": "the first baroclinic one in metres, such as 15000",
    "depths": "top first, such as [500,2000]",
    "reduced_gravities": "one for each interface, such as [0.02,0.01]",
    "drag": "the bottom layer's linear drag in 1/s, such as 5.8e-7",
    "mean_flows": "each layer's imposed eastward flow in m/s, such as [0.025,0]",
}


@dataclass(frozen=True)
class Physics:
    """In SI units. Of `depths` and `reduced_gravities` only the ratios count."""

    beta: float
    deformation_radius: float
    depths: Sequence[float]
    reduced_gravities: Sequence[float]
    drag: float
    mean_flows: Sequence[float]

    def flow(self, length: float, time: float, bottom: Topography | None = None) -> QGFlow:
        """In units of `length` metres and `time` seconds. `bottom` is a vorticity in 1/s."""
        return QGFlow(
            self.beta * length * time,
            length / self.deformation_radius,
            0.0,
            self.drag * time,
            0.0,
            bottom and replace(bottom, coefficients=bottom.coefficients * time),
            depths=self.depths,
            mean_flows=[speed * time / length for speed in self.mean_flows],
            reduced_gravities=self.reduced_gravities,
        )


def read_physics(dataset: xr.Dataset, layers: int, given: Mapping[str, object]) -> Physics:
    """What is `given` and not None, or else what the file says. Asks for all that is missing."""
    found = stated(dataset, layers)
    if len(found.get("radii", ())) == layers:  # pyqg's layered model, whose rd is not in use
        found["deformation_radius"] = found["radii"][1:2]
    found |= {key: np.ravel(value) for key in _MEANINGS if (value := given.get(key)) is not None}  # type: ignore[call-overload]
    if found.get("northward", np.zeros(1)).any():
        raise InputError("It has a northward mean flow, which our equations lack.")
    found = _derived(found, layers) | found
    if missing := [key for key in _MEANINGS if key not in found]:
        keys = "; ".join(f"calibration.{key} ({_MEANINGS[key]})" for key in missing)
        raise InputError(f"It does not state all of its model's parameters. Set {keys}.")
    sizes = {"depths": layers, "mean_flows": layers, "reduced_gravities": layers - 1}
    values = {}
    for key in (field.name for field in fields(Physics)):
        name, numbers = f"calibration.{key}", found[key].tolist()
        if len(numbers) != sizes.get(key, 1):
            raise InputError(
                f"With its {layers} layers, {name} must be {sizes.get(key, 1)} number(s), not "
                f"{numbers}. Set it: {_MEANINGS[key]}."
            )
        for number in numbers:
            if key in ("beta", "mean_flows"):
                require_number(name, number)
            else:
                require_positive(name, number, or_zero=key == "drag")
        values[key] = numbers if key in sizes else numbers[0]
    if values["deformation_radius"] < _LEAST_RADIUS:
        raise InputError("calibration.deformation_radius is in metres: write 15000 for 15 km.")
    return Physics(**values)


def stated(dataset: xr.Dataset, layers: int) -> dict[str, np.ndarray]:
    """The quantities among the attributes and the short variables, each flat and in SI units.

    A name may be in any case, and have a prefix such as `pyqg:`. U1, U2, ... count as U.
    """
    entries = {str(n).rpartition(":")[2].lower(): (v, "") for n, v in dataset.attrs.items()}
    for name in dataset.variables:
        one = _without_time(dataset[name], layers)
        if one.ndim <= 1 and one.size <= layers:
            values = one.values[top_first(one, one.dims[0])] if one.ndim else one.values
            entries[str(name).lower()] = (values, str(one.attrs.get("units", "")))
    numeric = {n: e for n, e in entries.items() if np.asarray(e[0]).dtype.kind in "iuf"}
    found = {}
    for key, (unit, *names) in _NAMES.items():
        spellings = [[n] for n in names] + [[f"{n}{i + 1}" for i in range(layers)] for n in names]
        parts = next((parts for parts in spellings if set(parts) <= numeric.keys()), None)
        if parts:
            found[key] = np.concatenate([_in_si(part, *numeric[part], unit) for part in parts])
    return found


def _without_time(variable: xr.DataArray, layers: int) -> xr.DataArray:
    """A parameter that was repeated at every time, as joining snapshots leaves it, once."""
    times = [dim for dim in variable.dims if str(dim).lower() in _TIMES]
    name = str(variable.name).lower()
    if not times or name not in _KNOWN or variable.size > layers * variable.sizes[times[0]]:
        return variable
    first = variable.isel({times[0]: 0}, drop=True)
    if variable.dtype.kind in "iuf" and not np.allclose(*xr.broadcast(variable, first), atol=0):
        raise InputError(f"Its {variable.name} changes with time. Give output of one setting.")
    return first


def _in_si(name: str, values: object, units: str, wanted: str) -> np.ndarray:
    scale = 1.0 if is_dimensionless(units) else factor(units, wanted)
    if scale is None:
        raise InputError(f"Its {name} is in {units}, which is not a unit like {wanted}.")
    return np.asarray(values, float).ravel() * scale


def _derived(found: dict[str, np.ndarray], layers: int) -> dict[str, np.ndarray]:
    """What follows from the other things that are known."""
    derived = {}
    if layers == 2:
        derived["reduced_gravities"] = np.ones(1)
        if "ratio" in found:
            derived["depths"] = np.append(found["ratio"], 1.0)
    gravities = found.get("reduced_gravities")
    if gravities is None and len(rho := found.get("densities", ())) == layers:
        gravities = derived["reduced_gravities"] = _GRAVITY * np.diff(rho) / rho[:-1]
    if gravities is not None and "coriolis" in found and len(found.get("depths", ())) == layers:
        # The squared inverse radii are f^2 times the eigenvalues of H^-1/2 D' G^-1 D H^-1/2, where
        # H has the depths, G the reduced gravities, and D takes differences across interfaces.
        jumps = np.diff(np.eye(layers), axis=0)
        root = np.sqrt(np.abs(found["depths"]))
        if len(gravities) == layers - 1 and (gravities > 0).all() and root.all():
            stiffness = jumps.T @ (jumps / gravities[:, None]) / np.outer(root, root)
            first = np.linalg.eigvalsh(stiffness)[1]  # after the barotropic mode's zero
            derived["deformation_radius"] = 1 / (np.abs(found["coriolis"][:1]) * np.sqrt(first))
    return derived
