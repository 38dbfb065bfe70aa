"""From a composed configuration to a run in a folder."""

import shlex
import sys
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from cgfilter.cli.failures import EXPECTED
from cgfilter.io.store.folder import claim, require_free, without_stamps

CONF = next(
    folder
    for folder in (Path(__file__).parents[1] / "conf", Path(__file__).parents[2] / "conf")
    if (folder / "config.yaml").is_file()
)
"""The configuration: inside the installed package, or beside it in a checkout."""


def plain(config: DictConfig) -> dict[str, Any]:
    """A resolved configuration as plain values, with paths that hold from any folder."""
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    values.pop("hydra", None)
    _anchor_paths(values)
    return without_stamps(values)


def _anchor_paths(section: dict[str, Any]) -> None:
    for key, value in section.items():
        if isinstance(value, dict):
            _anchor_paths(value)
        elif isinstance(value, str) and (key in ("cache", "path") or str(key).endswith("_path")):
            section[key] = str(Path(value).expanduser().absolute())


def how_to_resume(folder: Path) -> str:
    """The command, ready to paste into a shell."""
    return f"Continue with: cgfilter {shlex.quote(f'resume={folder}')}"


def run_in(config: dict[str, Any], folder: Path) -> None:
    """Run, or go on, in `folder`."""
    from cgfilter.experiments.runner import run_experiment  # loads PyTorch

    if str(Path.cwd()) not in sys.path:  # where a user's own model is looked for last
        sys.path.append(str(Path.cwd()))
    try:
        run_experiment({**config, "out": None, "resume": None}, folder)
    except KeyboardInterrupt:
        print(f"Stopped. {how_to_resume(folder)}", file=sys.stderr)
        raise
    print(f"Results are in {folder}")


def single_job(values: dict[str, Any]) -> None:
    """A run in a folder of its own. One that is refused before it has begun leaves nothing."""
    from cgfilter.experiments.runner import check  # loads PyTorch

    out = check(values).out
    existed = out is not None and require_free(out).exists()
    folder = claim(out)
    try:
        run_in(values, folder)
    except EXPECTED as error:
        untouched = [path.name for path in folder.iterdir()] == ["config.yaml"]
        if untouched and not isinstance(error, OSError):
            (folder / "config.yaml").unlink()
            if not existed:
                folder.rmdir()
        raise
