import os
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # workers and subprocesses share the cores

import hypothesis
import numpy as np
import pytest
import torch
from helpers import SMALL_RUN, leave_blank, paper_flow

import cgfilter as cg
from cgfilter.cli.main import main
from cgfilter.evaluation.scores import Scorer

SHARED = Path(__file__).parents[2] / "shared"

hypothesis.settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """One cache for all workers, away from the user's."""
    base = tmp_path_factory.getbasetemp()
    root = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CGFILTER_CACHE", str(root / "cache"))
        yield


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture(scope="session")
def shared():
    """The path of a file of other people's data, which is kept outside the project."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"../shared/{name} is not here")
        return SHARED / name

    return find


@pytest.fixture(scope="session")
def reference(shared):
    return lambda name: dict(np.load(shared(f"reference/{name}.npz")))


@pytest.fixture(scope="session")
def small_flow():
    """A short turbulent record at radius 5, (time, layer, mode), and its calibration."""
    flow, full, modes = paper_flow(hyperviscosity=1e-8), cg.Modes(12), cg.Modes(5)
    solver = cg.QGSolver(flow, full, 0.004)
    psi, record = solver.near_rest(torch.Generator().manual_seed(1)), []
    for _ in range(1600):
        psi = solver.step(psi)
        record.append(psi[:, : len(modes)])
    psi = torch.stack(record[400:])
    return flow, modes, psi, cg.Calibration.fit(flow, modes, psi, 0.004, lag=4)


@pytest.fixture
def no_pictures(monkeypatch):
    """For tests that run the command for the sake of its numbers."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", leave_blank)


@pytest.fixture
def stop_at(monkeypatch):
    """Make the next run in this process meet Ctrl-C at the estimate with this index."""
    score, pending = Scorer.__call__, []

    def interrupting(self, estimate):
        if estimate.index in pending:
            pending.clear()
            raise KeyboardInterrupt
        score(self, estimate)

    monkeypatch.setattr(Scorer, "__call__", interrupting)
    return pending.append


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command in this process, in an empty folder: its exit code and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(*words, small=True):
        capsys.readouterr()
        try:
            main([*(SMALL_RUN if small else ()), *map(str, words)])
        except SystemExit as stop:
            return stop.code, capsys.readouterr().err
        return 0, capsys.readouterr().err

    return run
