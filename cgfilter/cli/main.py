"""The entry point of `cgfilter` and `python -m cgfilter`."""

import signal
import sys
from contextlib import ExitStack
from pathlib import Path

from hydra.types import RunMode
from omegaconf import DictConfig

from cgfilter import __version__
from cgfilter.cli.arguments import Arguments
from cgfilter.cli.failures import EXPECTED, describe
from cgfilter.cli.help import help_text
from cgfilter.cli.hydra_call import call_hydra, chosen_folder, preview
from cgfilter.cli.jobs import escape_unprintable, plain, single_job
from cgfilter.cli.resume import continue_in, require_same
from cgfilter.cli.sweep import resume_sweep, start_sweep
from cgfilter.cli.trust import StoredFolder, announce, stored_run
from cgfilter.config.folder import CONF
from cgfilter.core.errors import InputError
from cgfilter.io.store.folder import SWEEP, read_config

_ONLY_PRINT = ("--cfg", "-c", "--info", "-i", "--hydra-help", "--shell-completion", "-sc")


def main(words: list[str] | None = None) -> None:
    """Run the command. A failure that the user can mend is one line and a non-zero exit."""
    escape_unprintable()
    arguments = Arguments.split(sys.argv[1:] if words is None else words)
    if arguments.has("-h", "--help"):
        print(help_text(), end="")
        return
    if arguments.has("--version"):
        print(f"cgfilter {__version__}")
        return
    # A scheduler's request to stop is then handled as Ctrl-C is.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _dispatch(arguments)
    except EXPECTED as error:
        print(f"error: {describe(error, CONF)}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)  # as a shell reports it
    finally:
        signal.signal(signal.SIGTERM, previous)


def _dispatch(arguments: Arguments) -> None:
    out, stopped = (
        None if value is None else Path(value).expanduser()
        for value in map(arguments.value, ("out", "resume"))
    )
    if out and stopped and out.resolve() != stopped.resolve():
        raise InputError("A resumed run stays in its folder: leave out= out.")
    repeated = stored_run(arguments)
    with ExitStack() as stack:
        for folder in filter(None, (stopped, repeated and repeated.parent)):
            stack.enter_context(StoredFolder.around(folder).barred())
        if arguments.has(*_ONLY_PRINT):
            call_hydra(arguments, lambda config: None)
        elif stopped and (arguments.sweep or (stopped / SWEEP).is_file()):
            resume_sweep(arguments, stopped.absolute())
        else:
            config = preview(arguments)
            if not stopped and (arguments.sweep or config.hydra.mode == RunMode.MULTIRUN):
                start_sweep(arguments, chosen_folder(config, "sweep"))
            else:
                _single(arguments, config)


def _single(arguments: Arguments, config: DictConfig) -> None:
    # Composed by Hydra but run outside it, which would add a line of its own to every error.
    composed: list[dict[str, object]] = []
    quiet = ("hydra.mode=RUN", "hydra.run.dir=.", "hydra.output_subdir=null")
    call_hydra(arguments, lambda job: composed.append(plain(job)), *quiet)
    values, chdir = composed[0], bool(config.hydra.job.chdir)
    if values["resume"] is None:
        if repeated := stored_run(arguments):
            announce(repeated.parent, values)
        single_job(values, chosen_folder(config, "run"), chdir=chdir)
    else:
        folder = Path(str(values["resume"])).expanduser()
        typed = [key.lstrip("+~") for key, _ in arguments.overrides]
        require_same(folder, values, typed)
        announce(folder, read_config(folder))
        continue_in(folder, values, typed, chdir=chdir)
