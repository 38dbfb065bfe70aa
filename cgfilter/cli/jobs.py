"""From a composed configuration to a run in a folder."""

import contextlib
import io
import shlex
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path

from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from cgfilter.cli.failures import EXPECTED, memory_errors
from cgfilter.config.calibration import record_typed_for_output
from cgfilter.config.filter import FilterSettings, normalised
from cgfilter.config.observe import record_typed_for_layered
from cgfilter.config.schema import with_defaults
from cgfilter.io.store.folder import TRUTH, claim, require_free, without_stamps

_OCEAN_FILES = ("release", "wind", "background", "meters")


def store_defaults() -> None:
    """Give Hydra the dataclasses' defaults, as the config `settings`.

    They are untyped, so that `parse` alone judges values, and a bad one fails just its own job.
    """
    ConfigStore.instance().store("settings", completed({}, stored=False), provider="cgfilter")


def plain(config: DictConfig) -> dict[str, object]:
    """A resolved configuration as plain values, with paths that hold from any folder."""
    resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    assert isinstance(resolved, dict)
    values = {str(key): value for key, value in resolved.items() if key != "hydra"}
    _make_paths_absolute(values)
    values = completed(values, stored=False)
    if HydraConfig.initialized():
        words = HydraConfig.get().overrides.task
        typed = [word.partition("=")[0].lstrip("+") for word in words]
        record_typed_for_output(values, typed)
        record_typed_for_layered(values, typed)
    return values


def completed(values: Mapping[str, object], *, stored: bool = True) -> dict[str, object]:
    """A configuration with every setting. One that was `stored` keeps its behaviour."""
    from cgfilter.config.settings import Settings  # loads PyTorch

    filled = with_defaults(Settings, without_stamps(values), stored=stored)
    if isinstance(section := filled.get("filter"), dict):
        shared = with_defaults(FilterSettings, {}, stored=stored)
        del shared["own"]
        filled["filter"] = normalised(shared | section)
    return filled


def _make_paths_absolute(section: dict[str, object], name: object = None) -> None:
    files = _OCEAN_FILES if name == "ocean" else ("path",)
    for key, value in section.items():
        if isinstance(value, dict):
            _make_paths_absolute(value, key)
        elif isinstance(value, str) and (key in ("cache", *files) or str(key).endswith("_path")):
            section[key] = _absolute(value)
        elif isinstance(value, list) and key in files:
            section[key] = [_absolute(item) if isinstance(item, str) else item for item in value]


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().absolute())


def escape_unprintable() -> None:
    """Print as escapes what the output's encoding lacks, as cp1252 does a Cyrillic name."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")


def how_to_resume(folder: Path) -> str:
    """The command, ready to paste into a shell."""
    return f"Continue with: cgfilter {shlex.quote(f'resume={folder}')}"


def run_in(config: dict[str, object], folder: Path, *, chdir: bool = False) -> None:
    """Run, or go on, in `folder`. With `chdir`, that is the current folder meanwhile."""
    from cgfilter.experiments.runner import run_experiment  # loads PyTorch

    keep_freed_memory()
    escape_unprintable()  # a launcher's worker does not come through `main`
    place = folder.absolute() if chdir else folder
    try:
        with contextlib.chdir(folder if chdir else "."), memory_errors():
            run_experiment({**config, "out": None, "resume": None}, place)
    except KeyboardInterrupt:
        print(f"Stopped. {how_to_resume(folder)}", file=sys.stderr)
        raise
    print(f"Results are in {folder}")


def find_own_modules() -> None:
    """Make the current folder the last place where a user's classes are looked for."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def keep_freed_memory() -> None:
    """Stop glibc from handing each step's temporaries back to the system.

    It raises its threshold for that to the size of the largest block freed so far, up to 32 MB.
    Without this, page faults take about a third of the time of a step. Elsewhere it does nothing.
    """
    import torch

    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def single_job(values: dict[str, object], out: str | None, *, chdir: bool) -> None:
    """A run in a folder of its own. One that is refused before it has begun leaves nothing."""
    from cgfilter.experiments.runner import check  # loads PyTorch

    find_own_modules()
    check(values)
    existed = out is not None and require_free(out).exists()
    folder = claim(out)
    try:
        run_in(values, folder, chdir=chdir)
    except EXPECTED as error:
        untouched = {path.name for path in folder.iterdir()} - {TRUTH} == {"config.yaml"}
        if untouched and not isinstance(error, OSError):
            (folder / "config.yaml").unlink()
            shutil.rmtree(folder / TRUTH, ignore_errors=True)
            if not existed:
                folder.rmdir()
        raise
