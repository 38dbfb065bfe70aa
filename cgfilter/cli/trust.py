"""A stored folder may be someone else's, so none of its owner's code runs unasked."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path

from cgfilter.cli.arguments import CONFIG_NAME, CONFIG_PATH, Arguments
from cgfilter.cli.sources import load
from cgfilter.core.errors import InputError
from cgfilter.io.console import say
from cgfilter.io.store.folder import FAILED, SWEEP, leaves

_OWN_CLASS = re.compile(r"cgfilter\.[A-Z]\w*")
_RESOLVER = re.compile(r"\$\{[^}]*(:|\$\{)")  # also one whose name is itself interpolated
# The keys under `hydra` that cannot name code or a shell command. Any other is refused.
_HARMLESS = re.compile(
    r"mode|verbose|output_subdir|(run|sweep|help|hydra_help|overrides|runtime)\..*"
    r"|job\.(?!env_).*|\w+_logging\.(version|root|disable_existing_loggers)"
    r"|sweeper\.params\.(?![+~]*hydra).*"
    r"|(launcher|sweeper)\.(?!_|setup|python|srun_args)\w+"
    r"|launcher\.additional_parameters\.(?!wrap)[\w-]+"
)
_PLUGIN = re.compile(r"(launcher|sweeper)\._target_=hydra(_plugins)?\.[\w.]+(Launcher|Sweeper)")
_OUTPUTS = ("metrics.json", "checkpoint_*.npz", "posterior.nc", "multirun.yaml", SWEEP, FAILED)


def refusal(source: Path, what: str) -> InputError:
    """The error for something stored that could run code."""
    return InputError(
        f"{source} names code to run ({what}), which is never taken from a stored folder. If it is "
        "yours, type it on the command line; a job of a sweep also resumes alone, as DIR/<number>."
    )


def refuse_resolvers(source: Path, values: object) -> None:
    """Refuse `${name:...}` anywhere in unresolved plain values."""
    if found := _RESOLVER.search(str(values).replace("\\", "")):
        raise refusal(source, f"the resolver {found[0]!r}")


def refuse_hydra_code(source: Path, settings: object) -> None:
    """Refuse those of Hydra's own settings that can run code: callbacks, search paths and so on."""
    if not isinstance(settings, dict):
        raise refusal(source, "hydra")
    for key, value in leaves(settings):
        if not value or key.startswith(("help.", "hydra_help.", "overrides.")):
            continue
        # A line break would end a setting's line in Slurm's script, and begin a command.
        harmless = _HARMLESS.fullmatch(key) and not re.search(r"\\[nr]|'_target_'", repr(value))
        if not (harmless or _PLUGIN.fullmatch(f"{key}={value}")):
            raise refusal(source, f"hydra.{key}")


def stored_run(arguments: Arguments) -> Path | None:
    """The primary config that --config-path names, if it is that of a stored run."""
    if (folder := arguments.flag(*CONFIG_PATH)) is None:
        return None
    path = Path(folder, (arguments.flag(*CONFIG_NAME) or "config").removesuffix(".yaml") + ".yaml")
    if not path.is_file():
        return None
    has_outputs = any(any(Path(folder).glob(pattern)) for pattern in _OUTPUTS)
    return path if has_outputs or "format" in list(load(path)[0]) else None


def announce(folder: Path, values: object) -> None:
    """Say which code outside cgfilter a stored configuration names."""
    if names := sorted({name for name in _targets(values) if not _OWN_CLASS.fullmatch(name)}):
        listed = ", ".join(map(repr, names))
        say(f"{folder} names outside code: {listed}. It is imported, but never from that folder.")


def _targets(values: object) -> Iterator[str]:
    if isinstance(values, dict):
        if values.get("_target_") is not None:
            yield str(values["_target_"])
        if isinstance(section := values.get("filter"), dict) and "." in str(section.get("first")):
            yield str(section["first"])
        values = list(values.values())
    if isinstance(values, list):
        for value in values:
            yield from _targets(value)


@dataclass(frozen=True)
class StoredFolder:
    """A run's folder, or the whole sweep or study that it is a part of."""

    root: Path

    @classmethod
    def around(cls, folder: Path) -> "StoredFolder":
        """The stored folder that `folder` is, or is in."""
        folder = folder.resolve()
        marks = (SWEEP, "multirun.yaml")
        whole = [
            parent
            for parent in folder.parents
            if any((parent / mark).is_file() for mark in marks)
            or (parent / "runs" == folder.parent and _is_stamped(parent / "config.yaml"))
        ]
        return cls(whole[-1] if whole else folder)

    def holds(self, place: str | Path) -> bool:
        """Whether a file or folder is inside, and no part of the Python that is running."""
        path = Path(place).absolute()
        installed = (Path(sys.prefix).resolve(), Path(__file__).resolve().parents[1])
        # The parent counts too, since a link that is inside may point elsewhere.
        inside = any(part.resolve().is_relative_to(self.root) for part in (path, path.parent))
        return inside and not any(path.resolve().is_relative_to(home) for home in installed)

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> None:
        """As the first of `sys.meta_path`, refuse a module that is inside."""
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin and self.holds(spec.origin):
            raise ImportError(
                f"{name} is in {self.root}, and no code is taken from a stored folder"
            )

    @contextmanager
    def barred(self) -> Iterator[None]:
        """Import nothing from inside, in this process or as a launcher's worker starts."""
        before, safe_path = list(sys.path), os.environ.get("PYTHONSAFEPATH")
        sys.path[:] = [entry for entry in before if not self.holds(entry)]
        sys.meta_path.insert(0, self)
        if self.holds("."):
            os.environ["PYTHONSAFEPATH"] = "1"
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            sys.path[:] = before
            if safe_path is None:
                os.environ.pop("PYTHONSAFEPATH", None)


def _is_stamped(path: Path) -> bool:
    return path.is_file() and path.read_bytes().startswith(b"format:")
