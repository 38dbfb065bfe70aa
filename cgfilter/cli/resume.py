"""Continuing a stopped run with the configuration that it stored."""

from pathlib import Path
from typing import Any

from cgfilter.cli.arguments import Arguments
from cgfilter.cli.failures import leaves
from cgfilter.cli.jobs import FAILED, run_in
from cgfilter.core.errors import InputError
from cgfilter.experiments.folder import read_config

_FREE = ("cache", "checkpoint_seconds")  # they do not change the result


def resume(arguments: Arguments, composed: dict[str, Any]) -> None:
    """`composed` is what the arguments would configure for a new run."""
    folder = Path(composed["resume"]).expanduser()
    if (
        composed["out"] is not None
        and Path(composed["out"]).expanduser().resolve() != folder.resolve()
    ):
        raise InputError("A resumed run stays in its folder: leave out= out.")
    stored = read_config(folder)
    before = dict(leaves(stored))
    typed = [key.lstrip("+~") for key, _ in arguments.overrides]
    for key, value in leaves(composed):
        if key in ("out", "resume", *_FREE) or before.get(key, value) == value:
            continue
        if _is_typed(key, typed, composed):
            raise InputError(
                f"{folder} was run with {key}={before[key]}, not {value}. Resume without that "
                "override, or start a new run."
            )
    free = {key: composed[key] for key in _FREE if key in typed}
    (folder / FAILED).unlink(missing_ok=True)
    run_in(_filled(stored, composed) | free, folder)


def _is_typed(key: str, typed: list[str], composed: dict[str, Any]) -> bool:
    """Whether an override sets `key`. Choosing a named option of a group sets just the name."""
    group = key.partition(".")[0]
    if group in typed and isinstance(composed[group], dict) and "name" in composed[group]:
        return key in (*typed, f"{group}.name")
    return any(key == name or key.startswith(f"{name}.") for name in typed)


def _filled(stored: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """`stored`, with defaults for the settings that were added since it was written."""
    filled = {**defaults, **stored}
    for key, value in stored.items():
        if (
            isinstance(value, dict)
            and isinstance(defaults.get(key), dict)
            and key not in ("model", "experiment")
        ):
            filled[key] = _filled(value, defaults[key])
    return filled
