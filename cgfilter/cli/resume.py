"""Continuing a stopped run with the configuration that it stored."""

from pathlib import Path
from typing import Any

from cgfilter.cli.arguments import Arguments
from cgfilter.cli.jobs import run_in
from cgfilter.core.errors import InputError
from cgfilter.io.store.folder import FAILED, leaves, read_config

FREE = ("cache", "checkpoint_seconds")
"""The settings that a resumed run may change, since they do not change its result."""


def resume(arguments: Arguments, composed: dict[str, Any]) -> None:
    """`composed` is what the arguments would configure for a new run."""
    folder = Path(composed["resume"]).expanduser()
    before = dict(leaves(read_config(folder)))
    typed = [key.lstrip("+~") for key, _ in arguments.overrides]
    for key, value in leaves(composed):
        if key in ("out", "resume", *FREE) or (key in before and before[key] == value):
            continue
        if key in typed or (key in before and _is_typed(key, typed, composed)):
            raise conflict(folder, key, before.get(key), value)
    continue_in(folder, composed, typed)


def continue_in(folder: Path, composed: dict[str, Any], typed: list[str]) -> None:
    """Go on with the stored settings, but for the `FREE` ones whose keys were `typed`."""
    free = {key: composed[key] for key in FREE if key in typed}
    run_in(_filled(read_config(folder), composed) | free, folder)
    (folder / FAILED).unlink(missing_ok=True)


def conflict(folder: Path, key: str, stored: object, given: object) -> InputError:
    """The refusal of a setting that would change the result."""
    return InputError(
        f"{folder} was run with {key}={stored}, not {given}. Resume without that override, or "
        "start a new run."
    )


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
