"""The entry point of `cgfilter` and `python -m cgfilter`."""

import signal
import sys
from pathlib import Path
from typing import Any

from cgfilter import __version__
from cgfilter.cli.arguments import Arguments
from cgfilter.cli.failures import EXPECTED, describe
from cgfilter.cli.help import help_text
from cgfilter.cli.hydra_call import call_hydra
from cgfilter.cli.jobs import CONF, plain, single_job
from cgfilter.cli.resume import resume
from cgfilter.cli.sweep import is_sweep, resume_sweep, start_sweep
from cgfilter.core.errors import InputError

_ONLY_PRINT = ("--cfg", "-c", "--info", "-i", "--hydra-help", "--shell-completion", "-sc")


def main(words: list[str] | None = None) -> None:
    """Run the command. A failure that the user can mend is one line and a non-zero exit."""
    arguments = Arguments.split(sys.argv[1:] if words is None else words)
    if arguments.has("-h", "--help"):
        print(help_text(CONF), end="")
        return
    if arguments.has("--version"):
        print(f"cgfilter {__version__}")
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _dispatch(arguments)
    except EXPECTED as error:
        print(f"error: {describe(error, CONF)}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        signal.signal(signal.SIGTERM, previous)


def _dispatch(arguments: Arguments) -> None:
    out, stopped = (
        None if value is None else Path(value).expanduser()
        for value in map(arguments.value, ("out", "resume"))
    )
    if out and stopped and out.resolve() != stopped.resolve():
        raise InputError("A resumed run stays in its folder: leave out= out.")
    if arguments.has(*_ONLY_PRINT):
        call_hydra(arguments, lambda config: None)
    elif stopped and (arguments.sweep or is_sweep(stopped)):
        resume_sweep(arguments, stopped.absolute())
    elif arguments.sweep:
        start_sweep(arguments)
    else:
        # Composed by Hydra but run outside it, which would add a line of its own to every error.
        composed: list[dict[str, Any]] = []
        call_hydra(arguments, lambda config: composed.append(plain(config)))
        _single(arguments, composed[0])


def _single(arguments: Arguments, config: dict[str, Any]) -> None:
    if config.get("resume") is None:
        single_job(config)
    else:
        resume(arguments, config)
