"""The command's run on tracks and another model's output, for use from Python."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

import pandas as pd
import torch
import xarray as xr

from cgfilter.config.filter import FilterSettings
from cgfilter.config.schema import parse
from cgfilter.config.settings import CalibrationSettings, FlowSettings, Settings
from cgfilter.core.errors import InputError
from cgfilter.evaluation.datasets import posterior_dataset, series_dataset
from cgfilter.experiments.methods import build_filter, filter_class
from cgfilter.experiments.problems.model_output import output_case
from cgfilter.experiments.problems.problem import CalibratedOptions
from cgfilter.experiments.scored_pass import assimilate
from cgfilter.io.tracks.read import read_tracks
from cgfilter.io.tracks.record import Tracks

_CALIBRATION_KEYS = {key.name for key in fields(CalibrationSettings)} - {"path", "use", "duration"}


@dataclass(frozen=True, eq=False)
class FlowEstimate:
    """What `estimate_flow` found, in SI units."""

    maps: xr.Dataset = field(repr=False)
    """`psi_mean`, `u` and `v`, and `psi_std`, `u_std` and `v_std`, on (time, layer, y, x)."""
    series: xr.Dataset = field(repr=False)
    """The `spread` of the stream function at every step."""
    scores: dict[str, object]
    """Its time mean `spread` by layer, and `holdout_skill` if tracers were held out."""
    parameters: dict[str, float | list[float] | None]
    """The model's physics, and what was chosen for the filter."""
    dropped: dict[str, int]
    """How much of the input was left out, by reason."""
    notes: list[str] = field(repr=False)
    """What a reader of the maps should know about how they were made."""
    warnings: list[str]
    """Reasons to distrust the estimate."""


@torch.no_grad()
def estimate_flow(
    tracks: Tracks | str | os.PathLike[str] | pd.DataFrame | xr.Dataset,
    calibration: str | os.PathLike[str] | xr.Dataset,
    filter: str = "ensemble",
    *,
    window: Sequence[object] | None = None,
    holdout: int = 0,
    position_error: float = 0.0,
    centre: Sequence[float] | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    **keys: object,
) -> FlowEstimate:
    """Every layer of a quasi-geostrophic model's flow, from tracks in metres or degrees.

    Args:
        tracks: The surface tracers, or anything that `read_tracks` reads.
        calibration: Gridded output of that model at other times, or its path.
        filter: One of the command's, or a class as "module.Class".
        window: The (start, end) of the tracks to use, in dates.
        holdout: How many tracers are kept from the filter, and scored.
        position_error: The standard deviation of each coordinate of a fix, in metres.
        centre: For tracks in degrees, the (longitude, latitude) of the square's middle.
        seed: For the choice of held-out tracers, and for the filter's samples.
        device: Where the filter runs.
        **keys: The command's settings under `calibration`, such as `beta=1.5e-11` or `radius=16`,
            and under `filter`, such as `ensemble=32`.

    Returns:
        The maps on (time, layer, y, x) in SI units, with their scores.
    """
    fitting = {key: _plain(keys.pop(key)) for key in _CALIBRATION_KEYS & keys.keys()}
    options = FilterSettings.of(keys).choosing(filter)
    filter_class(options)
    settings = parse(
        Settings,
        {
            "seed": seed,
            "device": str(device),
            "flow": asdict(FlowSettings(0, 0, 0, 0, 0)),  # the output stands for it
            "tracers": {"position_error": position_error},
            "observations": {"holdout": holdout},
            "ocean": {"centre": _plain(centre)},
            "calibration": fitting,
            "filter": {
                **keys,
                "name": options.name,
                "_target_": None if options.shipped else filter,
            },
            "model": {"_target_": "cgfilter.LinearEigenmodeLSM", **asdict(CalibratedOptions())},
            "experiment": {},
        },
    )
    tracks = (tracks if isinstance(tracks, Tracks) else read_tracks(tracks)).within(window)
    if tracks.units == "model":
        raise InputError(
            "estimate_flow needs tracks in metres or degrees; set units in read_tracks."
        )
    source = calibration if isinstance(calibration, xr.Dataset) else Path(calibration).expanduser()
    case = output_case(settings, tracks, source)
    method = build_filter(case.options, settings.numerics, case.problem)
    scorer = assimilate(method, case.problem, case.settings, options.label).scorer
    scores = scorer.summary()
    return FlowEstimate(
        posterior_dataset(scorer),
        series_dataset(scorer),
        scores,
        case.parameters,
        case.dropped,
        case.problem.notes,
        case.warnings,
    )


def _plain(value: object) -> object:
    """Arrays, tensors and tuples as the numbers and lists that settings hold."""
    if isinstance(value, tuple):
        return list(value)
    return value.tolist() if hasattr(value, "tolist") else value
