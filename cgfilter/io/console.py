"""Messages, progress bars and tables in the terminal. Text is never read as markup."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from rich import box, progress
from rich.console import Console
from rich.table import Table


def _console(*, stderr: bool) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, force_jupyter=False)


def say(text: str) -> None:
    """One line for the user, on standard error."""
    _console(stderr=True).print(text, soft_wrap=True)


def duration(seconds: float) -> str:
    """A rough length of time, in words."""
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


@contextmanager
def progress_bar(description: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Show a bar, and yield the function that advances it."""
    columns = (
        progress.TextColumn("{task.description:<28}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with progress.Progress(*columns, console=_console(stderr=True), refresh_per_second=2) as bars:
        yield partial(bars.advance, bars.add_task(description, total=total, completed=done))


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """A table on standard output."""
    table = Table(box=box.SIMPLE_HEAD)
    for n, name in enumerate(header):
        table.add_column(name, justify="right" if n else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    _console(stderr=False).print(table)


def print_facts(facts: Sequence[tuple[str, str]]) -> None:
    """A topic and its text on each line of standard output."""
    width = max(len(topic) for topic, _ in facts)
    for topic, text in facts:
        _console(stderr=False).print(f"{topic:<{width}}  {text}", soft_wrap=True)
