"""One model of the sea: the output's parts at every depth, and the mapper's in its layer.

The two sets of parts are independent, so the posterior mean of the mapper's is what the mapper
makes of the legs less the posterior mean of the output's. The output's parts are therefore
conditioned first, on daily means, in which the mapper's fast motion is a small error.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from cgfilter.core.errors import InputError
from cgfilter.io.fields import FieldSource, VectorField
from cgfilter.io.tracks.record import Tracks
from cgfilter.io.units import DAY
from cgfilter.ocean.inputs.depths import MappedLayer, MeasuredVelocities
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.depth import constants
from cgfilter.ocean.model.depth.background import sample_background
from cgfilter.ocean.model.depth.column import WaterColumn
from cgfilter.ocean.model.depth.conditioning import DailyFlow, condition, days_of
from cgfilter.ocean.model.depth.covariance import OutputCovariance
from cgfilter.ocean.model.depth.daily import DailyMeans, within
from cgfilter.ocean.model.depth.fit import fit_output
from cgfilter.ocean.model.depth.mesh import OutputLand
from cgfilter.ocean.model.depth.output import read_record
from cgfilter.ocean.model.depth.statistics import OutputStatistics
from cgfilter.ocean.model.forcing.drivers import GriddedDriver


class OutputModel:
    """The output's parts, with the data outside the mapped layer that they alone can use.

    Args:
        source: The output: a file that is yet to be read, or a saved calibration's record.
        area: The survey of the tracks in `layer`.
        layer: The depths that the mapper maps.
        floats: The tracks outside it.
        meters: The readings outside it.
        device: To work on.

    Attributes:
        record: The part of the output that is used.
        statistics: Of `record`.
        area: The survey, with the output's land.
        buoys: The survey's legs.
        others: The floats' legs and the meters' readings, whether or not the output reaches them.
        used: Which of `others` it does reach, near the dates of the tracks.
        background: The survey's gridded background, if it is to be used as data.
    """

    def __init__(
        self,
        source: FieldSource | VectorField,
        area: Survey,
        layer: MappedLayer,
        floats: Tracks | None,
        meters: MeasuredVelocities | None,
        device: torch.device,
    ) -> None:
        if area.ocean.periodic:
            raise InputError("A model's u and v describe a real sea. Leave ocean.periodic out.")
        self.layer = layer
        self.buoys = MeasuredVelocities.of_buoys(area, area.legs, layer)
        others = self.buoys[np.zeros(0, int)]  # none yet
        if floats is not None:
            others = others.plus(MeasuredVelocities.of_floats(area, floats))
        self.others = others if meters is None else others.plus(meters)
        late = self.others.time - self.others.time.clip(*area.legs.time[[0, -1]])
        # Floats were cut to the user's window with the buoys. Meters keep to the buoys' dates.
        moored = self.others.instrument == MeasuredVelocities.METER
        timely = np.abs(late) < np.where(moored, area.legs.step, constants.FORGOTTEN * DAY)
        if isinstance(source, FieldSource):
            around = self.buoys.plus(self.others[timely]).lon_lat
            source = read_record(source, around[source.covers(around)])
        self.record, self.statistics = source, OutputStatistics(source, device)
        mesh = self.statistics.mesh
        self.used = timely & within(self.others, mesh)
        if (covered := within(self.buoys, mesh).mean()) < constants.LEAST_COVERED:
            raise InputError(
                f"The model's output does not cover the tracks: {1 - covered:.0%} of them lie "
                "outside it or on its land. Give output for their region as calibration.path."
            )
        # Columns along the tracks are no field. The mapper uses those in its own layer.
        fields = (one for one in area.forcing.drivers if isinstance(one, GriddedDriver))
        self.background = next((one for one in fields if one.name == "background"), None)
        self.area = replace(area, mask=OutputLand(area.plane, mesh, area.land))

    def fit(
        self, legs: BuoyLegs, generator: np.random.Generator, advance: Callable[[int], None]
    ) -> OutputCovariance:
        """How far `legs` and the other data trust the output."""
        return fit_output(self.statistics, self._means(legs, self.used), generator, advance)

    def days(self, legs: BuoyLegs) -> int:
        """How often `condition` advances."""
        return len(days_of(self._means(legs, self.used), constants.DAYS_BEYOND))

    def condition(
        self, covariance: OutputCovariance, legs: BuoyLegs, advance: Callable[[int], None]
    ) -> DailyFlow:
        """The flow at every level, given `legs` and the other data."""
        means = self._means(legs, self.used)
        levels = len(self.record.depths)
        days = days_of(means, constants.DAYS_BEYOND)
        return condition(self.statistics, covariance, means, days, levels, advance)

    def blind_column(self, covariance: OutputCovariance, legs: BuoyLegs) -> WaterColumn:
        """The levels that the buoys are on, given `legs` and the other data within their dates."""
        meanwhile = (self.others.time >= legs.time.min()) & (self.others.time <= legs.time.max())
        means = self._means(legs, self.used & meanwhile)
        levels = int(np.ceil(self.statistics.mesh.level(self.buoys.depth).max())) + 1
        days = days_of(means, constants.BLIND_DAYS_BEYOND)
        flow = condition(self.statistics, covariance, means, days, levels, lambda _: None)
        return self.column(covariance, flow)

    def column(self, covariance: OutputCovariance, flow: DailyFlow) -> WaterColumn:
        """`flow`, to be read anywhere."""
        output = self.statistics
        memory = float(covariance.parts["own"].time) * DAY
        return WaterColumn(output.mesh, self.area.plane, flow, output.length, memory)

    def residual(self, column: WaterColumn, legs: BuoyLegs) -> BuoyLegs:
        """What `column` leaves of `legs`, for the mapper."""
        depths = MeasuredVelocities.of_buoys(self.area, legs, self.layer).depth
        compass = self.area.plane.to_compass(legs.middle)
        east_north = column.at(legs.middle, legs.time, depths).mean
        velocity = np.linalg.solve(compass, east_north[..., None])[..., 0]
        return replace(legs, chord=legs.chord - velocity * legs.duration[:, None])

    def _means(self, legs: BuoyLegs, chosen: np.ndarray) -> DailyMeans:
        """Of `legs`, the `chosen` others, and the background."""
        buoys = MeasuredVelocities.of_buoys(self.area, legs, self.layer)
        samples = []
        if self.background is not None:
            samples = sample_background(self.background, self.area.plane, self.statistics, buoys)
        return DailyMeans.of(buoys.plus(self.others[chosen], *samples), self.statistics.mesh)
