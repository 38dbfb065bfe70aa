"""Failures as one line each."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from cgfilter.config.schema import unknown_key, with_defaults
from cgfilter.core.errors import CGFilterError
from cgfilter.io.store.folder import leaves

EXPECTED = (
    CGFilterError,
    HydraException,
    OmegaConfBaseException,
    yaml.YAMLError,
    OSError,
    MemoryError,
    UnicodeDecodeError,
)
"""What a user can cause. Anything else is a bug, and keeps its traceback."""

_GPU_FULL = re.compile(r"CUDA.*out of memory|CU\w+_ALLOC_FAILED")  # the latter from cuBLAS or cuFFT
_MEMORY_KEYS = "filter.members, filter.ensemble, radius or tracers.count"
_EXTRAS = {"joblib": "joblib", "submitit_local": "slurm", "submitit_slurm": "slurm"}


@contextmanager
def memory_errors() -> Iterator[None]:
    """Make PyTorch's failures to allocate, each some `RuntimeError`, into expected errors."""
    try:
        yield
    except RuntimeError as error:
        if "DefaultCPUAllocator" in str(error):
            raise MemoryError from error
        if type(error).__name__ == "OutOfMemoryError" or _GPU_FULL.search(str(error)):
            raise CGFilterError(
                f"The GPU is out of memory. Use device=cpu, or lower {_MEMORY_KEYS}."
            ) from error
        raise


def describe(error: BaseException, defaults: Path) -> str:
    """The cause and the fix. `defaults` is the folder of the package's configuration."""
    text = " ".join(str(error).split())
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and name in _EXTRAS:
            return f"The launcher {name} needs: pip install 'cgfilter[{_EXTRAS[name]}]'"
        return f"There is no {group}={name}. Choose from: {', '.join(error.options)}."
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read the override {error.override!r}. Write key=value, and quote odd values."
        )
    if isinstance(error, HydraException):
        if match := re.match(r"Could not override '([^']+)'", text):
            return str(unknown_key(match[1], _known_keys(defaults)))
        if match := re.match(r"Ambiguous value for argument '(.+?)'", text):
            return f"{match[1]} lists several values. Add -m to sweep; decimals take a point."
    if isinstance(error, yaml.YAMLError):
        return f"A configuration file is not valid YAML: {text}"
    if isinstance(error, UnicodeDecodeError):
        return f"A file is not in UTF-8 ({text}). Save it as that."
    if isinstance(error, MemoryError):
        return f"Out of memory. Lower {_MEMORY_KEYS}."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"There is no room left on the disk ({error.strerror}). Free some, then resume the run."
        )
    if isinstance(error, OSError) and error.filename:
        return f"Cannot use {error.filename}: {error.strerror}."
    return text


def _known_keys(folder: Path) -> Iterator[str]:
    from cgfilter.config.settings import Settings  # loads PyTorch

    yield from dict(leaves(with_defaults(Settings, {})))
    for path in (folder / "config.yaml", *folder.glob("*/*.yaml")):
        group = "" if path.parent == folder else f"{path.parent.name}."
        yield group.rstrip(".")
        text = path.read_text(encoding="utf-8")
        prefix = "" if text.startswith("# @package _global_") else group
        yield from (key for key, _ in leaves(yaml.safe_load(text) or {}, prefix))
