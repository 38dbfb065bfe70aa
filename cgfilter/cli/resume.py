"""Continuing a stopped run with the configuration that it stored."""

from pathlib import Path

from cgfilter.cli.jobs import completed, find_own_modules, run_in
from cgfilter.cli.trust import StoredFolder, refusal, refuse_resolvers
from cgfilter.core.errors import InputError
from cgfilter.io.store.folder import FAILED, leaves, read_config

CHANGEABLE = ("cache", "checkpoint_seconds", "device")
"""The settings that a resumed run may change, since it goes on with the same truth."""


def require_same(folder: Path, composed: dict[str, object], typed: list[str]) -> None:
    """Refuse if a key that was `typed` has another value in `composed` than the run stored."""
    before = dict(leaves(completed(read_config(folder))))
    for key, value in leaves(composed):
        if key in ("out", "resume", *CHANGEABLE) or (key in before and before[key] == value):
            continue
        if key in typed or (key in before and _is_typed(key, typed, composed)):
            raise conflict(folder, key, before.get(key), value)


def continue_in(
    folder: Path, composed: dict[str, object], typed: list[str], *, chdir: bool
) -> None:
    """Go on with the stored settings, but for the `CHANGEABLE` ones whose keys were `typed`."""
    stored = read_config(folder)
    refuse_resolvers(folder / "config.yaml", stored)
    if "hydra" in stored:
        raise refusal(folder / "config.yaml", "hydra")
    free = {key: composed[key] for key in CHANGEABLE if key in typed}
    with StoredFolder.around(folder).barred():
        find_own_modules()
        run_in(completed(stored) | free, folder, chdir=chdir)
    (folder / FAILED).unlink(missing_ok=True)


def conflict(folder: Path, key: str, stored: object, given: object) -> InputError:
    """The refusal of a setting that would change the result."""
    return InputError(
        f"{folder} was run with {key}={stored}, not {given}. Resume without that override, or "
        "start a new run."
    )


def _is_typed(key: str, typed: list[str], composed: dict[str, object]) -> bool:
    """Whether an override sets `key`. Choosing a named option of a group sets just the name."""
    group = key.partition(".")[0]
    if group in typed and isinstance(section := composed[group], dict) and "name" in section:
        return key in (*typed, f"{group}.name")
    return any(key == name or key.startswith(f"{name}.") for name in typed)
