"""How many threads the command gives a piece of work. The library leaves that to its caller."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

_SMALL = 2**16  # numbers


@contextmanager
def threads_for(size: int) -> Iterator[None]:
    """Use one CPU thread inside, if each step works on a state of few numbers.

    Waking a second thread for each small operation costs more than it saves.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1 if size <= _SMALL else threads)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
