"""What was done with each depth, and the warnings about it, in words."""

import numpy as np

from cgfilter.io.tracks.record import Tracks
from cgfilter.ocean.inputs.depths import MappedLayer, MeasuredVelocities
from cgfilter.ocean.model.depth import constants
from cgfilter.ocean.model.depth.covariance import OutputCovariance
from cgfilter.ocean.model.depth.daily import within
from cgfilter.ocean.model.depth.model import OutputModel


def describe_output(model: OutputModel, covariance: OutputCovariance) -> list[str]:
    """The part of the output that is used, how far it is trusted, and the data at depth."""
    output, mesh = model.statistics, model.statistics.mesh
    weights = {name: float(part.weight) for name, part in covariance.parts.items()}
    trust = float(covariance.mean_trust)
    notes = [
        f"The model's output gives {output.days:,.0f} days at {_range(mesh.depths)} "
        f"({len(mesh.depths)} levels), on {len(mesh.lon)} by {len(mesh.lat)} nodes that are "
        f"{mesh.spacing.mean() / 1e3:.3g} km apart. The data take {trust:.0%} "
        f"of its mean flow and {weights['own'] + weights['moved']:.0%} of its eddies' variance, "
        f"and add {weights['local'] + weights['even']:.0%} in eddies of no particular shape. Tides "
        f"and other motion within a day are mapped in {model.layer} only."
    ]
    return notes + [f"Also used: {text}." for text in _counted(model.others[model.used])]


def output_warnings(model: OutputModel) -> list[str]:
    """A short record, and data that the output does not reach."""
    output, warnings = model.statistics, []
    if output.is_short:
        warnings.append(
            f"The model's output is a short record, of {output.days:.3g} days. It gives the coast "
            "and how the depths go with the surface, but no sound mean flow or lags. Give "
            f"{constants.SHORT_RECORD:.0f} days or more, best a year."
        )
    if (outside := 1 - within(model.buoys, output.mesh).mean()) > constants.NOTABLY_OUTSIDE:
        warnings.append(
            f"{outside:.0%} of the tracks lie outside the model's output or on its land, and say "
            "nothing of the depths."
        )
    return warnings + [
        f"Not used, being outside the output's water or the tracks' dates: {text}."
        for text in _counted(model.others[~model.used])
    ]


def layer_warnings(
    layer: MappedLayer, floats: Tracks | None, meters: MeasuredVelocities | None
) -> list[str]:
    """Without output: the data that are not used, since nothing ties them to the mapped layer."""
    unused = [] if meters is None else _counted(meters)
    if floats is not None:
        tracers = len(np.unique(floats.tracer))
        depths = _range(floats.along["depth"])
        unused.insert(0, f"{len(floats):,} fixes of {tracers:,} tracers at a depth of {depths}")
    if not unused:
        if layer.top > 0:
            return [f"The tracks are too deep to map the surface, so the maps are of {layer}."]
        return []
    return [
        f"The maps are of {layer} (see ocean.surface_depth). Not used, being outside that layer or "
        f"the tracks' region and dates: {' and '.join(unused)}. To use other depths, give a "
        "model's output as calibration.path."
    ]


def _counted(measured: MeasuredVelocities) -> list[str]:
    names = {
        MeasuredVelocities.FLOAT: "displacements of floats",
        MeasuredVelocities.METER: "meter readings",
    }
    depths = {name: measured.depth[measured.instrument == code] for code, name in names.items()}
    return [f"{len(at):,} {name} at {_range(at)}" for name, at in depths.items() if len(at)]


def _range(depths: np.ndarray) -> str:
    low, high = (f"{depth:,.0f}" for depth in (depths.min(), depths.max()))
    return f"{low} m" if low == high else f"{low} to {high} m"
