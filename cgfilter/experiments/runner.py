"""Runs the experiment that a configuration names, in its own folder."""

import shutil
from collections.abc import Callable
from dataclasses import replace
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
from cgfilter.io.store.checkpoint import PATTERN, ChangedError
from cgfilter.io.store.folder import TRUTH, config_text, in_use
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
    """Start or continue the run in `folder`, and return its metrics.

    The setting `out` is None, unless the run is part of a study: it is then the study's folder,
    which holds the truth for all its runs.
    """
    settings = check(config)
    if (metrics := finished(folder)) is not None:
        say(f"The run in {folder} is already complete.")
        _drop_checkpoints(folder)
        return metrics
    folder.mkdir(parents=True, exist_ok=True)
    with in_use(folder), torch.no_grad():
        write_text(folder / "config.yaml", config_text({**config, "out": None}))
        metrics = _carry_out(settings, folder)
        write_metrics(folder, metrics)
        _drop_checkpoints(folder)
    return metrics


def _carry_out(settings: Settings, folder: Path) -> Tree:
    command = _command(settings.experiment["name"])
    if settings.out is not None:
        return command(settings, folder)
    settings = replace(settings, out=str(folder))
    try:
        return command(settings, folder)
    except ChangedError:
        if any(folder.rglob(PATTERN)) or any(folder.rglob("metrics.json")):
            raise
    # No result rests on the old input yet, so the user's new one simply takes its place.
    shutil.rmtree(folder / TRUTH, ignore_errors=True)
    return command(settings, folder)


def _drop_checkpoints(folder: Path) -> None:
    for checkpoint in folder.glob(PATTERN):
        checkpoint.unlink(missing_ok=True)
    shutil.rmtree(folder / TRUTH, ignore_errors=True)
