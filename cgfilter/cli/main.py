"""The entry point of `cgfilter` and `python -m cgfilter`."""

import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra
from omegaconf import DictConfig

from cgfilter import __version__
from cgfilter.cli.arguments import Arguments, quoted
from cgfilter.cli.failures import EXPECTED, describe
from cgfilter.cli.help import help_text
from cgfilter.cli.jobs import CONF, FAILED, plain, single_job, sweep_job
from cgfilter.cli.resume import resume
from cgfilter.core.errors import CGFilterError, InputError
from cgfilter.experiments.folder import claim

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
    if not arguments.sweep or arguments.has(*_ONLY_PRINT):
        _hydra(arguments, lambda config: _single(arguments, config))
        return
    if arguments.value("resume") is not None:
        raise InputError("Resume the jobs of a sweep one at a time, with resume=DIR/<number>.")
    folder = claim(arguments.value("out") or arguments.value("hydra.sweep.dir"))
    try:
        _hydra(arguments, sweep_job, f"hydra.sweep.dir={quoted(str(folder.absolute()))}")
    finally:
        if not any(folder.iterdir()):
            folder.rmdir()
    if failed := sorted(path.parent.name for path in folder.glob(f"*/{FAILED}")):
        raise CGFilterError(f"Jobs {', '.join(failed)} of {folder} failed; see their {FAILED}.")


def _single(arguments: Arguments, config: DictConfig) -> None:
    if config.get("resume") is None:
        single_job(config)
    else:
        resume(arguments, plain(config))


def _hydra(arguments: Arguments, job: Callable[[DictConfig], Any], *overrides: str) -> None:
    """Hand over to Hydra, which reads `sys.argv`, and let its errors through to `main`."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = [Path(argv[0]).name, *arguments.flags, *arguments.words(), *overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main(str(CONF), "config", version_base="1.3")(job)()
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]
