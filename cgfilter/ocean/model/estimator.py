"""From sorted data to a calibration and flows, with or without a model's output."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from cgfilter.io.fields import FieldSource, VectorField
from cgfilter.io.tracks.record import Tracks
from cgfilter.ocean.inputs.depths import MappedLayer
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.meters import join_meters
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.depth import constants
from cgfilter.ocean.model.depth.column import WaterColumn
from cgfilter.ocean.model.depth.covariance import OutputCalibration
from cgfilter.ocean.model.depth.flow import DepthFlow, LayerFlow
from cgfilter.ocean.model.depth.model import OutputModel
from cgfilter.ocean.model.depth.notes import describe_output, layer_warnings, output_warnings
from cgfilter.ocean.model.flow import Keep
from cgfilter.ocean.model.forcing.fit import with_response
from cgfilter.ocean.model.regional import RegionalFlow
from cgfilter.ocean.model.sea import OceanCalibration
from cgfilter.ocean.model.sources import OpenedCalibration, calibrate, fitting_rounds
from cgfilter.ocean.periodic.posterior import PeriodicFlow

Progress = Callable[[str, int], AbstractContextManager[Callable[[int], None]]]


class Estimator:
    """Holds all the data but the buoys' legs, so that flows can be made from any choice of those.

    Args:
        area: The survey of the tracks in `layer`.
        layer: The depths that the mapper maps.
        floats: The tracks outside it.
        meters: The readings of moorings and ADCPs.
        given: What `open_calibration` found.
        device: To work on.

    Attributes:
        area: The survey, with the meters in `layer` and the output's land.
        warnings: About data that could not be used, and a short output.
    """

    def __init__(
        self,
        area: Survey,
        layer: MappedLayer,
        floats: Tracks | None,
        meters: Tracks | None,
        given: OpenedCalibration,
        device: torch.device,
    ) -> None:
        self._layer, self._given, self._device = layer, given, device
        self.area, deep_meters = join_meters(area, meters, layer)
        self._saved = given.output if isinstance(given, OceanCalibration) else None
        source: FieldSource | VectorField | None = given if isinstance(given, FieldSource) else None
        if self._saved is not None:
            source = self._saved.record
        self._output: OutputModel | None = None
        if source is None:
            self.warnings = layer_warnings(layer, floats, deep_meters)
        else:
            self._output = OutputModel(source, self.area, layer, floats, deep_meters, device)
            self.area, self.warnings = self._output.area, output_warnings(self._output)
        if isinstance(given, FieldSource):
            self.warnings += given.warnings

    def fit(
        self, legs: BuoyLegs, generator: np.random.Generator, progress: Progress, keep: Keep
    ) -> tuple[OceanCalibration, LayerFlow]:
        """The calibration, fitted to `legs` unless it is a saved one, and the flow given them.

        With a model's output, the daily flow at all depths comes first, and the sea's own parts
        are fitted to what it leaves of the legs.

        Args:
            legs: Those of the survey's that may be used.
            generator: For the fits' random choices.
            progress: Opens a progress bar for each phase.
            keep: Checkpoints the result of each phase.
        """
        given, output, column = self._given, None, None
        if self._output is not None:
            output, column = self._fit_output(self._output, legs, generator, progress, keep)
            legs = self._output.residual(column, legs)
        if isinstance(given, OceanCalibration):
            if not self.area.is_periodic(given):
                given = with_response(given, self.area, legs, self._device)
            return given, self._flow(given, legs, column)
        gridded = None if isinstance(given, FieldSource) else given
        with progress("Calibrate", fitting_rounds(self.area, legs, gridded)) as advance:
            fit = partial(calibrate, self.area, legs, gridded, generator, self._device, advance)
            calibration = replace(keep("calibration", fit), output=output)
        return calibration, self._flow(calibration, legs, column)

    def blind(self, calibration: OceanCalibration, legs: BuoyLegs) -> LayerFlow:
        """A flow of the mapped layer for a test: it knows `legs`, and no data of other dates."""
        if self._output is None or calibration.output is None:
            return self._flow(calibration, legs, None)
        column = self._output.blind_column(calibration.output.covariance, legs)
        return self._flow(calibration, self._output.residual(column, legs), column)

    def notes(self, calibration: OceanCalibration) -> list[str]:
        """What the output gave, if there is one."""
        if self._output is None or calibration.output is None:
            return []
        return describe_output(self._output, calibration.output.covariance)

    def _fit_output(
        self,
        model: OutputModel,
        legs: BuoyLegs,
        generator: np.random.Generator,
        progress: Progress,
        keep: Keep,
    ) -> tuple[OutputCalibration, WaterColumn]:
        """The trust in the output, unless that was saved, and the daily flow given `legs`."""
        output = self._saved
        rounds = constants.FIT_ROUNDS if output is None else 0
        with progress("Depths", rounds + model.days(legs)) as advance:
            if output is None:
                # A generator of its own, so that a resumed run leaves the next fit the same draws.
                fit = partial(model.fit, legs, generator.spawn(1)[0], advance)
                output = OutputCalibration(model.record, keep("output", fit))
            if output.covariance.background is None:
                model.background = None  # its errors were not fitted
            daily = keep("depths", partial(model.condition, output.covariance, legs, advance))
        return output, model.column(output.covariance, daily)

    def _flow(
        self, calibration: OceanCalibration, legs: BuoyLegs, column: WaterColumn | None
    ) -> LayerFlow:
        """`legs` are what `column` leaves, if there is one."""
        area = self.area
        kind = PeriodicFlow if area.is_periodic(calibration) else RegionalFlow
        top = kind(area, calibration, legs, self._device)
        if column is None:
            return LayerFlow(top, area, self._layer, calibration)
        return DepthFlow(top, area, self._layer, calibration, column, legs)
