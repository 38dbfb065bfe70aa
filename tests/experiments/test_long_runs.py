"""Runs that are killed, starved of disk or started twice, and what they must still give."""

import itertools
import shutil
from pathlib import Path
from signal import SIGINT, SIGKILL, SIGTERM
from types import SimpleNamespace

import processes
import psutil
import pytest
import torch
import xarray as xr
from helpers import SMALL_RUN, metrics

from cgfilter import InputError
from cgfilter.experiments import scored_pass as assimilate
from cgfilter.io.store.archive import read_archive, write_archive
from cgfilter.io.store.folder import in_use

pytestmark = pytest.mark.usefixtures("no_pictures")

RUN = (
    *SMALL_RUN,
    "steps=300",
    "filter.members=2",
    "calibration.duration=1",
    "simulation.spin_up=1",
)
FILES = ["config.yaml", "figures", "metrics.json", "posterior.nc", "report.html", "series.nc"]


def assert_same(folder, expected):
    assert sorted(path.name for path in Path(folder).iterdir()) == FILES
    assert {**metrics(folder), "seconds": 0} == {**metrics(expected), "seconds": 0}
    for name in ("posterior.nc", "series.nc"):
        xr.testing.assert_identical(*(xr.load_dataset(Path(f, name)) for f in (folder, expected)))


def solver_steps(log):
    return int(Path(log).read_text().rpartition("solver steps: ")[2])


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """An uninterrupted run from an empty cache: the folder with `run`, `cache` and `log`."""
    root = tmp_path_factory.mktemp("whole")
    assert processes.run([*RUN, f"out={root}/run", f"cache={root}/cache"], root / "log")[0] == 0
    return root


def test_a_run_that_is_killed_again_and_again_ends_as_an_uninterrupted_one(whole, tmp_path):
    folder, cache, log = tmp_path / "run", tmp_path / "cache", tmp_path / "log"
    words = [*RUN, f"out={folder}", f"cache={cache}", "checkpoint_seconds=0"]
    stops = [
        (SIGKILL, "write", 1, "chunk"),
        (SIGTERM, "simulate", 650, None),
        (SIGKILL, "score", 260, None),
        (SIGKILL, "write", 1, "checkpoint_multi_step"),
        (SIGINT, "score", 30, None),
        (SIGKILL, "write", 2, "checkpoint_one_step"),
        (SIGKILL, "write", 1, "series.nc"),
        (SIGKILL, "write", 1, "metrics.json"),
    ]
    settled = []
    for stop in stops:
        code, messages = processes.run(words, log, stop=stop)
        assert code == (-SIGKILL if stop[0] == SIGKILL else 130), (stop, messages)
        assert ("Continue with" in messages) == (stop[0] != SIGKILL)
        assert "Traceback" not in messages
        assert not (folder / "metrics.json").exists()
        if (checkpoint := folder / "checkpoint_multi_step.npz").exists():
            settled.append(read_archive(checkpoint, "checkpoint")["count"])
        words = [f"resume={folder}"]
    assert settled == sorted(settled)
    assert any(0 < count < 300 for count in settled)
    assert processes.run(words, log, stop=(SIGKILL, "score", 1, None))[0] == 0  # nothing is redone
    assert_same(folder, whole / "run")
    assert not list(cache.glob(".*"))


@pytest.mark.parametrize("largest_file", [50_000, 1_000_000], ids=["checkpoint", "results"])
def test_a_full_disk_loses_nothing(whole, tmp_path, largest_file):
    folder, log = tmp_path / "run", tmp_path / "log"
    words = [*RUN, f"out={folder}", f"cache={whole}/cache", "checkpoint_seconds=0"]
    code, messages = processes.run(words, log, largest_file=largest_file)
    assert code == 1
    assert "no room left" in messages.splitlines()[-1]
    assert not list(folder.glob(".*"))
    assert processes.run([f"resume={folder}"], log)[0] == 0
    assert_same(folder, whole / "run")


def test_two_processes_share_one_empty_cache(whole, tmp_path):
    started = [
        processes.start(
            [*RUN, f"out={tmp_path}/{n}", f"cache={tmp_path}/cache"], tmp_path / f"{n}.log"
        )
        for n in "ab"
    ]
    for process, name in zip(started, "ab", strict=True):
        process.join()
        assert process.exitcode == 0
        assert_same(tmp_path / name, whole / "run")
    extra = sum(solver_steps(tmp_path / f"{n}.log") for n in "ab") - solver_steps(whole / "log")
    assert extra < 50  # each times a few steps for its estimate; a chunk is 250


def test_damage_to_the_cache_and_to_a_checkpoint_is_repaired(whole, tmp_path):
    folder, cache = tmp_path / "run", shutil.copytree(whole / "cache", tmp_path / "cache")
    words = [*RUN, f"out={folder}", f"cache={cache}", "checkpoint_seconds=0"]
    assert processes.run(words, tmp_path / "log", stop=(SIGKILL, "score", 100, None))[0] < 0
    for path in [*cache.glob("*.npz"), *folder.rglob("*.npz")]:
        path.write_bytes(path.read_bytes()[:-50])
    code, messages = processes.run([f"resume={folder}"], tmp_path / "log")
    assert code == 0
    assert "is damaged" in messages
    assert_same(folder, whole / "run")


def test_no_changed_byte_of_an_archive_is_misread(tmp_path):
    path, values = tmp_path / "a.npz", torch.arange(3000.0)
    write_archive(path, "test", {"values": values})
    content, refused = path.read_bytes(), 0
    for place, mask in itertools.product([*range(500), *range(-200, 0)], (1, 255)):
        changed = bytearray(content)
        changed[place] ^= mask
        path.write_bytes(changed)
        try:
            assert torch.equal(read_archive(path, "test")["values"], values)
        except InputError:
            refused += 1
    assert refused > 700


def test_a_slow_filter_checkpoints_within_a_chunk(command, stop_at, monkeypatch):
    words = ["filter=one_step", "numerics=exact"]
    assert command(*words, "out=whole")[0] == 0
    clock = itertools.count(step=20.0)
    monkeypatch.setattr(assimilate, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
    stop_at(55)
    assert command(*words, "out=run")[0] == 130
    assert read_archive("run/checkpoint_one_step.npz", "checkpoint")["count"] >= 50
    assert command("resume=run", small=False)[0] == 0
    assert_same("run", "whole")


def test_a_resume_with_other_settings_is_refused_by_name(command, stop_at):
    stop_at(5)
    assert command("filter=one_step", "seed=3", "out=run")[0] == 130
    for word, expected in {
        "seed=0": "seed=3, not 0",
        "filter=multi_step": "filter.name=one_step, not multi_step",
        "flow=qg_beta111": "flow.beta=22.0, not 111.0",
        "+model.depth=2": "model.depth",
        "out=other": "stays in its folder",
    }.items():
        code, messages = command("resume=run", word, small=False)
        assert (code, expected in messages) == (1, True), messages
    with in_use(Path("run")):
        assert "Another process" in command("resume=run", small=False)[1]
    assert command("resume=run", "seed=3", "filter=one_step", "checkpoint_seconds=1")[0] == 0
    assert "already complete" in command("resume=run", small=False)[1]
    assert "holds no run" in command("resume=nowhere", small=False)[1]


def test_a_resume_on_a_changed_file_is_refused(command, stop_at):
    def write(speed):
        rows = (
            f"{n},{0.004 * t:.3f},{n / 3 + speed * t},{n / 5}" for n in range(6) for t in range(300)
        )
        Path("tracks.csv").write_text("id,time,x,y\n" + "\n".join(rows))

    write(0.001)
    stop_at(280)
    words = ["filter=one_step", "observations.path=tracks.csv", "checkpoint_seconds=0", "out=run"]
    assert command(*words)[0] == 130
    write(0.002)
    assert "observations have changed" in command("resume=run", small=False)[1]
    write(0.001)
    assert command("resume=run", small=False)[0] == 0


@pytest.mark.parametrize(
    ("memory", "disk", "expected"),
    [
        (2**20, 2**40, "of memory, and 1.0 MB is free. Lower filter.members"),
        (2**40, 2**20, "and 1.0 MB is free. Lower steps, or choose another disk with out="),
        (2**40, 2**27, "and 128.0 MB is free. Lower steps, radius or tracers.count"),
    ],
)
def test_what_cannot_fit_is_refused_at_the_start(command, monkeypatch, memory, disk, expected):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=memory))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=disk))
    code, messages = command("steps=200000", "out=run")
    assert (code, expected in messages) == (1, True), messages
    assert not Path("run").exists()
