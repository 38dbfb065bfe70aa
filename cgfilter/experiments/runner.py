"""Runs the experiment that a configuration names, in its own folder."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import torch

from cgfilter.config.filter import FilterSettings
from cgfilter.config.folder import options
from cgfilter.config.schema import parse
from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError, require_choice
from cgfilter.core.storable import Tree
from cgfilter.io.console import say
from cgfilter.io.store.archive import write_text
from cgfilter.io.store.folder import config_text, in_use
from cgfilter.io.store.results import read_metrics, write_metrics


def check(config: dict[str, object]) -> Settings:
    """The settings, or an `InputError`."""
    settings = parse(Settings, config)
    require_choice("experiment", settings.experiment.get("name"), *options("experiment"))
    FilterSettings.of(settings.filter)
    if settings.experiment["name"] == "assimilate":
        for key in settings.experiment.keys() - {"name"}:
            raise InputError(f"There is no setting experiment.{key} without a named experiment.")
    return settings


def _command(name: str) -> Callable[[Settings, Path], Tree]:
    """`run(settings, folder)` of commands/<name>.py; or else of the paper, whose study it is.

    It returns the metrics, and must be able to go on in a folder where it was stopped.
    """
    module = f"cgfilter.experiments.commands.{name}"
    return import_module(module if find_spec(module) else "cgfilter.experiments.paper").run


def finished(folder: Path) -> Tree:
    """The metrics of a complete run, or None."""
    try:
        return read_metrics(folder)
    except ValueError:
        raise InputError(
            f"{folder / 'metrics.json'} is damaged. Delete it, and resume to make it again."
        ) from None


def run_experiment(config: dict[str, object], folder: Path) -> Tree:
    """Start or continue the run in `folder`, and return its metrics."""
    settings = check(config)
    if (metrics := finished(folder)) is not None:
        say(f"The run in {folder} is already complete.")
        _drop_checkpoints(folder)
        return metrics
    folder.mkdir(parents=True, exist_ok=True)
    with in_use(folder), torch.no_grad():
        write_text(folder / "config.yaml", config_text(config))
        metrics = _command(settings.experiment["name"])(settings, folder)
        write_metrics(folder, metrics)
        _drop_checkpoints(folder)
    return metrics


def _drop_checkpoints(folder: Path) -> None:
    for checkpoint in folder.glob("checkpoint_*.npz"):
        checkpoint.unlink(missing_ok=True)
