"""What a user of Hydra expects to work. The jobs only store their settings."""

import shutil
import time
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from cgfilter.io.store.folder import job_folders, read_config

RELEASED = Path(__file__).parents[1] / "stored" / "format_1" / "sweep"
SWEEP_FILE = """\
defaults: [config, _self_]
hydra:
  mode: MULTIRUN
  sweep: {dir: 'multi/${now:%Y}'}
  sweeper: {params: {seed: '3,4', filter: 'one_step,multi_step'}}
"""


@pytest.fixture
def jobs(monkeypatch):
    """The current folder of each job that has run."""
    places = []
    monkeypatch.setattr(
        "cgfilter.experiments.commands.assimilate.run",
        lambda settings, folder: places.append(Path.cwd()) or {},
    )
    return places


@pytest.fixture
def run(command, jobs):
    def succeed(*words):
        code, messages = command(*words, small=False)
        assert code == 0, messages

    return succeed


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8")


def here():
    return sorted(path.name for path in Path().iterdir())


def test_a_config_file_holds_a_sweep_that_can_be_resumed(run, jobs):
    write("mine/study.yaml", SWEEP_FILE)
    run("--config-dir", "mine", "--config-name", "study")
    folder = Path("multi", time.strftime("%Y"))
    configs = [read_config(job) for job in job_folders(folder)]
    assert [(config["seed"], config["filter"]["name"]) for config in configs] == [
        (seed, name) for seed in (3, 4) for name in ("one_step", "multi_step")
    ]
    shutil.rmtree(folder / "3")
    run(f"resume={folder}")
    assert (len(jobs), read_config(folder / "3"), here()) == (5, configs[3], ["mine", "multi"])


def test_hydras_folders_are_used_and_never_overwritten(run, command):
    run("hydra.run.dir=mine")
    run("hydra.run.dir=by/${hydra:runtime.choices.filter}_${seed}")
    run("-m", "seed=1,2", "hydra.sweep.dir=multi/${now:%Y}", "hydra.sweep.subdir=seed/${seed}")
    sweep = Path("multi", time.strftime("%Y"))
    assert job_folders(sweep) == [sweep / "seed/1", sweep / "seed/2"]
    assert Path("mine/metrics.json").exists()
    assert Path("by/multi_step_0/metrics.json").exists()
    assert here() == ["by", "mine", "multi"]
    assert "already exists" in command("hydra.run.dir=mine")[1]


def test_two_jobs_cannot_share_a_folder(command, jobs):
    code, messages = command("-m", "seed=1,2", "hydra.sweep.subdir=same", "out=sweep")
    assert (code, "seed=1, not 2" in messages) == (1, True)


@pytest.mark.parametrize(("flags", "job"), [([], "run"), (["-m"], "run/0")])
def test_a_job_can_run_inside_its_folder(run, jobs, flags, job):
    run(*flags, "hydra.job.chdir=true", "cache=store", "out=run")
    assert jobs == [Path(job).absolute()]
    assert read_config(Path(job))["cache"] == str(Path("store").absolute())


def test_a_released_run_is_repeated_with_other_options(run):
    old = ("--config-path", RELEASED / "0")
    run(*old, "filter=nonlinear", "numerics=exact", "out=a")
    run(*old, "-m", "model=dyad,lorenz63", "flow=qg_beta111", "out=b")
    run(
        *old,
        "filter._target_=my.Filter",
        "+filter.gain=2",
        "+instruments.a._target_=my.A",
        "-c",
        "job",
    )
    a, b = read_config(Path("a")), read_config(Path("b/1"))
    assert (a["filter"]["name"], a["filter"]["inflation"]) == ("nonlinear", 1.0)
    assert (a["numerics"]["name"], a["steps"], a["instruments"]) == ("exact", 60, {})
    assert (b["model"]["_target_"], "coupling" in b["model"]) == ("cgfilter.Lorenz63", False)
    assert (b["flow"]["beta"], b["steps"], here()) == (111, 60, ["a", "b"])


def test_a_stored_run_gets_the_keys_that_it_lacks_either_way(run):
    run("seed=5", "out=old")
    whole, stored = read_config(Path("old")), OmegaConf.load("old/config.yaml")
    del stored["gauges"], stored["tracers"]["noise"], stored["filter"]["members"]
    OmegaConf.save(stored, "old/config.yaml")
    Path("old/metrics.json").unlink()
    run("--config-path", "old", "out=new")
    run("resume=old")
    assert read_config(Path("old")) == read_config(Path("new")) == whole


def test_a_primary_config_has_its_own_defaults_list(run):
    groups = "flow: qg_beta111, model: qg, filter: one_step, experiment: assimilate"
    write("mine/config.yaml", f"defaults: [{groups}, _self_]\nsteps: 7\n")
    run("--config-path", "mine", "+out=a")
    run("--config-path", "mine", "-m", "steps=8,9", "hydra.sweep.dir=b")
    a = read_config(Path("a"))
    assert (a["steps"], a["flow"]["beta"], a["tracers"]["count"]) == (7, 111, 256)
    assert (read_config(Path("b/1"))["steps"], here()) == (9, ["a", "b", "mine"])


def test_files_on_hydras_search_path_may_have_a_byte_order_mark(run):
    write("far/site/lab.yaml", "\ufeff# @package _global_\nseed: 7\n")
    write("mine/study.yaml", "defaults: [config, _self_]\nhydra: {searchpath: ['file://far']}\n")
    run("hydra.searchpath=[far]", "+site=lab", "out=a")
    run("-cd", "mine", "-cn", "study", "+site=lab", "out=b")
    assert read_config(Path("a"))["seed"] == read_config(Path("b"))["seed"] == 7
