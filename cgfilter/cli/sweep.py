"""Sweeps: starting one, continuing one, and what a launcher's worker does for each job."""

import contextlib
import shlex
import shutil
import sys
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from cgfilter.cli.arguments import Arguments, quoted
from cgfilter.cli.cores import share_of_cores
from cgfilter.cli.failures import EXPECTED, describe
from cgfilter.cli.hydra_call import call_hydra, preview
from cgfilter.cli.jobs import completed, how_to_resume, plain
from cgfilter.cli.resume import CHANGEABLE, conflict, continue_in, require_same
from cgfilter.cli.stored_sweep import job_configs, read_command, screen, write_command
from cgfilter.cli.trust import StoredFolder, announce, stored_run
from cgfilter.config.folder import CONF
from cgfilter.core.errors import CGFilterError, InputError
from cgfilter.io.store.folder import (
    FAILED,
    SWEEP,
    claim,
    config_text,
    in_use,
    job_folders,
    read_config,
)

_FOLDER_KEYS = ("out", "resume", "hydra.sweep.dir", "hydra.run.dir")


def start_sweep(arguments: Arguments, out: str | None) -> None:
    """A new sweep. One that is refused before any job has begun leaves nothing."""
    folder = claim(out)
    overrides = [pair for pair in arguments.overrides if pair[0].lstrip("+") not in _FOLDER_KEYS]
    command = Arguments(arguments.flags, overrides)
    write_command(folder, command)
    try:
        if repeated := stored_run(arguments):
            _announce_jobs(repeated.parent, command, [])
        _launch(command, folder)
    except EXPECTED:
        if {path.name for path in folder.iterdir()} <= {SWEEP, "multirun.yaml"}:
            for path in folder.iterdir():
                path.unlink()
            folder.rmdir()
        raise


def resume_sweep(arguments: Arguments, folder: Path) -> None:
    """Launch the stored sweep again. A launcher that is typed now replaces the stored one."""
    stored, origin = read_command(folder)
    before, changes = {key.lstrip("+"): value for key, value in stored.overrides}, []
    for key, value in arguments.overrides:
        name = key.lstrip("+")
        if name == "cache" and (path := arguments.value(name)):
            value = str(Path(path).expanduser().absolute())
        if name in CHANGEABLE or name.startswith(("hydra/launcher", "hydra.launcher")):
            changes.append((key, value))
        elif name not in _FOLDER_KEYS and (name not in before or before[name] != value):
            raise conflict(folder, name, before.get(name, "its default"), value)
    replaced = ("hydra.launcher",) if arguments.value("hydra/launcher") else ()
    kept = [
        (key, value)
        for key, value in stored.overrides
        if key not in dict(changes) and not key.lstrip("+").startswith(replaced)
    ]
    command = Arguments(stored.flags, kept + changes)
    usable = origin.is_dir() and not StoredFolder.around(folder).holds(origin)
    with contextlib.chdir(origin if usable else "."):  # where its paths were typed
        screen(folder, command, Arguments(arguments.flags, arguments.overrides + changes))
        _announce_jobs(folder, command, job_folders(folder))
        _launch(command, folder)


def _announce_jobs(source: Path, arguments: Arguments, begun: list[Path]) -> None:
    """Here, since what a worker says may only reach its log."""
    configs: list[object] = []
    for config in job_configs(arguments, source):
        values = OmegaConf.to_container(config)
        assert isinstance(values, dict)
        configs.append(completed({str(key): values[key] for key in values if key != "hydra"}))
    for job in begun:
        with contextlib.suppress(InputError):  # the job itself reports a damaged file
            configs.append(read_config(job))
    announce(source, configs)


def _launch(arguments: Arguments, folder: Path) -> None:
    slurm = str(preview(arguments).hydra.launcher["_target_"]).endswith("SlurmLauncher")
    if slurm and not shutil.which("sbatch"):
        raise InputError(
            "Slurm's sbatch is not on the PATH. Without a cluster, use hydra/launcher=joblib."
        )
    repeated = stored_run(arguments)
    barred = StoredFolder.around(repeated.parent if repeated else folder)
    try:
        with in_use(folder):
            place = f"hydra.sweep.dir={quoted(str(folder.absolute()))}"
            call_hydra(arguments, lambda config: _job(config, barred), place, "hydra.mode=MULTIRUN")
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
    if failed := sorted(str(note.parent.relative_to(folder)) for note in folder.rglob(FAILED)):
        raise CGFilterError(f"Jobs {', '.join(failed)} of {folder} failed; see their {FAILED}.")


def _job(config: DictConfig, barred: StoredFolder) -> None:
    """One job, started or continued. Its failure is recorded, and does not stop the others."""
    hydra = HydraConfig.get()
    folder, chdir = Path(hydra.runtime.output_dir), bool(hydra.job.chdir)
    typed = [word.partition("=")[0].lstrip("+~") for word in hydra.overrides.task]
    try:
        with (
            contextlib.chdir(hydra.runtime.cwd),  # where its paths were typed
            barred.barred(),
            share_of_cores(hydra.launcher, Path(hydra.sweep.dir) / ".cores", config.get("device")),
        ):
            from cgfilter.io.store.archive import write_text  # loads PyTorch

            values = plain(config)
            if not (folder / "config.yaml").exists():  # so that even a refused job can be gathered
                write_text(folder / "config.yaml", config_text(values))
            elif folder.name != str(hydra.job.num):  # hydra.sweep.subdir may repeat itself
                require_same(folder, values, typed)
            continue_in(folder, values, typed, chdir=chdir)
    except Exception as error:
        message = describe(error, CONF) if isinstance(error, EXPECTED) else repr(error)
        print(f"error in job {folder.name}: {message}", file=sys.stderr)
        (folder / FAILED).write_text(message + "\n", encoding="utf-8")
