"""Runs the experiment that a configuration names, in its own folder."""

from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from cgfilter.config.schema import parse
from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError, require_choice
from cgfilter.io.console import say
from cgfilter.io.resources import require_output_disk
from cgfilter.io.store.archive import write_text
from cgfilter.io.store.folder import config_text, in_use
from cgfilter.io.store.results import read_metrics, write_metrics

PAPER_STUDIES = (
    "rmse_tables", "regimes", "trajectories", "rmse_series", "pv_snapshots", "posterior_pdfs",
    "ensemble_size", "tracer_number", "free_forecasts", "spectra", "model_statistics",
    "cost_radius", "cost_ensemble",
)  # fmt: skip

# Each module has run(settings, folder), which returns the metrics. It must be able to go on in a
# folder where it was stopped.
_EXPERIMENTS = {
    "assimilate": "cgfilter.experiments.commands.assimilate",
    "export": "cgfilter.experiments.commands.export",
    "gather": "cgfilter.experiments.commands.gather",
    **dict.fromkeys(("paper", *PAPER_STUDIES), "cgfilter.experiments.paper"),
    "topography": "cgfilter.experiments.commands.topography",
    "package_data": "cgfilter.experiments.commands.package_data",
}


def check(config: dict[str, Any]) -> Settings:
    """The settings, or an `InputError`."""
    settings = parse(Settings, config)
    require_choice("experiment", settings.experiment.get("name"), *_EXPERIMENTS)
    if settings.experiment["name"] == "assimilate":
        for key in settings.experiment.keys() - {"name"}:
            raise InputError(f"There is no setting experiment.{key} without a named experiment.")
    return settings


def _module(settings: Settings) -> str:
    name = settings.experiment["name"]
    on_file = name == "assimilate" and settings.observations.path is not None
    return "cgfilter.experiments.problems.file" if on_file else _EXPERIMENTS[name]


def finished(folder: Path) -> dict[str, Any] | None:
    """The metrics of a complete run, or None."""
    try:
        return read_metrics(folder)
    except ValueError:
        raise InputError(
            f"{folder / 'metrics.json'} is damaged. Delete it, and resume to make it again."
        ) from None


def run_experiment(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Start or continue the run in `folder`, and return its metrics."""
    settings = check(config)
    if (metrics := finished(folder)) is not None:
        say(f"The run in {folder} is already complete.")
        _drop_checkpoints(folder)
        return metrics
    folder.mkdir(parents=True, exist_ok=True)
    with in_use(folder), torch.no_grad():
        write_text(folder / "config.yaml", config_text(config))
        if _module(settings) == _EXPERIMENTS["assimilate"]:
            require_output_disk(folder, settings.steps, len(settings.flow.depths or (1, 1)))
        metrics = import_module(_module(settings)).run(settings, folder)
        write_metrics(folder, metrics)
        _drop_checkpoints(folder)
    return metrics


def _drop_checkpoints(folder: Path) -> None:
    for checkpoint in folder.glob("checkpoint_*.npz"):
        checkpoint.unlink(missing_ok=True)
