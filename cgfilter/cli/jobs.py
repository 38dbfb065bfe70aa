"""What Hydra calls for each job, in this process or in a launcher's worker."""

import sys
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from cgfilter.cli.failures import EXPECTED, describe
from cgfilter.experiments.folder import claim, require_free, without_stamps

CONF = next(
    folder
    for folder in (Path(__file__).parents[1] / "conf", Path(__file__).parents[2] / "conf")
    if (folder / "config.yaml").is_file()
)
"""The configuration: inside the installed package, or beside it in a checkout."""

FAILED = "error.txt"
"""What a job of a sweep leaves in its folder when it fails."""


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


def run_in(config: dict[str, Any], folder: Path) -> None:
    """Run, or go on, in `folder`."""
    from cgfilter.experiments.runner import run_experiment  # loads PyTorch

    if str(Path.cwd()) not in sys.path:  # where a user's own model is looked for last
        sys.path.append(str(Path.cwd()))
    try:
        run_experiment({**config, "out": None, "resume": None}, folder)
    except KeyboardInterrupt:
        print(f"Stopped. Continue with: cgfilter 'resume={folder}'", file=sys.stderr)
        raise
    print(f"Results are in {folder}")


def single_job(config: DictConfig) -> None:
    """A run in a folder of its own. One that is refused before it has begun leaves nothing."""
    from cgfilter.experiments.runner import check  # loads PyTorch

    values = plain(config)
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


def sweep_job(config: DictConfig) -> None:
    """One job of a sweep. Its failure is recorded, and does not stop the others."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    try:
        run_in(plain(config), folder)
    except Exception as error:
        message = describe(error, CONF) if isinstance(error, EXPECTED) else repr(error)
        print(f"error in job {folder.name}: {message}", file=sys.stderr)
        (folder / FAILED).write_text(message + "\n", encoding="utf-8")
