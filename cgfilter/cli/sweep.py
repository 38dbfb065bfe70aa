"""Sweeps: starting one, continuing one, and what a launcher's worker does for each job."""

import contextlib
import json
import shlex
import shutil
import sys
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from cgfilter.cli.arguments import Arguments, quoted
from cgfilter.cli.cores import share_of_cores
from cgfilter.cli.failures import EXPECTED, describe
from cgfilter.cli.hydra_call import call_hydra
from cgfilter.cli.jobs import CONF, how_to_resume, plain
from cgfilter.cli.resume import FREE, conflict, continue_in
from cgfilter.core.errors import CGFilterError, InputError
from cgfilter.io.store.folder import FAILED, claim, config_text, in_use

_COMMAND = "sweep.json"  # what was typed, since jobs that never began have no configuration yet
_FORMAT = 1
_PLACES = ("out", "resume", "hydra.sweep.dir")


def is_sweep(folder: Path) -> bool:
    """Whether a sweep was started in `folder`."""
    return (folder / _COMMAND).is_file()


def start_sweep(arguments: Arguments) -> None:
    """A new sweep. One that is refused before any job has begun leaves nothing."""
    from cgfilter.io.store.archive import write_text  # loads PyTorch

    folder = claim(arguments.value("out") or arguments.value("hydra.sweep.dir"))
    overrides = [pair for pair in arguments.overrides if pair[0].lstrip("+") not in _PLACES]
    command = {"flags": arguments.flags, "overrides": overrides, "from": str(Path.cwd())}
    write_text(folder / _COMMAND, json.dumps({"format": _FORMAT, **command}, indent=2) + "\n")
    try:
        _launch(Arguments(arguments.flags, overrides), folder)
    except EXPECTED:
        if {path.name for path in folder.iterdir()} <= {_COMMAND, "multirun.yaml"}:
            for path in folder.iterdir():
                path.unlink()
            folder.rmdir()
        raise


def resume_sweep(arguments: Arguments, folder: Path) -> None:
    """Launch the stored sweep again. A launcher that is typed now replaces the stored one."""
    stored, origin = _read_command(folder)
    before, changes = {key.lstrip("+"): value for key, value in stored.overrides}, []
    for key, value in arguments.overrides:
        name = key.lstrip("+")
        if name == "cache" and (path := arguments.value(name)):
            value = str(Path(path).expanduser().absolute())
        if name in FREE or name.startswith(("hydra/launcher", "hydra.launcher")):
            changes.append((key, value))
        elif name not in _PLACES and (name not in before or before[name] != value):
            raise conflict(folder, name, before.get(name, "its default"), value)
    replaced = ("hydra.launcher",) if arguments.value("hydra/launcher") else ()
    kept = [
        (key, value)
        for key, value in stored.overrides
        if key not in dict(changes) and not key.lstrip("+").startswith(replaced)
    ]
    with contextlib.chdir(origin if origin.is_dir() else "."):  # where its paths were typed
        _launch(Arguments(stored.flags, kept + changes), folder)


def _read_command(folder: Path) -> tuple[Arguments, Path]:
    path = folder / _COMMAND
    if not is_sweep(folder):
        raise InputError(f"{folder} holds no sweep. To resume a single run, leave -m out.")
    try:
        command = json.loads(path.read_bytes())
        newer, origin = command["format"] > _FORMAT, Path(command["from"])
        stored = Arguments(command["flags"], [(key, value) for key, value in command["overrides"]])
        own = [word for word in stored.words() if word.lstrip("+").startswith("hydra")]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged. Resume each job with resume=DIR/<number>.") from error
    if newer:
        raise InputError(f"{path} has format {command['format']}; upgrade cgfilter to open it.")
    if any("_target_" in word for word in own):
        raise InputError(f"{path} names code to run. Resume each job with resume=DIR/<number>.")
    return stored, origin


def _launch(arguments: Arguments, folder: Path) -> None:
    if arguments.value("hydra/launcher") == "submitit_slurm" and not shutil.which("sbatch"):
        raise InputError(
            "Slurm's sbatch is not on the PATH. Without a cluster, use hydra/launcher=joblib."
        )
    try:
        with in_use(folder):
            call_hydra(arguments, _job, f"hydra.sweep.dir={quoted(str(folder.absolute()))}")
    except KeyboardInterrupt:
        print(f"The sweep is stopped. {how_to_resume(folder)}", file=sys.stderr)
        raise
    except RuntimeError as error:
        if not type(error).__module__.startswith(("joblib", "submitit")):
            raise
        cause = " ".join(str(error).strip().partition("\n")[0].split())
        raise CGFilterError(f"The launcher lost a job: {cause} {how_to_resume(folder)}") from error
    path = shlex.quote(f"experiment.path={folder}")
    print(f"For a table and a plot: cgfilter experiment=gather {path}")
    if failed := sorted(note.parent.name for note in folder.glob(f"*/{FAILED}")):
        raise CGFilterError(f"Jobs {', '.join(failed)} of {folder} failed; see their {FAILED}.")


def _job(config: DictConfig) -> None:
    """One job, started or continued. Its failure is recorded, and does not stop the others."""
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    try:
        with share_of_cores(hydra.launcher, Path(hydra.sweep.dir) / ".cores"):
            from cgfilter.io.store.archive import write_text  # loads PyTorch

            values = plain(config)
            if not (folder / "config.yaml").exists():  # so that even a refused job can be gathered
                write_text(folder / "config.yaml", config_text(values))
            continue_in(folder, values, [word.partition("=")[0] for word in hydra.overrides.task])
    except Exception as error:
        message = describe(error, CONF) if isinstance(error, EXPECTED) else repr(error)
        print(f"error in job {folder.name}: {message}", file=sys.stderr)
        (folder / FAILED).write_text(message + "\n", encoding="utf-8")
