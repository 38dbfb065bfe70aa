"""Gridded fields on a doubly periodic square: a model's stream function, or its bottom.

They are reduced to Fourier coefficients. Velocities on any other grid are read by `io.fields`.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.flows.modes import Modes
from cgfilter.flows.topography import Topography
from cgfilter.io.datasets import opened, reading
from cgfilter.io.units import factor, is_dimensionless, seconds_in

_STREAM_FUNCTIONS = ("psi", "p", "streamfunction", "stream_function", "psi_truth")
_BOTTOMS = ("h", "topography", "htop")
_LAYERS = ("layer", "lev", "level", "z", "depth")
_MOST_POINTS = 4096  # a side
_MOST_COEFFICIENTS = 5 * 10**7  # 800 MB in double precision
_VALUES_AT_ONCE = 2**22  # grid values in one block: 32 MB
_SAME_LENGTH = 1e-3  # relative: lengths from rounded coordinates are equal to within this
_SAME_STEP = 1e-2  # relative: looser, since a step is a small difference of rounded values
_NEGLIGIBLE = 1e-9  # of the largest coefficient: less is the transform's rounding
_FILL_VALUE = 1e30  # and above, such as netCDF's 9.97e36


@dataclass(frozen=True, eq=False)
class GriddedFlow:
    """A record of the stream function, top layer first, in metres and seconds or with no units.

    Attributes:
        psi: (time, layer, mode), with phases that count from the file's own x = y = 0.
        dt: The interval between times.
        side: That of the square.
        middle: x and y of the square's centre.
        attributes: The file's global ones.
    """

    psi: Tensor
    dt: float
    side: float
    middle: tuple[float, float]
    attributes: Mapping[str, object]

    @property
    def in_model_units(self) -> bool:
        """Whether the square is the model's own."""
        return math.isclose(self.side, 2 * math.pi, rel_tol=_SAME_LENGTH)

    def parameter(self, name: str) -> float | None:
        """A number among the attributes, under pyqg's prefix or none."""
        value = self.attributes.get(f"pyqg:{name}", self.attributes.get(name))
        return float(value) if isinstance(value, int | float | np.number) else None


def read_flow(source: Path | xr.Dataset, modes: Modes) -> GriddedFlow:
    """Read a stream function, a few times at once, and keep some of its Fourier modes.

    Args:
        source: A netCDF file, a zarr store or a Dataset, with psi on (time, layer, y, x).
        modes: The wavenumbers to keep.

    Returns:
        Their coefficients, with the square and the time step that the coordinates give.
    """
    if isinstance(source, Path):
        with reading(source, "calibration.path"), opened(source) as dataset:
            return read_flow(dataset, modes)
    field = _stream_function(source)
    others = [dim for dim in field.dims if dim not in ("y", "x")]
    layer = next((dim for dim in others if str(dim).lower() in _LAYERS), others[1])
    others.remove(layer)
    field = field.transpose(others[0], layer, "y", "x")
    if field.shape[0] * field.shape[1] * len(modes) > _MOST_COEFFICIENTS:
        raise InputError(
            f"Its {field.shape[0]:,} times pass the limit of {_MOST_COEFFICIENTS:,} coefficients. "
            "Keep fewer times, or lower the radius."
        )
    dt, square = _time_step(field[others[0]]), _Square.of(field)
    scale = _to_si(field, "m2 s-1")
    _require_one_system(field, field["x"], field["y"], field[others[0]])
    count = max(1, _VALUES_AT_ONCE // math.prod(field.shape[1:]))
    parts = [square.analyse(field[n : n + count], modes) for n in range(0, len(field), count)]
    x, y = (corner + square.side / 2 for corner in square.corner)
    psi = scale * torch.cat(parts)[:, top_first(field, layer).tolist()]
    return GriddedFlow(psi, dt, square.side, (x, y), dict(source.attrs))


def read_axes(dataset: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """x and y of the stream function's grid, ascending, in metres or the model's units."""
    field = _stream_function(dataset)
    x, y = (np.sort(_axis(field, name)) for name in "xy")
    return x, y


def read_bottom(dataset: xr.Dataset, modes: Modes) -> tuple[Tensor, str] | None:
    """The coefficients of a variable h, topography or htop on (y, x), and its units; or None."""
    if not any(str(n).lower() in _BOTTOMS and v.ndim == 2 for n, v in dataset.data_vars.items()):
        return None
    field = _bottom(dataset)
    return _Square.of(field).analyse(field, modes), _units(field)


def top_first(field: xr.DataArray, layer: Hashable) -> np.ndarray:
    """The places along the dimension `layer` from the top down, by its coordinates."""
    levels = [
        level
        for level in field.coords.values()
        if level.dims == (layer,) and level.dtype.kind in "fiu"
    ]
    # CF's attribute `positive` settles it. Without one, go by the name and the sign.
    for level in levels:
        if direction := str(level.attrs.get("positive", "")).strip().lower():
            if direction not in ("up", "down"):
                raise InputError(
                    f"Its {level.name} has positive={direction!r}. Make that up or down."
                )
            return np.argsort(level.values * (-1.0 if direction == "up" else 1.0), kind="stable")
    for level in (level for level in levels if level.name == layer):
        name, values = str(layer).lower(), level.values.astype(float)
        upward = level.attrs.get("standard_name") in ("height", "altitude") or values.max() <= 0
        if upward or name != "z":  # a bare positive z may be a depth or a height
            return np.argsort(-values if upward else values, kind="stable")
    return np.arange(field.sizes[layer])


def read_topography(path: Path, radius: int) -> Topography:
    """The field h(y, x) of the model's equations, on wavenumbers up to `radius`."""
    with reading(path, "flow.topography_path"), opened(path) as dataset:
        field = _bottom(dataset)
        if not is_dimensionless(_units(field)):
            raise InputError(
                f"{field.name} is in {field.attrs['units']}. Give it as potential vorticity in the "
                "model's units: f times height over the bottom layer's depth, times the time unit."
            )
        modes = Modes(max(1, min(radius, (min(field.shape) - 1) // 2)), square=True)
        values = _Square.of(field).analyse(field, modes)
    keep = values.abs() > _NEGLIGIBLE * values.abs().max()
    return Topography(modes.kx[keep], modes.ky[keep], values[keep])


def _stream_function(dataset: xr.Dataset) -> xr.DataArray:
    return _field(dataset, _STREAM_FUNCTIONS, 4, "a stream function psi on (time, layer, y, x)")


def _bottom(dataset: xr.Dataset) -> xr.DataArray:
    return _field(dataset, _BOTTOMS, 2, "a topography h on (y, x)").transpose("y", "x")


def _field(dataset: xr.Dataset, names: tuple[str, ...], rank: int, wanted: str) -> xr.DataArray:
    """The variable with a usual name or else the only one of this rank, on dimensions y and x."""
    ranked = {str(n).lower(): v for n, v in dataset.data_vars.items() if v.ndim == rank}
    named = [ranked[name] for name in names if name in ranked]
    named += [v for v in ranked.values() if "streamfunction" in str(v.attrs.get("standard_name"))]
    if not named and (len(ranked) != 1 or rank > 2):
        raise InputError(f"It must hold {wanted}.")
    field = (named or list(ranked.values()))[0]
    axes = {dim: str(dim).lower()[0] for dim in field.dims if str(dim).lower()[0] in "xy"}
    if sorted(axes.values()) != ["x", "y"]:
        raise InputError(f"It must hold {wanted}, not on {field.dims}.")
    if max(field.sizes[dim] for dim in axes) > _MOST_POINTS:
        raise InputError(f"Its grid passes the limit of {_MOST_POINTS} points a side. Coarsen it.")
    return field.rename({old: new for old, new in axes.items() if old != new})


def _units(variable: xr.DataArray) -> str:
    units = str(variable.attrs.get("units", variable.attrs.get("unit", ""))).strip()
    return "" if units == "grid point" else units  # pyqg's label for x and y, in any units


def _to_si(variable: xr.DataArray, to: str) -> float:
    """The factor to `to`. A variable without units is in SI already, or in the model's."""
    units, calendar = _units(variable), str(variable.attrs.get("calendar", ""))
    if is_dimensionless(units):
        return 1.0
    if (scale := seconds_in(units, calendar) if to == "s" else factor(units, to)) is None:
        raise InputError(
            f"Its {variable.name} is in {units!r}, which cannot be converted to {to}. Correct its "
            "units attribute, which is 1 in the model's units."
        )
    return scale


def _require_one_system(*variables: xr.DataArray) -> None:
    stated = {is_dimensionless(_units(v)): v for v in variables if _units(v)}
    if len(stated) > 1:
        raise InputError(
            f"Its {stated[False].name} is in {_units(stated[False])}, but its {stated[True].name} "
            "has no dimension. Give units to all of the stream function, x, y and time, or to none."
        )


def _axis(field: xr.DataArray, name: str) -> np.ndarray:
    """x or y in metres or the model's units. With no coordinate, it runs from -pi to pi."""
    if "deg" in _units(axis := field[name]):
        raise InputError(f"Its {name} is in degrees. Regrid it to a square in metres.")
    values = axis.values.astype(float) * _to_si(axis, "m")
    return values if name in field.coords else (values / len(values) - 0.5) * 2 * math.pi


def _spacing(values: np.ndarray, name: str) -> float:
    steps = np.diff(values)
    if (
        not len(steps)
        or not steps.mean()
        or not np.allclose(steps, steps.mean(), _SAME_STEP, atol=0)
    ):
        raise InputError(f"Its {name} must be evenly spaced, with two values or more.")
    return float(steps.mean())


def _time_step(time: xr.DataArray) -> float:
    if time.name not in time.coords:
        raise InputError(f"Its dimension {time.name} has no coordinate. Add the times.")
    values = time.values
    if values.dtype.kind == "O" and hasattr(values[0], "calendar"):  # cftime's dates
        values = (values - values[0]).astype("timedelta64[us]")
    if values.dtype.kind not in "mMfiu":
        raise InputError(f"Its {time.name} is text. Store numbers, with CF's units.")
    if values.dtype.kind in "mM":
        return _spacing((values - values[0]) / np.timedelta64(1, "s"), "times")
    return _spacing(values.astype(float), "times") * _to_si(time, "s")


@dataclass(frozen=True)
class _Square:
    """The periodic square that a grid covers.

    Attributes:
        side: Its length.
        first: The least x and y of the nodes.
        corner: Where it begins: at `first`, or at 0 if the nodes are the centres of cells.
        backward: The dimensions, of -1 for x and -2 for y, along which the coordinate falls.
    """

    side: float
    first: tuple[float, float]
    corner: tuple[float, float]
    backward: list[int]

    @classmethod
    def of(cls, field: xr.DataArray) -> "_Square":
        sides, first, corner, backward = [], [], [], []
        for place, name in ((-1, "x"), (-2, "y")):
            count, values = field.sizes[name], _axis(field, name)
            spacing = _spacing(values, name)
            if spacing < 0:
                backward.append(place)
            sides.append(abs(spacing) * count)
            first.append(values.min())
            centred = math.isclose(values.min(), abs(spacing) / 2, rel_tol=_SAME_LENGTH)
            corner.append(0.0 if centred else values.min())
        if not math.isclose(*sides, rel_tol=_SAME_LENGTH):
            raise InputError(f"Its domain must be square, not {sides[0]:g} by {sides[1]:g}.")
        return cls(sides[0], (first[0], first[1]), (corner[0], corner[1]), backward)

    def analyse(self, field: xr.DataArray, modes: Modes) -> Tensor:
        """Coefficients (..., mode) of (..., y, x)."""
        rows, columns = field.shape[-2:]
        if min(rows, columns) <= 2 * modes.radius:
            raise InputError(
                f"Its grid of {columns} by {rows} is too coarse for a radius of {modes.radius}. "
                f"Lower the radius to {(min(rows, columns) - 1) // 2}."
            )
        values = torch.from_numpy(field.values.astype(float)).flip(self.backward)
        if not bool((values.abs() < _FILL_VALUE).all()):
            raise InputError(f"{field.name} has gaps or land. The model has no coasts; fill them.")
        spectrum = torch.fft.rfft2(values, norm="forward")[..., modes.ky % rows, modes.kx]
        # The transform counts phases from the first node. Shift them to count from x = y = 0.
        phase = modes.kx.double() * self.first[0] + modes.ky.double() * self.first[1]
        return spectrum * torch.exp(-2j * math.pi / self.side * phase)
