"""The command in a real process of its own, which can be stopped at an exact point."""

import multiprocessing
import os
import resource
import signal
import sys
from functools import wraps
from pathlib import Path

from helpers import leave_blank
from matplotlib.figure import Figure

from cgfilter.cli.main import main
from cgfilter.evaluation.scores import Scorer
from cgfilter.filters.multi_step import method as multi_step
from cgfilter.flows.solver import QGSolver

WINDOW = 80
"""Steps between two samplings of the multi-step filter here, so that a short run has several."""

_CONTEXT = multiprocessing.get_context("forkserver")  # imports PyTorch once for all processes
_CONTEXT.set_forkserver_preload(["cgfilter.experiments.commands.assimilate", "cgfilter._api"])
_POINTS = {
    "simulate": (QGSolver, "step"),
    "score": (Scorer, "__call__"),
    "write": (Path, "replace"),
}


def start(words, log, *, stop=None, largest_file=None):
    """Start the command, with its messages in `log` and a count of solver steps at their end.

    `stop` is (signal, point, n, text): the signal is sent at the n-th call of that point which has
    `text` in its last argument.
    """
    process = _CONTEXT.Process(target=_child, args=(list(map(str, words)), log, stop, largest_file))
    process.start()
    return process


def run(words, log, **options):
    """The exit code and the messages."""
    process = start(words, log, **options)
    process.join()
    return process.exitcode, Path(log).read_text()


def _child(words, log, stop, largest_file):
    sys.stderr = sys.stdout = Path(log).open("w", buffering=1)  # noqa: SIM115
    multi_step._LONGEST_WINDOW, Figure.savefig = WINDOW, leave_blank
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it
    if largest_file is not None:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    if stop is not None:
        number, point, n, text = stop
        _watch(point, text, lambda count: count == n and os.kill(os.getpid(), number))
    steps = []
    _watch("simulate", None, steps.append)
    main(words)
    print(f"solver steps: {len(steps)}")


def _watch(point, text, action):
    owner, name = _POINTS[point]
    original, count = getattr(owner, name), 0

    @wraps(original)
    def watched(*arguments):
        nonlocal count
        if text is None or text in str(arguments[-1]):
            count += 1
            action(count)
        return original(*arguments)

    setattr(owner, name, watched)
