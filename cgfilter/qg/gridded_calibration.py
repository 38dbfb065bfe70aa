"""A calibration from another model's gridded output."""

import math

from cgfilter.core.errors import InputError
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.io.gridded import GriddedFlow
from cgfilter.qg.calibration import Calibration

_FEWEST_TIMES = 40


def fit_gridded(
    gridded: GriddedFlow, flow: QGFlow, modes: Modes, time_unit: float, method: str = "fit"
) -> Calibration:
    """In the units of `flow`, whose unit of time is `time_unit` of the file's."""
    layers = gridded.psi.shape[1]
    if layers != flow.layers:
        raise InputError(
            f"The flow in calibration.path has {layers} layers, and the settings {flow.layers}. "
            "They must agree, and be two or more: see flow.depths or ocean.depths."
        )
    require_record(gridded)
    if not bool((gridded.psi.std(0) > 0).all()):
        raise InputError(
            "Some waves of the flow in calibration.path never change. Lower the radius."
        )
    length_unit = gridded.side / (2 * math.pi)
    psi = gridded.psi * time_unit / length_unit**2
    return Calibration.fit(flow, modes, psi, gridded.dt / time_unit, lag=1, method=method)


def require_record(gridded: GriddedFlow) -> None:
    """Refuse output that no statistics can be taken from."""
    times, layers, _ = gridded.psi.shape
    if layers < 2:
        raise InputError("The flow in calibration.path needs two or more layers; it has one.")
    if times < _FEWEST_TIMES or gridded.dt < 0:
        raise InputError(
            f"The flow in calibration.path needs {_FEWEST_TIMES} or more increasing times; it has "
            f"{times}."
        )
    if not bool((gridded.psi.std(0) > 0).any(-1).all()):
        raise InputError("A layer of the flow in calibration.path never changes. Use another run.")
