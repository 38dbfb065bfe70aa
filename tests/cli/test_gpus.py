"""What the command does on a machine with GPUs, which are mocked."""

from contextlib import ExitStack

import pytest
import torch
from helpers import metrics

from cgfilter.cli import cores
from cgfilter.evaluation.scores import Scorer

pytestmark = pytest.mark.usefixtures("no_pictures")

DYAD = ("model=dyad", "calibration.filter_steps=50", "simulation.spin_up=0")


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)


@pytest.mark.usefixtures("two_gpus")
def test_a_small_model_stays_on_the_cpu(command):
    assert command(*DYAD, "out=run")[0] == 0  # any tensor on the mocked GPU would raise
    assert metrics("run")["steps"] == 60


@pytest.mark.usefixtures("two_gpus")
def test_the_memory_check_looks_at_the_gpu(command, monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2**20, 2**30))
    code, messages = command()
    assert (code, "of GPU memory, and 1.0 MB is free" in messages) == (1, True)


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (torch.OutOfMemoryError("Tried to allocate 2 GiB"), "The GPU is out of memory"),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED"), "The GPU is out of memory"),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory"), "Out of memory. Lower"),
    ],
)
def test_running_out_of_memory_is_one_line(command, monkeypatch, error, expected):
    def fail(*_):
        raise error

    monkeypatch.setattr(Scorer, "flush", fail)
    code, messages = command(*DYAD)
    assert (code, expected in messages.splitlines()[-1]) == (1, True)


@pytest.mark.usefixtures("two_gpus")
@pytest.mark.parametrize(("device", "expected"), [("auto", [0, 1, 0]), ("cuda:1", []), ("cpu", [])])
def test_a_local_sweep_shares_the_gpus(tmp_path, monkeypatch, device, expected):
    chosen, launcher = [], {"_target_": "JoblibLauncher", "n_jobs": 3}
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    monkeypatch.setattr(cores, "usable_cores", lambda: 6)
    with ExitStack() as jobs:
        for _ in range(3):
            jobs.enter_context(cores.share_of_cores(launcher, tmp_path / "locks", device))
    assert chosen == expected
