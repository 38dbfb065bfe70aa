"""A run's folder. It belongs to one run for good: nothing ever overwrites an earlier one."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import filelock
import yaml

from cgfilter import __version__
from cgfilter.core.errors import InputError
from cgfilter.io.datasets import marked_encoding

CONFIG_FORMAT = 1
"""The format of config.yaml."""

FAILED = "error.txt"
"""What a job of a sweep leaves in its folder when it fails."""

SWEEP = "sweep.json"
"""The command of a sweep, since jobs that never began have no configuration yet."""

TRUTH = "truth"
"""The folder in which an unfinished run holds its truth and its calibration."""

_STAMPS = ("format", "version")


def claim(out: str | None) -> Path:
    """The folder `out`, which must be new or empty; by default a new one under runs/."""
    if out is not None:
        folder = require_free(out)
        folder.mkdir(parents=True, exist_ok=True)
        return folder
    Path("runs").mkdir(exist_ok=True)
    stamp, attempt = time.strftime("%Y-%m-%d_%H-%M-%S"), 1
    while True:
        folder = Path("runs", stamp if attempt == 1 else f"{stamp}_{attempt}")
        try:
            folder.mkdir()
        except FileExistsError:
            attempt += 1
        else:
            return folder


def require_free(out: str) -> Path:
    """The path `out`, unless something is there."""
    folder = Path(out).expanduser()
    if folder.exists() and (not folder.is_dir() or not all(map(_is_leftover, folder.iterdir()))):
        raise InputError(
            f"{folder} already exists and is not an empty folder. Choose another with out=, or "
            "continue a stopped run with resume=."
        )
    return folder


def _is_leftover(path: Path) -> bool:
    """Whether it is only what a killed run leaves before it has stored anything."""
    # The pattern is that of the temporary files of `whole_file`.
    return path.name == ".lock" or path.match(".????????????.partial.*")


def job_folders(sweep: Path) -> list[Path]:
    """The folders of a sweep's jobs, numbered ones in order."""
    pattern = "*/**/config.yaml" if (sweep / SWEEP).is_file() else "*/config.yaml"
    found = {path.parent for path in sweep.glob(pattern) if path.parent.name != ".hydra"}
    jobs = (job for job in found if found.isdisjoint(job.parents))  # not the runs of a study
    return sorted(jobs, key=lambda job: (len(str(job)), job))


@contextmanager
def in_use(folder: Path) -> Iterator[None]:
    """Keep other processes out of the folder, and clear what a killed one left half written."""
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another process is running in {folder}. Wait for it, or stop it."
        ) from None
    try:
        for partial in folder.glob(".*.partial*"):
            partial.unlink()
        yield
    finally:
        lock.release()
        (folder / ".lock").unlink(missing_ok=True)


def config_text(config: Mapping[str, object]) -> str:
    """The contents of config.yaml."""
    stamped = {"format": CONFIG_FORMAT, "version": __version__, **config}
    return yaml.safe_dump(stamped, sort_keys=False, allow_unicode=True)


def read_yaml_text(path: Path) -> str:
    """The text of a configuration file, however an editor saved it, with plain line ends.

    An encoding is never guessed: it is UTF-8, or the one that a byte-order mark names.
    """
    content = path.read_bytes()
    try:
        text = content.decode(marked_encoding(content) or "utf-8-sig")
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(f"The encoding of {path} is unknown. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def leaves(config: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """The dotted key and the value of every setting."""
    for key, value in config.items():
        if isinstance(value, dict) and value:
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def read_config(folder: Path) -> dict[str, object]:
    """The configuration that a run stored."""
    path = folder / "config.yaml"
    if not path.is_file():
        raise InputError(f"{folder} has no config.yaml, so it holds no run to resume.")
    text = read_yaml_text(path)
    try:
        config = yaml.safe_load(text)
        newer = config["format"] > CONFIG_FORMAT
    except (yaml.YAMLError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or was not written by cgfilter.") from error
    if newer:
        raise InputError(f"{path} has format {config['format']}; upgrade cgfilter to open it.")
    return without_stamps(config)


def without_stamps(config: Mapping[str, object]) -> dict[str, object]:
    """A stored configuration as settings alone."""
    return {key: value for key, value in config.items() if key not in _STAMPS}
