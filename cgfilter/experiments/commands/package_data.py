"""The spun-up states and calibrations that ship in cgfilter/data."""

from dataclasses import dataclass
from pathlib import Path

from cgfilter.config.schema import parse
from cgfilter.config.settings import Settings
from cgfilter.core.storable import Tree, to_tree
from cgfilter.experiments.problems.calibrate import (
    build_truth,
    calibration_key,
    fit,
    training_record,
)
from cgfilter.io.store.archive import write_archive
from cgfilter.io.store.cache import Cache, entry_name


@dataclass(frozen=True)
class _PackageDataOptions:
    """The keys under `experiment`, which conf/experiment/package_data.yaml sets."""

    name: str
    radii: list[int]


def run(settings: Settings, folder: Path) -> Tree:
    """Write the entries for the configured flow, ignoring those that are shipped already."""
    radii = parse(_PackageDataOptions, settings.experiment, "experiment.").radii
    truth = build_truth(settings, Cache(settings.cache, shipped=False))
    record = training_record(settings.calibration, truth, max(radii))
    entries = [
        ("state", truth.key(history), truth.start(history)) for history in ("training", "scored")
    ]
    for radius in radii:
        calibration = fit(settings.calibration, *record, radius)
        key = calibration_key(settings.calibration, truth, radius)
        entries.append(("calibration", key, to_tree(calibration)))
    for kind, key, tree in entries:
        write_archive(folder / entry_name(kind, key), kind, tree)
    return {"files": [entry_name(kind, key) for kind, key, _ in entries]}
