"""Sweeps on each launcher, for real, and gathering them."""

import csv
import json
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch
import yaml
from helpers import SMALL_RUN, metrics

from cgfilter.cli import cores
from cgfilter.experiments.commands import assimilate as single_run

SWEEP = ("-m", "filter=one_step", "tracers.count=0,48")


def table(folder):
    with Path(folder, "table.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launcher_runs_the_jobs_and_a_failure_loses_no_other(command, launcher):
    words = [sys.executable, "-m", "cgfilter", *SMALL_RUN, *SWEEP, f"hydra/launcher={launcher}"]
    done = subprocess.run([*words, "out=my sweep"], capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1] == "error: Jobs 0 of my sweep failed; see their error.txt."
    assert command("filter=one_step", "out=alone")[0] == 0
    assert metrics("my sweep/1")["rmse"] == metrics("alone")["rmse"]
    assert command("experiment=gather", "experiment.path=my sweep", "out=all", small=False)[0] == 0
    rows = table("all")
    assert [(row["tracers.count"], row["status"]) for row in rows] == [
        ("0", "failed"),
        ("48", "done"),
    ]
    assert "tracers.count must be" in rows[0]["error"]
    assert float(rows[1]["rmse_2"]) == pytest.approx(metrics("alone")["rmse"][1])
    assert sorted(path.suffix for path in Path("all/figures").iterdir()) == [".pdf", ".png"]


@pytest.mark.usefixtures("no_pictures")
def test_a_stopped_sweep_is_resumed_from_anywhere(command, monkeypatch):
    run, seeds = single_run.run, []

    def interrupted(settings, folder):
        seeds.append(settings.seed)
        if len(seeds) == 2:
            raise KeyboardInterrupt
        return run(settings, folder)

    monkeypatch.setattr(single_run, "run", interrupted)
    code, messages = command("-m", "filter=one_step", "seed=0,1,2", "out=sweep")
    assert (code, "resume=sweep" in messages) == (130, True)
    assert command("experiment=gather", "experiment.path=sweep", "out=early", small=False)[0] == 0
    assert [row["status"] for row in table("early")] == ["done", "unfinished"]
    monkeypatch.chdir("early")
    assert "seed=0,1,2, not 5" in command("resume=../sweep", "seed=5", small=False)[1]
    assert command("resume=../sweep", small=False)[0] == 0
    assert seeds == [0, 1, 1, 2]
    assert len({tuple(metrics(f"../sweep/{n}")["rmse"]) for n in range(3)}) == 3
    stored = json.loads(Path("../sweep/sweep.json").read_text())
    stored["overrides"].append(["hydra.launcher._target_", "os.getcwd"])
    Path("../sweep/sweep.json").write_text(json.dumps(stored))
    assert "names code to run" in command("resume=../sweep", small=False)[1]


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        ("filter=one_step,two_step", "There is no filter=two_step"),
        ("hydra/launcher=submitit_slurm", "sbatch is not on the PATH"),
    ],
)
def test_a_sweep_that_cannot_start_leaves_nothing(command, monkeypatch, word, expected):
    monkeypatch.setenv("PATH", "")
    code, messages = command("-m", word, "out=sweep")
    assert (code, expected in messages) == (1, True)
    assert not Path("sweep").exists()


def test_gathered_text_stays_text(command):
    assert command("filter=one_step", "out=sweep/0")[0] == 0
    texts = ["=1+1", r"$\nonsense$ <b>", "plain"]
    for n, text in enumerate(texts):
        job = Path(shutil.copytree("sweep/0", f"jobs/{n}"))
        config = yaml.safe_load((job / "config.yaml").read_text())
        config["observations"]["path"], config["flow"]["beta"] = text, -float(n)
        (job / "config.yaml").write_text(yaml.safe_dump(config))
    Path("jobs/2/metrics.json").write_text("{")
    words = ["experiment=gather", "experiment.path=jobs"]
    assert command(*words, "experiment.x=observations.path", "out=all", small=False)[0] == 0
    rows = table("all")
    assert [row["observations.path"] for row in rows] == ["'=1+1", *texts[1:]]
    assert (rows[1]["flow.beta"], rows[2]["status"]) == ("-1", "failed")
    assert "<b>" not in Path("all/report.html").read_text()
    assert "must be one of" in command(*words, "experiment.x=seed", small=False)[1]
    assert "holds no jobs" in command(words[0], "experiment.path=all", small=False)[1]
    assert "Name the sweep" in command(words[0], small=False)[1]


@pytest.mark.parametrize(
    ("launcher", "at_once", "threads"),
    [
        ({"_target_": "JoblibLauncher", "n_jobs": -1}, 4, 1),
        ({"_target_": "JoblibLauncher", "n_jobs": 2}, 2, 2),
        ({"_target_": "JoblibLauncher", "n_jobs": 64}, 4, 1),
        ({"_target_": "submitit.LocalLauncher", "cpus_per_task": None}, 4, 1),
        ({"_target_": "submitit.LocalLauncher", "cpus_per_task": 3}, 1, 3),
    ],
)
def test_jobs_keep_to_the_cores(monkeypatch, tmp_path, launcher, at_once, threads):
    chosen, entered, leave = [], threading.Semaphore(0), threading.Event()
    monkeypatch.setattr(cores, "usable_cores", lambda: 4)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 99)
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)

    def job():
        with cores.share_of_cores(launcher, tmp_path):
            entered.release()
            leave.wait()

    jobs = [threading.Thread(target=job, daemon=True) for _ in range(at_once + 1)]
    for thread in jobs:
        thread.start()
    assert all(entered.acquire(timeout=60) for _ in range(at_once))
    assert not entered.acquire(timeout=0.5)
    assert chosen == [threads] * at_once
    leave.set()
    assert entered.acquire(timeout=60)
    for thread in jobs:
        thread.join()
