"""The threads and the device that the command gives a piece of work. A library call never asks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch

from cgfilter.config.settings import Settings

_SMALL = 2**16  # numbers


def placed(settings: Settings, size: int) -> Settings:
    """The settings with `device=auto` as the CPU, if each step works on only `size` numbers.

    A step of a small model would spend its time in waiting for the GPU.
    """
    small = settings.device == "auto" and size <= _SMALL
    return replace(settings, device="cpu") if small else settings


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
